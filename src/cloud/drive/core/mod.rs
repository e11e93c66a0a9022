//! What a drive is, apart from where it is kept: replaying its log, checkpoints, merges, and what may be freed.
//!
//! There is no network and no clock here. Pages come from a [`Store`], so a simulation runs the very same code.

mod checkpoint;
mod draft;
mod entry;
mod listing;
mod merge;
mod op;
mod page;
mod provenance;
mod replay;
mod run;
mod salvage;
mod state;
mod store;
mod strays;
mod tree;
mod view;

pub use checkpoint::{Checkpoint, Thoroughness};
pub use entry::{
    Blob, Content, Ended, Entry, Export, FileRef, Key, MAX_METADATA_LEN, MAX_SMALL, Path, Row, SegmentId, Share,
    Version,
};
pub use listing::{Changes, Item, Listing, Query};
pub use merge::Patience;
pub use op::{Commit, CommitId, Condition, Failure, Group, MAX_HISTORY_DAYS, MAX_OPS, Members, Op, Outcome, WriterId};
pub use page::{Child, LegacyPage, Page, PageRef};
pub use provenance::{Authorship, Life, Provenance};
pub use replay::Replayed;
pub use state::{Origin, Segment, State};
pub use store::{Pages, Status, Store};
pub use strays::{Merged, Opened, Record};
pub use view::{Found, View};
