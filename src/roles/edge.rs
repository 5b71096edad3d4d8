//! `dssp edge`.

use std::{
    io::IsTerminal,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use dssp_broker::mqtt::{ListenerConfig, Users};
use dssp_edge::{Edge, EdgeConfig};
use dssp_protocol::TopicFilter;
use dssp_schemas::{Area, Name};
use dssp_site::{Site, init};

use super::{DOMAIN_BUS, Http, Identity, Trust, inspect, introduce};
use crate::{
    ProfileArg,
    output::{FormatArg, note, row, some, table},
    process::Stop,
};

const USUAL_CONFIG: &str = "edge.toml";

#[derive(Args)]
pub(crate) struct EdgeRole {
    /// The config file; but for `init` and `run`, also DOMAIN/EDGE of a site [default: edge.toml]
    #[arg(short, long, value_name = "FILE", global = true)]
    config: Option<PathBuf>,
    #[command(flatten)]
    profile: ProfileArg,
    #[command(subcommand)]
    action: Action,
}

/// The edge whose store a command reads.
#[derive(Args)]
struct Target {
    /// A config file, a store, or DOMAIN/EDGE of a site [default: --config]
    edge: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Action {
    /// Write a config and a key, and print the public key
    Init(Box<Init>),
    /// Take readings and serve subtasks until stopped
    Run,
    /// Show the sensors, when each was last seen, and recent rejects with their reasons
    Status {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        format: FormatArg,
    },
    /// Show how a topic and payload would be read, and why
    Explain {
        topic: String,
        /// The payload, or `-` for standard input
        #[arg(allow_hyphen_values = true)]
        payload: std::ffi::OsString,
        #[command(flatten)]
        format: FormatArg,
    },
    /// Write every reading to standard output as CSV
    Export(Target),
    /// Copy the store as it is at one instant, while the edge runs
    Backup {
        #[command(flatten)]
        target: Target,
        /// The file to make
        #[arg(long, value_name = "FILE")]
        to: PathBuf,
    },
    /// Manage the MQTT users; a running edge takes changes up within a second
    #[command(subcommand)]
    User(UserAction),
}

#[derive(Args)]
struct Init {
    /// Its name inside the domain
    name: Name,
    /// The area of its sensors, such as aberdeen/city; it is public
    #[arg(long)]
    area: Area,
    /// Its latitude
    #[arg(long, requires = "lon", allow_negative_numbers = true)]
    lat: Option<f64>,
    /// Its longitude
    #[arg(long, requires = "lat", allow_negative_numbers = true)]
    lon: Option<f64>,
    /// The domain's bus
    #[arg(long, value_name = "URL", default_value_t = format!("nats://{DOMAIN_BUS}"))]
    gateway: String,
    /// Where sensors connect
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:1883")]
    mqtt: SocketAddr,
    /// Let anyone who can reach --mqtt publish and subscribe
    #[arg(long)]
    allow_anonymous: bool,
    #[command(flatten)]
    identity: Identity,
    #[command(flatten)]
    trust: Trust,
    #[command(flatten)]
    http: Http,
}

#[derive(Subcommand)]
enum UserAction {
    /// Add or replace a user; the password is asked for, or read from standard input
    Add {
        name: String,
        /// What it may publish to; may be repeated [default: everything, unless --subscribe is given]
        #[arg(long, value_name = "FILTER")]
        publish: Vec<TopicFilter>,
        /// What it may subscribe to; may be repeated [default: nothing]
        #[arg(long, value_name = "FILTER")]
        subscribe: Vec<TopicFilter>,
    },
    /// Remove a user, and disconnect it
    Remove { name: String },
    /// List the users
    List,
}

/// The config at `path`, or that of the site's edge that it names.
fn load(path: &Path, profile: &ProfileArg) -> Result<EdgeConfig> {
    let names_edge = |text: &&str| {
        text.split_once('/')
            .is_some_and(|(domain, edge)| domain.parse::<Name>().and(edge.parse::<Name>()).is_ok())
    };
    match path.to_str().filter(names_edge) {
        Some(name) if !path.is_file() => Site::edge_config(&profile.path()?, name),
        _ if !path.exists() => {
            bail!("there is no {}; name an edge's config, or DOMAIN/EDGE of a running site", path.display())
        }
        _ => dssp_files::config::load(path),
    }
}

impl EdgeRole {
    pub(crate) async fn run(self) -> Result<()> {
        let path = self.config.as_deref().unwrap_or(USUAL_CONFIG.as_ref());
        let store = |target: &Target| {
            let named = target.edge.as_deref().unwrap_or(path);
            let mut magic = [0; 6];
            let is_store = std::fs::File::open(named)
                .and_then(|mut file| std::io::Read::read_exact(&mut file, &mut magic))
                .is_ok()
                && magic == *b"SQLite";
            if is_store {
                Ok(named.to_owned())
            } else {
                load(named, &self.profile).map(|config| config.store())
            }
        };
        match self.action {
            Action::Init(args) => {
                let Init {
                    name,
                    area,
                    lat,
                    lon,
                    gateway,
                    mqtt,
                    allow_anonymous,
                    identity: Identity { cert_file, key_file },
                    trust,
                    http,
                } = *args;
                let (allow_plaintext, allow_anonymous) =
                    (trust.allow_plaintext, allow_anonymous.then_some(true));
                let mqtt =
                    ListenerConfig { cert_file, key_file, allow_plaintext, allow_anonymous, ..mqtt.into() };
                let key = init::edge(
                    path,
                    &name,
                    &area,
                    lat.zip(lon),
                    &mqtt,
                    &trust.access(&gateway, path),
                    http.listen,
                )?;
                introduce(path, &key, "domain's", format_args!("gateway add {name}"))
            }
            Action::Run => {
                let (config, stop) = (dssp_files::config::load::<EdgeConfig>(path)?, Stop::catch()?);
                let edge = Edge::start(&config).await?;
                tracing::info!("the edge `{}` takes MQTT on {}", config.name, edge.mqtt_address());
                stop.then(edge.stop()).await;
                Ok(())
            }
            Action::Status { target, format } => inspect::status(&store(&target)?, &format),
            Action::Export(target) => inspect::export(&store(&target)?),
            Action::Backup { target, to } => dssp_edge::inspect::backup(&store(&target)?, &to),
            Action::Explain { topic, payload, format } => {
                let config = (self.config.is_some() || path.exists())
                    .then(|| load(path, &self.profile))
                    .transpose()?;
                inspect::explain(config.as_ref(), &topic, payload, &format)
            }
            Action::User(action) => manage(
                &load(path, &self.profile)?.listener().users_file.context("it has no users file")?,
                action,
            ),
        }
    }
}

fn manage(file: &Path, action: UserAction) -> Result<()> {
    match action {
        UserAction::Add { name, mut publish, subscribe } => {
            let mut password = String::new();
            if std::io::stdin().is_terminal() {
                password = rpassword::prompt_password("Password: ")?;
            } else {
                std::io::BufRead::read_line(
                    &mut std::io::Read::take(std::io::stdin().lock(), 4096),
                    &mut password,
                )?;
            }
            publish.extend((publish.is_empty() && subscribe.is_empty()).then(TopicFilter::everything));
            let first = !file.exists();
            Users::edit(file, |users| {
                users.set(&name, password.trim_end_matches(['\r', '\n']), publish, subscribe)
            })?;
            note(format_args!(
                "Added `{name}`{}",
                if first { "; clients now need a user, unless `allow_anonymous` is set" } else { "" }
            ));
            Ok(())
        }
        UserAction::Remove { name } => Users::edit(file, |users| users.remove(&name)),
        UserAction::List => {
            let users = Users::load(file)?;
            let rows = users
                .iter()
                .flat_map(Users::list)
                .map(|(name, publish, subscribe)| row![name, some(publish), some(subscribe)]);
            table(&["user", "publish", "subscribe"], rows)
        }
    }
}
