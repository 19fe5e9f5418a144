//! `reach`, `waypoint`, `delivers` and `loopfree`.

use std::path::Path;

use tagline_compiler::check::{Budget, Verdict};
use tagline_compiler::{Options, Program};
use tagline_testkit::shared;

use super::{assert_verdicts, outcome, outcomes, path, witness};
use crate::LINE;

const RING: &str =
    "topology { link 1@2 -- 2@3  link 2@2 -- 3@3  link 3@2 -- 1@3  host h ip 10.0.0.1  link h -- 1@1 }\n";

#[test]
fn the_examples_hold() {
    let mut count = 0;
    for file in Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples").read_dir().unwrap() {
        let program = Program::load(file.unwrap().path(), &Options::default()).unwrap();
        for outcome in program.check(&Budget::default()) {
            assert!(matches!(outcome.verdict, Verdict::Holds | Verdict::Value(Some(_))), "{outcome:#?}");
            count += 1;
        }
    }
    assert!(count > 30, "{count}");
}

#[test]
fn a_counterexample_has_its_packet_path_and_lines() {
    let program = format!(
        "{LINE}policy first {{\nswitch = b and dstPort = 23 -> drop,\nswitch = b -> ipDscp := 10,\ntrue -> id }};\nroute"
    );
    let lines = |outcome| {
        Vec::from_iter(
            witness(outcome).path.iter().map(|hop| Vec::from_iter(hop.lines.iter().map(|at| at.line))),
        )
    };
    let arrives = outcome(&program, "check reach(at(ha), at(hc))");
    assert_eq!(path(&arrives), ["a@1 -> a@2", "b@2 -> b@3, ipDscp := 10", "c@2 -> c@1, and leaves for hc"]);
    assert_eq!(lines(&arrives), [[10, 11], [9, 11], [10, 11]]);
    let lost = outcome(&program, "check delivers(at(ha) and ip4Dst = hc, at(hc))");
    assert_eq!(witness(&lost).description, "at(a@1), ip4Dst = 10.0.0.3, dstPort = 23");
    assert_eq!(path(&lost), ["a@1 -> a@2", "b@2: dropped"]);
    assert_eq!(lines(&lost)[1], [8]);
}

#[test]
fn only_real_frames_count() {
    assert_verdicts(
        "policy port := 2",
        &[
            ("check reach(dstPort = 1 and ipProto = 1, true)", "fails"),
            ("check reach(ip4Src = 1.2.3.4 and ip6Src = ::1, true)", "fails"),
            ("check reach(ethTyp = 0x806 and ipDscp = 0, true)", "fails"),
            ("check reach(tcpFlags = 2 and not ipProto = 6, true)", "fails"),
            ("check reach(vlanId = none and vlanPcp = 1, true)", "fails"),
            ("check reach(ethSrc = 1/1 and ethSrc = 2, true)", "fails"),
            ("check reach(ethSrc = 1/1 and ethSrc in 2..3, true)", "holds"),
            ("check reach(ipProto = 6 and not dstPort >= 0, true)", "holds"),
            ("check reach(ethTyp = 0x800 and not ip4Dst = 0.0.0.0/0, true)", "holds"),
            ("check reach(ip6Dst = ::1 and not ipProto >= 0, true)", "holds"),
            ("check reach(ip4Src = ip4Dst, true)", "holds"),
        ],
    );
    let assigning = "policy dstPort := 80; port := 2";
    assert_verdicts(
        assigning,
        &[
            ("check delivers(true, dstPort = 80)", "fails"),
            ("check delivers(dstPort >= 0, dstPort = 80)", "holds"),
        ],
    );
}

#[test]
fn a_popped_tag_shows_the_one_beneath() {
    let program =
        format!("{LINE}policy (switch = a; vlanId := none + switch = b; vlanId = 7 + switch = c); route");
    let smuggled = outcome(&program, "check not reach(at(ha), at(hc))");
    assert!(witness(&smuggled).description.ends_with("with 2 VLAN tags"), "{smuggled:?}");
    assert_verdicts(&program, &[("check reach(at(ha) and vlanId = none, at(hc))", "fails")]);
    let program = format!("{LINE}policy (if switch = a then vlanPcp := 3 else vlanPcp = 3); route");
    assert_verdicts(
        &program,
        &[
            ("check reach(at(ha) and vlanId = none, at(hc))", "fails"),
            ("check reach(at(ha), at(hc))", "holds"),
        ],
    );
}

#[test]
fn a_query_is_no_way_out_unless_it_is_named() {
    assert_verdicts(
        "policy port := query(\"all\") + dstPort = 80; port := 2",
        &[
            ("check delivers(dstPort = 80, port = 2)", "holds"),
            ("check reach(dstPort = 81, true)", "fails"),
            ("check delivers(dstPort = 81, port = query(\"all\"))", "holds"),
        ],
    );
}

#[test]
fn loops_are_found_and_ruled_out() {
    let flood = outcome(&format!("{RING}policy flood"), "check loopfree");
    assert_eq!((flood.verdict.clone(), path(&flood).len()), (Verdict::Fails, 5));
    for (policy, verdict) in [
        ("route", "holds"),
        ("not ever(last(port = 3) and switch = 1); port := 2", "holds"),
        (
            "first { ipDscp = 2 -> drop, ipDscp = 1 -> ipDscp := 2, ipDscp >= 0 -> ipDscp := 1 }; port := 2",
            "holds",
        ),
        ("first { ipDscp = 2 -> drop, ipDscp = 1 -> ipDscp := 2, true -> ipDscp := 1 }; port := 2", "fails"),
        ("ttl > 0; ttl -= 1; port := 2", "holds"),
        ("ttl -= 1; port := 2", "fails"),
        ("(if seen(y: y.ethSrc = ethDst) then port := 2 else port := 2)", "fails"),
        ("if latest(y: y.switch = switch and y.ethSrc = ethDst) then port := y.port else port := 2", "fails"),
    ] {
        // Longer than one process would follow a packet.
        assert_verdicts(
            &format!("packet var ttl = 300\n{RING}policy {policy}"),
            &[("check loopfree", verdict)],
        );
    }
    assert_verdicts(&format!("{RING}policy port := 2"), &[("check delivers(at(h), true)", "fails")]);
    assert_verdicts(&format!("{RING}policy flood"), &[("check delivers(at(h), at(h))", "holds")]);
}

#[test]
fn a_learning_switch_floods_a_mesh_for_ever() {
    let mesh = "topology { link 1@2 -- 2@2  link 1@3 -- 2@3  link 1@4 -- 2@4 }\n";
    let learning =
        "policy if latest(y: y.switch = switch and y.ethSrc = ethDst) then port := y.port else flood";
    assert_verdicts(&format!("{mesh}{learning}"), &[("check loopfree", "fails")]);
    // Here the packet's own earlier hops stop it.
    let once = format!("{mesh}policy not seen(y: y.switch = switch); flood");
    assert_ne!(outcome(&once, "check loopfree").verdict, Verdict::Fails);
}

#[test]
fn a_write_in_a_loop_of_links_is_no_obstacle() {
    let program = "switch var n = 0\npolicy (n += 1; n < 9; port := 2; 1@2 => 2@1)*; port := 5";
    assert_verdicts(program, &[("check reach(at(1@1), at(2@5))", "holds"), ("check loopfree", "holds")]);
}

#[test]
fn a_wide_table_is_read_exactly_where_its_rows_matter() {
    let rows = (0..300).map(|row| {
        format!("ip4Src = {row} and dstPort = {row} and ipDscp = 1 -> port := {},", 1 + row / 299)
    });
    assert_verdicts(
        &format!("{RING}policy first {{ {} }}", rows.collect::<String>()),
        &[
            ("check reach(true, port = 9)", "fails"),
            ("check reach(dstPort = 300, true)", "fails"),
            ("check reach(dstPort = 298, true)", "holds"),
            ("check loopfree", "fails"),
        ],
    );
}

#[test]
fn state_gives_a_verdict_only_where_it_is_certain() {
    let quota = "switch var bytes = 0\npolicy port = 1; bytes += length; if bytes <= 5000 then port := 2 else port := 3";
    assert_verdicts(
        quota,
        &[
            ("check delivers(port = 1, port in 2..3)", "holds"),
            ("check reach(port = 2, true)", "fails"),
            ("check delivers(port = 1, port = 2)", "fails"),
        ],
    );
    assert_verdicts(
        "policy length <= 1400; port := 2",
        &[
            ("check delivers(true, true)", "fails"),
            ("check reach(true, true)", "holds"),
            ("check delivers(length < 100, true)", "holds"),
        ],
    );
    // The variable is never 1, but that takes an invariant to see.
    assert_verdicts(
        "switch var x = 0\npolicy x += 2; x = 1; port := 2",
        &[("check reach(true, true)", "unknown")],
    );
    let turns = outcome("switch var n = 0\npolicy n += 1; n = 3; port := 2", "check reach(true, true)");
    assert_eq!(turns.evidence[0].packets.len(), 3);
}

#[test]
fn a_packet_comes_from_a_host_if_one_can_send_it() {
    let network = "topology { switch s host a host b host c link a -- s@1 link b -- s@5 link c -- s@7 }
        policy not port in {1, 5}; port := 1";
    let found = outcome(network, "check reach(true, at(a))");
    assert_eq!(witness(&found).at.port.0, 7);
}

#[test]
fn shortest_paths_do_not_loop() {
    let Some(path) = shared("data/zoo/Abilene.graphml") else { return };
    let text =
        format!("topology {path:?}\npolicy route\ncheck loopfree\ncheck delivers(ip4Dst = h7, at(h7))");
    assert!(outcomes(&text).iter().all(|outcome| outcome.verdict == Verdict::Holds));
}
