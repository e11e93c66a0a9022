//! Storing: naming a file's tracks, cutting them into chunks, and uploading those within a budget of memory.

mod budget;
mod content;
mod job;
mod segments;
mod source;
mod storer;
mod tracks;
mod upload;

pub use content::{Rereadable, Stream};
pub use job::{Progress, StoreOptions};
pub use segments::{Segment, SegmentStream, Segmented};
pub use source::{Chunker, Source};
pub use storer::{Keeping, OwnSalt, Storer};
pub use tracks::{Content, FolderEntry, NewTrack};
pub use upload::{Upload, Uploader};
