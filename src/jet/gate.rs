//! The handshake: who a client is, and what it may do.

use std::{net::IpAddr, sync::Arc};

use bytes::Bytes;
use futures_util::StreamExt;
use subtle::ConstantTimeEq;
use tokio::time::timeout;

use super::{
    Config, Jet,
    cloud::{self, Account, UploadRight},
    fleet,
    pass::Pass,
    wire::Wire,
};
use crate::{
    Result,
    error::{ensure, error},
    format::sha256,
    host::random,
    protocol::{
        Frame, HANDSHAKE_TIMEOUT, VERSION,
        handshake::{Challenge, Hello, MAX_HELLO_SIZE, Role, Verdict, bind},
    },
};

/// Where a connection comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    /// The Jet's own Drop.
    InProcess,
    /// Anyone else, from this address.
    Remote(IpAddr),
}

/// Runs one connection from its first frame to its last.
pub async fn serve(jet: Arc<Jet>, wire: Wire, arrival: Result<Arrival>) {
    let outbox = wire.outbox.clone();
    if let Err(error) = introduce(&jet, wire, arrival).await {
        jet.metrics.refused.inc();
        tracing::debug!(code = error.code.as_str(), reason = error.message, "refused a connection");
        outbox.send(Frame::<Verdict>::bare(0, Err(error)));
    }
}

/// Tells a client that it is in.
pub fn welcome(wire: &Wire) {
    wire.outbox.send(Frame::<Verdict>::bare(0, Ok(())));
    wire.outbox.start_heartbeats();
}

/// Fails only before the welcome.
async fn introduce(jet: &Arc<Jet>, mut wire: Wire, arrival: Result<Arrival>) -> Result<()> {
    let nonce = random()?;
    wire.outbox.send(Frame::bare(0, Challenge { oldest: VERSION, newest: VERSION, nonce }));
    let hello = jet.clouds.stop.run_until_cancelled(timeout(HANDSHAKE_TIMEOUT, wire.inbox.next())).await;
    let hello = hello.and_then(Result::ok).flatten().ok_or_else(|| error!(Offline, "no hello came in time"))?;
    let arrival = arrival?;

    let Hello { hostname, role, .. } = read_hello(hello)?;
    let names = &jet.config.hostnames;
    let is_ours = arrival == Arrival::InProcess
        || names.is_empty()
        || names.iter().any(|name| name.eq_ignore_ascii_case(&hostname));
    ensure!(is_ours, Denied, "this Jet does not go by the host in that URL: its operator can add it with --hostname");
    let nonce = bind(&nonce, &hostname);
    role.verify(&nonce)?;

    match role {
        Role::Guest => cloud::serve(jet, wire, nonce, None).await,
        Role::Account { proof, token } => {
            let account = Account { key: proof.key, upload_right: upload_right(&jet.config, token.as_deref())? };
            cloud::serve(jet, wire, nonce, Some(account)).await
        }
        Role::Drop { proof, free } => fleet::serve(jet, wire, proof.key, free, arrival).await,
    }
}

fn read_hello(bytes: Bytes) -> Result<Hello> {
    ensure!(bytes.len() <= MAX_HELLO_SIZE, Invalid, "a hello has at most {MAX_HELLO_SIZE} bytes");
    let version = Frame::<u32>::decode(bytes.clone())?.body;
    ensure!(
        version == VERSION,
        Unsupported,
        "the client speaks protocol version {version}, and this Jet speaks {VERSION}: upgrade the older one"
    );
    Ok(Frame::decode(bytes)?.body)
}

/// A wrong token is refused at once. With none, or an expired pass, an owner can still read.
fn upload_right(config: &Config, token: Option<&str>) -> Result<UploadRight> {
    let (Some(expected), Some(token)) = (&config.upload_token, token) else {
        return Ok(if config.upload_token.is_none() { UploadRight::Full } else { UploadRight::None });
    };
    // Hashed first, so that the time taken does not tell the token's length.
    if sha256(&[token.as_bytes()]).ct_eq(&sha256(&[expected.as_bytes()])).into() {
        return Ok(UploadRight::Full);
    }
    Pass::verify(token, expected).map(UploadRight::Pass)
}
