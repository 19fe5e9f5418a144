//! Builds small networks, and runs frames through them.

use std::collections::BTreeMap;
use std::sync::Arc;

use tagline_compiler::state::{Lesson, State};
use tagline_compiler::tables::{
    Action, Arrival, Assignment, Condition, Destination, Network, Next, RelationId, Rule, Sink, Switch,
    Table, TableId,
};
use tagline_compiler::{Field, Location, Pattern, SwitchId};
use tagline_dataplane::{Datapath, DatapathOptions, Egress, Engine, Input, SharedState};

pub fn rule(
    conditions: impl IntoIterator<Item = (Field, Pattern)>,
    actions: impl IntoIterator<Item = Action>,
) -> Rule {
    let mut conditions: Box<[_]> =
        conditions.into_iter().map(|(field, pattern)| Condition { field, pattern }).collect();
    conditions.sort();
    Rule { conditions, actions: actions.into_iter().collect(), lines: Default::default() }
}

/// An action that assigns these fields, and outputs.
pub fn output(assignments: impl IntoIterator<Item = (Field, u128)>) -> Action {
    let mut assignments: Vec<_> =
        assignments.into_iter().map(|(field, value)| Assignment { field, value }).collect();
    assignments.sort();
    Action::new(assignments, Next::Output)
}

/// A pipeline that applies these actions to every frame.
pub fn always(actions: impl IntoIterator<Item = Action>) -> Vec<Table> {
    vec![Table::new(vec![rule([], actions)])]
}

/// Switches 1, 2, ... with these pipelines.
pub fn network(pipelines: impl IntoIterator<Item = Vec<Table>>) -> Network {
    let switches = pipelines.into_iter().zip(1..).map(|(tables, id)| Switch {
        id: SwitchId(id),
        name: id.to_string(),
        label: None,
        ports: Vec::new(),
        tables,
    });
    Network { switches: switches.collect(), ..Network::default() }
}

/// A frame and the port at which it arrives.
pub type Sent = (Location, Vec<u8>);

/// For each egress, its frames and the indexes of their inputs.
pub type Received = BTreeMap<Egress, Vec<(usize, Vec<u8>)>>;

/// Every input claims this many bytes more than it has, as in a capture with a short snap length.
pub const UNCAPTURED: usize = 100;

/// What the reference is given for such an input.
pub fn arrival(at: Location, frame: &[u8]) -> Arrival {
    Arrival { length: (frame.len() + UNCAPTURED) as u64, ..Arrival::new(at, frame.to_vec(), 0) }
}

pub fn datapath(network: &Network, sent: &[Sent], options: &DatapathOptions) -> Datapath {
    let ports: Vec<Location> = sent.iter().map(|(at, _)| *at).collect();
    Datapath::new(Arc::new(network.clone()), &ports, options).unwrap()
}

pub fn process(engine: &mut Engine, datapath: &Datapath, sent: &[Sent]) -> Received {
    let inputs = sent.iter().map(|(at, frame)| Input {
        frame,
        original_length: (frame.len() + UNCAPTURED) as u32,
        at: datapath.ingress(*at).unwrap(),
    });
    let (mut received, mut covered) = (Received::new(), 0);
    engine.process(datapath, &inputs.collect::<Vec<_>>(), |outputs| {
        assert_eq!(std::mem::replace(&mut covered, outputs.inputs().end), outputs.inputs().start);
        for (egress, queue) in outputs.queues() {
            let frames = received.entry(datapath.egresses()[egress.index()].clone()).or_default();
            for descriptor in queue {
                let frame = outputs.frame(descriptor);
                assert!(outputs.inputs().contains(&descriptor.input()));
                assert_eq!(descriptor.original_length() as usize, frame.len() + UNCAPTURED);
                assert!(!descriptor.is_unchanged() || frame == sent[descriptor.input()].1);
                frames.push((descriptor.input(), frame.to_vec()));
            }
        }
    });
    assert_eq!(covered, sent.len());
    received
}

/// Runs frames through a new engine.
pub fn run(network: &Network, sent: &[Sent], options: &DatapathOptions) -> (Received, Engine) {
    let datapath = datapath(network, sent, options);
    let mut engine = Engine::new(&datapath);
    (process(&mut engine, &datapath, sent), engine)
}

/// Checks every output byte, its order and every counter against [`Network::follow_in`].
#[track_caller]
pub fn assert_agrees(network: &Network, sent: &[Sent], case: &str) -> Received {
    assert_agrees_in(network, State::new(network), sent, case).0
}

/// The same from a state, which must end as the reference's does.
#[track_caller]
pub fn assert_agrees_in(network: &Network, start: State, sent: &[Sent], case: &str) -> (Received, Engine) {
    let (mut state, mut relevant) = (start.clone(), 0);
    let mut expected = Received::new();
    let mut hits = BTreeMap::new();
    let mut queries: BTreeMap<&str, (u64, u64)> = BTreeMap::new();
    let (mut dropped, mut looped) = (0, 0);
    for (index, (at, frame)) in sent.iter().enumerate() {
        let journey = network.follow_in(&mut state, arrival(*at, frame));
        relevant += journey.lessons.iter().filter(|&&lesson| lesson != Lesson::Nothing).count() as u64;
        dropped += u64::from(journey.deliveries.is_empty());
        looped += u64::from(journey.looped);
        for step in journey.steps {
            let switch = step.arrival.at.switch;
            for hit in step.hits {
                *hits.entry((switch, hit.table, hit.rule)).or_insert(0) += 1;
            }
            for output in step.outputs {
                let egress = match output.to {
                    Destination::Port(port) if network.link_from(Location { switch, port }).is_some() => {
                        continue;
                    }
                    Destination::Port(port) => Egress::Port(Location { switch, port }),
                    Destination::Sink(sink) => match &network.sinks[sink.0 as usize] {
                        Sink::Pipe(name) => Egress::Pipe(name.clone()),
                        Sink::Query(name) => {
                            let count = queries.entry(name).or_default();
                            *count = (count.0 + 1, count.1 + (step.arrival.frame.len() + UNCAPTURED) as u64);
                            continue;
                        }
                    },
                };
                expected.entry(egress).or_default().push((index, output.frame));
            }
        }
    }

    let instruction_sets = [(false, false), (false, true), (true, true)];
    let [(received, engine, datapath), others @ ..] = instruction_sets.map(|set| {
        let mut options = DatapathOptions::default();
        (options.portable, options.without_avx512) = set;
        let datapath = datapath(network, sent, &options);
        let mut engine =
            Engine::with_state(&datapath, SharedState::new(Arc::clone(datapath.network()), start.clone()));
        (process(&mut engine, &datapath, sent), engine, datapath)
    });
    engine.state().read(|_, found| assert_same_state(network, found, &state, case));
    for (other, name) in others.iter().zip(["AVX2", "portable"]) {
        assert!(other.0 == received && other.1.counters() == engine.counters(), "{case}: the {name} path");
    }
    for switch in &network.switches {
        for (table, id) in switch.tables.iter().zip((0..).map(TableId)) {
            let counted = engine.rule_hits(&datapath, switch.id, id).unwrap();
            assert_eq!(counted.len(), table.rules.len());
            for (rule, &count) in counted.iter().enumerate() {
                let wanted = hits.get(&(switch.id, id, Some(rule))).copied().unwrap_or(0);
                assert_eq!(count, wanted, "{case}: hits of {id:?}, rule {rule}: {:x?}", table.rules[rule]);
            }
        }
    }
    assert!(received.keys().eq(expected.keys()), "{case}: {:?} {:?}", received.keys(), expected.keys());
    let counters = engine.counters();
    for (egress, frames) in &expected {
        for (got, wanted) in received[egress].iter().zip(frames) {
            assert_eq!(got, wanted, "{case}: at {egress:?}, from {:02x?}", sent[wanted.0]);
        }
        assert_eq!(received[egress].len(), frames.len(), "{case}: at {egress:?}");
        let count = counters.outputs[egress];
        assert_eq!((count.packets, count.bytes), totals(frames), "{case}");
    }
    assert_eq!((counters.packets, counters.bytes), totals(sent), "{case}");
    assert_eq!(
        (counters.dropped(), counters.looped, counters.relevant),
        (dropped, looped, relevant),
        "{case}"
    );
    let counted = counters.queries.iter().filter(|(_, count)| count.packets > 0);
    assert!(counted.map(|(name, count)| (&**name, (count.packets, count.bytes))).eq(queries), "{case}");
    (received, engine)
}

#[track_caller]
pub fn assert_same_state(network: &Network, found: &State, expected: &State, case: &str) {
    let contents = |state: &State| {
        let rows = |index| {
            let mut rows = Vec::from_iter(state.facts(RelationId(index as u32)).rows());
            rows.sort_by(|a, b| a.key.cmp(&b.key));
            rows
        };
        (
            state.variables(network),
            state.refused(),
            Vec::from_iter((0..network.schema.relations.len()).map(rows)),
        )
    };
    assert_eq!(contents(found), contents(expected), "{case}");
}

/// How many frames there are, and the sum of their original lengths.
pub fn totals<T>(frames: &[(T, Vec<u8>)]) -> (u64, u64) {
    (frames.len() as u64, frames.iter().map(|(_, frame)| (frame.len() + UNCAPTURED) as u64).sum())
}
