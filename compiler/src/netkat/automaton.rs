//! Terms, and the automaton whose states they are.

use std::rc::Rc;

use super::{Engine, Op, Rel, Result};
use crate::options::descend;

/// A term, which is also a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Expr(u32);

impl Expr {
    pub const DROP: Self = Self(0);
    pub const ID: Self = Self(1);
    pub const DUP: Self = Self(2);
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Shape {
    Rel(Rel),
    Dup,
    /// Ascending. At most one part is a relation, and none is a union.
    Union(Rc<[Expr]>),
    Seq(Expr, Expr),
    Star(Expr),
    Join(Op, Expr, Expr),
    /// See [`Engine::hide`].
    Hide(Expr),
    /// See [`Engine::prefixes`].
    Prefixes(Expr, Rel),
}

impl Shape {
    pub const CONSTANTS: [Self; 3] = [Self::Rel(Rel::EMPTY), Self::Rel(Rel::ID), Self::Dup];
}

/// Each next state, ascending, with the relation that leads to it. None is empty.
pub(super) type Transitions = Rc<[(Expr, Rel)]>;

impl Engine<'_> {
    pub(super) fn shaped(&mut self, shape: Shape) -> Result<Expr> {
        let owned = if let Shape::Union(parts) = &shape { size_of_val(&parts[..]) } else { 0 };
        let (index, is_new) = self.shapes.insert_full(shape);
        if is_new {
            self.hold(owned)?;
        }
        Ok(Expr(index as u32))
    }

    fn shape(&self, expr: Expr) -> &Shape {
        &self.shapes[expr.0 as usize]
    }

    pub fn leaf(&mut self, rel: Rel) -> Result<Expr> {
        self.shaped(Shape::Rel(rel))
    }

    /// The relation that a term without `dup` is.
    pub fn as_leaf(&self, expr: Expr) -> Option<Rel> {
        if let Shape::Rel(rel) = *self.shape(expr) { Some(rel) } else { None }
    }

    pub fn sum(&mut self, parts: impl IntoIterator<Item = Expr>) -> Result<Expr> {
        let (mut leaves, mut others) = (Vec::new(), Vec::new());
        for part in parts {
            let inner = if let Shape::Union(inner) = self.shape(part) { inner } else { &[part][..] };
            for &part in inner {
                match self.as_leaf(part) {
                    Some(rel) => leaves.push(rel),
                    None => others.push(part),
                }
            }
        }
        let rel = self.union_all(leaves)?;
        others.extend(Some(self.leaf(rel)?).filter(|&leaf| leaf != Expr::DROP));
        others.sort_unstable();
        others.dedup();
        match others[..] {
            [] => Ok(Expr::DROP),
            [only] => Ok(only),
            _ => self.shaped(Shape::Union(others.into())),
        }
    }

    /// `a; b`. A `dup` before a `drop` stays, since searches and [`Engine::prefixes`] see what it records.
    pub fn then(&mut self, a: Expr, b: Expr) -> Result<Expr> {
        match (self.as_leaf(a), self.as_leaf(b)) {
            (Some(Rel::EMPTY), _) | (_, Some(Rel::ID)) => Ok(a),
            (Some(Rel::ID), _) | (Some(_), Some(Rel::EMPTY)) => Ok(b),
            (Some(a), Some(b)) => self.compose(a, b).and_then(|rel| self.leaf(rel)),
            _ => self.shaped(Shape::Seq(a, b)),
        }
    }

    pub fn sequence(&mut self, parts: &[Expr]) -> Result<Expr> {
        let (mut rest, mut leaves) = (Expr::ID, Vec::new());
        for &part in parts.iter().rev() {
            if let Some(rel) = self.as_leaf(part) {
                leaves.push(rel);
            } else {
                rest = self.prepend(&mut leaves, rest)?;
                rest = self.then(part, rest)?;
            }
        }
        self.prepend(&mut leaves, rest)
    }

    /// Takes relations, the last first, and puts them before a term.
    fn prepend(&mut self, leaves: &mut Vec<Rel>, rest: Expr) -> Result<Expr> {
        leaves.reverse();
        let rel = self.compose_all(leaves)?;
        leaves.clear();
        self.after(rel, rest)
    }

    /// A relation, and then a term.
    pub fn after(&mut self, rel: Rel, rest: Expr) -> Result<Expr> {
        let first = self.leaf(rel)?;
        self.then(first, rest)
    }

    pub fn star(&mut self, body: Expr) -> Result<Expr> {
        match *self.shape(body) {
            Shape::Rel(rel) => self.closure(rel).and_then(|rel| self.leaf(rel)),
            Shape::Star(_) => Ok(body),
            _ => self.shaped(Shape::Star(body)),
        }
    }

    /// Joins two terms as sets of traces.
    pub fn combine(&mut self, op: Op, a: Expr, b: Expr) -> Result<Expr> {
        if let Some(result) = op.shortcut(a, b, Expr::DROP) {
            return Ok(result);
        }
        match (op, self.as_leaf(a), self.as_leaf(b)) {
            (Op::Or, ..) => self.sum([a, b]),
            (_, Some(a), Some(b)) => self.join(op, a, b).and_then(|rel| self.leaf(rel)),
            (Op::Minus, ..) => self.shaped(Shape::Join(op, a, b)),
            _ => self.shaped(Shape::Join(op, a.min(b), a.max(b))),
        }
    }

    /// The term, whose traces may also end wherever it would record a member of `stops`.
    pub fn prefixes(&mut self, expr: Expr, stops: Rel) -> Result<Expr> {
        self.shaped(Shape::Prefixes(expr, stops))
    }

    /// What a state does without recording anything more.
    pub fn output(&mut self, state: Expr) -> Result<Rel> {
        if let Some(known) = self.as_leaf(state).or_else(|| self.outputs.get(&state).copied()) {
            return Ok(known);
        }
        let rel = descend(|| self.work_out_output(state))?;
        self.outputs.insert(state, rel);
        self.hold(0)?;
        Ok(rel)
    }

    fn work_out_output(&mut self, state: Expr) -> Result<Rel> {
        match self.shape(state).clone() {
            Shape::Rel(rel) => Ok(rel),
            Shape::Dup => Ok(Rel::EMPTY),
            Shape::Union(parts) => {
                let each = parts.iter().map(|&part| self.output(part)).collect::<Result<Vec<_>>>()?;
                self.union_all(each)
            }
            Shape::Seq(a, b) => match self.output(a)? {
                Rel::EMPTY => Ok(Rel::EMPTY),
                first => self.output(b).and_then(|second| self.compose(first, second)),
            },
            Shape::Star(body) => self.output(body).and_then(|rel| self.closure(rel)),
            Shape::Join(op, a, b) => {
                let (a, b) = (self.output(a)?, self.output(b)?);
                self.join(op, a, b)
            }
            Shape::Hide(inner) => self.output(inner).and_then(|rel| self.visible(rel)),
            Shape::Prefixes(inner, stops) => {
                let transitions = self.transitions(inner)?;
                let recorded = self.union_all(transitions.iter().map(|&(_, rel)| rel))?;
                let (stopped, finished) = (self.compose(recorded, stops)?, self.output(inner)?);
                self.union(stopped, finished)
            }
        }
    }

    /// What a state does up to its next `dup`, and what is then left to run.
    pub fn transitions(&mut self, state: Expr) -> Result<Transitions> {
        if let Some(known) = self.transitions.get(&state) {
            return Ok(known.clone());
        }
        let mut all = descend(|| self.derive(state))?;
        all.retain(|(_, rel)| !rel.is_empty());
        all.sort_unstable();
        let merged = all.chunk_by(|a, b| a.0 == b.0);
        let merged: Transitions = merged
            .map(|group| Ok((group[0].0, self.union_all(group.iter().map(|&(_, rel)| rel))?)))
            .collect::<Result<_>>()?;
        self.transitions.insert(state, merged.clone());
        self.hold(size_of_val(&merged[..]))?;
        Ok(merged)
    }

    fn derive(&mut self, state: Expr) -> Result<Vec<(Expr, Rel)>> {
        let mut all = Vec::new();
        match self.shape(state).clone() {
            Shape::Rel(_) => {}
            Shape::Dup => all.push((Expr::ID, Rel::ID)),
            Shape::Union(parts) => {
                for &part in parts.iter() {
                    all.extend_from_slice(&self.transitions(part)?);
                }
            }
            Shape::Seq(a, b) => {
                self.derive_between(Rel::ID, a, b, &mut all)?;
                let first = self.output(a)?;
                self.derive_between(first, b, Expr::ID, &mut all)?;
            }
            Shape::Star(body) => {
                let rounds = self.output(state)?;
                self.derive_between(rounds, body, state, &mut all)?;
            }
            Shape::Join(op, a, b) => {
                let (lefts, rights) = (self.deterministic(a)?, self.deterministic(b)?);
                for (left, right, rel) in self.overlay(&lefts, &rights)? {
                    let next = self.combine(op, left, right)?;
                    all.extend((next != Expr::DROP).then_some((next, rel)));
                }
            }
            Shape::Hide(inner) => {
                for &(next, rel) in self.transitions(inner)?.iter() {
                    all.extend(self.hide_transition(rel, next)?);
                }
            }
            Shape::Prefixes(inner, stops) => {
                for &(next, rel) in self.transitions(inner)?.iter() {
                    all.push((self.prefixes(next, stops)?, rel));
                }
            }
        }
        Ok(all)
    }

    /// The transitions of `before; middle; rest` that `middle` makes.
    fn derive_between(
        &mut self,
        before: Rel,
        middle: Expr,
        rest: Expr,
        all: &mut Vec<(Expr, Rel)>,
    ) -> Result<()> {
        if !before.is_empty() {
            for &(next, rel) in self.transitions(middle)?.iter() {
                all.push((self.then(next, rest)?, self.compose(before, rel)?));
            }
        }
        Ok(())
    }

    /// A state's transitions, regrouped so that no two relations overlap.
    fn deterministic(&mut self, state: Expr) -> Result<Vec<(Expr, Rel)>> {
        let transitions = self.transitions(state)?;
        self.disentangle(&transitions)
    }

    fn disentangle(&mut self, transitions: &[(Expr, Rel)]) -> Result<Vec<(Expr, Rel)>> {
        if transitions.len() <= 1 {
            return Ok(transitions.to_vec());
        }
        let (lefts, rights) = transitions.split_at(transitions.len() / 2);
        let (lefts, rights) = (self.disentangle(lefts)?, self.disentangle(rights)?);
        let parts = self.overlay(&lefts, &rights)?.into_iter();
        parts.map(|(left, right, rel)| Ok((self.sum([left, right])?, rel))).collect()
    }

    /// Cuts two lists of disjoint relations by each other. Where one list has none, its state is `drop`.
    fn overlay(&mut self, lefts: &[(Expr, Rel)], rights: &[(Expr, Rel)]) -> Result<Vec<(Expr, Expr, Rel)>> {
        let [any_left, any_right] =
            [lefts, rights].map(|side| self.union_all(side.iter().map(|&(_, rel)| rel)));
        let (any_left, any_right, mut parts) = (any_left?, any_right?, Vec::new());
        for &(left, rel) in lefts {
            let alone = self.minus(rel, any_right)?;
            parts.push((left, Expr::DROP, alone));
            if alone == rel {
                continue;
            }
            self.spend(rights.len())?;
            match rights.iter().find(|&&(_, other)| other == rel) {
                Some(&(right, _)) => parts.push((left, right, rel)),
                None => {
                    for &(right, other) in rights {
                        parts.push((left, right, self.and(rel, other)?));
                    }
                }
            }
        }
        for &(right, rel) in rights {
            parts.push((Expr::DROP, right, self.minus(rel, any_left)?));
        }
        parts.retain(|(.., rel)| !rel.is_empty());
        Ok(parts)
    }
}
