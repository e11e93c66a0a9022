//! The calls that change a drive's entries.

use std::{cell::Cell, rc::Rc};

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};

use super::{
    committer::Committer,
    contents::{Allowance, Contents, Data, EPOCHS, PutOptions, plain, plain_source},
    core::{Condition, Entry, Failure, MAX_OPS, Op, Path},
    files::PendingFile,
    turns::{Ticket, Turns},
};
use crate::{
    Code, Error, Result,
    cloud::storing::{Progress, Source},
    error::{Quoted, ensure},
    format::codec::List,
    host::flow::in_order,
    keys::epoch_ended,
};

/// Once a batch has so many bytes of small contents in its commit, the rest get files.
const MOST_INLINE: usize = 2 << 20;
const STORED_AT_ONCE: usize = 32;

/// One part of a batch.
#[allow(missing_docs)]
pub enum Change<'a> {
    Put { path: String, data: Data<'a>, options: PutOptions },
    Move { from: String, to: String, source: Condition, target: Condition },
    Remove { path: String, condition: Condition },
}

impl Change<'_> {
    fn paths(&self) -> Vec<&str> {
        match self {
            Self::Put { path, .. } | Self::Remove { path, .. } => vec![path],
            Self::Move { from, to, .. } => vec![from, to],
        }
    }

    /// The same again, if its content can be read twice.
    fn again(&self) -> Option<Self> {
        Some(match self {
            Self::Put { path, data: Data::New(content), options } => {
                let source @ Source::Rereadable(_) = plain_source(content)? else { return None };
                Self::Put { path: path.clone(), data: Data::New(plain(source.clone())), options: options.clone() }
            }
            Self::Put { .. } => return None,
            &Self::Move { ref from, ref to, source, target } => {
                Self::Move { from: from.clone(), to: to.clone(), source, target }
            }
            Self::Remove { path, condition } => Self::Remove { path: path.clone(), condition: *condition },
        })
    }
}

/// Names the path in an error.
pub fn at(path: &str) -> impl Fn(Error) -> Error {
    move |error| if path.is_empty() { error } else { error.at(Quoted(path)) }
}

pub struct Writer {
    pub committer: Rc<Committer>,
    pub contents: Contents,
    pub turns: Turns,
    pub is_shared: bool,
}

impl Writer {
    /// Makes all of the changes or none, and gives the entry that each leaves.
    pub async fn batch(
        &self,
        mut changes: Vec<Change<'_>>,
        on_progress: &dyn Fn(usize, Progress),
    ) -> Result<Vec<Option<Rc<Entry>>>> {
        ensure!(changes.len() <= MAX_OPS, Invalid, "a batch has at most {MAX_OPS} changes, not {}", changes.len());
        let (mut keys, mut names) = (Vec::new(), Vec::new());
        for paths in changes.iter().map(Change::paths) {
            keys.extend(
                paths.iter().map(|path| Ok(Path::new(path).map_err(at(paths[0]))?.key)).collect::<Result<Vec<_>>>()?,
            );
            names.push(paths[0].to_owned());
        }
        let named = |error| if let [only] = &names[..] { at(only)(error) } else { error };
        let (mut ticket, mut may_reuse, mut has_made_room) = (Some(self.turns.enter(keys, false)), true, false);
        while !changes.is_empty() {
            let again: Option<Vec<_>> = changes.iter().map(Change::again).collect();
            let is_first = |path: &Path| {
                let is_waiting = |ticket: &Ticket| ticket.until_first().now_or_never().is_none();
                names.iter().filter(|name| *name == path.text()).count() == 1
                    && !ticket.as_ref().is_some_and(is_waiting)
                    && self.committer.is_idle_for(&path.key)
            };
            let allowance = Allowance {
                inline: Cell::new(MOST_INLINE),
                is_first: &is_first,
                // Should the keys be taken meanwhile, the content is stored again.
                may_reuse: may_reuse && again.is_some(),
                is_alone: names.len() == 1,
            };
            let prepare = async |(index, change)| {
                self.prepare(change, &allowance, &|progress| on_progress(index, progress))
                    .await
                    .map_err(at(&names[index]))
            };
            let prepared = in_order(stream::iter(changes.into_iter().enumerate()).map(prepare), STORED_AT_ONCE)
                .try_collect::<Vec<_>>()
                .await;
            let (ops, pending): (Vec<Op>, Vec<_>) = match (prepared, again) {
                (Err(error), again) if error.code == Code::Quota && !std::mem::replace(&mut has_made_room, true) => {
                    let has_room = self.committer.make_room().boxed_local().await;
                    changes = again.filter(|_| has_room).ok_or(error)?;
                    continue;
                }
                (prepared, again) => {
                    changes = again.unwrap_or_default();
                    prepared?.into_iter().unzip()
                }
            };
            match self.submit(&mut ticket, ops, pending.into_iter().flatten().collect()).await.map_err(named)? {
                Ok(entries) => return Ok(entries),
                Err((_, Failure::Exposed, _)) if !changes.is_empty() && std::mem::take(&mut may_reuse) => {}
                Err((index, _, error)) => return Err(at(&names[index])(error)),
            }
        }
        Ok(Vec::new())
    }

    /// Commits one operation, after the earlier calls to these paths or folders.
    pub async fn apply(&self, paths: &[&Path], op: Op, pending: Option<PendingFile>) -> Result<Option<Rc<Entry>>> {
        let are_folders = paths.iter().any(|path| path.key.ends_with('/'));
        let ticket = self.turns.enter(paths.iter().map(|path| path.key.clone()).collect(), are_folders);
        op.check()?;
        let outcome = self.submit(&mut Some(ticket), vec![op], Vec::from_iter(pending)).await?;
        outcome.map(|mut entries| entries.pop().flatten()).map_err(|(.., error)| error)
    }

    /// Resolves once the earlier calls to a path have their outcomes. Later ones wait until the ticket is dropped.
    pub async fn after_earlier(&self, path: &Path) -> Result<Ticket<'_>> {
        let ticket = self.turns.enter(vec![path.key.clone()], false);
        ticket.until_first().await;
        if !self.committer.is_idle_for(&path.key) {
            drop(self.committer.submit(List::default(), Vec::new()).await?);
        }
        Ok(ticket)
    }

    async fn submit(
        &self,
        ticket: &mut Option<Ticket<'_>>,
        mut ops: Vec<Op>,
        pending: Vec<PendingFile>,
    ) -> Result<Result<Vec<Option<Rc<Entry>>>, (usize, Failure, Error)>> {
        if let Some(ticket) = ticket {
            ticket.until_first().await;
        }
        let mut pending: Vec<_> = pending.into_iter().map(Rc::new).collect();
        let may_be_stored_again =
            self.is_shared && !pending.is_empty() || ops.iter().any(|op| matches!(op, Op::Put { reuses: Some(_), .. }));
        for _ in 0..EPOCHS {
            let outcome = self.committer.submit(List::new(ops.clone(), "changes")?, pending.clone());
            // What may have to be stored again keeps its place.
            ticket.take_if(|_| !may_be_stored_again);
            match outcome.await {
                Err(error) if error == epoch_ended() => {
                    self.contents.seal_again(&mut ops, &mut pending).boxed_local().await?
                }
                outcome => {
                    // Another member's checkpoint may be what tells of it.
                    let at = |index: usize| index.min(ops.len() - 1);
                    return Ok(
                        outcome?.map_err(|(index, failure)| (at(index), failure, failure.to_error(&ops[at(index)])))
                    );
                }
            }
        }
        Err(epoch_ended())
    }

    async fn prepare(
        &self,
        change: Change<'_>,
        allowance: &Allowance<'_>,
        on_progress: &dyn Fn(Progress),
    ) -> Result<(Op, Option<PendingFile>)> {
        let op = match change {
            Change::Put { path, data, options } => {
                return self.contents.put(Path::new(&path)?, data, &options, allowance, on_progress).await;
            }
            Change::Move { from, to, source, target } => {
                Op::Move { from: Path::new(&from)?, to: Path::new(&to)?, source, target }
            }
            Change::Remove { path, condition } => Op::Remove { path: Path::new(&path)?, condition },
        };
        Ok((op, None))
    }
}
