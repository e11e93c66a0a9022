//! A Jet's address, as users give it.

use std::fmt;

use crate::{
    Result,
    error::{ensure, error},
};

/// Where a Jet accepts WebSockets, below its base URL.
pub const SOCKET_PATH: &str = "ws";

/// A Jet's base URL. It may have a path, for a Jet behind a proxy.
#[derive(Clone, Debug)]
pub struct JetAddress {
    hostname: String,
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
        let has_port = authority.rsplit_once(':').filter(|(_, port)| !port.ends_with(']'));
        let hostname = has_port.map_or(authority, |(hostname, _)| hostname).to_ascii_lowercase();
        Ok(Self {
            hostname,
            page: format!("http{secure}://{rest}/"),
            socket: format!("ws{secure}://{rest}/{SOCKET_PATH}"),
        })
    }

    /// Its host, without a port.
    pub fn hostname(&self) -> &str {
        &self.hostname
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

impl fmt::Display for JetAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.page)
    }
}
