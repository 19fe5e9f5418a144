//! What predicates and expressions mean, read straight from a packet's records and the network's history.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::History;
use crate::Headers;
use crate::amount::{AmountId, Part};
use crate::elaborate::Core;
use crate::options::descend;
use crate::term::{LocalId, PastId, Pred, PredId, Side};

pub(super) type Locals = BTreeMap<LocalId, u128>;

/// For each name of an earlier packet, its place in the history.
pub(super) type Bound = BTreeMap<PastId, usize>;

/// The network, at one point of one step.
#[derive(Clone)]
pub(super) struct Moment {
    /// How many packets the history has.
    pub packets: usize,
    /// Each switch and network variable.
    pub variables: Vec<u64>,
    pub length: u64,
}

/// One recorded state, and through it all the earlier ones.
pub(super) struct Record {
    pub headers: Headers,
    pub locals: Locals,
    pub moment: Moment,
    pub previous: Option<Rc<Record>>,
    pub known: RefCell<FxHashMap<PredId, bool>>,
}

/// A long way has too many records for each to drop the one before.
impl Drop for Record {
    fn drop(&mut self) {
        while let Some(mut previous) = self.previous.take().and_then(Rc::into_inner) {
            self.previous = previous.previous.take();
        }
    }
}

/// All that a predicate can read.
#[derive(Clone, Copy)]
pub(super) struct Scene<'a> {
    pub core: &'a Core,
    pub history: &'a History,
    pub moment: &'a Moment,
    pub headers: &'a Headers,
    pub locals: &'a Locals,
    pub bound: &'a Bound,
    pub newest: Option<&'a Record>,
    /// Where to note that a search has found a packet.
    pub has_recalled: Option<&'a Cell<bool>>,
}

impl Scene<'_> {
    pub fn holds(&self, pred: PredId) -> bool {
        let part = |&part: &PredId| descend(|| self.holds(part));
        match self.core.terms[pred] {
            Pred::Constant(truth) => truth,
            Pred::Test(field, pattern) => pattern.matches(self.headers.get(field)),
            Pred::Local(local, low, high) => {
                self.locals.get(&local).is_some_and(|value| (low..=high).contains(value))
            }
            Pred::Compare(left, order, right) => order.holds(self.amount(left), self.amount(right)),
            Pred::Not(ref inner) => !part(inner),
            Pred::And(ref parts) => parts.iter().all(part),
            Pred::Or(ref parts) => parts.iter().any(part),
            Pred::Last(a) => {
                self.newest.and_then(|newest| newest.previous.as_deref()).is_some_and(|at| self.held(a, at))
            }
            Pred::Since(a, b) => std::iter::successors(self.newest, |record| record.previous.as_deref())
                .find(|record| self.held(b, record) || !self.held(a, record))
                .is_some_and(|record| self.held(b, record)),
            Pred::Earlier(past, field, pattern) => pattern.matches(self.read(Side { of: Some(past), field })),
            Pred::Same(a, b, are_equal) => {
                self.read(a).zip(self.read(b)).is_some_and(|(a, b)| (a == b) == are_equal)
            }
            Pred::Seen(past, condition) => self.latest(past, condition).is_some(),
            Pred::Latest(past, condition, then) => {
                self.latest(past, condition).is_some_and(|found| self.holds_with(past.found(), found, then))
            }
            Pred::Ask(..) | Pred::After(..) => {
                unreachable!("only the compiler makes these, in its own terms")
            }
        }
    }

    pub fn held(&self, pred: PredId, record: &Record) -> bool {
        if let Some(&truth) = record.known.borrow().get(&pred) {
            return truth;
        }
        let Record { headers, locals, moment, .. } = record;
        let then = Scene { headers, locals, moment, bound: &Bound::new(), newest: Some(record), ..*self };
        let truth = descend(|| then.holds(pred));
        record.known.borrow_mut().insert(pred, truth);
        truth
    }

    /// The place in the history of the last packet that satisfies a condition.
    pub fn latest(&self, past: PastId, condition: PredId) -> Option<usize> {
        let (kind, _) = self.core.provenance.pasts[past.0 as usize];
        (0..self.moment.packets)
            .rfind(|&place| self.history.packets[place].0 == kind && self.holds_with(past, place, condition))
            .inspect(|_| self.has_recalled.iter().for_each(|flag| flag.set(true)))
    }

    fn holds_with(&self, past: PastId, place: usize, pred: PredId) -> bool {
        let mut bound = self.bound.clone();
        bound.insert(past, place);
        descend(|| Scene { bound: &bound, ..*self }.holds(pred))
    }

    pub fn read(&self, Side { of, field }: Side) -> Option<u128> {
        match of {
            None => self.headers.get(field),
            Some(past) => self.history.packets[*self.bound.get(&past)?].1.get(field),
        }
    }

    pub fn amount(&self, amount: AmountId) -> u64 {
        self.core.terms.amounts.fold(amount, |part| match part {
            Part::Constant(value) => value,
            Part::Variable(counter) => {
                self.locals.get(&counter.id).map_or(counter.initial, |&value| value as u64)
            }
            Part::Shared(variable) => self.moment.variables[variable.0 as usize],
            Part::Length => self.moment.length,
            Part::Apply(operator, left, right) => operator.saturating(left, right),
        })
    }
}
