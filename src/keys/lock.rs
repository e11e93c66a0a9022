//! A password on a link: the link holds its secret sealed, so the Jet keeps and learns nothing new.

use std::num::NonZeroU32;

use ring::pbkdf2;
use zeroize::Zeroizing;

use super::{ChunkKey, LinkSecret, Secret};
use crate::{
    Result,
    error::{ensure, error},
    format::{SEAL_OVERHEAD, text, to_array},
    host::{Plaintext, RingCipher, random},
};

const SALT_LEN: usize = 16;
const LOCKED_LEN: usize = SALT_LEN + 32 + SEAL_OVERHEAD;
/// The prefix, the version digit, and the bytes with their checksum in base32.
const PRINTED_LEN: usize = text::LOCK.prefix.len() + 1 + ((LOCKED_LEN + 4) * 8).div_ceil(5);
const MAX_PASSWORD_LEN: usize = 1024;

/// A password on its way to being a key. A platform may have a faster [`Lock::stretch`].
pub struct Lock {
    /// Its UTF-8, in Unicode's composed form.
    pub password: Zeroizing<String>,
    /// Random, for each link and each locked root.
    pub salt: [u8; SALT_LEN],
}

impl Lock {
    /// Of PBKDF2-HMAC-SHA256, as OWASP advises.
    pub const ROUNDS: NonZeroU32 = NonZeroU32::new(600_000).unwrap();

    /// With the salt of what is to be opened, or else a new one.
    pub fn new(password: String, salt: Option<[u8; SALT_LEN]>) -> Result<Self> {
        let password = Zeroizing::new(password);
        let fits = (1..=MAX_PASSWORD_LEN).contains(&password.len());
        ensure!(fits, Invalid, "a password has 1 to {MAX_PASSWORD_LEN} bytes");
        Ok(Self { password, salt: salt.map_or_else(random, Ok)? })
    }

    /// The slow hash.
    pub fn stretch(&self) -> Secret {
        let mut key = Zeroizing::new([0; 32]);
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, Self::ROUNDS, &self.salt, self.password.as_bytes(), &mut *key);
        Secret::new(*key)
    }
}

/// A link's secret, sealed.
pub struct LockedLink {
    /// See [`Lock::salt`].
    pub salt: [u8; SALT_LEN],
    sealed: Vec<u8>,
}

fn key(stretched: &Secret) -> ChunkKey {
    ChunkKey::new(&stretched.derive("link.lock"), 0)
}

impl LockedLink {
    /// Gives a link's URL a password.
    pub async fn lock(url: &str, lock: &Lock, stretched: &Secret) -> Result<String> {
        let (viewer, fragment) = url.split_once('#').unwrap_or_default();
        let LinkSecret(secret) =
            LinkSecret::find_in(fragment).ok_or_else(|| error!(Invalid, "this is not a link"))??;
        let sealed = key(stretched).seal(&RingCipher, &Plaintext::copy_of(secret.expose())).await?;
        Ok(format!("{viewer}#{}", text::LOCK.encode(&[&lock.salt[..], &sealed].concat())))
    }

    /// Finds one in a URL, however a mail or chat app has decorated it.
    pub fn find_in(url: &str) -> Result<Self> {
        let mut outcome = Err(error!(Invalid, "this is not a link with a password"));
        for (start, _) in url.match_indices(text::LOCK.prefix) {
            let printed: String =
                url[start..].chars().take_while(char::is_ascii_alphanumeric).take(PRINTED_LEN).collect();
            outcome = text::LOCK.decode(&printed).and_then(|bytes| match bytes.split_first_chunk() {
                Some((&salt, sealed)) if bytes.len() == LOCKED_LEN => Ok(Self { salt, sealed: sealed.to_vec() }),
                _ => Err(error!(Invalid, "the link is incomplete: copy all of it again")),
            });
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// Whether both came from one call to [`LockedLink::lock`].
    pub fn is(&self, other: &Self) -> bool {
        self.sealed == other.sealed
    }

    /// The link's secret.
    pub async fn unlock(&self, stretched: &Secret) -> Result<LinkSecret> {
        let opened = key(stretched).open(&RingCipher, &self.sealed).await;
        let opened = Zeroizing::new(opened.map_err(|_| error!(Denied, "the password is wrong"))?.to_vec());
        Ok(LinkSecret(Secret::new(to_array(&opened))))
    }
}
