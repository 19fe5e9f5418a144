//! Union, intersection, difference, composition and closure of relations.

use smallvec::SmallVec;

use super::relation::{Edges, Move, MovesId, Piece, extend};
use super::{Engine, Rel, Result, Var};
use crate::options::descend;

/// A sweep costs the product of its operands and its intervals, so more operands than this go in groups.
const MOST_IN_A_SWEEP: usize = 256;
/// A closure adds one round at a time, which keeps diagrams small, until it has taken this many. Then it squares.
const ROUNDS_BEFORE_SQUARING: usize = 64;

/// A way to join two sets of pairs, or of traces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Op {
    Or,
    And,
    Minus,
    Xor,
}

impl Op {
    /// The result, if it follows from the operands' being equal or `empty`.
    pub(super) fn shortcut<T: Copy + Eq>(self, a: T, b: T, empty: T) -> Option<T> {
        match self {
            Self::Or | Self::And if a == b => Some(a),
            Self::Minus | Self::Xor if a == b => Some(empty),
            Self::Or | Self::Xor if a == empty => Some(b),
            Self::And if b == empty => Some(empty),
            _ => (a == empty || b == empty).then_some(a),
        }
    }
}

/// What a remembered result is of.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Task {
    Join(Op),
    Compose,
    Closure,
    Image,
    Preimage,
    /// Its second operand is the number of a variable.
    Quantify(Op),
}

pub(super) type Moves = SmallVec<[Move; 8]>;
pub(super) type Rels = SmallVec<[Rel; 16]>;

impl Engine<'_> {
    pub(super) fn remembered(
        &mut self,
        key: (Task, Rel, Rel),
        work_out: impl FnOnce(&mut Self) -> Result<Rel>,
    ) -> Result<Rel> {
        if let Some(&known) = self.results.get(&key) {
            return Ok(known);
        }
        let result = descend(|| work_out(self))?;
        self.results.insert(key, result);
        self.hold(0)?;
        Ok(result)
    }

    pub fn union(&mut self, a: Rel, b: Rel) -> Result<Rel> {
        self.join(Op::Or, a, b)
    }

    pub fn and(&mut self, a: Rel, b: Rel) -> Result<Rel> {
        self.join(Op::And, a, b)
    }

    pub fn minus(&mut self, a: Rel, b: Rel) -> Result<Rel> {
        self.join(Op::Minus, a, b)
    }

    /// The packets outside a set.
    pub fn not(&mut self, set: Rel) -> Result<Rel> {
        self.minus(Rel::ID, set)
    }

    #[inline]
    pub fn join(&mut self, op: Op, a: Rel, b: Rel) -> Result<Rel> {
        if let Some(result) = op.shortcut(a, b, Rel::EMPTY) {
            return Ok(result);
        }
        let (a, b) = if op == Op::Minus { (a, b) } else { (a.min(b), a.max(b)) };
        self.remembered((Task::Join(op), a, b), |this| this.join_nodes(op, a, b))
    }

    fn join_nodes(&mut self, op: Op, a: Rel, b: Rel) -> Result<Rel> {
        let var = self.top(a).min(self.top(b));
        let (mut lefts, mut rights, mut edges) = (self.view(a, var), self.view(b, var), Edges::new());
        if op != Op::Minus && lefts.len() > rights.len() {
            std::mem::swap(&mut lefts, &mut rights);
        }
        for left in lefts.pieces() {
            if left.is_empty() && matches!(op, Op::And | Op::Minus) {
                extend(&mut edges, left.low, Rel::EMPTY, MovesId::NONE);
                continue;
            }
            for right in rights.within(&left) {
                let keep = self.join(op, left.keep, right.keep)?;
                match op.shortcut(left.moves, right.moves, MovesId::NONE) {
                    Some(moves) => extend(&mut edges, right.low, keep, moves),
                    None => {
                        let moves = self.join_moves(op, left.moves, right.moves)?;
                        self.push(&mut edges, (right.low, right.high), keep, &moves)?;
                    }
                }
            }
        }
        self.node(var, &edges)
    }

    fn join_moves(&mut self, op: Op, a: MovesId, b: MovesId) -> Result<Moves> {
        let (a, b, mut joined) = (self.moves(a), self.moves(b), Moves::new());
        let (mut a, mut b) = (a.iter().peekable(), b.iter().peekable());
        while let Some(value) = [a.peek(), b.peek()].into_iter().flatten().map(|next| next.0).min() {
            let [left, right] = [&mut a, &mut b]
                .map(|side| side.next_if(|next| next.0 == value).map_or(Rel::EMPTY, |next| next.1));
            let rest = self.join(op, left, right)?;
            joined.extend((!rest.is_empty()).then_some((value, rest)));
        }
        Ok(joined)
    }

    /// The union of many relations at once, which builds none of the partial unions.
    pub fn union_all(&mut self, parts: impl IntoIterator<Item = Rel>) -> Result<Rel> {
        self.union_of(parts.into_iter().filter(|part| !part.is_empty()).collect())
    }

    fn union_of(&mut self, mut parts: Rels) -> Result<Rel> {
        parts.sort_unstable();
        parts.dedup();
        match parts[..] {
            [] => return Ok(Rel::EMPTY),
            [only] => return Ok(only),
            [a, b] => return self.union(a, b),
            _ => {}
        }
        if let Some(&known) = self.unions.get(&parts[..]) {
            return Ok(known);
        }
        let result = if parts.len() > MOST_IN_A_SWEEP {
            let groups = parts.chunks(MOST_IN_A_SWEEP).map(|group| self.union_of(group.into()));
            let groups = groups.collect::<Result<_>>()?;
            self.union_of(groups)?
        } else {
            let var = parts.iter().fold(Var(u32::MAX), |first, &part| first.min(self.top(part)));
            let mut pieces = Vec::new();
            for &part in &parts {
                pieces.extend(self.view(part, var).pieces().filter(|piece| !piece.is_empty()));
            }
            descend(|| self.sweep(var, pieces))?
        };
        self.unions.insert(parts[..].into(), result);
        self.hold(size_of_val(&parts[..]))?;
        Ok(result)
    }

    /// The node that is the union of some intervals, which may overlap.
    pub(super) fn sweep(&mut self, var: Var, mut pieces: Vec<Piece>) -> Result<Rel> {
        pieces.sort_unstable_by_key(|piece| piece.low);
        let mut waiting = pieces.into_iter().peekable();
        let (mut open, mut edges, mut low) = (SmallVec::<[Piece; 8]>::new(), Edges::new(), 0);
        loop {
            open.extend(std::iter::from_fn(|| waiting.next_if(|piece| piece.low == low)));
            let before_next = waiting.peek().map_or(u64::MAX, |next| next.low - 1);
            let high = open.iter().fold(before_next, |high, piece| high.min(piece.high));
            match open[..] {
                [] => extend(&mut edges, low, Rel::EMPTY, MovesId::NONE),
                [only] => extend(&mut edges, low, only.keep, only.moves),
                _ => {
                    let keep = self.union_all(open.iter().map(|piece| piece.keep))?;
                    let mut moves = Moves::new();
                    for piece in open.iter().filter(|piece| piece.moves != MovesId::NONE) {
                        moves.extend_from_slice(&self.moves(piece.moves));
                    }
                    self.spend(open.len())?;
                    self.merge(&mut moves)?;
                    self.push(&mut edges, (low, high), keep, &moves)?;
                }
            }
            if high == u64::MAX {
                return self.node(var, &edges);
            }
            open.retain(|piece| piece.high > high);
            low = high + 1;
        }
    }

    /// Sorts moves, drops the empty ones, and unites those to one value.
    fn merge(&mut self, moves: &mut Moves) -> Result<()> {
        self.spend(moves.len())?;
        moves.retain(|(_, rest)| !rest.is_empty());
        if !moves.is_sorted_by(|a, b| a.0 < b.0) {
            moves.sort_by_key(|&(value, _)| value);
            let groups = moves.chunk_by(|a, b| a.0 == b.0);
            *moves = groups
                .map(|group| Ok((group[0].0, self.union_all(group.iter().map(|&(_, rest)| rest))?)))
                .collect::<Result<_>>()?;
        }
        Ok(())
    }

    /// `a`, and then `b`. For sets this is their intersection.
    #[inline]
    pub fn compose(&mut self, a: Rel, b: Rel) -> Result<Rel> {
        match (a, b) {
            (Rel::EMPTY, _) | (_, Rel::ID) => Ok(a),
            (_, Rel::EMPTY) | (Rel::ID, _) => Ok(b),
            _ => self.remembered((Task::Compose, a, b), |this| this.compose_nodes(a, b)),
        }
    }

    fn compose_nodes(&mut self, a: Rel, b: Rel) -> Result<Rel> {
        let var = self.top(a).min(self.top(b));
        let (seconds, mut edges) = (self.view(b, var), Edges::new());
        for first in self.view(a, var).pieces() {
            let mut moved = Moves::new();
            if first.moves != MovesId::NONE {
                for &(value, rest) in self.moves(first.moves).iter() {
                    let second = seconds.at(value);
                    moved.push((value, self.compose(rest, second.keep)?));
                    self.compose_moves(rest, second.moves, &mut moved)?;
                }
                self.merge(&mut moved)?;
            }
            if first.keep.is_empty() {
                self.push(&mut edges, (first.low, first.high), Rel::EMPTY, &moved)?;
                continue;
            }
            for second in seconds.within(&first) {
                let (keep, mut moves) = (self.compose(first.keep, second.keep)?, moved.clone());
                self.compose_moves(first.keep, second.moves, &mut moves)?;
                self.merge(&mut moves)?;
                self.push(&mut edges, (second.low, second.high), keep, &moves)?;
            }
        }
        self.node(var, &edges)
    }

    fn compose_moves(&mut self, before: Rel, moves: MovesId, results: &mut Moves) -> Result<()> {
        if moves != MovesId::NONE {
            for &(value, rest) in self.moves(moves).iter() {
                results.push((value, self.compose(before, rest)?));
            }
        }
        Ok(())
    }

    /// The relations one after another. Halving the list keeps a long one from costing its square.
    pub fn compose_all(&mut self, parts: &[Rel]) -> Result<Rel> {
        match *parts {
            [] => Ok(Rel::ID),
            [only] => Ok(only),
            _ => {
                let (first, second) = parts.split_at(parts.len().div_ceil(2));
                let (first, second) = (self.compose_all(first)?, self.compose_all(second)?);
                self.compose(first, second)
            }
        }
    }

    /// `then` on the members of a set, and `otherwise` on the rest.
    pub fn choose(&mut self, set: Rel, then: Rel, otherwise: Rel) -> Result<Rel> {
        let rest = self.not(set)?;
        let (then, otherwise) = (self.compose(set, then)?, self.compose(rest, otherwise)?);
        self.union(then, otherwise)
    }

    /// `rel*`.
    pub fn closure(&mut self, rel: Rel) -> Result<Rel> {
        self.remembered((Task::Closure, rel, rel), |this| {
            let (mut all, mut newest) = (Rel::ID, Rel::ID);
            for _ in 0..ROUNDS_BEFORE_SQUARING {
                let next = this.compose(newest, rel)?;
                newest = this.minus(next, all)?;
                if newest.is_empty() {
                    return Ok(all);
                }
                all = this.union(all, newest)?;
            }
            loop {
                let squared = this.compose(all, all)?;
                if squared == all {
                    return Ok(all);
                }
                all = squared;
            }
        })
    }
}
