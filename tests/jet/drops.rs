//! The Jet among Drops that are slow, gone, wrong or full.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    rc::Rc,
};

use bytes::Bytes;
use safecloud_wasm::{
    Code, Error,
    format::{Cid, Signer},
    protocol::{
        Frame,
        drop::{Order, Report},
        handshake::Role,
    },
};

use crate::{
    harness::{Jet, data, fetch, named, root, run, store, try_store, until},
    raw::Raw,
};

#[derive(Clone, Copy, PartialEq)]
enum Mood {
    Honest,
    Frozen,
    Lying,
    Forgetful,
    Full,
}

/// A Drop that behaves as it is told to.
struct Puppet {
    mood: Cell<Mood>,
    blocks: RefCell<HashMap<Cid, Bytes>>,
}

impl Puppet {
    async fn join(jet: &Jet, number: u8) -> Rc<Self> {
        let identity = Signer::from_seed(&[number; 32]);
        let raw = Raw::connect(jet, |nonce| Role::drop(&identity, u64::MAX, nonce)).await.unwrap();
        let puppet = Rc::new(Self { mood: Cell::new(Mood::Honest), blocks: RefCell::default() });
        let serving = puppet.clone();
        tokio::task::spawn_local(async move {
            while let Ok(Frame { id, body, payload }) = raw.receive().await {
                if let Some((body, payload)) = serving.answer(body, payload) {
                    raw.socket.send(Frame { id, body, payload }.encode());
                }
            }
        });
        puppet
    }

    fn answer(&self, order: Order, payload: Bytes) -> Option<(Report, Bytes)> {
        let failed = |code| Some((Report::Failed(Error::new(code, "no")), Bytes::new()));
        let mut blocks = self.blocks.borrow_mut();
        match (self.mood.get(), order) {
            (Mood::Frozen, _) => return None,
            (Mood::Lying, Order::Get(cid)) => return Some((Report::Block, blocks[&cid].slice(1..))),
            (Mood::Forgetful, Order::Get(_)) => return failed(Code::NotFound),
            (Mood::Full, Order::Put { .. }) => return failed(Code::Quota),
            (_, Order::Get(cid)) => return Some((Report::Block, blocks[&cid].clone())),
            (_, Order::Put { cid, .. }) => drop(blocks.insert(cid, payload)),
            (_, Order::Delete(cids)) => blocks.retain(|cid, _| !cids.contains(cid)),
            (_, Order::Ping | Order::Heartbeat) => {}
        }
        Some((Report::Done { free: u64::MAX }, Bytes::new()))
    }
}

async fn network(drops: u8) -> (Jet, Vec<Rc<Puppet>>) {
    let jet = Jet::start(&["--no-local-drop"]);
    let puppets = futures_util::future::join_all((0..drops).map(|number| Puppet::join(&jet, number))).await;
    (jet, puppets)
}

fn copies(puppets: &[Rc<Puppet>]) -> HashMap<Cid, usize> {
    let mut copies = HashMap::new();
    for puppet in puppets {
        puppet.blocks.borrow().keys().for_each(|&cid| *copies.entry(cid).or_default() += 1);
    }
    copies
}

#[test]
fn each_block_goes_to_three_distinct_drops_or_to_all_that_there_are() {
    run(async {
        for (drops, expected) in [(1, 1), (2, 2), (3, 3), (7, 3)] {
            let (jet, puppets) = network(drops).await;
            let file = store(&*jet.cloud(Some(root(1))).await, &data(1, 60)).await;
            assert_eq!(file.copies, Some(expected as u32));
            // The chunks, an index page, the description and the manifest.
            assert_eq!(copies(&puppets).into_values().collect::<Vec<_>>(), [expected; 63]);
            assert!(puppets.iter().all(|puppet| !puppet.blocks.borrow().is_empty()));
        }
    });
}

#[test]
fn a_read_turns_to_another_holder_when_one_is_frozen_wrong_or_forgetful() {
    run(async {
        for mood in [Mood::Frozen, Mood::Lying, Mood::Forgetful] {
            let (jet, puppets) = network(3).await;
            let (cloud, bytes) = (jet.cloud(Some(root(1))).await, data(1, 40));
            let file = store(&cloud, &bytes).await;
            puppets[..2].iter().for_each(|puppet| puppet.mood.set(mood));
            assert_eq!(fetch(&cloud, &file.id).await.unwrap(), bytes);
            assert_eq!(jet.metric("bad_copies_total") > 0, mood != Mood::Frozen);
        }
    });
}

#[test]
fn when_every_holder_lies_the_read_fails_and_storing_again_mends_the_file() {
    run(async {
        let (jet, puppets) = network(2).await;
        let (cloud, bytes) = (jet.cloud(Some(root(1))).await, data(1, 1));
        let file = store(&cloud, &bytes).await;
        puppets.iter().for_each(|puppet| puppet.mood.set(Mood::Lying));
        let error = fetch(&cloud, &file.id).await.unwrap_err();
        assert_eq!(error.code, Code::Unavailable);
        assert!(error.message.contains("bytes [0, 16384)"), "{error}");

        puppets.iter().for_each(|puppet| puppet.mood.set(Mood::Honest));
        assert_eq!(store(&cloud, &bytes).await.sent.unwrap().chunks, 1);
        assert_eq!(fetch(&cloud, &file.id).await.unwrap(), bytes);
    });
}

#[test]
fn a_frozen_or_full_drop_is_passed_over_for_a_spare() {
    run(async {
        for mood in [Mood::Frozen, Mood::Full] {
            let (jet, puppets) = network(4).await;
            puppets[0].mood.set(mood);
            assert_eq!(store(&*jet.cloud(Some(root(1))).await, &data(1, 40)).await.copies, Some(3));
            assert!(copies(&puppets[1..]).into_values().all(|copies| copies == 3));
        }
    });
}

#[test]
fn a_frozen_drop_with_no_spare_costs_a_copy_and_not_the_upload() {
    run(async {
        let (jet, puppets) = network(3).await;
        puppets[0].mood.set(Mood::Frozen);
        assert_eq!(store(&*jet.cloud(Some(root(1))).await, &data(1, 40)).await.copies, Some(2));
        until(|| jet.metric("drops") == 2).await;
    });
}

#[test]
fn with_no_drop_a_store_is_unavailable_and_with_only_full_ones_it_is_quota() {
    run(async {
        let (jet, _) = network(0).await;
        let cloud = jet.cloud(Some(root(1))).await;
        assert_eq!(try_store(&cloud, b"x", None).await.unwrap_err().code, Code::Unavailable);
        let puppet = Puppet::join(&jet, 1).await;
        puppet.mood.set(Mood::Full);
        assert_eq!(try_store(&cloud, b"x", None).await.unwrap_err().code, Code::Quota);
        puppet.mood.set(Mood::Honest);
        assert_eq!(store(&cloud, b"x").await.copies, Some(1));
    });
}

#[test]
fn a_twin_is_turned_away_while_the_first_answers_and_replaces_it_when_it_does_not() {
    run(async {
        let (jet, puppets) = network(1).await;
        let twin = async || Raw::connect(&jet, |nonce| Role::drop(&Signer::from_seed(&[0; 32]), 1, nonce)).await;
        assert_eq!(twin().await.err().unwrap().code, Code::Unavailable);
        puppets[0].mood.set(Mood::Frozen);
        let _connected = twin().await.unwrap();
        assert_eq!(jet.metric("drops"), 1);
    });
}

#[test]
fn deleting_and_storing_again_in_a_race_never_loses_what_was_acknowledged() {
    run(async {
        let (jet, puppets) = network(2).await;
        let (cloud, bytes) = (jet.cloud(Some(root(1))).await, data(1, 8));
        for _ in 0..40 {
            let file = store(&cloud, &bytes).await;
            assert_eq!(fetch(&cloud, &file.id).await.unwrap(), bytes);
            cloud.delete(&named(&file.id)).await.unwrap();
        }
        until(|| copies(&puppets).is_empty()).await;
    });
}
