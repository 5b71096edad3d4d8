//! The process itself: its log, its threads, its limit on open files, and the signals that stop it.

use std::io::IsTerminal;

use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    runtime::{Builder, Runtime},
    signal::unix::{Signal, SignalKind, signal},
};
use tracing::Level;
use tracing_subscriber::{Layer, filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

pub(crate) fn prepare(level: Level, json: bool) {
    // Only our own crates log: libraries' debug output can hold keys and payloads. A site logs only
    // warnings unless asked, but the removal of readings is never silent.
    let removals = if level == Level::WARN { Level::INFO } else { level };
    let ours = Targets::new().with_target("dssp", level).with_target("dssp_edge::store", removals);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match json {
        true => lines.json().flatten_event(true).with_span_list(false).boxed(),
        false => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(ours).init();

    // The usual soft limit, 256 or 1,024, is below what an edge with many sensors needs.
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = [65_536, 10_240].map(|files| maximum.unwrap_or(files).min(files));
    let raise = |files: &u64| {
        current.is_none_or(|now| now >= *files)
            || setrlimit(Resource::Nofile, Rlimit { current: Some(*files), maximum }).is_ok()
    };
    if !wanted.iter().any(raise) {
        tracing::debug!("cannot raise the limit on open files");
    }
}

/// On a small machine a role has one async thread, and leaves the other cores to SQLite and nats-server.
/// That also sends its messages in batches, where tokio's pool of threads would write each at once.
/// Other commands need the pool, as they block on their output.
pub(crate) fn runtime(is_role: bool) -> std::io::Result<Runtime> {
    // Once a block this large has been freed, glibc keeps twice as much for reuse. Otherwise it gives
    // each answer's buffers back to the system, and faults them in again for the next.
    drop(std::hint::black_box(Vec::<u8>::with_capacity(1 << 20)));
    let is_small = std::thread::available_parallelism().is_ok_and(|cores| cores.get() <= 4);
    match is_role && is_small && std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        true => Builder::new_current_thread().enable_all().build(),
        false => Runtime::new(),
    }
}

/// Ctrl-C and SIGTERM, caught from the moment that this is made.
pub(crate) struct Stop([Signal; 2]);

impl Stop {
    pub(crate) fn catch() -> Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub(crate) async fn asked(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }

    /// Runs `work` unless a signal comes first.
    pub(crate) async fn unless<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            done = work => Some(done),
            () = self.asked() => None,
        }
    }

    /// Ends the process at a signal, after `last`, even while its output is blocked.
    pub(crate) fn exit_after(
        mut self,
        code: i32,
        last: impl Future<Output = ()> + Send + 'static,
    ) -> dssp_broker::Owned {
        dssp_broker::Owned::spawn(async move {
            self.asked().await;
            self.unless(last).await;
            std::process::exit(code);
        })
    }

    /// Waits for a signal, and then runs `finish`, which a second signal cuts short.
    pub(crate) async fn then(mut self, finish: impl Future<Output = ()>) {
        self.asked().await;
        self.unless(finish).await;
    }
}
