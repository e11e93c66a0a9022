//! The libp2p protocols that Jets speak, and their limits.

use std::{io, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{
    PeerId, StreamProtocol,
    allow_block_list::{self, AllowedPeers, BlockedPeers},
    connection_limits::{self, ConnectionLimits},
    gossipsub, identify,
    identity::Keypair,
    kad::{
        self,
        store::{MemoryStore, MemoryStoreConfig},
    },
    ping, request_response,
    swarm::{NetworkBehaviour, behaviour::toggle::Toggle},
};

use super::REQUESTS_AT_ONCE;
use crate::{Result, error::error, format::sha256, protocol::MAX_FRAME_SIZE};

pub const KADEMLIA: StreamProtocol = StreamProtocol::new("/safecloud/kad/1");
const REQUESTS: StreamProtocol = StreamProtocol::new("/safecloud/jet/1");
const TOPIC: &str = "safecloud.notices.1";
const MAX_CONNECTIONS: u32 = 256;
/// Provider records kept, this Jet's own included.
const MAX_RECORDS: usize = 2_000_000;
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
    pub kademlia: kad::Behaviour<MemoryStore>,
    pub requests: request_response::Behaviour<Whole>,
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
        let store =
            MemoryStoreConfig { max_records: 0, max_provided_keys: MAX_RECORDS, ..MemoryStoreConfig::default() };
        let mut kademlia = kad::Behaviour::with_config(id, MemoryStore::with_config(id, store), settings);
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

/// A message is its length, as four bytes big-endian, and then its bytes.
#[derive(Clone, Default)]
pub struct Whole;

async fn read(stream: &mut (impl AsyncRead + Unpin + Send)) -> io::Result<Bytes> {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await?;
    let length = u32::from_be_bytes(length) as usize;
    if length > MAX_FRAME_SIZE {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    // Untouched pages cost nothing, so a length alone takes no memory.
    let mut message = vec![0; length];
    stream.read_exact(&mut message).await.map(|()| message.into())
}

async fn write(stream: &mut (impl AsyncWrite + Unpin + Send), message: Bytes) -> io::Result<()> {
    stream.write_all(&(message.len() as u32).to_be_bytes()).await?;
    stream.write_all(&message).await
}

#[async_trait]
impl request_response::Codec for Whole {
    type Protocol = StreamProtocol;
    type Request = Bytes;
    type Response = Bytes;

    async fn read_request<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
    ) -> io::Result<Bytes> {
        read(stream).await
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
    ) -> io::Result<Bytes> {
        read(stream).await
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
        message: Bytes,
    ) -> io::Result<()> {
        write(stream, message).await
    }

    async fn write_response<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
        message: Bytes,
    ) -> io::Result<()> {
        write(stream, message).await
    }
}
