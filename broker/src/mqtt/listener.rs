//! The embedded broker's socket, and who may use it.

use std::{
    fmt,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use dssp_files::config::anchor_all;
use parking_lot::Mutex;
use rumqttd::protocol::Login;
use serde::{Deserialize, Deserializer, de};
use tokio::{
    net::TcpListener,
    sync::{Semaphore, watch},
    task::JoinSet,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{
    Intake, Users,
    hub::Hub,
    session::{self, HANDSHAKE},
    users::Rights,
};
use crate::{Tasks, Trouble, blocking, tls};

const MAX_CLIENTS: usize = 4096;
const LARGE_PACKET_BYTES: usize = 16 << 20;

/// The `mqtt` key of an edge: an address alone, or a table.
#[derive(Debug, Clone, Deserialize)]
#[serde(remote = "Self", deny_unknown_fields)]
pub struct ListenerConfig {
    /// Port 0 picks a free one.
    #[serde(default = "loopback")]
    pub listen: SocketAddr,
    /// Set both for TLS.
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    /// Permits no TLS off loopback.
    #[serde(default)]
    pub allow_plaintext: bool,
    /// Written by `dssp edge user add`.
    pub users_file: Option<PathBuf>,
    /// Lets anyone publish and subscribe. By default only on loopback, and only until there are users.
    pub allow_anonymous: Option<bool>,
}

fn loopback() -> SocketAddr {
    ([127, 0, 0, 1], 1883).into()
}

impl From<SocketAddr> for ListenerConfig {
    fn from(listen: SocketAddr) -> Self {
        Self {
            listen,
            cert_file: None,
            key_file: None,
            allow_plaintext: false,
            users_file: None,
            allow_anonymous: None,
        }
    }
}

impl<'de> Deserialize<'de> for ListenerConfig {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;

        impl<'de> de::Visitor<'de> for Either {
            type Value = ListenerConfig;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an address such as \"127.0.0.1:1883\", or a table")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<ListenerConfig, E> {
                let address = text.parse::<SocketAddr>();
                address.map(Into::into).map_err(|_| E::invalid_value(de::Unexpected::Str(text), &self))
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<ListenerConfig, A::Error> {
                ListenerConfig::deserialize(de::value::MapAccessDeserializer::new(map))
            }
        }

        deserializer.deserialize_any(Either)
    }
}

impl ListenerConfig {
    pub fn settle(&mut self, directory: &Path) -> Result<()> {
        anchor_all(directory, [&mut self.cert_file, &mut self.key_file, &mut self.users_file]);
        self.identity()
            .map(drop)
            .context("in the `mqtt` table, as in mqtt = { listen = …, allow_plaintext = true }")
    }

    fn identity(&self) -> Result<Option<(&Path, &Path)>> {
        tls::identity(self.listen, (&self.cert_file, &self.key_file), self.allow_plaintext)
    }

    fn door(&self) -> Result<Door> {
        let users = self.users_file.as_deref().map(Users::load).transpose()?.flatten();
        let local = self.listen.ip().to_canonical().is_loopback();
        Ok(Door { anonymous: self.allow_anonymous.unwrap_or(local && users.is_none()), users })
    }
}

/// Who is let in at present.
#[derive(PartialEq)]
struct Door {
    anonymous: bool,
    users: Option<Users>,
}

impl Door {
    fn holds(&self, rights: &Rights) -> bool {
        match rights {
            Rights::Anonymous => self.anonymous,
            Rights::User(name, account) => {
                self.users.as_ref().and_then(|users| users.get(name)) == Some(account)
            }
        }
    }
}

/// What every connection of a listener uses.
pub(super) struct Shared {
    pub intake: Intake,
    pub hub: Mutex<Hub>,
    pub room: Arc<Semaphore>,
    pub stopping: CancellationToken,
    door: watch::Receiver<Door>,
    /// One password is checked at a time, so that sign-ins cannot take every core from queries.
    hashing: Semaphore,
}

impl Shared {
    pub(super) async fn sign_in(&self, login: Option<Login>) -> Option<Rights> {
        let find = |login: &Login| self.door.borrow().users.as_ref()?.get(&login.username).cloned();
        let Some((account, Login { username, password })) =
            login.and_then(|login| Some((find(&login)?, login)))
        else {
            // Many devices send a factory user name whether or not they were given one.
            return self.door.borrow().anonymous.then_some(Rights::Anonymous);
        };
        let _turn = tokio::time::timeout(HANDSHAKE, self.hashing.acquire()).await.ok()?;
        let check = move || Ok(account.accepts(&password).then_some(Rights::User(username, account)));
        blocking(check).await.ok()?
    }

    pub(super) fn still_holds(&self, rights: &Rights) -> bool {
        self.door.borrow().holds(rights)
    }

    /// Resolves when a user has been removed or changed.
    pub(super) async fn withdrawn(&self, rights: &Rights) {
        let _ = self.door.clone().wait_for(|door| !door.holds(rights)).await;
    }
}

/// A running broker.
pub struct Listener {
    address: SocketAddr,
    tasks: Tasks,
}

impl Listener {
    pub async fn start(config: &ListenerConfig, intake: Intake) -> Result<Self> {
        let tls = config.identity()?.map(|(cert, key)| tls::acceptor(cert, key)).transpose()?;
        let door = config.door()?;
        ensure!(
            door.anonymous || door.users.is_some(),
            "nobody could use MQTT on {}: add a user with `dssp edge user add`, or set `allow_anonymous \
             = true`",
            config.listen
        );
        let socket = TcpListener::bind(config.listen).await;
        let socket = socket.with_context(|| format!("cannot listen for MQTT on {}", config.listen))?;
        let (address, (keeper, door), mut tasks) =
            (socket.local_addr()?, watch::channel(door), Tasks::default());
        tasks.spawn(follow_users(config.clone(), keeper));
        tasks.spawn_graceful(|stopping| {
            let (room, hashing) = (Arc::new(Semaphore::new(LARGE_PACKET_BYTES)), Semaphore::new(1));
            accept(
                socket,
                tls,
                Arc::new(Shared { intake, hub: Mutex::default(), room, stopping, door, hashing }),
            )
        });
        Ok(Self { address, tasks })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Acknowledges what has been taken, and closes every connection.
    pub async fn stop(self) {
        self.tasks.stop().await;
    }
}

async fn follow_users(config: ListenerConfig, keeper: watch::Sender<Door>) {
    let Some(path) = &config.users_file else { return std::future::pending().await };
    let (mut trouble, mut seen) = (Trouble::default(), None);
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        // A file that has gone or is broken leaves the users as they were.
        let Ok(stamp) = path.metadata().and_then(|file| Ok((file.modified()?, file.len()))) else { continue };
        if seen != Some(stamp)
            && let Some(door) = trouble.check(config.door())
        {
            seen = Some(stamp);
            keeper.send_replace(door);
        }
    }
}

async fn accept(socket: TcpListener, tls: Option<TlsAcceptor>, shared: Arc<Shared>) {
    let (mut clients, mut trouble) = (JoinSet::new(), Trouble::default());
    while let Some(accepted) = shared.stopping.run_until_cancelled(socket.accept()).await {
        while clients.try_join_next().is_some() {}
        let stream = match accepted {
            Ok(_) if clients.len() >= MAX_CLIENTS => {
                trouble.report(format_args!("turning MQTT clients away: the limit is {MAX_CLIENTS}"));
                continue;
            }
            Ok((stream, _)) => stream,
            Err(error) => {
                trouble.report(format_args!("cannot accept an MQTT client: {error}"));
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let (tls, shared) = (tls.clone(), shared.clone());
        let serve = async move {
            let Some(tls) = tls else { return session::serve(stream, shared).await };
            if let Ok(Ok(stream)) = tokio::time::timeout(HANDSHAKE, tls.accept(stream)).await {
                session::serve(stream, shared).await;
            }
        };
        clients.spawn(serve.in_current_span());
    }
    drop(socket);
    while clients.join_next().await.is_some() {}
}
