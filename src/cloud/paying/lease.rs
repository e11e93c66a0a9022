//! Paying for a file's time.

use std::cell::Cell;

use bytes::Bytes;

use super::Bill;
use crate::{
    Code, Result,
    cloud::{Cloud, Reference, connection::unexpected, file::OpenFile, meta::MAX_LABEL_SIZE},
    error::{ensure, error},
    format::{
        SEAL_OVERHEAD, UnixMillis,
        manifest::{DRIVE_TRACK, META_TRACK, PATHS_TRACK, Track},
    },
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

impl Cloud {
    /// A file's paid time, or nothing if it is kept for free.
    pub async fn lease(&self, reference: &Reference) -> Result<Option<Lease>> {
        self.lease_of(&*self.open(reference).await?).await
    }

    /// Pays for a file to be kept until a time, by default 30 days from now. Anyone who can read it may.
    pub async fn renew(&self, reference: &Reference, until: Option<UnixMillis>) -> Result<Option<Lease>> {
        self.keep(&*self.open(reference).await?, self.check_term(until)?, false).await
    }

    /// The end of the time to pay for.
    pub(in crate::cloud) fn check_term(&self, until: Option<UnixMillis>) -> Result<UnixMillis> {
        let now = self.host.clock.now();
        let until = until.unwrap_or(now + DEFAULT_TERM);
        ensure!(now < until && until - now < LONGEST_RENEWAL - DAY, Invalid, "until must be within the next 100 years");
        Ok(until)
    }

    /// Refuses a store at once if the budget could not see it through.
    pub(in crate::cloud) async fn check_affordable(&self, size: u64, until: UnixMillis) -> Result<()> {
        let Some(purse) = &self.purse else { return Ok(()) };
        let Some(meter) = self.link.retrying(async |connection| purse.meter(connection).await).await? else {
            return Ok(());
        };
        purse.check_budget(
            &meter,
            meter.terms.get().prices.of(Work::Keep(size, until.saturating_sub(self.host.clock.now()) + DAY)),
        )
    }

    /// A file that `is_new` has no past to pay for, whatever the Jet says.
    pub(in crate::cloud) async fn keep(
        &self,
        file: &OpenFile,
        until: UnixMillis,
        is_new: bool,
    ) -> Result<Option<Lease>> {
        let (mut found, was_counted) = (self.lease_of(file).await?, Cell::new(false));
        for _ in 0..ATTEMPTS {
            let Some(Lease { size, paid_until: from, .. }) = found.filter(|lease| lease.paid_until < until) else {
                return Ok(found);
            };
            ensure!(size <= largest_size(file), Payment, "the Jet would charge for more bytes than the file has");
            let earliest = self.host.clock.now().saturating_sub(if is_new { 0 } else { LONGEST_ARREARS });
            let by = until.saturating_sub(from.max(earliest));

            let request = Request::Renew { file: file.id, grant: file.grant_id(), from, by };
            let bill = Bill { most: Work::Keep(size, by), plan: Some(Work::Keep(size, by)), once: Some(&was_counted) };
            let (Reply::Lease(renewed), _) = self.buy_for(file, request, bill, Default::default()).await? else {
                return Err(unexpected());
            };
            if renewed.is_none_or(|lease| lease.paid_until >= from.saturating_add(by)) {
                return Ok(renewed);
            }
            found = renewed;
        }
        Err(error!(Payment, "the Jet did not renew the file: try again"))
    }

    async fn lease_of(&self, file: &OpenFile) -> Result<Option<Lease>> {
        match self.call_for(file, Request::Lease(file.id, file.grant_id()), Bytes::new()).await {
            Ok((Reply::Lease(lease), _)) => Ok(lease),
            Err(error) if error.code == Code::Unsupported => Ok(None),
            answer => answer.and(Err(unexpected())),
        }
    }
}
