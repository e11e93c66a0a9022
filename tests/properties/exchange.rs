//! A reconciliation, frame by frame.

use std::collections::BTreeSet;

use safecloud_wasm::{
    format::{Cid, codec::List},
    inventory::{Diff, Tree},
    protocol::{
        Frame,
        drop::{Order, Report},
    },
};

pub fn set(numbers: impl IntoIterator<Item = u32>) -> BTreeSet<Cid> {
    numbers.into_iter().map(|number| Cid::of(&number.to_be_bytes())).collect()
}

/// Checks that the difference is found exactly, and returns the round trips and the bytes that it took.
pub fn reconcile(jet: &BTreeSet<Cid>, drop: &BTreeSet<Cid>) -> (usize, usize) {
    let (ours, theirs) = (Tree::new(jet.iter().copied()), Tree::new(drop.iter().copied()));
    let cost =
        |order, report| Frame::<Order>::bare(1, order).encode().len() + Frame::<Report>::bare(1, report).encode().len();
    let (mut trips, mut bytes) = (1, cost(Order::Root, Report::Root(theirs.root())));
    let (mut diff, mut only_theirs) = (Diff::new(&ours, theirs.root()), BTreeSet::new());
    while let wanted @ [_, ..] = &diff.wanted()[..] {
        let nodes: Vec<_> = wanted.iter().map(|hash| theirs.node(hash).unwrap()).collect();
        only_theirs.extend(diff.absorb(wanted, &nodes).unwrap());
        trips += 1;
        bytes +=
            cost(Order::Nodes(List::new(wanted.to_vec(), "").unwrap()), Report::Nodes(List::new(nodes, "").unwrap()));
    }
    assert_eq!((only_theirs, diff.only_ours().into_iter().collect()), (drop - jet, jet - drop));
    (trips, bytes)
}
