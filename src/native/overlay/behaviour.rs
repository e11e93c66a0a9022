//! The libp2p protocols that Jets speak, and their limits.

use std::time::Duration;

use libp2p::{
    PeerId, StreamProtocol,
    allow_block_list::{self, AllowedPeers, BlockedPeers},
    connection_limits::{self, ConnectionLimits},
    gossipsub, identify,
    identity::Keypair,
    kad, ping, request_response,
    swarm::{NetworkBehaviour, behaviour::toggle::Toggle},
};

use super::{REQUESTS_AT_ONCE, codec::LengthPrefixed, providers::Providers, silence::Silence};
use crate::{Result, error::error, format::sha256, protocol::MAX_FRAME_SIZE};

pub const KADEMLIA: StreamProtocol = StreamProtocol::new("/safecloud/kad/1");
const REQUESTS: StreamProtocol = StreamProtocol::new("/safecloud/jet/1");
const TOPIC: &str = "safecloud.notices.1";
const MAX_CONNECTIONS: u32 = 256;
/// Longer than a Jet takes over a commit.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(130);

pub fn topic() -> gossipsub::IdentTopic {
    gossipsub::IdentTopic::new(TOPIC)
}

#[derive(NetworkBehaviour)]
pub struct Behaviour {
    allowed: Toggle<allow_block_list::Behaviour<AllowedPeers>>,
    pub banned: allow_block_list::Behaviour<BlockedPeers>,
    limits: connection_limits::Behaviour,
    pub silence: Silence,
    pub kademlia: kad::Behaviour<Providers>,
    pub requests: request_response::Behaviour<LengthPrefixed>,
    pub gossip: gossipsub::Behaviour,
    identify: identify::Behaviour,
    ping: ping::Behaviour,
}

fn failure(cause: impl std::fmt::Display) -> crate::Error {
    error!(Unsupported, "cannot set up gossip: {cause}")
}

impl Behaviour {
    pub fn new(key: &Keypair, allowed: Vec<PeerId>) -> Result<Self> {
        let (id, is_closed) = (key.public().to_peer_id(), !allowed.is_empty());
        let mut list = allow_block_list::Behaviour::<AllowedPeers>::default();
        for peer in allowed {
            list.allow_peer(peer);
        }

        let mut settings = kad::Config::new(KADEMLIA);
        // The Jet announces from its index, which knows what it still has.
        settings.set_query_timeout(Duration::from_secs(8)).set_provider_publication_interval(None);
        settings.set_record_filtering(kad::StoreInserts::FilterBoth);
        let mut kademlia = kad::Behaviour::with_config(id, Providers::new(id), settings);
        kademlia.set_mode(Some(kad::Mode::Server));

        let settings = gossipsub::ConfigBuilder::default()
            .validate_messages()
            .max_transmit_size(MAX_FRAME_SIZE)
            .connection_handler_queue_len(256)
            .message_id_fn(|message| sha256(&[&message.data]).into())
            .build()
            .map_err(failure)?;
        let mut gossip = gossipsub::Behaviour::new(gossipsub::MessageAuthenticity::Signed(key.clone()), settings)
            .map_err(failure)?;
        gossip.subscribe(&topic()).map_err(failure)?;

        // A stream is counted a little after its answer has gone, so there must be room to spare.
        let requests = request_response::Config::default()
            .with_request_timeout(REQUEST_TIMEOUT)
            .with_max_concurrent_streams(4 * REQUESTS_AT_ONCE);
        let limits = ConnectionLimits::default()
            .with_max_established(Some(MAX_CONNECTIONS))
            .with_max_established_per_peer(Some(4))
            .with_max_pending_incoming(Some(64));
        Ok(Self {
            allowed: is_closed.then_some(list).into(),
            banned: allow_block_list::Behaviour::default(),
            limits: connection_limits::Behaviour::new(limits),
            silence: Silence::default(),
            kademlia,
            requests: request_response::Behaviour::new([(REQUESTS, request_response::ProtocolSupport::Full)], requests),
            gossip,
            identify: identify::Behaviour::new(identify::Config::new(REQUESTS.to_string(), key.public())),
            ping: ping::Behaviour::new(
                ping::Config::new().with_interval(Duration::from_secs(5)).with_timeout(Duration::from_secs(10)),
            ),
        })
    }
}
