//! Where a track's segments start: in time, in chunks and in bytes.
//!
//! The marks are a tree of pages, kept as the chunks of the track `.times.NAME` with the root last.
//! All three units rise together, so one walk down finds a segment by any of them.

use std::{ops::Range, rc::Rc};

use serde::{Deserialize, Serialize};

use super::{
    Cloud,
    file::{ContentTrack, OpenFile},
};
use crate::{
    Error, Result,
    error::{ensure, error},
    format::codec::{List, Stored},
    host::Plaintext,
};

/// Steps in a full page. At their longest they still fit the smallest chunk size.
const FANOUT: usize = 600;
/// Enough for 2³² segments.
const MAX_DEPTH: usize = 4;
const CACHED_PAGES: usize = 256;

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
pub struct Page {
    /// The chunk that holds the page of the first step, unless the steps are segments.
    first_child: Option<u32>,
    steps: List<Mark, FANOUT>,
}

impl Stored for Page {
    const NAME: &'static str = "time index";
    const MAGIC: [u8; 3] = *b"SCT";
}

impl Page {
    /// The step that holds a place, or the nearest one, in a page that spans `span`.
    fn find(&self, span: &Range<Mark>, at: At) -> Option<(u32, Range<Mark>)> {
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
                &Page { first_child, steps: List::new(steps.to_vec(), "segments")? }.to_bytes(),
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

fn malformed() -> Error {
    error!(Corrupt, "the track's time index is malformed")
}

impl Cloud {
    /// The segment that holds a place, or the nearest one. A track with no time index is one segment.
    pub(super) async fn segment(&self, file: &OpenFile, track: ContentTrack<'_>, at: At) -> Result<Range<Mark>> {
        let mut span = track.span();
        if track.times().is_none() {
            return Ok(span);
        }
        let position = file.manifest.position(&times_track(&track.track.name)).ok_or_else(malformed)?;
        let mut chunk = file.manifest.track(position)?.chunks - 1;
        for _ in 0..MAX_DEPTH {
            let page = self.time_page(file, position, chunk).await?;
            let slot;
            (slot, span) = page.find(&span, at).ok_or_else(malformed)?;
            let Some(first_child) = page.first_child else {
                let chunks = (span.end.byte - span.start.byte).div_ceil(file.meta.chunk_size.into());
                return if chunks == u64::from(span.end.chunk - span.start.chunk) {
                    Ok(span)
                } else {
                    Err(malformed())
                };
            };
            chunk = first_child.checked_add(slot).ok_or_else(malformed)?;
        }
        Err(malformed())
    }

    /// The chunks that hold some bytes, and where the first starts. An empty track's only chunk holds its empty range.
    pub(super) async fn chunks_of(
        &self,
        file: &OpenFile,
        track: ContentTrack<'_>,
        bytes: &Range<u64>,
    ) -> Result<(Range<u32>, u64)> {
        if bytes.is_empty() {
            return Ok((0..u32::from(track.size == 0), bytes.start));
        }
        let chunk_size = u64::from(file.meta.chunk_size);
        let holder = async |byte| {
            let start = self.segment(file, track, At::Byte(byte)).await?.start;
            let skipped = (byte - start.byte) / chunk_size;
            Ok::<_, Error>((start.chunk + skipped as u32, start.byte + skipped * chunk_size))
        };
        let ((first, offset), (last, _)) = (holder(bytes.start).await?, holder(bytes.end - 1).await?);
        Ok((first..last + 1, offset))
    }

    /// The whole segments that hold a stretch of time.
    pub(super) async fn segments_of(
        &self,
        file: &OpenFile,
        track: ContentTrack<'_>,
        times: &Range<Micros>,
    ) -> Result<Range<Mark>> {
        let name = &track.track.name;
        let span = track
            .times()
            .ok_or_else(|| error!(Invalid, "track \"{name}\" has no time index: only `storeMedia` makes those"))?;
        if times.is_empty() || times.start >= span.end || times.end <= span.start {
            return Ok(Mark::default()..Mark::default());
        }
        Ok(self.segment(file, track, At::Time(times.start)).await?.start
            ..self.segment(file, track, At::Time(times.end - 1)).await?.end)
    }

    /// The bytes that some chunks hold, and the time that the whole segments among them cover.
    pub(super) async fn extent_of(
        &self,
        file: &OpenFile,
        track: ContentTrack<'_>,
        chunks: Range<u32>,
    ) -> Result<(Range<u64>, Range<Micros>)> {
        if chunks == (0..track.track.chunks) {
            return Ok((0..track.size, track.times().unwrap_or_default()));
        }
        let (first, last) = (
            self.segment(file, track, At::Chunk(chunks.start)).await?,
            self.segment(file, track, At::Chunk(chunks.end - 1)).await?,
        );
        let byte = |segment: &Range<Mark>, chunk: u32| {
            segment.end.byte.min(
                segment
                    .start
                    .byte
                    .saturating_add(u64::from(chunk - segment.start.chunk) * u64::from(file.meta.chunk_size)),
            )
        };
        let start = if chunks.start == first.start.chunk { first.start.time } else { first.end.time };
        let end = if chunks.end == last.end.chunk { last.end.time } else { last.start.time };
        Ok((byte(&first, chunks.start)..byte(&last, chunks.end), start..end.max(start)))
    }

    async fn time_page(&self, file: &OpenFile, position: u32, chunk: u32) -> Result<Rc<Page>> {
        if let Some((_, page)) = file.time_pages.borrow().iter().find(|(place, _)| *place == (position, chunk)) {
            return Ok(page.clone());
        }
        ensure!(chunk < file.manifest.track(position)?.chunks, Corrupt, "the track's time index is malformed");
        let bytes = self.read_own_chunk(file, position, chunk).await.map_err(|error| error.at("the time index"))?;
        let page = Rc::new(Page::from_bytes(&bytes.to_vec()).map_err(Error::from_peer)?);
        let mut cache = file.time_pages.borrow_mut();
        cache.truncate(CACHED_PAGES - 1);
        cache.push_front(((position, chunk), page.clone()));
        Ok(page)
    }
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
                        let page = Page::from_bytes(&pages[chunk as usize].to_vec()).unwrap();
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
        let page = Page { first_child: Some(u32::MAX), steps: List::new(vec![longest; FANOUT], "steps").unwrap() };
        assert!(page.to_bytes().len() <= MIN_CHUNK_SIZE);
        assert_eq!(page.find(&(Mark::default()..longest), At::Chunk(0)), None);
    }
}
