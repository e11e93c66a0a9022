//! Keeping each file on several Jets. A copy is an upload like any other, made with the owner's own signed record.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{Federation, Peer, peer::unexpected};
use crate::{
    Code, Result,
    format::{
        Cid, UnixMillis,
        codec::List,
        notice::{Notice, NoticeBody},
        sha256,
    },
    jet::index::{
        BlockRow, Db, FileRow, blocks,
        files::{self, File},
        journal, leases,
        mirrors::{self, Mirror},
        uploads,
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
const OWNER_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_AFTER: Duration = Duration::from_secs(30);

/// The files that are being seen to, each by one task at a time.
#[derive(Default)]
pub struct Copying(Mutex<HashMap<Cid, Arc<tokio::sync::Mutex<()>>>>);

impl Federation {
    /// Whether enough Jets that are connected now have a file.
    pub fn has_all_copies(&self, db: &Db, file: FileRow) -> Result<bool> {
        let connected = self.overlay.peers();
        Ok(1 + mirrors::of_file(db, file)?.iter().filter(|mirror| connected.contains(&mirror.peer)).count()
            >= self.config.jet_copies)
    }

    /// Brings a file's other Jets up to date while its owner waits, if that is quick enough.
    pub async fn spread(self: &Arc<Self>, file: Cid) {
        if self.config.jet_copies > 1 {
            let shared = self.clone();
            let _ = timeout(OWNER_TIMEOUT, self.task_group.tasks.spawn(async move { shared.mirror_file(file).await }))
                .await;
        }
    }

    pub async fn mirror_forever(&self) {
        if self.config.jet_copies == 1 {
            return;
        }
        loop {
            let started = Instant::now();
            if let Err(error) = self.scan_groups().await {
                tracing::warn!(%error, "cannot look over the files' copies");
            }
            sleep(RETRY_AFTER.min(started.elapsed() * 4)).await;
            let _ = timeout(RETRY_AFTER.min(self.config.grace / 2), self.mirrors_changed.notified()).await;
        }
    }

    /// A Jet last seen before this is gone. Nobody is, for the time that this one was itself away.
    fn gone_before(&self) -> UnixMillis {
        Some(steady_now().saturating_sub(self.config.grace.as_millis() as u64))
            .filter(|&time| time > self.started)
            .unwrap_or(0)
    }

    async fn scan_groups(&self) -> Result<()> {
        let (wanted, seen_since, mut after) = (self.config.jet_copies - 1, self.gone_before(), FileRow(0));
        while !self.overlay.peers().is_empty()
            && let Some((last, files)) =
                self.index.read(move |db| mirrors::lacking(db, wanted, seen_since, after)).await?
        {
            after = last;
            stream::iter(files).for_each_concurrent(FILES_AT_ONCE, |file| self.mirror_file(file)).await;
        }
        Ok(())
    }

    async fn mirror_file(&self, file: Cid) {
        let lock = self.copying.0.lock().entry(file).or_default().clone();
        let turn = lock.lock().await;
        if let Err(error) = self.top_up(file).await {
            tracing::debug!(%error, %file, "cannot copy a file to another Jet");
        }
        drop(turn);
        drop(lock);
        self.copying.0.lock().retain(|_, lock| Arc::strong_count(lock) > 1);
    }

    async fn top_up(&self, id: Cid) -> Result<()> {
        let load = move |db: &_| {
            let file = files::find(db, id)?.ok_or_else(files::not_found)?;
            Ok((file, files::listed(db, file.row)?, mirrors::of_file(db, file.row)?))
        };
        let (file, listed, known) = self.index.read(load).await?;
        let (mut connected, gone_before) = (self.overlay.peers(), self.gone_before());
        let copy_to = async |mirror: Mirror| {
            let copy = Copy { federation: self, peer: self.peers.get(mirror.peer), file, listed: &listed };
            let outcome = copy.run(mirror).await;
            if outcome.as_ref().is_err_and(|error| matches!(error.code, Code::Denied | Code::Quota)) {
                self.index.write_lazily(move |db| mirrors::forget(db, file.row, mirror.peer)).await?;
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
        connected.retain(|&peer| known.iter().all(|mirror| mirror.peer != peer) && !self.peers.get(peer).is_banned());
        connected.sort_by_cached_key(|peer| sha256(&[&id.0, &peer.0]));
        for peer in connected {
            if jets >= self.config.jet_copies {
                break;
            }
            jets += usize::from(copy_to(Mirror::new(peer)).await.is_ok());
        }
        Ok(())
    }
}

/// Bringing one peer up to date with one file.
struct Copy<'a> {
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
        self.federation.index.write_lazily(move |db| mirrors::add(db, file.row, mirror.peer)).await?;
        self.send_revocations(&mut mirror).await?;
        while let Some((row, link)) =
            self.federation.index.read(move |db| mirrors::link_after(db, file.upload, mirror.last_link)).await?
        {
            let levels = List::new(link.levels, "levels")?;
            self.ask(
                PeerRequest::Link { upload: record.clone(), name: link.name, levels, expires: link.expires },
                link.sealed,
            )
            .await?;
            mirror.last_link = row;
        }
        if let Some((since, until)) = self.federation.index.read(move |db| leases::span(db, file.row)).await? {
            self.ask(PeerRequest::Lease(record.clone(), since, until), Bytes::new()).await?;
        }
        self.federation.index.write(move |db| mirrors::save(db, file.row, mirror)).await?;
        self.federation.metrics.files_copied.inc_by((!has_it).into());
        Ok(())
    }

    async fn ask(&self, request: PeerRequest, payload: Bytes) -> Result<Reply> {
        self.peer.request(&self.federation.overlay, request, payload).await
    }

    async fn upload(&self, request: Request, payload: Bytes) -> Result<Reply> {
        self.ask(PeerRequest::Copy(self.listed.record.clone(), Box::new(request)), payload).await
    }

    async fn send_revocations(&self, mirror: &mut Mirror) -> Result<()> {
        let Listed { record, head, .. } = self.listed;
        loop {
            let (id, after) = (record.listing.file, mirror.last_revocation);
            let Some((row, revocation)) =
                self.federation.index.read(move |db| mirrors::revocation_after(db, id, after)).await?
            else {
                return Ok(());
            };
            let news = NoticeBody::revocation(revocation, head.manifest.clone(), record);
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
                self.upload(Request::Put { upload, cid: block.cid, page }, self.federation.blocks.get(&block).await?)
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
            let blocks: Vec<_> = self.federation.index.read(next).await?;
            let Some((last, _)) = blocks.last() else { break };
            after = last.row;
            stream::iter(blocks).map(Ok).try_for_each_concurrent(BLOCKS_AT_ONCE, send).await?;
        }
        self.upload(Request::Commit(record.clone(), head.clone()), Bytes::new()).await?;
        Ok(())
    }
}
