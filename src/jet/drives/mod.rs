//! Changing a drive: whether a record or a swap is taken, here and among its Jets, and which files go because of it.

mod collector;
mod log_writer;
mod writer;

pub use collector::DriveCollector;
pub use log_writer::LogWriter;
pub use writer::DriveWriter;
