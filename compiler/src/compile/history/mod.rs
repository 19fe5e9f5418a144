//! Turns `seen` and `latest` into questions that tables can ask.
//!
//! Each earlier packet that a formula names gets a relation, and a search of it ([`search`]). What the formula
//! says of the current packet becomes the search's arguments, so one relation serves wherever it stands. `latest`
//! falls apart into "the search finds a row" and tests on that row's fields, which diagrams treat like any others.
//!
//! `y.f` after `then` repeats the search, which finds the same row since the history does not change within a
//! step. Only if the arguments may have been assigned by then does it need a [`Term::Close`].

mod mentions;
mod search;

use rustc_hash::FxHashMap;

use crate::elaborate::Core;
use crate::error::{ErrorKind, Problem, Result};
use crate::options::descend;
use crate::tables::{Column, Relation, Search, SearchId, Value, ValueId};
use crate::term::{Interner, LocalSource, PastId, Pred, PredId, Row, Side, Symbol, Term, TermId};
use crate::{Field, Pattern};
use mentions::{Mentions, Uses};

/// The relations and searches that symbols refer to.
#[derive(Default)]
pub(super) struct Searches {
    pub relations: Interner<Relation>,
    pub searches: Interner<Search>,
}

/// The same program, in which nothing has history.
pub(super) fn lower(mut core: Core) -> Result<(Core, Searches)> {
    let (terms, preds) = core.terms.reachable(core.everything);
    let recalled = Uses::of(&core.terms, &terms, &preds);
    let mut lowering = Lowering {
        core: &mut core,
        found: Searches::default(),
        recalled,
        mentions: Mentions::default(),
        bound: Vec::new(),
        done: Done::default(),
    };
    let policy = lowering.term(lowering.core.policy)?;
    let mut blocks = lowering.core.topology.blocks.clone();
    for (block, _) in blocks.values_mut() {
        *block = lowering.term(*block)?;
    }
    let found = lowering.found;
    core.everything = core.terms.union(blocks.values().map(|&(block, _)| block).chain([policy]));
    (core.policy, core.topology.blocks) = (policy, blocks);
    Ok((core, found))
}

/// The pattern for [`Field::Answer`] that matches the values which `pattern` matches in `field`.
pub(super) fn as_answer(field: Field, pattern: Pattern) -> Pattern {
    match pattern.as_range(field) {
        Some((low, high)) if pattern != Pattern::PRESENT => Pattern::range(Field::Answer, low, high),
        _ => pattern,
    }
}

/// A search with its arguments.
type Call = (SearchId, Vec<ValueId>);

/// What has been lowered under the present bindings.
#[derive(Default)]
struct Done {
    preds: FxHashMap<PredId, PredId>,
    terms: FxHashMap<TermId, TermId>,
}

struct Lowering<'a> {
    core: &'a mut Core,
    found: Searches,
    recalled: Uses,
    mentions: Mentions,
    /// For each packet that `latest` has found, the search for it; `None` within its [`Term::Close`].
    bound: Vec<(PastId, Option<Call>)>,
    done: Done,
}

impl Lowering<'_> {
    fn refuse(&self, past: PastId, message: impl Into<String>) -> Problem {
        Problem::new(ErrorKind::Type, message).at(self.core.provenance.pasts[past.0 as usize].1)
    }

    fn with_bound<T>(&mut self, past: PastId, call: Option<Call>, lower: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::take(&mut self.done);
        self.bound.push((past.found(), call));
        let lowered = lower(self);
        self.bound.pop();
        self.done = outer;
        lowered
    }

    fn value(&mut self, Side { of, field }: Side) -> ValueId {
        let symbol = match of.and_then(|past| self.bound.iter().rfind(|(name, _)| *name == past)) {
            None => Symbol::Value(Value::Field(field)),
            Some((past, None)) => Symbol::Bound(*past, field),
            Some((_, Some((search, arguments)))) => {
                Symbol::Value(Value::Latest(*search, arguments.clone(), field))
            }
        };
        self.core.terms.symbols.add(symbol)
    }

    fn is(&mut self, value: ValueId, answer: bool) -> PredId {
        self.core.terms.pred(Pred::Ask(value, Pattern::exact(Field::Answer, answer.into())))
    }

    fn pred(&mut self, pred: PredId) -> Result<PredId> {
        if !self.core.terms.pred_facts(pred).has_history {
            return Ok(pred);
        }
        if let Some(&known) = self.done.preds.get(&pred) {
            return Ok(known);
        }
        let lowered = descend(|| self.rebuild_pred(pred))?;
        self.done.preds.insert(pred, lowered);
        Ok(lowered)
    }

    fn rebuild_pred(&mut self, pred: PredId) -> Result<PredId> {
        let lowered = match self.core.terms[pred].clone() {
            Pred::Not(inner) => Pred::Not(self.pred(inner)?),
            Pred::And(parts) => Pred::And(parts.iter().map(|&part| self.pred(part)).collect::<Result<_>>()?),
            Pred::Or(parts) => Pred::Or(parts.iter().map(|&part| self.pred(part)).collect::<Result<_>>()?),
            Pred::Last(inner) => Pred::Last(self.recorded(inner)?),
            Pred::Since(kept, began) => Pred::Since(self.recorded(kept)?, self.recorded(began)?),
            Pred::Earlier(past, field, pattern) => {
                Pred::Ask(self.value(Side { of: Some(past), field }), as_answer(field, pattern))
            }
            Pred::Same(a, b, are_equal) => {
                let (a, b) = (self.value(a), self.value(b));
                let equal = self.core.terms.symbols.equal(a, b);
                return Ok(self.is(equal, are_equal));
            }
            Pred::Seen(past, condition) => self.finds(past, condition, None)?,
            Pred::Latest(past, condition, then) => self.finds(past, condition, Some(then))?,
            other => other,
        };
        let lowered = self.core.terms.pred(lowered);
        if let Some(&span) = self.core.provenance.temporal.get(&pred) {
            self.core.provenance.temporal.entry(lowered).or_insert(span);
        }
        Ok(lowered)
    }

    /// An operand of a temporal operator.
    fn recorded(&mut self, pred: PredId) -> Result<PredId> {
        match self.mentions.of_pred(&self.core.terms, pred).first() {
            Some(&past) => Err(self.past_in_temporal(past)),
            None => self.pred(pred),
        }
    }

    fn past_in_temporal(&self, past: PastId) -> Problem {
        self.refuse(past, "a temporal operator mentions this earlier packet").help(
            "a tag cannot carry its fields; put the whole `seen` or `latest` inside the operator, or outside",
        )
    }

    /// `seen`, or with `then` `latest`.
    fn finds(&mut self, past: PastId, condition: PredId, then: Option<PredId>) -> Result<Pred> {
        let (precondition, cases) = self.cases(past, condition, then.is_some())?;
        let mut alternatives = Vec::new();
        for (case, (search, arguments)) in cases {
            let finds = self.core.terms.symbols.value(Value::Seen(search, arguments.clone()));
            let then = self.with_bound(past, Some((search, arguments)), |this| {
                this.pred(then.unwrap_or(PredId::TRUE))
            })?;
            let parts = [precondition, case, self.is(finds, true), then];
            alternatives.push(self.core.terms.pred(Pred::And(parts.into())));
        }
        Ok(Pred::Or(alternatives.into()))
    }

    fn columns_recalled(&self, past: PastId) -> Vec<Column> {
        self.recalled.columns(past.found())
    }

    fn term(&mut self, term: TermId) -> Result<TermId> {
        if !self.core.terms.facts(term).has_history {
            return Ok(term);
        }
        if let Some(&known) = self.done.terms.get(&term) {
            return Ok(known);
        }
        let lowered = descend(|| self.rebuild_term(term))?;
        let lowered = self.core.terms.term(lowered);
        self.done.terms.insert(term, lowered);
        Ok(lowered)
    }

    fn rebuild_term(&mut self, term: TermId) -> Result<Term> {
        Ok(match self.core.terms[term].clone() {
            Term::Filter(pred, line) => Term::Filter(self.pred(pred)?, line),
            Term::First(rows) => {
                let rows = rows
                    .iter()
                    .map(|&row| Ok(Row { guard: self.pred(row.guard)?, body: self.term(row.body)?, ..row }));
                Term::First(rows.collect::<Result<_>>()?)
            }
            Term::SetLocal(local, LocalSource::Earlier(past, field)) => {
                Term::SetLocal(local, LocalSource::Answer(self.value(Side { of: Some(past), field })))
            }
            Term::AssignFrom(field, past, source, line) => {
                let value = self.value(Side { of: Some(past), field: source });
                let fetch = Term::Fetch(field, value, line);
                if !source.is_optional() {
                    return Ok(fetch);
                }
                let (has_it, fetch) =
                    (self.core.terms.pred(Pred::Ask(value, Pattern::PRESENT)), self.core.terms.term(fetch));
                let rows = [(has_it, fetch), (PredId::TRUE, TermId::ID)];
                Term::First(rows.map(|(guard, body)| Row { guard, body, line: None }).into())
            }
            Term::Recall(past, condition, body) => self.recall(past, condition, body)?,
            other => other.map_parts(|part| self.term(part))?,
        })
    }

    fn recall(&mut self, past: PastId, condition: PredId, body: TermId) -> Result<Term> {
        if !self.mentions.of_term(&self.core.terms, body).contains(&past.found()) {
            return Ok(Term::Seq([self.term(body)?].into()));
        }
        if self.mentions.after_link(&self.core.terms, body, past.found()) {
            let problem = self.refuse(past, "this earlier packet is used after a link");
            return Err(problem
                .help("a tag cannot carry its fields; assign from it before the link, or ask again after"));
        }
        let mut rows = Vec::new();
        for (guard, (search, arguments)) in self.cases(past, condition, true)?.1 {
            let finds = self.core.terms.symbols.value(Value::Seen(search, arguments.clone()));
            let body = if self.core.terms.symbols.reads(finds) & self.core.terms.facts(body).assigned == 0 {
                self.with_bound(past, Some((search, arguments)), |this| this.term(body))?
            } else {
                let body = self.with_bound(past, None, |this| this.term(body))?;
                self.core.terms.term(Term::Close(past.found(), finds, body))
            };
            rows.push(Row { guard, body, line: None });
        }
        Ok(Term::First(rows.into()))
    }
}
