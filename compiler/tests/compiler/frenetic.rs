//! Frenetic's example policies do what their comments say.

use tagline_compiler::{Field, Options, Program};
use tagline_testkit::shared;

use crate::Compiled;

fn example(name: &str) -> Option<Compiled> {
    shared(&format!("data/frenetic/{name}.kat")).map(|path| Compiled::load(&path))
}

#[test]
fn packets_go_where_each_example_says() {
    let cases = [
        ("drop", "port = 1", ""),
        ("test", "port = 2", "1@1"),
        ("example1", "port = 1", "1@2 1@3"),
        ("example1", "port = 3", "1@1"),
        ("begin-end", "ethSrc = 3", "1@3"),
        ("begin-end", "ethSrc = 9", "1@4"),
        ("begin-end", "switch = 2, ip4Src = 192.168.0.2", "2@2"),
        ("begin-end", "switch = 2, ethTyp = 0x806, ip4Src = 192.168.0.2", ""),
        ("pipe_and_query", "port = 1", "pipe(\"ctrl\")"),
        ("pipe_and_query", "port = 2", "query(\"qry\")"),
        ("fall-through-optimization", "port = 1, vlanId = 1, vlanPcp = 1", "1@1"),
        ("fall-through-optimization", "port = 1, vlanId = 1", ""),
        ("tree-2-2", "switch = 2, port = 1, ethTyp = 0x806", "2@2 2@3"),
        ("tree-2-2", "switch = 3, port = 3, ethDst = 4", "3@2"),
        ("abfattree-test1", "ethSrc = 1, ethDst = 2", "1@2"),
        ("abfattree-testlocal", "switch = 9, ethSrc = 1, ethDst = 5", "9@3"),
        ("meta-fields/craig", "ip4Src = 8.8.8.8", "1@5"),
        ("meta-fields/craig", "switch = 2, ip4Src = 8.8.8.8", ""),
        ("meta-fields/default-port", "port = 1", "1@2"),
        ("meta-fields/default-port", "port = 2, ethDst = 1", "1@1"),
        ("meta-fields/default-port", "port = 2", "pipe(\"controller\")"),
        ("meta-fields/meta1", "port = 7", "1@1"),
        ("meta-fields/multiple", "port = 1, vlanId = 1", "pipe(\"success!\")"),
        ("meta-fields/multiple", "port = 2, vlanId = 2", ""),
        ("meta-fields/multiple-error", "port = 2", "1@2"),
        ("global/barbell1", "port = 1", "3@1"),
        ("global/barbell1", "port = 2", "3@2"),
        ("global/barbell2", "port = 2", "3@1"),
        ("global/coloring", "ip4Dst = 10.0.0.2", "2@2"),
        ("global/coloring", "ip4Dst = 10.0.0.3", "2@3"),
        ("global/determinization", "port = 0", "5@99"),
        ("global/duplication1", "ip4Src = 10.0.0.1, ip4Dst = 10.0.0.1", "5@99"),
        ("global/duplication1", "ip4Src = 10.0.0.1, ip4Dst = 10.0.0.2", "5@99 5@99"),
        ("global/simple1", "port = 5", "2@0"),
        ("choice_loops", "switch = 2, port = 9", ""),
    ];
    for (name, packet, expected) in cases {
        let Some(compiled) = example(name) else { return };
        assert_eq!(compiled.send(packet), expected, "{name} on {packet}");
    }
}

#[test]
fn only_the_first_barbell_needs_tags() {
    for (name, tags) in
        [("barbell1", 2), ("barbell2", 0), ("coloring", 0), ("determinization", 0), ("duplication1", 0)]
    {
        let Some(compiled) = example(&format!("global/{name}")) else { return };
        assert_eq!(compiled.network.tag_count(), tags, "{name}");
    }
}

#[test]
fn no_link_carries_a_packet_twice() {
    for (name, packet, arrivals) in
        [("determinization", "port = 0", 4), ("duplication1", "ip4Src = 10.0.0.1, ip4Dst = 10.0.0.1", 2)]
    {
        let Some(compiled) = example(&format!("global/{name}")) else { return };
        let (at, frame) = compiled.program.sample_frame(packet).unwrap();
        assert_eq!(compiled.network.follow(at, &frame).steps.len(), arrivals, "{name}");
    }
}

#[test]
fn falling_through_leaves_one_rule() {
    let Some(compiled) = example("fall-through-optimization") else { return };
    assert_eq!(compiled.network.rule_count(), 1);
}

#[test]
fn the_loop_and_its_unrolling_do_the_same() {
    for name in ["automata/unrollable", "automata/unrolled"] {
        let Some(compiled) = example(name) else { return };
        assert_eq!(compiled.field_after("vlanId = 7", Field::VlanId), ["1"]);
    }
}

#[test]
fn assigning_a_let_variable_does_not_compile() {
    for name in ["meta-error1", "meta-error2"] {
        let Some(path) = shared(&format!("data/frenetic/meta-fields/{name}.kat")) else { return };
        assert!(
            Program::load(path, &Options::default()).unwrap_err().to_string().contains("cannot be assigned")
        );
    }
}
