//! Predicates as sets of entering packets, for a copy in one guise.

use rustc_hash::FxHashMap;

use super::counters::Counters;
use super::guise::{Guise, Tallies, Value};
use super::model::Answers;
use super::step::Step;
use crate::amount::{AmountId, Order, Part};
use crate::diagram::{Node, Variable};
use crate::options::descend;
use crate::tables::ValueId;
use crate::term::{Pred, PredId, Side};
use crate::{Field, Pattern};

/// What a question's answer depends on. Within a step, equal questions have equal answers.
#[derive(PartialEq, Eq, Hash)]
pub(super) enum Question {
    /// The last part of each says which writes have run.
    Truth(PredId, Guise, u32),
    Amount(AmountId, Tallies, u32),
    /// One that is like no other.
    Fresh(usize),
}

/// What is known of an expression, from the most to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Estimate {
    Exactly(u64),
    /// It depends on the network or on `length`.
    Asked,
    /// It depends on an answer that was not kept.
    Lost,
}

impl Step<'_, '_> {
    pub fn holds(&mut self, pred: PredId, guise: &Guise) -> Node {
        self.truth(pred, guise, &mut FxHashMap::default())
    }

    fn truth(&mut self, pred: PredId, guise: &Guise, known: &mut FxHashMap<PredId, Node>) -> Node {
        let rules = self.rules;
        match rules.terms[pred] {
            Pred::Constant(truth) => Node::from_bool(truth),
            Pred::Test(field, pattern) => self.matches(self.read(guise, field), field, pattern),
            Pred::Local(local, low, high) => {
                guise.locals.get(local).map_or(Node::NO, |value| self.between(value, low, high))
            }
            Pred::Compare(left, order, right) => self.compare(pred, (left, order, right), guise),
            Pred::Not(inner) => {
                let inner = descend(|| self.truth(inner, guise, known));
                self.store.diagrams.not(inner)
            }
            Pred::And(ref parts) | Pred::Or(ref parts) => known.get(&pred).copied().unwrap_or_else(|| {
                let is_or = matches!(rules.terms[pred], Pred::Or(_));
                let (decisive, mut sets) = (Node::from_bool(is_or), Vec::new());
                for &part in parts.iter() {
                    match descend(|| self.truth(part, guise, known)) {
                        set if set == decisive => return *known.entry(pred).or_insert(decisive),
                        set => sets.push(set),
                    }
                }
                let diagrams = &mut self.store.diagrams;
                *known.entry(pred).or_insert(if is_or { diagrams.any(sets) } else { diagrams.all(sets) })
            }),
            Pred::Last(_) | Pred::Since(..) => {
                match (rules.formulas.binary_search(&pred), &rules.terms[pred]) {
                    (Ok(bit), _) => Node::from_bool(guise.memory[bit]),
                    // What is not remembered is read only at the first record.
                    (Err(_), &Pred::Since(_, now)) => descend(|| self.truth(now, guise, known)),
                    (Err(_), _) => Node::NO,
                }
            }
            Pred::Same(Side { of: None, field: a }, Side { of: None, field: b }, are_equal) => {
                self.same(pred, [a, b], are_equal, guise)
            }
            Pred::Seen(..) | Pred::Latest(..) if matches!(rules.answers, Answers::AtFirst { .. }) => Node::NO,
            Pred::Earlier(..) | Pred::Same(..) | Pred::Seen(..) | Pred::Latest(..) => {
                self.ask_whether(pred, guise)
            }
            Pred::Ask(..) | Pred::After(..) => {
                unreachable!("only the compiler makes these, in its own terms")
            }
        }
    }

    pub fn read(&self, guise: &Guise, field: Field) -> Value {
        if field == Field::Switch { Value::constant(self.switch.0.into()) } else { guise.read(field) }
    }

    pub fn has(&mut self, field: Field) -> Node {
        if field.is_optional() { self.store.diagrams.test(field, Pattern::PRESENT) } else { Node::YES }
    }

    fn matches(&mut self, value: Value, field: Field, pattern: Pattern) -> Node {
        match (value, pattern.as_range(field)) {
            (Value::Entered(variable), _) => self.store.diagrams.matching(variable, pattern),
            (_, Some((low, high))) => self.between(value, low, high),
            (Value::Known(holder, number), _) if pattern.matches(Some(number)) => self.has(holder),
            (Value::Known(..), _) => Node::NO,
            (Value::Open(holder, question), _) => {
                let both =
                    vec![self.has(holder), self.store.diagrams.matching(Variable::answer(question), pattern)];
                self.store.diagrams.all(both)
            }
        }
    }

    pub fn between(&mut self, value: Value, low: u128, high: u128) -> Node {
        match value {
            Value::Known(holder, number) if (low..=high).contains(&number) => self.has(holder),
            Value::Entered(variable) if low <= variable.field.all_ones() => {
                let pattern = Pattern::range(variable.field, low, high.min(variable.field.all_ones()));
                self.store.diagrams.matching(variable, pattern)
            }
            Value::Open(holder, question) => {
                let both = vec![self.has(holder), self.answered(question, low, high)];
                self.store.diagrams.all(both)
            }
            _ => Node::NO,
        }
    }

    /// Two fields of one packet can be compared only if one of them is known.
    fn same(&mut self, pred: PredId, fields: [Field; 2], are_equal: bool, guise: &Guise) -> Node {
        let equal = match fields.map(|field| self.read(guise, field)) {
            [Value::Known(_, number), other] | [other, Value::Known(_, number)] => {
                self.between(other, number, number)
            }
            [a, b] if a == b => Node::YES,
            _ => self.ask_whether(pred, guise),
        };
        let wanted = if are_equal { equal } else { self.store.diagrams.not(equal) };
        let all = vec![wanted, self.has(fields[0]), self.has(fields[1])];
        self.store.diagrams.all(all)
    }

    pub fn estimate(&self, amount: AmountId, guise: &Guise) -> Estimate {
        let rules = self.rules;
        rules.terms.amounts.fold(amount, |part| match (part, rules.answers) {
            (Part::Constant(value), _) => Estimate::Exactly(value),
            (Part::Variable(counter), _) => {
                Counters::read(&guise.tallies, counter).map_or(Estimate::Lost, Estimate::Exactly)
            }
            (Part::Length, Answers::AtFirst { length }) => Estimate::Exactly(length),
            (Part::Shared(id), Answers::AtFirst { .. }) => {
                Estimate::Exactly(rules.cx.core.variables[id.0 as usize].initial)
            }
            (Part::Length | Part::Shared(_), _) => Estimate::Asked,
            (Part::Apply(operator, Estimate::Exactly(a), Estimate::Exactly(b)), _) => {
                Estimate::Exactly(operator.saturating(a, b))
            }
            (Part::Apply(_, a, b), _) => a.max(b),
        })
    }

    fn compare(
        &mut self,
        pred: PredId,
        (left, order, right): (AmountId, Order, AmountId),
        guise: &Guise,
    ) -> Node {
        let (asked, low, high) = match (self.estimate(left, guise), order, self.estimate(right, guise)) {
            (Estimate::Exactly(a), _, Estimate::Exactly(b)) => return Node::from_bool(order.holds(a, b)),
            (_, Order::Less, Estimate::Exactly(0)) | (Estimate::Exactly(u64::MAX), Order::Less, _) => {
                return Node::NO;
            }
            (Estimate::Asked, Order::Equal, Estimate::Exactly(value)) => (left, value, value),
            (Estimate::Exactly(value), Order::Equal, Estimate::Asked) => (right, value, value),
            (Estimate::Asked, Order::Less, Estimate::Exactly(bound)) => (left, 0, bound - 1),
            (Estimate::Exactly(bound), Order::Less, Estimate::Asked) => {
                let question = self.ask(Question::Amount(right, guise.tallies.clone(), self.epoch));
                let at_most = self.answered(question, 0, bound.into());
                return self.store.diagrams.not(at_most);
            }
            _ => return self.ask_whether(pred, guise),
        };
        let question = self.ask(Question::Amount(asked, guise.tallies.clone(), self.epoch));
        self.answered(question, low.into(), high.into())
    }

    fn ask_whether(&mut self, pred: PredId, guise: &Guise) -> Node {
        // The guise does not say which earlier packet was found, nor what a lost value is.
        let is_vague = self.recalls > 0 || guise.tallies.values().any(|value| value.is_none());
        let question = if is_vague {
            self.ask_anew()
        } else {
            self.ask(Question::Truth(pred, guise.clone(), self.epoch))
        };
        self.answered(question, 1, 1)
    }

    pub fn ask_anew(&mut self) -> ValueId {
        self.ask(Question::Fresh(self.questions.len()))
    }

    fn ask(&mut self, question: Question) -> ValueId {
        ValueId(self.questions.insert_full(question).0 as u32)
    }

    pub fn answered(&mut self, question: ValueId, low: u128, high: u128) -> Node {
        self.store.diagrams.matching(Variable::answer(question), Pattern::range(Field::Answer, low, high))
    }
}
