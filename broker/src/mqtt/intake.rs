//! The bounded queue between MQTT connections and the store's one writer.

use std::sync::Arc;

use bytes::Bytes;
use dssp_schemas::Time;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

/// The largest payload taken, in bytes.
pub const MAX_PAYLOAD: usize = 1 << 20;
/// When this much is waiting, connections stop reading, and TCP holds the senders back.
const WAITING_BYTES: usize = 4 << 20;
const BYTES_OF_OVERHEAD: usize = 512;

/// A published message.
#[derive(Debug, Clone)]
pub struct Message {
    pub topic: String,
    pub payload: Bytes,
    /// A broker's retained copy, sent because we subscribed and not because it is new.
    pub replayed: bool,
}

/// What reached a connection.
#[derive(Debug)]
pub enum Arrival {
    Message(Message),
    /// A message that was not taken, for the operator's list of rejects.
    Refused {
        topic: String,
        reason: &'static str,
        detail: String,
    },
    /// Nothing to store. Its receipt shows that all before it is stored.
    Mark,
}

impl Arrival {
    pub(super) fn too_large(topic: String) -> Self {
        Self::Refused {
            topic,
            reason: "too_large",
            detail: format!("a payload may have {MAX_PAYLOAD} bytes"),
        }
    }
}

/// An arrival, and the means to say that it is stored.
#[derive(Debug)]
pub struct Delivery {
    pub arrival: Arrival,
    pub received: Time,
    receipt: oneshot::Sender<Option<String>>,
    room: OwnedSemaphorePermit,
}

impl Delivery {
    /// The bytes that it counts for while it waits.
    pub fn size(&self) -> usize {
        self.room.num_permits()
    }

    /// Lets the acknowledgement go, with why the message was rejected if it was.
    /// A delivery that is dropped instead is never acknowledged.
    pub fn committed(self, rejected: Option<String>) {
        let _ = self.receipt.send(rejected);
    }
}

/// The writer's end. It is unbounded in name only: each delivery holds a share of a bounded budget.
pub type Deliveries = mpsc::UnboundedReceiver<Delivery>;
pub(super) type Receipt = oneshot::Receiver<Option<String>>;

/// The connections' end.
#[derive(Debug, Clone)]
pub struct Intake {
    sender: mpsc::UnboundedSender<Delivery>,
    room: Arc<Semaphore>,
}

impl Intake {
    pub fn new() -> (Self, Deliveries) {
        let (sender, deliveries) = mpsc::unbounded_channel();
        (Self { sender, room: Arc::new(Semaphore::new(WAITING_BYTES)) }, deliveries)
    }

    /// Waits for room, and gives a receipt that resolves after the commit, or fails if there is none.
    pub(super) async fn submit(&self, arrival: Arrival) -> Receipt {
        let size = match &arrival {
            Arrival::Message(message) => message.topic.len() + message.payload.len(),
            Arrival::Refused { topic, .. } => topic.len(),
            Arrival::Mark => 0,
        };
        let (received, (receipt, waiting)) = (Time::now(), oneshot::channel());
        let share = (size + BYTES_OF_OVERHEAD).min(WAITING_BYTES) as u32;
        if let Ok(room) = self.room.clone().acquire_many_owned(share).await {
            let _ = self.sender.send(Delivery { arrival, received, receipt, room });
        }
        waiting
    }
}
