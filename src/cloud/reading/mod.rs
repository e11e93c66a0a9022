//! Reading: opening a file, getting its chunks verified, finding a place or a path in it, and streaming a range.

mod chunks;
mod describe;
mod opener;
pub mod paths;
mod reader;
pub mod seeking;

pub use chunks::{ChunkFetcher, bill_for, window_chunks};
pub use describe::describe;
pub use opener::Opener;
pub use reader::{ReadOptions, Reader, Selection};
