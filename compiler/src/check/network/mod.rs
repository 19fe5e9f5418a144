//! Claims about the network under the program's policy.
//!
//! A policy can only test fields against constants and assign constants. So all that a copy has become is a small
//! explicit [guise](guise): the constants in its fields, its variables, and the truth of its temporal formulas.
//! Everything else is a set of the headers that it *entered* with, as a decision diagram. Those never change, which
//! makes the network one [graph](model) of places whose edges are labelled with sets. Each packet has the subgraph of
//! the edges that hold it, and every claim is a question about graphs that is answered for all packets at once: by a
//! breadth-first [search], or by a fixed point over the [futures] of the places. A set that answers it is a set of
//! packets to send, with nothing to undo.
//!
//! What depends on the network's state or on `length` is a question, whose answer is a free variable of one step. If
//! no answers allow a fault, that is a proof. If some do, the fault counts only once a real run shows it.
//!
//! The interpreter runs each packet before it is reported, and the [evidence] is made from that run alone.

mod counters;
mod evidence;
mod futures;
mod guise;
mod histories;
mod model;
mod search;
mod step;
mod truth;
mod wording;

pub(super) use counters::Lean;
pub(super) use evidence::Aim;
pub(super) use futures::Futures;
pub(super) use model::{Answers, Model};
pub(super) use search::{Search, Way};

use super::{Context, Decision, Evidence, Finding, Undecided};
use crate::elaborate::Property;
use crate::term::{Pred, PredId, Term, TermId};
use crate::{Field, Interpreter};

/// How many ways that depend on the network's state are tried for real.
const MOST_TRIES: usize = 16;

/// A packet that shows something, if there is one.
pub(super) type Found = Result<Option<Evidence>, Undecided>;

/// The packets that a check is about.
pub(super) struct Trip {
    /// What they satisfy at their first record.
    pub from: PredId,
    /// The goal: what a copy satisfies at the record that it gets as it leaves.
    pub to: PredId,
    /// The queries and pipes, as values of `port`, at which a copy counts as leaving.
    pub sinks: Vec<u128>,
}

/// One check of the network.
pub(super) struct Inquiry<'a> {
    pub cx: Context<'a>,
    interpreter: Interpreter<'a>,
    /// The terms and predicates of the policy and of the links' blocks, ascending.
    terms: Vec<TermId>,
    preds: Vec<PredId>,
    /// The same predicates with the check's.
    all_preds: Vec<PredId>,
}

pub(super) fn decide(cx: Context<'_>, property: Property) -> Decision {
    let shown = |summary: &str, found: Option<Evidence>| {
        found.map(|found| Evidence { summary: summary.into(), ..found })
    };
    Ok(match property {
        Property::Reach { from, to } => {
            let found = Inquiry::new(cx, &[from, to]).find(&Trip::new(cx, from, to, to), Aim::Arrival)?;
            Finding::new(found.is_some(), shown("this packet gets there", found))
        }
        Property::Waypoint { from, to, bypass } => {
            let found =
                Inquiry::new(cx, &[from, bypass]).find(&Trip::new(cx, from, bypass, to), Aim::Arrival)?;
            Finding::new(found.is_none(), shown("this packet gets there without passing the waypoint", found))
        }
        Property::Delivers { from, to, stray } => {
            let inquiry = Inquiry::new(cx, &[from, stray]);
            let faults = [
                (stray, Aim::Arrival, "a copy of this packet leaves, but not as it should"),
                (PredId::TRUE, Aim::Loss, "no copy of this packet leaves the network"),
            ];
            let faults = faults.map(|(goal, aim, summary)| {
                inquiry.find(&Trip::new(cx, from, goal, to), aim).map(|found| shown(summary, found))
            });
            let length =
                |found: &&Evidence| (found.packets.len(), found.packets.last().map(|last| last.path.len()));
            match faults.iter().flatten().flatten().min_by_key(length) {
                Some(shortest) => Finding::new(false, [shortest.clone()]),
                None => faults
                    .into_iter()
                    .try_for_each(|fault| fault.map(drop))
                    .map(|()| Finding::new(true, None))?,
            }
        }
        Property::Loopfree => {
            let trip = Trip::new(cx, PredId::TRUE, PredId::FALSE, PredId::FALSE);
            let found = Inquiry::new(cx, &[]).find(&trip, Aim::Loop)?;
            Finding::new(found.is_none(), shown("this packet travels for ever", found))
        }
    })
}

impl Trip {
    /// A query or pipe is no way out of the network, unless `written`, the check's own predicate, names it.
    pub fn new(cx: Context<'_>, from: PredId, to: PredId, written: PredId) -> Self {
        let terms = &cx.core.terms;
        let sinks = terms.with_parts(&[], &[written]).into_iter().filter_map(|pred| match terms[pred] {
            Pred::Test(Field::Port, pattern) => pattern.as_range(Field::Port).map(|(low, _)| low),
            _ => None,
        });
        Self { from, to, sinks: sinks.filter(|&port| port > u32::MAX.into()).collect() }
    }
}

impl<'a> Inquiry<'a> {
    pub fn new(cx: Context<'a>, watched: &[PredId]) -> Self {
        let (terms, preds) = cx.core.terms.reachable(cx.core.everything);
        let all_preds = cx.core.terms.with_parts(&preds, watched);
        Self { cx, interpreter: Interpreter::watching(cx.core, cx.options, watched), terms, preds, all_preds }
    }

    /// The shortest run that shows the aim. `None` is a proof that there is none.
    fn find(&self, trip: &Trip, aim: Aim) -> Found {
        if aim != Aim::Loss && self.has_wide_table() {
            let ways = candidates(&mut Model::new(self, trip, None, Answers::AnyRow), aim);
            if ways.is_ok_and(|ways| ways.is_empty()) {
                return Ok(None);
            }
        }
        let mut model = Model::new(self, trip, None, Answers::Any);
        let ways = match candidates(&mut model, aim) {
            Err(why) if self.has_history() => {
                drop(model);
                return histories::find(self, trip, aim).map_err(|_| why);
            }
            ways => ways?,
        };
        let Some(first) = ways.first() else { return Ok(None) };
        if model.is_exact {
            return self.show(&mut model, trip, aim, first).map(Some);
        }
        let mut found = self.try_out(&mut model, trip, aim, &ways)?;
        drop(model);
        for answers in
            [Answers::Every].into_iter().chain(self.lengths().map(|length| Answers::AtFirst { length }))
        {
            let is_single = found.as_ref().is_some_and(|found| found.packets.len() == 1);
            if is_single || (answers == Answers::Every && aim == Aim::Loss) {
                continue;
            }
            let mut model = Model::new(self, trip, None, answers);
            let ways = candidates(&mut model, aim)?;
            let other = match ways.first() {
                Some(way) if answers == Answers::Every || self.never_recalls(&mut model, trip, way)? => {
                    Some(self.show(&mut model, trip, aim, way)?)
                }
                _ => self.try_out(&mut model, trip, aim, &ways)?,
            };
            found = found.into_iter().chain(other).min_by_key(|found| found.packets.len());
        }
        if found.is_some() { Ok(found) } else { histories::find(self, trip, aim) }
    }

    /// Why there is no verdict, when some answers allow a way that no run has shown.
    pub fn depends_on_state(&self) -> Undecided {
        let terms = &self.cx.core.terms;
        let is_same = |&pred: &PredId| matches!(terms[pred], Pred::Same(a, b, _) if a.of.or(b.of).is_none());
        let causes = [
            (self.has_history(), "earlier packets"),
            (
                self.amounts().any(|amount| !terms.amounts.shared(amount).is_empty()),
                "switch or network variables",
            ),
            (self.reads_length(), "`length`"),
            (self.all_preds.iter().any(is_same), "a comparison of two fields"),
        ];
        let causes =
            Vec::from_iter(causes.into_iter().filter_map(|(applies, cause)| applies.then_some(cause)));
        let causes =
            if causes.is_empty() { "VLAN tags beneath the fourth".to_owned() } else { causes.join(" and ") };
        Undecided(format!(
            "it depends on {causes}: there is no proof for all cases, and no run that was tried settles it"
        ))
    }

    fn has_wide_table(&self) -> bool {
        let terms = &self.cx.core.terms;
        self.terms.iter().any(|&term| matches!(&terms[term], Term::First(rows) if step::is_wide(terms, rows)))
    }

    fn has_history(&self) -> bool {
        self.all_preds
            .iter()
            .any(|&pred| matches!(self.cx.core.terms[pred], Pred::Seen(..) | Pred::Latest(..)))
    }
}

/// Ways that show the aim if their questions are answered to suit, shortest first.
fn candidates(model: &mut Model<'_>, aim: Aim) -> Result<Vec<Way>, Undecided> {
    match aim {
        Aim::Loss => futures::losses(model, MOST_TRIES),
        Aim::Loop => futures::shortest_loop(model).map(Vec::from_iter),
        Aim::Arrival | Aim::Value(..) => {
            let (mut search, mut ways) = (Search::for_goals(model)?, Vec::new());
            while ways.len() < if model.is_exact { 1 } else { MOST_TRIES }
                && let Some(visit) = search.next(model)?
            {
                for &(_, set) in &model.moves(visit.place)?.goals {
                    if ways.len() < MOST_TRIES {
                        ways.extend(search.way(model, visit, set)?);
                    }
                }
            }
            Ok(ways)
        }
    }
}
