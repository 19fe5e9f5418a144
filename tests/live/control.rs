//! Signals, reloads and pipes.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use tagline_testkit::netns::{Signal, available, eventually};
use tagline_testkit::pcap;

use crate::lan::{BOTH_PORTS, Lan, Switch, WIRE, numbered};

on_each_io!(reloads_under_traffic_lose_nothing, a_policy_that_does_not_compile_changes_nothing);

/// A policy that writes its version into both MAC addresses.
fn marking(version: u8) -> String {
    format!(r#"ethSrc := {version}; ethDst := {version}; (port := 2 + port := query("all"))"#)
}

fn reloads_under_traffic_lose_nothing(io: &str) {
    const LAST_VERSION: u8 = 20;
    /// Frames under way at any time: far fewer than a queue holds, so that only a reload could lose one.
    const WINDOW: u32 = 200;
    let lan = Lan::new();
    let mut switch = lan.start(io, &marking(0));
    let (from, to, is_done) = (lan.h1.tap("eth0"), lan.h2.tap("eth0"), AtomicBool::new(false));
    let traffic = || {
        let (mut sent, mut received, mut version) = (0, 0, 0);
        while received < sent || version < LAST_VERSION {
            let was_done = is_done.load(Relaxed);
            while sent < received + WINDOW && version < LAST_VERSION {
                from.send(&numbered(sent));
                sent += 1;
            }
            let frame = to.receive();
            assert_eq!(frame[12..], numbered(received)[12..]);
            assert!(frame[5] == frame[11] && frame[5] >= version);
            (received, version) = (received + 1, frame[5]);
            if was_done && version < LAST_VERSION {
                from.send(&numbered(sent));
                (received..sent).for_each(|number| assert_eq!(to.receive()[12..], numbered(number)[12..]));
                assert_eq!(to.receive()[5], LAST_VERSION, "a frame sent after a reload sees it");
                return sent + 1;
            }
        }
        sent
    };
    let sent = thread::scope(|scope| {
        let traffic = scope.spawn(traffic);
        let reload_all =
            || (1..=LAST_VERSION).for_each(|version| switch.reload(&marking(version), "reloaded"));
        let reloaded = scope.spawn(reload_all).join();
        is_done.store(true, Relaxed);
        reloaded.and(traffic.join()).unwrap()
    });
    let counters = switch.stop();
    assert_eq!([&counters["packets"], &counters["queries"]["all"]["packets"]], [sent, sent]);
}

fn a_policy_that_does_not_compile_changes_nothing(io: &str) {
    let lan = Lan::new();
    let mut switch = lan.start(io, WIRE);
    switch.reload("port := := 2", "the old policy stays");
    switch.says("policy.kat:1:");
    lan.assert_joined();
    switch.reload("drop", "reloaded");
    lan.h1.tap("eth0").send(&numbered(1));
    switch.wait_for_counters(|counters| counters["dropped"] == 1);
    assert_eq!(switch.stop()["ports"]["1@2"]["sent"], 1);
}

#[test]
fn a_pipe_is_captured_while_the_switch_runs() {
    if !available() {
        return;
    }
    let lan = Lan::new();
    let policy = r#"port := pipe("kept") + port := pipe("unread")"#;
    let mut switch = Switch::launch(&lan.switch, "env", policy, "--port 1=p1 --pipe kept=kept.pcap").ready();
    lan.h1.tap("eth0").send(&numbered(1));
    let path = switch.path("kept.pcap");
    eventually(|| (path.metadata().unwrap().len() > 24).then_some(())).expect("the frame is written");
    switch.process.signal(Signal::SIGINT);
    assert!(switch.process.wait().success());
    assert_eq!(Vec::from_iter(pcap::read(path).into_iter().map(|record| record.frame)), [numbered(1)]);
    switch.process.stdout.wait_for("2 to the control thread", 1);

    let arguments = format!("{BOTH_PORTS} --pipe kept=policy.kat");
    Switch::launch(&lan.switch, "env", policy, &arguments).fails(2, "policy.kat");
}

#[test]
fn a_policy_whose_checks_fail_is_refused() {
    if !available() {
        return;
    }
    let (lan, failing) = (Lan::new(), "policy drop check reach(true, true)");
    Switch::launch(&lan.switch, "env", failing, BOTH_PORTS).fails(1, "FAILS: check reach(true, true)");
    Switch::start(&lan.switch, failing, &format!("{BOTH_PORTS} --no-check")).reload(failing, "reloaded");
    let switch = Switch::start(&lan.switch, &format!("policy {WIRE} check loopfree"), BOTH_PORTS);
    switch.reload(failing, "the old policy stays");
    lan.assert_joined();
    switch.reload("switch var x = 0 policy x += 2; x = 1; port := 2 check not reach(true, true)", "reloaded");
    switch.says("UNKNOWN");
}
