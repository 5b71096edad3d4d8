//! Internal to DSSP. MQTT in, embedded or bridged, and NATS: links, server config and supervision.

mod blocking;
pub mod mqtt;
pub mod nats;
mod tasks;
pub mod tls;
mod trouble;

pub use blocking::{SharedStore, blocking};
pub use tasks::{Boxed, Owned, Tasks, last_orders};
pub use trouble::Trouble;

/// Whether a host name or address is this machine's loopback.
fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<std::net::IpAddr>();
    host.eq_ignore_ascii_case("localhost")
        || address.is_ok_and(|address| address.to_canonical().is_loopback())
}

/// Bytes from the system's secure source.
pub fn random_bytes<const N: usize>() -> anyhow::Result<[u8; N]> {
    let mut bytes = [0; N];
    let filled = ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes);
    filled.map(|()| bytes).map_err(|_| anyhow::anyhow!("the system gave no randomness"))
}

/// A token for subjects that no other process will pick.
pub fn unique_token() -> String {
    format!("{:016x}", unique_number())
}

/// A number that no other process will pick.
pub fn unique_number() -> u64 {
    // The standard library seeds this from the system, unlike `fastrand`, which uses the clock.
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), fastrand::u64(..))
}
