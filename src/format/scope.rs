//! Sets of chunks: what a grant allows.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{codec::List, manifest::Manifest};
use crate::Result;

/// The most ranges in one statement.
pub const MAX_SCOPES: usize = 32_768;

/// Chunks `start..end` of the track at a position in the manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Scope {
    /// The track's position.
    pub track: u32,
    /// The first chunk.
    pub start: u32,
    /// One past the last chunk.
    pub end: u32,
}

impl Scope {
    /// A range of a track.
    pub fn new(track: u32, chunks: Range<u32>) -> Self {
        Self { track, start: chunks.start, end: chunks.end }
    }

    /// One chunk. No track has a chunk `u32::MAX`, so that gives an empty scope, which nothing covers.
    pub fn chunk(track: u32, chunk: u32) -> Self {
        Self::new(track, chunk..chunk.saturating_add(1))
    }
}

/// Scopes in order, none empty and no two touching.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scopes(List<Scope, MAX_SCOPES>);

impl Scopes {
    /// The union of any scopes.
    pub fn new(mut scopes: Vec<Scope>) -> Result<Self> {
        scopes.retain(|scope| scope.start < scope.end);
        let mut scopes = super::sorted(scopes);
        scopes.dedup_by(|next, kept| {
            let touches = next.track == kept.track && next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        List::new(scopes, "separate ranges").map(Self)
    }

    /// Every chunk of a file.
    pub fn whole(manifest: &Manifest) -> Result<Self> {
        Self::new(
            (0..).zip(manifest.tracks.iter()).map(|(position, track)| Scope::new(position, 0..track.chunks)).collect(),
        )
    }

    /// All the ranges, in order.
    pub fn all(&self) -> &[Scope] {
        &self.0
    }

    /// The ranges in one track.
    pub fn of_track(&self, track: u32) -> &[Scope] {
        let start = self.0.partition_point(|scope| scope.track < track);
        let end = self.0.partition_point(|scope| scope.track <= track);
        self.0.get(start..end).unwrap_or_default()
    }

    /// Whether every chunk of `wanted` is in this set.
    #[must_use]
    pub fn covers(&self, wanted: Scope) -> bool {
        let after = self.0.partition_point(|scope| (scope.track, scope.start) <= (wanted.track, wanted.start));
        let holds = |scope: &Scope| scope.track == wanted.track && wanted.end <= scope.end;
        wanted.start < wanted.end && self.0[..after].last().is_some_and(holds)
    }

    /// Whether decoded scopes are in the form that [`Scopes::new`] gives, and inside `outer`.
    #[must_use]
    pub fn is_within(&self, outer: &Self) -> bool {
        self.0.is_sorted_by(|a, b| (a.track, a.end) < (b.track, b.start))
            && self.0.iter().all(|&scope| outer.covers(scope))
    }
}
