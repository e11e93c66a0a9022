//! Being paid. A payer has one line, and each of its Clouds a meter on it; all of them share one credit.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::Mutex;

use super::Billing;
use crate::{
    Result,
    error::{ensure, error},
    format::{
        claim::Funding,
        evm::{Address, Amount},
    },
    jet::{
        Jet,
        index::lines::{self, Book, LineKey, Meter},
    },
    native::now,
    protocol::payment::{DAY, MeterId, Payment, Statement},
};

/// The most meters on a line.
const MAX_METERS: usize = 256;
/// The least time that a claim must stay good for, in milliseconds.
const SHORTEST_MARGIN: u64 = 10 * 60 * 1000;

/// The lines that are in use.
#[derive(Default)]
pub struct Lines(tokio::sync::Mutex<HashMap<Address, Arc<Line>>>);

struct Line {
    key: LineKey,
    book: Mutex<Book>,
    has_changed: AtomicBool,
    /// Held while a claim is judged, and while the book is written.
    turn: tokio::sync::Mutex<()>,
}

/// A meter on its line.
#[derive(Clone)]
pub struct Tab {
    line: Arc<Line>,
    meter: MeterId,
}

/// What a request costs. It is given back unless it is kept.
#[derive(Default)]
pub struct Charge(Option<(Tab, Amount)>);

impl Charge {
    pub fn keep(mut self) {
        self.0 = None;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if let Some((tab, cost)) = &self.0
            && let Some(meter) = tab.line.book.lock().meters.iter_mut().find(|meter| meter.id == tab.meter)
        {
            meter.used = meter.used.saturating_sub(*cost);
            tab.line.has_changed.store(true, Ordering::Relaxed);
        }
    }
}

fn debt(meter: &Meter) -> Amount {
    meter.used.saturating_sub(meter.paid)
}

impl Tab {
    /// Nothing, if neither the meter's balance nor the line's credit covers it. Only a meter that has paid has credit.
    pub fn charge(&self, cost: Amount, credit: Amount) -> Option<Charge> {
        let (mut book, now) = (self.line.book.lock(), now());
        // The debt of a Cloud that has gone is written off after a day.
        let is_owing = |meter: &&Meter| meter.id != self.meter && meter.touched + DAY > now;
        let others: Amount = book.meters.iter().filter(is_owing).map(debt).sum();
        let meter = book.meters.iter_mut().find(|meter| meter.id == self.meter)?;
        let used = meter.used.checked_add(cost).filter(|&used| used <= meter.paid + credit.saturating_sub(others))?;
        (meter.used, meter.touched) = (used, now);
        self.line.has_changed.store(true, Ordering::Relaxed);
        Some(Charge(Some((self.clone(), cost))))
    }

    pub fn statement(&self) -> Statement {
        let book = self.line.book.lock();
        let meter = book.meters.iter().find(|meter| meter.id == self.meter);
        let (paid, used) = meter.map_or((0, 0), |meter| (meter.paid, meter.used));
        Statement { claim: book.claim.clone(), total: book.total, paid, used }
    }
}

/// Adds a claim to its meter. A new meter replaces the one with least at stake, if there is no room.
fn credit(book: &mut Book, id: MeterId, Payment { claim, from }: &Payment) {
    let (max, now) = (claim.max.amount(), now());
    (book.claim, book.total, book.unchecked) = (Some(claim.clone()), max, None);
    if let Some(meter) = book.meters.iter_mut().find(|meter| meter.id == id) {
        (meter.paid, meter.touched) = (meter.paid + (max - from), now);
        return;
    }
    if book.meters.len() >= MAX_METERS {
        let at_stake =
            |meter: &Meter| (debt(meter) > 0 && meter.touched + DAY > now, meter.paid > meter.used, meter.touched);
        book.meters.sort_by_key(at_stake);
        book.meters.remove(0);
    }
    book.meters.push(Meter { id, paid: max - from, used: 0, touched: now });
}

impl Billing {
    pub async fn tab(&self, jet: &Jet, payer: Address, meter: MeterId) -> Result<Tab> {
        ensure!(payer != self.terms.account, Payment, "the Jet's own account cannot pay it");
        let mut open = self.lines.0.lock().await;
        if let Some(line) = open.get(&payer) {
            return Ok(Tab { line: line.clone(), meter });
        }
        let key = LineKey { rail: self.terms.rail, payer, recipient: self.terms.account };
        let book = Mutex::new(jet.index.read(move |db| lines::load(db, key)).await?.unwrap_or_default());
        let line = Arc::new(Line { key, book, has_changed: AtomicBool::new(false), turn: tokio::sync::Mutex::new(()) });
        open.insert(payer, line.clone());
        Ok(Tab { line, meter })
    }

    /// Takes a claim, once it is durable and the chain backs it.
    pub async fn take(&self, jet: &Jet, tab: &Tab, payment: Payment) -> Result<()> {
        let taken = self.judge(jet, tab, payment).await;
        jet.metrics.claims.get_or_create(&[("outcome", if taken.is_ok() { "taken" } else { "refused" })]).inc();
        taken.map_err(|error| if error.code == crate::Code::Payment { self.refusal(error) } else { error })
    }

    async fn judge(&self, jet: &Jet, Tab { line, meter }: &Tab, payment: Payment) -> Result<()> {
        let (Payment { claim, from }, meter) = (&payment, *meter);
        ensure!(claim.payer == line.key.payer, Payment, "the claim is from another payer than the meter's");
        let max = claim.check_for(self.terms.rail, self.terms.account, &*self.chain)?;
        claim.check_time(now(), SHORTEST_MARGIN.max(2 * self.config.settle_every.as_millis() as u64))?;

        let _turn = line.turn.lock().await;
        let (total, is_known) = {
            let book = line.book.lock();
            (book.total, book.claim.is_some())
        };
        ensure!(max > total, Payment, "the claim's maximum must be above the last, which is {total}");
        ensure!(*from == total, Payment, "the claim adds to {from}, and the line has moved to {total}");

        let funding = self.chain.fundings(claim.rail.chain_id, std::slice::from_ref(claim)).await;
        match funding.and_then(|funding| funding[0].check(max).map(|()| funding[0])) {
            Ok(Funding { spent, .. }) if spent > total => {
                line.book.lock().total = spent;
                Err(error!(Payment, "{spent} units have been drawn on the line already"))
            }
            Ok(_) => line.change(jet, move |book| credit(book, meter, &payment)).await,
            // It may be for work that was done on credit. A stranger's cannot be, and would cost nothing to make.
            Err(error) if is_known => {
                line.change(jet, move |book| book.unchecked = Some((meter, payment.clone()))).await.and(Err(error))
            }
            Err(error) => Err(error),
        }
    }

    /// Writes the meters that have run, and lets go of the lines that nobody uses.
    pub(super) async fn save_meters(&self, jet: &Jet) -> Result<()> {
        let mut open = self.lines.0.lock().await;
        open.retain(|_, line| Arc::strong_count(line) > 1 || line.has_changed.load(Ordering::Relaxed));
        let changed: Vec<_> = open.values().filter(|line| line.has_changed.load(Ordering::Relaxed)).cloned().collect();
        drop(open);
        let save = async |line: Arc<Line>| {
            let Ok(_turn) = line.turn.try_lock() else { return Ok(()) };
            line.has_changed.store(false, Ordering::Relaxed);
            let (key, book) = (line.key, line.book.lock().clone());
            let saved = jet.index.write_lazily(move |db| lines::save(db, key, &book, false)).await;
            saved.inspect_err(|_| line.has_changed.store(true, Ordering::Relaxed))
        };
        futures_util::future::join_all(changed.into_iter().map(save)).await.into_iter().collect()
    }
}

impl Line {
    /// Makes a change on disk, and only then in memory, where the meters go on running meanwhile.
    async fn change(&self, jet: &Jet, change: impl Fn(&mut Book)) -> Result<()> {
        let (key, mut book) = (self.key, self.book.lock().clone());
        change(&mut book);
        jet.index.write(move |db| lines::save(db, key, &book, true)).await?;
        change(&mut self.book.lock());
        Ok(())
    }
}
