//! A drive: paths that can change, the same on every device of an owner.
//!
//! It is a log of sealed commits at the Jet, after a checkpoint that holds a tree of pages. [`core`] says what those mean.
//! The rest moves them: a [`replica`] follows the log, [`upkeep`] shortens and merges it, and the [`committer`] adds to it.

mod channel;
mod committer;
mod contents;
pub mod core;
mod files;
mod guard;
pub mod legacy;
mod open;
mod reading;
mod refs;
mod renewing;
mod replica;
mod segments;
mod sharing;
mod streams;
mod turns;
mod upkeep;
mod writing;

pub use contents::{Data, Original, PutOptions};
pub use open::Drive;
pub use reading::Moment;
pub use refs::Reader;
pub use writing::Change;

pub(super) use self::{
    files::Files,
    guard::{Guard, Guards},
    refs::{Drives, Target},
};
