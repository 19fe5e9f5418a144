//! What a network remembers between packets: its variables, and its facts about earlier packets.
//!
//! A step only reads the [`State`]. `State::commit` then makes its writes, and adds the packet to the history
//! if it is *relevant*, which is to say that some future could differ for its having arrived.

mod answer;
mod explain;
mod facts;
mod file;
mod relevance;

use std::collections::BTreeMap;

use smallvec::SmallVec;

#[doc(hidden)]
pub use answer::Answers;
#[doc(hidden)]
pub use explain::Explanation;
#[doc(hidden)]
pub use facts::{Facts, Novelty, Recalled, Row};
pub use file::{FileError, Frozen, Snapshot};
use relevance::{Effort, Judge, Verdict};

use crate::tables::{Destination, Network, Past, Relation, RelationId, Schema, Scope, Step, VariableId};
use crate::{Field, Headers, Location, Packet, SwitchId};

/// How many facts a state may hold, unless it is told otherwise.
pub const DEFAULT_MAX_FACTS: usize = 4_000_000;

/// The variables and facts of one network.
#[derive(Clone, Debug)]
pub struct State {
    schema: Schema,
    /// For each variable, what has been written at each switch. A network variable has the switch `None`.
    written: Vec<BTreeMap<Option<SwitchId>, u64>>,
    facts: Vec<Facts>,
    max_facts: usize,
    refused: u64,
    undecided: u64,
    /// Grows whenever a fact changes, so that a snapshot knows when its rows are out of date.
    lessons: u64,
    judge: Judge,
    effort: Effort,
}

/// What a step taught a network about its past.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
#[doc(hidden)]
pub enum Lesson {
    /// Nothing that could make any future differ.
    Nothing,
    /// The packet is relevant, and its facts are now held.
    Learned,
    /// The packet has a new fact, for which there is no room.
    Refused,
}

impl State {
    /// The state before the first packet.
    pub fn new(network: &Network) -> Self {
        let schema = network.schema.clone();
        Self {
            written: vec![BTreeMap::new(); schema.variables.len()],
            facts: schema.relations.iter().map(Facts::new).collect(),
            max_facts: DEFAULT_MAX_FACTS,
            refused: 0,
            effort: Effort::Full,
            undecided: 0,
            lessons: 0,
            judge: Judge::new(network),
            schema,
        }
    }

    /// The state for other tables, with every variable and relation that did not change.
    pub fn carry_over(mut self, network: &Network) -> Self {
        let mut new = Self {
            max_facts: self.max_facts,
            refused: self.refused,
            undecided: self.undecided,
            lessons: self.lessons + 1,
            ..Self::new(network)
        };
        for (variable, written) in new.schema.variables.iter().zip(&mut new.written) {
            if let Some(index) = self.schema.variables.iter().position(|old| old == variable) {
                *written = std::mem::take(&mut self.written[index]);
            }
        }
        for (relation, facts) in new.schema.relations.iter().zip(&mut new.facts) {
            if let Some(index) = self.schema.relations.iter().position(|old| old == relation) {
                std::mem::swap(facts, &mut self.facts[index]);
            }
        }
        new
    }

    /// Sets how many facts it may hold. Those that it has stay.
    pub fn set_max_facts(&mut self, max_facts: usize) {
        self.max_facts = max_facts;
    }

    /// How many facts it may hold.
    pub fn max_facts(&self) -> usize {
        self.max_facts
    }

    /// Gives up early on hard questions of relevance, which tests of random policies cannot wait for.
    #[doc(hidden)]
    pub fn judge_briefly(&mut self) {
        self.effort = Effort::Slight;
    }

    /// How many facts it holds.
    pub fn fact_count(&self) -> usize {
        self.facts.iter().map(Facts::len).sum()
    }

    /// How many packets had a fact refused for lack of room.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    /// How many packets were taken for relevant because deciding would have been too much work.
    pub fn undecided(&self) -> u64 {
        self.undecided
    }

    /// Counts packets that [`Self::learn`] would have refused.
    #[doc(hidden)]
    pub fn count_refused(&mut self, packets: u64) {
        self.refused += packets;
    }

    /// The facts of one relation.
    #[doc(hidden)]
    pub fn facts(&self, relation: RelationId) -> &Facts {
        &self.facts[relation.0 as usize]
    }

    /// Every relation, with its facts.
    #[doc(hidden)]
    pub fn relations(&self) -> impl Iterator<Item = (&Relation, &Facts)> {
        self.schema.relations.iter().zip(&self.facts)
    }

    /// Holds a row that an earlier packet made, relevant or not, and whatever the limit.
    #[doc(hidden)]
    pub fn remember(&mut self, relation: RelationId, row: Row) {
        self.facts[relation.0 as usize].insert(row);
        self.lessons += 1;
    }

    /// Drops some rows. It takes as long as learning all the others did.
    #[doc(hidden)]
    pub fn forget(&mut self, rows: &[(RelationId, Row)]) {
        let dropped: rustc_hash::FxHashSet<_> = rows.iter().map(|(relation, row)| (*relation, row)).collect();
        for (id, facts) in (0..).map(RelationId).zip(&mut self.facts) {
            let old = std::mem::replace(facts, Facts::new(&self.schema[id]));
            old.rows().filter(|row| !dropped.contains(&(id, row))).for_each(|row| facts.insert(row));
        }
        self.lessons += 1;
    }

    /// A variable, as a step at this switch reads it.
    #[doc(hidden)]
    pub fn variable(&self, id: VariableId, switch: SwitchId) -> u64 {
        let written = self.written[id.0 as usize].get(&self.owner(id, switch));
        written.copied().unwrap_or(self.schema[id].initial)
    }

    /// Writes a variable, as a step at this switch would.
    #[doc(hidden)]
    pub fn set_variable(&mut self, id: VariableId, switch: SwitchId, value: u64) {
        let owner = self.owner(id, switch);
        self.written[id.0 as usize].insert(owner, value);
    }

    fn owner(&self, id: VariableId, switch: SwitchId) -> Option<SwitchId> {
        (self.schema[id].scope == Scope::Switch).then_some(switch)
    }

    /// Every variable, by the name that users see: `phase`, and `bytes@edge` for each switch.
    pub fn variables(&self, network: &Network) -> Vec<(String, u64)> {
        let mut all = Vec::new();
        for (id, variable) in (0..).map(VariableId).zip(&self.schema.variables) {
            match variable.scope {
                Scope::Network => all.push((variable.name.clone(), self.variable(id, SwitchId(0)))),
                Scope::Switch => all.extend(network.switches.iter().map(|switch| {
                    (format!("{}@{}", variable.name, switch.name), self.variable(id, switch.id))
                })),
            }
        }
        all
    }

    /// Makes the writes of a step that ran in this state, and adds its arrival and deliveries to the history.
    #[doc(hidden)]
    pub fn commit(&mut self, network: &Network, step: &Step) -> Lesson {
        let at = step.arrival.at;
        for &(variable, value) in &step.written {
            self.set_variable(variable, at.switch, value);
        }
        let mut lesson = Lesson::Nothing;
        let is_about = |schema: &Schema, past| schema.relations.iter().any(|relation| relation.past == past);
        if is_about(&self.schema, Past::Arrivals) {
            lesson = self.learn(network, Past::Arrivals, &event(at, &step.arrival.frame));
        }
        for output in if is_about(&self.schema, Past::Deliveries) { &step.outputs[..] } else { &[] } {
            if let Destination::Port(port) = output.to
                && network.link_from(Location { port, ..at }).is_none()
            {
                let delivery = event(Location { port, ..at }, &output.frame);
                lesson = lesson.max(self.learn(network, Past::Deliveries, &delivery));
            }
        }
        lesson
    }

    /// The rows of a packet that would change the facts, and how many of them would be additions.
    fn news(&self, past: Past, packet: &Headers) -> (SmallVec<[(RelationId, Row); 2]>, usize) {
        let (mut news, mut added) = (SmallVec::new(), 0);
        for (id, relation) in (0..).map(RelationId).zip(&self.schema.relations) {
            if let Some(row) = (relation.past == past).then(|| relation.row(packet)).flatten() {
                let novelty = self.facts(id).novelty(&row);
                added += usize::from(novelty == Novelty::Added);
                news.extend((novelty != Novelty::Known).then_some((id, row)));
            }
        }
        (news, added)
    }

    /// Whether [`Self::learn`] would take a packet for relevant, if what it has proved so far tells.
    ///
    /// If not relevant, or relevant but without room, the packet need not be offered to it: later lessons are the same.
    #[doc(hidden)]
    pub fn known_relevance(&self, network: &Network, past: Past, packet: &Headers) -> Option<bool> {
        let (news, _) = self.news(past, packet);
        if news.is_empty() {
            return Some(false);
        }
        self.judge.recall(network, &self.facts, &news).map(|verdict| verdict != Verdict::Irrelevant)
    }

    /// Adds one packet to the history if it is relevant. `packet` has its `switch` and `port`.
    ///
    /// A packet's facts are taken together or not at all. One that only changes facts needs no room.
    /// `network` must be the one that this state was made for.
    #[doc(hidden)]
    pub fn learn(&mut self, network: &Network, past: Past, packet: &Headers) -> Lesson {
        let (news, added) = self.news(past, packet);
        if news.is_empty() {
            return Lesson::Nothing;
        }
        let has_room = added == 0 || self.fact_count() + added <= self.max_facts;
        let effort = if has_room { self.effort } else { Effort::Slight };
        let verdict = self.judge.decide(network, &self.facts, (packet, &news), effort);
        if verdict == Verdict::Irrelevant {
            return Lesson::Nothing;
        }
        if !has_room {
            self.refused += 1;
            return Lesson::Refused;
        }
        self.undecided += u64::from(verdict == Verdict::Undecided);
        self.judge.note_learned(&self.schema, packet);
        for (id, row) in news {
            self.facts[id.0 as usize].insert(row);
        }
        self.lessons += 1;
        Lesson::Learned
    }
}

/// A packet of the history: a frame's fields, with its place.
#[doc(hidden)]
pub fn event(at: Location, frame: &[u8]) -> Headers {
    let mut headers = Packet::parse(frame).headers();
    headers.assign(Field::Switch, at.switch.0.into());
    headers.assign(Field::Port, at.port.0.into());
    headers
}

impl Relation {
    /// The row that a packet makes, if it makes one.
    pub fn row(&self, packet: &Headers) -> Option<Row> {
        if !self.filter.holds_of(packet) {
            return None;
        }
        let kept = |column: &crate::tables::Column| packet.get(column.field).map(|value| column.keep(value));
        Some(Row {
            key: self.key.iter().map(|&field| packet.get(field)).collect::<Option<_>>()?,
            tested: self.tested.iter().map(kept).collect(),
            recalled: self.recalled.iter().map(kept).collect(),
        })
    }
}
