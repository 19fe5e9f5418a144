//! `seen` and `latest`, and the fields of the packets that they name.

use super::names::field_named;
use super::value::Value;
use super::{Elaborator, mistyped};
use crate::Field;
use crate::error::{ErrorKind, Problem, Result};
use crate::field::Notation;
use crate::source::Span;
use crate::syntax::ast::{Binder, ExprId, ExprKind, List, Unary};
use crate::term::{PastId, Pred, PredId, Side, Term, TermId};

impl Elaborator<'_> {
    fn new_past(&mut self, binder: Binder) -> PastId {
        self.provenance.pasts.push((binder.past, self.span(binder.name)));
        PastId(self.provenance.pasts.len() as u32 - 1)
    }

    pub fn seen(&mut self, binders: &[Binder], condition: ExprId) -> Result<PredId> {
        let outer = self.scope.bindings.len();
        let mut pasts = Vec::new();
        for &binder in binders {
            let name = self.text(binder.name);
            if self.scope.bindings[outer..].iter().any(|(other, _)| *other == name) {
                return Err(
                    Problem::new(ErrorKind::Name, "two packets have this name").at(self.span(binder.name))
                );
            }
            let past = *pasts.push_mut(self.new_past(binder));
            self.scope.bindings.push((name, Value::Past(past)));
        }
        let condition = self.predicate(condition);
        self.scope.bindings.truncate(outer);
        Ok(pasts.into_iter().rev().fold(condition?, |inner, past| self.terms.pred(Pred::Seen(past, inner))))
    }

    pub fn latest(
        &mut self,
        expr: ExprId,
        binder: Binder,
        condition: ExprId,
        then: Option<ExprId>,
    ) -> Result<PredId> {
        let (candidate, found) = (self.new_past(binder), self.new_past(binder));
        let condition =
            self.with_binding(binder.name, Value::Past(candidate), |this| this.predicate(condition))?;
        let then = self.with_binding(binder.name, Value::Past(found), |this| {
            then.map_or(Ok(PredId::TRUE), |then| this.predicate(then))
        })?;
        self.latest.insert(expr, (candidate, condition));
        Ok(self.terms.pred(Pred::Latest(candidate, condition, then)))
    }

    /// The body of a row, which sees the packet of each `latest` that is a conjunct of the row's condition.
    pub fn body_after(&mut self, condition: Option<ExprId>, body: ExprId) -> Result<TermId> {
        let (outer, mut chosen) = (self.scope.bindings.len(), Vec::new());
        let mut pending = Vec::from_iter(condition.filter(|_| !self.latest.is_empty()));
        while let Some(conjunct) = pending.pop() {
            match self.module.ast[conjunct].kind {
                ExprKind::List(List::And, ref parts) => pending.extend(parts.iter().rev()),
                ExprKind::Unary(Unary::Filter, inner) => pending.push(inner),
                ExprKind::Latest { binder, then, .. } => {
                    let (candidate, _) = *chosen.push_mut(self.latest[&conjunct]);
                    self.scope.bindings.push((self.text(binder.name), Value::Past(candidate.found())));
                    pending.extend(then);
                }
                _ => {}
            }
        }
        let body = self.policy(body);
        self.scope.bindings.truncate(outer);
        Ok(chosen.into_iter().rev().fold(body?, |body, (candidate, condition)| {
            let uses_it = self.terms.facts(body).has_history;
            if uses_it { self.terms.term(Term::Recall(candidate, condition, body)) } else { body }
        }))
    }

    /// `y.f`
    pub fn member(&mut self, packet: ExprId, field: ExprId) -> Result<Value> {
        let unbound = |problem: Problem| {
            problem.help("`seen` and `latest` name a packet; after `if latest(y: ...) then`, `y` stays bound")
        };
        let past = match self.evaluate(packet).map_err(unbound)? {
            Value::Past(past) => past,
            other => return Err(other.mismatch("an earlier packet", self.span(packet))),
        };
        let name = self.text(field);
        let unknown = || {
            let names =
                Field::ALL.iter().map(|field| field.name()).filter(|name| field_named(name).is_some());
            Problem::new(ErrorKind::Name, format!("a packet has no field `{name}`"))
                .at(self.span(field))
                .suggest(name, names)
        };
        Ok(Value::Earlier(past, field_named(name).ok_or_else(unknown)?))
    }

    /// `a = b` or `a != b`, between two fields.
    pub fn same(&mut self, a: Side, b: Side, are_equal: bool, span: Span) -> Result<PredId> {
        if kind(a.field) != kind(b.field) {
            return Err(mistyped(
                span,
                format!("`{}` and `{}` hold different kinds of value", a.field, b.field),
            ));
        }
        Ok(self.terms.pred(Pred::Same(a, b, are_equal)))
    }

    /// `field := past.source`
    pub fn assign_from(&mut self, field: Field, past: PastId, source: Field, span: Span) -> Result<Value> {
        let greatest = if source == Field::VlanId { Field::NO_VLAN } else { source.greatest_number() };
        if !field.is_assignable() {
            Err(mistyped(span, format!("a switch cannot assign `{field}`")))
        } else if field != source && (kind(field) != kind(source) || greatest > field.greatest_number()) {
            Err(mistyped(span, format!("`{field}` cannot hold every value of `{source}`")))
        } else {
            Ok(self.made(Term::AssignFrom(field, past, source, self.line(span))))
        }
    }
}

fn kind(field: Field) -> Notation {
    if field.notation() == Notation::Hex { Notation::Decimal } else { field.notation() }
}
