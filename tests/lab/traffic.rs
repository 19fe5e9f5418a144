//! Real hosts, real `ping` and real TCP.

use tagline_testkit::netns::Signal;
use tagline_testkit::pcap;

use crate::machine::{Machine, WAYPOINT, assert_has, finish};

on_each_switch!(
    the_server_is_reached_only_by_way_of_the_firewall,
    hosts_reach_each_other_whatever_their_addresses,
    tcpdump_sees_the_tags_on_full_frames,
    sighup_reloads_the_policy_but_not_the_topology,
    a_pipe_is_written_to_its_file,
    two_labs_run_at_once,
    every_pair_of_hosts_on_a_zoo_network_can_talk,
);

/// Prints what each visitor can do. A megabyte takes full frames both ways.
const VISITS: &str = "
    on server iperf3 --server --port 80 --forceflush >server.log &
    await server.log listening
    for host in client guest; do
        on $host ping -c 1 -W $((${!host} ? 30 : 1)) server >/dev/null && echo $host pings
        on $host iperf3 --client server --port 80 --bytes 1M --bidir --connect-timeout $((${!host} ? 30000 : 500)) >&2 &&
            echo $host connects && await server.log 'test #2'
    done; true";

fn the_server_is_reached_only_by_way_of_the_firewall(machine: Machine) {
    // The variables only say who is worth a long wait.
    let (said, log) = machine.run("", &format!("client=1 guest=0; {VISITS}"));
    assert_eq!(said, "client pings\nclient connects\n");
    assert!(log.contains("query \"bypassed\": ") && !log.contains("query \"bypassed\": 0 "), "{log}");

    // It is the path that counts, and not who sends.
    machine.write("p.kat", &unchecked().replace("if at(client)", "if at(guest)"));
    assert_eq!(machine.run("", &format!("client=0 guest=1; {VISITS}")).0, "guest pings\nguest connects\n");

    // And nothing but `ever` stands in the way.
    machine.write("p.kat", &unchecked().replace("not ever(switch = firewall)", "false"));
    machine.run("", "on guest ping -c 1 server");
}

fn hosts_reach_each_other_whatever_their_addresses(machine: Machine) {
    machine.write(
        "p.kat",
        "topology {
           host a ip 10.0.0.0 mac 0a:00:00:00:00:aa  link a -- 1@1
           host b ip 192.168.7.255                   link b -- 1@2
           host c ip 8.8.8.8                         link c -- 2@1
           host bare                                 link bare -- 2@2
           host alone ip 10.0.0.9
           link 1@3 -- 2@3
         }
         policy route + ethTyp = 0x0806; port := query(\"arp\")",
    );
    let script = "for from in a b c; do for to in a b c; do on $from ping -c 1 $to >&2; done; done
        on alone ping -c 1 alone >&2
        on a cat /sys/class/net/eth0/address; on bare cat /sys/class/net/eth0/address; on b uname -n";
    for (flags, is_silent) in [("", true), ("--arp", false)] {
        let (said, log) = machine.run(flags, script);
        assert_eq!(said, "0a:00:00:00:00:aa\n02:00:00:00:00:04\nb\n");
        assert_eq!(log.contains("query \"arp\": 0 packets"), is_silent, "{log}");
    }
}

fn tcpdump_sees_the_tags_on_full_frames(machine: Machine) {
    let script = "
        tcpdump -nei rack-2 -Q in -c 1 --immediate-mode 2>tcpdump.log &
        await tcpdump.log listening
        on client ping -c 1 -M do -s 1472 server >&2
        wait; rm tcpdump.log";
    assert_has(&machine.run("--tags vlan", script).0, "802.1Q (0x8100), length 1518: vlan ");
    if machine.switch == "tagline" {
        assert_has(&machine.run("", script).0, "MPLS unicast (0x8847), length 1518: MPLS (label ");
    }
}

fn sighup_reloads_the_policy_but_not_the_topology(machine: Machine) {
    let script = "
        on guest ping -c 1 -W 0.5 server >&2 || echo blocked
        await go on
        on guest ping -c 1 server >&2";
    let lab = machine.start("", script);
    lab.stdout.wait_for("blocked", 1);
    machine.write("p.kat", &unchecked().replace("if at(client)", "if at(guest)"));
    lab.signal(Signal::SIGHUP);
    lab.stderr.wait_for("reloaded", 1);
    for (policy, complaint) in
        [(unchecked().replace("rack@2", "rack@3"), "the topology has changed"), ("port :=".into(), "p.kat:1")]
    {
        machine.write("p.kat", &policy);
        lab.signal(Signal::SIGHUP);
        lab.stderr.wait_for(complaint, 1);
    }
    lab.signal(Signal::SIGUSR1);
    lab.stderr.wait_for("query \"bypassed\": 1 packets, 98 bytes", 1);
    machine.write("go", "on");
    finish(lab, 0);
}

fn a_pipe_is_written_to_its_file(machine: Machine) {
    machine.write("p.kat", &format!("{} + at(server); port := pipe(\"replies\")", unchecked()));
    machine.run("--pipe replies=replies.pcap", "on client ping -c 2 -i 0.01 server");
    let records = pcap::read(machine.path("replies.pcap"));
    assert_eq!(Vec::from_iter(records.iter().map(|record| &record.frame[26..30])), [[10, 0, 0, 3]; 2]);
}

fn two_labs_run_at_once(machine: Machine) {
    let first = machine.start("", "echo ready; await go on; on client ping -c 1 server");
    first.stdout.wait_for("ready", 1);
    let (_, log) = machine.run("", "on client ping -c 1 server; ! on guest ping -c 1 -W 0.2 server");
    assert_has(&log, "query \"bypassed\": 1 packets");
    machine.write("go", "on");
    assert_has(&finish(first, 0).1, "query \"bypassed\": 0 packets");
}

/// So many pairs would overflow the kernel's ARP cache, which all namespaces share.
fn every_pair_of_hosts_on_a_zoo_network_can_talk(machine: Machine) {
    let Some(graph) = tagline_testkit::shared("data/zoo/Geant2012.graphml") else { return };
    machine.write("p.kat", &format!("topology {graph:?} policy route"));
    // Nothing listens, so each connection is refused, by an answer from the far host.
    let calls = "for to in {1..40}; do : </dev/tcp/h$to/9; done 2>&1 | grep -c connect:.Connection.refused";
    let (said, _) = machine.run("", &format!("for from in {{1..40}}; do on h$from bash -c '{calls}'; done"));
    assert_eq!(said, "40\n".repeat(40));
}

#[test]
fn one_way_links_and_shared_segments_carry_frames_one_way() {
    let Some(machine) = Machine::new() else { return };
    machine.write(
        "p.kat",
        "topology {
           host a ip 10.0.0.1  link a -- 1@1
           host b ip 10.0.0.2  link b -- 2@1
           host c ip 10.0.0.3  link c -- 3@1
           link 1@2 -> 2@2  link 1@2 -> 3@2  link 2@3 -> 1@3
         }
         policy at(a); port := 2 + at(b); port := 3 + at(c); port := 2
              + not port = 1; (port := 1 + port := query(\"heard\"))",
    );
    // Both b and c hear each request. The answer of c leaves the network at 3@2, and so never reaches a.
    let (_, log) = machine.run("", "on a ping -c 1 b; ! on a ping -c 1 -W 1 c");
    assert_has(&log, "query \"heard\": 5 packets");
}

/// The example without its checks, which would refuse a change to it.
fn unchecked() -> &'static str {
    WAYPOINT.split_once("\ncheck ").unwrap().0
}
