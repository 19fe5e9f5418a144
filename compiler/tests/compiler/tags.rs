//! Links carry no more tags than they must.

use tagline_compiler::Options;
use tagline_compiler::tables::TagKind;

use crate::{Compiled, LINE, refusal};

/// The number of tags on a>b, b>a, b>c and c>b.
fn tags(policy: &str) -> Vec<usize> {
    Compiled::new(&format!("{LINE}policy {policy}"))
        .network
        .links
        .iter()
        .map(|link| link.tags.len())
        .collect()
}

#[test]
fn a_link_carries_tags_only_where_the_next_switch_cannot_tell() {
    let counted = |formula: &str| tags(&format!("route + switch = c; {formula}; port := query(\"q\")"));
    assert_eq!(counted("ever(switch = a)"), [0, 0, 2, 0]);
    assert_eq!(counted("last(switch = b)"), [0, 0, 0, 0]);
    assert_eq!(counted("ever(dstPort = 22)"), [0, 0, 0, 0]);
    assert_eq!(
        tags("dstPort := 1; route + switch = c; ever(dstPort = 22); port := query(\"q\")"),
        [2, 0, 2, 0]
    );
}

#[test]
fn states_that_behave_alike_share_a_tag() {
    let any_of_three = "ever(dstPort = 1) or ever(srcPort = 2) or ever(ipDscp = 3)";
    let policy = format!(
        "dstPort := 0; srcPort := 0; ipDscp := 0; route + switch = c; ({any_of_three}); port := query(\"q\")"
    );
    assert_eq!(tags(&policy), [2, 0, 2, 0]);
}

#[test]
fn states_that_routing_rules_out_cost_nothing() {
    let line: String =
        (1..40).map(|n| format!("host h{n} ip {n} link h{n} -- {n}@1 link {n}@3 -- {}@2\n", n + 1)).collect();
    let visits = "for s in 1..39 do (switch = 39; ever(switch = s); port := query(s))";
    // Of the 2³⁹ sets of switches, a shortest path along a line visits only those from some switch on.
    assert_eq!(
        Compiled::new(&format!("topology {{ {line} }} policy route + {visits}")).network.tag_count(),
        38
    );
}

#[test]
fn numbers_are_reused_between_links_and_the_same_on_every_compile() {
    let text =
        "for s in 1..50 do for p in 1..3 do (at(s@p); port := 9; s@9 => (s + 100)@9; port := (p + s * 3))";
    let compiled = Compiled::new(text);
    assert!(compiled.network.links.iter().all(|link| link.tags == [1, 2, 3]));
    assert_eq!(compiled.send("at(7@2)"), "107@23");
    assert_eq!(compiled.network, Compiled::new(text).network);
}

#[test]
fn too_many_states_for_the_tag_name_the_costly_predicates() {
    let text = "topology { link 1@9 -- 2@9 }
        let wide = for i in 1..70 do (ever(start and dstPort = i); ip4Dst := i)
        let also = for i in 1..70 do (ever(start and srcPort = i); ip4Src := i)
        let cheap = ever(switch = 1)
        policy switch = 1; srcPort := 0; dstPort := 0; port := 9 + switch = 2 and cheap; wide; also; port := 1";
    let mut options = Options::default();
    options.tag_kind = TagKind::Vlan;
    let report = refusal(text, &options);
    for phrase in ["1@9 needs 49", "4094", "let wide", "let also", "--tags mpls"] {
        assert!(report.contains(phrase), "no {phrase:?} in:\n{report}");
    }
    assert!(!report.contains("let cheap"), "{report}");
}

#[test]
fn paths_that_share_a_link_and_bytes_share_a_frame() {
    let compiled = Compiled::new(
        "port := 2; (ipDscp := 1; 1@2 => 2@1; (port := 3 + port := 4) + 1@2 => 2@1; port := 3)",
    );
    assert_eq!(compiled.send("ipDscp = 1"), "2@3 2@4");
    assert_eq!(compiled.send("ipDscp = 0"), "2@3 2@3 2@4");
}

#[test]
fn a_field_that_was_overwritten_does_not_multiply_the_states() {
    let restore = "for i in 1..600 do (ever(dstPort = i); dstPort := i; port := 1)";
    let mut options = Options::default();
    options.limits.diagram_size = 300_000;
    let compiled = Compiled::with(
        &format!("{LINE}policy switch != c; dstPort := 0; route + switch = c; {restore}"),
        &options,
    );
    assert_eq!(
        compiled.field_after("at(ha), ip4Dst = hc, dstPort = 77", tagline_compiler::Field::DstPort),
        ["77"]
    );
    assert_eq!(compiled.network.tag_count(), 601);
}
