//! Answers the questions about variables in advance, and folds the answers into the actions.
//!
//! Each variable gets a *window* around its value, within which every such question keeps its rule. A rule that leads
//! to one then takes that rule's action as its own, so a packet pays nothing for the question. A question that a
//! frame's length can tip is left open, and its variables' windows have one value.
//!
//! A settlement depends only on the datapath and the state, so all workers have the same windows.

use std::ops::Range;

use tagline_compiler::state::State;
use tagline_compiler::tables::Change;

use crate::Datapath;
use crate::classify::RuleId;
use crate::datapath::express::Express;
use crate::datapath::memory::{Amount, CellId, Scale, Shape};
use crate::datapath::plan::{Edit, Effect, TableIndex, Then};
use crate::engine::hits::Hits;

/// Questions are settled for frames of up to this length.
pub(super) const MAX_SETTLED_LENGTH: u32 = 1 << 16;

/// Roughly how many rules can be folded, or cells read, in the time that running a packet alone takes.
const ITEMS_PER_PACKET: usize = 8;

#[derive(Debug, Default)]
pub(super) struct Settlement {
    /// The version of the variables that it is for.
    pub version: Option<u64>,
    /// Indexed by cell.
    pub values: Vec<u64>,
    pub windows: Vec<[u64; 2]>,
    /// Indexed by question: its rule, if it is settled.
    pub rules: Vec<Option<RuleId>>,
    /// Whether some question is settled only up to [`MAX_SETTLED_LENGTH`].
    pub bounds_length: bool,
    /// The datapath's, folded.
    pub effects: Vec<Effect>,
    pub edits: Vec<Edit>,
    pub express: Express,
}

impl Settlement {
    /// Settles the questions in a state, and returns the work that it took, in packets.
    ///
    /// `hits` are those of the folded rules. If the folds change, they are moved to `unfolded`.
    pub fn renew(
        &mut self,
        datapath: &Datapath,
        state: &State,
        hits: &mut Hits,
        unfolded: &mut [u64],
    ) -> usize {
        let memory = &datapath.memory;
        (self.values, self.windows) = (memory.cells.iter())
            .map(|cell| {
                let value = state.variable(cell.variable, cell.switch);
                (value, [if cell.falls { 0 } else { value }, if cell.rises { u64::MAX } else { value }])
            })
            .unzip();
        for sum in memory.switches.iter().flat_map(|switch| &switch.sums) {
            if sum.change == Change::Set && sum.amount.value(&[], 0) == self.values[sum.cell].into() {
                self.narrow(sum.cell, 0);
            }
        }
        self.bounds_length = false;
        let rules: Vec<_> = (memory.questions.iter())
            .map(|question| match &question.reading.shape {
                Shape::Amount(amount) => self.settle(amount, &question.scale),
                _ => None,
            })
            .collect();
        let mut work = rules.len() + memory.cells.len() / ITEMS_PER_PACKET;
        if rules != self.rules || self.effects.is_empty() {
            if !self.effects.is_empty() {
                self.unfold_hits(datapath, datapath.all_rules(), hits, unfolded);
                hits.clear();
            }
            self.rules = rules;
            self.fold(datapath);
            work += datapath.rule_effects.len() / ITEMS_PER_PACKET;
        }
        work
    }

    /// The part of a cell's window that is within `radius` of its value.
    fn around(&self, cell: CellId, radius: u64) -> [u64; 2] {
        let (value, [low, high]) = (self.values[cell], self.windows[cell]);
        [low.max(value.saturating_sub(radius)), high.min(value.saturating_add(radius))]
    }

    fn narrow(&mut self, cell: CellId, radius: u64) {
        self.windows[cell] = self.around(cell, radius);
    }

    fn settle(&mut self, amount: &Amount, scale: &Scale) -> Option<RuleId> {
        let (rule, band) = scale.band(amount.value(&self.values, 0));
        let holds_within = |radius| {
            let bounds = amount.bounds(&|cell| self.around(cell, radius), [0, MAX_SETTLED_LENGTH.into()]);
            bounds.iter().all(|bound| band.contains(bound))
        };
        let is_settled = holds_within(0);
        let mut radius = if is_settled && holds_within(u64::MAX) { u64::MAX } else { 0 };
        if is_settled && radius == 0 && holds_within(1) {
            for bit in (0..u64::BITS).rev() {
                radius |= u64::from(holds_within(radius | 1 << bit)) << bit;
            }
        }
        amount.for_each_leaf(&mut |leaf| match *leaf {
            Amount::Cell(cell) => self.narrow(cell, radius),
            Amount::Length => self.bounds_length |= is_settled,
            _ => {}
        });
        is_settled.then_some(rule)
    }

    fn only_rule(&self, datapath: &Datapath, table: TableIndex) -> Option<RuleId> {
        let stage = &datapath.tables[table as usize];
        stage.only_rule.or_else(|| self.rules[stage.question? as usize])
    }

    /// The settled rules that a packet goes through after this one.
    fn after<'a>(&'a self, datapath: &'a Datapath, rule: RuleId) -> impl Iterator<Item = RuleId> + 'a {
        let next = |&rule: &RuleId| match datapath.effect_of(rule).then {
            Then::Table(table) => self.only_rule(datapath, table),
            _ => None,
        };
        std::iter::successors(Some(rule), next).skip(1)
    }

    fn fold(&mut self, datapath: &Datapath) {
        let (mut effects, mut edits) = (datapath.effects.clone(), datapath.edits.clone());
        let mut is_folded = vec![false; effects.len()];
        for (rule, &id) in (0..).zip(&datapath.rule_effects) {
            if !std::mem::replace(&mut is_folded[id as usize], true) {
                let later = self.after(datapath, rule).map(|rule| datapath.effect_of(rule));
                effects[id as usize] =
                    later.fold(effects[id as usize], |whole, next| whole.and_then(next, &mut edits));
            }
        }
        self.express = Express::new(datapath, (&effects, &edits), |table| self.only_rule(datapath, table));
        (self.effects, self.edits) = (effects, edits);
    }

    /// Adds the hits of some folded rules to those of all the rules that they stand for.
    pub fn unfold_hits(&self, datapath: &Datapath, rules: Range<RuleId>, hits: &Hits, unfolded: &mut [u64]) {
        for (rule, count) in rules.map(|rule| (rule, hits.get(rule))).filter(|&(_, count)| count > 0) {
            for rule in [rule].into_iter().chain(self.after(datapath, rule)) {
                unfolded[rule as usize] += count;
            }
        }
    }
}
