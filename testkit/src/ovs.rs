//! A private Open vSwitch, whose sockets, database and logs lie in a temporary folder.

use std::collections::HashMap;
use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::netns::{Namespace, eventually};
use crate::pcap;

/// A dummy port's queue has room for this many frames, and more.
const BURST: usize = 32;
const PCAP_HEADER_LEN: usize = 24;

/// The two daemons. They end, and their folder goes, when this is dropped.
#[derive(Debug)]
pub struct Ovs {
    folder: TempDir,
    daemons: Vec<Child>,
    /// The header of each port's capture, and the file, read as far as [`Ovs::sent`] has told.
    captures: Mutex<HashMap<String, (Vec<u8>, File)>>,
}

/// Whether Open vSwitch is installed. If not, the test is visibly skipped, and should return.
pub fn available() -> bool {
    let is_there = Command::new("ovs-vswitchd").env("PATH", path()).arg("--version").output().is_ok();
    if !is_there {
        crate::skip("it needs Open vSwitch (openvswitch-switch)");
    }
    is_there
}

/// The daemons lie where only root usually looks.
fn path() -> String {
    format!("{}:/usr/sbin:/usr/local/sbin", std::env::var("PATH").unwrap_or_default())
}

impl Ovs {
    /// One with dummy ports, which needs no privileges and touches no interface.
    pub fn start() -> Self {
        Self::start_with(&["--enable-dummy=override", "--disable-system"])
    }

    /// One whose userspace datapath can take the interfaces of a namespace. See [`Ovs::attach`].
    pub fn start_in(namespace: &Namespace) -> Self {
        namespace.enter(|| Self::start_with(&["--disable-system"]))
    }

    fn start_with(flags: &[&str]) -> Self {
        let folder = TempDir::with_prefix("ovs").unwrap();
        let mut ovs = Self { folder, daemons: Vec::new(), captures: Mutex::default() };
        ovs.run("ovsdb-tool", &["create"], "");
        let remote = format!("--remote=punix:{}", ovs.file("db.sock").display());
        ovs.spawn("ovsdb-server", &[&remote]);
        ovs.vsctl("--retry --no-wait init -- set Open_vSwitch . other_config:vlan-limit=2");
        ovs.spawn("ovs-vswitchd", &[flags, &["--disable-system-route"]].concat());
        ovs
    }

    fn spawn(&mut self, daemon: &str, arguments: &[&str]) {
        let control = self.file(format!("{daemon}.ctl"));
        let mut command = self.command(daemon);
        command.args(arguments).args(["--log-file", "-vconsole:off", "-vsyslog:off", "--pidfile"]);
        command.arg(format!("--unixctl={}", control.display()));
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        self.daemons.push(child.unwrap_or_else(|error| panic!("{daemon}: {error}")));
        eventually(|| UnixStream::connect(&control).ok())
            .unwrap_or_else(|| panic!("{daemon} does not start"));
    }

    /// A path in the private folder. A bridge listens for OpenFlow on `BRIDGE.mgmt`.
    pub fn file(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A command that finds this Open vSwitch and no other.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        let folders = ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"];
        command.env("PATH", path()).envs(folders.map(|name| (name, self.folder.path())));
        command
    }

    #[track_caller]
    fn run(&self, program: &str, arguments: &[&str], input: &str) -> String {
        let stdin = tempfile::tempfile().unwrap();
        std::os::unix::fs::FileExt::write_all_at(&stdin, input.as_bytes(), 0).unwrap();
        let output = self.command(program).args(arguments).stdin(stdin).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{program} {}: {errors}", arguments.join(" "));
        String::from_utf8_lossy(&output.stdout).into()
    }

    /// Runs `ovs-vsctl`, whose words are split at spaces, and returns what it printed. It must succeed.
    #[track_caller]
    pub fn vsctl(&self, line: &str) -> String {
        self.run("ovs-vsctl", &words(&format!("--timeout=60 {line}")), "")
    }

    /// The same for `ovs-ofctl`.
    #[track_caller]
    pub fn ofctl(&self, line: &str) -> String {
        self.ofctl_with_input(line, "")
    }

    /// The same, with text for a file named `-`.
    #[track_caller]
    pub fn ofctl_with_input(&self, line: &str, input: &str) -> String {
        self.run("ovs-ofctl", &words(line), input)
    }

    /// The same for `ovs-appctl`, without the cost of a process.
    #[track_caller]
    pub fn appctl(&self, line: &str) -> String {
        let words = words(line);
        let mut socket = UnixStream::connect(self.file("ovs-vswitchd.ctl")).expect("ovs-vswitchd is running");
        let request = json!({"id": 0, "method": words[0], "params": words[1..]});
        socket.write_all(request.to_string().as_bytes()).unwrap();
        let mut replies = serde_json::Deserializer::from_reader(std::io::BufReader::new(socket)).into_iter();
        let reply: Value = replies.next().expect("ovs-vswitchd replies").unwrap();
        reply["result"].as_str().unwrap_or_else(|| panic!("{line}: {}", reply["error"])).into()
    }

    /// Adds an empty bridge in secure fail mode, with dummy ports named `BRIDGE-NUMBER`.
    pub fn add_bridge(&self, bridge: &str, datapath_id: u64, ports: impl IntoIterator<Item = u32>) {
        let mut line = format!(
            "add-br {bridge} -- set Bridge {bridge} datapath_type=netdev fail_mode=secure \
             other_config:datapath-id={datapath_id:016x} other_config:disable-in-band=true"
        );
        for port in ports {
            let name = format!("{bridge}-{port}");
            let capture = self.file(format!("{name}.pcap"));
            let _ = write!(
                line,
                " -- add-port {bridge} {name} -- set Interface {name} type=dummy ofport_request={port} \
                 options:tx_pcap={}",
                capture.display()
            );
        }
        self.vsctl(&line);
    }

    /// Makes an interface of the namespace a port of a bridge.
    pub fn attach(&self, bridge: &str, port: u32, interface: &str) {
        self.vsctl(&format!(
            "add-port {bridge} {interface} -- set Interface {interface} ofport_request={port}"
        ));
    }

    /// Joins two dummy ports with a wire, over which frames travel as bytes and are parsed again.
    pub fn wire(&self, (bridge, port): (&str, u32), (other, other_port): (&str, u32)) {
        let socket = self.file(format!("{bridge}-{port}.wire"));
        self.vsctl(&format!("set Interface {bridge}-{port} options:pstream=punix:{}", socket.display()));
        self.vsctl(&format!("set Interface {other}-{other_port} options:stream=unix:{}", socket.display()));
        let state = format!("netdev-dummy/conn-state {other}-{other_port}");
        eventually(|| self.appctl(&state).contains(": connected").then_some(())).expect("the wire connects");
    }

    /// Makes frames arrive at a dummy port, and waits until its bridge has handled them.
    pub fn inject(&self, bridge: &str, port: u32, frames: &[Vec<u8>]) {
        for burst in frames.chunks(BURST) {
            let mut line = format!("netdev-dummy/receive {bridge}-{port}");
            for frame in burst {
                line.push(' ');
                frame.iter().for_each(|byte| write!(line, "{byte:02x}").unwrap());
            }
            self.appctl(&line);
            // Each turn of the daemon's loop forwards one frame of a port, and then accepts new connections.
            for _ in burst {
                self.appctl("version");
            }
        }
    }

    /// The frames that a dummy port has sent since the last call.
    pub fn sent(&self, bridge: &str, port: u32) -> Vec<Vec<u8>> {
        let mut captures = self.captures.lock().unwrap();
        let (unread, file) = captures
            .entry(format!("{bridge}-{port}"))
            .or_insert_with_key(|name| (Vec::new(), File::open(self.file(format!("{name}.pcap"))).unwrap()));
        file.read_to_end(unread).unwrap();
        if unread.len() <= PCAP_HEADER_LEN {
            return Vec::new();
        }
        // The daemon may be in the middle of a record.
        let mut whole = PCAP_HEADER_LEN;
        while let Some(length) = unread.get(whole + 8..whole + 12)
            && let end = whole + 16 + u32::from_le_bytes(length.try_into().unwrap()) as usize
            && end <= unread.len()
        {
            whole = end;
        }
        let records = pcap::decode(&unread[..whole]);
        unread.drain(PCAP_HEADER_LEN..whole);
        records.into_iter().map(|record| record.frame).collect()
    }

    /// Empties the datapath's cache, so that counters are up to date and the next frame sees the newest flows.
    pub fn settle(&self) {
        self.appctl("revalidator/purge");
    }

    /// What `ovs-vswitchd` has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.file("ovs-vswitchd.log")).unwrap_or_default()
    }
}

impl Drop for Ovs {
    fn drop(&mut self) {
        for daemon in self.daemons.iter_mut().rev() {
            let _ = daemon.kill();
            let _ = daemon.wait();
        }
    }
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}
