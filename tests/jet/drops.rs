//! The Jet among Drops that are slow, gone, wrong or full.

use safecloud_wasm::{
    Code,
    format::{Signer, record::UploadId},
    protocol::{cloud::Request, handshake::Role},
};

use crate::{
    harness::{Jet, data, fetch, named, root, run, store, try_store, until},
    puppet::{Mood, Puppet, copies, network},
    raw::Raw,
};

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

const WATCHFUL: &[&str] =
    &["--no-local-drop", "--replicas", "2", "--audit-interval", "50ms", "--repair-grace", "100ms"];

#[test]
fn a_drop_that_kept_only_cids_hashes_or_halves_is_caught_and_replaced_and_an_honest_one_never_is() {
    run(async {
        for mood in [Mood::Forgetful, Mood::Excusing, Mood::Hashing, Mood::Halving] {
            let jet = Jet::start(WATCHFUL);
            let (honest, cheater) = (Puppet::join(&jet, 0).await, Puppet::join(&jet, 1).await);
            let cloud = jet.cloud(Some(root(1))).await;
            let file = store(&cloud, &data(1, 60)).await;
            until(|| jet.metric("audits_passed_total") > 20).await;
            assert_eq!(jet.metric("bad_copies_total"), 0);

            cheater.mood.set(mood);
            let spare = Puppet::join(&jet, 2).await;
            until(|| spare.blocks.borrow().len() == 63).await;
            assert!(jet.metric("audits_failed_total") >= 3);
            assert_eq!(honest.blocks.borrow().len(), 63);
            while !cloud.health(&named(&file.id)).await.unwrap().is_complete {}
        }
    });
}

#[test]
fn leaving_during_an_audit_is_forgiven_but_not_every_time() {
    run(async {
        let jet = Jet::start(WATCHFUL);
        let puppet = Puppet::join(&jet, 0).await;
        store(&*jet.cloud(Some(root(1))).await, &data(1, 4)).await;
        puppet.mood.set(Mood::Evasive);
        for _ in 0..3 {
            until(|| jet.metric("drops") == 0).await;
            assert_eq!(jet.metric("bad_copies_total"), 0);
            puppet.connect(&jet).await;
        }
        until(|| jet.metric("audits_failed_total") == 1).await;
    });
}

#[test]
fn a_drop_cannot_upload_one_of_the_jets_records_so_as_to_have_it_freed() {
    run(async {
        let (jet, puppets) = network(1).await;
        store(&*jet.cloud(Some(root(1))).await, &data(1, 1)).await;
        let (cid, record) = puppets[0].records.borrow().clone().into_iter().next().unwrap();
        let (client, upload) = (Raw::owner(&jet, &root(2)).await, UploadId([5; 16]));
        client.ask(Request::Begin { upload, salt: [0; 32] }).await.unwrap();
        let refusal = client.send(Request::Put { upload, cid, page: false }, record).await.unwrap_err();
        assert_eq!(refusal.code, Code::Invalid);
    });
}
