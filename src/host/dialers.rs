//! The Jets that a Cloud or a Drop may use, in order of preference, and the one in use.

use std::cell::Cell;

use super::{Dialer, Socket};
use crate::{JetAddress, Result, error::ensure};

/// The most Jets in one list.
const MAX_JETS: usize = 16;

/// See the module's description.
pub struct Dialers {
    all: Vec<Box<dyn Dialer>>,
    chosen: Cell<usize>,
}

impl Dialers {
    /// Starts with the first.
    pub fn new(all: Vec<Box<dyn Dialer>>) -> Result<Self> {
        ensure!((1..=MAX_JETS).contains(&all.len()), Invalid, "give 1 to {MAX_JETS} Jets, not {}", all.len());
        Ok(Self { all, chosen: Cell::new(0) })
    }

    /// Just one.
    pub fn one(dialer: impl Dialer + 'static) -> Self {
        Self { all: vec![Box::new(dialer)], chosen: Cell::new(0) }
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// Starts to connect to the one in use.
    pub fn dial(&self) -> Result<Box<dyn Socket>> {
        self.all[self.chosen.get()].dial()
    }

    /// The address of the one in use.
    pub fn address(&self) -> &JetAddress {
        self.all[self.chosen.get()].address()
    }

    /// Goes on to the next, and after the last to the first.
    pub fn fail_over(&self) {
        self.chosen.set((self.chosen.get() + 1) % self.all.len());
    }

    /// The first, unless it is the one in use.
    pub fn preferred(&self) -> Option<&dyn Dialer> {
        (self.chosen.get() > 0).then(|| &*self.all[0])
    }

    /// Goes back to the first.
    pub fn return_to_first(&self) {
        self.chosen.set(0);
    }
}
