//! Ownership of background work.

use tokio::task::JoinSet;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tracing::Instrument;

/// A role, starting. The code of an `async fn` is generated again in each crate that
/// awaits it, with all that it spawns; behind a box it is generated once, in its own.
pub type Boxed<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + 'a>>;

/// A task that ends when its handle is dropped.
#[derive(Debug)]
pub struct Owned {
    _handle: AbortOnDropHandle<()>,
}

impl Owned {
    pub fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self { _handle: AbortOnDropHandle::new(tokio::spawn(work.in_current_span())) }
    }
}

/// The long-lived tasks of a role. Dropping it ends them at once; `stop` lets them finish first.
#[derive(Debug, Default)]
pub struct Tasks {
    stopping: CancellationToken,
    graceful: JoinSet<()>,
    others: Vec<Owned>,
}

impl Tasks {
    /// Runs `work` until the role has stopped.
    pub fn spawn(&mut self, work: impl Future<Output = ()> + Send + 'static) {
        self.others.push(Owned::spawn(work));
    }

    /// Runs work that watches the token and returns once it is cancelled.
    pub fn spawn_graceful<F>(&mut self, work: impl FnOnce(CancellationToken) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.graceful.spawn(work(self.stopping.clone()).in_current_span());
    }

    pub async fn stop(mut self) {
        self.stopping.cancel();
        while self.graceful.join_next().await.is_some() {}
    }
}

/// Resolves when work in flight has had its time to finish, after `stopping`.
pub async fn last_orders(stopping: &CancellationToken) {
    stopping.cancelled().await;
    tokio::time::sleep(std::time::Duration::from_secs(5)).await;
}
