//! Running many futures at once. The futures crate's own combinators are compiled anew for each kind of
//! future, which made a thirtieth of the wasm. These box theirs, and so share one queue.

use std::{
    cell::Cell,
    collections::VecDeque,
    future::poll_fn,
    pin::pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use futures_util::{
    FutureExt, Stream, StreamExt,
    future::LocalBoxFuture,
    stream::{self, FuturesUnordered},
};

use crate::Result;

type Task<'a> = LocalBoxFuture<'a, Result<()>>;

/// Futures that run together, and whose results are taken in the order in which they were added.
pub struct Ordered<'a, T> {
    running: FuturesUnordered<Task<'a>>,
    results: VecDeque<Rc<Cell<Option<T>>>>,
}

impl<T> Default for Ordered<'_, T> {
    fn default() -> Self {
        Self { running: FuturesUnordered::new(), results: VecDeque::new() }
    }
}

impl<'a, T: 'a> Ordered<'a, T> {
    /// Adds a future. It starts when a result is next waited for.
    pub fn push(&mut self, future: impl Future<Output = T> + 'a) {
        let result = Rc::new(Cell::new(None));
        self.results.push_back(result.clone());
        self.running.push(
            future
                .map(move |output| {
                    result.set(Some(output));
                    Ok(())
                })
                .boxed_local(),
        );
    }

    /// How many results have not been taken.
    pub fn pending(&self) -> usize {
        self.results.len()
    }

    /// The next result, or nothing if there is none to come.
    pub async fn next(&mut self) -> Option<T> {
        poll_fn(|context| self.poll_next(context)).await
    }

    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<T>> {
        while let Poll::Ready(Some(_)) = self.running.poll_next_unpin(context) {}
        let Some(first) = self.results.front() else { return Poll::Ready(None) };
        let Some(output) = first.take() else { return Poll::Pending };
        self.results.pop_front();
        Poll::Ready(Some(output))
    }
}

/// The futures' results in order, with at most `limit` of them under way or waiting to be taken.
pub fn in_order<'a, F: Future + 'a>(
    futures: impl Stream<Item = F> + 'a,
    limit: usize,
) -> impl Stream<Item = F::Output> + 'a {
    let (mut futures, mut ordered) = (futures.boxed_local().fuse(), Ordered::default());
    stream::poll_fn(move |context| {
        while ordered.pending() < limit
            && let Poll::Ready(Some(future)) = futures.poll_next_unpin(context)
        {
            ordered.push(future);
        }
        match ready!(ordered.poll_next(context)) {
            None if !futures.is_done() => Poll::Pending,
            output => Poll::Ready(output),
        }
    })
}

/// Runs the futures, at most `limit` at once, until all have ended or one fails.
pub async fn run_all<'a>(
    futures: impl Stream<Item = impl Future<Output = Result<()>> + 'a>,
    limit: usize,
) -> Result<()> {
    run_tasks(&mut pin!(futures.map(FutureExt::boxed_local)), limit).await
}

async fn run_tasks(tasks: &mut (dyn Stream<Item = Task<'_>> + Unpin), limit: usize) -> Result<()> {
    let (mut tasks, mut running) = (tasks.fuse(), FuturesUnordered::new());
    poll_fn(|context| {
        loop {
            while running.len() < limit
                && let Poll::Ready(Some(task)) = tasks.poll_next_unpin(context)
            {
                running.push(task);
            }
            match ready!(running.poll_next_unpin(context)) {
                Some(outcome) => outcome?,
                None => return if tasks.is_done() { Poll::Ready(Ok(())) } else { Poll::Pending },
            }
        }
    })
    .await
}
