//! What a Jet asks of a Drop. A Drop applies puts and deletes in the order in which they arrive.

use serde::{Deserialize, Serialize};

use super::{
    direct::Stun,
    payment::{MAX_PLEDGES, Quote, Terms},
};
use crate::{
    Error,
    format::{
        Cid, Hash,
        audit::{Challenge, Response},
        claim::Claim,
        codec::{List, Stored},
        evm::EvmSignature,
    },
    inventory::{MAX_NODES_ASKED, Node},
};

/// The most CIDs in one message.
pub const MAX_CIDS: usize = 1024;
/// The lowest bandwidth cap, in bytes a second. A Jet takes a slower Drop for a stalled one.
pub const MIN_BANDWIDTH: u32 = 64_000;

/// Why a Drop holds a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// The Jet relies on it.
    Data,
    /// It is an extra copy that the Drop's user asked for, and the first to make way.
    Reshared,
    /// It is one of the Jet's own records, which a Jet that has lost its index asks for.
    Record,
}

/// What a Drop's page needs their line for: the payload of a [`Report::Done`] with id 0. An older Jet ignores it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageTraffic {
    /// It is waiting for blocks.
    pub is_reading: bool,
    /// It is sending blocks.
    pub is_storing: bool,
}

impl Stored for PageTraffic {
    const NAME: &'static str = "page's traffic";
    const MAGIC: [u8; 3] = *b"SPT";
}

impl PageTraffic {
    /// Whether it is doing either.
    pub fn is_busy(self) -> bool {
        self.is_reading || self.is_storing
    }
}

/// A Jet's order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// Not an order: the Jet is still there.
    Heartbeat,
    /// Keep the payload. Answered by [`Report::Done`] once it is durable.
    Put {
        /// The payload's CID.
        cid: Cid,
        /// Why it is to be kept.
        kind: Kind,
    },
    /// Send a block. Answered by [`Report::Block`].
    Get(Cid),
    /// Forget these blocks. Answered by [`Report::Done`].
    Delete(List<Cid, MAX_CIDS>),
    /// Show that you are there. Answered by [`Report::Done`].
    Ping,
    /// Prove that you have a block. Answered by [`Report::Audit`].
    Audit(Challenge),
    /// Take stock, for the orders below. Answered by [`Report::Root`].
    Root,
    /// Send these nodes of that inventory. Answered by [`Report::Nodes`].
    Nodes(List<Hash, MAX_NODES_ASKED>),
    /// Send a Bloom filter of what you hold. Answered by [`Report::Bloom`].
    Bloom,
    /// Which of these do you hold? Answered by [`Report::Cids`].
    Has(List<Cid, MAX_CIDS>),
    /// List your records in order. Answered by [`Report::Cids`], which is empty at the end.
    Records {
        /// Zeros, or the last one seen.
        after: Cid,
    },
    /// Which of these do you hold only as reshared copies? Answered by [`Report::Cids`].
    Reshared(List<Cid, MAX_CIDS>),
    /// This is a paid Jet: what do you ask? Answered by [`Report::Quote`].
    Terms(Box<Terms>),
    /// Take this claim. Answered by [`Report::Done`] once it is durable.
    Pay(Box<Claim>),
    /// Pledge your stake on these blocks. Answered by [`Report::Pledged`].
    Pledge {
        /// The blocks.
        cids: List<Cid, MAX_PLEDGES>,
        /// Seconds since 1970.
        until: u64,
    },
    /// Keep a reshared copy for the Jet from now on. Answered as [`Order::Put`] is.
    Promote(Cid),
    /// Take the payload, a reader's offer, for the channel with this number. Answered by [`Report::Connecting`].
    Connect(u32, Stun),
    /// Send a block down a channel. Answered by [`Report::Done`].
    Send {
        /// The block.
        cid: Cid,
        /// The channel.
        channel: u32,
        /// What its pieces are to be marked with.
        ticket: u32,
    },
    /// Offer another Drop the channel with this number. Answered by [`Report::Connecting`].
    Offer(u32, Stun),
    /// Take the payload, the answer to that. Answered by [`Report::Done`] once the channel is open.
    Accept(u32),
    /// Keep the block that comes down that channel next, as a reshared copy. Answered by [`Report::Done`].
    Receive {
        /// The block.
        cid: Cid,
        /// Its length.
        size: u32,
        /// The channel.
        channel: u32,
    },
}

/// A Drop's answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Report {
    /// The order failed.
    Failed(Error),
    /// The order is carried out. With id 0, it only tells of the room.
    Done {
        /// The bytes that the Drop now has room for.
        free: u64,
    },
    /// The payload is the block.
    Block,
    /// Not an answer: the Drop was stopped, so the Jet need not wait for it to return.
    Leaving,
    /// The piece asked for.
    Audit(Response),
    /// The root of the inventory's Prolly tree, unless it is empty.
    Root(Option<Hash>),
    /// The nodes asked for, in order.
    Nodes(List<Node, MAX_NODES_ASKED>),
    /// The payload is the filter.
    Bloom,
    /// The blocks asked about.
    Cids(List<Cid, MAX_CIDS>),
    /// Not an answer: the Drop is about to delete these.
    Evicted(List<Cid, MAX_CIDS>),
    /// Not an answer: the Drop is over its quota, and asks for these to be moved.
    Shedding(List<Cid, MAX_CIDS>),
    /// What the Drop asks, unless it works for free.
    Quote(Option<Box<Quote>>),
    /// A signature for each block that the Drop has.
    Pledged(List<Option<EvmSignature>, MAX_PLEDGES>),
    /// Not an answer: the Drop has kept this block, which its own page has read.
    Kept(Cid),
    /// The payload is the offer, or the answer to one.
    Connecting,
}
