//! Topologies, inline and from graph files, and the terms that depend on them.

use tagline_compiler::tables::{MAX_ARRIVALS, MAX_LINKS};
use tagline_compiler::{Field, Location, Options, Program, SwitchId};

use crate::{Compiled, LINE};

#[test]
fn names_stand_for_ids_addresses_and_places() {
    let text = "topology {
          switch core id 7  switch edge ports 1..3
          host h1 ip 10.0.0.1  host h2 ip 10.0.0.2 mac 0a:00:00:00:00:09
          link h1 -- edge@1  link h2 -- core@2  link edge@2 -- 7@1
        }
        policy at(h1); ethSrc := h1; ethDst := h2; flood + at(core@1); route";
    let compiled = Compiled::new(text);
    assert_eq!(compiled.network.switches.iter().map(|switch| switch.id.0).collect::<Vec<_>>(), [2, 7]);
    assert_eq!(compiled.send("at(h1), ip4Dst = h2"), "edge@3 core@2");
    assert_eq!(compiled.field_after("at(h1)", Field::Ip4Src), ["10.0.0.1"]);
    assert_eq!(compiled.field_after("at(h1), ethSrc = 9", Field::EthSrc), ["02:00:00:00:00:01"]);
    assert_eq!(compiled.field_after("at(h1)", Field::EthDst), ["0a:00:00:00:00:09"]);
}

#[test]
fn without_a_topology_the_policy_runs_where_it_is_asked_to() {
    let switches = |text: &str, named: &[u64]| {
        let mut options = Options::default();
        options.switches = named.iter().copied().map(SwitchId).collect();
        Compiled::with(text, &options).network.switches.iter().map(|switch| switch.id.0).collect::<Vec<_>>()
    };
    assert_eq!(switches("port := 2", &[]), [1]);
    let moved = Compiled::new("port := 2").program.on(&[SwitchId(4)], &[]);
    assert_eq!(Compiled::of(moved).send("switch = 4"), "4@2");
    assert_eq!(switches("switch in {0, 5}; port := 2", &[9]), [0, 5, 9]);
    assert_eq!(switches("topology { switch 3 } policy switch = 4; port := 2", &[9]), [3]);
}

#[test]
fn route_takes_the_fewest_hops_then_the_lowest_port() {
    let text = "topology {
          host near ip 1  host far ip 2  host cut_off ip 3
          link near -- 1@1  link far -- 4@1  link cut_off -- 9@1
          link 1@2 -- 5@1  link 5@2 -- 6@1  link 6@2 -- 4@4
          link 1@4 -- 2@1  link 2@2 -- 4@2
          link 1@3 -> 3@1  link 3@2 -> 4@3
        }
        policy route + for s in 2..6 do (switch = s; port := query(s))";
    let compiled = Compiled::new(text);
    assert_eq!(compiled.send("at(near), ip4Dst = far"), "query(\"3\") 4@1 query(\"4\")");
    assert_eq!(compiled.send("at(far), ethTyp = 0x806, ip4Dst = near"), "1@1 query(\"2\") query(\"4\")");
    assert_eq!(compiled.send("at(near), ip4Dst = cut_off"), "");
}

#[test]
fn a_shared_segment_reaches_every_end_but_a_path_only_its_own() {
    let topology = "topology { link 1@2 -> 2@1  link 1@2 -> 3@1 }";
    assert_eq!(Compiled::new(&format!("{topology} policy port := 2")).send("port = 1"), "2@2 3@2");
    assert_eq!(
        Compiled::new(&format!("{topology} policy port := 2; 1@2 => 3@1; port := 5")).send("port = 1"),
        "3@5"
    );
}

#[test]
fn a_path_that_finishes_where_a_link_starts_is_dropped() {
    let compiled = Compiled::new(&format!("{LINE}policy port := 2; a@2 => b@2; (port := 3 + port := 1)"));
    assert_eq!(compiled.send("at(ha)"), "b@1");
}

#[test]
fn loops_are_cut_short() {
    let at = Location::new(1, 1);
    let ring = Compiled::new("topology { link 1@2 -> 2@3  link 2@2 -> 1@3 } policy port := 2 + port := 1");
    let (journey, fate) = (ring.network.follow(at, &[0; 60]), ring.program.interpreter().run(at, &[0; 60]));
    assert!(journey.looped && fate.looped);
    assert_eq!((journey.deliveries.len(), fate.deliveries.len()), (MAX_LINKS + 1, MAX_LINKS + 1));
    let storm = Compiled::new("topology { link 1@2 -- 2@2  link 1@3 -- 2@3  link 1@4 -- 2@4 } policy flood");
    assert_eq!(storm.network.follow(at, &[0; 60]).steps.len(), MAX_ARRIVALS);
}

const GML: &str = "# Two nodes share a label, two are joined twice, one is joined to itself, and one to none.
graph [ label \"x\"
  node [ id 7 label \"A &amp; B\" graphics [ id 99 ] ]  node [ id 3 label \"same\" ]  node [ id 5 label \"same\" ]
  node [ id 1 ]
  edge [ source 5 target 7 ]  edge [ source 7 target 3 ]  edge [ source 3 target 3 ]  edge [ source 3 target 7 ]
]";

const GRAPHML: &str = r#"<?xml version="1.0"?><graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="k" for="node" attr.name="label"/><graph edgedefault="undirected">
  <node id="7"><data key="k">A &amp; B</data></node><node id="3"><data key="k">same</data></node>
  <node id="5"><data key="k">same</data></node><node id="1"/>
  <edge source="5" target="7"/><edge source="7" target="3"/><edge source="3" target="3"/><edge source="3" target="7"/>
</graph></graphml>"#;

fn with_graph(graph: &str) -> Result<Program, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("graph"), graph).unwrap();
    let program =
        Program::parse(folder.path().join("p.kat"), "topology \"graph\" policy route", &Options::default());
    program.map_err(|error| error.to_string())
}

#[test]
fn a_graph_file_gives_ports_by_neighbour_and_then_in_file_order() {
    for graph in [GML, GRAPHML] {
        let compiled = Compiled::of(with_graph(graph).unwrap());
        let forward = compiled.network.links.iter().filter(|link| link.from < link.to[0]);
        let links: Vec<String> = forward.map(|link| format!("{}-{}", link.from, link.to[0])).collect();
        assert_eq!(links, ["1@2-2@2", "1@3-2@3", "1@4-3@2", "2@4-2@5"]);
        assert_eq!(compiled.network.switches[0].label.as_deref(), Some("A & B"));
        assert_eq!(compiled.send("at(h2), ip4Dst = 10.0.0.3"), "3@1");
        assert_eq!(compiled.send("at(h2), ip4Dst = h4"), "");
    }
}

#[test]
fn a_bad_graph_file_is_refused_at_its_line() {
    let cases = [
        (GML.replace("source 5", "source 6"), "no node has the id `6`", "graph:5:"),
        (GML.replace("id 1 ", "id 3 "), "two nodes have the id `3`", "graph:4:"),
        (GML.replace("id 1 ", ""), "has no `id`", "graph:4:"),
        (GRAPHML.replace("source=\"5\" ", ""), "has no `source`", "graph:5:"),
        (GRAPHML.replace("<node id=\"1\"/>", "<node id=1/>"), "not well-formed", "graph:4:"),
    ];
    for (graph, message, place) in cases {
        let report = with_graph(&graph).unwrap_err();
        assert!(report.contains(message) && report.contains(place), "{report}");
    }
    for graph in [GML, GRAPHML] {
        assert!((0..graph.len()).all(|length| with_graph(&graph[..length]).is_err()));
    }
}
