//! A Cloud's own count with one Jet, and when it pays.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    rc::Rc,
    time::Duration,
};

use futures_util::FutureExt;
use tokio::sync::Mutex;

use super::{Bill, PaymentClient, Sending};
use crate::{
    Code, Result,
    cloud::connection::{Answer, Connection},
    error::error,
    format::{claim::Claim, evm::Amount},
    host::random,
    protocol::{
        cloud::Reply,
        payment::{MeterId, Payment, Prices, Terms, Work},
    },
};

const DEFAULT_PREPAY: Work = Work::Serve(64 << 20);
/// A debt too small to pay at once is paid after this long.
const PAY_AFTER: Duration = Duration::from_millis(500);
/// A request is given up when it is refused so often while nothing more is paid.
const FRUITLESS_REFUSALS: u32 = 3;

/// See the module's description.
pub struct Meter {
    jet: String,
    pub(super) id: MeterId,
    pub(super) terms: Cell<Terms>,
    /// The most that can have been charged for what has ended: answers, and requests that were lost.
    pub(super) counted: Cell<Amount>,
    /// The same for requests that are under way.
    pub(super) under_way: Cell<Amount>,
    /// What the Jet has taken.
    pub(super) paid: Cell<Amount>,
    /// What is thought to have been charged: the Jet's last word, and what was counted since.
    pub(super) used: Cell<Amount>,
    /// What the waiting requests need, and the most that any of their calls plans to.
    pub(super) wanted: Cell<(Amount, Amount)>,
    /// Signed, and not known to have been taken.
    pub(super) unconfirmed: RefCell<Option<Payment>>,
    /// Signed, and said by the Jet to have lost a race.
    pub(super) overtaken: RefCell<VecDeque<Payment>>,
    /// It need not be verified when the Jet shows it.
    pub(super) last_signed: RefCell<Option<Claim>>,
    /// Held while paying, with how the last attempt ended.
    pub(super) paying: Mutex<Result<()>>,
    will_pay: Cell<bool>,
}

impl Meter {
    pub(super) fn new(jet: &str, terms: Terms) -> Result<Self> {
        Ok(Self {
            jet: jet.to_owned(),
            id: MeterId(random()?),
            terms: Cell::new(terms),
            counted: Cell::new(0),
            under_way: Cell::new(0),
            paid: Cell::new(0),
            used: Cell::new(0),
            wanted: Cell::new((0, 0)),
            unconfirmed: RefCell::default(),
            overtaken: RefCell::default(),
            last_signed: RefCell::default(),
            paying: Mutex::new(Ok(())),
            will_pay: Cell::new(false),
        })
    }

    pub(super) fn is_for(&self, jet: &str, terms: &Terms) -> bool {
        let known = self.terms.get();
        (self.jet.as_str(), known.rail, known.account) == (jet, terms.rail, terms.account)
    }

    pub(super) fn unconfirmed_amount(&self) -> Amount {
        self.unconfirmed.borrow().as_ref().map_or(0, |payment| payment.claim.max.amount() - payment.from)
    }

    pub(super) fn is_in_debt(&self) -> bool {
        self.debt() > 0
    }

    /// What will have been charged after one more request.
    fn with(&self, cost: Amount) -> Amount {
        self.used.get().saturating_add(self.under_way.get()).saturating_add(cost)
    }

    fn debt(&self) -> Amount {
        self.used.get().saturating_sub(self.paid.get())
    }
}

/// A request under way. Unless it is told otherwise, it counts in full when it ends.
struct Count<'a> {
    meter: &'a Meter,
    most: Amount,
    cost: Amount,
    once: Option<&'a Cell<bool>>,
}

impl Drop for Count<'_> {
    fn drop(&mut self) {
        self.meter.under_way.update(|sum| sum - self.most);
        if self.cost > 0 && self.once.is_some_and(|was_counted| was_counted.replace(true)) {
            return;
        }
        self.meter.counted.update(|sum| sum.saturating_add(self.cost));
        self.meter.used.update(|sum| sum.saturating_add(self.cost));
    }
}

/// A request that waits for a payment.
struct PaymentWaiter<'a>(&'a Meter, Amount);

impl Drop for PaymentWaiter<'_> {
    fn drop(&mut self) {
        self.0.wanted.update(|(due, plan)| (due - self.1, if due == self.1 { 0 } else { plan }));
    }
}

impl PaymentClient {
    pub(super) async fn buy(
        self: &Rc<Self>,
        connection: &Rc<Connection>,
        meter: &Rc<Meter>,
        bill: Bill<'_>,
        send: Sending<'_>,
    ) -> Result<Answer> {
        let Terms { prices, credit, .. } = meter.terms.get();

        let prepay = self.payer.prepay.unwrap_or_else(|| prices.of(DEFAULT_PREPAY).max(prices.store));
        let (most, plan) = (prices.of(bill.most), bill.plan.map_or(0, |plan| prices.of(plan).min(prepay)));

        let pay_for = async |due: Amount| {
            meter.wanted.update(|(sum, largest)| (sum + due, largest.max(plan)));
            let _waiter = PaymentWaiter(meter, due);
            self.pay(connection, meter).await
        };

        self.check_budget(meter, most)?;
        if plan > 0 && meter.with(most) > meter.paid.get() {
            // `most` may be far too much, so this only asks whether anything is left.
            pay_for(1).await?;
        }
        let mut refusals = 0;
        while refusals < FRUITLESS_REFUSALS {
            let paid = meter.paid.get();
            meter.under_way.update(|sum| sum + most);
            let mut count = Count { meter, most, cost: most, once: bill.once };
            let answer = send().await;
            count.cost = match &answer {
                Ok((Reply::Chunk(_), block)) => prices.of(Work::Serve(block.len() as u64)).min(most),
                Ok((Reply::Due(_) | Reply::Held(false), _)) => 0,
                // A block that a full Drop turns down has been served all the same.
                Err(error) if !matches!(error.code, Code::Offline | Code::Quota) => 0,
                _ => most,
            };
            drop(count);
            let Ok((Reply::Due(due), _)) = answer else {
                if prepay == 0 && meter.is_in_debt() {
                    self.pay_soon(connection, meter, credit / 3);
                }
                return answer;
            };
            pay_for(due.min(most)).await?;
            refusals = if meter.paid.get() > paid { 0 } else { refusals + 1 };
        }
        Err(error!(Payment, "the Jet asks for more than this Cloud has counted, at {prices}: connect again"))
    }

    /// Work that could not be paid for is not taken on credit either.
    pub(super) fn check_budget(&self, meter: &Meter, cost: Amount) -> Result<()> {
        let is_covered =
            meter.with(cost) <= meter.paid.get().saturating_add(self.left()).saturating_add(meter.unconfirmed_amount());
        is_covered.then_some(()).ok_or_else(|| self.over_budget(meter.terms.get().prices))
    }

    pub(super) fn over_budget(&self, prices: Prices) -> crate::Error {
        let budget = self.payer.budget;
        error!(Payment, "the budget of {budget} units does not cover this, at {prices}: connect with a larger one")
    }

    /// Pays in the background: at once if the debt is large, and else in a moment. A failure shows
    /// when the credit runs out.
    fn pay_soon(self: &Rc<Self>, connection: &Rc<Connection>, meter: &Rc<Meter>, large: Amount) {
        let is_urgent = meter.debt() > large && meter.paying.try_lock().is_ok();
        if !is_urgent && meter.will_pay.replace(true) {
            return;
        }
        let (client, connection, meter) = (self.clone(), connection.clone(), meter.clone());
        let pay = async move {
            if !is_urgent {
                client.host.clock.sleep(PAY_AFTER).await;
                meter.will_pay.set(false);
            }
            if meter.is_in_debt() && (!is_urgent || meter.debt() > large && meter.paying.try_lock().is_ok()) {
                let _ = client.pay_in_turn(&connection, &meter).await;
            }
        };
        self.host.clock.spawn(pay.boxed_local());
    }
}
