//! A process under measurement, which ends when it is dropped.

use std::{
    net::{TcpListener, TcpStream},
    path::Path,
    process::{self, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

pub(super) struct Child {
    command: Command,
    process: process::Child,
}

pub(super) fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

pub(super) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) -> Result<()> {
    let start = Instant::now();
    while !holds().await {
        ensure!(start.elapsed() < Duration::from_secs(120), "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}

pub(super) async fn until_listening(port: u16) -> Result<()> {
    until("a server to listen", async || TcpStream::connect(("127.0.0.1", port)).is_ok()).await
}

/// `program`, to be run in `directory` and to leave nothing outside it.
pub(super) fn command(program: impl AsRef<Path>, arguments: &str, directory: &Path) -> Command {
    let mut command = Command::new(program.as_ref());
    command
        .args(arguments.split(' '))
        .current_dir(directory)
        .env("XDG_STATE_HOME", directory)
        .env_remove("DSSP_PROFILE");
    command
}

/// The bytes in a file, or in all the files below a directory.
pub(super) fn bytes_in(path: &Path) -> Result<u64> {
    if !path.is_dir() {
        return Ok(path.metadata()?.len());
    }
    path.read_dir()?.map(|entry| bytes_in(&entry?.path())).sum()
}

impl Child {
    pub(super) fn start(program: impl AsRef<Path>, arguments: &str, directory: &Path) -> Result<Self> {
        Self::spawn(command(program, arguments, directory))
    }

    pub(super) fn spawn(mut command: Command) -> Result<Self> {
        let process = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        Ok(Self {
            process: process.with_context(|| format!("cannot run {}", command.get_program().display()))?,
            command,
        })
    }

    pub(super) fn stop(&mut self) -> Result<()> {
        if self.process.try_wait()?.is_none() {
            kill_process(Pid::from_child(&self.process), Signal::TERM)?;
        }
        Ok(self.process.wait().map(drop)?)
    }

    pub(super) fn restart(&mut self) -> Result<()> {
        self.stop()?;
        self.process = self.command.spawn()?;
        Ok(())
    }

    /// The number that follows `label` in one of its files under `/proc`.
    fn figure(&self, file: &str, label: &str, skipped: usize) -> Result<f64> {
        let text = std::fs::read_to_string(format!("/proc/{}/{file}", self.process.id()))?;
        let word = text.split_once(label).and_then(|(_, rest)| rest.split_whitespace().nth(skipped));
        Ok(word.with_context(|| format!("its {file} has no {label}"))?.parse()?)
    }

    /// Its peak resident size, code included.
    pub(super) fn megabytes(&self) -> Result<f64> {
        Ok(self.figure("status", "VmHWM:", 0)? * 1024.0 / 1e6)
    }

    pub(super) fn bytes_written(&self) -> Result<f64> {
        self.figure("io", "\nwrite_bytes:", 0)
    }

    pub(super) fn cpu_seconds(&self) -> Result<f64> {
        Ok((self.figure("stat", ") ", 11)? + self.figure("stat", ") ", 12)?) / 100.0)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ended = self.stop();
    }
}
