//! Hosts around a switch, and the switch as a user runs it.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::{fs, thread};

use serde_json::Value;
use tagline_testkit::netns::{Namespace, PATIENCE, Process, Signal, command, eventually};
use tagline_testkit::{Frame, Rng};
use tempfile::TempDir;

pub const WIRE: &str = "port = 1; port := 2 + port = 2; port := 1";
pub const BOTH_PORTS: &str = "--port 1=p1 --port 2=p2";

/// Host N has 10.0.0.N on its `eth0`, whose peer is `pN` in the switch's namespace.
pub struct Lan {
    pub switch: Namespace,
    pub h1: Namespace,
    pub h2: Namespace,
}

impl Lan {
    pub fn new() -> Self {
        Self::with_links("")
    }

    /// `options` go to `ip link add`.
    pub fn with_links(options: &str) -> Self {
        let switch = Namespace::new();
        Self { h1: add_host(&switch, 1, options), h2: add_host(&switch, 2, options), switch }
    }

    pub fn start(&self, io: &str, policy: &str) -> Switch {
        Switch::start(&self.switch, policy, &format!("{BOTH_PORTS} --io {io}"))
    }

    /// Checks that one frame crosses each way.
    #[track_caller]
    pub fn assert_joined(&self) {
        let taps = [self.h1.tap("eth0"), self.h2.tap("eth0")];
        for from in [0, 1] {
            taps[from].send(&numbered(7));
            assert_eq!(taps[1 - from].receive(), numbered(7));
        }
    }
}

pub fn add_host(switch: &Namespace, number: u8, options: &str) -> Namespace {
    let host = Namespace::new();
    switch.join(&format!("p{number}"), &host, "eth0", options);
    host.run(&format!("ip address add 10.0.0.{number}/24 dev eth0"));
    host
}

/// A frame of a flow of its own, for a MAC address that no host has.
pub fn numbered(number: u32) -> Vec<u8> {
    Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).udp(number as u16, 9).payload(number.to_be_bytes()).build()
}

/// A `tagline switch` process.
pub struct Switch {
    pub process: Process,
    folder: TempDir,
}

impl Switch {
    /// Starts it in a folder of its own, and waits until it forwards.
    #[track_caller]
    pub fn start(namespace: &Namespace, policy: &str, arguments: &str) -> Self {
        Self::launch(namespace, "env", policy, &format!("{arguments} --json")).ready()
    }

    /// Has `wrapper` run it, and does not wait.
    pub fn launch(namespace: &Namespace, wrapper: &str, policy: &str, arguments: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("policy.kat"), policy).unwrap();
        let mut command = command(wrapper);
        command
            .args([env!("CARGO_BIN_EXE_tagline"), "switch", "policy.kat"])
            .args(arguments.split_whitespace());
        Self { process: namespace.spawn(command.current_dir(&folder)), folder }
    }

    #[track_caller]
    pub fn ready(self) -> Self {
        self.says("forwarding");
        self
    }

    #[track_caller]
    pub fn says(&self, phrase: &str) {
        self.process.stderr.wait_for(phrase, 1);
    }

    /// Checks that it ends by itself, with this status and message.
    #[track_caller]
    pub fn fails(mut self, status: i32, message: &str) {
        self.says(message);
        assert_eq!(self.process.wait().code(), Some(status));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Asks it to load this policy, and waits for the answer.
    #[track_caller]
    pub fn reload(&self, policy: &str, answer: &str) {
        let earlier = self.process.stderr.text().matches(answer).count();
        fs::write(self.path("policy.kat"), policy).unwrap();
        self.process.signal(Signal::SIGHUP);
        self.process.stderr.wait_for(answer, earlier + 1);
    }

    /// Asks for the counters until they satisfy `is_wanted`.
    #[track_caller]
    pub fn wait_for_counters(&self, is_wanted: impl Fn(&Value) -> bool) {
        let ask = || {
            let earlier = self.process.stdout.text().lines().count();
            self.process.signal(Signal::SIGUSR1);
            self.process.stdout.wait_for("\n", earlier + 1);
            is_wanted(&self.latest_counters()).then_some(())
        };
        assert!(eventually(ask).is_some(), "{:#}", self.latest_counters());
    }

    fn latest_counters(&self) -> Value {
        serde_json::from_str(self.process.stdout.text().lines().last().expect("counters")).unwrap()
    }

    /// Stops it, checks that its counters add up, and returns them.
    #[track_caller]
    pub fn stop(&mut self) -> Value {
        self.process.signal(Signal::SIGTERM);
        assert!(self.process.wait().success());
        let counters = self.latest_counters();
        let values = |key: &str| counters[key].as_object().unwrap().values();
        let at_ports = |key: &str| values("ports").map(|port| count(&port[key])).sum::<u64>();
        assert_eq!(at_ports("received"), counters["packets"]);
        let tried = ["sent", "queue_full", "bad_length", "link_down"].map(at_ports).iter().sum::<u64>();
        assert_eq!(tried + count(&counters["no_interface"]), values("outputs").map(count).sum::<u64>());
        counters
    }
}

pub fn count(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

/// What `ip` says of an interface.
pub fn link(namespace: &Namespace, name: &str) -> Value {
    let text = namespace.run(&format!("ip -json -details -statistics link show {name}"));
    serde_json::from_str::<Value>(&text).unwrap()[0].take()
}

/// Sends megabytes over TCP and back, and checks every byte. Returns the client's address as the server saw it.
pub fn echo(client: &Namespace, dialled: &str, server: &Namespace, listening: &str) -> SocketAddr {
    let mut data = vec![0; 4 << 20];
    Rng::with_seed(1).fill(&mut data);
    let listener = server.enter(|| TcpListener::bind(listening)).unwrap();
    let near = client.enter(|| TcpStream::connect_timeout(&dialled.parse().unwrap(), PATIENCE)).unwrap();
    let (far, client_address) = listener.accept().unwrap();
    for (mut from, mut to) in [(&near, &far), (&far, &near)] {
        from.set_write_timeout(Some(PATIENCE)).unwrap();
        to.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut arrived = vec![0; data.len()];
        thread::scope(|scope| {
            scope.spawn(|| from.write_all(&data).unwrap());
            to.read_exact(&mut arrived).unwrap();
        });
        assert!(arrived == data);
    }
    // TCP would get over the odd bad segment by sending it again.
    for host in [client, server] {
        let statistics: Value = serde_json::from_str(&host.run("nstat -asz --json TcpInCsumErrors")).unwrap();
        assert_eq!(statistics["kernel"]["TcpInCsumErrors"], 0);
    }
    client_address
}
