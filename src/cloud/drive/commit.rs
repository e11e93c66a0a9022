//! Turning the calls that are waiting into one new pointer.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};

use super::{
    Drive,
    edits::Draft,
    page::{Entry, FileRef, Removal, State, TreePage, size_of},
    pointer::View,
    queue::{Ready, Ticket},
    tree::{self, Edit, Rewrite},
};
use crate::{
    Code, Result,
    error::error,
    format::{
        codec::List,
        pointer::{Pointer, Stamp},
    },
    host::{flow::in_order, random},
    protocol::drive::{LONGEST_TURN, Swap},
};

const LARGEST_BATCH: usize = 1024;
/// With turns, one is the rule. More are needed if a turn runs out, or a connection is lost.
const ATTEMPTS: usize = 24;
/// While other calls finish storing at least this often, a commit waits for them, up to so many times.
const LINGER: (Duration, usize) = (Duration::from_millis(20), 50);
/// Past so many bytes, a pointer's removals move to a page. It keeps so many such pages.
const REMOVALS: (usize, usize) = (4 << 10, 16);

type Outcomes = Vec<Result<Option<Entry>>>;

/// What came of an attempt.
enum Attempt {
    /// There was nothing to write.
    Idle(Outcomes),
    Proposed(Box<(Swap, State)>),
}

impl Drive {
    /// A place in line for a call that touches these keys.
    pub(super) fn enter(self: &Rc<Self>, keys: Vec<String>) -> Ticket {
        let drive = self.clone();
        let wake = move || {
            if !drive.is_committing.replace(true) {
                drive.clock.spawn(drive.clone().commit_all().boxed_local());
            }
        };
        self.queue.enter(keys, Box::new(wake))
    }

    /// It runs apart from the calls, so that an abort never leaves a swap half done.
    async fn commit_all(self: Rc<Self>) {
        let clock = &self.clock;
        loop {
            clock.next_turn().await;
            let mut storing = usize::MAX;
            for _ in 0..LINGER.1 {
                let unready = self.queue.unready();
                if unready == 0 || unready >= std::mem::replace(&mut storing, unready) {
                    break;
                }
                clock.sleep(LINGER.0).await;
            }
            let mut batches = vec![self.queue.take(LARGEST_BATCH)];
            if batches[0].is_empty() {
                return self.is_committing.set(false);
            }
            while let Some(mut batch) = batches.pop() {
                let until = clock.steady_now() + LONGEST_TURN.as_millis() as u64;
                let frees = batch.iter().any(|call| !call.keys.is_empty());
                while frees && self.pause.borrow().strong_count() > 0 && clock.steady_now() < until {
                    clock.sleep(LINGER.0).await;
                }
                match self.commit(&batch).boxed_local().await {
                    Ok(Some(outcomes)) => {
                        batch.into_iter().zip(outcomes).for_each(|(call, outcome)| drop(call.done.send(outcome)))
                    }
                    Ok(None) => {
                        let rest = batch.split_off(batch.len() / 2);
                        batches.extend([rest, batch]);
                    }
                    Err(error) => batch.into_iter().for_each(|call| drop(call.done.send(Err(error.clone())))),
                }
            }
        }
    }

    /// Nothing, if the batch is too large for the quota or for one turn.
    async fn commit(self: &Rc<Self>, batch: &[Ready]) -> Result<Option<Outcomes>> {
        // A swap whose answer was lost may turn out to have been taken.
        let mut proposed: Vec<(Stamp, Outcomes)> = Vec::new();
        let mut stuck_at = None;
        for failures in 0..ATTEMPTS {
            let (_turn, view) = self.tracker.take_turn().await?;
            if let Some(outcomes) = self.taken(&view, &mut proposed) {
                return Ok(Some(outcomes));
            }
            if failures >= 3 && batch.len() > 1 {
                return Ok(None);
            }
            let stamp = self.next_stamp(&view)?;
            let rewrite = Rewrite::new(&self.files, self.term(&view)?);
            let (swap, state) = match self.prepare(&view, batch, &rewrite, stamp, &mut proposed).boxed_local().await {
                Ok(Attempt::Idle(outcomes)) => return Ok(Some(outcomes)),
                Ok(Attempt::Proposed(proposal)) => *proposal,
                Err(error) if error.code == Code::Quota && batch.len() > 1 => return Ok(None),
                Err(error) if error.code == Code::NotFound => match stuck_at.replace(view.sequence()) {
                    Some(sequence) if sequence == view.sequence() => return Err(self.lacking()),
                    _ => continue,
                },
                Err(error) => return Err(error),
            };
            let kept = swap.kept.clone();
            let view = match self.tracker.swap(swap, state).await {
                // A Jet takes removals where it refuses the calls beside them.
                Err(error) if matches!(error.code, Code::Quota | Code::Expired | Code::Denied) && batch.len() > 1 => {
                    return Ok(None);
                }
                outcome => outcome?,
            };
            if self.note_landing(&view, stamp) {
                let made = rewrite.made.borrow();
                let pending = made.iter().chain(batch.iter().flat_map(|call| &call.pending));
                pending.filter(|pending| kept.contains(&pending.file_ref.file)).for_each(|pending| pending.keep());
            }
            if let Some(outcomes) = self.taken(&view, &mut proposed) {
                self.settle_up(&view).await;
                return Ok(Some(outcomes));
            }
        }
        Err(error!(Unavailable, "other writers keep getting ahead of this one: try again on a faster line"))
    }

    /// A stamp vouches for all of its writer's earlier changes, so one that builds on a pointer without them is a new writer.
    fn next_stamp(&self, view: &View) -> Result<Stamp> {
        let (mut last, mut landed) = self.stamps.get();
        let known = |head: &Pointer| head.attempt_of(last.writer);
        let built_on = view.heads.0.first().and_then(known);
        if built_on < landed || view.heads.0.iter().any(|head| known(head) > built_on) {
            (last, landed) = (Stamp { writer: random()?, attempt: 0 }, None);
        }
        self.stamps.set((last.next(view.sequence() + 1), landed));
        Ok(self.stamps.get().0)
    }

    /// Whether the drive has taken an attempt.
    fn note_landing(&self, view: &View, stamp: Stamp) -> bool {
        let Some(head) = view.heads.0.iter().find(|head| head.holds(stamp)) else { return false };
        self.shown.replace(Some(head.clone()));
        self.stamps
            .update(|(last, landed)| (last, if last.writer == stamp.writer { Some(stamp.attempt) } else { landed }));
        true
    }

    fn taken(&self, view: &View, proposed: &mut Vec<(Stamp, Outcomes)>) -> Option<Outcomes> {
        let place = proposed.iter().position(|&(stamp, _)| self.note_landing(view, stamp))?;
        Some(proposed.swap_remove(place).1)
    }

    async fn prepare(
        &self,
        view: &View,
        batch: &[Ready],
        rewrite: &Rewrite<'_>,
        stamp: Stamp,
        proposed: &mut Vec<(Stamp, Outcomes)>,
    ) -> Result<Attempt> {
        if let Some((parents, state)) = self.merge(view, rewrite).boxed_local().await? {
            return self.propose(&parents, stamp, state, rewrite, Vec::new()).await;
        }
        self.check_whole(view)?;
        let find = async |key: &String| {
            let found = tree::find(&self.files, &view.top, key).await?;
            Ok::<_, crate::Error>((key.clone(), (found.clone(), found)))
        };
        let keys = stream::iter(batch.iter().flat_map(|call| &call.keys));
        let entries: BTreeMap<_, _> = in_order(keys.map(find), LARGEST_BATCH).try_collect().await?;
        let mut draft = Draft { entries, sequence: view.sequence() + 1, now: self.tracker.now() };
        let outcomes: Outcomes = batch.iter().map(|call| draft.apply(&call.change)).collect();

        let [before, after] = draft.files();
        let kept: Vec<_> =
            batch.iter().flat_map(|call| &call.pending).filter(|pending| after.contains(&pending.file_ref)).collect();
        let mut state = view.state.clone();
        state.paid_until = self.pay_up(view, batch, &kept).boxed_local().await?;
        let (mut edits, mut removals) = (Vec::<Edit>::new(), Vec::new());
        for (key, (old, new)) in draft.entries {
            match (old, new) {
                (Some(old), None) => removals.push((old.path, draft.sequence)),
                (_, Some(new)) if new.changed == draft.sequence => {
                    edits.push((key, Some(new)));
                    continue;
                }
                _ => continue,
            }
            edits.push((key, None));
        }
        if edits.is_empty() && (state.paid_until == view.state.paid_until || view.sequence() == 0) {
            return Ok(Attempt::Idle(outcomes));
        }
        state.top = rewrite.apply(&view.top, &edits).await?;
        note_removals(&mut state, removals, draft.sequence, rewrite).await?;
        rewrite.freed.borrow_mut().extend(before.into_iter().filter(|file_ref| !after.contains(file_ref)));
        proposed.push((stamp, outcomes));
        let parents = &view.heads.0[..view.heads.0.len().min(1)];
        self.propose(parents, stamp, state, rewrite, kept.iter().map(|pending| pending.file_ref).collect()).await
    }

    async fn propose(
        &self,
        parents: &[Pointer],
        stamp: Stamp,
        state: State,
        rewrite: &Rewrite<'_>,
        mut kept: Vec<FileRef>,
    ) -> Result<Attempt> {
        let mut freed: BTreeMap<_, _> =
            rewrite.freed.take().into_iter().map(|file_ref| (file_ref.file, file_ref)).collect();
        // A page that was made and then taken apart again is only discarded.
        kept.extend(
            rewrite
                .made
                .borrow()
                .iter()
                .map(|pending| pending.file_ref)
                .filter(|file_ref| freed.remove(&file_ref.file).is_none()),
        );
        let swap = Swap {
            pointer: self.tracker.sign(parents, stamp, &state).await?,
            kept: List::new(kept.iter().map(|file_ref| file_ref.file).collect(), "new files")?,
            freed: List::new(
                freed.into_values().map(|file_ref| self.files.deletion(file_ref)).collect::<Result<_>>()?,
                "freed files",
            )?,
        };
        Ok(Attempt::Proposed(Box::new((swap, state))))
    }
}

/// A tree cannot show what has left it, so a watcher learns that from these.
async fn note_removals(state: &mut State, new: Vec<Removal>, sequence: u64, rewrite: &Rewrite<'_>) -> Result<()> {
    state.removals = List::new([state.removals.to_vec(), new].concat(), "removals")?;
    if size_of(&state.removals) > REMOVALS.0 {
        let mut pages = state.earlier_removals.to_vec();
        pages.push(rewrite.write(TreePage::Removals(std::mem::take(&mut state.removals)), sequence).await?);
        if pages.len() > REMOVALS.1 {
            let forgotten = pages.remove(0);
            state.remembered_after = forgotten.changed;
            rewrite.freed.borrow_mut().push(forgotten.file_ref);
        }
        state.earlier_removals = List::new(pages, "pages")?;
    }
    Ok(())
}
