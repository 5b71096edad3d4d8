//! Sends readings at QoS 1, and sends again whatever a lost connection left unacknowledged.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, bail};
use dssp_broker::{
    Trouble,
    mqtt::{Remote, describe},
};
use dssp_protocol::Location;
use dssp_readings::topic_for;
use dssp_schemas::{Encoding, Time};
use rumqttc::{
    Outgoing,
    v5::{
        AsyncClient, ConnectionError, Event,
        mqttbytes::{
            QoS,
            v5::{ConnectReturnCode, Packet, PubAckReason},
        },
    },
};
use serde::Serialize;
use tokio::sync::mpsc;

use crate::{Outlet, Sample};

const BUFFERED_READINGS: usize = 8192;
const READINGS_PER_MESSAGE: usize = 1000;
const WINDOW: usize = 256;
const WINDOW_READINGS: usize = 16_384;
/// A broker that has never answered is more likely a wrong address than a restart.
const FIRST_CONTACT: Duration = Duration::from_secs(3);

/// How long to go on trying when the broker has gone.
#[derive(Debug, Clone, Copy)]
pub enum Patience {
    For(Duration),
    Endless,
}

#[derive(Debug, Default)]
pub struct Delivered {
    pub acknowledged: u64,
    /// Readings in messages that the edge acknowledged but said it could not take, by reason.
    pub rejected: BTreeMap<String, u64>,
}

#[derive(Serialize)]
struct Item<'a> {
    value: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lat: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lon: Option<f64>,
    /// Keeps a time in 1970 from being taken for a clock that was never set.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    archive: bool,
}

struct Message {
    topic: String,
    payload: Vec<u8>,
    readings: usize,
}

/// One message for each sensor and kind, or several if it has many readings.
fn messages(samples: &[Sample]) -> Vec<Message> {
    let mut groups: BTreeMap<_, Vec<Item<'_>>> = BTreeMap::new();
    for Sample { sensor, kind, value, time, unit, location } in samples {
        let (lat, lon) = (location.map(Location::lat), location.map(Location::lon));
        let archive = time.is_some_and(|time| time.micros() < 400 * 86_400_000_000);
        groups.entry((sensor, kind)).or_default().push(Item {
            value: *value,
            time: *time,
            unit: unit.as_deref(),
            lat,
            lon,
            archive,
        });
    }
    let message = |topic: String, items: &[Item<'_>]| {
        let payload =
            if let [only] = items { Encoding::Json.encode(only) } else { Encoding::Json.encode(&items) };
        Message { topic, payload, readings: items.len() }
    };
    let parts = groups.iter().flat_map(|((sensor, kind), all)| {
        all.chunks(READINGS_PER_MESSAGE).map(|part| message(topic_for(sensor, kind), part))
    });
    parts.collect()
}

struct Sender<F> {
    samples: mpsc::Receiver<Sample>,
    ended: bool,
    /// Not yet handed to the client; handed over but with no packet id yet; and awaiting their acknowledgement.
    unsent: VecDeque<Message>,
    queued: VecDeque<Message>,
    in_flight: HashMap<u16, (u64, Message)>,
    sent: u64,
    last_contact: Option<Instant>,
    delivered: Delivered,
    progress: F,
    trouble: Trouble,
}

/// Runs `source` on a thread of its own, and returns once all its readings are acknowledged.
/// `progress` is told the number acknowledged so far.
pub async fn deliver<T: Send + 'static>(
    remote: &Remote,
    patience: Patience,
    source: impl FnOnce(Outlet<'_>) -> Result<T> + Send + 'static,
    progress: impl FnMut(&Delivered),
) -> Result<(T, Delivered)> {
    let ((outlet, samples), (finish, finished)) =
        (mpsc::channel(BUFFERED_READINGS), tokio::sync::oneshot::channel());
    // Not a blocking task: the runtime would wait at exit for a source that waits for its input.
    std::thread::Builder::new().spawn(move || {
        let _ = finish.send(source(&mut |sample| {
            outlet.blocking_send(sample).map_err(|_| anyhow!("delivery has stopped"))
        }));
    })?;
    let (unsent, queued, in_flight, delivered, trouble) = Default::default();
    let mut sender = Sender {
        samples,
        ended: false,
        unsent,
        queued,
        in_flight,
        sent: 0,
        last_contact: None,
        delivered,
        progress,
        trouble,
    };
    let (started, id) = (Instant::now(), format!("dssp-{}", dssp_broker::unique_token()));
    while let Err(error) = sender.session(remote, &id).await? {
        let refused = matches!(
            error,
            ConnectionError::ConnectionRefused(
                ConnectReturnCode::NotAuthorized | ConnectReturnCode::BadUserNamePassword
            )
        );
        let given_up = match (patience, sender.last_contact) {
            (_, None) => started.elapsed() > FIRST_CONTACT,
            (Patience::For(limit), Some(last)) => last.elapsed() > limit,
            (Patience::Endless, Some(_)) => false,
        };
        if refused || given_up {
            bail!(
                "cannot publish to {remote}: {}; {} readings were acknowledged",
                describe(&error),
                sender.delivered.acknowledged
            );
        }
        if sender.last_contact.is_some() {
            sender.trouble.report(format_args!("lost {remote}; trying again"));
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    Ok((finished.await??, sender.delivered))
}

impl<F: FnMut(&Delivered)> Sender<F> {
    /// One connection. The inner error is one that another connection may not have.
    async fn session(&mut self, remote: &Remote, id: &str) -> Result<Result<(), ConnectionError>> {
        let earlier: BTreeMap<u64, Message> = self.in_flight.drain().map(|(_, numbered)| numbered).collect();
        self.unsent =
            earlier.into_values().chain(self.queued.drain(..)).chain(self.unsent.drain(..)).collect();
        let (client, mut events) = AsyncClient::new(remote.options(id), WINDOW + 1);
        let (mut batch, mut outstanding, mut connected) = (Vec::new(), 0, false);
        loop {
            // Polling is not safe to abandon halfway, so one poll is kept going until it ends.
            let mut poll = std::pin::pin!(events.poll());
            let event = loop {
                while self.queued.len() + self.in_flight.len() < WINDOW
                    && outstanding < WINDOW_READINGS
                    && let Some(message) = self.unsent.pop_front()
                {
                    client.try_publish(&message.topic, QoS::AtLeastOnce, false, message.payload.clone())?;
                    outstanding += message.readings;
                    self.queued.push_back(message);
                }
                if connected && self.ended && outstanding == 0 {
                    return Ok(Ok(()));
                }
                tokio::select! {
                    event = &mut poll => break event,
                    count = self.samples.recv_many(&mut batch, BUFFERED_READINGS), if self.unsent.is_empty() && !self.ended => {
                        self.unsent.extend(messages(&batch));
                        self.ended = count == 0;
                        batch.clear();
                    }
                }
            };
            match event {
                Err(error) => return Ok(Err(error)),
                Ok(Event::Incoming(Packet::ConnAck(_))) => {
                    connected = true;
                    self.trouble.clear(format_args!("{remote} is back"));
                    self.last_contact.get_or_insert_with(Instant::now);
                }
                Ok(Event::Outgoing(Outgoing::Publish(id))) => {
                    self.sent += 1;
                    self.in_flight.extend(self.queued.pop_front().map(|message| (id, (self.sent, message))));
                }
                Ok(Event::Incoming(Packet::PubAck(ack))) => {
                    let Some((_, Message { topic, readings, .. })) = self.in_flight.remove(&ack.pkid) else {
                        continue;
                    };
                    if !matches!(ack.reason, PubAckReason::Success | PubAckReason::NoMatchingSubscribers) {
                        bail!("{remote} refuses the topic {topic}: {:?}", ack.reason);
                    }
                    (outstanding, self.last_contact) = (outstanding - readings, Some(Instant::now()));
                    self.delivered.acknowledged += readings as u64;
                    if let Some(why) = ack.properties.and_then(|all| all.reason_string) {
                        let why =
                            if self.delivered.rejected.len() < 20 { why } else { "other reasons".to_owned() };
                        *self.delivered.rejected.entry(why).or_default() += readings as u64;
                    }
                    (self.progress)(&self.delivered);
                }
                // A connection alone is no contact: a broker may take us in and drop us, again and again.
                Ok(Event::Incoming(Packet::PingResp(_))) => self.last_contact = Some(Instant::now()),
                Ok(_) => {}
            }
        }
    }
}
