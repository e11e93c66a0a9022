//! Drops that behave as a test tells them to.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeSet, HashMap},
    rc::Rc,
};

use bytes::Bytes;
use safecloud_wasm::{
    Code, Error,
    format::{Cid, Signer, audit::PIECE_SIZE},
    inventory::Tree,
    protocol::{
        Frame,
        drop::{Kind, Order, Report},
        handshake::Role,
    },
};

use crate::{harness::Jet, raw::Raw};

#[derive(Clone, Copy, PartialEq)]
pub enum Mood {
    Honest,
    Frozen,
    Lying,
    Forgetful,
    Full,
    /// It says that it is offline.
    Excusing,
    /// It keeps the first half of each block, and every hash of the rest.
    Halving,
    /// It keeps every hash, and no bytes.
    Hashing,
    /// It hangs up on every audit.
    Evasive,
}

pub struct Puppet {
    identity: Signer,
    pub mood: Cell<Mood>,
    pub records: RefCell<HashMap<Cid, Bytes>>,
    pub blocks: RefCell<HashMap<Cid, Bytes>>,
}

impl Puppet {
    pub async fn join(jet: &Jet, number: u8) -> Rc<Self> {
        let (identity, mood) = (Signer::from_seed(&[number; 32]), Cell::new(Mood::Honest));
        let puppet = Rc::new(Self { identity, mood, records: RefCell::default(), blocks: RefCell::default() });
        puppet.connect(jet).await;
        puppet
    }

    pub async fn connect(self: &Rc<Self>, jet: &Jet) {
        let raw = Raw::connect(jet, |nonce| Role::drop(&self.identity, u64::MAX, nonce)).await.unwrap();
        let puppet = self.clone();
        tokio::task::spawn_local(async move {
            while let Ok(Frame { id, body, payload }) = raw.receive().await {
                if puppet.mood.get() == Mood::Evasive && matches!(body, Order::Audit(_)) {
                    return;
                }
                if let Some((body, payload)) = puppet.answer(body, payload) {
                    raw.socket.send(Frame { id, body, payload }.encode());
                }
            }
        });
    }

    fn answer(&self, order: Order, payload: Bytes) -> Option<(Report, Bytes)> {
        let failed = |code| Some((Report::Failed(Error::new(code, "no")), Bytes::new()));
        let mut blocks = self.blocks.borrow_mut();
        match (self.mood.get(), order) {
            (Mood::Frozen, _) => return None,
            (Mood::Lying, Order::Get(cid)) => return Some((Report::Block, blocks[&cid].slice(1..))),
            (Mood::Forgetful, Order::Get(_) | Order::Audit(_)) => return failed(Code::NotFound),
            (Mood::Excusing, Order::Get(_) | Order::Audit(_)) => return failed(Code::Offline),
            (Mood::Full, Order::Put { .. }) => return failed(Code::Quota),
            (_, Order::Put { cid, kind: Kind::Record }) => drop(self.records.borrow_mut().insert(cid, payload)),
            (_, Order::Get(cid)) => return Some((Report::Block, blocks.get(&cid).cloned().unwrap_or_default())),
            (_, Order::Root) => {
                let held: BTreeSet<Cid> = blocks.keys().chain(self.records.borrow().keys()).copied().collect();
                return Some((Report::Root(Tree::new(held.into_iter()).root()), Bytes::new()));
            }
            (mood, Order::Audit(challenge)) => {
                let block = blocks
                    .get(&challenge.cid)
                    .or(self.records.borrow().get(&challenge.cid))
                    .cloned()
                    .unwrap_or_default();
                let mut response = challenge.respond(&self.identity, &block).unwrap();
                let is_in_second_half = (challenge.piece_index(block.len()) + 1) * PIECE_SIZE > block.len() / 2;
                if mood == Mood::Hashing || mood == Mood::Halving && is_in_second_half {
                    // Its path is right, but its piece is a guess.
                    response.piece = vec![0; response.piece.len()].into();
                }
                return Some((Report::Audit(response), Bytes::new()));
            }
            (_, Order::Put { cid, .. }) => drop(blocks.insert(cid, payload)),
            (_, Order::Delete(cids)) => blocks.retain(|cid, _| !cids.contains(cid)),
            (_, _) => {}
        }
        Some((Report::Done { free: u64::MAX }, Bytes::new()))
    }
}

pub async fn network(drops: u8) -> (Jet, Vec<Rc<Puppet>>) {
    let jet = Jet::start(&["--no-local-drop"]);
    let puppets = futures_util::future::join_all((0..drops).map(|number| Puppet::join(&jet, number))).await;
    (jet, puppets)
}

pub fn copies(puppets: &[Rc<Puppet>]) -> HashMap<Cid, usize> {
    let mut copies = HashMap::new();
    for puppet in puppets {
        puppet.blocks.borrow().keys().for_each(|&cid| *copies.entry(cid).or_default() += 1);
    }
    copies
}
