use std::time::Duration;

use super::{
    AccountRow, UploadRow, blocks, files,
    journal::{self, Restored},
    records::{BlockNote, Origin, Record},
    restore_wait,
    snapshot::Snapshot,
    stripes, tombstones, uploads,
};
use crate::{
    format::{
        Cid, Signer,
        codec::List,
        pointer::{DriveId, Pointer, Stamp},
        record::{Deletion, Listing, UploadId},
    },
    jet::{
        policy::CopyState,
        rig::{TestJet, run},
    },
};

fn owner() -> Signer {
    Signer::from_seed(&[1; 32])
}

fn listing(file: u8) -> Listing {
    let account = owner().public_key();
    Listing { account, file: Cid([file; 32]), upload: UploadId([file; 16]), signer: account }
}

fn notes(blocks: &str) -> Vec<BlockNote> {
    blocks
        .bytes()
        .map(|block| BlockNote { cid: Cid::of(&[block]), size: 1, audit_root: None, is_page: false })
        .collect()
}

fn file(number: u8, blocks: &str) -> Record {
    let origin = Origin { listing: listing(number), salt: [0; 32], stored: 1, quota: 1 << 30, user: None };
    Record::File(origin, None, List::new(notes(blocks), "blocks").unwrap())
}

fn deletion(file: u8) -> Record {
    Record::Deletion(Deletion::sign(&owner(), listing(file)))
}

/// Each letter is a block, and the last is parity.
fn stripe(blocks: &str) -> Record {
    Record::Stripe { name: [0; 16], created: 1, needed: blocks.len() as u32 - 1, blocks: notes(blocks) }
}

async fn restore(rig: &TestJet, record: Record) {
    let identity = rig.identity.clone();
    rig.write(move |db| {
        if let Restored::Applied(Some(ended)) = journal::restore(db, &identity, &record, &identity.seal(&record)?, 1)? {
            uploads::collect_some(db, ended)?;
        }
        Ok(())
    })
    .await;
}

async fn end_hold(rig: &TestJet) {
    rig.write(|db| {
        restore_wait::pass_time(db, Duration::from_secs(3600))?;
        uploads::release_idle(db, 0)?.into_iter().try_for_each(|upload| uploads::collect_some(db, upload).map(drop))?;
        stripes::settle(db, 2)
    })
    .await;
}

#[test]
fn a_block_that_a_deleted_file_shares_with_one_still_to_be_restored_is_kept() {
    run(async |rig| {
        let drop = rig.connect(1).await;
        let (id, sound) = (drop.link.id, [(&*drop, CopyState::Sound)]);
        let due = async || rig.write(move |db| blocks::garbage_of(db, id, 9)).await.into_iter().map(|(_, cid)| cid);
        restore(&rig, file(1, "ab")).await;
        let (shared, own) = (rig.block(b"a", &sound).await, rig.block(b"b", &sound).await);
        restore(&rig, deletion(1)).await;
        assert_eq!(due().await.count(), 0);

        restore(&rig, file(2, "a")).await;
        end_hold(&rig).await;
        assert_eq!((due().await.collect(), rig.copies_of(shared.cid).await), (vec![own.cid], vec![CopyState::Sound]));
    });
}

#[test]
fn a_restored_stripe_is_kept_though_its_file_is_unknown() {
    run(async |rig| {
        restore(&rig, stripe("abp")).await;
        end_hold(&rig).await;
        assert!(rig.write(|db| blocks::locate(db, Cid::of(b"a"))).await.stripe.is_some());
    });
}

#[test]
fn a_stripe_that_a_deletion_has_worn_stays_whole_and_has_its_other_file_striped_anew() {
    run(async |rig| {
        for record in [file(1, "abcdefgh"), file(2, "abcdefgi"), stripe("ahp")] {
            restore(&rig, record).await;
        }
        let (kept, weaker) = (UploadRow(2), |db: &_| stripes::weaker_files(db, 1, UploadRow(0), 9));
        rig.write(move |db| [UploadRow(1), kept].into_iter().try_for_each(|file| stripes::settle_file(db, file, 1)))
            .await;
        assert_eq!(rig.write(weaker).await, []);

        restore(&rig, deletion(1)).await;
        end_hold(&rig).await;
        let (shared, dead) =
            rig.write(|db| Ok((blocks::locate(db, Cid::of(b"a"))?, blocks::find(db, Cid::of(b"h"))?))).await;
        assert!(dead.is_some());
        assert_eq!(rig.write(weaker).await, [(kept, 0)]);
        assert!(rig.write(move |db| stripes::candidates(db, kept)).await.contains(&(shared.row, 1, true)));
    });
}

#[test]
fn records_from_before_the_list_of_discarded_ones_start_no_wait_if_they_look_stale() {
    run(async |rig| {
        let after = |parents: &[Pointer], writer: u8| {
            let stamp = Stamp { writer: [writer; 8], attempt: 0 };
            Pointer::sign(&owner(), DriveId([1; 32]), parents, stamp, Default::default()).unwrap()
        };
        let oldest = after(&[], 0);
        let head = (1..=64).fold(oldest.clone(), |parent, writer| after(&[parent], writer));
        let pointer = |pointer| Record::Pointer(pointer, 1 << 30, None);
        for record in [pointer(head.clone()), deletion(1)] {
            restore(&rig, record).await;
        }
        end_hold(&rig).await;
        assert!(rig.write(|db| tombstones::prune_oldest(db, 0)).await);

        for (record, is_news) in [(pointer(oldest), false), (file(1, "a"), false), (pointer(after(&[head], 65)), true)]
        {
            restore(&rig, record).await;
            assert_eq!(rig.write(restore_wait::is_behind).await, is_news);
        }
    });
}

#[test]
fn a_deletion_with_no_record_shows_a_backup_that_is_not_of_one_moment() {
    run(async |rig| {
        for record in [file(1, "a"), file(2, "b"), deletion(1)] {
            restore(&rig, record).await;
        }
        let copy = tempfile::tempdir().unwrap();
        let snapshot = Snapshot::take(rig.folder.path(), copy.path()).unwrap();
        assert_eq!(snapshot.files_left_out().unwrap(), []);
        files::forget(&snapshot.db, AccountRow(1), &Deletion::sign(&owner(), listing(2))).unwrap();
        assert_eq!(snapshot.files_left_out().unwrap(), [listing(2).file]);
    });
}
