//! MQTT in: an embedded broker and a bridge, both of which acknowledge only what is stored.

mod bridge;
mod codec;
mod hub;
mod intake;
mod listener;
mod outbox;
mod post;
mod remote;
mod session;
mod users;

pub use bridge::{Bridge, BridgeConfig};
pub use intake::{Arrival, Deliveries, Delivery, Intake, MAX_PAYLOAD, Message};
pub use listener::{Listener, ListenerConfig};
pub use remote::{Remote, describe};
pub use users::Users;
