//! Fixtures. Every process that a test starts is killed when its handle is dropped.

mod browser;
mod federation;
mod http;
mod mqtt;
mod nats;

use std::{
    fs::{self, File},
    io::Write,
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

pub(crate) use browser::Browser;
pub(crate) use federation::Federation;
pub(crate) use http::Http;
pub(crate) use mqtt::{RawMqtt, packet, publish_all, string};
pub(crate) use nats::RawNats;
pub(crate) use rustix::process::Signal;
use serde_json::Value;

pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

pub(crate) fn binary() -> PathBuf {
    std::env::var_os("DSSP_BIN").map_or(env!("CARGO_BIN_EXE_dssp").into(), PathBuf::from)
}

/// Waits for a condition, and fails the test if it never comes.
#[track_caller]
pub(crate) fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

/// The first of ten ports that no other test has. They lie below those that the system hands out.
pub(crate) fn free_ports() -> u16 {
    static HELD: Mutex<Vec<TcpListener>> = Mutex::new(Vec::new());
    loop {
        let base = 10 * fastrand::u16(1200..3000);
        // Holding the tenth claims the rest, against other test processes too.
        if let Ok(claim) = TcpListener::bind(("127.0.0.1", base + 9))
            && (base..base + 9).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        {
            HELD.lock().unwrap().push(claim);
            return base;
        }
    }
}

/// A running program, whose output goes to a file.
pub(crate) struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// The whole lines of JSON that it has written.
    pub(crate) fn objects(&self) -> Vec<Value> {
        json_lines(&self.log())
    }

    #[track_caller]
    pub(crate) fn until_logged(&mut self, text: &str) {
        until(text, || {
            let ended = self.has_ended();
            self.log().contains(text) || ended && panic!("it ended without saying {text:?}")
        });
    }

    pub(crate) fn signal(&self, signal: Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Waits for it to end by itself, with success, and gives its output.
    #[track_caller]
    pub(crate) fn finish(mut self) -> String {
        until("it ends", || self.has_ended());
        assert!(self.child.wait().unwrap().success());
        self.log()
    }

    #[track_caller]
    pub(crate) fn stop(self) -> String {
        self.signal(Signal::TERM);
        self.finish()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            eprintln!("--- {}\n{:.3000}", self.log.display(), self.log());
        } else {
            assert!(!self.log().contains("panicked at"), "{}", self.log());
        }
    }
}

/// What a command printed.
#[derive(Debug)]
pub(crate) struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

/// A directory to work in, as a user with a state directory of its own.
pub(crate) struct Dir(tempfile::TempDir);

impl Dir {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        dssp_files::replace(&self.path(name), content).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub(crate) fn program(&self, program: impl AsRef<Path>, arguments: &str) -> Command {
        let mut command = Command::new(program.as_ref());
        command.args(arguments.split_whitespace()).current_dir(self.0.path()).stdin(Stdio::null());
        command
            .env("XDG_STATE_HOME", self.path("state"))
            .env("TMPDIR", self.0.path())
            .env_remove("DSSP_PROFILE")
            .env_remove("TRACEPARENT")
            .env_remove("DSSP_LOG");
        command
    }

    /// Arguments are split at blanks.
    pub(crate) fn dssp(&self, arguments: &str) -> Command {
        self.program(binary(), arguments)
    }

    pub(crate) fn start(&self, command: &mut Command) -> Process {
        static STARTED: AtomicUsize = AtomicUsize::new(0);
        let name: Vec<_> =
            command.get_args().take(4).map(|word| word.to_string_lossy().replace('/', "_")).collect();
        let log =
            self.path(&format!("{:.60}-{}.log", name.join("-"), STARTED.fetch_add(1, Ordering::Relaxed)));
        let file = File::create(&log).unwrap();
        Process { child: command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap(), log }
    }

    pub(crate) fn spawn(&self, arguments: &str) -> Process {
        self.start(&mut self.dssp(arguments))
    }

    pub(crate) fn run_with(&self, command: &mut Command, input: &[u8]) -> Ran {
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let _unread = child.stdin.take().unwrap().write_all(input);
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran { code: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
    }

    pub(crate) fn run(&self, arguments: &str) -> Ran {
        self.run_with(&mut self.dssp(arguments), b"")
    }

    #[track_caller]
    pub(crate) fn ok(&self, arguments: &str) -> Ran {
        let ran = self.run(arguments);
        assert_eq!(ran.code, 0, "dssp {arguments}: {ran:?}");
        ran
    }

    /// Runs a command that must fail, and must say `cause`.
    #[track_caller]
    pub(crate) fn fails(&self, arguments: &str, cause: &str) -> Ran {
        let ran = self.run(arguments);
        assert!(
            [1, 2].contains(&ran.code) && (ran.err.clone() + &ran.out).contains(cause),
            "dssp {arguments}: {ran:?}"
        );
        ran
    }

    /// A query's answer, whose status must agree with the exit code.
    #[track_caller]
    pub(crate) fn query(&self, arguments: &str) -> Value {
        let ran = self.run(&format!("query {arguments} --format json"));
        let answer = ran.json();
        assert_eq!(answer["status"], ["complete", "error", "usage", "partial"][ran.code as usize], "{ran:?}");
        answer
    }

    /// The rows of a query that must be complete.
    #[track_caller]
    pub(crate) fn rows(&self, arguments: &str) -> Vec<Value> {
        let answer = self.query(arguments);
        assert_eq!(answer["status"], "complete", "{arguments}: {answer}");
        answer["rows"].as_array().unwrap().clone()
    }
}

pub(crate) fn json_lines(text: &str) -> Vec<Value> {
    let whole = text.split_inclusive('\n').filter(|line| line.starts_with('{') && line.ends_with('\n'));
    whole.map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The members of one list in every result.
pub(crate) fn all_of(results: &[Value], list: &str) -> Vec<Value> {
    results.iter().filter_map(|result| result[list].as_array()).flatten().cloned().collect()
}

/// Publishes co2 readings whose values are `numbers`, and whose times are as many seconds after `epoch`.
pub(crate) fn publish_numbered(port: u16, sensor: &str, epoch: i64, numbers: std::ops::Range<i64>) {
    let reading = |number: &i64| serde_json::json!({"value": number, "time": dssp_schemas::Time::from_micros((epoch + number) * 1_000_000)});
    let numbers = Vec::from_iter(numbers);
    publish_all(
        port,
        numbers.chunks(2000).map(|some| {
            (format!("sensors/{sensor}/co2"), Value::from_iter(some.iter().map(reading)).to_string())
        }),
    );
}

/// One field of every row.
pub(crate) fn column(rows: &[Value], field: &str) -> Value {
    rows.iter().map(|row| row[field].clone()).collect()
}

pub(crate) const ONE_EDGE: &str =
    "[[domain]]\nname = 'city'\nshare = 'named'\n[[domain.edge]]\nname = 'roof'\narea = 'aberdeen/city'\n";

/// A running `dssp up`.
pub(crate) struct Site {
    pub process: Process,
    pub endpoints: Value,
}

impl Site {
    pub(crate) fn up(dir: &Dir, config: &str) -> Self {
        dir.write("site.toml", config);
        let mut process = dir.spawn("up site.toml --dir data");
        process.until_logged("Ready on");
        Self { process, endpoints: serde_json::from_str(&dir.read("data/endpoints.json")).unwrap() }
    }

    /// The MQTT port of `domain/edge`.
    pub(crate) fn port(&self, edge: &str) -> u16 {
        self.endpoints["mqtt"][edge].as_str().unwrap().rsplit(':').next().unwrap().parse().unwrap()
    }

    pub(crate) fn http(&self) -> Http {
        Http::new(
            self.endpoints["http"].as_str().unwrap(),
            self.endpoints["token_file"].as_str().unwrap().as_ref(),
        )
    }

    /// A connection with the buyer's key.
    pub(crate) fn app(&self) -> RawNats {
        RawNats::connect(
            self.endpoints["nats"].as_str().unwrap(),
            self.endpoints["seed_file"].as_str().unwrap().as_ref(),
        )
        .unwrap()
    }
}
