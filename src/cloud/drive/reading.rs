//! The calls that read a drive. Each first catches up with the Jet.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;

use super::{
    core::{Changes, Entry, Failure, Found, Key, Listing, Pages, Path, Query, Version},
    files::Files,
    upkeep::{IN_DOUBT, Shown, Upkeep},
};
use crate::{
    Error, Result,
    error::{Quoted, ensure, error},
    format::{
        Hash,
        log::{Position, Seen},
        sha256,
    },
    host::race,
};

/// How often a watcher asks again while a merge waits for files.
const WHILE_WAITING: Duration = Duration::from_secs(1);

/// What a watcher has been told of.
pub struct Moment {
    log: RefCell<(Seen, Position)>,
    /// See [`Replica::revision`](super::replica::Replica::revision).
    revision: Cell<u64>,
    roster: Cell<Option<Hash>>,
}

impl Moment {
    /// The digest of a shared drive's roster.
    pub fn roster(&self) -> Option<Hash> {
        self.roster.get()
    }
}

pub struct Reads {
    pub upkeep: Rc<Upkeep>,
    pub files: Rc<Files>,
}

impl Reads {
    pub fn pages(&self) -> &Pages {
        &self.upkeep.replica.pages
    }

    /// The drive as it is now.
    pub async fn fresh(&self) -> Result<Shown> {
        self.upkeep.replica.look().await?;
        self.upkeep.settle(false).await
    }

    /// The entry at a path.
    pub async fn stat(&self, path: &Path) -> Result<Rc<Entry>> {
        let shown = self.fresh().await?;
        self.entry(shown.view.get(self.pages(), &Key::of_path(&path.key)).await?, &shown, Failure::absent)
    }

    /// The entry of a version, which may be history.
    pub async fn locate(&self, version: &Version) -> Result<Rc<Entry>> {
        let shown = self.fresh().await?;
        let gone = || error!(NotFound, "the drive no longer has this entry: it was replaced or removed");
        let entry = self.entry(shown.view.locate(self.pages(), version).await?, &shown, gone)?;
        if shown.view.keeps(&entry, self.files.transport.now()) { Ok(entry) } else { Err(gone()) }
    }

    /// The bytes of an entry that has no file.
    pub async fn content(&self, entry: &Entry) -> Result<Bytes> {
        let bytes = self.unchecked_content(entry).await?;
        let is_authors = entry.provenance.authorship.as_ref().is_none_or(|signed| signed.content == sha256(&[&bytes]));
        ensure!(is_authors, Corrupt, "the entry's content is not what its author has put");
        Ok(bytes)
    }

    async fn unchecked_content(&self, entry: &Entry) -> Result<Bytes> {
        if let Some(bytes) = self.pages().content(&self.upkeep.latest().view.state, entry).await? {
            return Ok(bytes);
        }
        // A checkpoint may have packed it anew.
        let entry = self.locate(&entry.version).await?;
        self.pages().content(&self.upkeep.latest().view.state, &entry).await?.ok_or_else(|| self.lacking())
    }

    /// A part of a listing, and the error for its end if it lacks something. Only the first part asks the Jet.
    pub async fn list(&self, query: &Query, is_first: bool) -> Result<(Listing, Option<Error>)> {
        let mut shown = if is_first { self.fresh().await? } else { self.upkeep.latest() };
        let mut listing = shown.view.list(self.pages(), query, self.files.transport.now()).await?;
        // A listing that is taken slowly can outlast its pages.
        if listing.lost_from.is_some() && !is_first {
            shown = self.fresh().await?;
            listing = shown.view.list(self.pages(), query, self.files.transport.now()).await?;
        }
        let lost = listing
            .lost_from
            .as_ref()
            .map(|path| self.lacking().at(format_args!("some entries after {} are not listed", Quoted(path))));
        Ok((listing, lost.or_else(|| shown.is_lacking.then(|| self.not_whole()))))
    }

    /// A path's earlier entries, newest first.
    pub async fn versions(&self, path: &Path) -> Result<Vec<Rc<Entry>>> {
        let (versions, is_all) =
            self.fresh().await?.view.versions(self.pages(), path, self.files.transport.now()).await?;
        if is_all { Ok(versions) } else { Err(self.lacking()) }
    }

    /// The latest state that it has seen.
    pub fn moment(&self) -> Moment {
        let view = self.upkeep.latest().view;
        let (revision, roster) = (self.upkeep.replica.revision.clone(), Cell::new(self.roster()));
        Moment { log: RefCell::new((view.seen.clone(), view.head)), revision, roster }
    }

    /// Waits for changes after a moment, and moves that on. After a while it resolves with none.
    pub async fn changes(&self, moment: &Moment) -> Result<Changes> {
        let ((seen, head), latest) = (moment.log.borrow().clone(), self.upkeep.latest());
        let revision = &self.upkeep.replica.revision;
        if latest.view.seen == seen && moment.roster() == self.roster() && moment.revision == *revision {
            let watch = self.upkeep.replica.watch();
            if !latest.is_lacking {
                watch.await?;
            } else {
                race(watch, self.files.clock.sleep(WHILE_WAITING).map(Ok)).await?;
            }
        }
        let view = self.upkeep.settle(false).await?.view;
        let (revision, roster) = (revision.get(), self.roster());
        let mut changes = match view.seen == seen {
            true => Changes { changes: Vec::new(), is_partial: false },
            false => view.changes(self.pages(), &seen, head).await?,
        };
        changes.is_partial |= moment.revision.replace(revision) != revision;
        moment.log.replace((view.seen.clone(), view.head));
        moment.roster.set(roster);
        Ok(changes)
    }

    /// The error for a page or a content that the Jet cannot give.
    pub fn lacking(&self) -> Error {
        if (1..self.files.transport.now()).contains(&self.upkeep.latest().view.ledger.paid_until) {
            return error!(Expired, "the drive was not renewed in time, and a part of it has lapsed");
        }
        Failure::lost()
    }

    fn entry(&self, found: Found, shown: &Shown, absent: impl Fn() -> Error) -> Result<Rc<Entry>> {
        found.entry().ok_or_else(|| match found {
            Found::Lost => self.lacking(),
            _ if shown.is_lacking => self.not_whole(),
            _ => absent(),
        })
    }

    fn roster(&self) -> Option<Hash> {
        self.upkeep.replica.channel.guard().map(|guard| guard.digest())
    }

    fn not_whole(&self) -> Error {
        match self.roster() {
            Some(_) => error!(Unavailable, "{IN_DOUBT}"),
            None => error!(
                Unavailable,
                "the Jet was restored, and the drive is not whole yet: try again once its Drops are back"
            ),
        }
    }
}
