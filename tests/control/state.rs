//! Policies with state, on Open vSwitch.

use serde_json::Value;
use tagline_testkit::Frame;
use tagline_testkit::netns::eventually;

use crate::basics::VERSIONS;
use crate::rig::{Controller, Rig};

pub const FIREWALL: &str =
    "port = 1; port := 2 + port = 2 and seen(y: y.port = 1 and y.ip4Dst = ip4Src); port := 1";
const LEARNING: &str = "if latest(y: y.switch = switch and y.ethSrc = ethDst) then port := y.port else flood";
const QUOTA: &str = "switch var bytes = 0\npolicy port = 1; bytes += length; bytes <= 20000; port := 2";

fn one_switch(protocol: &str) -> Option<Rig> {
    Rig::new().inspect(|rig| rig.add_switch(1, protocol))
}

fn start<'a>(rig: &'a Rig, policy: &str, arguments: &str) -> Controller<'a> {
    rig.control(policy, 1, &format!("--socket status --settle 0.05 {arguments}"))
}

pub fn call(address: u32) -> Vec<u8> {
    Frame::ip4([10, 0, 0, 1], 0x0b00_0000 + address).udp(1000, 53).payload([0; 32]).build()
}

pub fn answer(address: u32) -> Vec<u8> {
    Frame::ip4(0x0b00_0000 + address, [10, 0, 0, 1]).udp(53, 1000).payload([0; 32]).build()
}

fn of_length(length: usize) -> Vec<u8> {
    Frame::ethernet(0x88b5).payload(vec![0; length - 14]).build()
}

/// How many of the frames leave by each port, and the report once they have.
fn send(rig: &Rig, controller: &Controller<'_>, port: u32, frames: &[Vec<u8>]) -> ([usize; 4], Value) {
    rig.ovs.inject("s1", port, frames);
    let report = controller.sync();
    ([1, 2, 3, 4].map(|port| rig.ovs.sent("s1", port).len()), report)
}

/// How often a change of state has cost work for every fact.
fn full_lowerings(controller: &Controller<'_>) -> usize {
    controller.log().matches("lowering all its tables").count()
}

/// Which of these addresses can answer.
fn admitted(rig: &Rig, addresses: std::ops::Range<u32>) -> Vec<u32> {
    let is_admitted = |&address: &u32| {
        rig.ovs.inject("s1", 2, &[answer(address)]);
        !rig.ovs.sent("s1", 1).is_empty()
    };
    addresses.filter(is_admitted).collect()
}

#[test]
fn the_first_answer_gets_through_though_the_switch_has_just_dropped_its_like() {
    for protocol in VERSIONS {
        let Some(rig) = one_switch(protocol) else { return };
        let controller = start(&rig, FIREWALL, "-v");
        let before = controller.sync()["switches"]["1"]["flow_mods"].as_u64().unwrap();
        for address in 0..20 {
            assert_eq!(admitted(&rig, address..address + 1), [0; 0]);
            rig.ovs.inject("s1", 1, &[call(address)]);
            let mut sent = std::iter::repeat_with(|| rig.ovs.sent("s1", 2)).take(5_000_000);
            assert_eq!(sent.find(|sent| !sent.is_empty()), Some(vec![call(address)]));
            assert_eq!(admitted(&rig, address..address + 1), [address]);
        }
        let (sent, report) = send(&rig, &controller, 1, &Vec::from_iter((0..20).map(call)));
        assert_eq!(sent, [0, 20, 0, 0]);
        assert_eq!([&report["to_controller"], &report["relevant"], &report["facts"]], [20, 20, 20]);
        // For IPv4 and ARP, in each direction.
        let flow_mods = report["switches"]["1"]["flow_mods"].as_u64().unwrap() - before;
        assert!((80..100).contains(&flow_mods), "{flow_mods}");
        assert!(protocol == "OpenFlow10" || full_lowerings(&controller) <= 2, "{}", controller.log());
        assert_eq!(controller.reload(FIREWALL, "in place"), 0);
    }
}

#[test]
fn a_learning_switch_has_two_flows_a_host_and_follows_moves() {
    let Some(rig) = one_switch("OpenFlow13") else { return };
    let controller = start(&rig, LEARNING, "-v");
    let frame = |from, to| Frame::ethernet(0x88b5).macs(from, to).payload([0; 46]).build();
    let hello = |hosts: std::ops::Range<u64>| Vec::from_iter(hosts.map(|host| frame(host, 0xffff_ffff_ffff)));
    assert_eq!(send(&rig, &controller, 1, &hello(1..11)).0, [0, 10, 10, 10]);
    let flows = rig.flows(1).len();
    assert_eq!(send(&rig, &controller, 2, &hello(11..61)).0, [50, 0, 50, 50]);
    assert_eq!(rig.flows(1).len(), flows + 2 * 50);
    assert_eq!(send(&rig, &controller, 1, &[frame(1, 11), frame(1, 99)]).0, [0, 2, 1, 1]);

    assert_eq!(send(&rig, &controller, 3, &[frame(11, 1)]).0, [1, 0, 0, 0]);
    let (sent, report) = send(&rig, &controller, 1, &[frame(1, 11)]);
    assert_eq!((sent, rig.flows(1).len()), ([0, 0, 1, 0], flows + 2 * 50));
    assert_eq!([&report["to_controller"], &report["facts"]], [61, 60]);
    assert!(full_lowerings(&controller) <= 2, "{}", controller.log());
    assert_eq!(controller.reload(LEARNING, "in place"), 0);
}

#[test]
fn a_quota_is_counted_by_flows_and_is_exact_at_its_end() {
    for protocol in VERSIONS {
        let Some(rig) = one_switch(protocol) else { return };
        let controller = start(&rig, QUOTA, "");
        let (sent, report) = send(&rig, &controller, 1, &vec![of_length(1000); 19]);
        assert_eq!(sent, [0, 19, 0, 0]);
        assert_eq!([&report["variables"]["bytes@1"], &report["to_controller"]], [19_000, 0]);
        assert_eq!(send(&rig, &controller, 1, &vec![of_length(500); 3]).0, [0, 2, 0, 0]);
        let (sent, report) = send(&rig, &controller, 1, &vec![of_length(100); 5]);
        assert_eq!(sent, [0; 4]);
        assert_eq!([&report["variables"]["bytes@1"], &report["to_controller"]], [21_000, 3]);
    }
}

#[test]
fn a_threshold_is_crossed_with_nobody_asking() {
    let Some(rig) = one_switch("OpenFlow13") else { return };
    let controller = start(&rig, QUOTA, "");
    rig.ovs.inject("s1", 1, &vec![of_length(1000); 30]);
    eventually(|| rig.flows(1).iter().all(|flow| !flow.contains("output:2")).then_some(())).unwrap();
    assert_eq!(controller.stop()["variables"]["bytes@1"], 30_000);
}

#[test]
fn a_round_robin_takes_turns_and_changes_no_flow() {
    let Some(rig) = one_switch("OpenFlow13") else { return };
    let policy = "switch var turn = 0
        policy if port = 1 then (turn += 1; first { turn = 1 -> port := 2, turn = 2 -> port := 3, true -> turn := 0; port := 4 })
        else port := 1";
    let controller = start(&rig, policy, "");
    let before = controller.sync();
    let (sent, report) = send(&rig, &controller, 1, &vec![of_length(60); 31]);
    assert_eq!(sent, [0, 11, 10, 10]);
    let (sent, after) = send(&rig, &controller, 2, &[of_length(60)]);
    assert_eq!(sent, [1, 0, 0, 0]);
    assert_eq!(after["switches"]["1"]["flow_mods"], before["switches"]["1"]["flow_mods"]);
    assert_eq!([&report["variables"]["turn@1"], &after["to_controller"]], [1, 31]);
}

#[test]
fn later_hops_read_what_earlier_ones_added() {
    let Some(rig) = Rig::new() else { return };
    (1..=2).for_each(|number| rig.add_switch(number, "OpenFlow13"));
    rig.ovs.wire(("s1", 2), ("s2", 1));
    let policy =
        "network var hops = 0\ntopology { link 1@2 -- 2@1 }\npolicy hops += 1; hops <= 11; port := 2";
    let controller = rig.control(policy, 2, "--socket status --settle 0.05");
    for round in 1..=7 {
        rig.ovs.inject("s1", 1, &[of_length(60)]);
        assert_eq!(controller.sync()["variables"]["hops"], (2 * round).min(13));
        assert_eq!(rig.ovs.sent("s2", 2).len(), usize::from(round <= 5));
    }
}

#[test]
fn state_outlives_reloads_and_restarts_and_no_sum_counts_twice() {
    let Some(rig) = one_switch("OpenFlow13") else { return };
    let policy = |more: &str| format!("switch var n = 0\npolicy n += 1; ({FIREWALL} {more})");
    let controller = start(&rig, &policy(""), "--state state");
    send(&rig, &controller, 1, &[call(1), call(2)]);
    assert_eq!(admitted(&rig, 0..4), [1, 2]);
    let other = policy("+ port = 3; port := 4");
    controller.reload(&other, "in place");
    assert_eq!(admitted(&rig, 0..4), [1, 2]);
    assert_eq!(controller.stop()["variables"]["n@1"], 10);

    let controller = start(&rig, &other, "--state state");
    controller.says("is in step, after 0 flow-mods");
    assert_eq!(admitted(&rig, 0..4), [1, 2]);
    let report = controller.sync();
    assert_eq!([&report["variables"]["n@1"], &report["facts"], &report["to_controller"]], [14, 2, 0]);
    controller.stop();

    let (status, flows) = rig.launch(&other, "compile", "--format ovs --state state").finish();
    assert!(status == Some(0) && flows.contains("11.0.0.2") && flows.contains("n += 1"), "{flows}");
    // Without the file, the switch forgets too.
    let controller = start(&rig, &other, "");
    assert_eq!(controller.sync()["variables"]["n@1"], 0);
    assert_eq!(admitted(&rig, 0..4), [0; 0]);
}

#[test]
fn at_the_limit_the_switch_refuses_new_facts_by_itself() {
    let Some(rig) = one_switch("OpenFlow13") else { return };
    let controller = start(&rig, FIREWALL, "--max-facts 3");
    assert_eq!(send(&rig, &controller, 1, &[call(0), call(1), call(2)]).0, [0, 3, 0, 0]);
    let (sent, report) = send(&rig, &controller, 1, &Vec::from_iter((0..50).map(call)));
    assert_eq!(sent, [0, 50, 0, 0]);
    assert_eq!([&report["facts"], &report["facts_refused"], &report["to_controller"]], [3, 47, 3]);
    assert_eq!(admitted(&rig, 0..6), [0, 1, 2]);
    controller.says("`--max-facts` raises it");
}

#[test]
fn a_full_table_is_a_limit_too() {
    for (profile_knows, bundles) in [(true, ""), (false, ""), (false, "--no-bundles")] {
        let Some(rig) = one_switch("OpenFlow13") else { return };
        let profile = if profile_knows { rig.small_profile("ovs", 40) } else { String::new() };
        let controller = start(&rig, FIREWALL, &format!("{profile} {bundles}"));
        if !profile_knows {
            rig.ovs.vsctl("-- --id=@t create Flow_Table flow_limit=20 -- set Bridge s1 flow_tables=0=@t");
        }
        send(&rig, &controller, 1, &[call(100)]);
        for _ in 0..6 {
            assert_eq!(send(&rig, &controller, 1, &Vec::from_iter((0..30).map(call))).0, [0, 30, 0, 0]);
        }
        controller.says("new ones are refused");
        let (report, admitted) = (controller.sync(), admitted(&rig, 0..101));
        assert!(admitted.len() >= 6 && admitted.contains(&100), "{admitted:?}\n{}", controller.log());
        assert_eq!(report["facts"], admitted.len());
        assert!(report["facts_refused"].as_u64() >= Some(20));
        assert_eq!(controller.sync()["to_controller"], report["to_controller"]);
    }
}

#[test]
fn an_irrelevant_flow_soon_stops_coming_to_the_controller() {
    let Some(rig) = one_switch("OpenFlow13") else { return };
    let controller = start(&rig, "port = 2 and seen(y: y.port = 1 and y.ip4Dst != ip4Src); port := 1", "");
    let mut report = send(&rig, &controller, 1, &[call(1), call(2)]).1;
    for _ in 0..4 {
        report = send(&rig, &controller, 1, &[call(3)]).1;
    }
    assert!(report["to_controller"].as_u64() <= Some(4), "{report}");
}

#[test]
fn a_switch_that_was_away_catches_up_in_place() {
    let Some(rig) = Rig::new() else { return };
    (1..=2).for_each(|number| rig.add_switch(number, "OpenFlow13"));
    let policy = format!("topology {{ link 1@3 -- 2@3 }}\npolicy {FIREWALL}");
    let controller =
        rig.launch(&policy, "control", "--listen 127.0.0.1:7100 --connect 127.0.0.1:7002 --socket status");
    controller.says("listening");
    rig.ovs.vsctl("set-controller s1 tcp:127.0.0.1:7100");
    controller.process.stderr.wait_for("is in step", 2);
    rig.ovs.vsctl("set-controller s1 tcp:127.0.0.1:7999");
    controller.says("is disconnected");
    rig.ovs.inject("s2", 1, &[call(5)]);
    assert_eq!(controller.sync()["facts"], 1);
    assert_eq!(admitted(&rig, 4..7), [0; 0]);
    rig.ovs.vsctl("set-controller s1 tcp:127.0.0.1:7100");
    controller.says("switch 1 is in step, but for the state");
    controller.sync();
    assert_eq!(admitted(&rig, 4..7), [5]);
}
