//! Noticing a peer that has stopped answering, once, so that nothing waits for it again until it is back.
//!
//! It counts ticks rather than reading the time, so that a Jet that was itself held up blames nobody.

use std::{
    collections::HashMap,
    convert::Infallible,
    task::{Context, Poll},
    time::Duration,
};

use libp2p::{
    Multiaddr, PeerId,
    core::{Endpoint, transport::PortUse},
    swarm::{ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, ToSwarm, dummy},
};

pub const TICK: Duration = Duration::from_millis(500);
/// A peer that is waited for and says nothing for so many ticks is probed, and after so many it is silent.
const PROBE_AFTER: usize = 2;
const SILENT_AFTER: usize = 7;
/// A probe waits behind the requests before it, which may move this slowly.
const BYTES_IN_A_TICK: usize = 32 << 10;
/// After so many ticks it may be dialled for a request again, in case it has moved.
const FORGOTTEN_AFTER: usize = 1200;
const MAX_SILENT: usize = 4096;

/// What to do about a peer.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Probe,
    Silent,
}

/// As a behaviour, it keeps requests and lookups from dialling a silent peer.
#[derive(Default)]
pub struct Silence {
    /// The ticks for which each peer that is waited for has said nothing.
    quiet: HashMap<PeerId, usize>,
    /// The ticks since each was found silent.
    silent: HashMap<PeerId, usize>,
    /// The dial that is about to be made to see whether a peer is back.
    pub redial: Option<ConnectionId>,
}

impl Silence {
    pub fn hear(&mut self, peer: PeerId) {
        self.quiet.remove(&peer);
    }

    fn meet(&mut self, peer: PeerId) {
        self.hear(peer);
        self.silent.remove(&peer);
    }

    /// Says whether that is news.
    pub fn mark(&mut self, peer: PeerId) -> bool {
        self.silent.len() < MAX_SILENT && self.silent.insert(peer, 0).is_none()
    }

    /// `awaited` has the peers that something waits for, each with the bytes that are on their way to it.
    pub fn tick(&mut self, awaited: &HashMap<PeerId, usize>) -> Vec<(PeerId, Verdict)> {
        self.silent.retain(|_, ticks| std::mem::replace(ticks, *ticks + 1) < FORGOTTEN_AFTER);
        self.quiet.retain(|peer, _| awaited.contains_key(peer));
        let judge = |(&peer, &bytes): (&PeerId, &usize)| {
            let ticks = self.quiet.entry(peer).and_modify(|ticks| *ticks += 1).or_insert(1);
            match *ticks {
                PROBE_AFTER => Some((peer, Verdict::Probe)),
                ticks => (ticks >= SILENT_AFTER + bytes / BYTES_IN_A_TICK).then_some((peer, Verdict::Silent)),
            }
        };
        awaited.iter().filter_map(judge).collect()
    }
}

impl NetworkBehaviour for Silence {
    type ConnectionHandler = dummy::ConnectionHandler;
    type ToSwarm = Infallible;

    fn handle_pending_outbound_connection(
        &mut self,
        dial: ConnectionId,
        peer: Option<PeerId>,
        _: &[Multiaddr],
        _: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        match self.redial != Some(dial) && peer.is_some_and(|peer| self.silent.contains_key(&peer)) {
            true => Err(ConnectionDenied::new("the peer is silent")),
            false => Ok(Vec::new()),
        }
    }

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        self.meet(peer);
        Ok(dummy::ConnectionHandler)
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        self.meet(peer);
        Ok(dummy::ConnectionHandler)
    }

    fn on_swarm_event(&mut self, _: FromSwarm<'_>) {}

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, event: Infallible) {
        match event {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Infallible>> {
        Poll::Pending
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ticks at which something is to be done, until the peer is silent.
    fn verdicts(bytes: usize, answers_probes: bool) -> Vec<(usize, Verdict)> {
        let (mut silence, peer, mut verdicts) = (Silence::default(), PeerId::random(), Vec::new());
        for tick in 1..=40 {
            verdicts.extend(silence.tick(&[(peer, bytes)].into()).into_iter().map(|(_, verdict)| (tick, verdict)));
            match verdicts.last() {
                Some((_, Verdict::Silent)) => break,
                Some(&(at, Verdict::Probe)) if answers_probes && tick == at + 3 => silence.hear(peer),
                _ => {}
            }
        }
        verdicts
    }

    #[test]
    fn a_peer_is_silent_only_if_it_answers_no_probe_in_the_time_that_its_requests_take_to_send() {
        assert_eq!(verdicts(0, false), [(2, Verdict::Probe), (7, Verdict::Silent)]);
        assert_eq!(verdicts(1 << 20, false), [(2, Verdict::Probe), (39, Verdict::Silent)]);
        assert!(verdicts(0, true).iter().all(|(_, verdict)| *verdict == Verdict::Probe));
    }
}
