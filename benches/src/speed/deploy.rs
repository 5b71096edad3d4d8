//! DSSP, started with its own commands: a site in one process, or each role in its own.

use std::{fmt::Write, path::PathBuf};

use anyhow::{Result, ensure};
use dssp_schemas::Query;
use dssp_site::Endpoints;
use tempfile::TempDir;

use super::{
    Bench,
    app::App,
    child::{Child, command, free_port, until, until_listening},
    data::KINDS,
    mqtt::Mqtt,
};

pub(super) fn area(domain: usize, edge: usize) -> String {
    format!("d{domain}/e{edge}")
}

/// `dssp up`.
pub(super) struct Site {
    pub process: Child,
    pub app: App,
    endpoints: Endpoints,
    directory: TempDir,
}

impl Site {
    pub(super) async fn start(bench: &Bench, domains: usize, edges: usize) -> Result<Self> {
        let (directory, mut text) = (tempfile::tempdir()?, String::new());
        for domain in 0..domains {
            writeln!(text, "[[domain]]\nname = 'd{domain}'\nshare = 'named'")?;
            for edge in 0..edges {
                writeln!(text, "[[domain.edge]]\nname = 'e{edge}'\narea = '{}'", area(domain, edge))?;
            }
        }
        std::fs::write(directory.path().join("site.toml"), text)?;
        Self::reach(Child::start(&bench.dssp, "up site.toml --dir .", directory.path())?, directory).await
    }

    async fn reach(process: Child, directory: TempDir) -> Result<Self> {
        let profile = directory.path().join("profile.toml");
        until("the site", async || Endpoints::beside(&profile).is_ok()).await?;
        let endpoints = Endpoints::beside(&profile)?;
        let app = App::connect(&endpoints.nats, Some(dssp_files::read_secret(&endpoints.seed_file)?)).await?;
        Ok(Self { process, app, endpoints, directory })
    }

    /// Leaves its stores sealed, and its memory as it is without the loading.
    pub(super) async fn restart(mut self) -> Result<Self> {
        self.process.restart()?;
        Self::reach(self.process, self.directory).await
    }

    pub(super) async fn sensor(&self, domain: usize, edge: usize) -> Result<Mqtt> {
        Mqtt::connect(self.endpoints.mqtt[&area(domain, edge)].port()).await
    }
}

/// One domain and one buyer, with a process for each role.
pub(super) struct Roles {
    pub app: App,
    dssp: PathBuf,
    bus: u16,
    _running: Vec<Child>,
    directory: TempDir,
}

pub(super) struct Edge {
    pub process: Child,
    pub port: u16,
    pub store: PathBuf,
}

impl Roles {
    /// With one edge, in the area `d0/e0`.
    pub(super) async fn start(bench: &Bench) -> Result<(Self, Edge)> {
        let (directory, federation, bus) = (tempfile::tempdir()?, free_port()?, free_port()?);
        let (dssp, path, url) = (&bench.dssp, directory.path(), format!("nats://127.0.0.1:{federation}"));
        let run = |arguments: &str| output(dssp, arguments, path);
        run(&format!("registry init --listen 127.0.0.1:{federation}"))?;
        for (init, role) in [
            (format!("gateway init d0 --listen 127.0.0.1:{bus} --share named"), "domain d0"),
            ("buyer init local".into(), "buyer local"),
            ("scheduler init local".into(), "scheduler local"),
        ] {
            run(&format!("registry add {role} {}", run(&format!("{init} --federation {url}"))?))?;
        }
        let config = std::fs::read_to_string(path.join("gateway.toml"))?;
        std::fs::write(path.join("gateway.toml"), format!("kinds = {KINDS:?}\n{config}unlimited = true\n"))?;
        let start = |arguments| Child::start(dssp, arguments, path);
        let _running =
            vec![start("scheduler run")?, start("gateway run")?, start("registry run --with-bus")?];
        until_listening(federation).await?;
        let app = App::connect(&url, Some(dssp_files::read_secret(&path.join("profile.nk"))?)).await?;
        let this = Self { app, dssp: dssp.clone(), bus, _running, directory };
        let edge = this.edge(0, "").await?;
        for kind in KINDS {
            let create = format!("service create {kind} --unlimited --profile profile.toml");
            until("a contract", async || output(dssp, &create, this.directory.path()).is_ok()).await?;
        }
        this.until_answering().await.map(|()| (this, edge))
    }

    pub(super) async fn until_answering(&self) -> Result<()> {
        until("an answer", async || self.app.ask(KINDS[1], &Query::default()).await.is_ok()).await
    }

    /// `keys` go at the top of its config.
    pub(super) async fn edge(&self, number: usize, keys: &str) -> Result<Edge> {
        let (path, port, name) = (self.directory.path(), free_port()?, format!("e{number}"));
        let init = format!(
            "edge init {name} -c {name}.toml --area {} --gateway nats://127.0.0.1:{} --mqtt 127.0.0.1:{port}",
            area(0, number),
            self.bus
        );
        output(&self.dssp, &format!("gateway add {name} {}", output(&self.dssp, &init, path)?), path)?;
        let config = path.join(format!("{name}.toml"));
        std::fs::write(&config, format!("{keys}\n{}", std::fs::read_to_string(&config)?))?;
        let process = Child::start(&self.dssp, &format!("edge run -c {name}.toml"), path)?;
        until_listening(port).await?;
        Ok(Edge { process, port, store: config.with_extension("db") })
    }
}

pub(super) fn output(dssp: &std::path::Path, arguments: &str, directory: &std::path::Path) -> Result<String> {
    let ran = command(dssp, arguments, directory).output()?;
    ensure!(ran.status.success(), "dssp {arguments}: {}", String::from_utf8_lossy(&ran.stderr));
    Ok(String::from_utf8(ran.stdout)?.trim().to_owned())
}
