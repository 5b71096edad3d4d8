//! How a party reaches a bus, and stays on it.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use async_nats::ServerAddr;
use dssp_files::config::{anchor, anchor_all, quote};
use dssp_schemas::Name;
use futures_util::{StreamExt, stream::FuturesUnordered};
use serde::Deserialize;
use tokio_rustls::rustls::ClientConfig;

use super::{Connection, Key, LinkError};
use crate::Trouble;

/// How long one server of a cluster has to itself, before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);

/// The config table that says where a bus is and who we are on it.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Access {
    /// `nats://host:port` or `tls://host:port`. For a cluster, several with commas between.
    pub url: String,
    /// The file that holds this party's secret key.
    pub seed_file: PathBuf,
    /// The authority that signed the server's certificate. Setting it requires TLS.
    pub ca_file: Option<PathBuf>,
    /// Permits a connection with no TLS to another machine.
    #[serde(default)]
    pub allow_plaintext: bool,
}

impl Access {
    /// With no TLS, for a bus on loopback.
    pub fn local(url: &str, seed_file: PathBuf) -> Self {
        Self { url: url.to_owned(), seed_file, ca_file: None, allow_plaintext: false }
    }

    pub fn settle(&mut self, directory: &Path) -> Result<()> {
        anchor(directory, &mut self.seed_file);
        anchor_all(directory, [&mut self.ca_file]);
        self.servers().map(drop)
    }

    /// The table's keys, as a config file has them.
    pub fn to_toml(&self) -> String {
        let mut text =
            format!("url = {}\nseed_file = {}\n", quote(&self.url), quote(self.seed_file.display()));
        if let Some(path) = &self.ca_file {
            text += &format!("ca_file = {}\n", quote(path.display()));
        }
        if self.allow_plaintext {
            text += "allow_plaintext = true\n";
        }
        text
    }

    fn servers(&self) -> Result<Vec<ServerAddr>> {
        let server = |url: &str| {
            ensure!(!url.contains('@'), "a NATS `url` may hold no password: parties sign in with their keys");
            let address = (url.trim().parse::<ServerAddr>().ok())
                .filter(|address| {
                    ["nats", "tls"].contains(&address.scheme()) && address.clone().into_inner().has_host()
                })
                .with_context(|| format!("{url:?} is not a NATS URL such as nats://127.0.0.1:4222"))?;
            let secure = address.tls_required() || self.ca_file.is_some();
            ensure!(
                secure || self.allow_plaintext || crate::is_loopback(address.host()),
                "{url} is not loopback, so it needs tls:// or `ca_file`, or else `allow_plaintext = true`"
            );
            Ok(address)
        };
        self.url.split(',').map(server).collect()
    }

    /// Whether it names a server on loopback.
    pub fn is_local(&self) -> bool {
        self.servers().iter().flatten().any(|server| crate::is_loopback(server.host()))
    }

    /// Reads the key and certificates.
    pub fn open(&self, party: &Name) -> Result<Bus> {
        self.open_with(party, Key::load(&self.seed_file)?)
    }

    /// As `open`, with a key that is already at hand.
    pub fn open_with(&self, party: &Name, key: Key) -> Result<Bus> {
        let servers = self.servers()?;
        let secure = self.ca_file.is_some() || servers.iter().any(ServerAddr::tls_required);
        let tls = secure.then(|| crate::tls::client(self.ca_file.as_deref())).transpose()?;
        Ok(Bus(Arc::new(Target { servers, party: party.clone(), key, tls })))
    }
}

pub(super) struct Target {
    pub servers: Vec<ServerAddr>,
    pub party: Name,
    pub key: Key,
    pub tls: Option<ClientConfig>,
}

/// A bus that a party can connect to, any number of times.
#[derive(Clone)]
pub struct Bus(Arc<Target>);

impl Bus {
    pub fn party(&self) -> &Name {
        &self.0.party
    }

    /// Tries each server once, from a random one. One that is silent does not hold up the next.
    pub async fn connect(&self) -> Result<Connection, LinkError> {
        let servers = &self.0.servers;
        let mut untried = servers.iter().cycle().skip(fastrand::usize(..servers.len())).take(servers.len());
        let (mut failures, mut attempts) = (Vec::new(), FuturesUnordered::new());
        loop {
            attempts.extend(untried.next().map(|server| Connection::open(&self.0, server)));
            match tokio::time::timeout(HEAD_START, attempts.next()).await {
                Ok(Some(Ok(connection))) => return Ok(connection),
                Ok(Some(Err(error))) => failures.push(error),
                // A refusal says most. And the same each time, so that a lasting fault is logged once.
                Ok(None) => {
                    let rank =
                        |error: &LinkError| (matches!(error, LinkError::Connect { .. }), error.to_string());
                    return Err(failures.into_iter().min_by_key(rank).unwrap_or(LinkError::Closed));
                }
                Err(_still_waiting) => {}
            }
        }
    }

    /// Tries for ever, and says why it is waiting.
    pub async fn connect_patiently(&self) -> Connection {
        let (mut trouble, mut pause) = (Trouble::default(), 10);
        loop {
            // A server that drops each connection at once must not make this spin.
            tokio::time::sleep(Duration::from_millis(fastrand::u64(pause / 2..pause))).await;
            match self.connect().await {
                Ok(connection) => {
                    trouble.clear("connected to NATS");
                    return connection;
                }
                Err(error) if pause >= 500 => trouble.report(format_args!("{error}; still trying")),
                Err(_) => {}
            }
            pause = (pause * 3).min(1500);
        }
    }
}
