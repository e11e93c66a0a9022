//! Where a track's segments start: in time, in chunks and in bytes.
//!
//! The marks are a tree of pages, kept as the chunks of the track `.times.NAME` with the root last.
//! All three units rise together, so one walk down finds a segment by any of them.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{
    Result,
    format::codec::{List, Stored},
    host::Plaintext,
};

/// Steps in a full page. At their longest they still fit the smallest chunk size.
const FANOUT: usize = 600;
/// Enough for 2³² segments.
pub const MAX_DEPTH: usize = 4;

/// Microseconds from the start of a recording.
pub type Micros = u64;

/// A place in a track where a segment starts, or where the last one ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub time: Micros,
    pub chunk: u32,
    pub byte: u64,
}

impl Mark {
    fn plus(self, step: Self) -> Option<Self> {
        Some(Self {
            time: self.time.checked_add(step.time)?,
            chunk: self.chunk.checked_add(step.chunk)?,
            byte: self.byte.checked_add(step.byte)?,
        })
    }

    fn minus(self, earlier: Self) -> Self {
        Self { time: self.time - earlier.time, chunk: self.chunk - earlier.chunk, byte: self.byte - earlier.byte }
    }
}

/// What to find a segment by.
#[derive(Clone, Copy)]
pub enum At {
    Time(Micros),
    Chunk(u32),
    Byte(u64),
}

impl At {
    fn is_before(self, mark: Mark) -> bool {
        match self {
            Self::Time(time) => time < mark.time,
            Self::Chunk(chunk) => chunk < mark.chunk,
            Self::Byte(byte) => byte < mark.byte,
        }
    }
}

/// The lengths of consecutive segments, or of the stretches under consecutive pages.
#[derive(Serialize, Deserialize)]
pub struct TimePage {
    /// The chunk that holds the page of the first step, unless the steps are segments.
    pub first_child: Option<u32>,
    steps: List<Mark, FANOUT>,
}

impl Stored for TimePage {
    const NAME: &'static str = "time index";
    const MAGIC: [u8; 3] = *b"SCT";
}

impl TimePage {
    /// The step that holds a place, or the nearest one, in a page that spans `span`.
    pub fn find(&self, span: &Range<Mark>, at: At) -> Option<(u32, Range<Mark>)> {
        let (mut start, mut found) = (span.start, None);
        for (slot, &step) in (0..).zip(self.steps.iter()) {
            let end = start.plus(step).filter(|_| step.time > 0 && step.chunk > 0)?;
            if slot == 0 || !at.is_before(start) {
                found = Some((slot, start..end));
            }
            start = end;
        }
        found.filter(|_| start == span.end)
    }
}

/// The chunks of a time index. `marks` rise strictly, and end with the end of the track.
pub fn build(marks: &[Mark]) -> Result<Vec<Plaintext>> {
    let (mut level, mut first_child, mut pages) = (marks.to_vec(), None, Vec::new());
    loop {
        let steps: Vec<Mark> = level.windows(2).map(|pair| pair[1].minus(pair[0])).collect();
        let first_page = pages.len() as u32;
        for (number, steps) in (0..).zip(steps.chunks(FANOUT)) {
            let first_child = first_child.map(|first| first + number * FANOUT as u32);
            pages.push(Plaintext::copy_of(
                &TimePage { first_child, steps: List::new(steps.to_vec(), "segments")? }.to_bytes(),
            ));
        }
        if steps.len() <= FANOUT {
            return Ok(pages);
        }
        level = level[..steps.len()].iter().step_by(FANOUT).chain(level.last()).copied().collect();
        first_child = Some(first_page);
    }
}

/// The name of a track's time index.
pub fn times_track(track: &str) -> String {
    format!(".times.{track}")
}

/// The name of the track that holds what a decoder needs before any segment.
pub fn init_track(track: &str) -> String {
    format!(".init.{track}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::MIN_CHUNK_SIZE;

    fn mark(i: u32) -> Mark {
        Mark { time: 7 + u64::from(i) * 2000, chunk: i * 3, byte: u64::from(i) * 40_000 }
    }

    #[test]
    fn any_segment_is_found_in_a_logarithmic_number_of_pages() {
        for (segments, depth) in [(1, 1), (600, 1), (601, 2), (1200, 2), (360_000, 2), (360_001, 3)] {
            let pages = build(&(0..=segments).map(mark).collect::<Vec<_>>()).unwrap();
            for wanted in [0, segments / 2, segments - 1] {
                let Mark { time, chunk, byte } = mark(wanted);
                for at in [At::Time(time), At::Time(time + 1999), At::Chunk(chunk + 2), At::Byte(byte)] {
                    let (mut span, mut next, mut read) = (mark(0)..mark(segments), Some(pages.len() as u32 - 1), 0);
                    while let Some(chunk) = next {
                        let page = TimePage::from_bytes(&pages[chunk as usize].to_vec()).unwrap();
                        let (slot, found) = page.find(&span, at).unwrap();
                        (span, next, read) = (found, page.first_child.map(|first| first + slot), read + 1);
                    }
                    assert_eq!((span, read), (mark(wanted)..mark(wanted + 1), depth));
                }
            }
        }
    }

    #[test]
    fn the_largest_page_fits_the_smallest_chunk_and_one_that_overflows_is_refused() {
        let longest = Mark { time: u64::MAX, chunk: u32::MAX, byte: u64::MAX };
        let page = TimePage { first_child: Some(u32::MAX), steps: List::new(vec![longest; FANOUT], "steps").unwrap() };
        assert!(page.to_bytes().len() <= MIN_CHUNK_SIZE);
        assert_eq!(page.find(&(Mark::default()..longest), At::Chunk(0)), None);
    }
}
