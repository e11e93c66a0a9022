//! Turning an upload into a file, once every block that its manifest leads to is in place.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use super::Session;
use crate::{
    Result,
    error::{ensure, error},
    format::{
        Cid, Head,
        index::{Node, Page},
        manifest::Manifest,
        record::Upload,
    },
    jet::{
        Jet,
        federation::{mirror, notices},
        index::{Db, UploadRow, blocks, files, hold, journal, leases, mirrors, uploads},
        sweeper,
        upkeep::{health, mending, striping},
    },
    native::now,
    protocol::{
        cloud::{Listed, Reply},
        relay::Subject,
    },
};

/// A file that takes longer to stripe is reported with its replicas, and striped afterwards.
const STRIPING_PATIENCE: Duration = Duration::from_secs(60);
/// Blocks checked in one job, so that a large file does not hold up other reads.
const CHECK_BATCH: usize = 1024;

impl Session {
    pub(super) async fn is_retired(&self, file: Cid) -> Result<Reply> {
        let owner = self.account()?.key;
        self.jet.index.read(move |db| files::is_retired(db, owner, file)).await.map(Reply::Retired)
    }

    /// A Cloud that can choose another id asks that a deleted file's is not revived.
    pub(super) async fn commit(&self, record: Upload, head: Head, may_revive: bool) -> Result<Reply> {
        let listing = record.listing;
        let touch = self.touch(listing.upload)?;
        ensure!(listing.account == touch.account, Denied, "the upload is signed by another account");
        let check = move || {
            ensure!(head.id() == listing.file, Invalid, "the upload names another file than its manifest");
            let manifest = head.verify()?;
            record.verify(&manifest)?;
            Ok((record, head, manifest))
        };
        let (record, head, manifest) = self.verify(check).await?;

        let (owner, id) = (listing.account, listing.file);
        let refuse = move |db: &_| {
            let Some(open) = uploads::find_open(db, owner, listing.upload)? else { return Ok(()) };
            uploads::used_block(db, open.row, id)?.map_or(Ok(()), |manifest| uploads::disown(db, open, manifest))
        };
        if !may_revive && self.is_retired(id).await? == Reply::Retired(true) {
            return self.jet.index.write_lazily(refuse).await.map(|()| Reply::Retired(true));
        }

        // A commit that is repeated finds its upload closed, and the file there.
        let find_upload = move |db: &_| match uploads::find_open(db, listing.account, listing.upload)? {
            Some(open) => Ok(open.row),
            None => {
                files::find_own(db, listing.file, listing.account).map(|file| file.upload).map_err(|_| uploads::gone())
            }
        };
        let upload = self.jet.index.read(find_upload).await?;
        let walk = async || {
            let _turn = self.verifying.lock().await;
            fewest_copies(&self.jet, upload, listing.file, &manifest).await
        };
        let mut copies = walk().await?;
        let is_short = copies == 0 || copies < self.jet.config.policy.replicas && self.jet.fleet.has_just_started();
        if is_short && self.jet.fleet.wait_for_returns(|_| true, || false).await {
            copies = walk().await?;
        }
        ensure!(copies > 0, NotFound, "the Drops that took some of the file have left: store again to resume");

        let (jet, copier, stored) = (self.jet.clone(), self.copier, now());
        let finish = move |db: &_| {
            let open = uploads::find_open(db, listing.account, listing.upload)?;
            let (mut released, mut records) = (Vec::new(), Vec::new());
            let kept = match (files::find(db, listing.file)?, open) {
                (Some(file), _) => {
                    ensure!(file.owner == listing.account, Denied, "another account owns this file");
                    if copier.is_none() {
                        mirrors::forget_source(db, file.row)?;
                    }
                    if let Some(open) = open {
                        records = journal::complete_file(db, &jet.identity, file, open.row)?;
                        // The index may have yet to learn that the file which it knows was deleted.
                        if copier.is_none() && hold::is_on(db)? {
                            let listed = Listed { cursor: 0, stored, record, head };
                            records.extend(journal::add_upload(db, &jet.identity, open, listed)?);
                        } else {
                            released.push(uploads::release(db, open.row).map(|()| open.row)?);
                        }
                    }
                    file.upload
                }
                (None, _) if !may_revive && files::is_retired(db, owner, id)? => return refuse(db).map(|()| None),
                (None, Some(open)) if open.row == upload => {
                    files::add(db, open, &record, &head, &manifest, stored)?;
                    let file = files::find_listed(db, listing)?;
                    if let Some(peer) = copier {
                        mirrors::add_source(db, file.row, peer)?;
                    } else if jet.billing.as_ref().is_some_and(|billing| billing.terms.prices.store > 0) {
                        leases::open(db, file, stored)?;
                    }
                    records = journal::add_file(db, &jet.identity, file)?;
                    open.row
                }
                (None, _) => return Err(uploads::gone()),
            };
            released
                .extend(uploads::release_superseded(db, kept, |session| jet.sessions.live.lock().contains(&session))?);
            Ok(Some((kept, released, records)))
        };
        let Some((kept, released, records)) = self.charging(touch, true, finish).await? else {
            return Ok(Reply::Retired(true));
        };
        notices::replay(&self.jet, listing.file).await?;
        for upload in released {
            sweeper::collect(&self.jet, upload).await?;
        }
        mending::place_records(&self.jet, records).await;
        if let Some(federation) = self.jet.federation.as_ref().filter(|federation| federation.has_peers()) {
            federation.announce(Subject::File(listing.file));
            federation.announce(Subject::Account(listing.account));
            if copier.is_none() {
                mirror::spread(&self.jet, listing.file).await;
            }
        }

        let (policy, volunteers) = (self.jet.config.policy, self.jet.fleet.roster().online());
        if policy.scheme(volunteers).is_some() {
            let jet = self.jet.clone();
            let striping = self.jet.clouds.tasks.spawn(async move { striping::stripe_file(&jet, kept, false).await });
            // It is durable either way, and upkeep finishes whatever this leaves.
            let _ = timeout(STRIPING_PATIENCE, striping).await;
            copies = health::of_file(&self.jet, kept).await?.can_lose.map_or(copies, |margin| margin as usize + 1);
        }
        if policy.scheme(volunteers).is_some()
            || copies < policy.replicas.min(volunteers) + usize::from(self.jet.fleet.local().is_some())
        {
            self.jet.upkeep.changed.notify_one();
        }
        Ok(Reply::Committed { copies: copies as u32 })
    }
}

/// Walks the file's indexes, and returns the fewest connected Drops that hold any one block.
async fn fewest_copies(jet: &Arc<Jet>, upload: UploadRow, id: Cid, manifest: &Manifest) -> Result<usize> {
    // An index that names one page many times could otherwise make a small upload a long walk.
    let chunks: u64 = manifest.tracks.iter().map(|track| u64::from(track.chunks)).sum();
    let shared = jet.clone();
    let start = move |db: &_| {
        ensure!(
            chunks < uploads::count_blocks(db, upload)?,
            NotFound,
            "the upload lacks some of the file's blocks: store again"
        );
        connected_copies(&shared, db, upload, id)
    };
    let mut fewest = jet.index.read(start).await?;

    let mut unchecked: Vec<Node> = manifest.tracks.iter().map(|track| track.top()).collect();
    while !unchecked.is_empty() {
        let shared = jet.clone();
        let check_some = move |db: &_| {
            for _ in 0..CHECK_BATCH {
                let Some(node) = unchecked.pop() else { break };
                fewest = fewest.min(connected_copies(&shared, db, upload, node.entry.cid)?);
                if node.is_chunk() {
                    ensure!(node.is_committed_chunk(), Invalid, "a track's index does not match its Merkle root");
                } else {
                    let page = blocks::cached(db, blocks::locate(db, node.entry.cid)?.row)?;
                    let page =
                        page.ok_or_else(|| error!(Invalid, "block {} was not sent as an index page", node.entry.cid))?;
                    unchecked.extend(node.children(&Page::from_bytes(&page)?)?);
                }
            }
            Ok((unchecked, fewest))
        };
        (unchecked, fewest) = jet.index.read(check_some).await?;
    }
    Ok(fewest)
}

/// Only a block that this upload was given, or was allowed by an offer, may be part of its file.
fn connected_copies(jet: &Jet, db: &Db, upload: UploadRow, cid: Cid) -> Result<usize> {
    let block = uploads::used_block(db, upload, cid)?
        .ok_or_else(|| error!(NotFound, "the upload lacks block {cid}: store again"))?;
    Ok(jet.fleet.count_connected(&blocks::sound_holders(db, block)?))
}
