//! Decides where one switch's policy is split into several tables.
//!
//! One diagram for two independent parts has a path for each pair of their paths. Where that product would be
//! much more than the sum, the later part of a sequence, or one side of a union, goes behind a [`Term::Jump`].
//! A large `first` always does, and keeps its rows. Large parts that ignore the packet's state are also kept
//! apart from those that use it, so that their rules are listed once and not once per state.

use indexmap::IndexMap;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::Field;
use crate::options::{Tuning, descend};
use crate::term::{Facts, PredId, Row, Term, TermId, Terms};

/// Parts of a union often differ in these fields merely to keep out of each other's way.
const SELECTORS: u32 = 1 << Field::Port as u32 | 1 << Field::EthTyp as u32 | 1 << Field::IpProto as u32;

/// Each search doubles the paths of a diagram, so a union keeps only this many in its own table.
const MOST_SEARCHES: usize = 4;

/// How many times the size of the whole program a term may unfold to.
const MOST_UNFOLDING: usize = 256;

pub(super) struct Planner {
    tuning: Tuning,
    /// The ports of this switch where links start.
    link_ports: FxHashSet<u128>,
    done: FxHashMap<(TermId, TermId), TermId>,
}

impl Planner {
    pub fn new(tuning: Tuning, link_ports: FxHashSet<u128>) -> Self {
        Self { tuning, link_ports, done: FxHashMap::default() }
    }

    /// `term` followed by `rest`, which has been planned and in which every copy stops.
    pub fn plan(&mut self, terms: &mut Terms, term: TermId, rest: TermId) -> TermId {
        let facts = terms.facts(term);
        let rest = if !facts.may_continue {
            TermId::DROP
        } else if self.needs_no_leaving(terms, term, rest) {
            terms.term(Term::Output)
        } else {
            self.shelter(terms, facts, rest)
        };
        // Planning unfolds a term into a tree, which `let`s that double each other make vast. Diagrams do not.
        let is_mostly_shared =
            facts.atoms as usize / MOST_UNFOLDING > terms.size().min(u32::MAX as usize / MOST_UNFOLDING - 1);
        if is_mostly_shared || (!facts.has_rows && facts.ways <= self.tuning.few_ways) {
            return terms.seq([term, rest]);
        }
        if let Some(&known) = self.done.get(&(term, rest)) {
            return known;
        }
        let planned = descend(|| match terms[term].clone() {
            Term::Seq(parts) => parts.iter().rev().fold(rest, |rest, &part| self.plan(terms, part, rest)),
            Term::Union(parts) => self.union(terms, &parts, rest),
            Term::First(rows) => self.first(terms, &rows, rest),
            _ => terms.seq([term, rest]),
        });
        self.done.insert((term, rest), planned);
        planned
    }

    /// Whether `rest` only prepares for links, and `term` ends by choosing a port that has none.
    fn needs_no_leaving(&self, terms: &Terms, term: TermId, rest: TermId) -> bool {
        let rest = if let Term::Jump(stage) = terms[rest] { stage } else { rest };
        let last = if let Term::Seq(parts) = &terms[term] { parts[parts.len() - 1] } else { term };
        matches!(terms[rest], Term::Leave(_))
            && matches!(terms[last], Term::Assign(Field::Port, port, _) if !self.link_ports.contains(&port))
    }

    /// `rest`, behind a jump if following such a term would multiply it.
    fn shelter(&self, terms: &mut Terms, before: Facts, rest: TermId) -> TermId {
        let after = terms.facts(rest);
        let mixes = |a: Facts, b: Facts| a.is_stateful && b.ways > self.tuning.few_ways;
        let branches = after.tested != 0 || after.is_stateful || matches!(terms[rest], Term::Leave(_));
        let (a, b) = (u64::from(before.ways), u64::from(after.ways));
        if mixes(before, after)
            || mixes(after, before)
            || (before.has_rows && branches)
            || self.is_wasteful(a * b, a + b)
        {
            terms.term(Term::Jump(rest))
        } else {
            rest
        }
    }

    fn is_wasteful(&self, product: u64, sum: u64) -> bool {
        product > self.tuning.spare_rules.saturating_add(sum + sum / 2)
    }

    fn union(&mut self, terms: &mut Terms, parts: &[TermId], rest: TermId) -> TermId {
        // Parts that test the same fields mostly split the packets between them, so their sizes add.
        let mut alike: IndexMap<(bool, u32, Option<TermId>), Vec<TermId>> = IndexMap::new();
        for &part in parts {
            let planned = self.plan(terms, part, rest);
            let facts = terms.facts(planned);
            alike
                .entry((facts.is_stateful, facts.tested & !SELECTORS, facts.has_search.then_some(planned)))
                .or_default()
                .push(planned);
        }
        let mut groups: Vec<TermId> = alike.into_values().map(|group| terms.union(group)).collect();
        groups.sort_by_key(|&group| terms.facts(group).ways);
        let has_state = groups.iter().any(|&group| terms.facts(group).is_stateful);
        let (mut product, mut sum, mut searches) = (1_u64, 0_u64, 0);
        for group in &mut groups {
            let facts = terms.facts(*group);
            let ways = u64::from(facts.ways);
            // The packets that a group does not take are one more way through the table.
            let grown =
                if facts.tested & !SELECTORS == 0 { product } else { product.saturating_mul(ways + 1) };
            let is_mixed = has_state && !facts.is_stateful && facts.ways > self.tuning.few_ways;
            searches += usize::from(facts.has_search);
            let is_crowded = facts.has_search && searches > MOST_SEARCHES && self.tuning.few_ways < u32::MAX;
            if is_mixed || is_crowded || (product > 1 && self.is_wasteful(grown, sum + ways)) {
                *group = self.jump_past_filter(terms, *group);
            } else {
                (product, sum) = (grown, sum + ways);
            }
        }
        terms.union(groups)
    }

    /// A jump to `term`. A simple filter at its start stays behind, and spares other packets the table.
    fn jump_past_filter(&self, terms: &mut Terms, term: TermId) -> TermId {
        let (filter, body) = match terms[term].clone() {
            Term::Seq(parts)
                if matches!(terms[parts[0]], Term::Filter(..)) && terms.facts(parts[0]).ways == 1 =>
            {
                (parts[0], terms.seq(parts[1..].iter().copied()))
            }
            _ => (TermId::ID, term),
        };
        let jump = terms.term(Term::Jump(body));
        terms.seq([filter, jump])
    }

    fn first(&mut self, terms: &mut Terms, rows: &[Row], rest: TermId) -> TermId {
        if terms.are_many(rows)
            && let Some(runs) = Self::runs(terms, rows)
        {
            return self.plan(terms, runs, rest);
        }
        let reads_state = rows.iter().any(|row| terms.pred_facts(row.guard).is_stateful);
        let mut bodies = FxHashMap::default();
        let planned = rows.iter().map(|&row| {
            let body = *bodies.entry(row.body).or_insert_with(|| {
                let body = self.plan(terms, row.body, rest);
                let is_mixed = reads_state && terms.facts(body).ways > self.tuning.few_ways;
                if is_mixed { terms.term(Term::Jump(body)) } else { body }
            });
            Row { body, ..row }
        });
        let planned = Term::First(planned.collect());
        let planned = terms.term(planned);
        if terms.are_many(rows) { terms.term(Term::Jump(planned)) } else { planned }
    }

    /// Rows of which some ask a question, as a chain of `first`s that are short or ask none. `None` if none does.
    fn runs(terms: &mut Terms, rows: &[Row]) -> Option<TermId> {
        let asks = |row: &Row| terms.pred_facts(row.guard).asks();
        let runs: Vec<&[Row]> = rows.chunk_by(|a, b| !asks(a) && !asks(b)).collect();
        // A last row that takes every packet is where the chain goes on, and so no run of its own.
        let is_link = |run: &[Row]| matches!(run, [Row { guard: PredId::TRUE, .. }]);
        if runs.len() == 1 || (runs.len() == 2 && is_link(runs[1])) {
            return None;
        }
        runs.into_iter().rev().fold(None, |later, run| {
            let onwards = later.map(|body| Row { guard: PredId::TRUE, body, line: None });
            Some(terms.term(Term::First(run.iter().copied().chain(onwards).collect())))
        })
    }
}
