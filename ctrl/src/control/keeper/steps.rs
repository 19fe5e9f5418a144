//! Runs held frames through the policy's own tables, and sends their copies on.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Instant;

use rustc_hash::{FxBuildHasher, FxHashSet};
use tagline_compiler::state::{Lesson, Novelty, Row, State, event};
use tagline_compiler::tables::{Destination, Network, Output, Past, RelationId, Sink, Step};
use tagline_compiler::{Headers, Location, PortNo, SwitchId};

use super::{Held, Sessions};
use crate::control::wire::Count;
use crate::control::{Shared, in_parallel, lock};
use crate::lower::freeze::Key;

/// How many irrelevant rows are recognized when they come again.
const MAX_DISMISSED: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Steps {
    dismissed: FxHashSet<u64>,
}

/// The copies that wait for a round's end.
#[derive(Default)]
pub(super) struct Outputs {
    frames: BTreeMap<SwitchId, Vec<(PortNo, Vec<u8>)>>,
    piped: Vec<(String, Vec<u8>)>,
    /// When each frame that they came from was held.
    held_since: Vec<Instant>,
}

/// The rows that a packet makes.
pub(super) fn rows(
    network: &Network,
    past: Past,
    packet: &Headers,
) -> impl Iterator<Item = (RelationId, Row)> {
    let relations = (0..).map(RelationId).zip(&network.schema.relations);
    relations
        .filter(move |(_, relation)| relation.past == past)
        .filter_map(|(id, of)| Some((id, of.row(packet)?)))
}

impl Steps {
    /// Adds to `keys` those whose rows may have changed.
    pub fn run(
        &mut self,
        shared: &Shared,
        network: &Arc<Network>,
        sessions: &Sessions,
        frames: Vec<Held>,
        keys: &mut Vec<(RelationId, Key)>,
    ) -> Outputs {
        let mut outputs = Outputs::default();
        for Held { session, arrival, carrier, since } in frames {
            // Another policy's tag means nothing to this one.
            let is_ours = carrier.is_none_or(|other| Arc::ptr_eq(&other, network) || other == *network);
            let switch = network.switch(session.id).filter(|_| is_ours && sessions.contains_key(&session.id));
            let Some(switch) = switch else {
                lock(&shared.pipes).lost += 1;
                continue;
            };
            let (step, lesson) = shared.memory.with(|state| {
                let step = switch.step(network, state, arrival);
                let rows = rows_of(network, &step);
                keys.extend(rows.iter().map(|(relation, row)| (*relation, row.key.clone())));
                let lesson = state.commit(network, &step);
                if lesson != Lesson::Refused {
                    self.keep_if_repeated(state, rows, network);
                }
                (step, lesson)
            });
            outputs.held_since.push(since);
            let mut pipes = lock(&shared.pipes);
            pipes.held += 1;
            pipes.relevant += u64::from(lesson != Lesson::Nothing);
            for Output { to, mut frame, tag } in step.outputs {
                match to {
                    Destination::Port(port) => {
                        let link = network.link_from(Location { switch: switch.id, port });
                        if link.is_some_and(|link| !link.tags.is_empty()) {
                            let [high, low] = (tag as u16 & 0xfff).to_be_bytes();
                            frame.splice(12..12, [0x81, 0x00, high, low]);
                        }
                        outputs.frames.entry(switch.id).or_default().push((port, frame));
                    }
                    Destination::Sink(sink) => match network.sinks.get(sink.0 as usize) {
                        Some(Sink::Query(name)) => {
                            let count = Count { packets: 1, bytes: step.arrival.length };
                            pipes.queries.entry(name.clone()).or_default().add(count);
                        }
                        Some(Sink::Pipe(name)) => outputs.piped.push((name.clone(), frame)),
                        None => {}
                    },
                }
            }
        }
        outputs
    }

    /// An irrelevant packet leaves no fact, so its switch would send the next like it too. Its facts are true and
    /// change no future, so they are kept when they come again, while there is plenty of room.
    fn keep_if_repeated(&mut self, state: &mut State, mut rows: Vec<(RelationId, Row)>, network: &Network) {
        let is_arrival = |id: RelationId| network.schema[id].past == Past::Arrivals;
        rows.retain(|(id, row)| is_arrival(*id) && state.facts(*id).novelty(row) != Novelty::Known);
        if self.dismissed.len() == MAX_DISMISSED {
            self.dismissed.clear();
        }
        if !rows.is_empty()
            && state.fact_count() + rows.len() <= state.max_facts() / 2
            && !self.dismissed.insert(FxBuildHasher.hash_one(&rows))
        {
            rows.into_iter().for_each(|(relation, row)| state.remember(relation, row));
        }
    }
}

/// The rows that a step's arrival and deliveries make.
fn rows_of(network: &Network, step: &Step) -> Vec<(RelationId, Row)> {
    let at = step.arrival.at;
    let mut all = Vec::from_iter(rows(network, Past::Arrivals, &event(at, &step.arrival.frame)));
    for output in &step.outputs {
        if let Destination::Port(port) = output.to {
            all.extend(rows(network, Past::Deliveries, &event(Location { port, ..at }, &output.frame)));
        }
    }
    all
}

impl Outputs {
    pub fn send(self, shared: &Shared, sessions: &Sessions) {
        self.piped.into_iter().for_each(|(pipe, frame)| shared.pipe(&pipe, frame));
        in_parallel(self.frames, |(switch, frames)| {
            sessions.get(&switch).map(|session| session.send(&frames))
        });
        let mut pipes = lock(&shared.pipes);
        self.held_since.iter().for_each(|since| pipes.note_hold(since.elapsed()));
    }
}
