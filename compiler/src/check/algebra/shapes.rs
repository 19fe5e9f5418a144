//! Numbers for terms that are written alike, apart from their lines and their names for earlier packets.
//!
//! They say when two questions are the same, also between two programs.

use rustc_hash::FxHashMap;

use crate::Field;
use crate::amount::{AmountId, Part};
use crate::elaborate::Core;
use crate::options::descend;
use crate::tables::Destination;
use crate::term::{Interner, LocalSource, PastId, Pred, PredId, Side, Term, TermId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ShapeId(pub u32);

/// Each shape, spelled with the numbers of its parts.
pub(super) type Shapes = Interner<String>;

pub(super) struct Shaper<'a> {
    core: &'a Core,
    shapes: &'a mut Shapes,
    /// The earlier packets that have names here, the innermost last.
    pub scope: Vec<PastId>,
    preds: FxHashMap<(PredId, Vec<PastId>), ShapeId>,
    terms: FxHashMap<(TermId, Vec<PastId>), ShapeId>,
}

impl<'a> Shaper<'a> {
    pub fn new(core: &'a Core, shapes: &'a mut Shapes) -> Self {
        Self { core, shapes, scope: Vec::new(), preds: FxHashMap::default(), terms: FxHashMap::default() }
    }

    pub fn number(&mut self, spelling: String) -> ShapeId {
        ShapeId(self.shapes.insert_full(spelling).0 as u32)
    }

    /// How many names lie within this one's scope.
    fn name(&self, past: PastId) -> Option<usize> {
        self.scope.iter().rev().position(|&other| other == past)
    }

    fn within<T>(&mut self, past: PastId, spell: impl FnOnce(&mut Self) -> T) -> T {
        self.scope.push(past);
        let spelled = spell(self);
        self.scope.pop();
        spelled
    }

    /// A search among the earlier packets.
    pub fn search(&mut self, past: PastId, condition: PredId) -> String {
        let (kind, _) = self.core.provenance.pasts[past.0 as usize];
        format!("{kind:?} {:?}", self.within(past, |this| this.pred(condition)))
    }

    /// The query or pipe that a value of `port` stands for, since each program numbers its own.
    fn sink(&self, field: Field, value: u128) -> String {
        match Destination::from_value(value) {
            Destination::Sink(sink) if field == Field::Port => {
                format!("{:?}", self.core.sinks.get(sink.0 as usize))
            }
            _ => String::new(),
        }
    }

    fn amount(&mut self, amount: AmountId) -> ShapeId {
        let core = self.core;
        core.terms.amounts.fold(amount, |part| {
            self.number(match part {
                Part::Constant(value) => value.to_string(),
                Part::Variable(counter) => format!("{counter:?}"),
                Part::Shared(variable) => format!("{:?}", core.variables[variable.0 as usize]),
                Part::Length => "length".into(),
                Part::Apply(operator, left, right) => format!("{operator:?} {left:?} {right:?}"),
            })
        })
    }

    pub fn pred(&mut self, pred: PredId) -> ShapeId {
        let key = (pred, self.scope.clone());
        if let Some(&known) = self.preds.get(&key) {
            return known;
        }
        let spelling = descend(|| self.spell_pred(pred));
        let shape = self.number(spelling);
        *self.preds.entry(key).or_insert(shape)
    }

    fn spell_pred(&mut self, pred: PredId) -> String {
        let core = self.core;
        match &core.terms[pred] {
            &Pred::Test(field, pattern) => {
                format!("{field} {pattern:?} {}", self.sink(field, pattern.fixed_bits(field).0))
            }
            &Pred::Compare(left, order, right) => {
                format!("{:?} {order:?} {:?}", self.amount(left), self.amount(right))
            }
            &Pred::Earlier(past, field, pattern) => format!("{:?}.{field} {pattern:?}", self.name(past)),
            &Pred::Same(a, b, are_equal) => {
                let mut sides = [a, b].map(|Side { of, field }| (of.map(|past| self.name(past)), field));
                sides.sort_unstable();
                format!("same {sides:?} {are_equal}")
            }
            &Pred::Seen(past, condition) | &Pred::Latest(past, condition, PredId::TRUE) => {
                format!("seen {}", self.search(past, condition))
            }
            &Pred::Latest(past, condition, then) => {
                format!(
                    "latest {} {:?}",
                    self.search(past, condition),
                    self.within(past.found(), |this| this.pred(then))
                )
            }
            plain @ (Pred::Constant(_) | Pred::Local(..) | Pred::Ask(..)) => format!("{plain:?}"),
            whole @ (Pred::Not(_)
            | Pred::And(_)
            | Pred::Or(_)
            | Pred::Last(_)
            | Pred::Since(..)
            | Pred::After(..)) => {
                let mut parts = Vec::from_iter(whole.parts().into_iter().map(|part| self.pred(part).0));
                if matches!(whole, Pred::And(_) | Pred::Or(_)) {
                    parts.sort_unstable();
                }
                format!("predicate {:?} {parts:?}", std::mem::discriminant(whole))
            }
        }
    }

    pub fn term(&mut self, term: TermId) -> ShapeId {
        let key = (term, self.scope.clone());
        if let Some(&known) = self.terms.get(&key) {
            return known;
        }
        let spelling = descend(|| self.spell_term(term));
        let shape = self.number(spelling);
        *self.terms.entry(key).or_insert(shape)
    }

    fn spell_term(&mut self, term: TermId) -> String {
        let whole = &self.core.terms[term];
        let own = match *whole {
            Term::Recall(past, condition, body) => {
                return format!(
                    "recall {} {:?}",
                    self.search(past, condition),
                    self.within(past.found(), |this| this.term(body))
                );
            }
            Term::Assign(field, value, _) => format!("{field} {value} {}", self.sink(field, value)),
            Term::AssignFrom(field, past, source, _) => format!("{field} {:?}.{source}", self.name(past)),
            Term::SetLocal(local, LocalSource::Earlier(past, field)) => {
                format!("{local:?} {:?}.{field}", self.name(past))
            }
            Term::SetLocal(local, source) => format!("{local:?} {source:?}"),
            Term::Compute(counter, amount) => format!("{counter:?} {:?}", self.amount(amount)),
            Term::Link(from, to, _) => format!("{from} {to}"),
            Term::Route(weight, _) => format!("{weight:?}"),
            Term::Write(write) => {
                let variable = &self.core.variables[write.variable.0 as usize];
                format!("{:?} {variable:?} {:?} {:?}", write.site, write.change, self.amount(write.amount))
            }
            _ => String::new(),
        };
        let mut parts = Vec::new();
        whole.for_each_test(|pred| parts.push(self.pred(pred).0));
        whole.for_each_part(|part| parts.push(self.term(part).0));
        format!("term {:?} {own} {parts:?}", std::mem::discriminant(whole))
    }
}
