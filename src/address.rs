//! A Jet's address, as users give it.

use crate::{
    Result,
    error::{ensure, error},
    protocol::SOCKET_PATH,
};

/// A Jet's base URL. It may have a path, for a Jet behind a proxy.
#[derive(Clone, Debug)]
pub struct JetAddress {
    page: String,
    socket: String,
}

impl JetAddress {
    /// Takes an `http`, `https`, `ws` or `wss` URL. A query or a fragment is dropped.
    pub fn parse(url: &str) -> Result<Self> {
        let wrong =
            || error!(Invalid, "the Jet's URL must start with http://, https://, ws:// or wss://, and name a host");
        let (scheme, rest) = url.trim().split_once("://").ok_or_else(wrong)?;
        let secure = match scheme.to_ascii_lowercase().as_str() {
            "http" | "ws" => "",
            "https" | "wss" => "s",
            _ => return Err(wrong()),
        };
        let rest = rest.split(['?', '#']).next().unwrap_or_default().trim_end_matches('/');
        let authority = rest.split('/').next().filter(|authority| !authority.is_empty()).ok_or_else(wrong)?;
        ensure!(!authority.contains('@'), Invalid, "the Jet's URL must not hold a user name or password: use `token`");
        Ok(Self { page: format!("http{secure}://{rest}/"), socket: format!("ws{secure}://{rest}/{SOCKET_PATH}") })
    }

    /// The URL of its example page.
    pub fn page(&self) -> &str {
        &self.page
    }

    /// The URL of its WebSocket.
    pub fn socket(&self) -> &str {
        &self.socket
    }
}
