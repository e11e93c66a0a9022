//! Reconciliation and audits: what they find, and what they cost on the wire.

use proptest::{collection::btree_set, prelude::*};
use safecloud_wasm::{
    format::{Cid, MAX_BLOCK_SIZE, Signer, audit},
    inventory::{Bloom, Diff, Tree},
    protocol::{Frame, drop::Report},
};

use crate::{
    exchange::{reconcile, set},
    integrity::{damage, damaged},
    seeded,
};

#[test]
fn with_100_000_blocks_no_change_costs_one_short_round_trip_and_ten_a_fiftieth_of_the_list() {
    let jet = set(0..100_000);
    let (trips, bytes) = reconcile(&jet, &jet);
    assert!(trips == 1 && bytes < 200, "{trips} round trips, {bytes} bytes");

    for round in 1..=8 {
        let changed = &(&jet - &set((0..5).map(|i| round * 1000 + i))) | &set((0..5).map(|i| round * 200_000 + i));
        assert!(reconcile(&jet, &changed).1 <= 100_000 * 32 / 50);
    }
}

#[test]
fn cids_that_were_ground_to_end_every_node_or_none_still_reconcile() {
    for tail in [0, 0xff] {
        let ground = |count| {
            set(0..count)
                .into_iter()
                .map(|Cid(digest)| Cid(std::array::from_fn(|i| if i < 24 { digest[i] } else { tail })))
                .collect()
        };
        reconcile(&ground(700), &ground(703));
    }
}

#[test]
fn a_made_up_node_is_refused() {
    let (ours, theirs) = (Tree::new(set(0..3).into_iter()), Tree::new(set(0..99).into_iter()));
    let mut diff = Diff::new(&ours, theirs.root());
    let wanted = diff.wanted();
    assert!(diff.absorb(&wanted, &[ours.node(&ours.root().unwrap()).unwrap()]).is_err());
}

#[test]
fn a_bloom_filter_misses_nothing_and_errs_about_once_in_a_hundred() {
    let bloom = Bloom::of(set(0..100_000).into_iter());
    assert!(set(0..100_000).into_iter().all(|cid| bloom.may_hold(cid)));
    assert!((500..1200).contains(&set(100_000..200_000).into_iter().filter(|&cid| bloom.may_hold(cid)).count()));
    assert_eq!((bloom.0.len(), Bloom::of(set(0..0).into_iter()).may_hold(Cid([0; 32]))), (125_000, false));
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn any_two_sets_reconcile_exactly(shared in 0..3000u32, ours in btree_set(0..4000u32, 0..60), theirs in btree_set(0..4000u32, 0..60)) {
        reconcile(&(&set(0..shared) ^ &set(ours)), &(&set(0..shared) ^ &set(theirs)));
    }

    #[test]
    fn only_the_piece_that_the_nonce_picks_passes_an_audit(size in prop_oneof![1..40_000usize, Just(MAX_BLOCK_SIZE)], nonce: [u8; 32], damage in damage()) {
        let block: Vec<u8> = (0..size).map(|i| (i ^ i >> 8 ^ i >> 16) as u8).collect();
        let (drop, root, challenge) = (Signer::from_seed(&[1; 32]), audit::root(&block), audit::Challenge { cid: Cid::of(&block), nonce });
        let passes = |response: &audit::Response| challenge.verify(drop.public_key(), size, &root, response).is_ok();
        let honest = challenge.respond(&drop, &block)?;
        prop_assert!(passes(&honest) && Frame::bare(u32::MAX, Report::Audit(honest.clone())).encode().len() < 8 << 10);

        let earlier = audit::Challenge { nonce: nonce.map(|byte| !byte), ..challenge }.respond(&drop, &block)?;
        let spoilt = audit::Response { piece: damaged(&honest.piece, damage).into(), ..honest };
        prop_assert!(![earlier, spoilt, challenge.respond(&Signer::from_seed(&[2; 32]), &block)?].iter().any(passes));
    }
}
