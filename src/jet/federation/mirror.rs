//! Keeping each file on several Jets. A copy is an upload like any other, made with the owner's own signed record.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{
    Federation,
    peer::{Peer, unexpected},
};
use crate::{
    Code, Result,
    format::{
        Cid, UnixMillis,
        codec::List,
        notice::{News, Notice},
        sha256,
    },
    jet::{
        Jet,
        index::{
            BlockRow, Db, FileRow, blocks,
            files::{self, File},
            journal, leases,
            mirrors::{self, Mirror},
            uploads,
        },
        upkeep::recovery,
    },
    native::steady_now,
    protocol::{
        cloud::{Listed, Reply, Request},
        peer::PeerRequest,
    },
};

const FILES_AT_ONCE: usize = 4;
const BLOCKS_AT_ONCE: usize = 16;
/// How long an owner waits for the copies. The rest is done afterwards.
const OWNER_PATIENCE: Duration = Duration::from_secs(60);
const RETRY_AFTER: Duration = Duration::from_secs(30);

/// The files that are being seen to, each by one task at a time.
#[derive(Default)]
pub struct Copying(Mutex<HashMap<Cid, Arc<tokio::sync::Mutex<()>>>>);

/// How many Jets that are connected now have a file, this one included.
pub fn count_jets(jet: &Jet, db: &Db, file: FileRow) -> Result<usize> {
    let connected = jet.federation.as_ref().map(|federation| federation.overlay.peers()).unwrap_or_default();
    Ok(1 + mirrors::of_file(db, file)?.iter().filter(|mirror| connected.contains(&mirror.peer)).count())
}

/// Brings a file's other Jets up to date while its owner waits, if that is quick enough.
pub async fn spread(jet: &Arc<Jet>, file: Cid) {
    if jet.config.peers.jet_copies > 1 {
        let jet = jet.clone();
        let tasks = jet.clouds.tasks.clone();
        let _ = timeout(OWNER_PATIENCE, tasks.spawn(async move { see_to(&jet, file).await })).await;
    }
}

pub async fn mirror_forever(jet: &Arc<Jet>, federation: &Federation) {
    if jet.config.peers.jet_copies == 1 {
        return;
    }
    loop {
        let started = Instant::now();
        if let Err(error) = look_over(jet).await {
            tracing::warn!(%error, "cannot look over the files' copies");
        }
        sleep(RETRY_AFTER.min(started.elapsed() * 4)).await;
        let _ = timeout(RETRY_AFTER.min(jet.config.peers.grace / 2), federation.mirrors_changed.notified()).await;
    }
}

/// A Jet last seen before this is gone. Nobody is, for the time that this one was itself away.
fn gone_before(jet: &Jet) -> UnixMillis {
    Some(steady_now().saturating_sub(jet.config.peers.grace.as_millis() as u64))
        .filter(|&time| time > jet.started)
        .unwrap_or(0)
}

async fn look_over(jet: &Arc<Jet>) -> Result<()> {
    let (wanted, seen_since, mut after) = (jet.config.peers.jet_copies - 1, gone_before(jet), FileRow(0));
    while !jet.federation()?.overlay.peers().is_empty()
        && let Some((last, files)) = jet.index.read(move |db| mirrors::lacking(db, wanted, seen_since, after)).await?
    {
        after = last;
        stream::iter(files).for_each_concurrent(FILES_AT_ONCE, |file| see_to(jet, file)).await;
    }
    Ok(())
}

async fn see_to(jet: &Arc<Jet>, file: Cid) {
    let Some(federation) = &jet.federation else { return };
    let lock = federation.copying.0.lock().entry(file).or_default().clone();
    let turn = lock.lock().await;
    if let Err(error) = top_up(jet, federation, file).await {
        tracing::debug!(%error, %file, "cannot copy a file to another Jet");
    }
    drop(turn);
    drop(lock);
    federation.copying.0.lock().retain(|_, lock| Arc::strong_count(lock) > 1);
}

async fn top_up(jet: &Arc<Jet>, federation: &Federation, id: Cid) -> Result<()> {
    let load = move |db: &_| {
        let file = files::find(db, id)?.ok_or_else(files::not_found)?;
        Ok((file, files::listed(db, file.row)?, mirrors::of_file(db, file.row)?))
    };
    let (file, listed, known) = jet.index.read(load).await?;
    let (mut connected, gone_before) = (federation.overlay.peers(), gone_before(jet));
    let copy_to = async |mirror: Mirror| {
        let copy = Copy { jet, federation, peer: federation.peers.get(mirror.peer), file, listed: &listed };
        let outcome = copy.run(mirror).await;
        if outcome.as_ref().is_err_and(|error| matches!(error.code, Code::Denied | Code::Quota)) {
            jet.index.write_lazily(move |db| mirrors::forget(db, file.row, mirror.peer)).await?;
        }
        outcome.inspect_err(|error| tracing::debug!(%error, peer = %mirror.peer, "a peer did not take a copy"))
    };

    let mut jets = 1;
    for &mirror in &known {
        let counts = match connected.contains(&mirror.peer) {
            true => mirror.is_current || copy_to(mirror).await.is_ok(),
            false => mirror.seen >= gone_before,
        };
        jets += usize::from(counts);
    }
    // The same order at every Jet, so that two that top up at once choose alike.
    connected
        .retain(|&peer| known.iter().all(|mirror| mirror.peer != peer) && !federation.peers.get(peer).is_shunned());
    connected.sort_by_cached_key(|peer| sha256(&[&id.0, &peer.0]));
    for peer in connected {
        if jets >= jet.config.peers.jet_copies {
            break;
        }
        jets += usize::from(copy_to(Mirror::new(peer)).await.is_ok());
    }
    Ok(())
}

/// Bringing one peer up to date with one file.
struct Copy<'a> {
    jet: &'a Arc<Jet>,
    federation: &'a Federation,
    peer: Arc<Peer>,
    file: File,
    listed: &'a Listed,
}

impl Copy<'_> {
    async fn run(&self, mut mirror: Mirror) -> Result<()> {
        let (file, record) = (self.file, &self.listed.record);
        let Reply::Held(has_it) = self.ask(PeerRequest::Keep(record.clone()), Bytes::new()).await? else {
            return Err(unexpected());
        };
        if !has_it {
            (mirror.last_link, mirror.last_revocation) = (0, 0);
        }
        // Before the file, so that the copy is never there without them.
        self.send_revocations(&mut mirror).await?;
        if !has_it {
            self.send_file().await?;
        }
        // From here on a change is counted, and until then none can have been missed by what follows.
        self.jet.index.write_lazily(move |db| mirrors::add(db, file.row, mirror.peer)).await?;
        self.send_revocations(&mut mirror).await?;
        while let Some((row, link)) =
            self.jet.index.read(move |db| mirrors::link_after(db, file.upload, mirror.last_link)).await?
        {
            let levels = List::new(link.levels, "levels")?;
            self.ask(
                PeerRequest::Link { upload: record.clone(), name: link.name, levels, expires: link.expires },
                link.sealed,
            )
            .await?;
            mirror.last_link = row;
        }
        if let Some((since, until)) = self.jet.index.read(move |db| leases::span(db, file.row)).await? {
            self.ask(PeerRequest::Lease(record.clone(), since, until), Bytes::new()).await?;
        }
        self.jet.index.write(move |db| mirrors::save(db, file.row, mirror)).await?;
        self.jet.metrics.files_copied.inc_by((!has_it).into());
        Ok(())
    }

    async fn ask(&self, request: PeerRequest, payload: Bytes) -> Result<Reply> {
        self.peer.request(self.federation, request, payload).await
    }

    async fn upload(&self, request: Request, payload: Bytes) -> Result<Reply> {
        self.ask(PeerRequest::Copy(self.listed.record.clone(), request), payload).await
    }

    async fn send_revocations(&self, mirror: &mut Mirror) -> Result<()> {
        let Listed { record, head, .. } = self.listed;
        loop {
            let (id, after) = (record.listing.file, mirror.last_revocation);
            let Some((row, revocation)) =
                self.jet.index.read(move |db| mirrors::revocation_after(db, id, after)).await?
            else {
                return Ok(());
            };
            let news = News::revocation(revocation, head.manifest.clone(), record);
            self.ask(PeerRequest::Tell(Notice::sign(&self.federation.signer, news)), Bytes::new()).await?;
            mirror.last_revocation = row;
        }
    }

    async fn send_file(&self) -> Result<()> {
        let (Listed { record, head, .. }, row) = (self.listed, self.file.upload);
        let (upload, salt) = (record.listing.upload, head.verify()?.salt);
        self.upload(Request::Begin { upload, salt }, Bytes::new()).await?;
        let send = async |(block, page): (blocks::Located, bool)| {
            if self.upload(Request::Offer { upload, cid: block.cid }, Bytes::new()).await? != Reply::Held(true) {
                self.upload(Request::Put { upload, cid: block.cid, page }, recovery::obtain(self.jet, &block).await?)
                    .await?;
            }
            Ok::<_, crate::Error>(())
        };
        let mut after = BlockRow(0);
        loop {
            let describe = |db: &_, block| Ok((blocks::locate_row(db, block)?, journal::note_of(db, block)?.is_page));
            let next = move |db: &_| {
                uploads::file_blocks_after(db, row, after, 512)?.into_iter().map(|block| describe(db, block)).collect()
            };
            let blocks: Vec<_> = self.jet.index.read(next).await?;
            let Some((last, _)) = blocks.last() else { break };
            after = last.row;
            stream::iter(blocks).map(Ok).try_for_each_concurrent(BLOCKS_AT_ONCE, send).await?;
        }
        self.upload(Request::Commit(record.clone(), head.clone()), Bytes::new()).await?;
        Ok(())
    }
}
