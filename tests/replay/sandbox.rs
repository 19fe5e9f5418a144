//! A temporary folder in which to run `tagline replay`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tagline_testkit::pcap::{self, Record};
use tagline_testkit::{Frame, Rng, is_root, random_frame, skip};
use tempfile::TempDir;

pub const WIRE: &str = "port := 2";

pub struct Sandbox(TempDir);

impl Sandbox {
    /// A folder that holds `p.kat`.
    pub fn new(policy: &str) -> Self {
        let sandbox = Self(TempDir::new().unwrap());
        sandbox.write("p.kat", policy);
        sandbox
    }

    /// A folder that holds `p.kat` and `in.pcap`.
    pub fn with_input(policy: &str, records: &[Record]) -> Self {
        let sandbox = Self::new(policy);
        sandbox.write("in.pcap", pcap::encode(records));
        sandbox
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn records(&self, name: &str) -> Vec<Record> {
        pcap::read(self.path(name))
    }

    /// Each file in a folder, by name.
    pub fn files(&self, folder: &str) -> BTreeMap<String, Vec<u8>> {
        let entries = fs::read_dir(self.path(folder)).unwrap().map(Result::unwrap);
        entries
            .map(|entry| (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap()))
            .collect()
    }

    /// A line for `bash`, in which `replay` stands for `tagline replay p.kat`.
    pub fn command(&self, line: &str) -> Command {
        let script = format!("set -eo pipefail; replay() {{ \"$TAGLINE\" replay p.kat \"$@\"; }}; {line}");
        let mut command = Command::new("bash");
        command.args(["-c", &script]).env("TAGLINE", env!("CARGO_BIN_EXE_tagline"));
        command.current_dir(self.0.path()).stdin(Stdio::null());
        command
    }

    /// Runs a line that must end with `status`, and gives its standard output and standard error.
    #[track_caller]
    pub fn expect(&self, status: i32, line: &str) -> (String, String) {
        let Output { status: found, stdout, stderr } = self.command(line).output().unwrap();
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert_eq!(found.code(), Some(status), "{line}\n{stderr}");
        (stdout, stderr)
    }

    /// Runs a line that ends in a replay, and gives its report.
    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.expect(0, &format!("{line} --json")).0).unwrap()
    }

    /// Runs a line that must be refused as bad input, with a message that has this in it.
    #[track_caller]
    pub fn refuses(&self, line: &str, message: &str) {
        let (stdout, stderr) = self.expect(2, line);
        assert!(stdout.is_empty() && stderr.contains(message), "{line}\n{stderr}");
    }
}

/// A UDP frame that is known by its destination port.
pub fn udp(dst_port: u16) -> Vec<u8> {
    Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).udp(5000, dst_port).build()
}

pub fn random_records(count: usize) -> Vec<Record> {
    let mut rng = Rng::with_seed(count as u64);
    pcap::records((0..count).map(|_| random_frame(&mut rng)))
}

/// The first of these programs that succeeds with `arguments`. Without one, the test skips, unless it is root.
pub fn find_tool(programs: &[&'static str], arguments: &[&str]) -> Option<&'static str> {
    let works =
        |program: &&str| Command::new(program).args(arguments).output().is_ok_and(|run| run.status.success());
    let found = programs.iter().copied().find(works);
    if found.is_none() {
        let reason =
            format!("`{} {}` fails; scripts/test installs what it needs", programs[0], arguments.join(" "));
        assert!(!is_root(), "{reason}");
        skip(&reason);
    }
    found
}
