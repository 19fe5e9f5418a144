//! Stateful policies, on two workers.

use std::process::Command;

use serde_json::{Value, json};
use tagline_testkit::Frame;
use tagline_testkit::netns::{Tap, available};

use crate::lan::{BOTH_PORTS, Lan, Switch, add_host, numbered};

on_each_io!(the_first_answer_gets_through_a_firewall, a_quota_is_exact);

const FIREWALL: &str =
    "port = 1; port := 2 + port = 2 and seen(y: y.port = 1 and y.ip4Dst = ip4Src); port := 1";

fn start(policy: &str, arguments: &str) -> (Lan, Switch, [Tap; 2]) {
    let lan = Lan::with_links("numrxqueues 2 numtxqueues 2");
    let switch = Switch::start(&lan.switch, policy, &format!("{BOTH_PORTS} --threads 2 {arguments}"));
    let taps = [lan.h1.tap("eth0"), lan.h2.tap("eth0")];
    (lan, switch, taps)
}

fn call(to: u8) -> Vec<u8> {
    Frame::ip4([10, 1, 0, 1], [10, 2, 0, to]).udp(1, 2).build()
}

fn answer(from: u8) -> Vec<u8> {
    Frame::ip4([10, 2, 0, from], [10, 1, 0, 1]).udp(2, 1).build()
}

#[track_caller]
fn assert_crosses(from: &Tap, to: &Tap, frame: &[u8]) {
    from.send(frame);
    assert_eq!(to.receive(), frame);
}

fn the_first_answer_gets_through_a_firewall(io: &str) {
    let (_lan, mut switch, [inside, outside]) = start(FIREWALL, &format!("--io {io} --max-facts 100"));
    outside.send(&answer(0));
    switch.wait_for_counters(|counters| counters["dropped"] == 1);
    for address in 0..100 {
        assert_crosses(&inside, &outside, &call(address));
        assert_crosses(&outside, &inside, &answer(address));
    }
    // The state is full now.
    for address in 100..200 {
        assert_crosses(&inside, &outside, &call(address));
        outside.send(&answer(address));
        assert_crosses(&outside, &inside, &answer(address - 100));
    }
    switch.says("limit of 100 facts");
    let counters = switch.stop();
    assert_eq!(
        ["dropped", "to_controller", "facts", "facts_refused"].map(|key| &counters[key]),
        [101, 200, 100, 100]
    );
}

fn a_quota_is_exact(io: &str) {
    let length = numbered(0).len();
    let policy =
        format!("switch var bytes = 0\npolicy bytes += length; bytes <= {}; port := 3", 333 * length + 5);
    let (_lan, mut switch, taps) = start(&policy, &format!("--io {io}"));
    for round in 1..=5 {
        (0..100).for_each(|number| taps[number as usize % 2].send(&numbered(number)));
        switch.wait_for_counters(|counters| counters["variables"]["bytes@1"] == round * 100 * length);
    }
    assert_eq!(switch.stop()["outputs"], json!({"1@3": 333}));
}

#[test]
fn a_learning_switch_follows_a_host_that_moves() {
    if !available() {
        return;
    }
    let lan = Lan::new();
    let h3 = add_host(&lan.switch, 3, "");
    let policy = "if latest(y: y.switch = switch and y.ethSrc = ethDst) then port := y.port else flood";
    let mut switch = Switch::start(&lan.switch, policy, &format!("{BOTH_PORTS} --port 3=p3 --threads 2"));
    let taps = [&lan.h1, &lan.h2, &h3].map(|host| host.tap("eth0"));
    let between = |from: u8, to: u8| [&[2, 0, 0, 0, 0, to, 2, 0, 0, 0, 0, from], &numbered(0)[12..]].concat();
    assert_crosses(&taps[0], &taps[1], &between(1, 2));
    assert_eq!(taps[2].receive(), between(1, 2));
    for place in [1, 2] {
        assert_crosses(&taps[place], &taps[0], &between(2, 1));
        assert_crosses(&taps[0], &taps[place], &between(1, 2));
    }
    let counters = switch.stop();
    assert_eq!(counters["outputs"], json!({"1@1": 2, "1@2": 2, "1@3": 2}));
    assert_eq!(["to_controller", "facts"].map(|key| &counters[key]), [3, 2]);
}

#[test]
fn a_reload_and_a_restart_keep_what_did_not_change() {
    if !available() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let [file, socket] = ["state", "socket"].map(|name| folder.path().join(name).display().to_string());
    let arguments = format!("--state {file} --socket {socket}");
    let policy = |name: &str| {
        format!("network var all = 0\nnetwork var {name} = 0\npolicy all += 1; {name} += 1; ({FIREWALL})")
    };
    let (lan, mut switch, [inside, outside]) = start(&policy("old"), &arguments);
    assert_crosses(&inside, &outside, &call(1));
    switch.reload(&policy("new"), "reloaded");
    assert_crosses(&outside, &inside, &answer(1));
    let status =
        Command::new(env!("CARGO_BIN_EXE_tagline")).args(["status", "--json", "--socket", &socket]).output();
    let status: Value = serde_json::from_slice(&status.unwrap().stdout).unwrap();
    assert_eq!([&status["variables"], &status["facts"]], [&json!({"all": 2, "new": 1}), &json!(1)]);
    switch.stop();

    let mut switch = Switch::start(&lan.switch, &policy("new"), &format!("{BOTH_PORTS} {arguments}"));
    assert_crosses(&outside, &inside, &answer(1));
    assert_eq!(switch.stop()["variables"], json!({"all": 3, "new": 2}));
}
