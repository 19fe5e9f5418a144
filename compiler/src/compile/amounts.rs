//! Diagrams for what reads and writes variables.
//!
//! A packet variable is part of the packet's state, so it is known here. Any other is a question. Where a packet
//! variable is assigned from another kind, each answer leads to its own state. There are too many answers for that,
//! so beyond the small ones a state holds a whole [`Interval`] of them. That is exact as long as every later test
//! treats the interval alike and nothing writes it to a variable; if not, the compile is tried with finer ones.

use super::effect::{Effect, Exit, Mark};
use super::evaluate::Evaluator;
use super::state::StateId;
use crate::amount::{AmountId, Counter, Operator, Order, Part};
use crate::diagram::{Branch, Node, Variable};
use crate::tables::{Value, ValueId};
use crate::term::{AfterId, Symbol, TermId, Write};

/// The values that an expression may have, both bounds included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Interval {
    low: u64,
    high: u64,
}

impl Interval {
    const fn only(value: u64) -> Self {
        Self { low: value, high: value }
    }

    fn apply(operator: Operator, left: Self, right: Self) -> Self {
        let is_falling = matches!(operator, Operator::Subtract | Operator::Divide);
        let (least, greatest) = if is_falling { (right.high, right.low) } else { (right.low, right.high) };
        Self { low: operator.saturating(left.low, least), high: operator.saturating(left.high, greatest) }
    }

    /// As a state keeps it: a single value is itself.
    fn packed(self) -> u128 {
        u128::from(self.high - self.low) << 64 | u128::from(self.low)
    }

    fn unpacked(packed: u128) -> Self {
        Self { low: packed as u64, high: packed as u64 + (packed >> 64) as u64 }
    }
}

/// What is known of an expression in one state.
#[derive(Clone, Copy)]
struct Estimate {
    range: Interval,
    /// The question that gives its value, if it depends on the network or the frame.
    question: Option<ValueId>,
    /// A packet variable whose exact value it needs, but whose interval is all that the state holds.
    blurred: Option<Counter>,
}

impl Evaluator<'_> {
    fn estimate(&mut self, amount: AmountId, state: StateId, after: AfterId) -> Estimate {
        let state = &self.states[state];
        let mut reads = Vec::new();
        if after != AfterId::NONE {
            for variable in self.terms.amounts.shared(amount) {
                let own = self.terms.writes(after).filter(|(_, write)| write.variable == variable);
                let own: Vec<TermId> = own.map(|(id, _)| id).collect();
                reads.push((variable, self.terms.after(own)));
            }
        }
        let symbols = &mut self.terms.symbols;
        let known = |range| Estimate { range, question: None, blurred: None };
        let asked = |id, high| Estimate { question: Some(id), ..known(Interval { low: 0, high }) };
        self.terms.amounts.fold(amount, |part: Part<Estimate>| match part {
            Part::Constant(value) => known(Interval::only(value)),
            Part::Variable(counter) => {
                let range =
                    state.local(counter.id).map_or(Interval::only(counter.initial), Interval::unpacked);
                Estimate { blurred: (range.low != range.high).then_some(counter), ..known(range) }
            }
            Part::Shared(variable) => {
                let after = reads.iter().find(|read| read.0 == variable).map_or(AfterId::NONE, |read| read.1);
                asked(symbols.add(Symbol::Read(variable, after)), u64::MAX)
            }
            Part::Length => asked(symbols.value(Value::Length), u64::MAX),
            Part::Apply(operator, left, right) => {
                let range = Interval::apply(operator, left.range, right.range);
                if range.low == range.high {
                    return known(range);
                }
                let question = left.question.or(right.question).map(|_| {
                    let [a, b] = [left, right].map(|side| {
                        side.question.unwrap_or_else(|| symbols.value(Value::Constant(side.range.low.into())))
                    });
                    symbols.value(Value::Apply(operator, a, b))
                });
                Estimate { range, question, blurred: left.blurred.or(right.blurred) }
            }
        })
    }

    /// The question that gives an expression's exact value.
    fn question(&mut self, estimate: Estimate) -> ValueId {
        self.blurred = self.blurred.or(estimate.blurred);
        estimate
            .question
            .unwrap_or_else(|| self.terms.symbols.value(Value::Constant(estimate.range.low.into())))
    }

    /// A branch on a question that always has an answer, with the child for each start on. Answers that cannot
    /// be given go where 0 goes, so that they make no path of their own.
    fn by_answer(
        &mut self,
        question: ValueId,
        children: impl IntoIterator<Item = (u64, Node)>,
        greatest: u64,
    ) -> Node {
        let mut branch = Branch::new(Variable::answer(question), Node::NO);
        children.into_iter().for_each(|(start, child)| branch.push(start.into(), child));
        let first = branch.child(0);
        branch.push(u128::from(greatest) + 1, first);
        self.diagrams.insert(branch.with_absent(first))
    }

    fn answers_between(&mut self, question: ValueId, low: u64, high: u64, greatest: u64) -> Node {
        let beyond = (high < greatest).then(|| (high + 1, Node::NO));
        self.by_answer(question, [(0, Node::NO), (low, Node::YES)].into_iter().chain(beyond), greatest)
    }

    pub fn comparison(
        &mut self,
        (left, order, right): (AmountId, Order, AmountId),
        state: StateId,
        after: AfterId,
    ) -> Node {
        let (left, right) = (self.estimate(left, state, after), self.estimate(right, state, after));
        let (a, b) = (left.range, right.range);
        match order {
            Order::Less if a.high < b.low || b.high <= a.low => return Node::from_bool(a.high < b.low),
            Order::Equal if a.high < b.low || b.high < a.low => return Node::NO,
            Order::Equal if a == b && a.low == a.high => return Node::YES,
            _ => {}
        }
        let (first, second) = (self.question(left), self.question(right));
        match (order, left.question, right.question) {
            (_, None, None) => Node::NO,
            (Order::Equal, _, None) => self.answers_between(first, b.low, b.low, u64::MAX),
            (Order::Equal, None, _) => self.answers_between(second, a.low, a.low, u64::MAX),
            (Order::Less, _, None) => self.answers_between(first, 0, b.low.saturating_sub(1), u64::MAX),
            (Order::Less, None, _) => {
                self.answers_between(second, a.low.saturating_add(1), u64::MAX, u64::MAX)
            }
            _ if first == second => Node::from_bool(order == Order::Equal),
            _ => {
                let compare = self.terms.symbols.value(Value::Compare(first.min(second), first.max(second)));
                let answer = if order == Order::Equal { 1 } else { 2 * u64::from(first > second) };
                self.answers_between(compare, answer, answer, 2)
            }
        }
    }

    pub fn compute(&mut self, counter: Counter, amount: AmountId, from: StateId, after: AfterId) -> Node {
        let (estimate, horizon) = (self.estimate(amount, from, after), self.horizons.of(counter));
        let holding = |this: &mut Self, low: u64, high: u64| {
            let range = Interval { low: low.min(horizon), high: high.min(horizon) };
            let kept = (range != Interval::only(counter.initial.min(horizon))).then_some(range.packed());
            let to = this.states.changed(from, |state| state.set_local(counter.id, kept));
            this.transition(from, to)
        };
        let Interval { low, high } = estimate.range;
        if estimate.question.is_none() {
            return holding(self, low, high);
        }
        let cuts = (0..=self.precision).chain(self.horizons.thresholds());
        let mut starts: Vec<u64> =
            cuts.filter(|&cut| low < cut && cut <= high.min(horizon)).chain([low]).collect();
        starts.sort_unstable();
        starts.dedup();
        let ends = starts.iter().skip(1).map(|next| next - 1).chain([high]);
        let each = starts
            .iter()
            .zip(ends)
            .map(|(&start, end)| (if start == low { 0 } else { start }, holding(self, start, end)));
        let (children, question): (Vec<_>, _) = (each.collect(), self.question(estimate));
        self.by_answer(question, children, u64::MAX)
    }

    /// The leaf that marks a write and goes on.
    pub fn mark(&mut self, id: TermId, write: Write, state: StateId) -> Node {
        let estimate = self.estimate(write.amount, state, write.after);
        let mut amount = self.question(Estimate { blurred: None, ..estimate });
        // Only a packet that can really get here needs the exact value, and exploring finds out which can.
        if let Some(counter) = estimate.blurred {
            amount = self.terms.symbols.add(Symbol::Blurred(counter));
        }
        let (exit, origin) = (Exit::Write(Mark { write: id, amount }), self.leaves.origin(write.line));
        self.leaves.node([(Effect::PASS, origin), (Effect::exit(exit), origin)])
    }
}
