//! Tables stay about as large as the policy that they come from.

use std::fmt::Write;

use tagline_compiler::check::{Budget, Verdict};
use tagline_testkit::Rng;

use crate::Compiled;

fn rows(count: usize, row: impl Fn(usize) -> String) -> String {
    (0..count).map(row).collect()
}

fn access_list(count: usize) -> String {
    let mut rng = Rng::with_seed(1);
    let mut text = "first {\n".to_owned();
    for index in 0..count {
        let (source, port, verdict) =
            (rng.u8(..), rng.u16(..60_000), if index % 2 == 0 { "drop" } else { "id" });
        writeln!(text, "ip4Src = 172.{source}.0.0/16 and dstPort in {port}..{} -> {verdict},", port + 99)
            .unwrap();
    }
    text + "true -> id }"
}

fn routes(count: usize) -> String {
    format!(
        "first {{ {} }}",
        rows(count, |n| format!("ip4Dst = 10.{}.{}.0/24 -> port := {},\n", n / 256, n % 256, 2 + n % 8))
    )
}

#[test]
fn an_access_list_before_a_routing_table_costs_their_sum() {
    for count in [20, 1000] {
        let compiled = Compiled::new(&format!("{}; {}", access_list(count), routes(count)));
        assert_eq!(compiled.network.switches[0].tables.len(), 2);
        assert!((2 * count - 5..=2 * count + 1).contains(&compiled.network.rule_count()));
        assert_eq!(compiled.send("ip4Dst = 10.0.9.1"), "1@3");
    }
}

#[test]
fn independent_parts_cost_their_sum_however_they_are_written() {
    let union =
        |field: &str, action: &str| format!("(for i in 1..300 do ({field} = (i * 7); {action} := i))");
    let set = |field: &str| format!("{field} in {{{}}}", rows(300, |n| format!("{},", n * 7)));
    let policies = [
        format!("{}; {}", union("ip4Src", "srcPort"), union("ip4Dst", "port")),
        format!("{} + {}", union("ip4Src", "port"), union("ip4Dst", "port")),
        format!("not {}; {}", set("ip4Src"), union("ip4Dst", "port")),
        format!("{} and {}; port := 2", set("ip4Src"), set("ip4Dst")),
        format!("{} + dstPort = 53; port := query(\"dns\")", routes(600)),
    ];
    for policy in policies {
        let compiled = Compiled::new(&policy);
        assert!(
            compiled.network.rule_count() <= 605,
            "{} rules for {policy:.80}",
            compiled.network.rule_count()
        );
        compiled.send("ip4Src = 14, ip4Dst = 21");
    }
}

#[test]
fn a_filter_before_a_large_table_shares_it() {
    let compiled = Compiled::new(&format!("ethTyp = 0x800; {}", routes(100)));
    assert_eq!((compiled.network.switches[0].tables.len(), compiled.network.rule_count()), (1, 100));
    assert_eq!(compiled.send("ethTyp = 0x806, ip4Dst = 10.0.0.1"), "");
}

#[test]
fn shadowed_and_impossible_rules_are_dropped() {
    let shadowed = rows(50, |n| format!("ip4Dst = 10.0.{n}.0/24 and dstPort = {n} -> port := 3,"));
    let compiled = Compiled::new(&format!("first {{ ip4Dst = 10.0.0.0/16 -> port := 2, {shadowed} }}"));
    assert_eq!(compiled.network.rule_count(), 1);
    let impossible =
        "ethTyp = 0x806 and dstPort = 1 or ip4Src = 1 and ip6Src = 1 or ipProto = 17 and tcpFlags = 2";
    assert_eq!(Compiled::new(&format!("{impossible}; port := 2")).network.rule_count(), 0);
}

#[test]
fn exceptions_fall_through_to_what_they_interrupt() {
    assert_eq!(Compiled::new("not dstPort = 22; port := 2").network.rule_count(), 2);
    let nested =
        "if ip4Dst = 10.0.0.0/24 then port := 2 else if ip4Dst = 10.0.0.0/8 then port := 3 else port := 4";
    assert_eq!(Compiled::new(nested).network.rule_count(), 3);
}

#[test]
fn long_unions_and_chains_are_ordinary() {
    let count = 20_000;
    let union = rows(count, |n| format!("ethDst = {}; port := {} +\n", n * 3, n % 9)) + "drop";
    let chain = rows(count, |n| format!("if ethDst = {} then port := {} else\n", n * 3, n % 9)) + "drop";
    for policy in [union, chain] {
        let compiled = Compiled::new(&policy);
        assert_eq!((compiled.network.rule_count(), compiled.send("ethDst = 51")), (count, "1@8".to_owned()));
    }
}

/// The terms repeat, since it is their number that is tried here, and the diagrams take long unoptimized.
#[test]
fn a_union_or_a_chain_of_100_000_terms_is_no_nesting() {
    let union = rows(100_000, |n| format!("dstPort = {}; port := 2 + ", n % 50)) + "dstPort = 99; port := 3";
    let chain = rows(100_000, |n| format!("if dstPort = {} then port := 2 else ", n % 50)) + "port := 3";
    for policy in [union, chain] {
        let compiled = Compiled::new(&format!("policy {policy}\ncheck reach(dstPort = 99, port = 3)"));
        assert_eq!([compiled.send("dstPort = 49"), compiled.send("dstPort = 99")], ["1@2", "1@3"]);
        let (Compiled { program, network }, budget) = (&compiled, Budget::default());
        let outcomes = program.check(&budget).chain([program.certify(network, &budget)]);
        assert_eq!(Vec::from_iter(outcomes.map(|outcome| outcome.verdict)), [Verdict::Holds, Verdict::Holds]);
    }
}
