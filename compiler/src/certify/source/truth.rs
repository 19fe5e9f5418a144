//! Where a predicate holds for a copy, and what an expression comes to.

use std::cell::{Cell, RefCell};

use rustc_hash::FxHashMap;

use super::{Copy, Source};
use crate::amount::{AmountId, Order, Part};
use crate::certify::logic::{Found, Number, Owner, Reading, Set, Value};
use crate::options::descend;
use crate::term::{PastId, Pred, PredId, Side};

/// A predicate with no more atoms than this is quicker to read again than to look up.
const FEW_ATOMS: u32 = 16;

/// All that a predicate can read.
pub(super) struct Scene<'a, 'b> {
    source: &'a Source<'b>,
    copy: &'a Copy,
    variables: &'a [Value],
    known: RefCell<FxHashMap<PredId, Set>>,
}

/// The formulas around a predicate.
#[derive(Clone, Default)]
struct Around<'a> {
    found: Vec<(PastId, Found)>,
    candidates: Vec<(PastId, Owner)>,
    /// How many candidates the search has, if a `seen` here may add one: it is under no `not` and in no `latest`.
    joinable: Option<&'a Cell<usize>>,
    /// The same beneath a `not`.
    joinable_if_negated: Option<&'a Cell<usize>>,
}

impl<'a, 'b> Scene<'a, 'b> {
    pub fn new(source: &'a Source<'b>, copy: &'a Copy, variables: &'a [Value]) -> Self {
        Self { source, copy, variables, known: RefCell::default() }
    }

    pub fn holds(&self, pred: PredId) -> Set {
        self.holds_in(pred, &Around::default())
    }

    fn holds_in(&self, pred: PredId, around: &Around<'_>) -> Set {
        let facts = self.source.core.terms.pred_facts(pred);
        if self.source.logic.check().is_err() {
            return Set::NONE;
        }
        if facts.atoms <= FEW_ATOMS || facts.has_history {
            return self.work_out(pred, around);
        }
        if let Some(&known) = self.known.borrow().get(&pred) {
            return known;
        }
        let set = self.work_out(pred, around);
        self.known.borrow_mut().insert(pred, set);
        set
    }

    fn work_out(&self, pred: PredId, around: &Around<'_>) -> Set {
        let (logic, past) = (self.source.logic, &self.copy.past);
        let part = |&part: &PredId| descend(|| self.holds_in(part, around));
        let read = |side| self.read_in(side, around);
        match self.source.core.terms[pred] {
            Pred::Constant(truth) => Set::of(truth),
            Pred::Test(field, pattern) => logic.matches(logic.read(&self.copy.fields, field), pattern),
            Pred::Local(local, low, high) => {
                Set::of(past.locals.get(&local).is_some_and(|value| (low..=high).contains(value)))
            }
            Pred::Compare(left, Order::Equal, right) => logic.equal(self.amount(left), self.amount(right)),
            Pred::Compare(left, Order::Less, right) => logic.less(self.amount(left), self.amount(right)),
            Pred::Not(inner) => {
                let (joinable, joinable_if_negated) = (around.joinable_if_negated, around.joinable);
                !descend(|| self.holds_in(inner, &Around { joinable, joinable_if_negated, ..around.clone() }))
            }
            Pred::And(ref parts) => logic.all(parts.iter().map(part)),
            Pred::Or(ref parts) => logic.any(parts.iter().map(part)),
            Pred::Last(_) | Pred::Since(..) => Set::of(past.remembers(pred)),
            Pred::Earlier(past, field, pattern) => {
                logic.matches(read(Side { of: Some(past), field }), pattern)
            }
            Pred::Same(a, b, are_equal) => logic.same(read(a), read(b), are_equal),
            Pred::Seen(past, condition) => match around.joinable {
                Some(count) if self.depends_on_candidates(condition, around) => {
                    self.with_candidate(past, condition, count, around.clone())
                }
                _ => self.search(past, condition, true, around).set,
            },
            Pred::Latest(past, condition, then) => {
                let (found, mut inside) = (self.search(past, condition, false, around), around.clone());
                let set = found.set;
                inside.found.push((past.found(), found));
                logic.and(set, descend(|| self.holds_in(then, &inside)))
            }
            Pred::Ask(..) | Pred::After(..) => {
                unreachable!("only the compiler makes these, in its own terms")
            }
        }
    }

    fn depends_on_candidates(&self, pred: PredId, around: &Around<'_>) -> bool {
        around.candidates.iter().any(|&(past, _)| self.source.mentions(pred, past))
    }

    /// The condition, of a new candidate.
    fn with_candidate(
        &self,
        past: PastId,
        condition: PredId,
        count: &Cell<usize>,
        mut around: Around<'_>,
    ) -> Set {
        let (Source { logic, core, .. }, mut counted) = (self.source, count.get());
        let (owner, is_of_kind) = logic.candidate(&mut counted, core.provenance.pasts[past.0 as usize].0);
        count.set(counted);
        around.candidates.push((past, owner));
        logic.and(is_of_kind, descend(|| self.holds_in(condition, &around)))
    }

    fn search(&self, past: PastId, condition: PredId, may_join: bool, around: &Around<'_>) -> Found {
        if self.depends_on_candidates(condition, around) {
            self.source
                .logic
                .stop("a search depends on each candidate of another, which no tables can express");
        }
        let count = Cell::new(0);
        let inside =
            Around { found: around.found.clone(), joinable: may_join.then_some(&count), ..Around::default() };
        self.source.logic.search(self.with_candidate(past, condition, &count, inside))
    }

    pub fn latest(&self, past: PastId, condition: PredId) -> Found {
        self.search(past, condition, false, &Around::default())
    }

    pub fn read(&self, side: Side) -> Reading {
        self.read_in(side, &Around::default())
    }

    fn read_in(&self, Side { of, field }: Side, around: &Around<'_>) -> Reading {
        let logic = self.source.logic;
        let Some(past) = of else { return logic.read(&self.copy.fields, field) };
        if let Some(&(_, owner)) = around.candidates.iter().rfind(|(name, _)| *name == past) {
            return logic.field(owner, field);
        }
        let found = around.found.iter().rfind(|(name, _)| *name == past).map(|(_, found)| found);
        found.or(self.copy.found.get(&past)).map_or(Reading::MISSING, |found| logic.recall(found, field))
    }

    pub fn amount(&self, amount: AmountId) -> Value {
        let logic = self.source.logic;
        self.source.core.terms.amounts.fold(amount, |part| match part {
            Part::Constant(value) => logic.constant(value),
            Part::Variable(counter) => {
                let value = self.copy.past.counters.get(&counter).copied();
                value.unwrap_or_else(|| logic.constant(counter.initial))
            }
            Part::Shared(variable) => self.variables[variable.0 as usize],
            Part::Length => logic.unknown(Number::Length.word()),
            Part::Apply(operator, left, right) => logic.apply(operator, left, right),
        })
    }
}
