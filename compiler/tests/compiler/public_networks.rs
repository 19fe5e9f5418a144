//! The Stanford backbone and the Topology Zoo.

use std::collections::BTreeSet;
use std::path::Path;

use tagline_compiler::tables::{Destination, Network};
use tagline_compiler::{Field, Location, Options, Program};
use tagline_testkit::{Frame, multiplies, shared};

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
        let counted = agree_on_routed_addresses(&compiled, name);
        // No route takes a packet over the congested link and then to the switch that counts.
        assert_eq!(counted == 0, matches!(name, "plain" | "physical" | "congested"), "{name}");
    }
}

/// Sends each switch the addresses that it has routes for. The interpreter must agree on a sample, and on all
/// that start where a query begins. Gives the number that queries counted.
fn agree_on_routed_addresses(compiled: &Compiled, name: &str) -> usize {
    let (interpreter, mut counted) = (compiled.program.interpreter(), 0);
    for switch in &compiled.network.switches {
        let conditions =
            switch.tables.iter().flat_map(|table| &table.rules).flat_map(|rule| &rule.conditions);
        let routed = conditions.filter(|test| test.field == Field::Ip4Dst);
        let addresses = routed.map(|test| test.pattern.fixed_bits(test.field).0 as u32);
        let is_congested = name == "congested" && ["poza_rtr", "bbra_rtr"].contains(&switch.name.as_str());
        for (index, address) in [0x0909_0909].into_iter().chain(addresses).enumerate() {
            let at = Location::new(switch.id.0, 1);
            let frame = Frame::ip4([1, 1, 1, 1], address).udp(1, 2).build();
            if !(index % 16 == 0 || is_congested || (name == "simple" && switch.name == "roza_rtr")) {
                continue;
            }
            if multiplies(&compiled.network, at, &frame) {
                continue;
            }
            let (mut journey, mut fate) = (compiled.network.follow(at, &frame), interpreter.run(at, &frame));
            journey.deliveries.sort();
            fate.deliveries.sort();
            assert_eq!(
                (&journey.deliveries, journey.looped),
                (&fate.deliveries, fate.looped),
                "{name} at {at}"
            );
            counted +=
                fate.deliveries.iter().filter(|delivery| matches!(delivery.to, Destination::Sink(_))).count();
        }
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
