//! A federation with each party in its own process, set up with the commands that operators use.

use std::{
    collections::HashMap,
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
};

use super::{Dir, Http, Process, Ran, RawNats, free_ports, until};

/// All that each connection has sent and received.
pub(crate) type Capture = Arc<Mutex<Vec<Vec<u8>>>>;

/// A party `x` has the config `x.toml` and the key `x.nk`.
pub(crate) struct Federation {
    pub running: HashMap<String, Process>,
    /// The port of each gateway's bus and each edge's MQTT.
    pub ports: HashMap<String, u16>,
    pub url: String,
    commands: HashMap<String, String>,
    pub dir: Dir,
}

impl std::ops::Deref for Federation {
    type Target = Dir;

    fn deref(&self) -> &Dir {
        &self.dir
    }
}

impl Federation {
    /// For a bus at `url` that the test sets up, with a `registry.toml` in `dir`.
    pub(crate) fn around(dir: Dir, url: String) -> Self {
        let mut this =
            Self { running: HashMap::new(), ports: HashMap::new(), url, commands: HashMap::new(), dir };
        this.launch("bus", "registry bus");
        this.launch("registry", "registry run");
        this
    }

    pub(crate) fn new() -> Self {
        let (dir, port) = (Dir::new(), free_ports());
        dir.ok(&format!("registry init --listen 127.0.0.1:{port}"));
        let mut this = Self::around(dir, format!("nats://127.0.0.1:{port}"));
        this.running.get_mut("bus").unwrap().until_logged("bus is on");
        this
    }

    /// From now on, new parties reach the bus through a tap.
    pub(crate) fn tap(&mut self) -> Capture {
        let (listener, capture) = (TcpListener::bind("127.0.0.1:0").unwrap(), Capture::default());
        let bus = std::mem::replace(&mut self.url, format!("nats://{}", listener.local_addr().unwrap()))
            .replace("nats://", "");
        let streams = capture.clone();
        std::thread::spawn(move || {
            for (party, bus) in
                listener.incoming().filter_map(|party| party.ok().zip(TcpStream::connect(&bus).ok()))
            {
                for (mut from, mut to) in
                    [(party.try_clone().unwrap(), bus.try_clone().unwrap()), (bus, party)]
                {
                    let streams = streams.clone();
                    std::thread::spawn(move || {
                        let index =
                            streams.lock().map(|mut all| (all.len(), all.push(Vec::new())).0).unwrap();
                        let mut buffer = [0; 8192];
                        while let Ok(count @ 1..) = from.read(&mut buffer) {
                            streams.lock().unwrap()[index].extend(&buffer[..count]);
                            let _closed = to.write_all(&buffer[..count]);
                        }
                        let _ = to.shutdown(Shutdown::Both);
                    });
                }
            }
        });
        capture
    }

    pub(crate) fn launch(&mut self, name: &str, command: &str) {
        self.commands.insert(name.to_owned(), command.to_owned());
        self.restart(name);
    }

    /// `kill -9`.
    pub(crate) fn kill(&mut self, name: &str) {
        self.running.remove(name).unwrap();
    }

    pub(crate) fn restart(&mut self, name: &str) {
        self.running.remove(name);
        self.running.insert(name.to_owned(), self.dir.spawn(&self.commands[name]));
    }

    fn enrol(&self, init: &str, add: &str) {
        self.ok(&format!("{add} {}", self.ok(init).out));
    }

    /// It offers co2. `policy` is added to its `[policy]` table.
    pub(crate) fn domain(&mut self, name: &str, share: &str, policy: &str) {
        let (port, config) = (free_ports(), format!("{name}.toml"));
        let init = format!(
            "gateway init {name} -c {config} --federation {} --listen 127.0.0.1:{port} --share {share}",
            self.url
        );
        self.enrol(&init, &format!("registry add domain {name}"));
        self.write(&config, format!("kinds = ['co2']\n{}{policy}\n", self.read(&config)));
        self.ports.insert(name.to_owned(), port);
        self.launch(name, &format!("gateway run -c {config}"));
    }

    /// Returns once its gateway has heard from it.
    pub(crate) fn edge(&mut self, domain: &str, name: &str, area: &str) {
        let (port, bus) = (free_ports(), self.ports[domain]);
        let init = format!(
            "edge init {name} -c {name}.toml --area {area} --gateway nats://127.0.0.1:{bus} --mqtt 127.0.0.1:{port}"
        );
        self.enrol(&init, &format!("gateway -c {domain}.toml add {name}"));
        self.ports.insert(name.to_owned(), port);
        self.launch(name, &format!("edge run -c {name}.toml"));
        until("the edge is up", || self.edge_status(domain, name)["state"] == "up");
    }

    pub(crate) fn edge_status(&self, domain: &str, name: &str) -> serde_json::Value {
        let status = self.ok(&format!("gateway -c {domain}.toml status --format json")).json();
        status["edges"].as_array().unwrap().iter().find(|edge| edge["name"] == name).unwrap().clone()
    }

    /// A domain with one edge, `<name>-edge`, in the area `<name>`, that has one reading.
    pub(crate) fn small_domain(&mut self, name: &str, policy: &str) {
        let edge = format!("{name}-edge");
        self.domain(name, "named", policy);
        self.edge(name, &edge, name);
        super::publish_all(self.ports[&edge], [("sensors/s/co2", "400")]);
    }

    /// With one scheduler, `<name>-s1`.
    pub(crate) fn buyer(&mut self, name: &str) {
        self.enrol(
            &format!("buyer init {name} --profile {name}.toml --federation {}", self.url),
            &format!("registry add buyer {name}"),
        );
        self.scheduler(name, &format!("{name}-s1"));
    }

    pub(crate) fn scheduler(&mut self, buyer: &str, name: &str) {
        self.enrol(
            &format!("scheduler init {buyer} -c {name}.toml --federation {}", self.url),
            &format!("registry add scheduler {buyer}"),
        );
        self.launch(name, &format!("scheduler run -c {name}.toml"));
    }

    pub(crate) fn until_discovered(&self, buyer: &str, areas: usize) {
        until("the domains are registered", || {
            let found = self.run(&format!("discover co2 --profile {buyer}.toml --format json"));
            found.code == 0
                && found
                    .json()
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|one| one["areas"].as_array().unwrap().len())
                    .sum::<usize>()
                    == areas
        });
    }

    /// Creates the service `co2`, once so many `areas` are on offer, and waits until a scheduler serves it.
    pub(crate) fn buy(&self, buyer: &str, areas: usize, flags: &str) {
        self.until_discovered(buyer, areas);
        self.ok(&format!("service create co2 --profile {buyer}.toml {flags}"));
        until("a scheduler answers", || {
            self.query(&format!("co2 --profile {buyer}.toml"))["error"]["code"] != "no_answer"
        });
    }

    pub(crate) fn until_complete(&self, buyer: &str) {
        until("a query is complete", || {
            self.query(&format!("co2 --timeout 2s --profile {buyer}.toml"))["status"] == "complete"
        });
    }

    /// Restarts a party with an HTTP listener, and gives that once the party is ready.
    pub(crate) fn serve_http(&mut self, party: &str) -> Http {
        let (port, config) = (free_ports(), format!("{party}.toml"));
        self.write(&config, format!("http = {{ listen = '127.0.0.1:{port}' }}\n{}", self.read(&config)));
        self.restart(party);
        self.running.get_mut(party).unwrap().until_logged("serving HTTP");
        let http = Http::new(&format!("http://127.0.0.1:{port}"), &self.path(&format!("{party}.token")));
        until("it is ready", || http.send("GET", "/readyz", "").0 == 200);
        http
    }

    /// Runs a buyer's command once a scheduler takes it.
    pub(crate) fn until_ok(&self, arguments: &str) -> Ran {
        let mut ran = None;
        until(arguments, || ran.insert(self.run(arguments)).code == 0);
        ran.unwrap()
    }

    /// A connection to the federation's bus with a party's key.
    pub(crate) fn connect(&self, party: &str) -> RawNats {
        RawNats::connect(&self.url, &self.path(&format!("{party}.nk"))).unwrap()
    }
}
