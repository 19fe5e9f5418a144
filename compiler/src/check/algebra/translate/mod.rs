//! From the core language to the engine's terms.
//!
//! What a packet remembers (local variables, its slice, temporal formulas, the port it came in on) lives in hidden
//! variables, each of which starts at 0. Each side of a claim has its own.

mod counters;
mod events;
mod memory;
mod network;

use rustc_hash::FxHashMap;

pub(super) use counters::{Values, discover};
pub(super) use events::{ARRIVED, PAST, jumps};

use super::layout::Layout;
use super::shapes::{Shaper, Shapes};
use super::survey::Side;
use crate::check::Undecided;
use crate::interpret::Subject;
use crate::netkat::{Engine, Expr, Rel, Result, Var};
use crate::options::descend;
use crate::tables::{Destination, Sink, SinkId};
use crate::term::{Interner, LocalId, Pred, PredId, Row, Term, TermId};
use crate::{Field, Pattern};

/// What the two sides of a claim share.
pub(super) struct Workshop<'a> {
    pub engine: Engine<'a>,
    pub layout: Layout,
    pub shapes: Shapes,
    /// The queries and pipes of both sides, in the order of their values in `port`.
    pub sinks: Interner<Sink>,
    /// The fields that some question reads.
    pub asked_fields: Vec<Field>,
    /// Whether a packet may come with earlier records.
    pub has_past: bool,
}

/// Which records a trace shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Shown {
    All,
    Links,
    Nothing,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Style {
    pub shown: Shown,
    /// Whether traces also show the [`events`] after which a question may have another answer.
    pub has_events: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Hidden {
    Local(LocalId),
    ArrivalPort,
    /// The truth of a temporal formula.
    Truth(PredId),
    /// Whether the operand of this `last` held at the newest record.
    Operand(PredId),
}

pub(super) struct Translator<'t, 'a> {
    engine: &'t mut Engine<'a>,
    layout: &'t mut Layout,
    shaper: Shaper<'t>,
    side: &'t Side<'t>,
    values: &'t Values,
    /// The shared value of `port` for each of this side's queries and pipes.
    sinks: Vec<u128>,
    asked_fields: &'t [Field],
    has_past: bool,
    style: Style,
    /// Whether each assignment to a packet variable is recorded, so that a search sees its values.
    records_counters: bool,
    classes: Vec<u128>,
    hidden: Interner<Hidden>,
    preds: FxHashMap<PredId, Rel>,
    terms: FxHashMap<(TermId, Shown), Expr>,
    cache: network::Cache,
    /// What a record does to the temporal formulas.
    record: Rel,
}

impl<'t, 'a> Translator<'t, 'a> {
    pub fn new(shop: &'t mut Workshop<'a>, side: &'t Side<'t>, values: &'t Values, style: Style) -> Self {
        let shared =
            |sink: &Sink| Destination::Sink(SinkId(shop.sinks.insert_full(sink.clone()).0 as u32)).value();
        Self {
            sinks: side.cx.core.sinks.iter().map(shared).collect(),
            engine: &mut shop.engine,
            layout: &mut shop.layout,
            shaper: Shaper::new(side.cx.core, &mut shop.shapes),
            side,
            values,
            asked_fields: &shop.asked_fields,
            has_past: shop.has_past,
            style,
            records_counters: false,
            classes: side.classes.iter().copied().collect(),
            hidden: Interner::default(),
            preds: FxHashMap::default(),
            terms: FxHashMap::default(),
            cache: network::Cache::default(),
            record: Rel::ID,
        }
    }

    /// The whole side, with its hidden variables not yet hidden.
    pub fn side(&mut self) -> Result<Expr> {
        self.record = self.recording()?;
        let (past, arrival) = (self.past()?, self.note_arrival()?);
        let body = match &self.side.subject {
            Subject::Term(term) => self.term(*term)?,
            Subject::Networks(networks) => {
                let each =
                    networks.iter().map(|policies| self.network(policies)).collect::<Result<Vec<_>>>()?;
                self.engine.sum(each)?
            }
        };
        let body = self.engine.after(arrival, body)?;
        self.engine.then(past, body)
    }

    fn var(&mut self, hidden: Hidden) -> Var {
        Var(Var::FIRST_HIDDEN.0 + self.hidden.insert_full(hidden).0 as u32)
    }

    fn is_set(&mut self, var: Var) -> Result<Rel> {
        self.engine.between(var, 1, u64::MAX)
    }

    fn test(&mut self, field: Field, pattern: Pattern) -> Result<Rel> {
        let first_sink = Destination::Sink(SinkId(0)).value();
        let Some((low, high)) =
            pattern.as_range(field).filter(|&(_, high)| field == Field::Port && high >= first_sink)
        else {
            return self.layout.test(self.engine, field, pattern);
        };
        let sinks = (first_sink..).zip(&self.sinks).filter(|(own, _)| (low..=high).contains(own));
        let ranges = sinks
            .map(|(_, &shared)| (shared, shared))
            .chain((low < first_sink).then_some((low, first_sink - 1)));
        let each =
            ranges.map(|(low, high)| self.layout.test(self.engine, field, Pattern::range(field, low, high)));
        let each = each.collect::<Result<Vec<_>>>()?;
        self.engine.union_all(each)
    }

    fn pred(&mut self, pred: PredId) -> Result<Rel> {
        if let Some(&known) = self.preds.get(&pred) {
            return Ok(known);
        }
        let set = descend(|| self.work_out_pred(pred))?;
        self.preds.insert(pred, set);
        self.engine.hold(0)?;
        Ok(set)
    }

    fn work_out_pred(&mut self, pred: PredId) -> Result<Rel> {
        if self.side.is_question(pred) {
            let var = self.layout.question(self.shaper.pred(pred));
            return self.is_set(var);
        }
        match self.side.cx.core.terms[pred] {
            Pred::Constant(truth) => Ok(if truth { Rel::ID } else { Rel::EMPTY }),
            Pred::Test(field, pattern) => self.test(field, pattern),
            Pred::Local(local, low, high) => {
                let var = self.var(Hidden::Local(local));
                self.engine.between(var, self.class(low), self.class(high))
            }
            Pred::Compare(left, order, right) => self.compare(left, order, right),
            Pred::Not(inner) => self.pred(inner).and_then(|set| self.engine.not(set)),
            Pred::And(ref parts) => {
                self.each(parts, Self::pred).and_then(|sets| self.engine.compose_all(&sets))
            }
            Pred::Or(ref parts) => self.each(parts, Self::pred).and_then(|sets| self.engine.union_all(sets)),
            Pred::Last(_) | Pred::Since(..) => {
                let var = self.var(Hidden::Truth(pred));
                self.is_set(var)
            }
            _ => Err(Undecided::new("it has a test that only the compiler makes")),
        }
    }

    fn each<P: Copy, T>(&mut self, parts: &[P], translate: fn(&mut Self, P) -> Result<T>) -> Result<Vec<T>> {
        parts.iter().map(|&part| translate(self, part)).collect()
    }

    fn term(&mut self, term: TermId) -> Result<Expr> {
        if let Some(&known) = self.terms.get(&(term, self.style.shown)) {
            return Ok(known);
        }
        let expr = descend(|| self.work_out_term(term))?;
        self.terms.insert((term, self.style.shown), expr);
        self.engine.hold(0)?;
        Ok(expr)
    }

    fn work_out_term(&mut self, term: TermId) -> Result<Expr> {
        let rel = match self.side.cx.core.terms[term] {
            Term::Filter(pred, _) => self.pred(pred)?,
            Term::SetLocal(local, source) => self.set_local(local, source)?,
            Term::Write(_) => Rel::ID,
            Term::Assign(field, value, _) => return self.assign(field, value),
            Term::Flood(_) => return self.flood().and_then(|rel| self.changing(Field::Port, rel)),
            Term::Route(weight, _) => {
                return self.route(weight).and_then(|rel| self.changing(Field::Port, rel));
            }
            Term::AssignFrom(field, ..) => return self.assign_from(field, term),
            Term::Recall(past, condition, body) => return self.recall(past, condition, body),
            Term::Compute(counter, amount) => return self.compute(counter, amount),
            Term::Union(ref parts) => {
                return self.each(parts, Self::term).and_then(|parts| self.engine.sum(parts));
            }
            Term::Seq(ref parts) => {
                return self.each(parts, Self::term).and_then(|parts| self.engine.sequence(&parts));
            }
            Term::Star(body) => return self.term(body).and_then(|body| self.engine.star(body)),
            Term::First(ref rows) => return self.first(rows).map(|(_, expr)| expr),
            Term::Dup => return self.dup(self.style.shown == Shown::All),
            Term::Link(from, to, _) => return self.link(from, to),
            Term::Slice(inner) => return self.term(inner),
            Term::Network(policy) => return self.network(&[policy]),
            Term::Ends(inner) => {
                let outer = std::mem::replace(&mut self.style.shown, Shown::Nothing);
                let ends = self.term(inner);
                self.style.shown = outer;
                return ends;
            }
            _ => return Err(Undecided::new("it has a term that only the compiler makes")),
        };
        self.engine.leaf(rel)
    }

    fn assign(&mut self, field: Field, value: u128) -> Result<Expr> {
        let value = match Destination::from_value(value) {
            Destination::Sink(sink) if field == Field::Port => self.sinks[sink.0 as usize],
            _ => value,
        };
        self.layout.assign(self.engine, field, value).and_then(|rel| self.changing(field, rel))
    }

    /// A relation that assigns a field, which a question may read.
    fn changing(&mut self, field: Field, rel: Rel) -> Result<Expr> {
        let event = if self.asked_fields.contains(&field) { self.event(events::CHANGED)? } else { Expr::ID };
        self.engine.after(rel, event)
    }

    fn dup(&mut self, is_shown: bool) -> Result<Expr> {
        self.engine.after(self.record, if is_shown { Expr::DUP } else { Expr::ID })
    }

    /// The packets that some row matches, and the table. Halving it keeps a long one from costing its square.
    fn first(&mut self, rows: &[Row]) -> Result<(Rel, Expr)> {
        match rows {
            [] => Ok((Rel::EMPTY, Expr::DROP)),
            [row] => {
                let (guard, body) = (self.pred(row.guard)?, self.term(row.body)?);
                Ok((guard, self.engine.after(guard, body)?))
            }
            _ => {
                let (upper, lower) = rows.split_at(rows.len() / 2);
                let ((matched, upper), (also_matched, lower)) = (self.first(upper)?, self.first(lower)?);
                let lower = self.engine.not(matched).and_then(|rest| self.engine.after(rest, lower))?;
                Ok((self.engine.union(matched, also_matched)?, self.engine.sum([upper, lower])?))
            }
        }
    }
}
