//! What it means when an HTTP status comes in place of a WebSocket.

use crate::{Error, error::error};

/// A Jet itself answers only 400, to a request that is not an upgrade. It sends its other refusals over the socket.
pub fn refusal(status: u16) -> Error {
    let meaning = match status {
        200..300 => "that is not a Jet, or a proxy does not pass on the Upgrade and Connection headers",
        300..400 => "it redirects, which a WebSocket does not follow, so use the URL that it leads to",
        400 | 426 => "a proxy does not pass on the Upgrade and Connection headers",
        401 | 407 => "a proxy asks for a login, which a Cloud or a Drop cannot give",
        403 => "a proxy or a firewall forbids this origin or address",
        404 | 405 | 410 => "there is no Jet at that path, or a proxy does not route /ws to it",
        429 => "a proxy has had too many requests, so try again later",
        502..=504 | 520..=530 => "a proxy cannot reach the Jet behind it",
        _ => "a proxy failed, or that is not a Jet",
    };
    error!(Offline, "the answer was HTTP {status}: {meaning}")
}
