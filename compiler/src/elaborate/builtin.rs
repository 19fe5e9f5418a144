//! The names that every program starts with. A program may reuse them.

use std::rc::Rc;

use super::Elaborator;
use super::value::{Scalar, Value};
use crate::amount::{Amount, Operator};
use crate::error::{ErrorKind, Problem, Result};
use crate::source::Span;
use crate::syntax::ast::ExprId;
use crate::tables::{Sink, SinkId};
use crate::term::{LocalId, LocalSource, Pred, PredId, Row, Term, TermId};

pub(super) const CONSTANTS: [&str; 12] =
    ["length", "true", "false", "id", "drop", "dup", "flood", "route", "start", "inslice", "none", "max"];

pub(super) const FUNCTIONS: [&str; 14] = [
    "query", "pipe", "at", "last", "weaklast", "ever", "always", "since", "backto", "slice", "min",
    "default", "network", "ends",
];

const IN_ANY_SLICE: Pred = Pred::Local(LocalId::SLICE, 0, u128::MAX);

impl Elaborator<'_> {
    pub fn builtin_constant(&mut self, name: &str, span: Span) -> Option<Value> {
        Some(match name {
            "true" => Value::Pred(PredId::TRUE),
            "false" => Value::Pred(PredId::FALSE),
            "id" => Value::Policy(TermId::ID),
            "drop" => Value::Policy(TermId::DROP),
            "dup" => self.made(Term::Dup),
            "flood" => self.placed(Term::Flood(self.line(span)), span),
            "route" => self.placed(Term::Route(None, self.line(span)), span),
            "start" => Value::Pred(self.weak_last(PredId::FALSE, span)),
            "inslice" => Value::Pred(self.terms.pred(IN_ANY_SLICE)),
            "length" => Value::Amount(self.terms.amounts.add(Amount::Length)),
            "none" => Value::Scalar(Scalar::NoVlan),
            "max" => Value::Scalar(Scalar::number(u64::MAX.into())),
            _ => return None,
        })
    }

    pub fn builtin_call(&mut self, name: &str, arguments: &[ExprId], span: Span) -> Result<Option<Value>> {
        let pred = match (name, arguments) {
            ("query" | "pipe", [_, ..]) => return self.sink(name, arguments).map(Some),
            ("slice", &[name, entry, body, exit]) => {
                return self.slice(name, entry, body, exit, span).map(Some);
            }
            ("min", &[a, b]) => return self.arithmetic(Operator::Min, a, b, span).map(Some),
            ("max", &[a, b]) => return self.arithmetic(Operator::Max, a, b, span).map(Some),
            ("default", &[name, otherwise]) => return self.attribute_or(name, otherwise).map(Some),
            ("route", &[weight]) => {
                let value = self.evaluate(weight)?;
                let counter = self
                    .counter(&value)
                    .ok_or_else(|| value.mismatch("a `packet var`", self.span(weight)))?;
                return Ok(Some(self.placed(Term::Route(Some(counter), self.line(span)), span)));
            }
            ("network" | "ends", &[inner]) => {
                let inner = self.policy(inner)?;
                let term = if name == "network" { Term::Network(inner) } else { Term::Ends(inner) };
                return Ok(Some(self.placed(term, span)));
            }
            ("inslice", &[name]) => {
                let number = self.slice_number(name)?;
                self.terms.pred(Pred::Local(LocalId::SLICE, number, number))
            }
            ("at", &[place]) => self.at(place)?,
            ("last", &[a]) => self.predicate(a).map(|a| self.temporal(Pred::Last(a), span))?,
            ("weaklast", &[a]) => self.predicate(a).map(|a| self.weak_last(a, span))?,
            ("ever", &[a]) => self.predicate(a).map(|a| self.temporal(Pred::Since(PredId::TRUE, a), span))?,
            ("always", &[a]) => self.predicate(a).map(|a| self.always(a, span))?,
            ("since" | "backto", &[a, b]) => {
                let (a, b) = (self.predicate(a)?, self.predicate(b)?);
                let since = self.temporal(Pred::Since(a, b), span);
                if name == "since" {
                    since
                } else {
                    let either = [since, self.always(a, span)];
                    self.terms.pred(Pred::Or(either.into()))
                }
            }
            ("slice", _) => return Err(Problem::wrong_count(name, 4, arguments.len(), span)),
            ("since" | "backto" | "min" | "max" | "default", _) => {
                return Err(Problem::wrong_count(name, 2, arguments.len(), span));
            }
            _ if matches!(name, "inslice" | "route") || FUNCTIONS.contains(&name) => {
                return Err(Problem::wrong_count(name, 1, arguments.len(), span));
            }
            _ => return Ok(None),
        };
        Ok(Some(Value::Pred(pred)))
    }

    fn temporal(&mut self, pred: Pred, span: Span) -> PredId {
        let pred = self.terms.pred(pred);
        self.provenance.temporal.entry(pred).or_insert(span);
        pred
    }

    fn weak_last(&mut self, a: PredId, span: Span) -> PredId {
        let failed = self.terms.not(a);
        let last_failed = self.temporal(Pred::Last(failed), span);
        self.terms.not(last_failed)
    }

    fn always(&mut self, a: PredId, span: Span) -> PredId {
        let failed = self.terms.not(a);
        let ever_failed = self.temporal(Pred::Since(PredId::TRUE, failed), span);
        self.terms.not(ever_failed)
    }

    fn at(&mut self, place: ExprId) -> Result<PredId> {
        let span = self.span(place);
        match self.evaluate(place)? {
            Value::Location(location) => Ok(self.terms.at(location)),
            Value::Scalar(Scalar::Switch(id)) => Ok(self.terms.equals(crate::Field::Switch, id.0.into())),
            Value::Scalar(Scalar::Host(host)) => {
                let host = &self.topology.hosts[host.0];
                let unlinked =
                    || Problem::new(ErrorKind::Topology, format!("host `{}` has no link", host.name));
                Ok(self.terms.at(host.at.ok_or_else(|| unlinked().at(span))?))
            }
            other => Err(other.mismatch("a host, or a location such as `1@2`", span)),
        }
    }

    fn sink(&mut self, kind: &str, parts: &[ExprId]) -> Result<Value> {
        let name = parts.iter().map(|&part| self.name_part(part)).collect::<Result<Vec<_>>>()?.join("-");
        let (index, _) =
            self.sinks.insert_full(if kind == "query" { Sink::Query(name) } else { Sink::Pipe(name) });
        Ok(Value::Scalar(Scalar::Sink(SinkId(index as u32))))
    }

    fn name_part(&mut self, part: ExprId) -> Result<Rc<str>> {
        Ok(match self.evaluate(part)? {
            Value::Text(text) => text,
            Value::Scalar(Scalar::Host(host)) => self.topology.hosts[host.0].name.as_str().into(),
            Value::Scalar(Scalar::Switch(id)) => self.topology.switch_name(id).into(),
            Value::Scalar(scalar @ Scalar::Literal(literal)) => match scalar.natural_field() {
                Some(field) => field.show(literal.value).to_string().into(),
                None => literal.value.to_string().into(),
            },
            other => return Err(other.mismatch("a string, a number or a name", self.span(part))),
        })
    }

    fn slice_number(&mut self, name: ExprId) -> Result<u128> {
        let name = self.name_part(name)?;
        Ok(self.slices.insert_full(name).0 as u128)
    }

    /// Section 6 of the NetKAT paper: let in what matches `entry` and is in no slice, run the body on what is
    /// in this slice, and let out what then matches `exit`.
    fn slice(
        &mut self,
        name: ExprId,
        entry: ExprId,
        body: ExprId,
        exit: ExprId,
        span: Span,
    ) -> Result<Value> {
        let (number, line) = (self.slice_number(name)?, self.line(span));
        let (entry, body, exit) = (self.predicate(entry)?, self.policy(body)?, self.predicate(exit)?);
        self.provenance.locals.entry(LocalId::SLICE).or_insert(span);
        let terms = &mut self.terms;
        let [in_any, in_this] =
            [IN_ANY_SLICE, Pred::Local(LocalId::SLICE, number, number)].map(|p| terms.pred(p));
        let outside = terms.not(in_any);
        let may_enter = terms.pred(Pred::And([outside, entry].into()));
        let [enter, leave] = [LocalSource::Constant(number), LocalSource::Nothing]
            .map(|source| terms.term(Term::SetLocal(LocalId::SLICE, source)));
        let mut choice = |rows: [(PredId, TermId); 2]| {
            terms.term(Term::First(rows.map(|(guard, body)| Row { guard, body, line }).into()))
        };
        let before = choice([(in_this, TermId::ID), (may_enter, enter)]);
        let after = choice([(exit, leave), (PredId::TRUE, TermId::ID)]);
        let expansion = terms.term(Term::Seq([before, body, after].into()));
        Ok(self.made(Term::Slice(expansion)))
    }
}
