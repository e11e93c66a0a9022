//! Where a connection comes from.

use std::net::{IpAddr, Ipv6Addr};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientOrigin {
    /// The Jet's own Drop.
    InProcess,
    /// Software on this machine.
    Local(IpAddr),
    /// Anyone at all, through a proxy on this machine that does not say who, or is not believed.
    Proxied,
    /// Anyone else, from this address.
    Remote(IpAddr),
}

impl ClientOrigin {
    /// The address that limits count against, if it stands for one client. An IPv6 subscriber has a whole /64.
    pub fn subscriber(self) -> Option<IpAddr> {
        let Self::Remote(address) = self else { return None };
        Some(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        })
    }
}

/// Whether a host, with or without a port, can only mean this machine.
pub fn is_local_host(host: &str) -> bool {
    let host = host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(host, |(name, _)| name);
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => address.to_canonical().is_loopback() || address.is_unspecified(),
        Err(_) => {
            host.trim_end_matches('.').rsplit('.').next().is_some_and(|top| top.eq_ignore_ascii_case("localhost"))
        }
    }
}
