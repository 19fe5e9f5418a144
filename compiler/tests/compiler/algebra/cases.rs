//! Claims whose answers are known.

use std::path::Path;

use tagline_compiler::check::{Budget, Outcome, Verdict};
use tagline_compiler::{Options, Program};

use super::{outcomes, program};
use crate::LINE;

#[track_caller]
fn assert_all_hold(text: &str) {
    outcomes(text).iter().for_each(|outcome| assert_eq!(outcome.verdict, Verdict::Holds, "{outcome:?}"));
}

fn same_as(new: &str, old: &str) -> Outcome {
    program(new).same_as(&program(old), &Budget::default())
}

#[test]
fn the_examples_of_the_netkat_paper() {
    for (name, count) in [("ssh-filter", 7), ("isolation", 3)] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../examples/{name}.kat"));
        let program = Program::load(path, &Options::default()).unwrap();
        let verdicts = Vec::from_iter(program.check(&Budget::default()).map(|outcome| outcome.verdict));
        assert_eq!(verdicts, vec![Verdict::Holds; count], "{name}");
    }
}

#[test]
fn only_real_frames_count() {
    assert_all_hold(
        "check empty(dstPort = 22 and ipProto = 1)
         check empty(ip4Dst = 10.0.0.1 and ip6Dst = ::1)
         check empty(vlanId = none and vlanPcp = 3)
         check subset(tcpFlags = 2/2, ipProto = 6)
         check not subset(ipProto = 6, tcpFlags = 0/0)
         check not subset(ip4Dst = 10.0.0.1, ethTyp = 0x800)
         check not equal(dstPort != 22, not dstPort = 22)
         check not equal(ethTyp in 0..65535, id)
         check equal(ipProto = 1; dstPort := 80, ipProto = 1)
         check equal(vlanId in 0..4095 or vlanId = none, ethTyp in 0..65535)",
    );
}

#[test]
fn prefixes_ranges_and_masks() {
    assert_all_hold(
        "check equal(ip4Dst = 10.0.0.0/8, ip4Dst = 10.0.0.0/9 + ip4Dst in 10.128.0.0..10.255.255.255)
         check equal(ip6Dst in 1::ffff:ffff:ffff:ffff..1:0:0:1::, ip6Dst in {1::ffff:ffff:ffff:ffff, 1:0:0:1::})
         check equal(ip6Dst = 1::/63, ip6Dst = 1::/64 or ip6Dst = 1:0:0:1::/64)
         check equal(tcpFlags = 2/2 and tcpFlags in 0..7, tcpFlags in {2, 3, 6, 7})
         check equal(tcpFlags = 2/2; tcpFlags = 16/16, tcpFlags = 18/18)
         check equal(ethDst := 3; ethDst = 1/1, ethDst = 0/0; ethDst := 3)
         check not equal(tcpFlags = 2/18, tcpFlags = 2/2)",
    );
}

#[test]
fn what_a_packet_remembers_does_not_show() {
    assert_all_hold(
        "check equal(let `m := port in port := 7; dup; `m = 1, port = 1; port := 7; dup)
         check equal(var `m := 1 in dup; `m := 2; dup, dup; dup)
         check equal(slice(\"red\", port = 1, port := 2, false); inslice, port = 1; port := 2)
         check equal(ends(dup; port := 1; dup), port := 1)
         check empty(ever(ipProto = 6) and ipProto = 17)
         check not empty(ever(dstPort = 1) and dstPort = 2)",
    );
}

#[test]
fn links_floods_and_routes() {
    assert_all_hold(&format!(
        "{LINE}
         check equal(a@2 => b@2, at(a@2); dup; switch := b; port := 2; dup)
         check equal(switch = b; port = 1; port := 3; flood, at(b@1); (port := 2 + port := 3))
         check equal(at(ha); ip4Dst = hc; network(route), at(ha); ip4Dst = hc; port := 2; a@2 => b@2; port := 3; b@3 => c@2; port := 1)
         check subset(at(ha); ip4Dst = hc; network(route), network(flood))
         check not subset(network(flood), network(route))
         check empty(at(b@2); network(route))
         check not empty(at(ha); network((if start then vlanId := none else vlanId = 5); route); at(hb))
         check empty(at(ha); network((if start then vlanId := none else vlanId = none and vlanPcp = 5); route); at(hb))"
    ));
}

#[test]
fn packet_variables_with_finitely_many_values() {
    let declared = "packet var x = 0\n";
    assert_all_hold(&format!(
        "{declared}
         check equal(x += 1; x += 1, x += 2)
         check not equal(x += 1, x += 2)
         check equal((x < 90; x += 1)*; x = 90, x := 90)
         check empty((x < 9; x += 2; dup)*; x = 7)
         check not empty((x += 1; dup)*; port = 1)"
    ));
    let outcome = outcomes(&format!("{declared}check empty((x += 2)*; x = 7)")).remove(0);
    assert_eq!(
        outcome.verdict,
        Verdict::Unknown("the packet variable `x` takes more than 1024 values".into())
    );
}

#[test]
fn a_counterexample_has_its_path_and_lines() {
    let text = format!(
        "{LINE}let p = first {{\n switch = b -> dstPort := 8080,\n true -> id }}; route\ncheck empty(at(ha); dstPort = 80; network(p); at(hc))"
    );
    let (program, outcome) = (program(&text), outcomes(&text).remove(0));
    let witness = &outcome.evidence[0].packets[0];
    assert_eq!(witness.description, "at(a@1), ip4Dst = 10.0.0.3, dstPort = 80");
    let hops = Vec::from_iter(witness.path.iter().map(|hop| hop.text.as_str()));
    assert_eq!(hops, ["a@1 -> a@2", "b@2 -> b@3, dstPort := 8080", "c@2 -> c@1"]);
    assert_eq!(program.source_text(witness.path[1].lines[0]), Some("switch = b -> dstPort := 8080,"));
}

#[test]
fn fates_are_compared_by_name_and_include_loops() {
    let [a, b] = ["port = 1; port := query(\"a\")", "port = 2; port := pipe(\"b\")"];
    assert_eq!(same_as(&format!("{a} + {b}"), &format!("{b} + {a}")).verdict, Verdict::Holds);
    assert_eq!(same_as(a, &a.replace("query", "pipe")).verdict, Verdict::Fails);
    let (plain, tagged) = (format!("{LINE}policy route"), "route; (if port = 1 then id else dup)");
    assert_eq!(same_as(&format!("{LINE}policy {tagged}"), &plain).verdict, Verdict::Holds);
    let outcome = same_as(&format!("{LINE}policy port := 2"), &format!("{LINE}policy drop"));
    assert_eq!(outcome.evidence[0].summary, "this packet loops; under test.kat it is dropped");
}

#[test]
fn with_state_a_verdict_is_certain_or_unknown() {
    let [out, back] =
        ["port = 1; port := 2", "port = 2 and seen(y: y.port = 1 and y.ip4Dst = ip4Src); port := 1"];
    let firewall = format!("{out} + {back}");
    assert_eq!(same_as(&format!("{} + {out}", back.replace('y', "z")), &firewall).verdict, Verdict::Holds);
    let outcome = same_as(out, &firewall);
    assert_eq!((outcome.verdict, outcome.evidence[0].packets.len()), (Verdict::Fails, 2));

    let learning = "if latest(y: y.ethSrc = ethDst) then port := y.port else port := 9";
    assert_eq!(
        same_as(&format!("({learning}); (dstPort = 1 + not dstPort = 1)"), learning).verdict,
        Verdict::Holds
    );
    assert_eq!(same_as(&format!("({learning}); not port = 2"), learning).verdict, Verdict::Fails);

    let quota = |limit| format!("switch var bytes = 0\npolicy bytes += length; bytes <= {limit}; port := 2");
    assert_eq!(same_as(&quota(600), &quota(600)).verdict, Verdict::Holds);
    assert_eq!(same_as(&quota(600), &quota(900)).verdict, Verdict::Fails);
    assert!(matches!(same_as(&quota(60_000_000), &quota(90_000_000)).verdict, Verdict::Unknown(_)));

    let asked = "seen(y: y.ip4Dst = ip4Src)";
    assert_all_hold(&format!(
        "check equal({asked} + not {asked}, id)
         check empty({asked}; port := 2; not {asked})
         check not empty({asked}; ip4Src := 1.2.3.4; not {asked})
         check not equal(length > 100, length > 200)"
    ));
    let implied = outcomes("check subset(seen(y: y.port = 1), seen(y: true))").remove(0);
    assert!(matches!(implied.verdict, Verdict::Unknown(_)), "{implied:?}");
}
