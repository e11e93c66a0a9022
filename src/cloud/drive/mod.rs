//! A drive: paths that can change, the same on every device of an owner.
//!
//! Its entries are in a tree of sealed pages, and the Jet keeps a signed pointer to the top. Each page, and each entry's
//! content, is an ordinary file, so whatever keeps files safe keeps a drive safe.

mod commit;
mod edits;
mod files;
mod merge;
mod page;
mod pointer;
mod queue;
mod renewing;
mod sharing;
mod tree;
mod watching;

use std::{
    cell::{Cell, RefCell},
    rc::{Rc, Weak},
};

pub use edits::Condition;
use futures_util::{FutureExt, future::LocalBoxFuture};
pub use page::{Entry, Path, Share, State, TreePage};
pub use watching::Changes;

use self::{
    edits::{Change, absent},
    files::{NewContent, missing},
    page::MAX_METADATA_LEN,
    pointer::{Turn, View},
    queue::Queue,
};
pub(super) use self::{files::Files, pointer::HeadTracker};
use super::{
    file::Reference,
    library::Library,
    paying::{Leases, Payments},
    sharing::Sharing,
    storing::{Content, Progress, StoreOptions},
};
use crate::{
    Code, Error, Result,
    error::{ensure, error},
    format::{
        UnixMillis,
        codec::List,
        pointer::{Pointer, Stamp},
    },
    host::{Clock, composed, random},
    protocol::drive::Verb,
};

/// Above this size, a `put` looks at its condition before it sends anything.
const WORTH_A_LOOK: u64 = 1 << 20;

/// What an entry is to hold.
pub enum Data {
    /// Something to store, with its size if that is known.
    New(Content, Option<u64>),
    /// One of the owner's files.
    Stored(Reference),
}

/// How to put it.
#[derive(Default)]
pub struct PutOptions {
    /// Its media type; by default a stored file's own, or nothing.
    pub media_type: Option<String>,
    /// When it was last modified; by default now, by the Jet's clock.
    pub modified: Option<i64>,
    /// The app's own JSON, or nothing.
    pub metadata: String,
    /// What must be at the path.
    pub condition: Condition,
}

/// While it lives, writers wait: on other devices and on this one.
pub struct Pause {
    _turn: Rc<Turn>,
}

/// Reads something from one state of the drive.
type Read<'a, T> = &'a dyn Fn(Rc<View>) -> LocalBoxFuture<'a, Result<T>>;

/// See the module's description.
pub struct Drive {
    files: Files,
    tracker: HeadTracker,
    clock: Rc<dyn Clock>,
    payments: Rc<Payments>,
    leases: Rc<Leases>,
    sharing: Rc<Sharing>,
    library: Rc<Library>,
    /// The latest pointer that a caller was shown something of.
    shown: RefCell<Option<Pointer>>,
    queue: Queue,
    /// Its last attempt, and the last that was taken.
    stamps: Cell<(Stamp, Option<u64>)>,
    pause: RefCell<Weak<Pause>>,
    is_committing: Cell<bool>,
    is_renewing: Cell<bool>,
    next_merge: Cell<UnixMillis>,
}

impl Drive {
    /// Opens the drive whose pointer `tracker` follows.
    pub(super) async fn open(
        files: Files,
        tracker: HeadTracker,
        clock: Rc<dyn Clock>,
        payments: Rc<Payments>,
        leases: Rc<Leases>,
        sharing: Rc<Sharing>,
        library: Rc<Library>,
    ) -> Result<Rc<Self>> {
        let (shown, queue, pause, is_committing, is_renewing, next_merge) = Default::default();
        let stamps = Cell::new((Stamp { writer: random()?, attempt: 0 }, None));
        let drive = Rc::new(Self {
            files,
            tracker,
            clock,
            payments,
            leases,
            sharing,
            library,
            shown,
            queue,
            stamps,
            pause,
            is_committing,
            is_renewing,
            next_merge,
        });
        drive.look().await.map(|()| drive)
    }

    /// Stores something at a path, in place of what is there.
    pub async fn put(
        self: &Rc<Self>,
        path: &str,
        data: Data,
        options: PutOptions,
        on_progress: &dyn Fn(Progress),
    ) -> Result<Entry> {
        let (path, PutOptions { media_type, modified, metadata, condition }) = (Path::new(path)?, options);
        ensure!(
            metadata.len() <= MAX_METADATA_LEN,
            Invalid,
            "metadata has at most {MAX_METADATA_LEN} bytes as JSON, not {}",
            metadata.len()
        );
        let is_large = matches!(data, Data::New(_, size) if size.is_none_or(|size| size > WORTH_A_LOOK));
        let looks_first = is_large && !self.is_committing.get() && !self.queue.has(&path.key);
        let (ticket, until) = (self.enter(vec![path.key.clone()]), self.term(&self.tracker.latest())?);
        let modified = modified.unwrap_or_else(|| self.tracker.now().cast_signed());
        let NewContent { pending, size, media_type } = match data {
            Data::New(content, _) => {
                if looks_first && !matches!(condition, Condition::Any) {
                    condition.check(self.find(&path).await?.as_ref())?;
                }
                let options = StoreOptions {
                    name: Some(path.name().to_owned()),
                    media_type,
                    until: Some(until),
                    ..StoreOptions::default()
                };
                self.files.store(content, options, on_progress).boxed_local().await?
            }
            Data::Stored(file) => self.files.copy(&file, path.name(), media_type, until).boxed_local().await?,
        };
        let (content, shares) = (pending.file_ref, List::default());
        let entry =
            Entry { path, version: random()?, changed: 0, content, size, media_type, modified, metadata, shares };
        ticket.submit(Change::Put(entry, condition), Some(pending)).await?.ok_or_else(absent)
    }

    /// Gives an entry another path. It keeps its version and its links.
    pub async fn rename(self: &Rc<Self>, from: &str, to: &str, source: Condition, target: Condition) -> Result<Entry> {
        let (from, to) = (Path::new(from)?, Path::new(to)?);
        let ticket = self.enter(vec![from.key.clone(), to.key.clone()]);
        ticket.submit(Change::Move(from, to, source, target), None).await?.ok_or_else(absent)
    }

    /// Removes an entry, and ends its links.
    pub async fn remove(self: &Rc<Self>, path: &str, condition: Condition) -> Result<()> {
        let path = Path::new(path)?;
        self.enter(vec![path.key.clone()]).submit(Change::Remove(path, condition), None).await.map(drop)
    }

    /// The entry at a path.
    pub async fn stat(self: &Rc<Self>, path: &str) -> Result<Entry> {
        self.find(&Path::new(path)?).await?.ok_or_else(absent)
    }

    /// Some entries with a prefix, from a key on, and the key to go on from if there may be more.
    pub async fn list(self: &Rc<Self>, prefix: &str, from: Option<String>) -> Result<(Vec<Entry>, Option<String>)> {
        let prefix = composed(prefix);
        let from = from.as_deref().unwrap_or(&prefix);
        let find = async |view: Rc<View>| tree::leaf_for(&self.files, &view.top, from).await;
        let (leaf, next) = self.reading(&|view| find(view).boxed_local()).await?;
        let is_listed = |entry: &&Entry| entry.path.key.as_str() >= from && entry.path.key.starts_with(&prefix);
        Ok((
            tree::entries(&leaf).iter().filter(is_listed).cloned().collect(),
            next.filter(|next| next.starts_with(&prefix)),
        ))
    }

    /// Catches up with the Jet.
    pub async fn look(self: &Rc<Self>) -> Result<()> {
        self.view().await.map(drop)
    }

    /// Has writers wait for a moment, so that a slow reader gets to the end of what they keep replacing.
    pub async fn pause(&self) -> Result<Rc<Pause>> {
        let _turn = self.tracker.take_turn().await?.0;
        let pause = self.pause.borrow().upgrade().unwrap_or_else(|| Rc::new(Pause { _turn }));
        self.pause.replace(Rc::downgrade(&pause));
        Ok(pause)
    }

    async fn find(self: &Rc<Self>, path: &Path) -> Result<Option<Entry>> {
        let find = async |view: Rc<View>| tree::find(&self.files, &view.top, &path.key).await;
        self.reading(&|view| find(view).boxed_local()).await
    }

    /// The drive as it is now.
    async fn view(self: &Rc<Self>) -> Result<Rc<View>> {
        self.settled(self.tracker.ask(Verb::Look).await?).await
    }

    /// The same view, or the one that its forks merge into.
    async fn settled(self: &Rc<Self>, mut view: Rc<View>) -> Result<Rc<View>> {
        if self.is_forked(&view) {
            // A device that may not write can still read the first head.
            let _ = self.enter(Vec::new()).submit(Change::Merge, None).await;
            view = self.tracker.latest();
        }
        self.check_whole(&view)?;
        self.shown.replace(view.heads.0.first().cloned());
        Ok(view)
    }

    /// Refuses a first head that lacks what callers were shown, since that is in a fork that cannot be merged yet.
    fn check_whole(&self, view: &View) -> Result<()> {
        let Some((first, others)) = view.heads.0.split_first() else { return Ok(()) };
        let is_whole = |shown: &Pointer| first.includes(shown) || !others.iter().any(|other| other.includes(shown));
        if self.shown.borrow().as_ref().is_none_or(is_whole) { Ok(()) } else { Err(missing()) }
    }

    /// The error for a page that the current pointer needs and the Jet lacks.
    fn lacking(&self) -> Error {
        if self.paid_until().is_some_and(|until| until < self.tracker.now()) {
            return error!(
                Expired,
                "the drive was not renewed in time, and a part of it has lapsed: use one of another name"
            );
        }
        missing()
    }

    async fn reading<T>(self: &Rc<Self>, read: Read<'_, T>) -> Result<T> {
        self.reading_from(self.view().await?, read).await
    }

    /// A writer frees the pages that it replaces, so a reader that it overtakes starts again, and then in a turn.
    async fn reading_from<T>(self: &Rc<Self>, mut view: Rc<View>, read: Read<'_, T>) -> Result<T> {
        let mut _turn = None;
        for attempt in 0..8 {
            let sequence = view.sequence();
            match read(view).await {
                Err(error) if error.code == Code::NotFound => {}
                outcome => return outcome,
            }
            if attempt > 0 {
                _turn = None;
                _turn = Some(self.pause().await?);
            }
            view = self.view().await?;
            if view.sequence() == sequence {
                break;
            }
        }
        Err(self.lacking())
    }
}
