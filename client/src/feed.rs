//! Takes results and listings off the bus as they come, however slowly they are used.
//!
//! The client library would hold thousands of messages of any size for a reader that has stopped,
//! and then drop more without a word.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use dssp_broker::{Owned, nats::Subscription};
use dssp_schemas::{Listings, decode};
use serde::Deserialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};

use crate::Client;

const MAX_HELD_BYTES: usize = 16 << 20;
/// A result that was lost on the way is noticed within this time, even if none follows it.
const BETWEEN_LISTINGS: Duration = Duration::from_secs(1);

pub(crate) struct Feed {
    /// Unbounded in name only: each holds its share of `MAX_HELD_BYTES`. It ends with the connection.
    pub results: mpsc::UnboundedReceiver<(Bytes, OwnedSemaphorePermit)>,
    pub listings: watch::Receiver<Listings>,
    dropped: Arc<AtomicU64>,
    _tasks: [Owned; 2],
}

#[derive(Deserialize)]
struct Numbered {
    #[serde(rename = "number")]
    _number: u64,
}

impl Feed {
    pub(crate) fn new(client: &Client, mut subscription: Subscription) -> Self {
        let ((sender, results), (lister, listings)) =
            (mpsc::unbounded_channel(), watch::channel(Listings::default()));
        let (room, dropped, client) =
            (Arc::new(Semaphore::new(MAX_HELD_BYTES)), Arc::<AtomicU64>::default(), client.clone());
        let counter = dropped.clone();
        let take =
            async move {
                while let Ok(message) = subscription.next().await {
                    match room.clone().try_acquire_many_owned(message.payload().len().max(256) as u32) {
                        // A copy, as the original would keep the connection's whole read buffer alive.
                        Ok(held) => drop(sender.send((Bytes::copy_from_slice(message.payload()), held))),
                        // A standing query's result can be read from its log.
                        Err(_) => drop(counter.fetch_add(
                            decode::<Numbered>(message.payload()).is_err().into(),
                            Ordering::Relaxed,
                        )),
                    }
                }
            };
        let list = async move {
            loop {
                tokio::time::sleep(BETWEEN_LISTINGS).await;
                if let Ok(all) = client.listings().await {
                    lister.send_replace(all);
                }
            }
        };
        Self { results, listings, dropped, _tasks: [Owned::spawn(take), Owned::spawn(list)] }
    }

    /// How many results of one-off queries found no room since this was last asked.
    pub(crate) fn take_dropped(&self) -> u64 {
        self.dropped.swap(0, Ordering::Relaxed)
    }
}
