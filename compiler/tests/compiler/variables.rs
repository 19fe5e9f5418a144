//! Packet variables, the blocks on links, and weighted routes.

use tagline_compiler::{Options, Program};

use crate::{Compiled, refusal};

/// A slow, wide link from 1 to 3, and a quick, narrow way through 2.
const TRIANGLE: &str = "packet var latency = 0
packet var rate = max
topology {
  host a ip 10.0.0.1  host b ip 10.0.0.2  host c ip 10.0.0.3
  link a -- 1@1  link b -- 2@1  link c -- 3@1
  link 1@3 -- 3@3 { latency += 9; rate := min(rate, 100) }
  link 1@2 -- 2@2 { latency += 1; rate := min(rate, 8) }
  link 2@3 -- 3@2 { latency += 2 }
}
";

fn triangle(policy: &str) -> Compiled {
    Compiled::new(&format!("{TRIANGLE}policy {policy}"))
}

#[test]
fn arithmetic_saturates_and_rounds_down() {
    let cases = [
        ("x -= 9", "0"),
        ("x += max", "max"),
        ("x := (x * 3 + 1)", "16"),
        ("x := (x / 2)", "2"),
        ("x := (max * x)", "max"),
        ("x := ((3 - x) + 1)", "1"),
        ("x := min(x + 1, max(2, 9))", "6"),
        ("x += 1; x += x", "12"),
    ];
    for (steps, result) in cases {
        let compiled = Compiled::new(&format!(
            "packet var x = 5 policy {steps}; (x = {result}; port := 2 + x != {result}; port := 3)"
        ));
        assert_eq!(compiled.send("port = 1"), "1@2", "{steps}");
    }
}

#[test]
fn each_copy_has_its_own_value() {
    let compiled = Compiled::new(
        "packet var x = 0 policy (x += 1 + x += 2); (x < 2; port := 2 + x in 2..2; port := 3 + x > 2; port := 4)",
    );
    assert_eq!(compiled.send("port = 1"), "1@2 1@3");
}

#[test]
fn a_weighted_route_takes_the_cheapest_links_in_both_directions() {
    let report = "port = 1; for n in {3, 9} do (latency = n; port := query(n))";
    assert_eq!(triangle(&format!("route; (port != 1 + {report})")).send("at(a), ip4Dst = c"), "query(\"9\")");
    let weighted = triangle(&format!("route(latency); (port != 1 + {report})"));
    assert_eq!(weighted.send("at(a), ip4Dst = c"), "query(\"3\")");
    assert_eq!(weighted.send("at(c), ip4Dst = a"), "query(\"3\")");
    assert_eq!(
        triangle("route; (port != 1 + port = 1; latency = 9; port := 7)").send("at(a), ip4Dst = c"),
        "3@7"
    );
}

#[test]
fn only_values_that_a_test_can_tell_apart_get_tags() {
    assert_eq!(triangle("route(latency)").network.tag_count(), 0);
    let wide_only = triangle("route(latency); (port != 1 or rate > 50)");
    assert_eq!(wide_only.network.tag_count(), 2);
    assert_eq!(
        (wide_only.send("at(b), ip4Dst = c").as_str(), wide_only.send("at(a), ip4Dst = c").as_str()),
        ("3@1", "")
    );
}

#[test]
fn a_failed_test_on_a_link_ends_a_loop() {
    let ring = "packet var hops = 0
        topology { link 1@2 -> 2@3 { hops < 4; hops += 1 }  link 2@2 -> 1@3 { hops += 1 } }
        policy port := 2 + port := 1";
    assert_eq!(Compiled::new(ring).send("port = 1"), "1@1 1@1 1@1 2@1 2@1");
}

#[test]
fn a_block_runs_between_the_two_records_of_its_link() {
    let compiled =
        triangle("route + latency = 9 and last(latency = 0) and ever(latency = 9); port := query(\"q\")");
    assert_eq!(compiled.send("at(a), ip4Dst = c"), "3@1 query(\"q\")");
}

#[test]
fn a_block_after_a_graph_file_reads_each_links_attributes() {
    let gml = "graph [ node [ id 1 ] node [ id 2 ] node [ id 3 ]
        edge [ source 1 target 3 delay 9.4 ] edge [ source 1 target 2 delay \"1.5\" ] edge [ source 2 target 3 ] ]";
    let graphml = r#"<graphml><key id="d" for="edge" attr.name="delay"/><graph><node id="1"/><node id="2"/><node id="3"/>
        <edge source="1" target="3"><data key="d">9.4</data></edge><edge source="1" target="2"><data key="d">1.5</data></edge>
        <edge source="2" target="3"/></graph></graphml>"#;
    for graph in [gml, graphml] {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("graph"), graph).unwrap();
        let with_block = |block: &str| {
            let policy =
                "route(delay); (port != 1 + port = 1; for n in 0..9 do (delay = n; port := query(n)))";
            let text = format!("packet var delay = 0 topology \"graph\" {{ {block} }} policy {policy}");
            Program::parse(folder.path().join("p.kat"), &text, &Options::default())
        };
        assert_eq!(
            Compiled::of(with_block("delay += default(delay, 3)").unwrap()).send("at(h1), ip4Dst = h3"),
            "query(\"5\")"
        );
        assert_eq!(
            Compiled::of(with_block("delay += default(delay, 8)").unwrap()).send("at(h1), ip4Dst = h3"),
            "query(\"9\")"
        );
        assert!(
            with_block("delay += delay")
                .unwrap_err()
                .to_string()
                .contains("a link has no number for `delay`")
        );
    }
}

#[test]
fn misuse_is_named() {
    let mut options = Options::default();
    options.limits.states = 2000;
    let cases = [
        ("topology { link 1@1 -- 2@1 { port := 2 } } policy drop", "can only make tests"),
        ("topology { link 1@1 -> 2@1 { x += 1 } link 1@1 -> 3@1 } policy drop", "need the same block"),
        (
            "topology { host h ip 1 link h -- 1@2 link 1@1 -- 2@1 { x := 3 } } policy route(x)",
            "add a constant",
        ),
        ("policy x := (x * y)", "only by a constant"),
        ("policy x := (x / 0)", "division by zero"),
        ("policy port := x", "differs from packet to packet"),
        ("policy x := 18446744073709551616", "64 bits"),
        ("topology { link 1@1 -- 2@1 { x += 1 } } policy x != y; port := 1", "multiplies the states"),
    ];
    for (text, phrase) in cases {
        let report = refusal(&format!("packet var x = 1 packet var y = 0\n{text}"), &options);
        assert!(report.contains(phrase), "no {phrase:?} in:\n{report}");
    }
}

#[test]
fn fields_compare_within_their_own_range() {
    let compiled =
        Compiled::new("dstPort < 1024; port := 2 + vlanId >= 7; port := 3 + dstPort > 65535; port := 4");
    assert_eq!(compiled.send("dstPort = 1023"), "1@2");
    assert_eq!(compiled.send("dstPort = 1024, vlanId = 7"), "1@3");
}
