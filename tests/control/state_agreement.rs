//! Seeded random programs with state: Open vSwitch and the controller, given time to catch up after each arrival,
//! must do what the interpreter does with the whole history. `TAGLINE_SEEDS=LOW..HIGH` runs other seeds.

#[allow(dead_code)]
#[path = "../../ctrl/tests/lowering/exactness.rs"]
mod exactness;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde_json::{Map, Value, json};
use tagline_compiler::state::State;
use tagline_compiler::tables::{Arrival, Delivery, Destination, Network, Sink, Step};
use tagline_compiler::{Field, History, Location, Options, PortNo, Program};
use tagline_ctrl::lower::{self, Moment};
use tagline_ctrl::profile::{Exception, Profile};
use tagline_testkit::{
    Grammar, RandomProgram, Rng, multiplies_in, pick, random_stateful, random_whole_frame, seeds,
};

use crate::rig::{Controller, Rig};

const PORTS: std::ops::RangeInclusive<u32> = 1..=16;
const PACKETS: usize = 10;
const MOST_STEPS: usize = 5;

#[derive(Debug, Default)]
struct Coverage {
    frames: u64,
    /// The frames that went otherwise than they would have as the first.
    swayed: u64,
    steps: u64,
    to_controller: u64,
}

/// What leaves the network by ports, with the test as the wires, and the report after that.
fn follow(
    rig: &Rig,
    controller: &Controller<'_>,
    network: &Network,
    first: &Arrival,
) -> (Vec<Delivery>, Value) {
    let (mut deliveries, mut report) = (Vec::new(), Value::Null);
    let mut flying = VecDeque::from([(first.at, first.frame.clone())]);
    for _ in 0..10 * MOST_STEPS {
        let Some((at, frame)) = flying.pop_front() else { break };
        let bridge = format!("s{}", at.switch);
        rig.ovs.inject(&bridge, at.port.0, &[frame]);
        report = controller.sync();
        for port in PORTS.map(PortNo) {
            let mut frames = rig.ovs.sent(&bridge, port.0);
            frames.sort();
            for frame in frames {
                match network.link_from(Location { port, ..at }) {
                    Some(link) => flying.extend(link.to.iter().map(|&end| (end, frame.clone()))),
                    None => {
                        deliveries.push(Delivery { switch: at.switch, to: Destination::Port(port), frame })
                    }
                }
            }
        }
    }
    deliveries.sort();
    (deliveries, report)
}

fn check(name: &str, protocol: &str, count: u64, grammar: &Grammar) {
    let Some(rig) = Rig::new() else { return };
    let (profile, mut options) = (Profile::load(name).unwrap(), Options::default());
    lower::prepare(&mut options);
    let (mut bridges, mut coverage) = (BTreeSet::new(), Coverage::default());
    for seed in seeds(count) {
        let mut rng = Rng::with_seed(seed);
        let grammar = Grammar { has_shared: seed % 3 > 0, has_history: seed % 3 < 2, ..grammar.clone() };
        let RandomProgram { text, entries } = random_stateful(&mut rng, &grammar);
        let program = Program::parse("policy.kat", &text, &options).unwrap();
        let Ok(network) = program.compile().map(Arc::new) else { continue };
        let (mut state, mut history) = (State::new(&network), History::default());
        let moment = Moment::new(network.clone(), &state);
        if let Some(error) =
            network.switches.iter().find_map(|switch| moment.lower(switch.id, &profile).err())
        {
            assert!(name != "ovs", "seed {seed}: {error}\n{text}");
            continue;
        }
        let mut arguments = format!("--json --socket status --profile {name} --settle 0.02");
        for id in network.switches.iter().map(|switch| switch.id.0) {
            if bridges.insert(id) {
                rig.ovs.add_bridge(&format!("s{id}"), id, PORTS);
                rig.listen(id, protocol);
            }
            rig.ovs.ofctl(&format!("-O {protocol} del-flows s{id}"));
            arguments += &format!(" --connect 127.0.0.1:{}", 7000 + id);
        }
        rig.ovs.settle();
        let controller = rig.launch(&text, "control", &arguments);
        controller.process.stderr.wait_for("is in step", network.switches.len());

        let refusals = [Exception::Ipv6, Exception::Arp].into_iter().filter(|_| name == "of10");
        let exceptions: Vec<_> = profile
            .inexact
            .iter()
            .copied()
            .chain(refusals)
            .chain((name != "ovs").then_some(Exception::VlanUnderState))
            .collect();
        let is_exact = |step: &Step| exceptions.iter().all(|&it| !exactness::covers(it, step, &profile));
        let first_step =
            |arrival: Arrival| network.switch(arrival.at.switch).unwrap().process(&network, arrival);
        let frames = std::iter::repeat_with(|| random_whole_frame(&mut rng)).take(100);
        let frames = frames.filter(|frame| is_exact(&first_step(Arrival::new(entries[0], frame.clone(), 0))));
        let frames: Vec<Vec<u8>> = frames.take(4).collect();
        let (interpreter, mut sunk) = (program.interpreter(), BTreeMap::<_, (u64, u64)>::new());
        let mut sent = 0;
        for _ in 0..if frames.is_empty() { 0 } else { PACKETS } {
            let arrival = Arrival::new(pick(&mut rng, &entries), pick(&mut rng, &frames), 0);
            if !network.links.is_empty() && multiplies_in(&network, &state, &arrival, MOST_STEPS) {
                continue;
            }
            let mut after = state.clone();
            let journey = network.follow_in(&mut after, arrival.clone());
            if !journey.steps.iter().all(is_exact) {
                continue;
            }
            state = after;
            let mut fate = interpreter.run_in(&mut history, arrival.clone());
            if fate.had_twins {
                break;
            }
            for step in &journey.steps {
                for output in &step.outputs {
                    let Destination::Sink(sink) = output.to else { continue };
                    let (key, length) = match &network.sinks[sink.0 as usize] {
                        Sink::Query(name) => (("queries", name), step.arrival.length),
                        Sink::Pipe(name) => (("pipes", name), output.frame.len() as u64),
                    };
                    let total = sunk.entry(key).or_default();
                    *total = (total.0 + 1, total.1 + length);
                }
            }
            fate.deliveries.retain(|delivery| matches!(delivery.to, Destination::Port(_)));
            fate.deliveries.sort();
            let (deliveries, report) = follow(&rig, &controller, &network, &arrival);
            let context = || {
                format!("seed {seed}, packet {sent}: {arrival:02x?}\n{text}\n{report}\n{}", controller.log())
            };
            assert!(
                deliveries == fate.deliveries,
                "{deliveries:02x?}\n{:02x?}\n{}",
                fate.deliveries,
                context()
            );
            let variables =
                interpreter.variables(&history).into_iter().map(|(name, value)| (name, json!(value)));
            assert_eq!(report["variables"], Value::from(Map::from_iter(variables)), "{}", context());
            for (&(kind, name), &(packets, bytes)) in &sunk {
                assert_eq!(
                    report[kind][name],
                    json!({ "packets": packets, "bytes": bytes }),
                    "{}",
                    context()
                );
            }
            sent += 1;
            coverage.frames += 1;
            coverage.steps += journey.steps.len() as u64;
            coverage.swayed += u64::from(first_step(arrival).outputs != journey.steps[0].outputs);
        }
        // What was changed a little at a time is what would be installed afresh.
        assert_eq!(controller.reload(&text, "in place"), 0, "seed {seed}\n{text}");
        coverage.to_controller += controller.stop()["to_controller"].as_u64().unwrap();
    }
    println!("{name}: {coverage:?}");
    assert!(coverage.swayed > 0 && (1..coverage.steps).contains(&coverage.to_controller), "{coverage:?}");
}

fn without(lacking: &[Field]) -> Grammar {
    let mut grammar = Grammar { has_masks: false, ..Grammar::stateful() };
    grammar.fields.retain(|field| !lacking.contains(field));
    grammar
}

#[test]
fn ovs() {
    check("ovs", "OpenFlow13", 9, &Grammar::stateful());
}

#[test]
fn of13() {
    check("of13", "OpenFlow13", 5, &without(&[Field::TcpFlags]));
}

#[test]
fn of10() {
    check("of10", "OpenFlow10", 5, &without(&[Field::TcpFlags, Field::Ip6Src, Field::Ip6Dst]));
}
