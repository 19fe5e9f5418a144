//! Differences that few packets show, made by compiling one policy and certifying against another.

use std::fmt::Write;
use std::time::Duration;

use tagline_compiler::check::{Budget, Outcome, Verdict};
use tagline_compiler::tables::Network;
use tagline_compiler::{Options, Program};
use tagline_testkit::{Rng, seeds};

use super::mutation::{HARMLESS, OF_RULES};
use super::{Tally, certify, judge};
use crate::{Compiled, LINE};

/// Certifies the tables of a text with `now` at each `?`, against the policy with `meant` there.
fn compare(text: &str, meant: &str, now: &str) -> Outcome {
    let program = Program::parse("test.kat", &text.replace('?', meant), &Options::default()).unwrap();
    let network = Compiled::new(&text.replace('?', now)).network;
    judge(&mut Rng::with_seed(0), &program, &network, &|| format!("{text}: {meant} and {now}"))
}

/// How many packets it takes to show the difference; 0 if there is none.
fn packets(text: &str, meant: &str, now: &str) -> usize {
    let outcome = compare(text, meant, now);
    assert!(matches!(outcome.verdict, Verdict::Holds | Verdict::Fails), "{text}: {outcome:?}");
    outcome.evidence.first().map_or(0, |evidence| evidence.packets.len())
}

#[test]
fn only_real_frames_count() {
    assert_eq!(packets("?; port := 2", "tcpFlags = 2", "tcpFlags = 2 and ipProto = 6"), 0);
    assert_eq!(packets("?; port := 2", "vlanPcp = 3", "vlanPcp = 3 and vlanId != none"), 0);
    // A later fragment, a header that is cut short, IPv6 that ends within its extensions, and a runt.
    assert_eq!(packets("?; port := 2", "ipProto = 6", "tcpFlags = 0/0"), 1);
    assert_eq!(packets("ethTyp = 0x0800; ?; port := 2", "true", "ip4Dst = 0.0.0.0/0"), 1);
    assert_eq!(packets("ip6Dst = ::/0; ?; port := 2", "true", "ipProto in 0..255"), 1);
    assert_eq!(packets("?; port := 2", "true", "ethTyp in 0..0xffff"), 1);
}

#[test]
fn outputs_are_sets_of_bytes() {
    assert_eq!(packets("dstPort = 80; ?; port := 2", "id", "(id + dstPort := 80)"), 0);
    assert_eq!(packets("ipProto = 1; ?; port := 2", "id", "dstPort := 80"), 0);
    assert_eq!(packets("vlanId := none; ?; port := 2", "id", "vlanPcp := 5"), 0);
    assert_eq!(packets("?; port := 2", "id", "vlanPcp := 5"), 1);
}

#[test]
fn a_tag_beneath_the_outermost_shows_at_a_later_switch() {
    let text = format!(
        "{LINE} policy at(ha); vlanId := none; port := 2 + at(b@2); vlanId := none; port := 3 + at(c@2); ?; port := 1"
    );
    assert_eq!(packets(&text, "true", "not vlanId = 77"), 1);
    assert_eq!(packets(&text.replace("at(ha);", "at(ha); vlanId = none;"), "true", "not vlanId = 77"), 0);
}

#[test]
fn a_frame_may_be_dropped_a_hop_later_but_not_loop_or_be_remembered() {
    let text = format!("{LINE} policy at(ha); ?; port := 2");
    assert_eq!(packets(&text, "false", "true"), 0);
    assert_eq!(packets(&format!("{text} + port = 2"), "false", "true"), 1);
    assert_eq!(
        packets(&format!("{text} + at(hc); seen(y: y.switch = b and y.port = 2)"), "false", "true"),
        2
    );
}

#[test]
fn another_way_to_the_same_end_is_a_difference() {
    let text = format!("{LINE} policy at(ha); ?; port := 2 + at(b@2); ipDscp := 0; port := 1");
    assert!(compare(&text, "id", "ipDscp := 7").evidence[0].summary.contains("takes another way"));
}

#[test]
fn formulas_are_compared_by_their_meaning() {
    let text = "?; port := 2";
    let called = "seen(y: y.port = 1 and y.ip4Dst = ip4Src)";
    assert_eq!(packets(text, called, "seen(z: not (not z.ip4Dst = ip4Src or z.port != 1))"), 0);
    assert_eq!(
        packets(text, called, "seen(y: y.port = 1 and y.ip4Dst = ip4Src and not y.srcPort = 4242)"),
        2
    );
    let pair = "seen(y, z: y.ip4Dst = z.ip4Src and z.ip4Dst = ip4Src)";
    assert_eq!(packets(text, pair, "seen(z, y: y.ip4Dst = z.ip4Src and z.ip4Dst = ip4Src)"), 0);
    assert_eq!(
        packets(text, "latest(y: y.port = 1, y.dstPort = 7)", "seen(y: y.port = 1 and y.dstPort = 7)"),
        3
    );
}

#[test]
fn arithmetic_is_compared_by_its_meaning() {
    let text = "switch var x = 0 policy ?; port := 2";
    assert_eq!(packets(text, "x += 2", "x += 1; x += 1"), 0);
    assert_eq!(packets(text, "x += length; 5 > (x / 1000)", "x += length; x < 5000"), 0);
    assert_eq!(packets(text, "x += length; x <= 5000", "x += length; x < 5000"), 1);
    assert_eq!(packets(text, "x += 1; x < 100", "x += 1; x < 101"), 100);
    assert_eq!(packets(text, "x -= 1; x += 1", "x += 1; x -= 1"), 1);
}

#[test]
fn a_difference_in_a_state_that_is_out_of_reach_is_unknown() {
    let verdict = compare("switch var x = 0 policy x += 2; ?; port := 2", "true", "x != 7").verdict;
    assert!(
        matches!(&verdict, Verdict::Unknown(why) if why.contains("no packets were found")),
        "{verdict:?}"
    );
}

#[test]
fn tables_for_another_network_fail() {
    let Compiled { program, network } = Compiled::new(&format!("switch var x = 0 {LINE} policy route"));
    type Change = fn(&mut Network);
    let changes: [(&str, Change); 4] = [
        ("lack switch c", |network| drop(network.switches.pop())),
        ("other links", |network| drop(network.links.pop())),
        ("on the wire", |network| network.links[0].tags = vec![1 << 20]),
        ("other variables", |network| network.schema.variables[0].initial = 1),
    ];
    for (reason, change) in changes {
        let mut network = network.clone();
        change(&mut network);
        let outcome = certify(&program, &network);
        assert!(
            outcome.verdict == Verdict::Fails && outcome.evidence[0].summary.contains(reason),
            "{outcome:?}"
        );
    }
}

#[test]
fn a_spent_budget_is_unknown() {
    let Compiled { program, network } = Compiled::new(&format!("{LINE} policy route"));
    for budget in [Budget::default().with_memory(1000), Budget::default().with_timeout(Duration::ZERO)] {
        assert!(matches!(program.certify(&network, &budget).verdict, Verdict::Unknown(_)));
    }
}

/// Rows that overlap in every way, too many for one diagram.
fn access_list(rng: &mut Rng, actions: &[&str]) -> String {
    let mut rows = String::new();
    for _ in 0..90 {
        let [from, to] = [0; 2].map(|_| format!("10.{}.0.0/{}", rng.u8(..), rng.u8(9..=14)));
        let more =
            rng.choice(["true", "ipProto = 6", "dstPort in 1000..5000", "srcPort in {53, 80}"]).unwrap();
        writeln!(rows, "ip4Src = {from} and ip4Dst = {to} and {more} -> {},", rng.choice(actions).unwrap())
            .unwrap();
    }
    format!("first {{ {rows} true -> {} }}", actions[0])
}

#[test]
fn large_access_lists_and_changes_to_them() {
    let mut tally = Tally::default();
    for seed in seeds(3) {
        let rng = &mut Rng::with_seed(seed);
        let filter = access_list(rng, &["id", "drop", "ipDscp := 9"]);
        let text = match seed % 3 {
            0 => format!("port = 1; {}", access_list(rng, &["port := 2", "port := 3", "drop"])),
            1 => format!("{filter}; {}", access_list(rng, &["port := 2", "port := 3"])),
            _ => format!(
                "{LINE} policy (if at(ha) then {filter} else id); route + last(ipDscp = 9); port := 4"
            ),
        };
        let compiled = Compiled::new(&text);
        assert_eq!(certify(&compiled.program, &compiled.network).verdict, Verdict::Holds, "seed {seed}");
        tally.try_changes(
            rng,
            &compiled,
            &format!("seed {seed}"),
            &[&OF_RULES[..4], &HARMLESS[..3]].concat(),
        );
    }
    tally.assert_each_was(Verdict::Fails, &OF_RULES[3..4]);
}
