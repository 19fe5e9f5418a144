//! Runs one step at a time under the write lock, just as [`tagline_compiler::tables::Network::follow_in`] does.

use std::mem;
use std::ops::Range;

use tagline_compiler::state::{Answers, Lesson, State};
use tagline_compiler::tables::{Past, VariableId, WriteId};
use tagline_compiler::{Field, Location, SwitchId};

use crate::batch::Slot;
use crate::classify::RuleId;
use crate::datapath::memory::Reading;
use crate::datapath::plan::{Effect, TableIndex, Then};
use crate::engine::fork::Oracle;
use crate::engine::progress::Progress;
use crate::engine::{Arrival, BYTE_BUDGET, Context, Core, FRAME_BUDGET};
use crate::frame::key::{AnyKey, Key, Word, place};
use crate::frame::{FieldSet, Layout, Reach, parse};
use crate::shared::Current;
use crate::{Datapath, DropReason, StateChange};

/// What one pass through a switch's tables has met.
#[derive(Debug, Default)]
pub(super) struct Trail {
    hits: Vec<RuleId>,
    writes: Vec<WriteId>,
    /// Whether some answer depended on the step's own writes.
    follows_writes: bool,
}

struct Pass<'a, 's> {
    state: &'s State,
    answers: &'a Answers<'s>,
    trail: &'a mut Trail,
}

impl Oracle for Pass<'_, '_> {
    fn find(&mut self, datapath: &Datapath, table: TableIndex, key: &Key, slot: Slot) -> RuleId {
        let (stage, memory) = (&datapath.tables[table as usize], &datapath.memory);
        let rule = match stage.question.map(|id| &memory.questions[id as usize]) {
            Some(question) => question.scale.find(self.recall(&question.reading, key, slot)),
            None => stage.classifier.find(key),
        };
        self.trail.hits.push(rule);
        if let Some(writes) = memory.effect_writes.get(datapath.rule_effects[rule as usize] as usize) {
            self.trail.writes.extend(writes.of(&memory.writes).iter().copied());
        }
        rule
    }

    fn recall(&mut self, reading: &Reading, key: &Key, _: Slot) -> Option<u128> {
        self.trail.follows_writes |= reading.follows_writes;
        reading.work_out(self.state, self.answers, key)
    }
}

pub(super) struct Exact<'a> {
    pub core: &'a mut Core,
    pub current: &'a mut Current,
    pub trail: &'a mut Trail,
    pub hits: &'a mut [u64],
    /// Where to report changes, if anyone listens.
    pub changes: Option<&'a mut Vec<StateChange>>,
}

impl Exact<'_> {
    /// Runs inputs of one batch onto the queues, and returns where it stopped: early, if they multiplied greatly.
    pub fn run(&mut self, mut context: Context, inputs: Range<usize>) -> usize {
        self.core.forwarder.start_batch(true);
        let mut queued = 0;
        for index in inputs.clone() {
            let input = &context.inputs[index];
            self.core.forwarder.admit(index, &[input.original_length]);
            context.links_crossed = 0;
            self.step(&context, Arrival::of(input, index));
            while !self.core.forwarder.next_wave.is_empty() {
                self.core.next_wave(&mut context);
                let wave = mem::take(&mut self.core.wave);
                wave.iter().for_each(|&arrival| self.step(&context, arrival));
                self.core.wave = wave;
            }
            let forwarder = &mut self.core.forwarder;
            queued += forwarder.held.len();
            forwarder.queues.extend(&forwarder.held);
            forwarder.held.clear();
            if queued > FRAME_BUDGET || forwarder.arena.used() > BYTE_BUDGET {
                return index + 1;
            }
        }
        inputs.end
    }

    fn step(&mut self, context: &Context, mut arrival: Arrival) {
        let (datapath, forwarder) = (context.datapath, &mut self.core.forwarder);
        let (entrance, memory) = (&datapath.entrances[arrival.at.0 as usize], &datapath.memory);
        let Some(tag) = entrance.tags.map_or(Some(0), |tags| forwarder.pop_tag(context, &mut arrival, tags))
        else {
            return forwarder.drop(&arrival, DropReason::BadTag);
        };
        // Whether a packet is relevant may depend on any of its fields.
        let reach = if memory.arrivals.is_empty() { datapath.reach } else { Reach::ALL };
        let frame = forwarder.arena.read(arrival.frame, context.input_of(&arrival));
        let (arrived, layout) = parse_at(entrance.port, frame, reach);
        let mut key = arrived;
        key[Word::Place] |= place(Field::Tag, tag.into());

        let switch = datapath.switch_of(arrival.at).id;
        for (variable, value) in self.look_up(context, &arrival, switch, &key) {
            if self.current.state.variable(variable, switch) != value {
                self.current.state.set_variable(variable, switch, value);
                self.current.note_written();
                self.report(|| StateChange::Written(variable, switch));
            }
        }
        let sent = self.core.forwarder.held.len();
        self.core.forks.send(context, &arrival, layout, &mut self.core.forwarder);

        let mut is_relevant = !memory.arrivals.is_empty() && self.learn(Past::Arrivals, &arrived, switch);
        for index in if memory.deliveries.is_empty() { 0..0 } else { sent..self.core.forwarder.held.len() } {
            let (egress, descriptor) = self.core.forwarder.held[index];
            if let Some(Location { port, .. }) = memory.host_ports[egress.index()] {
                let frame = self.core.forwarder.arena.read(descriptor.frame, context.input_of(&arrival));
                let (delivered, _) = parse_at(port.0, frame, Reach::ALL);
                is_relevant |= self.learn(Past::Deliveries, &delivered, switch);
            }
        }
        self.core.forwarder.tally.totals.relevant += u64::from(is_relevant);
    }

    /// Finds the step's copies, and returns what it writes.
    fn look_up(
        &mut self,
        context: &Context,
        arrival: &Arrival,
        switch: SwitchId,
        key: &Key,
    ) -> Vec<(VariableId, u64)> {
        let (state, entrance) = (&self.current.state, &context.datapath.entrances[arrival.at.0 as usize]);
        let start = Effect::only(Then::Table(entrance.first_table));
        let progress = Progress { exit: entrance.exit, assigned: FieldSet::default() };
        let mut answers = Answers::new(state, switch, arrival.frame.original_length.into());
        for passes_left in (0..=self.current.network.schema.writes.len()).rev() {
            self.trail.hits.clear();
            self.trail.writes.clear();
            self.trail.follows_writes = false;
            let mut pass = Pass { state, answers: &answers, trail: self.trail };
            self.core.forks.look_up(context, &start, (*key, progress), 0, &mut pass);
            if passes_left == 0
                || !answers.assume(self.trail.writes.iter().copied())
                || !self.trail.follows_writes
            {
                break;
            }
        }
        self.trail.hits.iter().for_each(|&rule| self.hits[rule as usize] += 1);
        answers.written()
    }

    /// Offers a packet to the history, and says whether it was relevant.
    fn learn(&mut self, past: Past, key: &Key, switch: SwitchId) -> bool {
        let packet = key.headers(Field::ALL, switch);
        let lesson = self.current.state.learn(&self.current.network, past, &packet);
        if lesson == Lesson::Learned {
            self.report(|| StateChange::Learned(past, Box::new(packet)));
        }
        lesson != Lesson::Nothing
    }

    fn report(&mut self, change: impl FnOnce() -> StateChange) {
        if let Some(changes) = &mut self.changes {
            changes.push(change());
        }
    }
}

fn parse_at(port: u32, frame: &[u8], reach: Reach) -> (Key, Layout) {
    let (mut key, mut layout) = (Key::default(), Layout::default());
    key[Word::Place] = place(Field::Port, port.into());
    parse(frame, reach, &mut key, &mut layout);
    (key, layout)
}
