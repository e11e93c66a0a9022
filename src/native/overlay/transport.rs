//! TCP under Noise and Yamux, fenced in to loopback unless the operator has named something beyond it.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use libp2p::{
    Multiaddr, PeerId, Transport, TransportError,
    core::{
        muxing::StreamMuxerBox,
        transport::{Boxed, DialOpts, ListenerId, PortUse, TransportEvent},
        upgrade::Version,
    },
    identity::Keypair,
    multiaddr::Protocol,
    noise, tcp, yamux,
};

use super::{activity::Activity, address::socket_of};
use crate::{Result, error::error};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub fn is_loopback(address: &Multiaddr) -> bool {
    match address.iter().next() {
        Some(Protocol::Ip4(ip)) => ip.is_loopback(),
        Some(Protocol::Ip6(ip)) => ip.is_loopback(),
        Some(Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name)) => name == "localhost",
        _ => false,
    }
}

pub fn build(key: &Keypair, is_public: bool, activity: Activity) -> Result<Boxed<(PeerId, StreamMuxerBox)>> {
    let noise = noise::Config::new(key).map_err(|cause| error!(Unsupported, "cannot set up Noise: {cause}"))?;
    let filtered = FilteredTransport { tcp: tcp::tokio::Transport::new(tcp::Config::default()), is_public };
    Ok(filtered
        .upgrade(Version::V1Lazy)
        .authenticate(noise)
        .multiplex(yamux::Config::default())
        .timeout(CONNECT_TIMEOUT)
        .map(move |(peer, connection), _| (peer, activity.watch(peer, StreamMuxerBox::new(connection))))
        .boxed())
}

/// Peers tell each other where to dial, so the fence has to be here, below all of them.
struct FilteredTransport {
    tcp: Tcp,
    is_public: bool,
}

type Tcp = tcp::tokio::Transport;

impl Transport for FilteredTransport {
    type Output = <Tcp as Transport>::Output;
    type Error = <Tcp as Transport>::Error;
    type ListenerUpgrade = <Tcp as Transport>::ListenerUpgrade;
    type Dial = <Tcp as Transport>::Dial;

    fn listen_on(&mut self, id: ListenerId, address: Multiaddr) -> Result<(), TransportError<Self::Error>> {
        self.tcp.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.tcp.remove_listener(id)
    }

    fn dial(&mut self, address: Multiaddr, options: DialOpts) -> Result<Self::Dial, TransportError<Self::Error>> {
        if !socket_of(&address).is_some_and(|socket| self.is_public || socket.ip().is_loopback()) {
            return Err(TransportError::MultiaddrNotSupported(address));
        }
        // From the listening port, two Jets that dial each other at once would each take itself for the caller.
        self.tcp.dial(address, DialOpts { port_use: PortUse::New, ..options })
    }

    fn poll(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, Self::Error>> {
        Pin::new(&mut self.tcp).poll(context)
    }
}

#[cfg(test)]
mod tests {
    use libp2p::core::Endpoint;

    use super::*;

    #[test]
    fn the_fence_refuses_what_is_not_loopback() {
        let mut filtered = FilteredTransport { tcp: Tcp::default(), is_public: false };
        let options = DialOpts { role: Endpoint::Dialer, port_use: PortUse::New };
        // A dial does nothing until it is polled, and none is.
        let mut admits = |address: &str| filtered.dial(address.parse().unwrap(), options).is_ok();
        assert!(admits("/ip4/127.0.0.1/tcp/1"));
        assert!(!admits("/ip4/192.0.2.1/tcp/1") && !admits("/ip6/2001:db8::1/tcp/1"));
        assert!(!admits("/ip4/127.0.0.1/tcp/1/ip4/192.0.2.1/tcp/1"));
    }
}
