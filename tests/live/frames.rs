//! Single frames, byte for byte, and the counters that account for them.

use std::collections::BTreeSet;
use std::fs;

use tagline_testkit::netns::{Signal, available, eventually};
use tagline_testkit::{Frame, pcap};

use crate::lan::{BOTH_PORTS, Lan, Switch, WIRE, add_host, count, link, numbered};

on_each_io!(
    a_lone_frame_is_sent_and_the_switch_sleeps_again,
    every_receive_queue_is_read,
    a_stripped_vlan_tag_is_seen,
    each_copy_of_a_multicast_is_whole,
    a_full_receive_queue_drops_and_counts,
    a_refused_frame_is_counted,
);

/// The state of each of a process's threads: `S` for one that sleeps, `T` for one that is stopped.
fn thread_states(switch: &Switch) -> BTreeSet<char> {
    let threads = fs::read_dir(format!("/proc/{}/task", switch.process.id())).unwrap();
    let stat = threads.filter_map(|thread| fs::read_to_string(thread.unwrap().path().join("stat")).ok());
    stat.map(|stat| stat.rsplit_once(") ").unwrap().1.chars().next().unwrap()).collect()
}

fn wait_for_threads(switch: &Switch, state: char) {
    eventually(|| (thread_states(switch) == [state].into()).then_some(())).expect("every thread gets there");
}

fn a_lone_frame_is_sent_and_the_switch_sleeps_again(io: &str) {
    let lan = Lan::new();
    let mut switch = lan.start(io, WIRE);
    wait_for_threads(&switch, 'S');
    lan.assert_joined();
    wait_for_threads(&switch, 'S');
    assert_eq!(switch.stop()["packets"], 2);

    let mut spinning =
        Switch::start(&lan.switch, WIRE, &format!("{BOTH_PORTS} --io {io} --busy-poll --cpus 0"));
    lan.assert_joined();
    let threads = fs::read_dir(format!("/proc/{}/task", spinning.process.id())).unwrap();
    let mut statuses =
        threads.map(|thread| fs::read_to_string(thread.unwrap().path().join("status")).unwrap());
    let worker = statuses.find(|status| status.contains("worker-0")).unwrap();
    assert!(worker.contains("State:\tR") && worker.contains("Cpus_allowed_list:\t0\n"), "{worker}");
    spinning.stop();
}

fn every_receive_queue_is_read(io: &str) {
    let lan = Lan::with_links("numrxqueues 4 numtxqueues 4");
    // A port with fewer queues than there are workers must still send for all of them.
    let h3 = add_host(&lan.switch, 3, "numrxqueues 1 numtxqueues 1");
    for threads in [1, 3] {
        let arguments = format!("{BOTH_PORTS} --port 3=p3 --io {io} --threads {threads}");
        let mut switch = Switch::start(&lan.switch, "port := 2 + port := 3", &arguments);
        let (from, taps) = (lan.h1.tap("eth0"), [lan.h2.tap("eth0"), h3.tap("eth0")]);
        let sent: BTreeSet<_> = (0..200).map(numbered).collect();
        sent.iter().for_each(|frame| from.send(frame));
        for tap in taps {
            assert_eq!(sent.iter().map(|_| tap.receive()).collect::<BTreeSet<_>>(), sent);
        }
        if io == "afxdp" {
            let statistics = lan.switch.run("ethtool -S p1");
            let used =
                statistics.lines().filter(|line| line.contains("xdp_redirect") && !line.ends_with(" 0"));
            assert_eq!(used.count(), 4, "{statistics}");
        }
        assert_eq!(switch.stop()["packets"], 200);
    }
}

fn a_stripped_vlan_tag_is_seen(io: &str) {
    // A bridge takes the tag out of a frame, and veth passes it on beside the bytes.
    let lan = Lan::new();
    lan.h1.run("ip link add bridge up type bridge mcast_snooping 0");
    lan.h1.join("inner", &lan.h1, "outer", "");
    lan.h1.run("ip link set inner master bridge");
    lan.h1.run("ip link set eth0 master bridge");
    let policy = r#"vlanId = 7 and vlanPcp = 5; (port := pipe("seen") + vlanId := none; port := 2)"#;
    let mut switch =
        Switch::start(&lan.switch, policy, &format!("{BOTH_PORTS} --io {io} --pipe seen=seen.pcap"));

    let (from, to) = (lan.h1.tap("outer"), lan.h2.tap("eth0"));
    let plain = Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).udp(1, 2).payload(*b"tagged");
    let tagged = [plain.clone().vlan(7, 5).build(), plain.clone().tag(0x88a8, 0xb007).build()];
    from.send(&plain.clone().vlan(8, 5).build());
    for frame in &tagged {
        from.send(frame);
        assert_eq!(to.receive(), plain.build());
    }
    let counters = switch.stop();
    assert_eq!([&counters["dropped"], &counters["to_controller"]], [1, 2]);
    assert_eq!(
        Vec::from_iter(pcap::read(switch.path("seen.pcap")).into_iter().map(|record| record.frame)),
        tagged
    );
}

fn each_copy_of_a_multicast_is_whole(io: &str) {
    let lan = Lan::new();
    let policy = r#"port := 1 + port := 2 + ethSrc := 6; port := 2 + port := 9 + port := query("all")"#;
    let mut switch = lan.start(io, policy);
    let (near, far) = (lan.h1.tap("eth0"), lan.h2.tap("eth0"));
    // Enough for every buffer to be used again.
    for round in 0..80 {
        let sent: Vec<_> = (0..100).map(|number| numbered(100 * round + number)).collect();
        sent.iter().for_each(|frame| near.send(frame));
        for frame in sent {
            assert_eq!(near.receive(), frame);
            let rewritten = [&frame[..6], &[0, 0, 0, 0, 0, 6], &frame[12..]].concat();
            assert_eq!(BTreeSet::from([far.receive(), far.receive()]), [frame, rewritten].into());
        }
    }
    let counters = switch.stop();
    assert_eq!([&counters["no_interface"], &counters["queries"]["all"]["packets"]], [8000, 8000]);
}

fn a_full_receive_queue_drops_and_counts(io: &str) {
    const SENT: u64 = 20_000;
    let lan = Lan::new();
    let mut switch = lan.start(io, WIRE);
    switch.process.signal(Signal::SIGSTOP);
    wait_for_threads(&switch, 'T');
    let from = lan.h1.tap("eth0");
    (0..SENT).for_each(|_| from.send(&numbered(1)));
    switch.process.signal(Signal::SIGCONT);
    switch.wait_for_counters(|all| count(&all["packets"]) + count(&all["ports"]["1@1"]["missed"]) == SENT);
    lan.assert_joined();

    let ports = &switch.stop()["ports"];
    assert!(count(&ports["1@1"]["missed"]) > 0);
    assert_eq!(ports["1@1"]["received"], ports["1@2"]["sent"]);
    assert_eq!(ports["1@2"]["sent"], link(&lan.h2, "eth0")["stats64"]["rx"]["packets"]);
}

fn a_refused_frame_is_counted(io: &str) {
    let lan = Lan::new();
    lan.h2.run("ip link set eth0 mtu 500");
    let mut switch = lan.start(io, WIRE);
    let (from, to) = (lan.h1.tap("eth0"), lan.h2.tap("eth0"));
    let too_long_for_the_peer = Frame::ethernet(0x88b5).payload([0; 1000]).build();
    for number in 0..100 {
        from.send(&too_long_for_the_peer);
        from.send(&numbered(number));
    }
    (0..100).for_each(|number| assert_eq!(to.receive(), numbered(number)));
    let port = &switch.stop()["ports"]["1@2"];
    assert_eq!([&port["sent"], &port["queue_full"]], [100, 100]);
}

#[test]
fn a_full_transmit_queue_holds_up_no_other_port() {
    if !available() {
        return;
    }
    let lan = Lan::new();
    lan.switch.run("tc qdisc add dev p2 root tbf rate 8kbit burst 2000 limit 2000");
    let mut switch = lan.start("packet", "port := 1 + port := 2");
    let tap = lan.h1.tap("eth0");
    (0..500).for_each(|number| tap.send(&numbered(number)));
    (0..500).for_each(|number| assert_eq!(tap.receive(), numbered(number)));
    assert!(count(&switch.stop()["ports"]["1@2"]["queue_full"]) > 0);
}
