//! MQTT 3.1, 3.1.1 and 5 on rumqttd's codec, fenced off from the inputs that panic it.

use std::{io, sync::Arc, time::Duration};

use bytes::{BufMut, Bytes, BytesMut};
use rumqttd::protocol::{self, Packet, Protocol, Publish, PublishProperties, v4, v5};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    sync::Semaphore,
};

const SMALL_FRAME: usize = 16 << 10;
/// A large packet holds room that others need, so it may not stall for longer than this.
const LONGEST_STALL: Duration = Duration::from_secs(20);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Version {
    /// 3.1 and 3.1.1, which differ only in how they connect.
    Three,
    Five,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("a packet is malformed")]
    Malformed,
    /// With the topic, if it was a publish.
    #[error("a packet is too large")]
    TooLarge(String),
}

/// Cuts a stream into whole packets. The v5 decoder cannot tell a malformed packet from half of one.
pub(super) struct Frames<R> {
    stream: R,
    buffer: BytesMut,
    /// Shared by all connections: the bytes that half-received large packets may hold.
    room: Arc<Semaphore>,
    /// How long the stream may be silent. It bounds each read, as a slow link is still a live one.
    patience: Duration,
}

impl<R: AsyncRead + Unpin> Frames<R> {
    pub(super) fn new(stream: R, room: Arc<Semaphore>) -> Self {
        Self { stream, buffer: BytesMut::new(), room, patience: Duration::ZERO }
    }

    async fn fill(&mut self, length: usize) -> io::Result<()> {
        while self.buffer.len() < length {
            self.buffer.reserve((length - self.buffer.len()).max(2048));
            if tokio::time::timeout(self.patience, self.stream.read_buf(&mut self.buffer)).await?? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    }

    pub(super) async fn next(&mut self, limit: usize, patience: Duration) -> Result<BytesMut, Fault> {
        self.patience = patience;
        let (header, body) = loop {
            match v4::length(self.buffer.get(1..).unwrap_or_default().iter()) {
                Ok((digits, body)) => break (1 + digits, body),
                Err(protocol::Error::InsufficientBytes(_)) => self.fill(self.buffer.len() + 1).await?,
                Err(_) => return Err(Fault::Malformed),
            }
        };
        if body > limit {
            let mut topic = String::new();
            if self.buffer[0] >> 4 == 3 {
                self.fill(header + 2).await?;
                let length = usize::from(u16::from_be_bytes([self.buffer[header], self.buffer[header + 1]]));
                self.fill(header + 2 + length.min(256)).await?;
                topic = String::from_utf8_lossy(&self.buffer[header + 2..][..length.min(256)]).into_owned();
            }
            return Err(Fault::TooLarge(topic));
        }
        if body <= SMALL_FRAME {
            self.fill(header + body).await?;
            return Ok(self.buffer.split_to(header + body));
        }
        let _held = self.room.clone().acquire_many_owned(body as u32).await;
        self.patience = patience.min(LONGEST_STALL);
        self.fill(header + body).await?;
        // The large allocation goes with the packet, not with the connection.
        let rest = BytesMut::from(&self.buffer.split_off(header + body)[..]);
        Ok(std::mem::replace(&mut self.buffer, rest))
    }
}

fn body(frame: &[u8]) -> Result<&[u8], Fault> {
    let (digits, _) = v4::length(frame.get(1..).unwrap_or_default().iter()).map_err(|_| Fault::Malformed)?;
    Ok(&frame[1 + digits..])
}

/// Reads a connection's first packet. `None` is a version of MQTT that we do not speak.
pub(super) fn decode_connect(frame: BytesMut) -> Result<Option<(Version, Packet)>, Fault> {
    let (version, frame) = match body(&frame)? {
        _ if frame[0] != 0x10 => return Err(Fault::Malformed),
        [0, 4, b'M', b'Q', b'T', b'T', 4, ..] => (Version::Three, frame),
        [0, 4, b'M', b'Q', b'T', b'T', 5, ..] => (Version::Five, frame),
        // The top bit of the level marks a Mosquitto bridge.
        [0, 6, b'M', b'Q', b'I', b's', b'd', b'p', 3 | 0x83, rest @ ..]
        | [0, 4, b'M', b'Q', b'T', b'T', 0x84, rest @ ..] => {
            let mut plain = BytesMut::from(&[0x10][..]);
            v4::write_remaining_length(&mut plain, 7 + rest.len()).map_err(|_| Fault::Malformed)?;
            plain.put_slice(b"\0\x04MQTT\x04");
            plain.put_slice(rest);
            (Version::Three, plain)
        }
        _ => return Ok(None),
    };
    Ok(Some((version, version.read(frame)?)))
}

/// A packet from a connected client.
pub(super) enum Incoming {
    Publish { qos: u8, id: u16, resent: bool, properties: Option<Box<PublishProperties>>, publish: Publish },
    Release(u16),
    Disconnect { keep_will: bool },
    Other(Box<Packet>),
}

impl Version {
    fn read(self, mut frame: BytesMut) -> Result<Packet, Fault> {
        match self {
            Self::Three => v4::V4.read_mut(&mut frame, usize::MAX),
            Self::Five => v5::V5.read_mut(&mut frame, usize::MAX),
        }
        .map_err(|_| Fault::Malformed)
    }

    pub(super) fn decode(self, frame: BytesMut) -> Result<Incoming, Fault> {
        let word = |bytes: &[u8], at: usize| Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
        let body = body(&frame)?;
        match frame[0] {
            first @ 0x30..=0x3f => {
                // The codec keeps the flags and the id private.
                let qos = (first >> 1) & 3;
                let id = word(body, 0).and_then(|topic| word(body, 2 + usize::from(topic))).unwrap_or(0);
                let length = body.len();
                let Packet::Publish(publish, properties) = self.read(frame)? else {
                    return Err(Fault::Malformed);
                };
                // Only payloads are counted against the room for waiting messages.
                if length - publish.payload.len() > SMALL_FRAME {
                    return Err(Fault::TooLarge(String::from_utf8_lossy(&publish.topic).into_owned()));
                }
                Ok(Incoming::Publish {
                    qos,
                    id,
                    resent: first & 8 != 0,
                    properties: properties.map(Box::new),
                    publish,
                })
            }
            0x62 | 0x6a => word(body, 0).map(Incoming::Release).ok_or(Fault::Malformed),
            // The codec refuses a reason that has no properties after it.
            0xe0 => Ok(Incoming::Disconnect { keep_will: body.first().is_some_and(|reason| *reason != 0) }),
            // MQTT 3.1 sets the duplicate flag on a repeated subscribe.
            0x82 | 0x8a | 0xa2 | 0xaa | 0xc0 => Ok(Incoming::Other(self.read(frame)?.into())),
            // No client sends us the rest, as subscribers get QoS 0, and some of them panic the codec.
            _ => Err(Fault::Malformed),
        }
    }

    /// A packet for version three must carry no properties.
    pub(super) fn encode(self, packet: Packet) -> Bytes {
        let mut bytes = BytesMut::new();
        let written = match self {
            Self::Three => v4::V4.write(packet, &mut bytes),
            Self::Five => v5::V5.write(packet, &mut bytes),
        };
        written.map_or_else(|_| Bytes::new(), |_| bytes.freeze())
    }
}
