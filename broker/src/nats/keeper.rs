//! Keeps a bus running, and its users in step with the members table.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use dssp_files::{Lock, config::anchor_all};
use serde::Deserialize;

use super::{
    Access, Server, User, authorization,
    members::{self, Member},
};
use crate::{SharedStore, Tasks, Trouble, blocking, tls};

/// The config table of a bus that this role is in charge of.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BusConfig {
    /// Run a nats-server on this address.
    pub listen: Option<SocketAddr>,
    /// That server's certificate and key.
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    /// Where this role connects. With `listen`, needed only if the certificate does not name that address.
    pub url: Option<String>,
    /// The authority that signed the server's certificate.
    pub ca_file: Option<PathBuf>,
    /// Permits no TLS off loopback.
    pub allow_plaintext: bool,
    /// For a server that the operator runs: where to keep the `authorization` block that it includes.
    pub auth_file: Option<PathBuf>,
    /// A program and its arguments, run after each change to `auth_file`.
    pub reload: Vec<String>,
}

impl BusConfig {
    pub fn settle(&mut self, directory: &Path) -> Result<()> {
        anchor_all(
            directory,
            [&mut self.cert_file, &mut self.key_file, &mut self.ca_file, &mut self.auth_file],
        );
        match (self.listen, &self.url) {
            (None, None) => bail!("[bus] needs `listen`, to run a nats-server, or `url`, to use yours"),
            (None, _) => {
                ensure!(self.cert_file.is_none() && self.key_file.is_none(), "`cert_file` needs `listen`")
            }
            (Some(_), _) => {
                ensure!(self.auth_file.is_none(), "`auth_file` is for a server of yours; drop `listen`")
            }
        }
        ensure!(self.reload.is_empty() || self.auth_file.is_some(), "`reload` needs `auth_file`");
        self.identity()?;
        self.access(None, PathBuf::new()).settle(directory)
    }

    /// Whether a change of users reaches the server with nothing more for the operator to do.
    pub fn is_enforced(&self) -> bool {
        self.listen.is_some() || !self.reload.is_empty()
    }

    fn identity(&self) -> Result<Option<(&Path, &Path)>> {
        let files = (&self.cert_file, &self.key_file);
        self.listen.map_or(Ok(None), |listen| tls::identity(listen, files, self.allow_plaintext))
    }

    /// How the role in charge connects. `bound` is the address that a server on port 0 took.
    pub fn access(&self, bound: Option<SocketAddr>, seed_file: PathBuf) -> Access {
        let own = bound.or(self.listen).map(|mut address| {
            if address.ip().is_unspecified() {
                address.set_ip(if address.is_ipv4() {
                    Ipv4Addr::LOCALHOST.into()
                } else {
                    Ipv6Addr::LOCALHOST.into()
                });
            }
            format!("{}://{address}", if self.cert_file.is_some() { "tls" } else { "nats" })
        });
        let url = self.url.clone().or(own).unwrap_or_default();
        Access { url, seed_file, ca_file: self.ca_file.clone(), allow_plaintext: self.allow_plaintext }
    }
}

/// Gives every key that the bus admits, the role's own included.
pub type UsersOf = Box<dyn Fn(&[Member]) -> Vec<User> + Send + Sync>;

/// A kept bus.
pub struct Keeper {
    address: Option<SocketAddr>,
    tasks: Tasks,
}

struct Duty {
    config: BusConfig,
    db: SharedStore,
    file: PathBuf,
    users_of: UsersOf,
    server: Option<Server>,
    applied: Option<i64>,
    _lock: Lock,
}

impl Keeper {
    /// Starts keeping the bus whose members are in `db`, the store at `store`. Gives a keeper that
    /// does nothing if the operator keeps the server's users by hand.
    pub async fn start(
        config: &BusConfig,
        store: &Path,
        db: rusqlite::Connection,
        users_of: UsersOf,
    ) -> Result<Self> {
        let mut tasks = Tasks::default();
        if config.listen.is_none() && config.auth_file.is_none() {
            return Ok(Self { address: None, tasks });
        }
        let file = members::keeper_file(store);
        let _lock = {
            let file = file.clone();
            blocking(move || Lock::take(&file)).await?
        };
        let mut duty = Duty {
            config: config.clone(),
            db: SharedStore::new(db),
            file,
            users_of,
            server: None,
            applied: None,
            _lock,
        };
        let mut trouble = Trouble::default();
        match duty.apply().await {
            // The operator's server may start after us.
            Err(error) if config.listen.is_none() => trouble.report(error),
            other => other?,
        }
        let address = duty.server.as_ref().map(Server::address);
        tasks.spawn_graceful(|stopping| async move {
            let mut pause = Duration::ZERO;
            while stopping.run_until_cancelled(tokio::time::sleep(pause)).await.is_some() {
                let applied = trouble.check(duty.apply().await);
                pause = Duration::from_millis(if applied.is_some() { 100 } else { 1000 });
            }
            if let Some(server) = duty.server {
                server.stop().await;
            }
        });
        Ok(Self { address, tasks })
    }

    /// Where its own server listens.
    pub fn address(&self) -> Option<SocketAddr> {
        self.address
    }

    pub async fn stop(self) {
        self.tasks.stop().await;
    }
}

impl Duty {
    async fn apply(&mut self) -> Result<()> {
        if self.server.as_mut().is_some_and(Server::has_ended) {
            tracing::warn!("nats-server has stopped; starting it again");
            (self.server, self.applied) = (None, None);
        }
        let revision = self.db.with(|db| members::revision(db)).await?;
        if self.applied == Some(revision) {
            return Ok(());
        }
        let members = self.db.with(|db| members::list(db)).await?;
        let users = (self.users_of)(&members);
        match (&mut self.server, self.config.listen) {
            (Some(server), _) => server.reload(&users).await?,
            (None, Some(listen)) => {
                let server = Server::start(&self.file, listen, self.config.identity()?, &users).await?;
                // After a crash it must come back on the port that it picked.
                self.config.listen = Some(server.address());
                self.server = Some(server);
            }
            (None, None) => hand_over(&self.config, &users).await?,
        }
        self.applied = Some(revision);
        // On a full disk the bus must still run.
        if let Err(error) = self.db.with(move |db| members::mark_applied(db, revision)).await {
            tracing::warn!("cannot note that the bus has its users: {error:#}");
        }
        Ok(())
    }
}

/// Gives the users to a server that the operator runs.
async fn hand_over(config: &BusConfig, users: &[User]) -> Result<()> {
    if let Some(path) = config.auth_file.clone() {
        let block = authorization(users);
        blocking(move || {
            dssp_files::replace(&path, block)?;
            // It holds only public keys, and the server may run as another user.
            anyhow::Ok(std::fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o644))?)
        })
        .await?;
    }
    if let Some((program, arguments)) = config.reload.split_first() {
        let run = tokio::process::Command::new(program).args(arguments).kill_on_drop(true).output();
        let output =
            tokio::time::timeout(Duration::from_secs(15), run).await.context("`reload` did not end")?;
        let output = output.with_context(|| format!("cannot run `{program}`"))?;
        ensure!(
            output.status.success(),
            "`reload` failed: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
    }
    Ok(())
}
