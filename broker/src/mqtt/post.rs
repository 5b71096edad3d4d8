//! A message on its way to subscribers, and the retained ones that wait for them.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use bytes::Bytes;
use dssp_protocol::TopicFilter;
use rumqttd::protocol::{LastWill, LastWillProperties, Packet, Publish, PublishProperties};

use super::codec::Version;

const MAX_RETAINED_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub(super) struct Post {
    pub topic: String,
    pub payload: Bytes,
    pub retain: bool,
    /// MQTT 5's, less those that belong to one connection.
    properties: Option<Box<PublishProperties>>,
}

impl Post {
    pub(super) fn new(topic: String, publish: Publish, properties: Option<Box<PublishProperties>>) -> Self {
        let passed_on = |all: Box<PublishProperties>| {
            Box::new(PublishProperties { topic_alias: None, subscription_identifiers: Vec::new(), ..*all })
        };
        Self {
            topic,
            payload: publish.payload,
            retain: publish.retain,
            properties: properties.map(passed_on),
        }
    }

    /// A client's will, and how long to hold it back. `None` if its topic is not valid.
    pub(super) fn will(will: LastWill, properties: Option<LastWillProperties>) -> Option<(Self, Duration)> {
        let topic =
            String::from_utf8(will.topic.into()).ok().filter(|topic| dssp_protocol::is_topic(topic))?;
        let delay =
            Duration::from_secs(properties.as_ref().and_then(|all| all.delay_interval).unwrap_or(0).into());
        let properties = properties.map(|all| {
            Box::new(PublishProperties {
                payload_format_indicator: all.payload_format_indicator,
                message_expiry_interval: all.message_expiry_interval,
                content_type: all.content_type,
                response_topic: all.response_topic,
                correlation_data: all.correlation_data,
                user_properties: all.user_properties,
                ..PublishProperties::default()
            })
        });
        Some((Self { topic, payload: will.message, retain: will.retain, properties }, delay))
    }

    pub(super) fn packet(&self, version: Version, retain: bool) -> Bytes {
        let publish = Publish::new(Bytes::from(self.topic.clone()), self.payload.clone(), retain);
        let properties = self.properties.as_deref().filter(|_| version == Version::Five);
        version.encode(Packet::Publish(publish, properties.cloned()))
    }

    /// As it is after being kept for `age`, or `None` if it has expired.
    fn aged(&self, age: Duration) -> Option<Self> {
        let mut post = self.clone();
        if let Some(seconds) = post.properties.as_mut().and_then(|all| all.message_expiry_interval.as_mut()) {
            *seconds = seconds.checked_sub(age.as_secs().try_into().ok()?).filter(|left| *left > 0)?;
        }
        Some(post)
    }
}

/// The last retained message of each topic, with when it came and its size.
#[derive(Default)]
pub(super) struct Retained {
    posts: BTreeMap<String, (Post, Instant, usize)>,
    bytes: usize,
}

impl Retained {
    pub(super) fn keep(&mut self, post: &Post) {
        self.bytes -= self.posts.remove(&post.topic).map_or(0, |(.., bytes)| bytes);
        if post.payload.is_empty() {
            return;
        }
        let bytes = post.packet(Version::Five, true).len() + post.topic.len() + 256;
        if self.bytes + bytes > MAX_RETAINED_BYTES {
            return tracing::debug!("not retaining a message: {} MiB are held", MAX_RETAINED_BYTES >> 20);
        }
        // Copies, or they would keep alive the whole read buffer that they came in.
        let mut kept = Post { payload: Bytes::copy_from_slice(&post.payload), ..post.clone() };
        if let Some(data) = kept.properties.as_mut().and_then(|all| all.correlation_data.as_mut()) {
            *data = Bytes::copy_from_slice(data);
        }
        self.bytes += bytes;
        self.posts.insert(post.topic.clone(), (kept, Instant::now(), bytes));
    }

    pub(super) fn matching(&self, filter: &TopicFilter) -> impl Iterator<Item = Post> {
        let matches = self.posts.values().filter(|(post, ..)| filter.matches(&post.topic));
        matches.filter_map(|(post, came, _)| post.aged(came.elapsed()))
    }
}
