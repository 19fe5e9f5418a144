//! Folds constants and flattens nests: once for the whole network, and again for each switch, where tests of
//! `switch`, `flood` and `route` become known.

use std::rc::Rc;

use super::horizon::Horizons;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::elaborate::Core;
use crate::error::{ErrorKind, Problem, Result};
use crate::options::descend;
use crate::term::{Line, LocalId, LocalSource, Pred, PredId, Row, Term, TermId, Terms};
use crate::{Field, Options, SwitchId};

/// What holds for a whole compile.
#[derive(Clone)]
pub(super) struct Setting<'a> {
    pub horizons: Rc<Horizons>,
    pub core: &'a Core,
    pub options: &'a Options,
    /// Whether any formula reads the records; if none does, `dup` does nothing.
    pub has_past: bool,
    /// Whether the arrival port is in [`LocalId::ARRIVAL`], since `port` may have been assigned.
    pub saves_arrival: bool,
}

pub(super) struct Simplifier<'a> {
    setting: Setting<'a>,
    switch: Option<SwitchId>,
    terms: FxHashMap<TermId, TermId>,
    preds: FxHashMap<PredId, PredId>,
}

impl<'a> Simplifier<'a> {
    /// With a switch, it expects terms that one without has simplified.
    pub fn new(setting: Setting<'a>, switch: Option<SwitchId>) -> Self {
        Self { setting, switch, terms: FxHashMap::default(), preds: FxHashMap::default() }
    }

    /// Temporal operators stay as they are, since they speak of other switches too.
    pub fn pred(&mut self, terms: &mut Terms, pred: PredId) -> PredId {
        let facts = terms.pred_facts(pred);
        match (&terms[pred], self.switch) {
            (_, Some(_)) if !facts.is_located => return pred,
            (_, Some(here)) if facts.home.is_some_and(|home| home != here) => return PredId::FALSE,
            (Pred::Test(Field::Switch, pattern), Some(here)) => {
                return if pattern.matches(Some(here.0.into())) { PredId::TRUE } else { PredId::FALSE };
            }
            (Pred::Not(_) | Pred::And(_) | Pred::Or(_), _) => {}
            _ => return pred,
        }
        if let Some(&known) = self.preds.get(&pred) {
            return known;
        }
        let simple = descend(|| match terms[pred].clone() {
            Pred::Not(inner) => {
                let inner = self.pred(terms, inner);
                terms.not(inner)
            }
            Pred::And(parts) => self.connective(terms, &parts, PredId::TRUE, PredId::FALSE, Pred::And),
            Pred::Or(parts) => self.connective(terms, &parts, PredId::FALSE, PredId::TRUE, Pred::Or),
            _ => pred,
        });
        self.preds.insert(pred, simple);
        simple
    }

    fn connective(
        &mut self,
        terms: &mut Terms,
        parts: &[PredId],
        neutral: PredId,
        decisive: PredId,
        make: fn(std::sync::Arc<[PredId]>) -> Pred,
    ) -> PredId {
        let mut kept = Vec::new();
        for &part in parts {
            match self.pred(terms, part) {
                part if part == decisive => return decisive,
                part if part == neutral => {}
                part => kept.push(part),
            }
        }
        match kept[..] {
            [] => neutral,
            [only] => only,
            _ => terms.pred(make(kept.into())),
        }
    }

    pub fn term(&mut self, terms: &mut Terms, term: TermId) -> Result<TermId> {
        let facts = terms.facts(term);
        match self.switch {
            Some(_) if !facts.is_located => return Ok(term),
            Some(here) if facts.home.is_some_and(|home| home != here) => return Ok(TermId::DROP),
            _ => {}
        }
        if let Some(&known) = self.terms.get(&term) {
            return Ok(known);
        }
        let simple = descend(|| self.rebuild(terms, term))?;
        self.terms.insert(term, simple);
        Ok(simple)
    }

    fn rebuild(&mut self, terms: &mut Terms, term: TermId) -> Result<TermId> {
        Ok(match (terms[term].clone(), self.switch) {
            (Term::Filter(pred, line), _) => match self.pred(terms, pred) {
                PredId::FALSE => TermId::DROP,
                PredId::TRUE => TermId::ID,
                pred => terms.term(Term::Filter(pred, line)),
            },
            (Term::Union(_), _) => self.union(terms, term)?,
            (Term::Seq(parts), _) => {
                let mut simple = Vec::new();
                for &part in parts.iter() {
                    // What is never reached is not looked at: a `flood` there needs no ports.
                    let part = *simple.push_mut(self.term(terms, part)?);
                    if !terms.facts(part).may_continue {
                        break;
                    }
                }
                terms.seq(simple)
            }
            (Term::Star(body), _) => match self.term(terms, body)? {
                body if terms.facts(body).may_continue => terms.term(Term::Star(body)),
                body => terms.union([TermId::ID, body]),
            },
            (Term::First(_), _) => self.first(terms, term)?,
            (Term::Slice(inner), _) => self.term(terms, inner)?,
            (Term::Close(past, search, body), _) => {
                let body = self.term(terms, body)?;
                terms.term(Term::Close(past, search, body))
            }
            (Term::Dup, _) if !self.setting.has_past => TermId::ID,
            (Term::Flood(line), Some(here)) => self.flood(terms, term, here, line)?,
            (Term::Compute(counter, _), _) if self.setting.horizons.of(counter) == 0 => TermId::ID,
            (Term::Route(weight, line), Some(here)) => {
                terms.term(Term::RouteAt(here, self.setting.core.topology.hosts.len() as u32, weight, line))
            }
            (Term::SetLocal(local, LocalSource::Field(Field::Switch)), Some(here)) => {
                terms.term(Term::SetLocal(local, LocalSource::Constant(here.0.into())))
            }
            _ => term,
        })
    }

    fn union(&mut self, terms: &mut Terms, term: TermId) -> Result<TermId> {
        // Nested unions are opened from the top, so that a long chain of them is copied once.
        let (mut pending, mut opened, mut summands) = (vec![term], FxHashSet::default(), Vec::new());
        while let Some(next) = pending.pop() {
            if let Term::Union(parts) = &terms[next] {
                pending.extend(opened.insert(next).then(|| parts.iter().rev()).into_iter().flatten());
                continue;
            }
            let simple = self.term(terms, next)?;
            match &terms[simple] {
                Term::Union(parts) => summands.extend(parts.iter()),
                _ if simple == TermId::DROP => {}
                _ => summands.push(simple),
            }
        }
        Ok(terms.union(summands))
    }

    fn first(&mut self, terms: &mut Terms, term: TermId) -> Result<TermId> {
        let mut kept = Vec::new();
        let mut next = Some(term);
        while let Some(Term::First(rows)) = next.take().map(|term| terms[term].clone()) {
            for row in rows.iter() {
                let guard = self.pred(terms, row.guard);
                if guard == PredId::TRUE && matches!(terms[row.body], Term::First(_)) {
                    next = Some(row.body);
                } else if guard != PredId::FALSE {
                    kept.push(Row { guard, body: self.term(terms, row.body)?, line: row.line });
                }
                if guard == PredId::TRUE {
                    break;
                }
            }
        }
        while kept.pop_if(|row| row.body == TermId::DROP).is_some() {}
        Ok(match kept[..] {
            [] => TermId::DROP,
            [Row { guard, body, line }] => {
                // The filter keeps the row's line, even where it tests nothing.
                let filter = terms.term(Term::Filter(guard, line));
                terms.seq([filter, body])
            }
            _ => terms.term(Term::First(kept.into())),
        })
    }

    fn flood(&self, terms: &mut Terms, flood: TermId, here: SwitchId, line: Line) -> Result<TermId> {
        let Setting { core, options, .. } = self.setting;
        let ports = core.topology.flood_ports(here, options);
        if ports.is_empty() {
            let message =
                format!("`flood` does not know the ports of switch {}", core.topology.switch_name(here));
            let problem =
                Problem::new(ErrorKind::Topology, message).at(core.provenance.terms.get(&flood).copied());
            return Err(problem.help("name them with `--ports 1..8`, or declare them in the topology"));
        }
        let copies: Vec<TermId> = ports
            .into_iter()
            .map(|port| {
                let port = u128::from(port.0);
                let came_from_it = match self.setting.saves_arrival {
                    true => terms.pred(Pred::Local(LocalId::ARRIVAL, port, port)),
                    false => terms.equals(Field::Port, port),
                };
                let steps =
                    [Term::Filter(terms.not(came_from_it), None), Term::Assign(Field::Port, port, line)];
                let steps = steps.map(|step| terms.term(step));
                terms.seq(steps)
            })
            .collect();
        Ok(terms.union(copies))
    }
}
