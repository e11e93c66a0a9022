//! The task that owns the swarm: it turns commands into libp2p calls, and libp2p's events into ours.

use std::{
    collections::HashMap,
    net::{Ipv4Addr, TcpListener},
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use libp2p::{
    Multiaddr, PeerId, Swarm,
    gossipsub::{self, MessageAcceptance},
    identify,
    identity::Keypair,
    kad::{self, GetProvidersOk, QueryId, QueryResult, RecordKey, store::RecordStore},
    multiaddr::Protocol,
    ping,
    request_response::{self, Message, OutboundRequestId, ResponseChannel},
    swarm::{self, SwarmEvent},
};
use tokio::sync::{mpsc, oneshot, watch};

use super::{
    Command, Event, Overlay, Settings,
    activity::Activity,
    address::{id_of, key_of, parse, port_of, resolve, socket_of},
    behaviour::{Behaviour, BehaviourEvent, KADEMLIA, topic},
    silence::{self, Verdict},
    transport::{self, is_loopback},
};
use crate::{Result, error::error, format::PublicKey};

/// How often the given and the remembered peers are dialled while they are not connected.
const REDIAL_EVERY: Duration = Duration::from_secs(2);
/// Events that the Jet has yet to take. Past it, requests and gossip are dropped.
const MAX_EVENTS: usize = 1024;
const ADDRESSES_PER_PEER: usize = 8;
/// The most addresses that are dialled again and again, and for how long one is that only a silent peer has named.
const MAX_KNOWN: usize = 512;
const SILENT_PEER_DIALLED_FOR: Duration = Duration::from_secs(60 * 60);

pub async fn start(settings: Settings) -> Result<(Overlay, mpsc::Receiver<Event>)> {
    let Settings { seed, listen, last_port, bootstrap, remembered, allowed } = settings;
    let bootstrap = bootstrap.iter().map(|text| parse(text, "--peer")).collect::<Result<Vec<_>>>()?;
    let parse_id = |text: &String| {
        text.parse().map_err(|_| error!(Invalid, "--allow-peer takes the id at the end of a peerAddress"))
    };
    let allowed = allowed.iter().map(parse_id).collect::<Result<_>>()?;
    let listen = match listen {
        Some(text) => parse(&text, "--peer-listen")?,
        None => {
            let port = if TcpListener::bind((Ipv4Addr::LOCALHOST, last_port)).is_ok() { last_port } else { 0 };
            Multiaddr::from(Ipv4Addr::LOCALHOST).with(Protocol::Tcp(port))
        }
    };
    let is_public = !bootstrap.iter().chain([&listen]).all(is_loopback);

    let key =
        Keypair::ed25519_from_bytes(seed).map_err(|cause| error!(Invalid, "the Jet's key is unusable: {cause}"))?;
    let (id, options) = (
        key.public().to_peer_id(),
        swarm::Config::with_tokio_executor().with_idle_connection_timeout(Duration::from_secs(60 * 60)),
    );
    let activity = Activity::default();
    let mut swarm =
        Swarm::new(transport::build(&key, is_public, activity.clone())?, Behaviour::new(&key, allowed)?, id, options);
    let cannot_listen =
        || error!(Unavailable, "cannot listen for peers on {listen}: choose another address with --peer-listen");
    // libp2p shares its port with any other process that asks, and two Jets would split the connections.
    if socket_of(&listen).is_some_and(|socket| TcpListener::bind(socket).is_err()) {
        return Err(cannot_listen());
    }
    swarm.listen_on(listen.clone()).map_err(|_| cannot_listen())?;
    let address = loop {
        match swarm.select_next_some().await {
            SwarmEvent::NewListenAddr { address, .. } => break address,
            SwarmEvent::ListenerClosed { .. } | SwarmEvent::ListenerError { .. } => return Err(cannot_listen()),
            _ => {}
        }
    };
    swarm.add_external_address(address.clone());
    // On every interface, the first to be reported is any of them.
    let port = port_of(&address);
    let address =
        listen.replace(1, |_| Some(Protocol::Tcp(port))).unwrap_or(address).with(Protocol::P2p(id)).to_string();

    let ((commands, queue), (events, inbox), (connected, peers)) =
        (mpsc::unbounded_channel(), mpsc::channel(MAX_EVENTS), watch::channel(Vec::new()));
    let known = bootstrap.into_iter().chain(remembered.iter().filter_map(|text| text.parse().ok()));
    let driver = Driver {
        swarm,
        events,
        connected,
        known: known.map(|address| Known { address, peer: None, attempt: None, until: None }).collect(),
        asks: HashMap::new(),
        addresses: HashMap::new(),
        activity,
        finds: HashMap::new(),
        announcements: HashMap::new(),
        waiting: FuturesUnordered::new(),
    };
    tokio::spawn(driver.run(queue));
    Ok((Overlay { commands, connected: peers, address, port, is_public }, inbox))
}

/// An address to stay connected to.
struct Known {
    address: Multiaddr,
    /// Who answered there last.
    peer: Option<PeerId>,
    attempt: Option<swarm::ConnectionId>,
    until: Option<Instant>,
}

impl Known {
    fn has_expired(&self) -> bool {
        self.until.is_some_and(|until| until < Instant::now())
    }
}

/// A request that is not answered yet.
struct PendingRequest {
    peer: PeerId,
    size: usize,
    /// A probe has none.
    reply: Option<oneshot::Sender<Result<Bytes>>>,
}

fn unreachable() -> crate::Error {
    error!(Unavailable, "the Jet that has it cannot be reached: try again later")
}

/// What was waited for outside the swarm.
enum Ready {
    Answer(ResponseChannel<Bytes>, Option<Bytes>),
    Verdict(gossipsub::MessageId, PeerId, Option<bool>),
    Resolved(usize, Option<Multiaddr>),
}

struct Driver {
    swarm: Swarm<Behaviour>,
    events: mpsc::Sender<Event>,
    connected: watch::Sender<Vec<PublicKey>>,
    known: Vec<Known>,
    asks: HashMap<OutboundRequestId, PendingRequest>,
    /// Where each peer that is connected listens.
    addresses: HashMap<PeerId, Multiaddr>,
    activity: Activity,
    finds: HashMap<QueryId, mpsc::UnboundedSender<PublicKey>>,
    announcements: HashMap<QueryId, oneshot::Sender<()>>,
    waiting: FuturesUnordered<BoxFuture<'static, Ready>>,
}

impl Driver {
    async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        let (mut redial, mut tick) = (tokio::time::interval(REDIAL_EVERY), tokio::time::interval(silence::TICK));
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                command = commands.recv() => match command {
                    Some(command) => self.execute(command),
                    None => return,
                },
                event = self.swarm.select_next_some() => self.handle(event),
                Some(ready) = self.waiting.next() => self.finish(ready),
                _ = redial.tick() => self.redial(),
                _ = tick.tick() => self.look_for_silence(),
            }
        }
    }

    fn redial(&mut self) {
        for (slot, known) in self.known.iter().enumerate() {
            if known.attempt.is_none()
                && !known.has_expired()
                && !known.peer.is_some_and(|peer| self.swarm.is_connected(&peer))
            {
                self.waiting
                    .push(resolve(known.address.clone()).map(move |address| Ready::Resolved(slot, address)).boxed());
            }
        }
    }

    fn look_for_silence(&mut self) {
        self.activity.take().into_iter().for_each(|peer| self.swarm.behaviour_mut().silence.hear(peer));
        // A lookup may be waiting for any of them.
        let in_lookups = self.swarm.connected_peers().filter(|_| !self.finds.is_empty());
        let mut awaited: HashMap<PeerId, usize> = in_lookups.map(|&peer| (peer, 0)).collect();
        self.asks.values().for_each(|ask| *awaited.entry(ask.peer).or_default() += ask.size);
        for (peer, verdict) in self.swarm.behaviour_mut().silence.tick(&awaited) {
            match verdict {
                // Any Jet refuses an empty request at once.
                Verdict::Probe => self.ask(peer, Vec::new(), None),
                Verdict::Silent => self.give_up_on(peer),
            }
        }
    }

    /// Fails what waits for a peer, and dials its address until it is back.
    fn give_up_on(&mut self, peer: PeerId) {
        if self.swarm.behaviour_mut().silence.mark(peer) {
            tracing::warn!(%peer, "a peer has gone silent, and is not waited for until it is back");
        }
        for (_, ask) in self.asks.extract_if(|_, ask| ask.peer == peer) {
            let _ = ask.reply.map(|reply| reply.send(Err(unreachable())));
        }
        let is_dialled = self.known.iter().any(|known| known.peer == Some(peer) && !known.has_expired());
        if let Some(address) = self.addresses.get(&peer).filter(|_| !is_dialled).cloned() {
            let until = Some(Instant::now() + SILENT_PEER_DIALLED_FOR);
            let known = Known { address, peer: Some(peer), attempt: None, until };
            match self.known.iter().position(Known::has_expired) {
                Some(slot) => self.known[slot] = known,
                None => self.known.extend((self.known.len() < MAX_KNOWN).then_some(known)),
            }
        }
        self.part_with(peer);
        let _ = self.swarm.disconnect_peer_id(peer);
    }

    fn part_with(&mut self, peer: PeerId) {
        self.addresses.remove(&peer);
        self.connected.send_modify(|peers| peers.retain(|&known| Some(known) != key_of(peer)));
    }

    fn ask(&mut self, peer: PeerId, request: Vec<u8>, reply: Option<oneshot::Sender<Result<Bytes>>>) {
        let ask = PendingRequest { peer, size: request.len(), reply };
        self.asks.insert(self.swarm.behaviour_mut().requests.send_request(&peer, request.into()), ask);
    }

    fn execute(&mut self, command: Command) {
        let behaviour = self.swarm.behaviour_mut();
        match command {
            Command::Ask(peer, request, reply) => {
                if let Some(peer) = id_of(peer) {
                    self.ask(peer, request, Some(reply));
                }
            }
            Command::Provide(key, reply) => match behaviour.kademlia.start_providing(RecordKey::new(&key)) {
                Ok(query) => drop(self.announcements.insert(query, reply)),
                Err(cause) => tracing::warn!(%cause, "cannot announce a file to peers"),
            },
            Command::Withdraw(key) => behaviour.kademlia.stop_providing(&RecordKey::new(&key)),
            Command::Find(key, found) => {
                drop(self.finds.insert(behaviour.kademlia.get_providers(RecordKey::new(&key)), found))
            }
            // With nobody listening it fails, and they catch up later.
            Command::Publish(message) => drop(behaviour.gossip.publish(topic(), message)),
            Command::Ban(peer) => {
                if let Some(peer) = id_of(peer) {
                    behaviour.banned.block_peer(peer);
                    behaviour.kademlia.remove_peer(&peer);
                }
            }
        }
    }

    fn finish(&mut self, ready: Ready) {
        let behaviour = self.swarm.behaviour_mut();
        match ready {
            Ready::Answer(channel, Some(answer)) => drop(behaviour.requests.send_response(channel, answer)),
            Ready::Verdict(message, source, verdict) => {
                let acceptance = verdict.map_or(MessageAcceptance::Ignore, |is_good| {
                    if is_good { MessageAcceptance::Accept } else { MessageAcceptance::Reject }
                });
                behaviour.gossip.report_message_validation_result(&message, &source, acceptance);
            }
            Ready::Resolved(slot, Some(address)) => {
                let options = swarm::dial_opts::DialOpts::from(address);
                let attempt = options.connection_id();
                behaviour.silence.redial = Some(attempt);
                self.known[slot].attempt = self.swarm.dial(options).ok().map(|()| attempt);
            }
            Ready::Answer(_, None) | Ready::Resolved(_, None) => {}
        }
    }

    fn handle(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::NewListenAddr { address, .. } => self.swarm.add_external_address(address),
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                if let Some(known) = self.known.iter_mut().find(|known| known.attempt == Some(connection_id)) {
                    (known.peer, known.attempt) = (Some(peer_id), None);
                    self.swarm.behaviour_mut().kademlia.add_address(&peer_id, endpoint.get_remote_address().clone());
                }
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                if let Some(known) = self.known.iter_mut().find(|known| known.attempt == Some(connection_id)) {
                    tracing::debug!(%error, address = %known.address, "cannot reach a peer");
                    known.attempt = None;
                }
            }
            SwarmEvent::ConnectionClosed { peer_id, num_established: 0, .. } => self.part_with(peer_id),
            SwarmEvent::Behaviour(BehaviourEvent::Identify(identify::Event::Received { peer_id, info, .. })) => {
                self.meet(peer_id, info)
            }
            SwarmEvent::Behaviour(BehaviourEvent::Ping(ping::Event { peer, result: Err(_), .. })) => {
                self.give_up_on(peer)
            }
            SwarmEvent::Behaviour(BehaviourEvent::Kademlia(kad::Event::OutboundQueryProgressed {
                id,
                result,
                step,
                ..
            })) => {
                self.progress(id, result, step.last);
            }
            SwarmEvent::Behaviour(BehaviourEvent::Kademlia(kad::Event::InboundRequest {
                request: kad::InboundRequest::AddProvider { record: Some(record) },
            })) => drop(self.swarm.behaviour_mut().kademlia.store_mut().add_provider(record)),
            SwarmEvent::Behaviour(BehaviourEvent::Requests(event)) => self.exchange(event),
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Message {
                propagation_source,
                message_id,
                message,
            })) => {
                let (judge, verdict) = oneshot::channel();
                let _ = self.events.try_send(Event::Gossip(message.data.into(), judge));
                self.waiting.push(
                    verdict.map(move |verdict| Ready::Verdict(message_id, propagation_source, verdict.ok())).boxed(),
                );
            }
            _ => {}
        }
    }

    /// A peer counts as connected once it has said that it is a Jet, and where it listens.
    fn meet(&mut self, peer: PeerId, info: identify::Info) {
        let Some(key) = key_of(peer).filter(|_| info.protocols.contains(&KADEMLIA) && self.swarm.is_connected(&peer))
        else {
            let _ = self.swarm.disconnect_peer_id(peer);
            return;
        };
        let addresses: Vec<_> = info.listen_addrs.into_iter().take(ADDRESSES_PER_PEER).collect();
        // Kademlia would keep all that a peer has ever named.
        let kademlia = &mut self.swarm.behaviour_mut().kademlia;
        let known = kademlia.kbucket(peer).and_then(|bucket| {
            bucket.iter().find(|entry| *entry.node.key.preimage() == peer).map(|entry| entry.node.value.clone())
        });
        for outdated in known.iter().flat_map(|known| known.iter().skip(ADDRESSES_PER_PEER)) {
            kademlia.remove_address(&peer, outdated);
        }
        for address in &addresses {
            kademlia.add_address(&peer, address.clone());
        }
        if self.connected.borrow().contains(&key) {
            return;
        }
        self.connected.send_modify(|peers| peers.push(key));
        let best = addresses.into_iter().min_by_key(is_loopback).and_then(|address| address.with_p2p(peer).ok());
        self.addresses.extend(best.as_ref().map(|address| (peer, address.clone())));
        for event in
            best.map(|address| Event::Located(key, address.to_string())).into_iter().chain([Event::Connected(key)])
        {
            let events = self.events.clone();
            tokio::spawn(async move { events.send(event).await });
        }
    }

    fn progress(&mut self, query: QueryId, result: QueryResult, is_last: bool) {
        if let (QueryResult::GetProviders(Ok(GetProvidersOk::FoundProviders { providers, .. })), Some(found)) =
            (result, self.finds.get(&query))
        {
            let own = *self.swarm.local_peer_id();
            for peer in providers.into_iter().filter(|&peer| peer != own) {
                // Now, because its addresses may be forgotten with the query. One that is connected is not dialled.
                let _ = self.swarm.dial(peer);
                let _ = key_of(peer).map(|key| found.send(key));
            }
        }
        if is_last {
            self.finds.remove(&query);
            self.announcements.remove(&query);
        }
    }

    fn exchange(&mut self, event: request_response::Event<Bytes, Bytes>) {
        let (id, outcome) = match event {
            request_response::Event::Message { peer, message: Message::Request { request, channel, .. }, .. } => {
                let (reply, answer) = oneshot::channel();
                let _ = key_of(peer).map(|peer| self.events.try_send(Event::Request(peer, request, reply)));
                return self.waiting.push(answer.map(|answer| Ready::Answer(channel, answer.ok())).boxed());
            }
            request_response::Event::Message { message: Message::Response { request_id, response }, .. } => {
                (request_id, Ok(response))
            }
            request_response::Event::OutboundFailure { request_id, .. } => (request_id, Err(unreachable())),
            _ => return,
        };
        let _ = self.asks.remove(&id).and_then(|ask| ask.reply).map(|reply| reply.send(outcome));
    }
}
