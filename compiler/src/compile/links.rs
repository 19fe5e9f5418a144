//! Cuts a policy with links into pieces that each run within one switch.
//!
//! Each link becomes a test of its first location and a [`Term::Cross`], whose label stands for all of the
//! policy that comes after that link. A packet carries its labels to the next switch, and resumes there.

use rustc_hash::FxHashMap;

use crate::elaborate::Core;
use crate::error::Result;
use crate::options::{Limit, descend};
use crate::term::{Interner, LabelId, Term, TermId, Terms};
use crate::topology::Topology;
use crate::{Field, Limits, Location};

/// A policy whose links have been replaced.
pub(super) struct Pieces {
    /// What runs where a packet enters the network.
    pub start: TermId,
    /// For each label, where the packet arrives and what runs there.
    pub resumptions: Vec<(Location, TermId)>,
}

/// A list of terms still to run, as an index into [`Cutter::rests`]; `None` is the empty list.
type Rest = Option<usize>;

/// `before_crossing` runs on each copy that takes a link, and then the link's block.
pub(super) fn cut(
    terms: &mut Terms,
    core: &Core,
    before_crossing: TermId,
    limits: &Limits,
) -> Result<Pieces> {
    let mut cutter = Cutter {
        terms,
        topology: &core.topology,
        limits,
        before_crossing,
        rests: Vec::new(),
        labels: Interner::default(),
        done: FxHashMap::default(),
    };
    let start = cutter.replace(core.policy, None)?;
    // A list is made after its tail, so one pass turns them all into terms.
    let mut joined: Vec<TermId> = Vec::new();
    for &(head, tail) in &cutter.rests {
        joined.push(cutter.terms.seq([head, tail.map_or(TermId::ID, |tail| joined[tail])]));
    }
    let resumptions =
        cutter.labels.iter().map(|&(to, rest)| (to, rest.map_or(TermId::ID, |rest| joined[rest])));
    Ok(Pieces { start, resumptions: resumptions.collect() })
}

struct Cutter<'a> {
    terms: &'a mut Terms,
    topology: &'a Topology,
    limits: &'a Limits,
    before_crossing: TermId,
    rests: Vec<(TermId, Rest)>,
    labels: Interner<(Location, Rest)>,
    done: FxHashMap<(TermId, Rest), TermId>,
}

impl Cutter<'_> {
    fn replace(&mut self, term: TermId, rest: Rest) -> Result<TermId> {
        if !self.terms.facts(term).has_link {
            return Ok(term);
        }
        if let Some(&known) = self.done.get(&(term, rest)) {
            return Ok(known);
        }
        // A `let` with links is copied for each thing that follows it, and a copy costs several terms.
        if self.terms.size() + 8 * self.done.len() > self.limits.terms {
            return Err(self.limits.exceeded(Limit::Terms));
        }
        let replaced = descend(|| self.replace_within(term, rest))?;
        self.done.insert((term, rest), replaced);
        Ok(replaced)
    }

    fn replace_within(&mut self, term: TermId, mut rest: Rest) -> Result<TermId> {
        let replaced = match self.terms[term].clone() {
            Term::Link(from, to, line) => {
                let label = LabelId(self.labels.insert_full((to, rest)).0 as u32);
                let is_there = Term::Filter(self.terms.at(from), line);
                // The port is right already, but saying so shows that the policy chose it.
                let choose = Term::Assign(Field::Port, from.port.0.into(), None);
                let [is_there, choose, cross] =
                    [is_there, choose, Term::Cross(from.port, Some(label))].map(|term| self.terms.term(term));
                return Ok(self.terms.seq([
                    is_there,
                    choose,
                    self.before_crossing,
                    self.topology.block(from),
                    cross,
                ]));
            }

            Term::Seq(parts) => {
                let mut parts = parts.to_vec();
                for part in parts.iter_mut().rev() {
                    *part = self.replace(*part, rest)?;
                    rest = Some(self.prepend(*part, rest));
                }
                Term::Seq(parts.into())
            }
            Term::Star(body) => {
                // After a link in the body comes the star itself, which is not made yet.
                let again = self.prepend(TermId::DROP, rest);
                let body = self.replace(body, Some(again))?;
                self.rests[again].0 = self.terms.term(Term::Star(body));
                Term::Star(body)
            }

            Term::Slice(inner) => return self.replace(inner, rest),
            other => other.map_parts(|part| self.replace(part, rest))?,
        };
        Ok(self.terms.term(replaced))
    }

    fn prepend(&mut self, head: TermId, tail: Rest) -> usize {
        self.rests.push((head, tail));
        self.rests.len() - 1
    }
}
