//! `tagline status`, asking controllers that have no switches. Each test has a runtime folder of its own.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use serde_json::Value;
use tagline_testkit::netns::PATIENCE;

use crate::sandbox::Sandbox;
use crate::{assert_has, firewall};

const STATUS: &str = "XDG_RUNTIME_DIR=$PWD $TAGLINE status";
pub const CONTROL: &str = "XDG_RUNTIME_DIR=$PWD exec $TAGLINE control p.kat --listen 127.0.0.1:0";
const POLICY: &str = "network var phase = 4 policy phase = 4; port := query(\"all\")";

/// A controller that is killed when it is dropped.
pub struct Running(pub Child);

impl Running {
    /// Returns once it answers.
    fn start(sandbox: &Sandbox, flags: &str) -> Self {
        let mut command = sandbox.command(&format!("umask 0; {CONTROL} {flags}"));
        let running = Self(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        let own = format!("tagline/control-{}.sock", running.0.id());
        let socket = sandbox.path(flags.strip_prefix("--socket ").unwrap_or(&own));
        wait_until(|| UnixStream::connect(&socket).is_ok());
        running
    }

    fn signal(&self, sandbox: &Sandbox, name: &str) {
        sandbox.expect(0, &format!("kill -{name} {}", self.0.id()));
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[track_caller]
fn wait_until(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "it never happened");
        thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn it_finds_the_only_process_and_lists_several() {
    let sandbox = Sandbox::new(POLICY);
    assert_has(&sandbox.expect(1, STATUS).1, &["has no `tagline switch`"]);
    let mut first = Running::start(&sandbox, "");
    assert_has(&sandbox.expect(0, STATUS).0, &["tagline control p.kat (process", "phase"]);
    let report = sandbox.json(STATUS);
    assert_eq!((&report["variables"]["phase"], &report["queries"]["all"]["packets"]), (&4.into(), &0.into()));
    assert_eq!(sandbox.expect(0, "stat -c %a tagline tagline/*").0, "700\n600\n");

    let second = Running::start(&sandbox, "");
    let (_, list) = sandbox.expect(2, STATUS);
    for Running(child) in [&first, &second] {
        assert_has(&list, &[&format!("control-{0}.sock  # tagline control p.kat (process {0})", child.id())]);
    }
    // The second is killed and leaves its socket, which the next look removes. The first removes its own.
    drop(second);
    assert_has(&sandbox.expect(0, STATUS).0, &[&format!("(process {})", first.0.id())]);
    first.signal(&sandbox, "TERM");
    assert!(first.0.wait().unwrap().success());
    assert_eq!(sandbox.expect(0, "ls -A tagline").0, "");
}

#[test]
fn a_named_socket_replaces_only_a_stale_one() {
    let sandbox = Sandbox::new(POLICY);
    let first = Running::start(&sandbox, "--socket s");
    assert_eq!(sandbox.expect(0, "stat -c %a s").0, "600\n");
    sandbox.refuses(&format!("{CONTROL} --socket s"), "another process listens there");
    sandbox.refuses(&format!("{CONTROL} --socket p.kat"), "is not a socket");
    assert_eq!(fs::read_to_string(sandbox.path("p.kat")).unwrap(), POLICY);
    drop(first);
    assert_has(&sandbox.expect(1, &format!("{STATUS} --socket s")).1, &["no process listens at s"]);
    let _second = Running::start(&sandbox, "--socket s");
    assert_eq!(sandbox.json(&format!("{STATUS} --socket s"))["variables"]["phase"], 4);
}

#[test]
fn a_folder_that_others_can_write_to_is_not_trusted() {
    let sandbox = Sandbox::new(POLICY);
    let _running = Running::start(&sandbox, "");
    sandbox.expect(1, &format!("chmod 777 tagline; {STATUS}"));
    sandbox.expect(0, &format!("chmod 700 tagline; {STATUS}"));
}

#[test]
fn silent_and_confused_clients_keep_nobody_out() {
    let sandbox = Sandbox::new(POLICY);
    let _running = Running::start(&sandbox, "--socket s");
    let connect = || UnixStream::connect(sandbox.path("s")).unwrap();
    let _silent: Vec<_> = (0..100).map(|_| connect()).collect();
    for (question, reason) in
        [("hello\n", "not Tagline's status protocol"), ("{\"version\":2}\n", "version 1")]
    {
        let (mut stream, mut line) = (connect(), String::new());
        stream.write_all(question.as_bytes()).unwrap();
        BufReader::new(stream).read_line(&mut line).unwrap();
        assert_has(serde_json::from_str::<Value>(&line).unwrap()["error"].as_str().unwrap(), &[reason]);
    }
    assert_eq!(sandbox.json(&format!("{STATUS} --socket s --timeout 5"))["variables"]["phase"], 4);
}

#[test]
fn a_process_that_hangs_is_given_up_on() {
    let sandbox = Sandbox::new(POLICY);
    let running = Running::start(&sandbox, "");
    running.signal(&sandbox, "STOP");
    assert_has(&sandbox.expect(1, &format!("{STATUS} --timeout 0.1")).1, &["no answer", "--timeout"]);
    running.signal(&sandbox, "CONT");
    sandbox.expect(0, STATUS);
}

#[test]
fn watching_ends_with_the_reader_or_the_process() {
    let sandbox = Sandbox::new(POLICY);
    let running = Running::start(&sandbox, "");
    let (lines, _) = sandbox.expect(0, &format!("{STATUS} --json --watch 0.01 | head -3"));
    assert_eq!(lines.lines().filter(|line| serde_json::from_str::<Value>(line).is_ok()).count(), 3);
    let line = format!("{STATUS} --watch 0.01 | {{ read; kill {}; cat; }}", running.0.id());
    assert_has(&sandbox.expect(0, &line).1, &["the process has ended"]);
}

#[test]
fn a_running_process_saves_its_state_and_sets_aside_what_a_reload_drops() {
    let sandbox = firewall(5);
    sandbox.json("replay calls.pcap --state s");
    let running = Running::start(&sandbox, "--state s");
    assert_eq!(sandbox.json(STATUS)["facts"], 5);
    sandbox.write("p.kat", "switch var bytes = 0 policy bytes += length; port := 2");
    running.signal(&sandbox, "HUP");
    wait_until(|| {
        fs::read(sandbox.path("s")).is_ok_and(|bytes| !String::from_utf8_lossy(&bytes).contains("ip4Dst"))
    });
    drop(running);
    assert_eq!(sandbox.json("replay calls.pcap --state s")["variables"]["bytes@1"], 1000);
    sandbox.write("p.kat", crate::FIREWALL);
    assert_eq!(sandbox.json("replay 2=answers.pcap --state s.1")["outputs"]["1@1"], 5);
}
