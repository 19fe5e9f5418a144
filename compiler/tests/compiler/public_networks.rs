//! The Stanford backbone and the Topology Zoo.

use std::collections::BTreeSet;
use std::path::Path;

use tagline_compiler::tables::{Destination, Network};
use tagline_compiler::{Field, Location, Options, Program};
use tagline_testkit::{Frame, Rng, pick, shared};

use crate::Compiled;

#[test]
fn a_query_adds_few_rules_to_the_stanford_backbone() {
    let budgets = [
        ("plain", 3363),
        ("physical", 3450),
        ("slice", 3450),
        ("congested", 3700),
        ("ddos", 3700),
        ("simple", 3700),
    ];
    for (name, budget) in budgets {
        let Some(path) = shared(&format!("data/stanford/{name}.kat")) else { return };
        let compiled = Compiled::load(&path);
        assert!(
            compiled.network.rule_count() <= budget,
            "{name} has {} rules",
            compiled.network.rule_count()
        );
        let counted = agree_on_routed_addresses(&compiled, if name == "physical" { 6 } else { 400 });
        // No route takes a packet over the congested link and then to the switch that counts.
        assert!(
            counted > 0 || compiled.network.sinks.is_empty() || name == "congested",
            "no packet reached a query of {name}"
        );
    }
}

/// Compares tables and interpreter on addresses that have routes, and gives the number of copies that queries got.
fn agree_on_routed_addresses(compiled: &Compiled, packets: usize) -> usize {
    let Network { switches, .. } = &compiled.network;
    let conditions = switches
        .iter()
        .flat_map(|switch| &switch.tables)
        .flat_map(|table| &table.rules)
        .flat_map(|rule| &rule.conditions);
    let routed = conditions
        .filter(|test| test.field == Field::Ip4Dst)
        .map(|test| test.pattern.fixed_bits(test.field).0 as u32);
    let addresses: Vec<u32> = routed.collect();
    let (mut rng, interpreter, mut counted) = (Rng::with_seed(1), compiled.program.interpreter(), 0);
    for _ in 0..packets {
        let at =
            Location { switch: switches[rng.usize(..switches.len())].id, port: tagline_compiler::PortNo(1) };
        let frame = Frame::ip4([1, 1, 1, 1], pick(&mut rng, &addresses)).udp(1, 2).build();
        let mut journey = compiled.network.follow(at, &frame);
        if journey.steps.len() > 600 {
            // The interpreter takes minutes over a storm.
            continue;
        }
        let mut fate = interpreter.run(at, &frame);
        journey.deliveries.sort();
        fate.deliveries.sort();
        assert_eq!((&journey.deliveries, journey.looped), (&fate.deliveries, fate.looped), "at {at}");
        counted +=
            fate.deliveries.iter().filter(|delivery| matches!(delivery.to, Destination::Sink(_))).count();
    }
    counted
}

#[test]
fn graphml_and_gml_give_the_same_tables() {
    let Some(zoo) = shared("data/zoo") else { return };
    let stem = |entry: std::io::Result<std::fs::DirEntry>| {
        entry.unwrap().path().file_stem().unwrap().to_str().unwrap().to_owned()
    };
    let names: BTreeSet<String> = zoo.read_dir().unwrap().map(stem).collect();
    assert!(names.len() >= 10);
    for name in names {
        let [graphml, gml] = ["graphml", "gml"].map(|format| routed(&zoo, &format!("{name}.{format}")));
        assert!(graphml.rule_count() > graphml.switches.len());
        assert!(graphml.links == gml.links && graphml.hosts == gml.hosts, "{name}");
        assert!(graphml.switches == gml.switches, "{name}");
    }
}

fn routed(zoo: &Path, file: &str) -> Network {
    let text = format!("topology \"{file}\" policy route");
    Program::parse(zoo.join("route.kat"), &text, &Options::default()).unwrap().compile().unwrap()
}
