//! File and database work, kept off the async threads.

/// Runs file or database work off the async threads.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    let span = tracing::Span::current();
    tokio::task::spawn_blocking(move || span.in_scope(work)).await?
}

/// A store that async tasks share.
#[derive(Clone)]
pub struct SharedStore(std::sync::Arc<parking_lot::Mutex<rusqlite::Connection>>);

impl SharedStore {
    pub fn new(db: rusqlite::Connection) -> Self {
        Self(std::sync::Arc::new(db.into()))
    }

    /// Runs `work` alone, off the async threads.
    pub async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut rusqlite::Connection) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let db = self.0.clone();
        blocking(move || work(&mut db.lock())).await
    }
}
