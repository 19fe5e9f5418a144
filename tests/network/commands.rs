//! `compile` and `trace` on networks, and the exit statuses.

use serde_json::Value;
use tagline_testkit::pcap;

use crate::sandbox::{Sandbox, find_tool, udp};

const WAYPOINT: &str = include_str!("../../examples/waypoint.kat");

/// The texts that Graphviz draws for `p.kat`, on nodes and on edges.
fn drawn(sandbox: &Sandbox, flags: &str) -> Option<[Vec<String>; 2]> {
    let dot = find_tool(&["dot"], &["-V"])?;
    let line = format!("\"$TAGLINE\" compile p.kat --format dot {flags} | {dot} -Tjson");
    let (drawing, log) = sandbox.expect(0, &line);
    assert_eq!(log, "");
    let drawing: Value = serde_json::from_str(&drawing).unwrap();
    let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
    Some(["objects", "edges"].map(|key| {
        let steps = items(&drawing[key]).into_iter().flat_map(|item| items(&item["_ldraw_"]));
        steps.filter_map(|step| Some(step["text"].as_str()?.to_owned())).collect()
    }))
}

#[test]
fn graphviz_draws_the_topology_with_its_tags() {
    let Some([nodes, edges]) = drawn(&Sandbox::new(WAYPOINT), "") else { return };
    for text in ["edge", "firewall", "core", "rack", "client", "guest", "server", "10.0.0.3"] {
        assert!(nodes.iter().any(|found| found == text), "no {text} in {nodes:?}");
    }
    assert_eq!(edges, ["tags 1, 2"], "only the link from core to rack needs any");
}

#[test]
fn graphviz_takes_awkward_names() {
    let labels = [r#"say "hi" \"#, r"\N \G \l", "<b>&amp;</b> {a|b}", "São Paulo 東京", "]; }"];
    let escape = |label: &str| label.replace('&', "&amp;").replace('<', "&lt;");
    let nodes = labels.iter().enumerate().map(|(id, label)| {
        format!(
            r#"<node id="{id}"><data key="l">{}</data></node><edge source="{id}" target="0"/>"#,
            escape(label)
        )
    });
    let sandbox = Sandbox::new("topology \"g.graphml\" policy route");
    let key = r#"<key id="l" for="node" attr.name="label" attr.type="string"/>"#;
    sandbox
        .write("g.graphml", format!("<graphml>{key}<graph>{}</graph></graphml>", String::from_iter(nodes)));
    let Some([nodes, _]) = drawn(&sandbox, "") else { return };
    assert!(labels.iter().all(|label| nodes.iter().any(|found| found == label)), "{nodes:?}");

    // Graphviz's keywords as names, and a table with a query in it.
    sandbox.write(
        "p.kat",
        "topology { switch node  switch graph  host digraph  link digraph -- node@1  link node@2 -- graph@1 }
         policy port := query(\"<a> & {b|c} é\")",
    );
    assert!(drawn(&sandbox, "").unwrap()[0].contains(&"digraph".into()));
    let [tables, _] = drawn(&sandbox, "--switch node").unwrap();
    assert!(tables.iter().any(|rule| rule.contains("<a> & {b|c} é")), "{tables:?}");
}

#[test]
fn trace_follows_a_packet_across_switches() {
    let sandbox = Sandbox::new(WAYPOINT);
    let trace =
        |packet: &str| sandbox.expect(0, &format!("\"$TAGLINE\" trace p.kat '{packet}, ip4Dst = server'")).0;
    for (packet, way, result) in [
        ("at(client), dstPort = 80", "edge@1 firewall@1 core@2 rack@2", "leaves at rack@1 (server)"),
        ("at(client), dstPort = 23", "edge@1 firewall@1", "dropped"),
        ("at(guest), dstPort = 80", "edge@2 core@1 rack@2", "goes to query(\"bypassed\")"),
    ] {
        let trace = trace(packet);
        let hops = trace.lines().filter_map(|line| line.strip_prefix("arrives at ")?.split(' ').next());
        assert_eq!(Vec::from_iter(hops).join(" "), way, "{trace}");
        assert!(trace.ends_with(&format!("result: {result}\n")), "{trace}");
    }
    let (line, guard) = (1..).zip(WAYPOINT.lines()).find(|(_, line)| line.starts_with("let guard")).unwrap();
    let trace = trace("at(guest)");
    let (_, last_hop) = trace.split_once("arrives at rack@2 with tag ").expect(&trace);
    assert!(last_hop.contains(&format!("p.kat:{line}: {guard}")), "{trace}");
}

#[test]
fn bad_input_has_status_2_and_a_fault_status_1() {
    let sandbox = Sandbox::with_input(WAYPOINT, &pcap::records([udp(80)]));
    for (line, message) in [
        ("replay rack@2=in.pcap", "rack@2"),
        ("replay attic@1=in.pcap", "no switch `attic`"),
        ("\"$TAGLINE\" trace p.kat 'at(rack@2)'", "a link ends at rack@2"),
        ("\"$TAGLINE\" trace p.kat 'at(nobody)'", "nobody"),
        ("\"$TAGLINE\" compile p.kat --switch attic", "no switch `attic`"),
        ("\"$TAGLINE\" compile none.kat", "none.kat"),
    ] {
        sandbox.refuses(line, message);
    }
    for line in ["\"$TAGLINE\" compile p.kat", "\"$TAGLINE\" trace p.kat 'at(guest)'", "replay in.pcap"] {
        sandbox.expect(1, &format!("{line} >/dev/full"));
    }
    for (topology, message) in [
        ("link 1@1 -- 2@1\nlink 1@1 -- 3@1", "p.kat:2"),
        ("host a ip 10.0.0.1\nhost b ip 10.0.0.1", "p.kat:2"),
        ("switch a id 7\nswitch b id 7", "p.kat:2"),
        ("switch a\nlink a@1 -- b@1", "p.kat:2"),
        ("link 1@1 -- 2@1 } policy port := {", "p.kat:1"),
    ] {
        sandbox.write("p.kat", format!("topology {{ {topology} }} policy drop"));
        for line in ["\"$TAGLINE\" compile p.kat", "\"$TAGLINE\" trace p.kat 'port = 9'", "replay 9=in.pcap"]
        {
            sandbox.refuses(line, message);
        }
    }
}
