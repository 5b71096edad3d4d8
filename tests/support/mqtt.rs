//! MQTT clients: rumqttc for ordinary use, and bare bytes for the rest.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use rumqttc::{Client, Event, MqttOptions, Packet, QoS};

use super::PATIENCE;

/// Publishes at QoS 1, in order, and returns once all is acknowledged.
pub(crate) fn publish_all<P: Into<Vec<u8>>>(
    port: u16,
    messages: impl IntoIterator<Item = (impl Into<String>, P)>,
) {
    let messages: Vec<_> = messages.into_iter().collect();
    let mut options = MqttOptions::new(format!("test-{}", fastrand::u32(..)), "127.0.0.1", port);
    options.set_max_packet_size(32 << 20, 32 << 20).set_inflight(15);
    let ((client, mut connection), count) = (Client::new(options, messages.len() + 1), messages.len());
    for (topic, payload) in messages {
        client.publish(topic, QoS::AtLeastOnce, false, payload).unwrap();
    }
    let acknowledged = connection
        .iter()
        .map(Result::unwrap)
        .filter(|event| matches!(event, Event::Incoming(Packet::PubAck(_))));
    assert_eq!(acknowledged.take(count).count(), count);
}

/// Text with its length before it.
pub(crate) fn string(text: &str) -> Vec<u8> {
    [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()
}

pub(crate) fn packet(first: u8, parts: &[&[u8]]) -> Vec<u8> {
    let (body, mut bytes) = (parts.concat(), vec![first]);
    let mut length = body.len();
    while length > 127 {
        bytes.push(length as u8 | 128);
        length >>= 7;
    }
    [bytes, vec![length as u8], body].concat()
}

pub(crate) struct RawMqtt {
    pub stream: TcpStream,
    level: u8,
}

impl RawMqtt {
    pub(crate) fn open(port: u16, level: u8) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).and_then(|()| stream.set_nodelay(true)).unwrap();
        Self { stream, level }
    }

    /// `level` is 3, 4 or 5. `rest` follows the client id. Gives the CONNACK's flags and code too.
    pub(crate) fn connect_with(port: u16, level: u8, id: &str, flags: u8, rest: &[u8]) -> (Self, [u8; 2]) {
        let mut client = Self::open(port, level);
        let name = string(if level == 3 { "MQIsdp" } else { "MQTT" });
        client
            .send(&packet(0x10, &[&name, &[level, flags, 0, 60], client.no_properties(), &string(id), rest]));
        let (first, body) = client.next().unwrap();
        assert_eq!(first, 0x20);
        (client, [body[0], body[1]])
    }

    pub(crate) fn connect(port: u16, level: u8) -> Self {
        let (client, answer) = Self::connect_with(port, level, &format!("raw-{}", fastrand::u32(..)), 2, b"");
        assert_eq!(answer, [0, 0]);
        client
    }

    fn no_properties(&self) -> &'static [u8] {
        if self.level == 5 { &[0] } else { &[] }
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) {
        let _closed = self.stream.write_all(bytes);
    }

    /// `flags` are the low bits of the first byte. The packet id is 7.
    pub(crate) fn publish(&mut self, flags: u8, topic: &str, payload: &[u8]) {
        let id: &[u8] = if flags & 6 == 0 { &[] } else { &[0, 7] };
        self.send(&packet(0x30 | flags, &[&string(topic), id, self.no_properties(), payload]));
    }

    /// Gives the code granted.
    pub(crate) fn subscribe(&mut self, filter: &str) -> u8 {
        self.send(&packet(0x82, &[&[0, 1], self.no_properties(), &string(filter), &[1]]));
        let (first, body) = self.next().unwrap();
        assert_eq!(first, 0x90);
        body[body.len() - 1]
    }

    /// A packet's first byte and its body, or `None` if the broker has closed the connection.
    pub(crate) fn next(&mut self) -> Option<(u8, Vec<u8>)> {
        let mut byte = || {
            let mut one = [0];
            match self.stream.read_exact(&mut one) {
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => panic!("the broker hangs"),
                read => read.ok().map(|()| one[0]),
            }
        };
        let (first, mut length) = (byte()?, 0);
        for shift in [0, 7, 14, 21] {
            let digit = byte()?;
            length |= usize::from(digit & 127) << shift;
            if digit < 128 {
                break;
            }
        }
        let mut body = vec![0; length];
        self.stream.read_exact(&mut body).ok().map(|()| (first, body))
    }

    /// The next message, as `topic payload`, with `retained ` before it if it is marked so.
    pub(crate) fn message(&mut self) -> String {
        let (first, body) = self.next().unwrap();
        assert_eq!(first & 0xfe, 0x30);
        let (topic, rest) = body[2..].split_at(body[1].into());
        let [topic, payload] = [topic, &rest[self.no_properties().len()..]].map(String::from_utf8_lossy);
        format!("{}{topic} {payload}", if first & 1 == 1 { "retained " } else { "" })
    }
}
