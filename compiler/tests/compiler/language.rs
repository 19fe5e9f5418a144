//! Each form of the language, and its fine points, against results worked out from the manual.

use tagline_compiler::{Field, Location, Options, PortNo};
use tagline_testkit::Frame;

use crate::Compiled;

fn check(cases: &[(&str, &str, &str)]) {
    for (policy, packet, expected) in cases {
        assert_eq!(Compiled::new(policy).send(packet), *expected, "{policy} on {packet}");
    }
}

#[test]
fn operators_bind_as_in_frenetic() {
    check(&[
        ("port = 2; port := 3 + port := 4", "port = 1", "1@4"),
        ("if port = 1 then port := 2 else port := 3; port := 4", "port = 1", "1@4"),
        ("if port = 1 then port := 2 + port := 3 else drop", "port = 1", "1@2 1@3"),
        ("if port = 1 then port := 2 else drop + port := 3", "port = 1", "1@2 1@3"),
        ("port = 2 or port = 1 and dstPort = 9; port := 5", "port = 2", "1@5"),
        ("not port = 1 and port = 3; port := 5", "port = 2", ""),
        ("port = 2 or port = 3*; port := 5", "port = 1", "1@5"),
        ("for i in 2..3 do port := i; port = 3", "port = 1", "1@3"),
        ("while port = 1 do port := 2; port := 7", "port = 3", "1@7"),
        ("let `m := 1 in drop + `m = 1; port := 2", "port = 1", "1@2"),
        ("begin port := 2 + port := 3 end; port = 2", "port = 1", "1@2"),
        ("first { port = 1 -> port := 2 + port := 3, true -> port := 4, }", "port = 1", "1@2 1@3"),
        ("first { port = 2 -> port := 3 }", "port = 1", ""),
        ("(* a (* nested *) comment *) port := 2 # and another", "port = 1", "1@2"),
    ]);
}

#[test]
fn tests_take_prefixes_masks_ranges_and_sets() {
    let cases = [
        ("ip4Dst = 10.1.2.3/8", "ip4Dst = 10.255.0.0", "ip4Dst = 11.0.0.0"),
        ("ip4Dst = 10.0.0.0/255.255.0.0", "ip4Dst = 10.0.9.9", "ip4Dst = 10.1.0.0"),
        ("ip4Src = 0.0.0.0/0", "ethTyp = 0x806", "ethTyp = 0x86dd"),
        ("ip6Src = 2001:db8::/32", "ip6Src = 2001:db8:1::1", "ip6Src = 2001:db9::"),
        ("ethDst = 01:00:00:00:00:00/01:00:00:00:00:00", "ethDst = ff:ff:ff:ff:ff:ff", "ethDst = 2"),
        ("ethSrc = AA-BB-CC-00-11-22", "ethSrc = aabb.cc00.1122", "ethSrc = aa:bb:cc:00:11:23"),
        ("tcpFlags = 0x02/0x12", "tcpFlags = 0x42", "tcpFlags = 0x12"),
        ("tcpDstPort in 1024..65535", "dstPort = 1024", "dstPort = 1023"),
        ("srcPort in {80, 443, 8000..8080}", "tcpSrcPort = 8080", "srcPort = 81"),
        ("vlanId = none and vlanPcp = 0", "vlanId = 0xffff", "vlanId = 0"),
        ("dstPort != 22", "dstPort = 23", "icmpType = 8"),
        ("not dstPort = 22", "icmpType = 8", "dstPort = 22"),
    ];
    for (test, matching, other) in cases {
        let compiled = Compiled::new(&format!("{test}; port := 2"));
        assert_eq!((compiled.send(matching).as_str(), compiled.send(other).as_str()), ("1@2", ""), "{test}");
    }
}

#[test]
fn assigning_a_field_that_the_packet_lacks_does_nothing() {
    check(&[
        ("dstPort := 22; dstPort = 22; port := 2", "icmpType = 8", ""),
        ("dstPort := 22; dstPort = 22; port := 2", "dstPort = 80", "1@2"),
        ("(dstPort := 1 + dstPort := 2); port := 2", "icmpType = 8", "1@2"),
    ]);
}

#[test]
fn equal_copies_leave_once_and_others_do_not_mix() {
    let compiled = Compiled::new("(ip4Src := 10.0.0.1 + id); port := 2");
    assert_eq!(compiled.send("ip4Src = 10.0.0.1"), "1@2");
    assert_eq!(compiled.field_after("ip4Src = 10.0.0.9", Field::Ip4Src).len(), 2);
    let compiled = Compiled::new("ipDscp := 46; port := 2 + port := 3");
    assert_eq!(compiled.field_after("ipDscp = 0", Field::IpDscp), ["46", "0"]);
    // Without a tag there is nowhere to put the priority.
    assert_eq!(Compiled::new("(vlanPcp := 3 + id); port := 2").send("vlanId = none"), "1@2");
}

#[test]
fn a_vlan_tag_beneath_stays_hidden_until_the_next_switch() {
    let two_tags = Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).vlan(5, 0).vlan(6, 0).build();
    let outer = tagline_compiler::Packet::parse(&two_tags).headers().get(Field::VlanId).unwrap();
    let inner = 11 - outer;
    let policy = format!(
        "vlanId := none; (vlanId = {inner}; port := 9 + port := 2; 1@2 => 2@1; vlanId = {inner}; port := 3)"
    );
    assert_eq!(Compiled::new(&policy).send_frame(Location::new(1, 1), &two_tags), "2@3");
}

#[test]
fn definitions_stand_for_values_predicates_and_policies() {
    let text = "let web = {80, 443}
        let lan = 10.0.0.0/8
        let is(field, value) = field = value
        let forward(host, port) = ip4Dst = host; port := port
        let link = forward(10.0.0.1, 1)
        let link = link + forward(10.0.0.2, 2)
        policy is(dstPort, web) and is(ip4Src, lan); link";
    check(&[
        (text, "ip4Src = 10.9.9.9, ip4Dst = 10.0.0.2, dstPort = 443", "1@2"),
        (text, "ip4Src = 10.9.9.9, ip4Dst = 10.0.0.1, dstPort = 80, port = 3", "1@1"),
        (text, "ip4Src = 11.0.0.0, ip4Dst = 10.0.0.2, dstPort = 443", ""),
        ("let route = port := 4 policy route", "port = 1", "1@4"),
        ("let www = 10.0.0.9 policy ip4Dst = 10.0.0.9; port := 2", "ip4Dst = www", "1@2"),
        ("for i in {1, 3..4} do (port = i; port := (i * 10 + 1))", "port = 3", "1@31"),
    ]);
}

#[test]
fn queries_and_pipes_are_values_of_port() {
    check(&[
        ("port := query(\"from\", 3, 7)", "port = 1", "query(\"from-3-7\")"),
        ("port := query(\"a\"); port := 2", "port = 1", "1@2"),
        ("port := pipe(\"a\"); port != 1", "port = 1", "pipe(\"a\")"),
        (
            "port := pipe(\"a\") + port := query(\"a\") + port := 4294967295",
            "port = 1",
            "1@4294967295 pipe(\"a\") query(\"a\")",
        ),
    ]);
    assert_eq!(Compiled::new("drop; port := query(\"never\")").network.sinks.len(), 1);
}

#[test]
fn local_variables_keep_a_value_from_before_an_assignment() {
    let policy = "let `old := ip4Dst in ip4Dst := 1.1.1.1; (`old = 10.0.0.0/8; port := 2 + `old != 10.0.0.0/8; port := 3)";
    check(&[
        (policy, "ip4Dst = 10.1.1.1", "1@2"),
        (policy, "ip4Dst = 11.1.1.1", "1@3"),
        (policy, "ethTyp = 0x86dd", ""),
        ("let `a := port in let `b := `a in port := 9; `b = 3; port := 2", "port = 3", "1@2"),
        ("var `n := 0 in (`n = 0; `n := 1 + `n = 1; `n := 2)*; `n = 2; port := 2", "port = 1", "1@2"),
        ("let `in := port in port := 9; 1@9 => 2@9; `in = 3; port := 1", "port = 3", "2@1"),
    ]);
}

#[test]
fn flood_spares_the_arrival_port_even_after_an_assignment() {
    let mut options = Options::default();
    options.live_ports = vec![Location::new(1, 7), Location::new(1, 8), Location::new(2, 9)];
    assert_eq!(Compiled::with("flood", &options).send("port = 7"), "1@8");
    options.flood_ports = (1..=3).map(PortNo).collect();
    assert_eq!(Compiled::with("flood", &options).send("port = 2"), "1@1 1@3");
    assert_eq!(Compiled::with("port := 3; flood", &options).send("port = 2"), "1@1 1@3");
    assert_eq!(
        Compiled::with("topology { switch 1 ports 4..5 } policy flood", &options).send("port = 2"),
        "1@4 1@5"
    );
}

#[test]
fn a_policy_that_can_leave_port_alone_gets_a_warning() {
    let compiled = Compiled::new("port = 1; port := 2\n+ port = 2; ipDscp := 1");
    assert_eq!(compiled.send("port = 2"), "1@2");
    assert!(compiled.warnings().contains("unassigned") && compiled.warnings().contains("test.kat:2:1"));
    assert_eq!(Compiled::new("port = 1; port := 1 + port = 2; drop").warnings(), "");
}

#[test]
fn rules_know_their_lines() {
    let compiled = Compiled::new("let ssh = dstPort = 22\nlet out = port := 2\n\npolicy not ssh; out");
    let rules = &compiled.network.switches[0].tables[0].rules;
    let lines: Vec<Vec<u32>> =
        rules.iter().map(|rule| rule.lines.iter().map(|line| line.line).collect()).collect();
    assert_eq!(lines, [vec![1], vec![2, 4]]);
}
