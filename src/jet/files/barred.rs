//! A member whose removal was overtaken changes nothing for a while. Or it could keep overtaking it.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::format::{PublicKey, pointer::DriveId};

const BARRED_FOR: Duration = Duration::from_secs(10);

/// The members that an admin is about to remove, by drive.
#[derive(Default)]
pub struct Barred(Mutex<HashMap<(DriveId, PublicKey), Instant>>);

impl Barred {
    pub(super) fn has(&self, drive: DriveId, member: PublicKey) -> bool {
        self.0.lock().get(&(drive, member)).is_some_and(|since| since.elapsed() < BARRED_FOR)
    }

    pub(super) fn set(&self, drive: DriveId, member: PublicKey, is_barred: bool) {
        let mut barred = self.0.lock();
        barred.retain(|key, since| since.elapsed() < BARRED_FOR && *key != (drive, member));
        barred.extend(is_barred.then(|| ((drive, member), Instant::now())));
    }
}
