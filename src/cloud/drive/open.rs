//! An open drive: it builds the parts, and passes each call to the one that does it.

use std::{cell::OnceCell, rc::Rc};

use bytes::Bytes;

use super::{
    channel::Channel,
    committer::Committer,
    contents::Contents,
    core::{Changes, Entry, Listing, Members, Op, Pages, Path, Query, Share, Thoroughness},
    files::Files,
    guard::Guard,
    reading::{Moment, Reads},
    renewing::Lease,
    replica::Replica,
    segments::Segments,
    sharing::{Links, WrapLink},
    turns::Turns,
    upkeep::Upkeep,
    writing::{Change, Writer},
};
use crate::{
    Code, Error, Result,
    cloud::{
        file::entry_id,
        sharing::{GrantOptions, Sharing},
        storing::Progress,
    },
    format::{PublicKey, UnixMillis, log::Seen, pointer::DriveId},
    host::Slicer,
};

/// Paths that can change, the same on every device of an owner.
pub struct Drive {
    pub(super) reads: Rc<Reads>,
    writer: Rc<Writer>,
    pub(super) links: Rc<Links>,
    pub(super) lease: Rc<Lease>,
}

impl Drive {
    pub(super) fn new(
        files: Rc<Files>,
        sharing: Rc<Sharing>,
        slicer: Rc<Slicer>,
        id: DriveId,
        guard: Option<Rc<dyn Guard>>,
    ) -> Result<Self> {
        files.credentials.owner()?;
        let files = guard.as_ref().map_or(files.clone(), |guard| Rc::new(files.for_drive(guard.keyring().clone())));
        let channel = Channel { files: files.clone(), slicer: slicer.clone(), id, guard, legacy_key: OnceCell::new() };
        let segments = Rc::new(Segments::new(files.clone(), id, slicer));
        let upkeep = Rc::new(Upkeep::new(Replica::new(channel, Pages::new(segments.clone())), files.clone(), segments));
        let writer = Rc::new(Writer {
            committer: Committer::new(upkeep.clone(), files.clone())?,
            contents: Contents::new(upkeep.clone(), files.clone())?,
            turns: Turns::default(),
            is_shared: id.is_shared(),
        });
        let reads = Rc::new(Reads { upkeep, files: files.clone() });
        let links = Rc::new(Links { reads: reads.clone(), writer: writer.clone(), files, sharing });
        Ok(Self { reads, writer, lease: Rc::new(Lease { links: links.clone(), is_renewing: false.into() }), links })
    }

    /// What a Jet knows it by.
    pub fn id(&self) -> DriveId {
        self.reads.upkeep.replica.channel.id
    }

    /// What names one of its entries. One of the first format keeps the id of its file.
    pub fn id_of(&self, entry: &Entry) -> String {
        entry
            .file()
            .filter(|_| entry.is_legacy())
            .map_or_else(|| entry_id(self.id(), entry.version), |file| file.file.to_string())
    }

    /// The member of a shared drive that has put an entry, if the entry has that member's signature.
    pub fn author(&self, entry: &Entry) -> Option<PublicKey> {
        self.reads.upkeep.replica.channel.guard()?.author(entry)
    }

    /// Catches up with the Jet's line, and writes nothing.
    pub(in crate::cloud) async fn look_at_line(&self) -> Result<()> {
        self.reads.upkeep.replica.look().await
    }

    /// The records that it holds.
    pub(in crate::cloud) fn seen(&self) -> Seen {
        self.reads.upkeep.replica.view().seen.clone()
    }

    /// Catches up with the Jet.
    pub async fn look(&self) -> Result<()> {
        self.reads.fresh().await.map(drop)
    }

    /// Whether there was no sign, at the last call, that a restored Jet still lacks a part of it.
    pub fn is_whole(&self) -> bool {
        self.reads.upkeep.latest().is_whole
    }

    /// For how many days it keeps history.
    pub fn history_days(&self) -> u32 {
        self.reads.upkeep.latest().view.ledger.history.0
    }

    /// Makes all of the changes or none, and gives the entry that each leaves. Progress comes with a change's index.
    pub async fn batch(
        &self,
        changes: Vec<Change<'_>>,
        on_progress: &dyn Fn(usize, Progress),
    ) -> Result<Vec<Option<Rc<Entry>>>> {
        self.writer.batch(changes, on_progress).await.inspect(|_| self.lease.renew_if_due())
    }

    /// Moves every entry of a folder, or none.
    pub async fn move_folder(&self, from: &str, to: &str) -> Result<()> {
        let (from, to) = (Path::of_folder(from)?, Path::of_folder(to)?);
        self.apply(&[&from, &to], Op::MoveFolder { from: from.clone(), to: to.clone(), members: Members::default() })
            .await
    }

    /// Removes every entry of a folder, or none.
    pub async fn remove_folder(&self, folder: &str) -> Result<()> {
        let folder = Path::of_folder(folder)?;
        self.apply(&[&folder], Op::RemoveFolder { folder: folder.clone(), members: Members::default() }).await
    }

    /// Drops a path's history, if it has any.
    pub async fn purge(&self, path: &str) -> Result<()> {
        let path = Path::new(path)?;
        match self.apply(&[&path], Op::Purge { path: path.clone(), members: Members::default() }).await {
            Err(error) if error.code == Code::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    /// Keeps what is replaced or removed for so many days. What is older than that is freed.
    pub async fn set_history(&self, days: u32) -> Result<()> {
        Op::SetHistory { days }.check()?;
        let ticket = self.writer.turns.enter(vec![String::new()], true);
        if days > 0 {
            self.links.copy_linked().await?;
        }
        self.apply(&[], Op::SetHistory { days }).await?;
        drop(ticket);
        if self.reads.upkeep.replica.view().has_expired_history(self.links.files.transport.now()) {
            // The setting holds either way, and a later checkpoint frees the rest.
            let _ = self.reads.upkeep.checkpoint(Thoroughness::Compact).await;
        }
        Ok(())
    }

    /// Gives up for good the pages that cannot be read, and stops waiting for what a restored Jet lacks.
    pub async fn accept_loss(&self) -> Result<()> {
        self.look().await?;
        self.reads.upkeep.accept_loss().await
    }

    /// The entry at a path.
    pub async fn stat(&self, path: &str) -> Result<Rc<Entry>> {
        self.reads.stat(&Path::new(path)?).await
    }

    /// The bytes of an entry that has no file.
    pub async fn content(&self, entry: &Entry) -> Result<Bytes> {
        self.reads.content(entry).await
    }

    /// The error for content that the Jet cannot give.
    pub fn lacking(&self) -> Error {
        self.reads.lacking()
    }

    /// A part of a listing, and the error for its end if it lacks something.
    pub async fn list(&self, query: &Query, is_first: bool) -> Result<(Listing, Option<Error>)> {
        self.reads.list(query, is_first).await
    }

    /// A path's earlier entries, newest first.
    pub async fn versions(&self, path: &str) -> Result<Vec<Rc<Entry>>> {
        self.reads.versions(&Path::new(path)?).await
    }

    /// The latest state that it has seen.
    pub fn moment(&self) -> Moment {
        self.reads.moment()
    }

    /// Waits for changes after a moment, and moves that on. After a while it resolves with none.
    pub async fn changes(&self, moment: &Moment) -> Result<Changes> {
        self.reads.changes(moment).await
    }

    /// Makes a link to an entry's content as it is now.
    pub async fn share(
        &self,
        path: &str,
        terms: GrantOptions,
        viewer: &str,
        wrap_link: WrapLink<'_>,
    ) -> Result<String> {
        self.links.share(&Path::new(path)?, terms, viewer, wrap_link).await
    }

    /// Every link that still works, in order of path.
    pub async fn shares(&self) -> Result<Vec<(Path, Share)>> {
        self.links.shares().await
    }

    /// Revokes a link.
    pub async fn unshare(&self, link: &str) -> Result<()> {
        self.links.unshare(link).await
    }

    /// Until when all of it is paid for, unless it is kept for free.
    pub fn paid_until(&self) -> Option<UnixMillis> {
        self.lease.paid_until()
    }

    /// Pays for all of it until a time, by default 30 days from now.
    pub async fn renew(&self, until: Option<UnixMillis>) -> Result<Option<UnixMillis>> {
        self.lease.renew(until).await
    }

    async fn apply(&self, paths: &[&Path], op: Op) -> Result<()> {
        self.writer.apply(paths, op, None).await.map(drop)
    }
}
