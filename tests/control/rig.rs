//! An Open vSwitch, and a controller as a user runs it.

use std::fs;
use std::process::Command;

use serde_json::Value;
use tagline_testkit::Frame;
use tagline_testkit::netns::{self, Namespace, Process, Signal, eventually};
use tagline_testkit::ovs::{self, Ovs};
use tempfile::TempDir;

pub const WIRE: &str = "port = 1; port := 2 + port = 2; port := 1";
pub const FAILED: &str = "the old policy stays";

pub struct Rig {
    pub ovs: Ovs,
    pub namespace: Namespace,
    pub folder: TempDir,
}

impl Rig {
    /// With dummy ports. `None` is a visible skip.
    pub fn new() -> Option<Self> {
        Self::with(|namespace| namespace.enter(Ovs::start))
    }

    /// With ports for the namespace's interfaces.
    pub fn for_interfaces() -> Option<Self> {
        Self::with(Ovs::start_in)
    }

    fn with(start: impl Fn(&Namespace) -> Ovs) -> Option<Self> {
        (netns::available() && ovs::available()).then(|| {
            let namespace = Namespace::new();
            Self { ovs: start(&namespace), namespace, folder: tempfile::tempdir().unwrap() }
        })
    }

    /// Adds switch `sN` with ports 1 to 4. It listens on port 7000 + N, since a controller calls back sooner
    /// than a switch does.
    pub fn add_switch(&self, number: u64, protocol: &str) {
        self.ovs.add_bridge(&format!("s{number}"), number, 1..=4);
        self.listen(number, protocol);
    }

    pub fn listen(&self, number: u64, protocol: &str) {
        let port = 7000 + number;
        self.ovs.vsctl(&format!(
            "set Bridge s{number} protocols={protocol} -- set-controller s{number} ptcp:{port}:127.0.0.1"
        ));
    }

    pub fn write(&self, policy: &str) {
        fs::write(self.folder.path().join("policy.kat"), policy).unwrap();
    }

    /// The argument for a shipped profile with room for only so many rules.
    pub fn small_profile(&self, name: &str, rules: usize) -> String {
        let shipped =
            fs::read_to_string(format!("{}/ctrl/profiles/{name}.toml", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let limit = format!("rules = {rules}");
        let lines = shipped.lines().map(|line| if line.starts_with("rules =") { &limit } else { line });
        fs::write(self.folder.path().join("small.toml"), Vec::from_iter(lines).join("\n")).unwrap();
        "--profile small.toml".into()
    }

    /// Runs `tagline` in the rig's folder.
    pub fn launch(&self, policy: &str, command: &str, arguments: &str) -> Controller<'_> {
        self.write(policy);
        let mut tagline = Command::new(env!("CARGO_BIN_EXE_tagline"));
        tagline.args([command, "policy.kat"]).args(arguments.split_whitespace()).current_dir(&self.folder);
        Controller { process: self.namespace.spawn(&mut tagline), rig: self }
    }

    /// Starts a controller that calls the first so many switches, and waits until they are in step.
    #[track_caller]
    pub fn control(&self, policy: &str, switches: u64, arguments: &str) -> Controller<'_> {
        let controller = self.launch(policy, "control", &format!("{} --json {arguments}", calling(switches)));
        controller.process.stderr.wait_for("is in step", switches as usize);
        controller
    }

    /// A switch's flows without their counters, sorted.
    pub fn flows(&self, number: u64) -> Vec<String> {
        let text = self.ovs.ofctl(&format!("-O OpenFlow10,OpenFlow13 --no-stats dump-flows s{number}"));
        let mut flows: Vec<String> = text.lines().map(String::from).collect();
        flows.sort();
        flows
    }

    /// The ports of a switch by which a frame leaves.
    pub fn fate(&self, number: u64, port: u32, frame: &[u8]) -> Vec<u32> {
        let bridge = format!("s{number}");
        self.ovs.settle();
        self.ovs.inject(&bridge, port, &[frame.to_vec()]);
        (1..=4).filter(|&port| !self.ovs.sent(&bridge, port).is_empty()).collect()
    }
}

pub fn calling(switches: u64) -> String {
    (1..=switches).map(|number| format!(" --connect 127.0.0.1:{}", 7000 + number)).collect()
}

pub fn udp(port: u16) -> Vec<u8> {
    Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).udp(1000, port).payload([0; 32]).build()
}

pub struct Controller<'a> {
    pub process: Process,
    rig: &'a Rig,
}

impl Controller<'_> {
    #[track_caller]
    pub fn says(&self, phrase: &str) {
        self.process.stderr.wait_for(phrase, 1);
    }

    pub fn log(&self) -> String {
        self.process.stderr.text()
    }

    pub fn start_reload(&self, policy: &str) {
        self.rig.write(policy);
        self.process.signal(Signal::SIGHUP);
    }

    /// Asks it to load this policy, and returns what it logged until it had, or had failed to.
    #[track_caller]
    pub fn try_reload(&self, policy: &str) -> String {
        let earlier = self.log().len();
        self.start_reload(policy);
        let answer = || {
            Some(self.log().split_off(earlier))
                .filter(|news| news.contains("reloaded") || news.contains(FAILED))
        };
        eventually(answer).expect("the reload ends")
    }

    /// The same, where it must succeed in this way and without a mixture. Returns the number of flow-mods.
    #[track_caller]
    pub fn reload(&self, policy: &str, method: &str) -> usize {
        let news = self.try_reload(policy);
        assert!(!news.contains("mixture"), "{news}");
        let (_, cost) =
            news.split_once(&format!("reloaded {method}, with ")).unwrap_or_else(|| panic!("{news}"));
        cost.split(' ').next().unwrap().parse().unwrap()
    }

    pub fn counters(&self) -> Value {
        let earlier = self.process.stdout.text().lines().count();
        self.process.signal(Signal::SIGUSR1);
        self.process.stdout.wait_for("\n", earlier + 1);
        self.latest_counters()
    }

    /// Its report, once the switches have caught up.
    #[track_caller]
    pub fn sync(&self) -> Value {
        self.status("--sync --rules 0")
    }

    #[track_caller]
    pub fn status(&self, flags: &str) -> Value {
        let mut tagline = Command::new(env!("CARGO_BIN_EXE_tagline"));
        tagline.args(["status", "--json", "--socket"]).arg(self.rig.folder.path().join("status"));
        tagline.args(flags.split_whitespace());
        let output = tagline.output().unwrap();
        assert!(output.status.success(), "{}\n{}", String::from_utf8_lossy(&output.stderr), self.log());
        serde_json::from_slice(&output.stdout).unwrap()
    }

    fn latest_counters(&self) -> Value {
        serde_json::from_str(self.process.stdout.text().lines().last().expect("counters")).unwrap()
    }

    #[track_caller]
    pub fn stop(mut self) -> Value {
        self.process.signal(Signal::SIGTERM);
        assert!(self.process.wait().success());
        self.latest_counters()
    }

    /// Waits for it to end by itself, and returns its status and output.
    pub fn finish(mut self) -> (Option<i32>, String) {
        (self.process.wait().code(), self.process.stdout.text())
    }

    pub fn kill(mut self) {
        self.process.signal(Signal::SIGKILL);
        self.process.wait();
    }
}
