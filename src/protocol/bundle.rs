//! Many small frames in one. A page pays a tenth of a millisecond for each WebSocket message, whatever its size.

use bytes::Bytes;

use super::MAX_IN_FLIGHT;
use crate::format::codec::List;

/// The frames in a bundle.
pub type Bundle = List<Bytes, MAX_IN_FLIGHT>;

/// A larger frame gains nothing by company.
const SMALL_FRAME: usize = 8 << 10;
const BUNDLE_BYTES: usize = 64 << 10;

/// Frames that wait to be sent together.
#[derive(Default)]
pub struct Bundler {
    frames: Vec<Bytes>,
    bytes: usize,
}

impl Bundler {
    /// Whether a frame of this size is worth bundling.
    pub fn suits(size: usize) -> bool {
        size <= SMALL_FRAME
    }

    /// Adds a frame, and says whether there is room for another.
    pub fn add(&mut self, frame: Bytes) -> bool {
        self.bytes += frame.len();
        self.frames.push(frame);
        self.bytes < BUNDLE_BYTES && self.frames.len() < MAX_IN_FLIGHT
    }

    /// What is waiting, if anything is.
    pub fn take(&mut self) -> Option<Bundle> {
        List::new(std::mem::take(self).frames, "frames").ok().filter(|frames| !frames.is_empty())
    }
}
