//! `seen` and `latest`.

use tagline_compiler::Options;

use crate::{Compiled, LINE, refusal};

fn places(text: &str, packets: &[&str]) -> String {
    Compiled::new(text).send_all(packets).0
}

#[test]
fn the_history_holds_dropped_packets_but_not_the_present_one() {
    assert_eq!(
        places("seen(y: y.dstPort = dstPort); port := 2", &["dstPort = 1", "dstPort = 2", "dstPort = 1"]),
        "||1@2"
    );
}

#[test]
fn a_later_hop_sees_the_earlier_ones() {
    let text = format!("{LINE} policy (switch = a or latest(y: true, y.switch = a)); route");
    assert_eq!(places(&text, &["at(ha), ip4Dst = hb", "at(ha), ip4Dst = hc"]), "b@1|");
}

#[test]
fn two_names_may_be_one_packet() {
    let text = "seen(y, z: y.srcPort = z.dstPort and z.srcPort = 7); port := 2";
    assert_eq!(
        places(text, &["srcPort = 7, dstPort = 8", "srcPort = 7, dstPort = 7", "srcPort = 1"]),
        "||1@2"
    );
}

#[test]
fn bare_fields_are_read_as_modified_but_the_history_as_it_arrived() {
    let text = "dstPort := 5; seen(y: y.dstPort = dstPort); port := 2";
    assert_eq!(places(text, &["dstPort = 6", "dstPort = 6", "dstPort = 5", "dstPort = 6"]), "|||1@2");
}

#[test]
fn the_found_packet_stays_bound_when_its_key_is_assigned() {
    let text = "if latest(y: y.srcPort = dstPort) then dstPort := 9; port := y.port else drop";
    assert_eq!(
        places(text, &["port = 3, srcPort = 4", "port = 5, srcPort = 9", "srcPort = 1, dstPort = 4"]),
        "||1@3"
    );
}

#[test]
fn what_is_recalled_can_be_routed_on() {
    let text = format!(
        "{LINE} policy if dstPort = 1 and latest(y: y.dstPort = 2) then ip4Dst := y.ip4Src; route else dstPort = 1; route"
    );
    assert_eq!(places(&text, &["at(hc), dstPort = 2", "at(ha), dstPort = 1, ip4Dst = hb"]), "|c@1");
}

#[test]
fn a_field_that_the_earlier_packet_lacks_assigns_nothing_and_differs_from_nothing() {
    let text = "if latest(y: true) then dstPort := y.dstPort; (dstPort = 4; port := 2 + y.dstPort != 3; port := 3) else drop";
    assert_eq!(places(text, &["icmpType = 8", "dstPort = 4", "dstPort = 6"]), "|1@2|1@2 1@3");
}

#[test]
fn deliveries_are_what_left_by_a_port_as_it_left() {
    let text = "dstPort = 1; dstPort := 2; port := 4 + dstPort = 3; port := query(\"q\")
        + seen(delivered y: y.dstPort = dstPort and y.port = 4); port := 9";
    assert_eq!(places(text, &["dstPort = 2", "dstPort = 1", "dstPort = 2", "dstPort = 1"]), "|1@4|1@9|1@4");
}

#[test]
fn names_that_look_like_addresses_and_lets_called_seen_still_work() {
    assert_eq!(
        places("latest(a: a.port = 1, seen(b, e: b.port = e.port)); port := 2", &["port = 1", "port = 1"]),
        "|1@2"
    );
    assert_eq!(
        places("let seen(a, b) = a and b policy seen(true, port = 1); port := 2", &["port = 1"]),
        "1@2"
    );
}

#[test]
fn a_learning_switch_asks_once_whatever_its_ports() {
    let learning = "topology { switch 1 ports 1..48 }
        policy if latest(y: y.switch = switch and y.ethSrc = ethDst) then port := y.port else flood";
    let network = Compiled::new(learning).network;
    assert_eq!(network.switches[0].tables.iter().filter(|table| table.question.is_some()).count(), 1);
    assert_eq!(network.schema.relations.len(), 1);
}

#[test]
fn many_formulas_and_many_rows_take_rules_in_proportion() {
    let each = "for p in 1..48 do (seen(y: y.ethSrc = ethDst and y.port = p); port := p)";
    assert!(Compiled::new(each).network.rule_count() < 200);
    let rows = |range: std::ops::Range<u32>| {
        range.map(|row| format!("srcPort = {row} and dstPort > {row} -> port := 2,")).collect::<String>()
    };
    let text = format!(
        "first {{ {} seen(y: y.srcPort = dstPort) -> port := 3, {} }}",
        rows(1..1000),
        rows(1000..2000)
    );
    let compiled = Compiled::new(&text);
    assert!(compiled.network.rule_count() < 2010);
    let packets = [
        "srcPort = 1500, dstPort = 4000",
        "srcPort = 4000, dstPort = 1",
        "srcPort = 1500, dstPort = 4000",
        "srcPort = 5, dstPort = 4000",
    ];
    assert_eq!(compiled.send_all(&packets).0, "1@2||1@3|1@2");
}

#[test]
fn misuse_is_named() {
    for (text, expected) in [
        ("y.port = 1", "unknown name `y`"),
        ("seen(y: y.prot = 1)", "`port`"),
        ("seen(y, y: true)", "two packets"),
        ("seen(y: y.ip4Src = ethDst)", "different kinds"),
        ("latest(y, z: true)", "finds one packet"),
        ("if latest(y: true) or port = 1 then port := y.port else drop", "unknown name `y`"),
        ("if latest(y: true) then drop else port := y.port", "unknown name `y`"),
        ("if latest(y: true) then vlanPcp := y.dstPort else drop", "cannot hold every value"),
        ("if latest(y: true) then ipProto := y.ipProto else drop", "cannot assign"),
        ("seen(y: not seen(z: z.ip4Src = y.ip4Dst))", "whole history"),
        ("latest(y: seen(z: z.ip4Src = y.ip4Dst))", "whole history"),
        ("seen(y: ever(ip4Src = y.ip4Dst))", "temporal operator"),
        ("if latest(y: true) then port := 2; 1@2 => 2@1; port := y.port else drop", "after a link"),
        ("(if latest(y: y.ip4Src = ip4Dst) then ip4Dst := y.ip4Dst else drop)*", "each found from the last"),
    ] {
        let report = refusal(text, &Options::default());
        assert!(report.contains(expected), "{text}\n{report}");
    }
}
