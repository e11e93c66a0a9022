//! Changing a drive: whether a swap is taken, here and among its Jets, and which files go because of it.

mod collector;
mod writer;

pub use collector::DriveCollector;
pub use writer::DriveWriter;
