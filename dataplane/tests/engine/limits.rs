//! Loops, swaps of the datapath, and networks that are refused.

use std::collections::BTreeMap;
use std::sync::Arc;

use tagline_compiler::tables::{Action, Destination, Link, Network, Next, Sink, SinkId, Table, TableId};
use tagline_compiler::{Field, Location, Pattern, SwitchId};
use tagline_dataplane::{BATCH, Datapath, DatapathError, DatapathOptions, DropReason, Egress, Engine, Input};
use tagline_testkit::Frame;

use crate::harness::{Sent, always, assert_agrees, datapath, network, output, process, rule, run};

const HOST: Location = Location::new(1, 1);

fn to_port(port: u128) -> Action {
    output([(Field::Port, port), (Field::Tag, 1)])
}

/// A switch whose ports 2 and 3 lead back to it. ARP goes out of all `ports`; the rest only out of port 1.
fn cycle(ports: &[u128]) -> Network {
    let arp = (Field::EthTyp, Pattern::exact(Field::EthTyp, 0x0806));
    let rules = vec![rule([arp], ports.iter().map(|&port| to_port(port))), rule([], [to_port(1)])];
    let link = |port| Link { from: Location::new(1, port), to: vec![Location::new(1, port)], tags: vec![1] };
    Network { links: vec![link(2), link(3)], ..network([vec![Table::new(rules)]]) }
}

fn arp_every(period: usize, count: usize) -> Vec<Sent> {
    let frame =
        |index| if index % period == 1 { Frame::arp(index as u32, 1) } else { Frame::ip4(index as u32, 1) };
    (0..count).map(|index| (HOST, frame(index).build())).collect()
}

#[test]
fn loops_are_cut_where_the_reference_cuts_them() {
    assert_agrees(&cycle(&[1, 2]), &arp_every(2, BATCH + 9), "too many links");
    assert_agrees(&cycle(&[1, 2, 3]), &arp_every(70, BATCH + 20), "too many arrivals");
}

/// A storm of ARP, and from rule `at` on, rules that send a new packet round 40 times, counting in its tag.
fn storm_with_a_detour(at: usize) -> Network {
    let (mut network, tags) = (cycle(&[1, 2, 3]), Vec::from_iter([0].into_iter().chain(2..=41)));
    network.links[0].tags = (1..=41).collect();
    let count_up = tags.windows(2).map(|pair| {
        rule(
            [(Field::Tag, Pattern::exact(Field::Tag, pair[0]))],
            [output([(Field::Port, 2), (Field::Tag, pair[1])])],
        )
    });
    network.switches[0].tables[0].rules.splice(at..at, count_up);
    network
}

#[test]
fn packets_that_are_on_their_way_when_a_storm_breaks_still_arrive() {
    let received = assert_agrees(&storm_with_a_detour(1), &arp_every(9, 9), "storm");
    assert_eq!(received[&Egress::Port(HOST)].len(), 65_536 + 8);
}

#[test]
fn links_crossed_before_a_storm_count_towards_its_limit() {
    let received = assert_agrees(&storm_with_a_detour(0), &arp_every(2, 2), "storm");
    assert_eq!(received[&Egress::Port(HOST)].len(), 65_536 - 40 + 1);
}

#[test]
fn a_storm_is_handed_over_one_input_at_a_time() {
    let sent = arp_every(8, BATCH);
    let datapath = datapath(&cycle(&[1, 2, 3]), &sent, &DatapathOptions::default());
    let at = datapath.ingress(HOST).unwrap();
    let inputs: Vec<Input> = sent.iter().map(|(_, frame)| Input { frame, original_length: 60, at }).collect();
    let mut sizes = Vec::new();
    Engine::new(&datapath).process(&datapath, &inputs, |outputs| {
        sizes.push(outputs.queues().map(|(_, queue)| queue.len()).sum::<usize>());
    });
    assert_eq!(sizes, (0..BATCH).map(|index| if index % 8 == 1 { 65_536 } else { 1 }).collect::<Vec<_>>());
}

#[test]
fn each_dropped_input_has_one_reason() {
    let mut network = cycle(&[2]);
    network.switches[0].tables[0].rules[1] = rule([(Field::Ip4Src, Pattern::exact(Field::Ip4Src, 0))], []);
    let counters = run(&network, &arp_every(3, 6), &DatapathOptions::default()).1.counters();
    assert_eq!(
        counters.drops,
        BTreeMap::from([(DropReason::NoRule, 3), (DropReason::Rule, 1), (DropReason::Loop, 2)])
    );
    assert_eq!((counters.dropped(), counters.looped), (6, 2));
}

#[test]
fn counters_survive_a_swap_and_add_up() {
    let with_queries = |port, names: [&str; 2]| Network {
        sinks: names.map(|name| Sink::Query(name.into())).into(),
        ..network([always([to_port(port), to_port(Destination::Sink(SinkId(0)).value())])])
    };
    let sent = arp_every(2, 5);
    let [old, new] = [with_queries(2, ["kept", "idle"]), with_queries(3, ["new", "kept"])]
        .map(|network| datapath(&network, &sent, &DatapathOptions::default()));
    let mut engine = Engine::new(&old);
    for datapath in [&old, &new, &old] {
        process(&mut engine, datapath, &sent);
    }
    assert_eq!(engine.rule_hits(&old, SwitchId(1), TableId(0)), Some(vec![5]));
    assert_eq!(engine.rule_hits(&old, SwitchId(1), TableId(1)), None);
    let mut counters = engine.counters();
    counters += &engine.counters();
    let sent_to = |port| counters.outputs[&Egress::Port(Location::new(1, port))].packets;
    assert_eq!((counters.packets, sent_to(2), sent_to(3)), (30, 20, 10));
    let queries: Vec<_> = counters.queries.iter().map(|(name, count)| (&**name, count.packets)).collect();
    assert_eq!(queries, [("idle", 0), ("kept", 20), ("new", 10)]);
}

#[test]
fn malformed_networks_are_refused() {
    let refusal = |network, ports: &[Location], options: &DatapathOptions| {
        Datapath::new(Arc::new(network), ports, options).unwrap_err()
    };
    let only = |rule| network([vec![Table::new(vec![rule])]]);
    let with_link =
        |to, tags| Network { links: vec![Link { from: Location::new(1, 2), to, tags }], ..cycle(&[2]) };
    let malformed = [
        network([Vec::new()]),
        only(rule([], [Action::new(Vec::new(), Next::Table(TableId(0)))])),
        only(rule([], [Action::new(Vec::new(), Next::Table(TableId(1)))])),
        only(rule([], [output([(Field::EthTyp, 1)])])),
        only(rule([], [to_port(Destination::Sink(SinkId(0)).value())])),
        only(rule([(Field::Switch, Pattern::PRESENT)], [])),
        only(rule([(Field::Tag, Pattern::PRESENT); 2], [])),
        only(rule([(Field::DstPort, Pattern::Range { low: 2, high: 1 })], [])),
        with_link(vec![HOST], vec![0]),
        with_link(vec![HOST], vec![1 << 18]),
        with_link(Vec::new(), vec![1]),
    ];
    let mut options = DatapathOptions::default();
    for network in malformed {
        assert!(matches!(refusal(network, &[], &options), DatapathError::Malformed { .. }));
    }
    assert_eq!(
        refusal(cycle(&[]), &[Location::new(7, 1)], &options),
        DatapathError::UnknownSwitch(SwitchId(7))
    );
    options.local_switches = Some(Vec::new());
    assert_eq!(refusal(cycle(&[]), &[HOST], &options), DatapathError::NotLocal(HOST));
}
