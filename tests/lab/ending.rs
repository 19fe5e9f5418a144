//! However a lab ends, its status says how, and nothing of it is left.

use std::fs;

use tagline_testkit::netns::{Process, Signal, eventually};

use crate::machine::{Machine, assert_has, finish};

on_each_switch!(nothing_is_left_after_an_exit_or_a_signal, nothing_is_left_of_a_lab_that_is_half_built);

/// Background processes of the kinds that are hardest to be rid of.
const STRAYS: &str = "
    on client sleep 1000 &
    on server setsid --fork sleep 1000 >/dev/null 2>&1 </dev/null
    sleep 1000 & kill -STOP $!";

/// All of the machine that a lab might leave changed.
fn survey(machine: &Machine) -> String {
    let line = "ip address; ip route; cat /proc/self/mountinfo /etc/hosts; uname -n; ls -A tmp
        ls -d /run/tagline* /run/netns/{client,guest,server} 2>&1 || true";
    machine.expect(0, line).0
}

/// Finds a running lab's processes and network namespaces, and later checks that they are gone.
struct Watch<'a> {
    machine: &'a Machine,
    before: String,
    /// Kept open, so that no other namespace gets its number.
    _namespace: fs::File,
    processes: std::path::PathBuf,
}

impl<'a> Watch<'a> {
    fn new(machine: &'a Machine, before: &str, lab: &Process) -> Self {
        assert_eq!(survey(machine), before, "a running lab does not show either");
        let first = fs::read_to_string(format!("/proc/{0}/task/{0}/children", lab.id())).unwrap();
        let first = format!("/proc/{}", first.trim());
        // A veth pair lasts as long as the namespaces at both its ends.
        for (index, path) in ["ns/net", "root/run/netns/client", "root/run/netns/server"].iter().enumerate() {
            let spy = format!("ip link add spy{index} type veth peer name spy netns {first}/{path}");
            machine.namespace.run(&spy);
        }
        let path = format!("{first}/ns/pid");
        let (_namespace, processes) = (fs::File::open(&path).unwrap(), fs::read_link(path).unwrap());
        let watch = Self { machine, before: before.into(), _namespace, processes };
        assert!(watch.process_count() > 1);
        watch
    }

    /// Zombies aside, which have no network namespace, and wait for the machine's first process.
    fn process_count(&self) -> usize {
        let folders = fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().path());
        let living = folders.filter(|folder| fs::read_link(folder.join("ns/net")).is_ok());
        living
            .filter(|folder| fs::read_link(folder.join("ns/pid")).is_ok_and(|at| at == self.processes))
            .count()
    }

    #[track_caller]
    fn assert_gone(self) {
        assert_eq!(self.process_count(), 0);
        // The kernel frees a network namespace in the background.
        eventually(|| (survey(self.machine) == self.before).then_some(()));
        assert_eq!(survey(self.machine), self.before);
    }
}

fn nothing_is_left_after_an_exit_or_a_signal(machine: Machine) {
    let before = survey(&machine);
    for (signal, status) in
        [(Some(Signal::SIGINT), 130), (Some(Signal::SIGTERM), 143), (Some(Signal::SIGKILL), 0), (None, 3)]
    {
        let mut lab = machine.start("", &format!("{STRAYS}; echo ready; await go on; exit 3"));
        lab.stdout.wait_for("ready", 1);
        let watch = Watch::new(&machine, &before, &lab);
        signal.map_or_else(|| machine.write("go", "on"), |signal| lab.signal(signal));
        if signal == Some(Signal::SIGKILL) {
            lab.wait();
            eventually(|| (watch.process_count() == 0).then_some(()));
        } else {
            finish(lab, status);
        }
        watch.assert_gone();
    }
}

fn nothing_is_left_of_a_lab_that_is_half_built(machine: Machine) {
    let before = survey(&machine);
    machine.replace_program(
        "ip",
        "test $1 = -batch || exec $REAL \"$@\"
         $REAL \"$@\"; touch paused; until test -e go; do sleep 0.02; done; echo out of wire >&2; exit 9",
    );
    for is_interrupted in [true, false] {
        let lab = machine.start("", "echo started");
        eventually(|| fs::remove_file(machine.path("paused")).ok()).unwrap();
        let watch = Watch::new(&machine, &before, &lab);
        let (said, log) = if is_interrupted {
            lab.signal(Signal::SIGINT);
            finish(lab, 130)
        } else {
            machine.write("go", "");
            finish(lab, 1)
        };
        assert_eq!(said, "");
        assert_eq!(
            log,
            if is_interrupted { "" } else { "error: `ip` failed (exit status: 9): out of wire\n" }
        );
        watch.assert_gone();
    }
}

#[test]
fn a_command_that_ignores_signals_is_ended_all_the_same() {
    let Some(machine) = Machine::new() else { return };
    let lab = machine.start("", "trap '' TERM INT; echo ready; sleep 1000");
    lab.stdout.wait_for("ready", 1);
    lab.signal(Signal::SIGTERM);
    finish(lab, 143);
}

#[test]
fn background_processes_may_finish_their_files() {
    let Some(machine) = Machine::new() else { return };
    machine.run("", "(trap 'echo whole >file; exit' TERM; echo on >go; sleep 1000 & wait) & await go on");
    assert_eq!(fs::read_to_string(machine.path("file")).unwrap(), "whole\n");
}

#[test]
fn the_status_and_the_streams_are_the_commands() {
    let Some(machine) = Machine::new() else { return };
    assert_eq!(machine.expect(0, "echo passed | $LAB -- tagline lab exec guest cat").0, "passed\n");
    assert_eq!(machine.expect(5, "echo 'echo shell; exit 5' | SHELL=/bin/sh $LAB").0, "shell\n");
    machine.expect(42, "$LAB -- tagline lab exec client sh -c 'exit 42'");
    machine.expect(128 + 34, "$LAB -- sh -c 'kill -34 $$'");
    machine.expect(126, "$LAB -- ./p.kat");
    for line in ["$LAB -- no-such-program", "$LAB -- tagline lab exec client no-such-program"] {
        assert_has(&machine.expect(127, line).1, "error: cannot run `no-such-program`");
    }
}

#[test]
fn a_lab_ends_in_the_midst_of_a_broadcast_storm() {
    let Some(machine) = Machine::new() else { return };
    let links = "link 1@2 -- 2@2  link 1@3 -- 2@3  link 1@4 -- 2@4";
    let hosts = "host a ip 10.0.0.1  link a -- 1@1  host b ip 10.0.0.2  link b -- 2@1";
    machine.write("p.kat", &format!("topology {{ {hosts} {links} }} policy flood"));
    let storm = "until (($(cat /sys/class/net/1-2/statistics/rx_packets) > 5000)); do sleep 0.02; done";
    machine.run("", &format!("on a ping -c 1 b; {storm}"));
}
