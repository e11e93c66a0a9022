//! Paying for a file's time.

use std::{cell::Cell, rc::Rc};

use super::{Bill, payments::Payments};
use crate::{
    Code, Result,
    cloud::{
        connection::{Router, unexpected},
        file::{OpenFile, meta::MAX_LABEL_SIZE},
    },
    error::{ensure, error},
    format::{
        SEAL_OVERHEAD, UnixMillis,
        manifest::{DRIVE_TRACK, META_TRACK, PATHS_TRACK, Track},
    },
    host::Clock,
    protocol::{
        cloud::{Reply, Request},
        payment::{DAY, LONGEST_RENEWAL, Lease, Work},
    },
};

/// How long a file is paid for unless its owner says.
const DEFAULT_TERM: u64 = 30 * DAY;
/// The most overdue time that one call pays for. A Cloud has only the Jet's word for it.
const LONGEST_ARREARS: u64 = 31 * DAY;
/// More than a chunk takes in its track's index.
const INDEX_SHARE: u64 = 40;
/// How often a renewal is tried while others renew the same file.
const ATTEMPTS: usize = 4;

/// The most that a file's blocks can add up to, by its own manifest and description.
pub fn largest_size(file: &OpenFile) -> u64 {
    let beyond_content = |track: &Track| {
        let own = match track.name.as_str() {
            DRIVE_TRACK => 0,
            PATHS_TRACK => MAX_LABEL_SIZE as u64,
            name if name == META_TRACK || track.is_content() => 0,
            _ => file.meta.chunk_size.into(),
        };
        u64::from(track.chunks) * (own + SEAL_OVERHEAD as u64 + INDEX_SHARE)
    };
    let head = (file.head.manifest.len() + file.head.meta.len()) as u64;
    let tracks = file.manifest.tracks.iter().map(beyond_content).chain(file.content_tracks().map(|track| track.size));
    tracks.fold(head, u64::saturating_add)
}

pub struct Leases {
    clock: Rc<dyn Clock>,
    router: Rc<Router>,
    payments: Rc<Payments>,
}

impl Leases {
    pub fn new(clock: Rc<dyn Clock>, router: Rc<Router>, payments: Rc<Payments>) -> Rc<Self> {
        Rc::new(Self { clock, router, payments })
    }

    /// The end of the time to pay for.
    pub fn check_term(&self, until: Option<UnixMillis>) -> Result<UnixMillis> {
        let now = self.clock.now();
        let until = until.unwrap_or(now + DEFAULT_TERM);
        ensure!(now < until && until - now < LONGEST_RENEWAL - DAY, Invalid, "until must be within the next 100 years");
        Ok(until)
    }

    /// Pays for a file until a time. One that `is_new` has no past to pay for, whatever the Jet says.
    pub async fn extend(&self, file: &OpenFile, until: UnixMillis, is_new: bool) -> Result<Option<Lease>> {
        let (mut found, was_counted) = (self.find(file).await?, Cell::new(false));
        for _ in 0..ATTEMPTS {
            let Some(Lease { size, paid_until: from, .. }) = found.filter(|lease| lease.paid_until < until) else {
                return Ok(found);
            };
            ensure!(size <= largest_size(file), Payment, "the Jet would charge for more bytes than the file has");
            let earliest = self.clock.now().saturating_sub(if is_new { 0 } else { LONGEST_ARREARS });
            let by = until.saturating_sub(from.max(earliest));

            let request = Request::Renew { file: file.id, grant: file.grant_id(), from, by };
            let bill = Bill { most: Work::Keep(size, by), plan: Some(Work::Keep(size, by)), once: Some(&was_counted) };
            let (Reply::Lease(renewed), _) = self.payments.buy(&file.request(request), bill).await? else {
                return Err(unexpected());
            };
            if renewed.is_none_or(|lease| lease.paid_until >= from.saturating_add(by)) {
                return Ok(renewed);
            }
            found = renewed;
        }
        Err(error!(Payment, "the Jet did not renew the file: try again"))
    }

    /// A file's paid time, or nothing if it is kept for free.
    pub async fn find(&self, file: &OpenFile) -> Result<Option<Lease>> {
        match self.router.call(&file.request(Request::Lease(file.id, file.grant_id()))).await {
            Ok((Reply::Lease(lease), _)) => Ok(lease),
            Err(error) if error.code == Code::Unsupported => Ok(None),
            answer => answer.and(Err(unexpected())),
        }
    }
}
