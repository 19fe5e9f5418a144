//! Variables: their expressions, comparisons and assignments, and the blocks on links.

use super::value::{Scalar, Value};
use super::{Elaborator, mistyped};
use crate::Pattern;
use crate::amount::{Amount, AmountId, Counter, Operator, Order};
use crate::error::{ErrorKind, Problem, Result};
use crate::field::Notation;
use crate::source::Span;
use crate::syntax::Literal;
use crate::syntax::ast::{Comparison, ExprId, ExprKind};
use crate::term::{Pred, PredId, Side, Term, TermId};
use crate::topology::Attributes;

fn as_number(value: &Value) -> Option<u128> {
    match *value {
        Value::Scalar(Scalar::Literal(Literal { notation: Notation::Decimal | Notation::Hex, value })) => {
            Some(value)
        }
        _ => None,
    }
}

impl Elaborator<'_> {
    pub fn declare_counter(&mut self, name: Span, initial: u64) -> Value {
        let id = self.new_local(name);
        Value::Amount(self.terms.amounts.add(Amount::Variable(Counter { id, initial })))
    }

    pub fn amount_of(&mut self, value: &Value, span: Span) -> Result<AmountId> {
        match (value, as_number(value).map(u64::try_from)) {
            (Value::Amount(amount), _) => Ok(*amount),
            (_, Some(Ok(number))) => Ok(self.terms.amounts.add(Amount::Constant(number))),
            (_, Some(Err(_))) => {
                Err(mistyped(span, "this number is too wide for a variable, which has 64 bits"))
            }
            _ => Err(value.mismatch("a number or a variable", span)),
        }
    }

    fn amount(&mut self, expr: ExprId) -> Result<AmountId> {
        let value = self.evaluate(expr)?;
        self.amount_of(&value, self.span(expr))
    }

    /// The variable that a value is, if it is one.
    pub fn counter(&self, value: &Value) -> Option<Counter> {
        let Value::Amount(amount) = *value else { return None };
        if let Amount::Variable(counter) = self.terms.amounts[amount] { Some(counter) } else { None }
    }

    pub fn arithmetic(
        &mut self,
        operator: Operator,
        left: ExprId,
        right: ExprId,
        span: Span,
    ) -> Result<Value> {
        let (a, b) = (self.evaluate(left)?, self.evaluate(right)?);
        match (operator, as_number(&a), as_number(&b)) {
            (Operator::Divide, _, Some(0)) => Err(mistyped(span, "division by zero")),
            (_, Some(a), Some(b)) => {
                // Sums of addresses are wider than variables, but what fits a variable saturates like one.
                let limit = if a.max(b) > u64::MAX.into() { u128::MAX } else { u64::MAX.into() };
                Ok(Value::Scalar(Scalar::number(operator.apply(a, b, limit))))
            }
            (Operator::Multiply, None, None) | (Operator::Divide, _, None) => {
                Err(mistyped(span, "a variable can be multiplied or divided only by a constant"))
            }
            _ => {
                let (a, b) = (self.amount_of(&a, self.span(left))?, self.amount_of(&b, self.span(right))?);
                Ok(Value::Amount(self.terms.amounts.add(Amount::Apply(operator, a, b))))
            }
        }
    }

    /// `x := e`, or with an operator `x += e` and `x -= e`.
    pub fn compute(
        &mut self,
        target: &Value,
        operator: Option<Operator>,
        left: ExprId,
        right: ExprId,
    ) -> Result<Value> {
        if let Value::Amount(amount) = *target
            && let Amount::Shared(variable) = self.terms.amounts[amount]
        {
            let amount = self.amount(right)?;
            return Ok(self.write(variable, operator, amount, self.span(left).to(self.span(right))));
        }
        let counter = self.counter(target).ok_or_else(|| target.mismatch("a variable", self.span(left)))?;
        let mut amount = self.amount(right)?;
        if let Some(operator) = operator {
            let old = self.terms.amounts.add(Amount::Variable(counter));
            amount = self.terms.amounts.add(Amount::Apply(operator, old, amount));
        }
        Ok(self.made(Term::Compute(counter, amount)))
    }

    pub fn equal_amounts(&mut self, subject: &Value, left: ExprId, right: ExprId) -> Result<PredId> {
        let (subject, value) = (self.amount_of(subject, self.span(left))?, self.evaluate(right)?);
        let mut alternatives = Vec::new();
        for (element, span) in super::value::elements(&value, self.span(right)) {
            alternatives.push(match *element {
                Value::Range(low, high) => {
                    let (low, high) = (
                        self.amount_of(&Value::Scalar(low), span)?,
                        self.amount_of(&Value::Scalar(high), span)?,
                    );
                    let outside =
                        [self.ordered(subject, Order::Less, low), self.ordered(high, Order::Less, subject)];
                    let outside = self.terms.pred(Pred::Or(outside.into()));
                    self.terms.not(outside)
                }
                _ => {
                    let other = self.amount_of(element, span)?;
                    self.ordered(subject, Order::Equal, other)
                }
            });
        }
        Ok(self.terms.pred(Pred::Or(alternatives.into())))
    }

    fn ordered(&mut self, left: AmountId, order: Order, right: AmountId) -> PredId {
        match (self.terms.amounts.constant(left), self.terms.amounts.constant(right)) {
            (Some(left), Some(right)) => self.terms.pred(Pred::Constant(order.holds(left, right))),
            _ => self.terms.pred(Pred::Compare(left, order, right)),
        }
    }

    pub fn compare(&mut self, comparison: Comparison, left: ExprId, right: ExprId) -> Result<PredId> {
        let subject = self.subject(left)?;
        if let Some(side) = subject.as_side() {
            return self.compare_field(side, comparison, right);
        }
        let (a, b) = (self.amount_of(&subject, self.span(left))?, self.amount(right)?);
        let (smaller, greater) = match comparison {
            Comparison::Less | Comparison::AtLeast => (a, b),
            Comparison::Greater | Comparison::AtMost => (b, a),
        };
        let is_less = self.ordered(smaller, Order::Less, greater);
        Ok(if matches!(comparison, Comparison::Less | Comparison::Greater) {
            is_less
        } else {
            self.terms.not(is_less)
        })
    }

    fn compare_field(&mut self, side: Side, comparison: Comparison, right: ExprId) -> Result<PredId> {
        let field = side.field;
        let bound = self.field_value(field, right)?;
        // No VLAN is not a great VLAN, and a query is not a great port.
        let greatest = field.greatest_number();
        let range = match comparison {
            Comparison::Less => bound.checked_sub(1).map(|high| (0, high.min(greatest))),
            Comparison::AtMost => Some((0, bound.min(greatest))),
            Comparison::Greater => bound.checked_add(1).map(|low| (low, greatest)),
            Comparison::AtLeast => Some((bound, greatest)),
        };
        let Some((low, high)) = range.filter(|(low, high)| low <= high) else { return Ok(PredId::FALSE) };
        Ok(self.noted_test(side.test(Pattern::range(field, low, high)), right))
    }

    /// `default(attribute, value)`.
    pub fn attribute_or(&mut self, name: ExprId, otherwise: ExprId) -> Result<Value> {
        let is_name = matches!(self.module.ast[name].kind, ExprKind::Name);
        let attributes = self.scope.attributes.as_ref().filter(|_| is_name);
        let misplaced = || {
            mistyped(self.span(name), "`default` takes an attribute's name, in the block after a graph file")
        };
        match attributes.ok_or_else(misplaced)?.values.get(self.text(name)) {
            Some(&number) => Ok(Value::Scalar(Scalar::number(number.into()))),
            _ => self.evaluate(otherwise),
        }
    }

    /// The value of a link's attribute, if the graph file has one of this name on any link.
    pub fn attribute(&self, span: Span) -> Option<Result<Value>> {
        let (name, attributes) = (self.sources.text(span), self.scope.attributes.as_ref()?);
        let missing = || {
            let problem =
                Problem::new(ErrorKind::Topology, format!("a link has no number for `{name}`")).at(span);
            problem
                .also(attributes.span, "this one")
                .help(format!("`default({name}, 1)` gives such links a value"))
        };
        let number = |&number: &u64| Value::Scalar(Scalar::number(number.into()));
        attributes.names.contains(name).then(|| attributes.values.get(name).map(number).ok_or_else(missing))
    }

    /// The block of a link, which sees every definition of the program.
    pub fn link_block(&mut self, block: ExprId, attributes: Option<Attributes>) -> Result<TermId> {
        let visible = std::mem::replace(&mut self.scope.visible, self.module.definitions.len());
        self.scope.attributes = attributes;
        // Without lines of their own, blocks that say the same are the same term.
        let row_line = self.row_line.replace(self.sources.line(self.span(block)));
        let term = self.policy(block);
        self.row_line = row_line;
        (self.scope.visible, self.scope.attributes) = (visible, None);
        let term = term?;
        let mut pending = vec![term];
        let mut seen = rustc_hash::FxHashSet::default();
        while let Some(part) = pending.pop() {
            match &self.terms[part] {
                _ if !seen.insert(part) => {}
                Term::Filter(..) | Term::Compute(..) => {}
                whole @ (Term::Seq(_) | Term::First(_) | Term::Recall(..)) => {
                    whole.for_each_part(|part| pending.push(part))
                }
                _ => {
                    return Err(mistyped(
                        self.span(block),
                        "a link's block can only make tests and assign packet variables",
                    ));
                }
            }
        }
        Ok(term)
    }
}
