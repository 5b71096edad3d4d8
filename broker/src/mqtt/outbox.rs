//! What waits to be written to one client.

use std::io;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncWrite, AsyncWriteExt, BufWriter},
    sync::Notify,
};
use tokio_util::sync::CancellationToken;

/// A client this far behind is disconnected, so that it knows that it missed something.
const MAX_BYTES: usize = 8 << 20;
const BYTES_OF_OVERHEAD: usize = 64;

#[derive(Default)]
struct Waiting {
    packets: Vec<Bytes>,
    bytes: usize,
    finished: bool,
}

#[derive(Default)]
pub(super) struct Outbox {
    waiting: Mutex<Waiting>,
    wake: Notify,
    /// Cancelled to drop the connection.
    pub(super) kicked: CancellationToken,
}

impl Outbox {
    pub(super) fn push(&self, packet: Bytes) {
        let mut waiting = self.waiting.lock();
        waiting.bytes += packet.len() + BYTES_OF_OVERHEAD;
        if waiting.bytes <= MAX_BYTES {
            waiting.packets.push(packet);
            self.wake.notify_one();
        } else if !self.kicked.is_cancelled() {
            tracing::warn!("dropping an MQTT client that is {} MiB behind", MAX_BYTES >> 20);
            self.kicked.cancel();
        }
    }

    /// Lets `drain` return once all so far is written.
    pub(super) fn finish(&self) {
        self.waiting.lock().finished = true;
        self.wake.notify_one();
    }

    pub(super) async fn drain(&self, stream: impl AsyncWrite + Unpin) -> io::Result<()> {
        let mut stream = BufWriter::with_capacity(2048, stream);
        loop {
            self.wake.notified().await;
            let Waiting { packets, finished, .. } = std::mem::take(&mut *self.waiting.lock());
            for packet in packets {
                stream.write_all(&packet).await?;
            }
            stream.flush().await?;
            if finished {
                return stream.shutdown().await;
            }
        }
    }
}
