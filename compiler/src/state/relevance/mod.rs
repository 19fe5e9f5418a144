//! Decides whether an arrival that would change the facts can change any future.
//!
//! Call that arrival the *event*. It is *relevant* if there are some later arrivals, the *futures*, and then one
//! more whose step differs between two *worlds*: the facts and the futures, with the event and without it. A step
//! is its set of outputs and the writes that it reaches. This is Definition 7 of Padon and others' "Decentralizing
//! SDN Policies", taken over the whole policy. The paper removes the quantifiers from that definition once and for
//! all. Here they are searched when an event comes, so that large tables and finite fields cost little.
//!
//! # The search
//!
//! If two steps differ, one has an effect that the other lacks, and the copy that has that effect went the same way
//! in both worlds up to some table, the *fork*. So [`steps`] takes each table that asks about the event's relations
//! for the fork, and requires that its answer, or a value that it recalls, differs. Most irrelevant events end
//! there. It then guesses a way from the fork to an effect, a way from table 0 to the fork, and a run of all the
//! other world's copies that misses the effect. The fields of the last arrival are unknowns, and a way is a class
//! of rules that act alike in each table, not a rule.
//!
//! Each question on those ways is answered in every way that it can be ([`questions`]): its search finds the event,
//! a stored row, a future, or nothing. A future is made up only when a search is to find it, so there are never
//! more than the questions have variables. That loses nothing, because taking away a future that no search finds
//! changes no answer. Finding nothing, or nothing newer, is a requirement on all packets, also on those that are
//! made up later. The order of the futures is one more unknown.
//!
//! What a [`guess`] requires is a formula ([`logic`]) over equalities, patterns and the kinds of header that real
//! frames have. [`solve`] keeps one assignment ([`model`]) and mends it where it breaks a requirement, looking up
//! the facts by hash and the rules by a tree ([`rules`]). Stored rows are scanned only when one must be found and
//! nothing fixes its key.
//!
//! The problem is as hard as satisfiability, so small witnesses are looked for first, and each decision has a limit
//! on its work ([`bounds`]). Past it the event is taken for relevant, which is always safe.
//!
//! # Not searching
//!
//! A search that succeeds leaves a [`witness`]: a few checks under which the same futures, with another event's
//! values in them, tell the worlds apart again. A firewall needs one for all its addresses. A search that fails is
//! remembered for as long as its verdict must last ([`dismissed`]). Both hold only what is proved, neither changes
//! when it is read, and work is counted rather than timed. So the verdicts depend on nothing but the events' order.

mod bounds;
mod dismissed;
mod guess;
mod logic;
mod model;
mod outline;
mod questions;
mod rules;
mod solve;
mod steps;
mod witness;

use std::cell::RefCell;
use std::sync::OnceLock;

pub(super) use bounds::Effort;
use bounds::{Round, Work};
use dismissed::Dismissed;
use logic::{Cell, Earlier, Number, ReadId, Term};
use outline::Outline;
use witness::Witnesses;

use super::{Facts, Row};
use crate::tables::{Network, Past, Relation, RelationId, Schema, Switch, Value};
use crate::{Field, Headers};

/// The rows of an event that would change the facts, by ascending relation.
pub(super) type News = [(RelationId, Row)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Relevant,
    Irrelevant,
    /// The work ran out.
    Undecided,
}

/// Judges the events of one network.
#[derive(Clone, Debug, Default)]
pub(super) struct Judge {
    /// Whether the tables ask only what the search can reason about.
    can_search: bool,
    rules: usize,
    /// The ids of the switches, ascending.
    switches: Vec<u128>,
    outlines: Vec<OnceLock<Outline>>,
    witnesses: Witnesses,
    dismissed: Dismissed,
}

impl Judge {
    pub fn new(network: &Network) -> Self {
        if network.schema.relations.is_empty() || !network.schema.asks_only_about_arrivals() {
            return Self::default();
        }
        Self {
            can_search: true,
            rules: network.rule_count(),
            switches: network.switches.iter().map(|switch| switch.id.0.into()).collect(),
            outlines: vec![OnceLock::new(); network.switches.len()],
            ..Self::default()
        }
    }

    fn outline(&self, network: &Network, at: usize) -> &Outline {
        self.outlines[at].get_or_init(|| Outline::new(network, &network.switches[at]))
    }

    /// The verdict on an event, if that takes no search.
    pub fn recall(&self, network: &Network, facts: &[Facts], news: &News) -> Option<Verdict> {
        let tables = |at: usize, table: usize| {
            (&network.switches[at].tables[table], &self.outline(network, at).tables[table])
        };
        if !self.can_search {
            Some(Verdict::Relevant)
        } else if self.dismissed.contains(&network.schema, news) {
            Some(Verdict::Irrelevant)
        } else {
            (self.switches.len() == network.switches.len() && self.witnesses.prove(news, facts, &tables))
                .then_some(Verdict::Relevant)
        }
    }

    /// Judges the arrival of `packet`, which would make these changes to the facts.
    pub fn decide(
        &mut self,
        network: &Network,
        facts: &[Facts],
        (packet, news): (&Headers, &News),
        effort: Effort,
    ) -> Verdict {
        if self.can_search && self.switches.len() != network.switches.len() {
            *self = Self::new(network);
        }
        if let Some(verdict) = self.recall(network, facts, news) {
            return verdict;
        }
        let (schema, work) = (&network.schema, &Work::new(effort.limit(self.rules)));
        let rows = (0..).map(ReadId).zip(news).map(|(read, (id, row))| schema[*id].terms(row, read, 0, &[]));
        let event = &rows.collect::<Vec<_>>();
        // An event most often matters where it arrived.
        let first = self.switches.partition_point(|&id| Some(id) < packet.get(Field::Switch));
        for round in &Round::all() {
            for at in (first..self.switches.len()).chain(0..first) {
                let (switch, outline) = (&network.switches[at], self.outline(network, at));
                let (switches, reads) = (&self.switches[..], RefCell::default());
                let inquiry = Inquiry {
                    schema,
                    facts,
                    switches,
                    switch,
                    outline,
                    news,
                    event,
                    work,
                    round,
                    is_recording: false,
                    reads,
                };
                if let Some(guess) = inquiry.find_difference() {
                    if let Some(witness) = (Inquiry { is_recording: true, ..inquiry }).witness(&guess, at) {
                        self.witnesses.insert(witness, news);
                    }
                    return Verdict::Relevant;
                }
                if !work.spend(0) {
                    return Verdict::Undecided;
                }
            }
            if round.is_complete.get() {
                break;
            }
        }
        self.dismissed.insert(schema, news);
        Verdict::Irrelevant
    }

    /// Must be told of every packet that is learned.
    pub fn note_learned(&mut self, schema: &Schema, packet: &Headers) {
        self.dismissed.note_learned(schema, packet);
    }
}

/// The search for one event, at one switch.
struct Inquiry<'a> {
    schema: &'a Schema,
    facts: &'a [Facts],
    /// Where futures can arrive.
    switches: &'a [u128],
    /// Where the step is to differ.
    switch: &'a Switch,
    outline: &'a Outline,
    news: &'a News,
    /// The rows of `news`, as terms.
    event: &'a [Earlier],
    work: &'a Work,
    round: &'a Round,
    /// Whether reasons are wanted also for what holds.
    is_recording: bool,
    /// The relation and key of every look-up in the facts. Their ids follow those of the event's rows.
    reads: RefCell<Vec<(RelationId, Vec<Number>)>>,
}

impl Inquiry<'_> {
    fn facts(&self, relation: RelationId) -> &Facts {
        &self.facts[relation.0 as usize]
    }

    /// Newest first.
    fn rows_with(&self, relation: RelationId, key: &[u128]) -> Vec<Row> {
        self.facts(relation).with_key(key).take_while(|_| self.work.spend(Work::ROW)).collect()
    }

    /// The row by which the event changes a relation.
    fn event_row(&self, relation: RelationId) -> Option<&Earlier> {
        Some(&self.event[self.news.iter().position(|&(id, _)| id == relation)?])
    }

    fn note_read(&self, relation: RelationId, key: impl Iterator<Item = Number>) -> ReadId {
        self.work.spend(Work::BRANCH);
        let mut reads = self.reads.borrow_mut();
        reads.push((relation, key.collect()));
        ReadId((self.news.len() + reads.len() - 1) as u32)
    }

    fn read(&self, id: ReadId) -> (RelationId, Vec<Number>) {
        self.reads.borrow()[id.0 as usize - self.news.len()].clone()
    }
}

impl Relation {
    /// The field of each of a row's [values](Row::values).
    fn fields(&self) -> impl Iterator<Item = Field> {
        self.key.iter().copied().chain(self.tested.iter().chain(&self.recalled).map(|column| column.field))
    }

    /// A row that a read found after `age` newer ones. The terms of `key` stand for its first values.
    fn terms(&self, row: &Row, read: ReadId, age: usize, key: &[Term]) -> Earlier {
        let first = age * self.fields().count();
        let columns = self.fields().zip(row.values()).enumerate().map(|(column, (field, value))| {
            let cell = Cell { read, index: (first + column) as u32 };
            (field, key.get(column).copied().unwrap_or(Term::known(value, Some(cell))))
        });
        Earlier(columns.collect())
    }
}

impl Row {
    /// Its key, tested and recalled values.
    fn values(&self) -> impl Iterator<Item = Option<u128>> {
        self.key.iter().map(|&value| Some(value)).chain(self.tested.iter().chain(&self.recalled).copied())
    }
}

impl Network {
    /// Whether only relevant packets are learned. If not, some others may be too, which changes no forwarding.
    ///
    /// It is not so where earlier packets are mixed with deliveries, variables, lengths or state tags.
    pub fn is_relevance_exact(&self) -> bool {
        let schema = &self.schema;
        schema.relations.is_empty()
            || schema.asks_only_about_arrivals() && schema.variables.is_empty() && self.tag_count() <= 1
    }
}

impl Schema {
    fn asks_only_about_arrivals(&self) -> bool {
        self.relations.iter().all(|relation| relation.past == Past::Arrivals)
            && !self.values.iter().any(|value| {
                matches!(value, Value::Length | Value::Variable(..) | Value::Apply(..) | Value::Compare(..))
            })
    }
}
