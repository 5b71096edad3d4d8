//! One nats-server process, which cannot outlive this one.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, ChildStdin, Command},
    sync::mpsc,
};

use super::{User, auth::quoted, authorization, find_server};
use crate::{Owned, blocking};

/// Runs the server, and passes it a signal for each line of input. The input ends when this process
/// does, however it ends, and then the server is killed. If the server ends first, so does the script.
const WATCHDOG: &str = r#"
exec 3<&0
"$0" -c "$1" 3<&- </dev/null &
server=$!
(while read -r _; do kill -HUP $server; done; kill -KILL $server) <&3 >/dev/null 2>&1 &
watcher=$!
wait $server 2>/dev/null
kill $watcher 2>/dev/null
wait
"#;
const PATIENCE: Duration = Duration::from_secs(30);

/// A running server.
pub struct Server {
    settings: Settings,
    address: SocketAddr,
    watchdog: Child,
    signals: ChildStdin,
    news: mpsc::Receiver<String>,
    _log: Owned,
}

struct Settings {
    file: PathBuf,
    listen: SocketAddr,
    tls: Option<(PathBuf, PathBuf)>,
}

impl Settings {
    /// Writes the config. The server only logs a broken one, so it is checked first.
    async fn write(&self, users: &[User]) -> Result<PathBuf> {
        let port = if self.listen.port() == 0 { -1 } else { i32::from(self.listen.port()) };
        let mut text = format!(
            "host: {}\nport: {port}\nlogtime: false\nping_interval: \"2s\"\nping_max: 2\nmax_subscriptions: 25000\n",
            quoted(&self.listen.ip().to_string())
        );
        // Or a reader that is far behind would slow those who publish to it. It loses messages instead.
        text += "no_fast_producer_stall: true\n";
        if let Some((cert, key)) = &self.tls {
            let [cert, key] = [cert, key].map(|path| quoted(&path.to_string_lossy()));
            text += &format!("tls {{ cert_file: {cert}, key_file: {key}, timeout: 10 }}\n");
        }
        text += &authorization(users);
        let file = self.file.clone();
        let program = blocking(move || {
            // On a full disk the bus must still start.
            if !std::fs::read(&file).is_ok_and(|old| old == text.as_bytes()) {
                dssp_files::replace(&file, text)?;
            }
            find_server()
        })
        .await?;
        let check =
            Command::new(&program).arg("-t").arg("-c").arg(&self.file).kill_on_drop(true).output().await?;
        if !check.status.success() {
            bail!("nats-server refuses its config: {}", String::from_utf8_lossy(&check.stderr).trim());
        }
        Ok(program)
    }
}

impl Server {
    /// Starts a server whose config is kept in `file`. Port 0 picks a free one.
    pub async fn start(
        file: &Path,
        listen: SocketAddr,
        tls: Option<(&Path, &Path)>,
        users: &[User],
    ) -> Result<Self> {
        let tls = tls.map(|(cert, key)| (cert.to_owned(), key.to_owned()));
        let settings = Settings { file: file.to_owned(), listen, tls };
        let program = settings.write(users).await?;
        let mut watchdog = Command::new("/bin/sh")
            .args(["-c".as_ref(), WATCHDOG.as_ref(), program.as_os_str(), file.as_os_str()])
            // Its heap is a few megabytes, so by default it would collect garbage every few large answers.
            .env("GOGC", std::env::var_os("GOGC").unwrap_or("400".into()))
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            // Ctrl-C must reach us alone, so that work in flight can finish over the bus.
            .process_group(0)
            .spawn()
            .context("cannot start nats-server")?;
        let (signals, log) =
            watchdog.stdin.take().zip(watchdog.stderr.take()).context("no pipes to nats-server")?;
        let (sender, news) = mpsc::channel(16);
        let follow = async move {
            let mut lines = BufReader::new(log).split(b'\n');
            while let Ok(Some(line)) = lines.next_segment().await {
                let line = String::from_utf8_lossy(&line);
                tracing::debug!("nats-server: {}", line.escape_debug());
                let awaited = [
                    "[INF] Listening for client",
                    "[INF] Reloaded server",
                    "[ERR] Failed to reload",
                    "[FTL]",
                ];
                let text = line.split_once("] ").map_or("", |(_process, text)| text);
                if awaited.iter().any(|start| text.starts_with(start)) {
                    let _ = sender.try_send(text.to_owned());
                }
            }
        };
        let mut server =
            Self { settings, address: listen, watchdog, signals, news, _log: Owned::spawn(follow) };
        let line =
            server.next_news().await.with_context(|| format!("cannot start nats-server on {listen}"))?;
        let port = line.rsplit(':').next().and_then(|port| port.trim().parse().ok());
        server.address.set_port(port.with_context(|| format!("nats-server named no port in {line:?}"))?);
        Ok(server)
    }

    async fn next_news(&mut self) -> Result<String> {
        match tokio::time::timeout(PATIENCE, self.news.recv()).await {
            Ok(Some(line)) if line.starts_with("[INF]") => Ok(line),
            Ok(Some(line)) => bail!("{}", line.split_once("] ").map_or(&*line, |(_, text)| text)),
            Ok(None) => bail!("it has stopped"),
            Err(_) => bail!("it does not respond"),
        }
    }

    /// Where it listens, with the port that it picked.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Replaces the users. When this returns, removed ones have been disconnected.
    pub async fn reload(&mut self, users: &[User]) -> Result<()> {
        self.settings.write(users).await?;
        while self.news.try_recv().is_ok() {}
        self.signals.write_all(b"\n").await?;
        self.next_news().await.map(drop).context("nats-server did not reload its users")
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.watchdog.try_wait(), Ok(None))
    }

    /// Ends the server and waits for that. Dropping it ends it too.
    pub async fn stop(self) {
        let Self { mut watchdog, signals, .. } = self;
        drop(signals);
        let _ = watchdog.wait().await;
    }
}
