//! Tells each read and write of a variable which writes come before it in its step.
//!
//! The copies of a packet take their own ways through the tables, but share the variables. So no order of the
//! tables gives the order of the writes. Instead a write is only a mark, and a read lists the marks that count.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::Limits;
use crate::amount::Amount;
use crate::error::Result;
use crate::options::{Limit, descend};
use crate::tables::Change;
use crate::term::{AfterId, Pred, PredId, Row, Term, TermId, Terms, Write};

/// How many rounds of a `*` are told apart. A write in a later one is refused.
pub(super) const ROUNDS: usize = 8;

/// What is known on the way into a term.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Entry {
    after: AfterId,
    /// Whether there may be several copies.
    is_forked: bool,
    is_late: bool,
}

pub(super) struct Sequencer<'a> {
    terms: &'a mut Terms,
    limits: &'a Limits,
    /// Whether a temporal formula reads a variable, and so each record does.
    records_read: bool,
    done: FxHashMap<(TermId, Entry), (TermId, AfterId)>,
    /// Whether the shape of the terms leaves it open that writes clash.
    pub may_clash: bool,
}

impl<'a> Sequencer<'a> {
    pub fn new(terms: &'a mut Terms, limits: &'a Limits, records_read: bool) -> Self {
        Self { terms, limits, records_read, done: FxHashMap::default(), may_clash: false }
    }

    /// Orders a step that runs these pieces side by side, and then `leave` on each copy that they finish with.
    pub fn step(&mut self, pieces: &[TermId], leave: TermId) -> Result<(TermId, TermId)> {
        // Two pieces may hold the same site.
        self.may_clash |= pieces.iter().filter(|&&piece| self.terms.facts(piece).has_write).count() > 1;
        let policy = self.terms.union(pieces.iter().copied());
        let start = Entry { after: AfterId::NONE, is_forked: false, is_late: false };
        let (policy, after) = self.term(policy, start)?;
        Ok((policy, self.term(leave, Entry { after, ..start })?.0))
    }

    /// The ordered term, and the writes that come before whatever follows it.
    fn term(&mut self, term: TermId, entry: Entry) -> Result<(TermId, AfterId)> {
        let facts = self.terms.facts(term);
        if !(facts.has_shared || (facts.is_stateful && self.records_read)) {
            return Ok((term, entry.after));
        }
        if let Some(&known) = self.done.get(&(term, entry)) {
            return Ok(known);
        }
        if self.terms.size() + 64 * self.done.len() > self.limits.terms {
            return Err(self.limits.exceeded(Limit::Terms));
        }
        let ordered = descend(|| self.rebuild(term, entry))?;
        self.done.insert((term, entry), ordered);
        Ok(ordered)
    }

    fn pred(&mut self, pred: PredId, after: AfterId) -> PredId {
        let is_read = after != AfterId::NONE && self.terms.pred_facts(pred).has_shared;
        if is_read { self.terms.pred(Pred::After(after, pred)) } else { pred }
    }

    fn rebuild(&mut self, term: TermId, mut entry: Entry) -> Result<(TermId, AfterId)> {
        let ordered = match self.terms[term].clone() {
            Term::Filter(pred, line) => Term::Filter(self.pred(pred, entry.after), line),
            Term::Compute(..) | Term::Dup if entry.after != AfterId::NONE => Term::After(entry.after, term),
            Term::Write(write) => {
                let is_own = |amount| matches!(amount, Amount::Variable(_));
                self.may_clash |= entry.is_forked && self.terms.amounts.has(write.amount, is_own);
                let write = self.terms.term(Term::Write(Write {
                    after: entry.after,
                    is_late: entry.is_late,
                    ..write
                }));
                let before: Vec<TermId> = self.terms.writes(entry.after).map(|(id, _)| id).collect();
                return Ok((write, self.terms.after(before.into_iter().chain([write]))));
            }
            Term::Seq(parts) => {
                let mut ordered = Vec::new();
                for &part in parts.iter() {
                    let (part, after) = self.term(part, entry)?;
                    entry = Entry {
                        after,
                        is_forked: entry.is_forked || self.terms.facts(part).may_fork,
                        ..entry
                    };
                    ordered.push(part);
                }
                Term::Seq(ordered.into())
            }
            Term::Star(body) if self.terms.facts(body).has_write => return self.unroll(body, entry),
            whole => {
                let (mut afters, is_exclusive) =
                    (Vec::new(), matches!(whole, Term::First(_)) && !entry.is_forked);
                let mut ordered = whole.map_parts(|part| {
                    self.term(part, entry).map(|(part, after)| {
                        afters.push(after);
                        part
                    })
                })?;
                if let Term::First(rows) = &mut ordered {
                    *rows = rows
                        .iter()
                        .map(|&row| Row { guard: self.pred(row.guard, entry.after), ..row })
                        .collect();
                }
                self.may_clash |= !is_exclusive && self.assign_side_by_side(entry.after, &afters);
                let all = afters.iter().chain([&entry.after]).flat_map(|&after| self.terms.writes(after));
                let all: Vec<TermId> = all.map(|(id, _)| id).collect();
                entry.after = self.terms.after(all);
                ordered
            }
        };
        Ok((self.terms.term(ordered), entry.after))
    }

    /// Whether one branch assigns a variable that another writes.
    fn assign_side_by_side(&self, before: AfterId, branches: &[AfterId]) -> bool {
        let before: FxHashSet<TermId> = self.terms.writes(before).map(|(id, _)| id).collect();
        let mut writers = FxHashMap::<_, (FxHashSet<usize>, bool)>::default();
        for (branch, &after) in branches.iter().enumerate() {
            for (_, write) in self.terms.writes(after).filter(|(id, _)| !before.contains(id)) {
                let (branches, is_assigned) = writers.entry(write.variable).or_default();
                branches.insert(branch);
                *is_assigned |= write.change == Change::Set;
            }
        }
        writers.values().any(|(branches, is_assigned)| *is_assigned && branches.len() > 1)
    }

    /// `body*` as `id + body; (id + body; ...)`, so that each round sees the writes of those before it.
    fn unroll(&mut self, body: TermId, mut entry: Entry) -> Result<(TermId, AfterId)> {
        self.may_clash = true;
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            let (round, after) = self.term(body, entry)?;
            entry = Entry { after, is_forked: true, ..entry };
            rounds.push(round);
        }
        let (late, _) = self.term(body, Entry { is_late: true, ..entry })?;
        let late = self.terms.term(Term::Star(late));
        let whole = rounds.into_iter().rev().fold(late, |later, round| {
            let further = self.terms.seq([round, later]);
            self.terms.union([TermId::ID, further])
        });
        Ok((whole, entry.after))
    }
}
