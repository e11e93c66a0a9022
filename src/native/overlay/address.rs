//! Peers' ids and multiaddrs.

use std::net::{IpAddr, SocketAddr};

use libp2p::{Multiaddr, PeerId, identity, multiaddr::Protocol};

use crate::{Result, error::error, format::PublicKey};

/// An Ed25519 key is short enough to be its own id.
pub fn key_of(peer: PeerId) -> Option<PublicKey> {
    let key = identity::PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?;
    Some(PublicKey(key.try_into_ed25519().ok()?.to_bytes()))
}

pub fn id_of(key: PublicKey) -> Option<PeerId> {
    Some(identity::PublicKey::from(identity::ed25519::PublicKey::try_from_bytes(&key.0).ok()?).to_peer_id())
}

pub fn parse(text: &str, flag: &str) -> Result<Multiaddr> {
    let has_port = |address: &Multiaddr| matches!(address.iter().nth(1), Some(Protocol::Tcp(_)));
    text.parse()
        .ok()
        .filter(has_port)
        .ok_or_else(|| error!(Invalid, "{flag} takes a multiaddr such as /ip4/127.0.0.1/tcp/8788"))
}

pub fn port_of(address: &Multiaddr) -> u16 {
    address.iter().find_map(|part| if let Protocol::Tcp(port) = part { Some(port) } else { None }).unwrap_or(0)
}

/// Only for an IP address, a TCP port and perhaps a peer's id. Of a longer one, TCP would dial the last part.
pub fn socket_of(address: &Multiaddr) -> Option<SocketAddr> {
    let mut parts = address.iter().filter(|part| !matches!(part, Protocol::P2p(_)));
    let ip: IpAddr = match parts.next()? {
        Protocol::Ip4(ip) => ip.into(),
        Protocol::Ip6(ip) => ip.into(),
        _ => return None,
    };
    let (Protocol::Tcp(port), None) = (parts.next()?, parts.next()) else { return None };
    Some(SocketAddr::new(ip, port))
}

/// The same address with a name looked up, by the system's own resolver.
pub async fn resolve(address: Multiaddr) -> Option<Multiaddr> {
    let Some(Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name)) = address.iter().next() else {
        return Some(address);
    };
    let wants_six = matches!(address.iter().next(), Some(Protocol::Dns6(_)));
    let found = tokio::net::lookup_host((&*name, 0)).await.ok()?.min_by_key(|found| found.is_ipv6() != wants_six)?;
    address.replace(0, |_| Some(found.ip().into()))
}
