//! A folder and a network namespace, which stand for the machine that a lab is started on.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use tagline_testkit::netns::{self, Namespace, Process};
use tagline_testkit::ovs;
use tempfile::TempDir;

pub const WAYPOINT: &str = include_str!("../../examples/waypoint.kat");

pub struct Machine {
    pub namespace: Namespace,
    folder: TempDir,
    pub switch: &'static str,
}

impl Machine {
    /// One whose labs use the software switch, or a visible skip.
    pub fn new() -> Option<Self> {
        Self::with_switch("tagline")
    }

    /// Its folder holds the waypoint example as `p.kat`.
    pub fn with_switch(switch: &'static str) -> Option<Self> {
        (netns::available() && (switch != "ovs" || ovs::available())).then(|| {
            let machine = Self { namespace: Namespace::new(), folder: TempDir::new().unwrap(), switch };
            fs::create_dir(machine.path("tmp")).unwrap();
            machine.write("p.kat", WAYPOINT);
            machine
        })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: &str) {
        fs::write(self.path(name), content).unwrap();
    }

    /// Hides a program behind a script, which finds the real one in `$REAL`.
    pub fn replace_program(&self, name: &str, script: &str) {
        let real = self.expect(0, &format!("command -v {name}")).0;
        self.write("script", &format!("#!/bin/sh\nREAL={real}{script}"));
        // Not written from here: a program cannot start while another test's child holds it open.
        self.expect(0, &format!("install -D script bin/{name}"));
    }

    pub fn open_to_all(&self) {
        fs::set_permissions(self.folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// A line for `bash`, in which `$LAB` starts a lab on `p.kat`.
    pub fn command(&self, line: &str) -> Command {
        let tagline = env!("CARGO_BIN_EXE_tagline");
        let path = format!("{}:{}:/usr/sbin", self.path("bin").display(), std::env::var("PATH").unwrap());
        let mut command = Command::new("bash");
        command.args(["-ec", line]).current_dir(self.folder.path());
        command.envs([("TAGLINE", tagline), ("SWITCH", self.switch), ("PATH", &path), ("LC_ALL", "C")]);
        command
            .env("LAB", format!("{tagline} lab p.kat --switch {}", self.switch))
            .env("TMPDIR", self.path("tmp"));
        command
    }

    /// Runs a line that must end with `status`, and gives its standard output and standard error.
    #[track_caller]
    pub fn expect(&self, status: i32, line: &str) -> (String, String) {
        finish(self.namespace.spawn(&mut self.command(line)), status)
    }

    /// Starts a lab that runs a script, in which `on HOST ...` runs a command on a host, and
    /// `await FILE PHRASE` waits for a phrase.
    pub fn start(&self, flags: &str, script: &str) -> Process {
        let helpers =
            r#"on() { tagline lab exec "$@"; }; await() { until grep -qs "$2" "$1"; do sleep 0.02; done; }"#;
        let mut command = self.command(&format!(r#"exec $LAB {flags} -- bash -ec "$SCRIPT""#));
        self.namespace.spawn(command.env("SCRIPT", format!("{helpers}\n{script}")))
    }

    /// Runs such a script, which must succeed.
    #[track_caller]
    pub fn run(&self, flags: &str, script: &str) -> (String, String) {
        finish(self.start(flags, script), 0)
    }
}

/// Waits for a process, and for all others that hold its streams.
#[track_caller]
pub fn finish(mut process: Process, status: i32) -> (String, String) {
    assert_eq!(process.wait().code(), Some(status));
    (process.stdout.text(), process.stderr.text())
}

#[track_caller]
pub fn assert_has(text: &str, phrase: &str) {
    assert!(text.contains(phrase), "no `{phrase}` in:\n{text}");
}
