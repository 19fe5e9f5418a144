//! One controller, and switches that behave.

use serde_json::json;
use tagline_compiler::{Options, Program};
use tagline_testkit::netns::eventually;
use tagline_testkit::{Grammar, Rng, pcap, random_policy};

use crate::rig::{FAILED, Rig, WIRE, calling, udp};

pub const VERSIONS: [&str; 2] = ["OpenFlow13", "OpenFlow10"];

#[test]
fn switches_of_either_version_call_the_default_address() {
    let Some(rig) = Rig::new() else { return };
    let controller = rig.launch("not dstPort = 22; flood", "control", "--json");
    controller.says("listening for switches on 127.0.0.1:6653");
    for (number, protocols) in [(5, "OpenFlow10"), (6, "OpenFlow10,OpenFlow13,OpenFlow15")] {
        rig.ovs.add_bridge(&format!("s{number}"), number, 1..=4);
        rig.ovs.vsctl(&format!(
            "set Bridge s{number} protocols={protocols} -- set-controller s{number} tcp:127.0.0.1:6653"
        ));
        controller.says(&format!("switch {number} is in step"));
        assert_eq!(rig.fate(number, 2, &udp(80)), [1, 3, 4]);
        assert_eq!(rig.fate(number, 2, &udp(22)), [0; 0]);
    }
    controller.says("OpenFlow 1.0, profile of10");
    controller.says("OpenFlow 1.3, profile ovs");
    assert!(!controller.log().contains("beyond loopback"));

    // `flood` follows the ports that a switch reports.
    rig.ovs.vsctl("del-port s6-4");
    eventually(|| rig.flows(6).iter().all(|flow| !flow.contains("output:4")).then_some(())).unwrap();
    assert_eq!(controller.stop()["switches"]["5"]["connected"], true);
}

#[test]
fn a_switch_reports_back_just_what_was_installed() {
    let Some(rig) = Rig::new() else { return };
    let setups = [("OpenFlow13", "ovs"), ("OpenFlow13", "of13"), ("OpenFlow10", "of10")];
    for (protocol, profile) in setups {
        rig.ovs.vsctl("--if-exists del-br s1");
        rig.add_switch(1, protocol);
        let controller = rig.control(WIRE, 1, &rig.small_profile(profile, 2000));
        // Without masks, a range of ports takes thousands of flows.
        let grammar = Grammar { has_masks: profile == "ovs", ..Grammar::stateless() };
        let mut installed = 0;
        for seed in 0..40 {
            let policy = random_policy(&mut Rng::with_seed(seed), &grammar).text;
            if controller.try_reload(&policy).contains(FAILED) {
                assert!(!controller.log().contains(" refused "), "{policy}");
            } else {
                installed += 1;
                assert_eq!(controller.reload(&policy, "in place"), 0, "{policy}\n{:#?}", rig.flows(1));
            }
        }
        assert!(installed >= 10, "{profile} took {installed} policies");
    }
}

fn routes(changed: Option<&str>) -> String {
    let row = |index: u32| match changed.filter(|_| index == 5000) {
        Some(row) => row.to_owned(),
        None => format!("ethDst = {} -> port := {},\n", index + 1, index % 4 + 1),
    };
    format!("port = 1; first {{ {} }}", (0..10_000).map(row).collect::<String>())
}

#[test]
fn one_row_in_ten_thousand_costs_few_flow_mods() {
    let Some(rig) = Rig::new() else { return };
    rig.add_switch(1, "OpenFlow13");
    let controller = rig.control(&routes(None), 1, "");
    assert!(rig.flows(1).len() > 10_000);
    let to = |mac| tagline_testkit::Frame::ethernet(0x1234).macs(1, mac).payload([0; 46]).build();
    assert_eq!(rig.fate(1, 1, &to(2)), [2]);
    rig.ovs.settle();
    for (row, mac, ports) in [
        ("ethDst = 5001 -> port := 3,", 5001, &[3][..]),
        ("ethDst = 77777 -> port := 4,", 77777, &[4]),
        ("ethSrc = 1 -> port := 2,", 9000, &[2]),
        ("", 5001, &[]),
    ] {
        let flow_mods = controller.reload(&routes(Some(row)), "in place");
        assert!((1..10).contains(&flow_mods), "{flow_mods} flow-mods for {row}");
        assert_eq!(rig.fate(1, 1, &to(mac)), ports);
    }
    assert!(rig.ovs.ofctl("-O OpenFlow13 dump-flows s1 dl_dst=00:00:00:00:00:02").contains("n_packets=1,"));
}

#[test]
fn queries_survive_updates_and_pipes_arrive() {
    for protocol in VERSIONS {
        let Some(rig) = Rig::new() else { return };
        rig.add_switch(1, protocol);
        let policy = |web: &str| {
            format!("{web} + dstPort = 53; port := pipe(\"dns\") + dstPort = 1; port := query(\"idle\")")
        };
        let controller =
            rig.control(&policy("dstPort = 80; port := query(\"web\")"), 1, "--pipe dns=dns.pcap");
        let updates = [
            // Other actions, other matches, another query, and back.
            "dstPort = 80; (port := query(\"web\") + port := 2)",
            "dstPort = 80 and port = 1; port := query(\"web\")",
            "dstPort = 80 and port = 1; port := query(\"other\")",
            "dstPort = 80; port := query(\"web\")",
        ];
        for update in updates {
            rig.fate(1, 1, &udp(80));
            rig.ovs.settle();
            controller.reload(&policy(update), "in place");
        }
        rig.fate(1, 1, &udp(80));
        rig.fate(1, 3, &udp(53));
        rig.ovs.settle();
        let count = |packets: usize| json!({ "packets": packets, "bytes": packets * udp(80).len() });
        let queries = json!({ "web": count(4), "other": count(1), "idle": count(0) });
        assert_eq!(controller.counters()["queries"], queries);

        // The counts outlive the switch's own.
        rig.ovs.vsctl("del-br s1");
        rig.add_switch(1, protocol);
        controller.process.stderr.wait_for("is in step", 2);
        let counters = controller.stop();
        assert_eq!((&counters["queries"], &counters["pipes"]["dns"]), (&queries, &count(1)));
        let piped = pcap::decode(&std::fs::read(rig.folder.path().join("dns.pcap")).unwrap());
        assert_eq!(Vec::from_iter(piped.into_iter().map(|record| record.frame)), [udp(53)]);
    }
}

#[test]
fn a_dry_run_prints_the_changes_and_makes_none() {
    let Some(rig) = Rig::new() else { return };
    rig.add_switch(1, "OpenFlow13");
    rig.control(WIRE, 1, "").stop();
    let before = rig.flows(1);
    let preview = |policy: &str, more: &str| {
        rig.launch(policy, "control", &format!("--dry-run {} {more}", calling(1))).finish()
    };
    assert_eq!(preview(WIRE, "--wait 60"), (Some(0), "switch 1: no change\n".into()));
    let (status, text) = preview("port = 1; port := 3", "--wait 60");
    let verbs: Vec<_> = text.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next()).collect();
    assert_eq!((status, verbs), (Some(0), vec!["delete", "modify"]), "{text}");
    assert!(text.contains("in_port=1,actions=output:3") && text.contains("updated in place"), "{text}");
    let (status, text) = preview("topology { switch a switch b } policy drop", "--wait 1");
    assert!(status == Some(1) && text.contains("switch b: not connected"), "{text}");
    assert_eq!(rig.flows(1), before);
}

#[test]
fn bad_input_is_refused_at_the_start_and_at_a_reload() {
    let Some(rig) = Rig::new() else { return };
    let ipv6 = "ip6Dst = 2001:db8::1; port := 1";
    assert!(Program::parse("p.kat", ipv6, &Options::default()).is_ok());
    for (policy, arguments, message) in [
        ("port :=", "", "policy.kat"),
        (ipv6, "--profile of10", "policy.kat:1"),
        (WIRE, "--profile nothing", "nothing"),
        (WIRE, "--tags mpls", "VLAN"),
        (WIRE, "--listen 127.0.0.1:port", "HOST[:PORT]"),
        (WIRE, "--settle nan", "seconds"),
        (WIRE, "--pipe lost=file", "no pipe"),
        (WIRE, "--tls-cert policy.kat --tls-key policy.kat --tls-ca policy.kat", "no certificate"),
    ] {
        let controller = rig.launch(policy, "control", arguments);
        controller.says(message);
        assert_eq!(controller.finish().0, Some(2), "{arguments}");
    }
    rig.add_switch(1, "OpenFlow10");
    let controller = rig.control(WIRE, 1, "--listen 0.0.0.0:7100");
    controller.says("beyond loopback");
    let before = rig.flows(1);
    for policy in ["port :=", ipv6] {
        let news = controller.try_reload(policy);
        assert!(news.contains(FAILED) && news.contains("policy.kat:1"), "{news}");
    }
    assert_eq!(rig.flows(1), before);
}

#[test]
fn groups_come_and_go_with_their_flows() {
    let Some(rig) = Rig::new() else { return };
    rig.add_switch(1, "OpenFlow13");
    rig.ovs.ofctl("-O OpenFlow13 add-group s1 group_id=7,type=all,bucket=output:4");
    let groups = || rig.ovs.ofctl("-O OpenFlow13 dump-groups s1").matches("group_id").count();
    // Neither rewrite can be undone for the other copy.
    let copies = |mac: u8| format!("port = 1; (ethSrc := {mac}; port := 2 + ethDst := {mac}; port := 3)");
    let controller = rig.control(&copies(1), 1, "--profile of13");
    for (policy, ports, expected) in
        [(copies(1), &[2, 3][..], 2), (copies(2), &[2, 3], 2), (WIRE.into(), &[2], 1)]
    {
        controller.reload(&policy, "in place");
        assert_eq!((&rig.fate(1, 1, &udp(9))[..], groups()), (ports, expected));
    }
}

#[test]
fn a_policy_whose_checks_fail_is_refused() {
    let Some(rig) = Rig::new() else { return };
    let failing = "policy drop check reach(true, true)";
    let controller = rig.launch(failing, "control", "");
    controller.says("a check fails");
    assert_eq!(controller.finish().0, Some(1));
    rig.add_switch(1, "OpenFlow13");
    let controller = rig.control(WIRE, 1, "");
    let before = rig.flows(1);
    assert!(controller.try_reload(failing).contains("a check fails"));
    assert_eq!(rig.flows(1), before);
}
