//! Upload passes: what an app gives its users instead of the operator's token.
//!
//! A pass is a JSON Web Token signed with HS256 under that token, so any back end can make one.

use data_encoding::BASE64URL_NOPAD;
use ring::hmac;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    Result,
    error::{ensure, error},
};

const MAX_USER_LEN: usize = 256;

/// What a pass allows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pass {
    /// The app's name for its user. All the roots that one user uploads with share one quota.
    #[serde(rename = "sub")]
    pub user: String,
    /// When it stops allowing uploads, in seconds since 1970.
    #[serde(rename = "exp")]
    pub expires: u64,
    /// The bytes that the user may have stored in all.
    pub quota: u64,
}

fn key(operator_token: &str) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, operator_token.as_bytes())
}

impl Pass {
    /// The pass as a token for `Cloud.connect`.
    pub fn sign(&self, operator_token: &str) -> Result<String> {
        self.check()?;
        let part = |value: serde_json::Value| BASE64URL_NOPAD.encode(value.to_string().as_bytes());
        let signed = format!("{}.{}", part(json!({ "alg": "HS256", "typ": "JWT" })), part(json!(self)));
        Ok(format!("{signed}.{}", BASE64URL_NOPAD.encode(hmac::sign(&key(operator_token), signed.as_bytes()).as_ref())))
    }

    /// Checks the signature, always as HS256 whatever the header says. Expiry is left to the caller.
    pub fn verify(token: &str, operator_token: &str) -> Result<Self> {
        let decode = |part: &str| BASE64URL_NOPAD.decode(part.as_bytes()).ok();
        let claims = token.rsplit_once('.').and_then(|(signed, signature)| {
            hmac::verify(&key(operator_token), signed.as_bytes(), &decode(signature)?).ok()?;
            decode(signed.split_once('.')?.1)
        });
        let claims =
            claims.ok_or_else(|| error!(Denied, "the upload token is wrong: ask the Jet's operator for one"))?;
        let pass: Self = serde_json::from_slice(&claims).map_err(|_| {
            error!(Denied, "an upload pass needs the claims sub (a string), exp and quota (whole numbers)")
        })?;
        pass.check()?;
        Ok(pass)
    }

    fn check(&self) -> Result<()> {
        ensure!(
            (1..=MAX_USER_LEN).contains(&self.user.len()),
            Invalid,
            "a pass names its user in 1 to {MAX_USER_LEN} bytes"
        );
        Ok(())
    }
}
