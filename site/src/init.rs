//! Each role's first config file, and its key. Nothing that exists is overwritten.

use std::{net::SocketAddr, path::Path};

use anyhow::{Result, ensure};
use dssp_broker::{
    mqtt::ListenerConfig,
    nats::{Access, BusConfig, Key, PublicKey},
};
use dssp_client::Profile;
use dssp_edge::EdgeConfig;
use dssp_files::config::{Config, parse, quote};
use dssp_gateway::GatewayConfig;
use dssp_protocol::market::Share;
use dssp_registry::RegistryConfig;
use dssp_scheduler::SchedulerConfig;
use dssp_schemas::{Area, BuyerName, DomainName, Name};

/// Writes `text` to `path`, once it is known to load.
fn write<T: Config>(path: &Path, text: &str, http: Option<SocketAddr>) -> Result<T> {
    // First, so that keys added at the end of the file still go into its last table.
    let text = &(http
        .map_or_else(String::new, |listen| format!("http = {{ listen = {} }}\n", quote(listen)))
        + text);
    ensure!(!path.exists(), "{} exists; edit it, or name another file", path.display());
    let config = parse(text, std::path::absolute(path)?.parent().unwrap_or(path))?;
    dssp_files::create_new(path, text).map(|()| config)
}

/// The name of a file that goes with the config at `path`, so that roles can share a directory.
pub fn companion(path: &Path, extension: &str) -> std::path::PathBuf {
    path.with_extension(extension).file_name().unwrap_or_default().into()
}

fn store(path: &Path) -> String {
    format!("store = {}\n", quote(companion(path, "db").display()))
}

fn key_of(access: &Access) -> Result<PublicKey> {
    Ok(Key::load_or_create(&access.seed_file)?.public())
}

fn line(key: &str, value: Option<impl ToString>) -> String {
    value.map_or_else(String::new, |value| format!("{key} = {}\n", quote(value)))
}

fn listener(
    listen: Option<SocketAddr>,
    cert: Option<&Path>,
    key: Option<&Path>,
    allow_plaintext: bool,
) -> String {
    let plaintext = if allow_plaintext { "allow_plaintext = true\n" } else { "" };
    line("listen", listen)
        + &line("cert_file", cert.map(Path::display))
        + &line("key_file", key.map(Path::display))
        + plaintext
}

fn bus_table(bus: &BusConfig) -> String {
    let own = listener(bus.listen, bus.cert_file.as_deref(), bus.key_file.as_deref(), bus.allow_plaintext);
    let external = match bus.listen {
        Some(_) => "",
        None => {
            "# auth_file = \"/etc/nats/dssp-auth.conf\"\n# reload = [\"systemctl\", \"reload\", \"nats-server\"]\n"
        }
    };
    format!(
        "[bus]\n{own}{}{}{external}",
        line("url", bus.url.as_ref()),
        line("ca_file", bus.ca_file.as_deref().map(Path::display))
    )
}

pub fn registry(path: &Path, bus: &BusConfig, http: Option<SocketAddr>) -> Result<()> {
    write::<RegistryConfig>(path, &format!("{}\n{}", store(path), bus_table(bus)), http).map(drop)
}

pub fn mirror(path: &Path, name: &Name, federation: &Access, http: Option<SocketAddr>) -> Result<PublicKey> {
    let text = format!("mirror = {}\n{}\n[federation]\n{}", quote(name), store(path), federation.to_toml());
    key_of(write::<RegistryConfig>(path, &text, http)?.federation.as_ref().unwrap_or(federation))
}

pub fn gateway(
    path: &Path,
    name: &DomainName,
    share: Share,
    federation: &Access,
    bus: &BusConfig,
    http: Option<SocketAddr>,
) -> Result<PublicKey> {
    let text = format!(
        "name = {}\n{}# location_precision = 0.1   # degrees\n\n[federation]\n{}\n{}\n\
         # Every buyer that the registry has enrolled is served on these terms. A [buyer.NAME] table overrides them.\n\
         [policy]\n# approval = \"manual\"\n# price = 0.5   # for a thousand tasks\n\
         # max_rate = 100   # tasks a second\n# min_budget = \"200ms\"\nshare = \"{share}\"\n",
        quote(name),
        store(path),
        federation.to_toml(),
        bus_table(bus)
    );
    key_of(&write::<GatewayConfig>(path, &text, http)?.federation)
}

pub fn edge(
    path: &Path,
    name: &Name,
    area: &Area,
    location: Option<(f64, f64)>,
    mqtt: &ListenerConfig,
    gateway: &Access,
    http: Option<SocketAddr>,
) -> Result<PublicKey> {
    let text = format!(
        "name = {}\narea = {}\n{}{}# retention = \"365d\"\n# max_size = \"1GiB\"\n\n[mqtt]\n{}{}\n[gateway]\n{}",
        quote(name),
        quote(area),
        location.map_or_else(String::new, |(lat, lon)| format!("lat = {lat:?}\nlon = {lon:?}\n")),
        store(path),
        listener(
            Some(mqtt.listen),
            mqtt.cert_file.as_deref(),
            mqtt.key_file.as_deref(),
            mqtt.allow_plaintext
        ),
        mqtt.allow_anonymous.map_or_else(String::new, |allow| format!("allow_anonymous = {allow}\n")),
        gateway.to_toml()
    );
    key_of(write::<EdgeConfig>(path, &text, http)?.gateway.as_ref().unwrap_or(gateway))
}

pub fn scheduler(
    path: &Path,
    buyer: &BuyerName,
    federation: &Access,
    http: Option<SocketAddr>,
) -> Result<PublicKey> {
    let text = store(path) + &Profile { buyer: buyer.clone(), federation: federation.clone() }.to_toml();
    key_of(&write::<SchedulerConfig>(path, &text, http)?.federation)
}

pub fn buyer(path: &Path, buyer: &BuyerName, federation: &Access) -> Result<PublicKey> {
    key_of(
        &write::<Profile>(
            path,
            &Profile { buyer: buyer.clone(), federation: federation.clone() }.to_toml(),
            None,
        )?
        .federation,
    )
}
