//! A file as a Cloud holds it in memory: how callers name it, what its own tracks say, and how it is shown to them.
//! Nothing here waits for the network.

mod info;
pub mod meta;
mod open;
mod reference;
pub mod time_index;

pub use info::{FileInfo, GrantInfo, ReadableRange, Sent, TrackInfo, seconds, verify_grant};
pub use open::{ContentTrack, OpenFile, Paths, summarize};
pub use reference::{Reference, entry_id, parse_head, print_head};
