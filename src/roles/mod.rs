//! The commands of each role's operator, and the flags that their `init` commands share.

pub(crate) mod buyer;
pub(crate) mod edge;
pub(crate) mod gateway;
mod inspect;
pub(crate) mod registry;

use std::{
    fmt::Display,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::Result;
use clap::Args;
use dssp_broker::nats::{Access, BusConfig, PublicKey, members::Member};
use dssp_schemas::Name;
use dssp_site::init::companion;

use crate::output::{line, note};

const FEDERATION: &str = "nats://127.0.0.1:4222";
const DOMAIN_BUS: &str = "127.0.0.1:4223";

/// A config's paths are relative to the config, and a flag's to the working directory.
fn absolute(text: &str) -> std::io::Result<PathBuf> {
    std::fs::metadata(text).and_then(|_| std::path::absolute(text))
}

/// TLS for the connections that a role makes.
#[derive(Args)]
struct Trust {
    /// The authority that signed the server's certificate; it implies TLS
    #[arg(long, value_name = "FILE", value_parser = absolute)]
    ca_file: Option<PathBuf>,
    /// Permit connections with no TLS off loopback
    #[arg(long)]
    allow_plaintext: bool,
}

impl Trust {
    fn access(&self, url: &str, config: &Path) -> Access {
        Access {
            ca_file: self.ca_file.clone(),
            allow_plaintext: self.allow_plaintext,
            ..Access::local(url, companion(config, "nk"))
        }
    }
}

#[derive(Args)]
struct Http {
    /// Serve health and metrics over HTTP here, with a scheduler's API and console or a gateway's page
    #[arg(long = "http", value_name = "ADDRESS", id = "http", value_parser = loopback)]
    listen: Option<SocketAddr>,
}

fn loopback(text: &str) -> Result<SocketAddr> {
    let address: SocketAddr = text.parse()?;
    let remedy = "give a loopback address; to serve others, edit `http` in the config, which needs TLS or `allow_plaintext`";
    anyhow::ensure!(address.ip().is_loopback(), remedy);
    Ok(address)
}

/// TLS for a listener.
#[derive(Args)]
struct Identity {
    /// The listener's certificate, as from `dssp cert`
    #[arg(long, value_name = "FILE", value_parser = absolute, requires = "key_file")]
    cert_file: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE", value_parser = absolute, requires = "cert_file")]
    key_file: Option<PathBuf>,
}

/// The bus that a registry or gateway is in charge of.
#[derive(Args)]
struct OwnBus {
    /// Run a nats-server on this address [default: loopback, port 4222 for a registry and 4223 for a gateway]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// Without --listen: a NATS server or cluster that you run. With it: the URL that its certificate names
    #[arg(long, value_name = "URL")]
    bus_url: Option<String>,
    #[command(flatten)]
    identity: Identity,
}

impl OwnBus {
    fn config(self, usual: &str, trust: &Trust) -> Result<BusConfig> {
        let Identity { cert_file, key_file } = self.identity;
        // `dssp cert` puts the authority beside the certificates that it signs.
        let beside = cert_file.as_ref().map(|cert| cert.with_file_name("ca.pem")).filter(|ca| ca.exists());
        let ca_file =
            if cert_file.is_some() || self.bus_url.as_ref().is_some_and(|url| url.starts_with("tls:")) {
                beside.or(trust.ca_file.clone())
            } else {
                None
            };
        let listen =
            self.listen.or(self.bus_url.is_none().then_some(usual.trim_start_matches("nats://").parse()?));
        Ok(BusConfig {
            listen,
            url: self.bus_url,
            cert_file,
            key_file,
            ca_file,
            allow_plaintext: trust.allow_plaintext,
            ..BusConfig::default()
        })
    }
}

/// The key goes to standard output alone, so that a script can pass it on.
fn introduce(config: &Path, key: &PublicKey, whose: &str, command: impl Display) -> Result<()> {
    note(format_args!(
        "Wrote {} and its key. Ask the {whose} operator to run:\n  dssp {command} {key}",
        config.display()
    ));
    line(key)
}

fn report_added(name: &Name, applied: bool) {
    note(format_args!("Added `{name}`{}", unless_applied(applied)));
}

fn report_revoked(removed: &[Member], applied: bool) {
    for Member { party, role, key } in removed {
        note(format_args!("Revoked the {role} key {key} of `{party}`{}", unless_applied(applied)));
    }
}

fn unless_applied(applied: bool) -> &'static str {
    if applied { "" } else { "; this takes effect when the NATS server next starts or reloads" }
}
