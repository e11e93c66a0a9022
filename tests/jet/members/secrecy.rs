//! What a removed member makes of all that it ever held, and all that the Jet holds.

use std::collections::BTreeSet;

use bytes::Bytes;
use safecloud_wasm::{
    format::{
        Cid,
        roster::{Draft, Stamp},
    },
    host::RingCipher,
    keys::{ChunkKey, EpochSecret, Root},
};

use super::{insider::secrets_of, *};
use crate::harness::run;

/// The salt and the first block of each large entry that a put has made.
async fn blocks_of(admin: &Insider, entries: &[Rc<Entry>]) -> Vec<([u8; 32], Bytes)> {
    let mut found = Vec::new();
    for file in entries.iter().map(|entry| entry.file().unwrap().file) {
        let salt = admin.raw.open(file).await.head.verify().unwrap().salt;
        found.push((salt, admin.raw.read(file, None, DATA, 0).await.unwrap()));
    }
    found
}

async fn opens(keys: impl Iterator<Item = ChunkKey>, block: &[u8]) -> bool {
    for key in keys {
        if key.open(&RingCipher, block).await.is_ok() {
            return true;
        }
    }
    false
}

#[test]
fn it_reads_what_came_before_its_removal_or_leaving_and_nothing_after() {
    run(async {
        for leaves in [false, true] {
            let team = Team::new().await;
            let kept = [team.links.clone(), vec![team.invite(Role::Read, 9).await]].concat();
            team.admin.drive.set_history(7).await.unwrap();
            let old = vec![team.admin.drive.stat("large").await.unwrap()];
            // This device is not told of the removal before it writes.
            let (_cloud, writer) = team.device(WRITER).await;
            let before = team.insider(ADMIN).await;
            let gone =
                if leaves { team.device(READER).await.1.leave().await } else { team.admin.remove(id_of(READER)).await };
            gone.unwrap();

            let later_version = [large(1), b"more".to_vec()].concat();
            let mut new = vec![put(&writer, "equal content", &large(1)).await.unwrap()];
            new.push(put(&writer, "large", &later_version).await.unwrap());
            put(&writer, "a secret path", b"a secret").await.unwrap();
            team.join(STRANGER, &team.invite(Role::Read, 1).await, "a secret name").await.unwrap();

            let all = team.insider(ADMIN).await;
            let keyring = secrets_of(&root(READER), &kept, team.id, &all.parcels).await;
            let epochs = |insider: &Insider| -> BTreeSet<_> {
                insider.parcels.iter().filter_map(|parcel| Some(parcel.change.draft.epoch.as_ref()?.id())).collect()
            };
            let held: BTreeSet<_> = epochs(&all).into_iter().filter(|epoch| keyring.secret(epoch).is_ok()).collect();
            assert_eq!(held, epochs(&before));

            // It tries each secret on everything, whatever epoch that names.
            let roots: Vec<Root> = held.iter().map(|epoch| keyring.root(epoch).unwrap()).collect();
            for (index, record) in all.line.iter().enumerate() {
                let keys = roots.iter().map(|root| root.drive_keys(team.id).records());
                let sealed = &record.signed.sealed[Stamp::LEN..];
                assert_eq!(opens(keys, sealed).await, index < before.line.len(), "record {index}");
            }
            let (old, new) = (blocks_of(&all, &old).await, blocks_of(&all, &new).await);
            for (index, (salt, block)) in old.iter().chain(&new).enumerate() {
                let salts = || [salt, &old[0].0];
                let keys = roots
                    .iter()
                    .flat_map(|root| salts().map(|salt| root.file_keys(*salt).track("data").chunk(0).unwrap()));
                assert_eq!(opens(keys, block).await, index < old.len(), "file {index}");
                assert_eq!(Cid::of(block) == Cid::of(&old[0].1), index < old.len());
            }
            let profiles = all.parcels.iter().map(|parcel| &parcel.change.draft).filter_map(Draft::profile);
            for (index, profile) in profiles.enumerate() {
                let keys = held.iter().map(|epoch| EpochSecret(keyring.secret(epoch).unwrap()).names());
                assert_eq!(opens(keys, &profile.name.block).await, index < 3, "name {index}");
            }
        }
    });
}
