//! What tables mean: a slow evaluator that also records every rule it used, for tests and for `trace`.

use std::collections::VecDeque;

use super::{Destination, Network, Next, Switch, TableId, VariableId, WriteId};
use crate::state::{Answers, Lesson, State};
use crate::{Field, Headers, Location, Packet};

/// In one process, a copy is dropped rather than cross more links than this.
pub const MAX_LINKS: usize = 255;

/// In one process, one input causes at most this many arrivals, its own included.
pub const MAX_ARRIVALS: usize = 65_536;

/// A frame that leaves a switch. The tag is not part of its bytes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Output {
    /// Where it goes.
    pub to: Destination,
    /// Its bytes.
    pub frame: Vec<u8>,
    /// Its tag on a tagged link, else 0.
    pub tag: u32,
}

/// One look-up in one table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hit {
    /// The table.
    pub table: TableId,
    /// The index of the rule that matched, if any did.
    pub rule: Option<usize>,
    /// The answer to the table's question, if it has both.
    pub answer: Option<u128>,
}

/// A frame at a switch's port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// The port.
    pub at: Location,
    /// The frame, without its tag.
    pub frame: Vec<u8>,
    /// Its tag, or 0.
    pub tag: u32,
    /// Its original length, which is more than its bytes if a capture cut it short.
    pub length: u64,
}

impl Arrival {
    /// The arrival of a whole frame.
    pub fn new(at: Location, frame: Vec<u8>, tag: u32) -> Self {
        Self { at, length: frame.len() as u64, frame, tag }
    }
}

/// All that a switch did with one arrival.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// What arrived.
    pub arrival: Arrival,
    /// The look-ups, depth first.
    pub hits: Vec<Hit>,
    /// What left, ordered by destination, then bytes, then tag.
    pub outputs: Vec<Output>,
    /// The variables that it writes, with their new values.
    #[doc(hidden)]
    pub written: Vec<(VariableId, u64)>,
}

/// A copy that left the network, or reached a query or pipe.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Delivery {
    /// The last switch.
    pub switch: crate::SwitchId,
    /// The port, query or pipe.
    pub to: Destination,
    /// The bytes.
    pub frame: Vec<u8>,
}

/// All that a network did with one input.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Journey {
    /// Every arrival, breadth first.
    pub steps: Vec<Step>,
    /// What came out, in the order of `steps`.
    pub deliveries: Vec<Delivery>,
    /// Whether [`MAX_LINKS`] or [`MAX_ARRIVALS`] cut it short.
    pub looped: bool,
    /// What each of `steps` taught the network.
    #[doc(hidden)]
    pub lessons: Vec<Lesson>,
}

impl Switch {
    /// Runs one arrival through this switch of `network`, as if it were the network's first.
    pub fn process(&self, network: &Network, arrival: Arrival) -> Step {
        self.step(network, &State::new(network), arrival)
    }

    /// Runs one arrival in a state, which [`State::commit`] can then bring up to date.
    #[doc(hidden)]
    pub fn step(&self, network: &Network, state: &State, arrival: Arrival) -> Step {
        let packet = Packet::parse(&arrival.frame);
        let (Run { hits, finished, .. }, answers) = self.settle(network, state, &arrival, &packet, false);
        let mut outputs: Vec<Output> = finished
            .iter()
            .map(|headers| {
                let to = Destination::from_value(headers.get(Field::Port).unwrap_or(0));
                let tagged = matches!(to, Destination::Port(port)
                    if network.link_from(Location { switch: self.id, port }).is_some_and(|link| !link.tags.is_empty()));
                let tag = if tagged { headers.get(Field::Tag).unwrap_or(0) as u32 } else { 0 };
                Output { to, frame: packet.rewrite(headers), tag }
            })
            .collect();
        outputs.sort();
        outputs.dedup();
        Step { arrival, hits, outputs, written: answers.written() }
    }

    /// For each of a step's hits, the copy as it entered the table; and what answered the step's questions.
    pub(crate) fn copies<'a>(
        &self,
        network: &Network,
        state: &'a State,
        arrival: &Arrival,
    ) -> (Vec<Headers>, Answers<'a>) {
        let (run, answers) = self.settle(network, state, arrival, &Packet::parse(&arrival.frame), true);
        (run.copies, answers)
    }

    /// Looks an arrival up until the writes that it runs are known.
    fn settle<'a>(
        &self,
        network: &Network,
        state: &'a State,
        arrival: &Arrival,
        packet: &Packet,
        keeps_copies: bool,
    ) -> (Run, Answers<'a>) {
        let mut headers = packet.headers();
        headers.assign(Field::Port, arrival.at.port.0.into());
        headers.assign(Field::Tag, arrival.tag.into());
        let mut answers = Answers::new(state, self.id, arrival.length);
        let mut run = self.look_up(headers, &answers, keeps_copies);
        // The bound only guards against tables that were not compiled.
        for _ in 0..network.schema.writes.len() {
            if !answers.assume(run.writes.iter().copied()) {
                break;
            }
            run = self.look_up(headers, &answers, keeps_copies);
        }
        (run, answers)
    }

    fn look_up(&self, headers: Headers, answers: &Answers<'_>, keeps_copies: bool) -> Run {
        let mut run = Run::default();
        let mut pending = vec![(TableId(0), headers)];
        // Copies that meet again would otherwise multiply with each table.
        let mut seen = rustc_hash::FxHashSet::default();
        while let Some((table, headers)) = pending.pop() {
            if !seen.insert((table, headers)) {
                continue;
            }
            let found = self.tables.get(table.0 as usize);
            let answer = found.and_then(|table| answers.value(table.question?, &headers));
            let read = |field| if field == Field::Answer { answer } else { headers.get(field) };
            let rules = found.map_or(&[][..], |table| &table.rules);
            let rule = rules
                .iter()
                .position(|rule| rule.conditions.iter().all(|test| test.pattern.matches(read(test.field))));
            run.hits.push(Hit { table, rule, answer });
            run.copies.extend(keeps_copies.then_some(headers));
            for action in rule.iter().flat_map(|&index| rules[index].actions.iter().rev()) {
                let mut copy = headers;
                for assignment in &action.assignments {
                    copy.assign(assignment.field, assignment.value);
                }
                for recall in &action.recalls {
                    if let Some(value) = answers.value(recall.value, &headers) {
                        copy.assign(recall.field, value);
                    }
                }
                match action.next {
                    Next::Output => run.finished.push(copy),
                    Next::Table(next) => pending.push((next, copy)),
                    Next::Write(write) => run.writes.push(write),
                }
            }
        }
        run
    }
}

/// One pass of an arrival through a switch's tables.
#[derive(Default)]
struct Run {
    hits: Vec<Hit>,
    copies: Vec<Headers>,
    finished: Vec<Headers>,
    writes: Vec<WriteId>,
}

impl Network {
    /// Follows a network's first frame from a host, and all its copies, until they leave the network.
    pub fn follow(&self, at: Location, frame: &[u8]) -> Journey {
        self.follow_in(&mut State::new(self), Arrival::new(at, frame.to_vec(), 0))
    }

    /// Follows an arrival and all its copies in a state, which each step brings up to date.
    pub fn follow_in(&self, state: &mut State, arrival: Arrival) -> Journey {
        self.follow_with(state, arrival, |state, step| state.commit(self, step))
    }

    pub(crate) fn follow_with(
        &self,
        state: &mut State,
        arrival: Arrival,
        mut commit: impl FnMut(&mut State, &Step) -> Lesson,
    ) -> Journey {
        let mut journey = Journey::default();
        let mut queue = VecDeque::from([(arrival, 0)]);
        let mut arrivals = 1;
        while let Some((arrival, links_crossed)) = queue.pop_front() {
            let Some(switch) = self.switch(arrival.at.switch) else { continue };
            let step = switch.step(self, state, arrival);
            journey.lessons.push(commit(state, &step));
            for Output { to, frame, tag } in step.outputs.iter().cloned() {
                let link = match to {
                    Destination::Port(port) => self.link_from(Location { switch: switch.id, port }),
                    Destination::Sink(_) => None,
                };
                let Some(link) = link else {
                    journey.deliveries.push(Delivery { switch: switch.id, to, frame });
                    continue;
                };
                if !link.tags.is_empty() && !link.tags.contains(&tag) {
                    continue;
                }
                for &at in &link.to {
                    if links_crossed == MAX_LINKS || arrivals == MAX_ARRIVALS {
                        journey.looped = true;
                    } else {
                        arrivals += 1;
                        let length = (step.arrival.length + frame.len() as u64)
                            .saturating_sub(step.arrival.frame.len() as u64);
                        queue.push_back((
                            Arrival { at, frame: frame.clone(), tag, length },
                            links_crossed + 1,
                        ));
                    }
                }
            }
            journey.steps.push(step);
        }
        journey
    }
}
