//! NATS: keys, connections, and the servers that roles supervise or configure.

mod access;
mod auth;
mod connection;
mod install;
mod keeper;
mod key;
mod lanes;
pub mod members;
mod registry;
mod server;

pub use access::{Access, Bus};
pub use auth::{User, authorization};
pub use connection::{Connection, Inbound, LinkError, Outbound, Subscription};
pub use install::find_server;
pub use keeper::{BusConfig, Keeper, UsersOf};
pub use key::{Key, PublicKey};
pub use lanes::{Lanes, Seat};
pub use registry::RegistryLink;
pub use server::Server;
