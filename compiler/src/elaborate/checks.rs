//! Checks in the core language.

use super::{Core, Elaborator, mistyped};
use crate::amount::Counter;
use crate::error::{ErrorKind, Problem, Result};
use crate::source::Span;
use crate::syntax::ast::{self, CheckForm, ExprId};
use crate::term::{Pred, PredId, TermId};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Check {
    pub kind: CheckKind,
    /// Whether it is written `check not`.
    pub is_negated: bool,
    pub span: Span,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum CheckKind {
    Algebra(Relation),
    Network(Property),
    /// A question about a packet variable, over the ways from the first predicate to the second.
    Weighted(Measure, Counter, PredId, PredId),
}

/// A claim about terms. They may hold [`Term::Network`](crate::term::Term::Network) and `Ends`, and assign any field.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Relation {
    Equal(TermId, TermId),
    Subset(TermId, TermId),
    Empty(TermId),
    Isolated(TermId, TermId),
}

/// A claim about the network under the program's policy.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Property {
    Reach {
        from: PredId,
        to: PredId,
    },
    /// `bypass` is `to`, and that the waypoint was never met.
    Waypoint {
        from: PredId,
        to: PredId,
        bypass: PredId,
    },
    /// `stray` is the negation of `to`.
    Delivers {
        from: PredId,
        to: PredId,
        stray: PredId,
    },
    Loopfree,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Measure {
    Minimum,
    Maximum,
    Maxflow,
}

impl Elaborator<'_> {
    pub fn add_checks(mut self, mut core: Core) -> Result<Core> {
        (self.terms, self.topology, self.provenance) = (core.terms, core.topology, core.provenance);
        for check in &self.module.checks {
            self.scope.visible = check.visible;
            core.checks.push(self.check(&check.item)?);
        }
        let Self { terms, topology, provenance, sinks, .. } = self;
        Ok(Core { terms, topology, provenance, sinks: sinks.into_iter().collect(), ..core })
    }

    fn check(&mut self, check: &ast::Check) -> Result<Check> {
        let kind = self.check_kind(check.form, &check.arguments)?;
        if self.module.policy.is_none() && !matches!(kind, CheckKind::Algebra(_)) {
            let problem = Problem::new(ErrorKind::Syntax, "this is about the policy, and there is no policy");
            return Err(problem.at(check.span).help("write `policy` and then the policy"));
        }
        Ok(Check { kind, is_negated: check.is_negated, span: check.span })
    }

    /// The parser has counted the arguments.
    fn check_kind(&mut self, form: CheckForm, arguments: &[ExprId]) -> Result<CheckKind> {
        use CheckKind::{Algebra, Network};
        let mut term = |index: usize| self.policy(arguments[index]);
        Ok(match form {
            CheckForm::Equal => Algebra(Relation::Equal(term(0)?, term(1)?)),
            CheckForm::Subset => Algebra(Relation::Subset(term(0)?, term(1)?)),
            CheckForm::Isolated => Algebra(Relation::Isolated(term(0)?, term(1)?)),
            CheckForm::Empty => Algebra(Relation::Empty(term(0)?)),
            CheckForm::Loopfree => Network(Property::Loopfree),
            CheckForm::Reach | CheckForm::Waypoint | CheckForm::Delivers => {
                let (from, to) = (self.predicate(arguments[0])?, self.predicate(arguments[1])?);
                Network(match form {
                    CheckForm::Reach => Property::Reach { from, to },
                    CheckForm::Delivers => Property::Delivers { from, to, stray: self.terms.not(to) },
                    _ => {
                        let via = self.predicate(arguments[2])?;
                        let met = self.terms.pred(Pred::Since(PredId::TRUE, via));
                        let both = [to, self.terms.not(met)];
                        Property::Waypoint { from, to, bypass: self.terms.pred(Pred::And(both.into())) }
                    }
                })
            }
            CheckForm::Minimum => self.weighted(Measure::Minimum, arguments)?,
            CheckForm::Maximum => self.weighted(Measure::Maximum, arguments)?,
            CheckForm::Maxflow => self.weighted(Measure::Maxflow, arguments)?,
        })
    }

    fn weighted(&mut self, measure: Measure, arguments: &[ExprId]) -> Result<CheckKind> {
        let (value, span) = (self.evaluate(arguments[0])?, self.span(arguments[0]));
        let not_one = || mistyped(span, format!("`{}` is not a `packet var`", self.text(arguments[0])));
        let counter = self.counter(&value).ok_or_else(not_one)?;
        Ok(CheckKind::Weighted(
            measure,
            counter,
            self.predicate(arguments[1])?,
            self.predicate(arguments[2])?,
        ))
    }
}
