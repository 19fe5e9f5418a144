//! Variables that a term may use but that its traces do not show, such as what it remembers of the past.
//!
//! They start at 0 and are only assigned constants, so their values can move into the automaton's states.

use std::collections::BTreeMap;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::automaton::Shape;
use super::operations::Moves;
use super::relation::Edges;
use super::{Engine, Expr, Rel, Result, Var};
use crate::options::descend;

/// A relation taken apart: the assignment that gives the hidden variables each of their outcomes, with what then
/// happens to the visible ones.
type Outcomes = Rc<[(Rel, Rel)]>;

#[derive(Default)]
pub(super) struct Hidden(FxHashMap<Rel, Outcomes>);

impl Var {
    /// This variable and all later ones are those that [`Engine::hide`] hides.
    pub const FIRST_HIDDEN: Self = Self(1 << 31);
}

impl Engine<'_> {
    /// The term, run with every hidden variable at 0, and with those left out of its traces.
    pub fn hide(&mut self, expr: Expr) -> Result<Expr> {
        match self.as_leaf(expr) {
            Some(rel) => self.visible(rel).and_then(|rel| self.leaf(rel)),
            None => self.shaped(Shape::Hide(expr)),
        }
    }

    pub(super) fn visible(&mut self, rel: Rel) -> Result<Rel> {
        let outcomes = self.outcomes(rel)?;
        self.union_all(outcomes.iter().map(|&(_, visible)| visible))
    }

    pub(super) fn hide_transition(&mut self, rel: Rel, next: Expr) -> Result<Vec<(Expr, Rel)>> {
        let outcomes = self.outcomes(rel)?;
        let resume = |&(assignment, visible): &(Rel, Rel)| {
            let resumed = self.after(assignment, next)?;
            Ok((self.hide(resumed)?, visible))
        };
        outcomes.iter().map(resume).collect()
    }

    fn outcomes(&mut self, rel: Rel) -> Result<Outcomes> {
        if let Some(known) = self.hidden.0.get(&rel) {
            return Ok(known.clone());
        }
        let outcomes: Outcomes = match rel {
            Rel::EMPTY => [].into(),
            Rel::ID => [(Rel::ID, Rel::ID)].into(),
            _ if self.top(rel) >= Var::FIRST_HIDDEN => descend(|| self.hidden_outcomes(rel))?,
            _ => descend(|| self.visible_outcomes(rel))?,
        };
        self.hidden.0.insert(rel, outcomes.clone());
        self.hold(size_of_val(&outcomes[..]))?;
        Ok(outcomes)
    }

    fn hidden_outcomes(&mut self, rel: Rel) -> Result<Outcomes> {
        let var = self.top(rel);
        let from_zero = self.view(rel, var).at(0);
        let mut all = self.outcomes(from_zero.keep)?.to_vec();
        for &(value, rest) in self.moves(from_zero.moves).iter() {
            let first = self.assign(var, value)?;
            for &(assignment, _) in self.outcomes(rest)?.iter() {
                all.push((self.compose(first, assignment)?, Rel::ID));
            }
        }
        Ok(all.into())
    }

    fn visible_outcomes(&mut self, rel: Rel) -> Result<Outcomes> {
        let var = self.top(rel);
        // For each outcome, the intervals so far, and the first value that they leave out.
        let mut nodes: BTreeMap<Rel, (Edges, Option<u64>)> = BTreeMap::new();
        for piece in self.view(rel, var).pieces() {
            let mut here: BTreeMap<Rel, (Rel, Moves)> = BTreeMap::new();
            here.extend(
                self.outcomes(piece.keep)?.iter().map(|&(outcome, keep)| (outcome, (keep, Moves::new()))),
            );
            for &(value, rest) in self.moves(piece.moves).iter() {
                for &(outcome, rest) in self.outcomes(rest)?.iter() {
                    here.entry(outcome).or_insert((Rel::EMPTY, Moves::new())).1.push((value, rest));
                }
            }
            for (outcome, (keep, moves)) in here {
                let (edges, gap) = nodes.entry(outcome).or_insert((Edges::new(), Some(0)));
                if let Some(low) = gap.filter(|&low| low < piece.low) {
                    self.push(edges, (low, piece.low - 1), Rel::EMPTY, &[])?;
                }
                self.push(edges, (piece.low, piece.high), keep, &moves)?;
                *gap = piece.high.checked_add(1);
            }
        }
        let finish = |(outcome, (mut edges, gap)): (Rel, (Edges, Option<u64>))| {
            if let Some(low) = gap {
                self.push(&mut edges, (low, u64::MAX), Rel::EMPTY, &[])?;
            }
            Ok((outcome, self.node(var, &edges)?))
        };
        nodes.into_iter().map(finish).collect()
    }
}
