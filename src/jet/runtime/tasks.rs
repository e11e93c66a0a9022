use std::time::Duration;

use tokio::time::timeout;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{Result, error::error};

/// How long each stage of a shutdown waits for work under way.
pub const SHUTDOWN_GRACE: Duration = Duration::from_secs(3);

/// Runs work that keeps a core busy, away from the threads that move blocks.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| error!(Offline, "the Jet is shutting down"))?
}

/// Tasks that stop together.
#[derive(Clone, Default)]
pub struct TaskGroup {
    pub stop: CancellationToken,
    pub tasks: TaskTracker,
}

impl TaskGroup {
    /// Runs a task that is simply dropped at shutdown.
    pub fn spawn_until_stopped(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    pub async fn shut_down(&self) {
        self.stop.cancel();
        self.tasks.close();
        // What is still running was never acknowledged, so nothing is lost with it.
        let _ = timeout(SHUTDOWN_GRACE, self.tasks.wait()).await;
    }
}
