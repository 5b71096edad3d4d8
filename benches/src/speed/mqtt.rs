//! Just enough of an MQTT 3.1.1 client, so that the load costs little beside the broker's work.

use anyhow::{Result, ensure};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use super::data::Series;

pub(super) struct Mqtt {
    stream: BufReader<TcpStream>,
    unsent: Vec<u8>,
    id: u16,
}

pub(super) fn payload((time, value): &(i64, f64)) -> String {
    format!(r#"{{"value":{value},"time":{time}}}"#)
}

fn text(text: &str) -> Vec<u8> {
    [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()
}

impl Mqtt {
    pub(super) async fn connect(port: u16) -> Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        stream.set_nodelay(true)?;
        let mut this = Self { stream: BufReader::with_capacity(64 << 10, stream), unsent: Vec::new(), id: 0 };
        this.push(0x10, &[b"\0\x04MQTT\x04\x02\0\0", &text(&dssp_broker::unique_token())]);
        ensure!(this.next().await? == (0x20, vec![0, 0]), "the broker refuses the connection");
        Ok(this)
    }

    fn push(&mut self, first: u8, parts: &[&[u8]]) {
        let mut length: usize = parts.iter().map(|part| part.len()).sum();
        self.unsent.push(first);
        while length > 127 {
            self.unsent.push(length as u8 | 128);
            length >>= 7;
        }
        self.unsent.push(length as u8);
        parts.iter().for_each(|part| self.unsent.extend_from_slice(part));
    }

    /// The next packet. Before it would wait, it sends all that was pushed.
    async fn next(&mut self) -> Result<(u8, Vec<u8>)> {
        if self.stream.buffer().is_empty() {
            self.stream.write_all(&std::mem::take(&mut self.unsent)).await?;
        }
        let (first, mut length) = (self.stream.read_u8().await?, 0);
        for shift in [0, 7, 14, 21] {
            let byte = self.stream.read_u8().await?;
            length |= usize::from(byte & 127) << shift;
            if byte < 128 {
                break;
            }
        }
        let mut body = vec![0; length];
        self.stream.read_exact(&mut body).await?;
        Ok((first, body))
    }

    /// Sends at QoS 1 with `window` messages in flight, and returns when all are acknowledged.
    pub(super) async fn publish(
        &mut self,
        mut messages: impl Iterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
        window: usize,
    ) -> Result<()> {
        let mut open = 0;
        loop {
            for (topic, payload) in messages.by_ref().take(window - open) {
                self.push_publish(topic.as_ref(), payload.as_ref());
                open += 1;
            }
            if open == 0 {
                return Ok(());
            }
            self.acknowledged(1).await?;
            open -= 1;
        }
    }

    /// Sends one message at QoS 1, and does not wait.
    pub(super) async fn send(&mut self, topic: &str, payload: &str) -> Result<()> {
        self.push_publish(topic, payload);
        Ok(self.stream.write_all(&std::mem::take(&mut self.unsent)).await?)
    }

    fn push_publish(&mut self, topic: &str, payload: &str) {
        self.id = self.id % u16::MAX + 1;
        self.push(0x32, &[&text(topic), &self.id.to_be_bytes(), payload.as_bytes()]);
    }

    pub(super) async fn acknowledged(&mut self, count: usize) -> Result<()> {
        for _ in 0..count {
            ensure!(self.next().await?.0 == 0x40, "the broker sent no PUBACK");
        }
        Ok(())
    }

    /// Sends one sensor's history.
    pub(super) async fn load(&mut self, sensor: &str, kind: &str, series: &Series) -> Result<()> {
        let array = |part: &[(i64, f64)]| format!("[{}]", Vec::from_iter(part.iter().map(payload)).join(","));
        let topic = format!("sensors/{sensor}/{kind}");
        self.publish(Vec::from_iter(series.chunks(4096).map(|part| (&topic, array(part)))).into_iter(), 8)
            .await
    }

    pub(super) async fn subscribe(&mut self) -> Result<()> {
        self.push(0x82, &[&[0, 1], &text("sensors/#"), &[1]]);
        ensure!(self.next().await? == (0x90, vec![0, 1, 1]), "the broker refuses the subscription");
        Ok(())
    }

    /// Takes and acknowledges so many messages.
    pub(super) async fn receive(&mut self, count: usize) -> Result<()> {
        for _ in 0..count {
            let (first, body) = self.next().await?;
            ensure!(first == 0x32, "the broker sent no PUBLISH at QoS 1");
            self.push(0x40, &[&body[2 + usize::from(body[1])..][..2]]);
        }
        Ok(())
    }
}
