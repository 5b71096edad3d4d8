//! One client's connection: it is read in order, and acknowledged in order after each commit.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use dssp_protocol::{TopicFilter, is_topic};
use rumqttd::protocol::{
    ConnAck, ConnAckProperties, ConnectReturnCode, Filter, Packet, PingResp, PubAck, PubAckProperties,
    PubAckReason, PubComp, PubCompReason, PubRec, PubRecReason, Publish, PublishProperties,
    RetainForwardRule, SubAck, SubscribeReasonCode, UnsubAck, UnsubAckReason,
};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    sync::mpsc,
    time::timeout,
};

use super::{
    codec::{Fault, Frames, Incoming, Version, decode_connect},
    hub::{Interest, Link},
    intake::{Arrival, MAX_PAYLOAD, Message, Receipt},
    listener::Shared,
    outbox::Outbox,
    post::Post,
};

pub(super) const HANDSHAKE: Duration = Duration::from_secs(10);
const MAX_CONNECT: usize = 16 << 10;
const MAX_PACKET: usize = MAX_PAYLOAD + (16 << 10);
const MAX_CLIENT_ID: usize = 256;
const MAX_ALIASES: u16 = 32;
/// Unacknowledged messages from one client. Beyond it, the client is not read.
const WINDOW: u16 = 1024;
/// For a client that asks for no keep-alive.
const LONGEST_SILENCE: Duration = Duration::from_secs(36 * 3600);
const LONGEST_SESSION: Duration = Duration::from_secs(7 * 86_400);
/// How long a connection that has ended may take to get its last acknowledgements.
const FAREWELL: Duration = Duration::from_secs(5);

/// MQTT 5 reasons for closing a connection.
const MALFORMED_PACKET: u8 = 0x81;
const SHUTTING_DOWN: u8 = 0x8b;
const PACKET_TOO_LARGE: u8 = 0x95;
const NOT_AUTHORIZED: u8 = 0x87;

/// A message that waits for its commit.
struct Pending {
    receipt: Receipt,
    qos: u8,
    id: u16,
    denied: bool,
    /// For subscribers.
    forward: Option<Post>,
}

/// A will, and how long to hold it back.
type Will = Option<(Post, Duration)>;

struct Client {
    shared: Arc<Shared>,
    link: Arc<Link>,
    silence: Duration,
    keep_for: Duration,
    wants_reasons: bool,
}

pub(super) async fn serve(stream: impl AsyncRead + AsyncWrite, shared: Arc<Shared>) {
    let Some((client, will)) = connection(stream, shared).await else { return };
    let Client { shared, link, keep_for, .. } = &client;
    let expires = shared.hub.lock().detach(link, *keep_for);
    let Some((will, delay)) = will.map(|(will, delay)| (will, delay.min(*keep_for))) else { return };
    // This task holds a client's place, so it must not wait on for one that has come back.
    let due = tokio::time::Instant::now() + delay;
    while tokio::time::Instant::now() < due
        && !shared.stopping.is_cancelled()
        && !shared.hub.lock().has_returned(&link.key, expires)
    {
        tokio::time::sleep_until(due.min(tokio::time::Instant::now() + Duration::from_secs(1))).await;
    }
    let allowed = link.rights.may_write(&will.topic) && shared.still_holds(&link.rights);
    let mut hub = shared.hub.lock();
    if allowed
        && !shared.stopping.is_cancelled()
        && (delay.is_zero() || !hub.has_returned(&link.key, expires))
    {
        // A will says that its sender is gone. Whatever it holds, it is not a measurement.
        hub.publish(&link.key, &will);
    }
}

/// Runs a connection to its end. Gives its client, if one was admitted, with any will that still stands.
async fn connection(stream: impl AsyncRead + AsyncWrite, shared: Arc<Shared>) -> Option<(Client, Will)> {
    let (reader, mut writer) = tokio::io::split(stream);
    let mut frames = Frames::new(reader, shared.room.clone());
    let greeting =
        shared.stopping.run_until_cancelled(timeout(HANDSHAKE, frames.next(MAX_CONNECT, HANDSHAKE))).await;
    match Client::admit(shared, greeting?.ok()?.ok()?).await {
        Ok((client, mut will)) => {
            converse(&client, frames, writer, &mut will).await;
            Some((client, will))
        }
        Err(refusal) => {
            let _ =
                timeout(FAREWELL, async { writer.write_all(&refusal).await.and(writer.shutdown().await) })
                    .await;
            None
        }
    }
}

async fn converse(
    client: &Client,
    mut frames: Frames<impl AsyncRead + Unpin>,
    writer: impl AsyncWrite + Unpin,
    will: &mut Will,
) {
    let Client { shared, link, .. } = client;
    let (queue, pending) = mpsc::channel(WINDOW.into());
    let exchange = async {
        let read = async {
            tokio::select! {
                reason = client.read(&mut frames, queue, will) => reason,
                () = shared.stopping.cancelled() => Some(SHUTTING_DOWN),
                () = shared.withdrawn(&link.rights) => Some(NOT_AUTHORIZED),
                () = link.outbox.kicked.cancelled() => None,
            }
        };
        let acknowledge = client.acknowledge(pending);
        tokio::pin!(acknowledge);
        let reason = tokio::select! {
            biased;
            reason = read => reason,
            () = &mut acknowledge => return,
        };
        let _ = timeout(FAREWELL, acknowledge).await;
        if let (Some(reason), Version::Five) = (reason, link.version) {
            link.outbox.push(Bytes::from(vec![0xe0, 2, reason, 0]));
        }
    };
    let written = link.outbox.drain(writer);
    tokio::pin!(written, exchange);
    tokio::select! {
        () = &mut exchange => {
            link.outbox.finish();
            let _ = timeout(FAREWELL, written).await;
        }
        // What it sent before it went away is still to be read and stored.
        _ = &mut written => exchange.await,
    }
}

fn connack(version: Version, code: ConnectReturnCode) -> Bytes {
    version.encode(Packet::ConnAck(ConnAck { session_present: false, code }, None))
}

impl Client {
    /// Checks a CONNECT. The error is what to send before closing.
    async fn admit(shared: Arc<Shared>, frame: bytes::BytesMut) -> Result<(Self, Will), Bytes> {
        let (version, packet) = (decode_connect(frame).map_err(|_| Bytes::new())?)
            .ok_or_else(|| connack(Version::Three, ConnectReturnCode::RefusedProtocolVersion))?;
        let Packet::Connect(connect, properties, will, will_properties, login) = packet else {
            return Err(Bytes::new());
        };
        let unnamed = connect.client_id.is_empty();
        if connect.client_id.len() > MAX_CLIENT_ID
            || unnamed && !connect.clean_session && version == Version::Three
        {
            return Err(connack(version, ConnectReturnCode::ClientIdentifierNotValid));
        }
        if properties.as_ref().is_some_and(|all| all.authentication_method.is_some()) {
            return Err(connack(version, ConnectReturnCode::BadAuthenticationMethod));
        }
        let rights =
            shared.sign_in(login).await.ok_or_else(|| connack(version, ConnectReturnCode::NotAuthorized))?;
        let id = if unnamed { crate::unique_token() } else { connect.client_id };
        let keep_for = match (version, properties.as_ref().and_then(|all| all.session_expiry_interval)) {
            (Version::Three, _) if !connect.clean_session => LONGEST_SESSION,
            (_, seconds) => Duration::from_secs(seconds.unwrap_or(0).into()).min(LONGEST_SESSION),
        };
        let max_packet =
            properties.as_ref().and_then(|all| all.max_packet_size).map_or(usize::MAX, |n| n as usize);
        let key = (rights.user().to_owned(), id.clone());
        let link = Arc::new(Link { key, version, rights, max_packet, outbox: Outbox::default() });
        let offered = ConnAckProperties {
            receive_max: Some(WINDOW),
            max_packet_size: Some(MAX_PACKET as u32),
            topic_alias_max: Some(MAX_ALIASES),
            assigned_client_identifier: unnamed.then_some(id),
            subscription_identifiers_available: Some(0),
            shared_subscription_available: Some(0),
            ..ConnAckProperties::default()
        };
        {
            // Under one lock, so that no message for a resumed session gets ahead of the CONNACK.
            let mut hub = shared.hub.lock();
            let session_present = hub.attach(&link, connect.clean_session);
            let accepted = ConnAck { session_present, code: ConnectReturnCode::Success };
            link.outbox.push(version.encode(Packet::ConnAck(accepted, Some(offered))));
        }
        let silence = match connect.keep_alive {
            0 => LONGEST_SILENCE,
            seconds => Duration::from_millis(1500 * u64::from(seconds)),
        };
        let wants_reasons = version == Version::Five
            && max_packet > 1024
            && properties.is_none_or(|all| all.request_problem_info != Some(0));
        Ok((
            Self { shared, link, silence, keep_for, wants_reasons },
            will.and_then(|will| Post::will(will, will_properties)),
        ))
    }

    fn send(&self, packet: Packet) {
        self.link.outbox.push(self.link.version.encode(packet));
    }

    /// Reads until the connection ends, and gives the reason to tell the client, if there is one.
    async fn read(
        &self,
        frames: &mut Frames<impl AsyncRead + Unpin>,
        queue: mpsc::Sender<Pending>,
        will: &mut Will,
    ) -> Option<u8> {
        let mut aliases = HashMap::new();
        loop {
            let frame = frames.next(MAX_PACKET, self.silence).await;
            match frame.and_then(|frame| self.link.version.decode(frame)) {
                Ok(Incoming::Publish { qos, id, resent, properties, publish }) => {
                    let topic =
                        topic_of(&publish, properties.as_ref().and_then(|all| all.topic_alias), &mut aliases);
                    let slot = queue.reserve().await.ok()?;
                    match self.take((qos, id, resent), topic, publish, properties).await {
                        Ok(pending) => slot.send(pending),
                        Err(reason) => return Some(reason),
                    }
                }
                Ok(Incoming::Release(pkid)) => {
                    self.shared.hub.lock().set_unreleased(&self.link, pkid, false);
                    self.send(Packet::PubComp(PubComp { pkid, reason: PubCompReason::Success }, None));
                }
                Ok(Incoming::Other(packet)) => match *packet {
                    Packet::Subscribe(request, _) => self.subscribe(request.pkid, request.filters),
                    Packet::Unsubscribe(request, _) => self.unsubscribe(request.pkid, &request.filters),
                    _ping => self.send(Packet::PingResp(PingResp)),
                },
                Ok(Incoming::Disconnect { keep_will }) => {
                    will.take_if(|_| !keep_will);
                    return None;
                }
                Err(Fault::Io(_)) => return None,
                Err(Fault::Malformed) => return Some(MALFORMED_PACKET),
                Err(Fault::TooLarge(topic)) => {
                    return Some(self.refuse(Arrival::too_large(topic), PACKET_TOO_LARGE).await);
                }
            }
        }
    }

    async fn refuse(&self, refusal: Arrival, reason: u8) -> u8 {
        let _ = timeout(FAREWELL, self.shared.intake.submit(refusal).await).await;
        reason
    }

    /// Hands a message to the store. The error is the reason to close the connection with.
    async fn take(
        &self,
        (qos, id, resent): (u8, u16, bool),
        topic: Option<String>,
        publish: Publish,
        properties: Option<Box<PublishProperties>>,
    ) -> Result<Pending, u8> {
        let Shared { intake, hub, .. } = &*self.shared;
        let Some(topic) = topic else {
            let topic = String::from_utf8_lossy(&publish.topic).into_owned();
            let detail = "a topic is 1 to 1,024 bytes of UTF-8 with no wildcard".to_owned();
            return Err(self
                .refuse(Arrival::Refused { topic, reason: "bad_topic", detail }, MALFORMED_PACKET)
                .await);
        };
        if publish.payload.len() > MAX_PAYLOAD {
            return Err(self.refuse(Arrival::too_large(topic), PACKET_TOO_LARGE).await);
        }
        if !self.link.rights.may_write(&topic) {
            let detail = format!("the user {:?} may not publish there", self.link.rights.user());
            let refusal = Arrival::Refused { topic, reason: "not_authorised", detail };
            // Before version 5, closing is the only way to say no.
            if self.link.version == Version::Three {
                return Err(self.refuse(refusal, NOT_AUTHORIZED).await);
            }
            return Ok(Pending {
                receipt: intake.submit(refusal).await,
                qos,
                id,
                denied: true,
                forward: None,
            });
        }
        // A sensor that has rebooted uses its ids again, for new readings.
        if qos == 2 && resent && hub.lock().is_repeat(&self.link, id) {
            // Its first copy may still be on its way to the disk.
            return Ok(Pending {
                receipt: intake.submit(Arrival::Mark).await,
                qos,
                id,
                denied: false,
                forward: None,
            });
        }
        let message = Message { topic: topic.clone(), payload: publish.payload.clone(), replayed: false };
        let receipt = intake.submit(Arrival::Message(message)).await;
        if qos == 2 {
            hub.lock().set_unreleased(&self.link, id, true);
        }
        Ok(Pending { receipt, qos, id, denied: false, forward: Some(Post::new(topic, publish, properties)) })
    }

    /// Returns when the reader has ended and all is acknowledged, or when the store has stopped.
    async fn acknowledge(&self, mut queue: mpsc::Receiver<Pending>) {
        while let Some(Pending { receipt, qos, id: pkid, denied, forward }) = queue.recv().await {
            let Ok(rejected) = receipt.await else { return };
            if let Some(post) = forward {
                self.shared.hub.lock().publish(&self.link.key, &post);
            }
            if qos == 1 {
                let reason = if denied { PubAckReason::NotAuthorized } else { PubAckReason::Success };
                let why = rejected.filter(|_| self.wants_reasons).map(|text| PubAckProperties {
                    reason_string: Some(text.chars().filter(|c| !c.is_control()).take(240).collect()),
                    user_properties: Vec::new(),
                });
                self.send(Packet::PubAck(PubAck { pkid, reason }, why));
            } else if qos == 2 {
                let reason = if denied { PubRecReason::NotAuthorized } else { PubRecReason::Success };
                self.send(Packet::PubRec(PubRec { pkid, reason }, None));
            }
        }
    }

    fn subscribe(&self, pkid: u16, filters: Vec<Filter>) {
        let mut hub = self.shared.hub.lock();
        let mut replay: Vec<TopicFilter> = Vec::new();
        let grant = |asked: Filter| {
            let filter =
                asked.path.parse::<TopicFilter>().ok().filter(|_| !asked.path.starts_with("$share/"));
            let granted = filter.filter(|filter| self.link.rights.may_subscribe(filter)).and_then(|filter| {
                let (skip_own, keep_retain) = (asked.nolocal, asked.preserve_retain);
                let new =
                    hub.subscribe(&self.link, Interest { filter: filter.clone(), skip_own, keep_retain })?;
                let wanted = match asked.retain_forward_rule {
                    RetainForwardRule::OnEverySubscribe => true,
                    RetainForwardRule::OnNewSubscribe => new,
                    RetainForwardRule::Never => false,
                };
                if wanted && !replay.contains(&filter) {
                    replay.push(filter);
                }
                Some(SubscribeReasonCode::QoS0)
            });
            granted.unwrap_or(SubscribeReasonCode::Failure)
        };
        let return_codes = filters.into_iter().map(grant).collect();
        self.send(Packet::SubAck(SubAck { pkid, return_codes }, None));
        replay.iter().for_each(|filter| hub.replay_retained(&self.link, filter));
    }

    fn unsubscribe(&self, pkid: u16, filters: &[String]) {
        let remove = |filter: &String| match self.shared.hub.lock().unsubscribe(&self.link, filter) {
            true => UnsubAckReason::Success,
            false => UnsubAckReason::NoSubscriptionExisted,
        };
        self.send(Packet::UnsubAck(UnsubAck { pkid, reasons: filters.iter().map(remove).collect() }, None));
    }
}

/// The topic of a publish, through its alias if it has one, or `None` if it is not valid.
fn topic_of(publish: &Publish, alias: Option<u16>, aliases: &mut HashMap<u16, String>) -> Option<String> {
    let topic = std::str::from_utf8(&publish.topic).ok()?;
    match alias {
        Some(alias) if !(1..=MAX_ALIASES).contains(&alias) => None,
        Some(alias) if topic.is_empty() => aliases.get(&alias).cloned(),
        _ if !is_topic(topic) => None,
        _ => {
            aliases.extend(alias.map(|alias| (alias, topic.to_owned())));
            Some(topic.to_owned())
        }
    }
}
