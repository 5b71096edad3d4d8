//! Subscribes to the user's own broker, and acknowledges each message after its commit.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Result, anyhow, ensure};
use dssp_files::config::anchor_all;
use dssp_protocol::{TopicFilter, is_topic};
use rumqttc::v5::{
    AsyncClient, Event, MqttOptions,
    mqttbytes::{
        QoS,
        v5::{Filter, Packet, Publish, RetainForwardRule, SubscribeReasonCode},
    },
};
use serde::Deserialize;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::{Arrival, Intake, MAX_PAYLOAD, Message, Remote, describe, intake::Receipt};
use crate::{Tasks, Trouble};

/// Wide, because Mosquitto drops what overflows its queue while it waits for acknowledgements.
const WINDOW: u16 = 1000;
/// Up to this size an oversize message reaches us and is counted. The broker drops larger ones.
const MAX_PACKET: u32 = 16 << 20;
/// How long its last acknowledgements may take when it stops.
const FAREWELL: Duration = Duration::from_secs(5);
const SESSION_SECONDS: u32 = 30 * 86_400;

/// One `[[bridge]]` table of an edge.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BridgeConfig {
    /// `host:port`, or `mqtts://host:port`. The broker must speak MQTT 5.
    pub broker: String,
    /// What to subscribe to.
    #[serde(default = "everything")]
    pub topics: Vec<TopicFilter>,
    /// Names the persistent session. By default it is made from the store's id.
    pub client_id: Option<String>,
    pub username: Option<String>,
    pub password_file: Option<PathBuf>,
    /// The authority that signed the broker's certificate. Setting it requires TLS.
    pub ca_file: Option<PathBuf>,
    /// Permits no TLS to another machine.
    #[serde(default)]
    pub allow_plaintext: bool,
}

fn everything() -> Vec<TopicFilter> {
    vec![TopicFilter::everything()]
}

impl BridgeConfig {
    pub fn settle(&mut self, directory: &Path) -> Result<()> {
        anchor_all(directory, [&mut self.password_file, &mut self.ca_file]);
        ensure!(!self.topics.is_empty(), "a bridge needs at least one of `topics`");
        ensure!(self.password_file.is_none() || self.username.is_some(), "`password_file` needs `username`");
        ensure!(
            self.client_id.as_ref().is_none_or(|id| (1..=256).contains(&id.len())),
            "`client_id` has 1 to 256 bytes"
        );
        Ok(())
    }
}

/// A running bridge. What it has not acknowledged when it is dropped, the broker sends again.
pub struct Bridge {
    tasks: Tasks,
}

impl Bridge {
    pub fn start(config: &BridgeConfig, default_id: &str, intake: Intake) -> Result<Self> {
        let password = config.password_file.as_deref().map(dssp_files::read_secret).transpose()?;
        let login = config.username.clone().map(|user| (user, password.unwrap_or_default()));
        let remote = Remote::new(&config.broker, config.ca_file.as_deref(), login)?;
        ensure!(
            config.allow_plaintext || !remote.is_exposed(),
            "the bridge to {remote} leaves this machine, so it needs mqtts:// or `ca_file`, or else \
             `allow_plaintext = true`"
        );
        let mut options = remote.options(config.client_id.as_deref().unwrap_or(default_id));
        options
            .set_clean_start(false)
            .set_manual_acks(true)
            .set_session_expiry_interval(Some(SESSION_SECONDS));
        options.set_receive_maximum(Some(WINDOW)).set_max_packet_size(Some(MAX_PACKET));
        let topics = config.topics.clone();
        let mut tasks = Tasks::default();
        tasks.spawn_graceful(|stopping| async move {
            let mut trouble = Trouble::default();
            while !stopping.is_cancelled() {
                // A new client each time: an acknowledgement must never reach a later connection.
                let ended = follow(options.clone(), &topics, &intake, &mut trouble, &stopping).await;
                if let (Err(error), false) = (ended, stopping.is_cancelled()) {
                    trouble.report(format_args!("the bridge to {remote} is down: {error}; still trying"));
                    stopping.run_until_cancelled(tokio::time::sleep(Duration::from_millis(500))).await;
                }
            }
        });
        Ok(Self { tasks })
    }

    /// Acknowledges what is stored, so that the broker does not send it again.
    pub async fn stop(self) {
        let _ = tokio::time::timeout(FAREWELL, self.tasks.stop()).await;
    }
}

async fn follow(
    options: MqttOptions,
    topics: &[TopicFilter],
    intake: &Intake,
    trouble: &mut Trouble,
    stopping: &CancellationToken,
) -> Result<()> {
    let (client, mut events) = AsyncClient::new(options, WINDOW.into());
    // Retained messages come once for the session, and not again at each reconnection.
    let retain_forward_rule = RetainForwardRule::OnNewSubscribe;
    let filter = |topic: &TopicFilter| Filter {
        retain_forward_rule: retain_forward_rule.clone(),
        ..Filter::new(topic.as_str(), QoS::AtLeastOnce)
    };
    client.subscribe_many(topics.iter().map(filter)).await?;
    // Some brokers ignore the window, and then a bound here would stop the loop that sends the
    // acknowledgements. The intake bounds what is uncommitted, and packet ids bound the rest.
    let (queue, mut pending) = mpsc::unbounded_channel::<(Receipt, Publish)>();
    let acknowledge = async {
        loop {
            let (receipt, publish) = tokio::select! {
                biased;
                Some(next) = pending.recv() => next,
                () = stopping.cancelled() => break,
            };
            receipt.await?;
            client.ack(&publish).await?;
        }
        // The reader ends when the broker, having read this and all before it, hangs up.
        client.disconnect().await?;
        std::future::pending().await
    };
    let read = async {
        loop {
            match events.poll().await.map_err(|error| anyhow!(describe(&error)))? {
                Event::Incoming(Packet::Publish(mut publish)) if !stopping.is_cancelled() => {
                    let receipt = intake.submit(arrival(&mut publish, topics)).await;
                    if publish.qos != QoS::AtMostOnce {
                        queue.send((receipt, publish))?;
                    }
                }
                Event::Incoming(Packet::SubAck(granted)) => {
                    trouble.clear("the bridge is up");
                    for (topic, code) in topics.iter().zip(granted.return_codes) {
                        if !matches!(code, SubscribeReasonCode::Success(QoS::AtLeastOnce)) {
                            tracing::warn!("the broker does not grant QoS 1 on {topic}: {code:?}");
                        }
                    }
                }
                _ => {}
            }
        }
    };
    tokio::select! {
        ended = acknowledge => ended,
        ended = read => ended,
    }
}

/// Takes the topic and payload out of `publish`, and leaves what its acknowledgement needs.
fn arrival(publish: &mut Publish, topics: &[TopicFilter]) -> Arrival {
    let topic = String::from_utf8_lossy(&std::mem::take(&mut publish.topic)).into_owned();
    let payload = std::mem::take(&mut publish.payload);
    publish.properties = None;
    // A persistent session keeps subscriptions that the config has since dropped.
    if !is_topic(&topic) || !topics.iter().any(|filter| filter.matches(&topic)) {
        return Arrival::Mark;
    }
    if payload.len() > MAX_PAYLOAD {
        return Arrival::too_large(topic);
    }
    Arrival::Message(Message { topic, payload, replayed: publish.retain })
}
