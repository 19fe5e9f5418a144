//! The meaning of each form of expression.

use std::sync::Arc;

use super::value::{Local, Scalar, Value, elements};
use super::{Elaborator, mistyped};
use crate::error::Result;
use crate::source::Span;
use crate::syntax::ast::{self, Binary, ExprId, ExprKind, List, Unary};
use crate::term::{LocalSource, Pred, PredId, Row, Term};
use crate::{Field, Location, Pattern, SwitchId};

impl Elaborator<'_> {
    pub fn expression(&mut self, expr: ExprId) -> Result<Value> {
        let ast = &self.module.ast;
        let span = ast[expr].span;
        match ast[expr].kind {
            ExprKind::Name | ExprKind::Local => self.name(span),
            ExprKind::Literal(literal) => Ok(Value::Scalar(Scalar::Literal(ast[literal]))),
            ExprKind::Text(ref text) => Ok(Value::Text(text.as_ref().into())),
            ExprKind::Call(ref parts) => self.call(parts[0], &parts[1..], span),
            ExprKind::Unary(Unary::Filter, operand) => self.predicate(operand).map(Value::Pred),
            ExprKind::Unary(Unary::Not, operand) => {
                self.predicate(operand).map(|a| Value::Pred(self.terms.not(a)))
            }
            ExprKind::Unary(Unary::Star, operand) => {
                self.policy(operand).map(|body| self.made(Term::Star(body)))
            }
            ExprKind::Binary(operator, left, right) => self.binary(operator, left, right, span),
            ExprKind::List(list, ref operands) => self.list(list, operands),
            ExprKind::First(ref rows) => {
                let rows = rows.iter().map(|row| self.row(row)).collect::<Result<_>>()?;
                Ok(self.made(Term::First(rows)))
            }
            ExprKind::For { name, values, body } => self.repeat(name, values, body),
            ExprKind::Member(packet, field) => self.member(packet, field),
            ExprKind::Seen(ref binders, condition) => self.seen(binders, condition).map(Value::Pred),
            ExprKind::Latest { binder, condition, then } => {
                self.latest(expr, binder, condition, then).map(Value::Pred)
            }
            ExprKind::Bind { is_mutable, local, value, body } => self.bind(is_mutable, local, value, body),
        }
    }

    pub fn made(&mut self, term: Term) -> Value {
        Value::Policy(self.terms.term(term))
    }

    fn list(&mut self, list: List, operands: &[ExprId]) -> Result<Value> {
        let operands = operands.iter().copied();
        match list {
            List::Union | List::Sequence => {
                let parts = operands.map(|operand| self.policy(operand)).collect::<Result<Arc<_>>>()?;
                Ok(self.made(if list == List::Union { Term::Union(parts) } else { Term::Seq(parts) }))
            }
            List::Or | List::And => {
                let parts = operands.map(|operand| self.predicate(operand)).collect::<Result<Arc<_>>>()?;
                Ok(Value::Pred(self.terms.pred(if list == List::Or {
                    Pred::Or(parts)
                } else {
                    Pred::And(parts)
                })))
            }
            List::Set => {
                let mut all = Vec::new();
                for operand in operands {
                    let (value, known) = (self.evaluate(operand)?, all.len());
                    all.extend(
                        elements(&value, self.span(operand)).map(|(element, span)| (element.clone(), span)),
                    );
                    self.spend(all.len() - known, self.span(operand))?;
                }
                Ok(Value::Set(all.into()))
            }
        }
    }

    fn row(&mut self, row: &ast::Row) -> Result<Row> {
        let line = Some(self.sources.line(self.span(row.condition.unwrap_or(row.body))));
        let guard = row.condition.map_or(Ok(PredId::TRUE), |condition| self.predicate(condition))?;
        let outer = std::mem::replace(&mut self.row_line, line);
        let body = self.body_after(row.condition, row.body);
        self.row_line = outer;
        Ok(Row { guard, body: body?, line })
    }

    fn binary(&mut self, operator: Binary, left: ExprId, right: ExprId, span: Span) -> Result<Value> {
        Ok(match operator {
            Binary::Equal | Binary::NotEqual => {
                Value::Pred(self.test(left, right, operator == Binary::NotEqual)?)
            }
            Binary::Assign => self.assignment(left, right, span)?,
            Binary::Link => {
                let link = Term::Link(self.location(left)?, self.location(right)?, self.line(span));
                self.placed(link, span)
            }
            Binary::While => {
                let (condition, line) = (self.predicate(left)?, self.line(span));
                let (body, otherwise) = (self.policy(right)?, self.terms.not(condition));
                let [go_on, stop] =
                    [condition, otherwise].map(|pred| self.terms.term(Term::Filter(pred, line)));
                let round = self.terms.term(Term::Seq([go_on, body].into()));
                let rounds = self.terms.term(Term::Star(round));
                self.made(Term::Seq([rounds, stop].into()))
            }
            Binary::At => {
                let switch = SwitchId(self.field_value(Field::Switch, left)? as u64);
                let port = self.scalar(right)?;
                Value::Location(Location { switch, port: self.physical_port(port, self.span(right))? })
            }
            Binary::Mask => Value::Masked(self.scalar(left)?, self.scalar(right)?),
            Binary::Range => Value::Range(self.scalar(left)?, self.scalar(right)?),
            Binary::Arithmetic(operator) => self.arithmetic(operator, left, right, span)?,
            Binary::Compare(comparison) => Value::Pred(self.compare(comparison, left, right)?),
            Binary::Update(operator) => {
                let target = self.subject(left)?;
                self.compute(&target, Some(operator), left, right)?
            }
        })
    }

    pub fn location(&mut self, expr: ExprId) -> Result<Location> {
        match self.evaluate(expr)? {
            Value::Location(location) => Ok(location),
            other => Err(other.mismatch("a location such as `1@2`", self.span(expr))),
        }
    }

    fn test(&mut self, left: ExprId, right: ExprId, is_negated: bool) -> Result<PredId> {
        let subject = self.subject(left)?;
        if matches!(subject, Value::Amount(_) | Value::Scalar(Scalar::Literal(_))) {
            let equal = self.equal_amounts(&subject, left, right)?;
            return Ok(if is_negated { self.terms.not(equal) } else { equal });
        }
        let value = self.evaluate(right)?;
        let side = subject.as_side();
        if let (Some(a), Some(b)) = (side, value.as_side()) {
            return self.same(a, b, !is_negated, self.span(left).to(self.span(right)));
        }
        let present = match (&subject, side) {
            (_, Some(side)) => side.test(Pattern::PRESENT),
            (Value::Local(local), _) => Pred::Local(local.id, 0, u128::MAX),
            (other, _) => return Err(other.mismatch("a field", self.span(left))),
        };
        let mut alternatives = Vec::new();
        for (element, span) in elements(&value, self.span(right)) {
            let test = match (&subject, side) {
                (Value::Local(local), _) => self.local_test(*local, element, span)?,
                (_, Some(side)) => side.test(self.pattern(side.field, element, span)?),
                _ => continue,
            };
            if side.is_some_and(|side| element.is_short_prefix(side.field)) {
                self.provenance.short_prefix.get_or_insert(span);
            }
            alternatives.push(self.noted_test(test, left));
        }
        self.spend(alternatives.len(), self.span(right))?;
        let matches =
            if let [only] = alternatives[..] { only } else { self.terms.pred(Pred::Or(alternatives.into())) };
        if !is_negated {
            return Ok(matches);
        }
        let both = [self.terms.pred(present), self.terms.not(matches)];
        Ok(self.terms.pred(Pred::And(both.into())))
    }

    fn local_test(&self, local: Local, value: &Value, span: Span) -> Result<Pred> {
        let field = match *value {
            Value::Scalar(first) | Value::Masked(first, _) | Value::Range(first, _) => {
                holder(local.field, first)
            }
            _ => return Err(value.mismatch("a value", span)),
        };
        let range = self.pattern(field, value, span)?.as_range(field);
        let (low, high) =
            range.ok_or_else(|| mistyped(span, "a local variable takes a prefix, but no other mask"))?;
        Ok(Pred::Local(local.id, low, high))
    }

    fn assignment(&mut self, left: ExprId, right: ExprId, span: Span) -> Result<Value> {
        match self.subject(left)? {
            Value::Field(field) => {
                let value = match self.evaluate(right)? {
                    Value::Scalar(scalar) => self.fit(field, scalar, self.span(right))?,
                    Value::Earlier(past, source) => return self.assign_from(field, past, source, span),
                    other => return Err(other.mismatch("a single value", self.span(right))),
                };
                let assign = Term::Assign(field, value, self.line(span));
                Ok(if field.is_assignable() { self.made(assign) } else { self.placed(assign, span) })
            }
            target @ Value::Amount(_) => self.compute(&target, None, left, right),
            Value::Local(local) if local.is_mutable => {
                let source = self.local_source(local.field, right)?.0;
                Ok(self.made(Term::SetLocal(local.id, source)))
            }
            Value::Local(local) => {
                let problem = mistyped(span, format!("{} cannot be assigned", self.text(left)));
                let problem = problem.also(self.provenance.locals[&local.id], "declared with `let`");
                Err(problem.help("declare it with `var`"))
            }
            other => Err(other.mismatch("a field", self.span(left))),
        }
    }

    /// What a local variable is set to, and the field that this comes from.
    fn local_source(&mut self, field: Option<Field>, expr: ExprId) -> Result<(LocalSource, Option<Field>)> {
        match self.evaluate(expr)? {
            Value::Field(field) => Ok((LocalSource::Field(field), Some(field))),
            Value::Local(other) => Ok((LocalSource::Local(other.id), other.field)),
            Value::Earlier(past, field) => Ok((LocalSource::Earlier(past, field), Some(field))),
            Value::Scalar(scalar) => {
                Ok((LocalSource::Constant(self.fit(holder(field, scalar), scalar, self.span(expr))?), None))
            }
            other => Err(other.mismatch("a value or a field", self.span(expr))),
        }
    }

    fn bind(&mut self, is_mutable: bool, name: ExprId, value: ExprId, body: ExprId) -> Result<Value> {
        let (source, field) = self.local_source(None, value)?;
        let id = self.new_local(self.span(name));
        let local = Value::Local(Local { id, is_mutable, field });
        let body = self.with_binding(name, local, |this| this.policy(body))?;
        // Clearing it lets copies that differed only in the variable become one again.
        let [set, clear] =
            [source, LocalSource::Nothing].map(|source| self.terms.term(Term::SetLocal(id, source)));
        Ok(self.made(Term::Seq([set, body, clear].into())))
    }
}

/// The field whose rules apply to a value of a local variable. A plain number gets the widest.
fn holder(copied_from: Option<Field>, value: Scalar) -> Field {
    match (copied_from, value) {
        (Some(field), Scalar::Host(_)) => field,
        _ => value.natural_field().unwrap_or(Field::Ip6Dst),
    }
}
