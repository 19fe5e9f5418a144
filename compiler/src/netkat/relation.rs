//! The canonical form of a relation between packets.
//!
//! A node cuts the input values of one variable into intervals. For each it says how the later variables are
//! related if this one is *kept*, and how if it *moves* to each of some constants. No move leads into its own
//! interval, since that is keeping. So a node spells out one function of the input and output value, in one way;
//! neighbours that agree are joined, and a variable that is always kept alike has no node.

use std::ops::Deref;
use std::rc::Rc;

use indexmap::Equivalent;
use smallvec::SmallVec;

use super::{Engine, Result};

/// A field of a packet. Diagrams test lower numbers first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Var(pub u32);

/// A relation between packets, or a set of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Rel(pub(super) u32);

impl Rel {
    pub const EMPTY: Self = Self(0);
    /// Passes every packet unchanged. As a set, it is all of them.
    pub const ID: Self = Self(1);

    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }
}

/// An output value, and the relation on the later variables that goes with it.
pub(super) type Move = (u64, Rel);

/// A list of moves by ascending value, none of them empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct MovesId(u32);

impl MovesId {
    pub const NONE: Self = Self(0);
}

/// An interval, which ends where the next starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Edge {
    pub low: u64,
    pub keep: Rel,
    pub moves: MovesId,
}

/// An interval with both its bounds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Piece {
    pub low: u64,
    pub high: u64,
    pub keep: Rel,
    pub moves: MovesId,
}

impl Piece {
    pub fn is_empty(&self) -> bool {
        self.keep.is_empty() && self.moves == MovesId::NONE
    }
}

/// An interval of a node, for those who print it.
pub(crate) struct Branch {
    pub low: u64,
    pub high: u64,
    pub keep: Rel,
    pub moves: Rc<[(u64, Rel)]>,
}

#[derive(PartialEq, Eq, Hash)]
pub(super) struct Node(Var, Rc<[Edge]>);

impl Node {
    /// Stand-ins for [`Rel::EMPTY`] and [`Rel::ID`], below every variable.
    pub fn leaves() -> [Self; 2] {
        [Rel::EMPTY, Rel::ID]
            .map(|keep| Self(Var(u32::MAX), [Edge { low: 0, keep, moves: MovesId::NONE }].into()))
    }
}

/// Finds a node without allocating one.
#[derive(Hash)]
struct Borrowed<'a>(Var, &'a [Edge]);

impl Equivalent<Node> for Borrowed<'_> {
    fn equivalent(&self, node: &Node) -> bool {
        self.0 == node.0 && *self.1 == *node.1
    }
}

/// The intervals of a node that is being made, in order.
pub(super) type Edges = SmallVec<[Edge; 16]>;

/// A relation's intervals on one variable, which it may not mention.
pub(super) enum View {
    Node(Rc<[Edge]>),
    Skipped([Edge; 1]),
}

impl Deref for View {
    type Target = [Edge];

    fn deref(&self) -> &[Edge] {
        match self {
            Self::Node(edges) => edges,
            Self::Skipped(edge) => edge,
        }
    }
}

impl View {
    fn place(&self, value: u64) -> usize {
        self.partition_point(|edge| edge.low <= value) - 1
    }

    pub fn at(&self, value: u64) -> Edge {
        self[self.place(value)]
    }

    pub fn pieces(&self) -> Pieces<'_> {
        Pieces { edges: self, low: 0, high: u64::MAX }
    }

    /// Its intervals, cut to fit within another's.
    pub fn within(&self, bounds: &Piece) -> Pieces<'_> {
        Pieces { edges: &self[self.place(bounds.low)..], low: bounds.low, high: bounds.high }
    }
}

pub(super) struct Pieces<'a> {
    edges: &'a [Edge],
    low: u64,
    high: u64,
}

impl Iterator for Pieces<'_> {
    type Item = Piece;

    fn next(&mut self) -> Option<Piece> {
        let (edge, rest) = self.edges.split_first().filter(|(edge, _)| edge.low <= self.high)?;
        self.edges = rest;
        let high = rest.first().map_or(self.high, |next| self.high.min(next.low - 1));
        Some(Piece { low: edge.low.max(self.low), high, keep: edge.keep, moves: edge.moves })
    }
}

/// Starts an interval, unless the one before says the same.
pub(super) fn extend(edges: &mut Edges, low: u64, keep: Rel, moves: MovesId) {
    if edges.last().is_none_or(|last| (last.keep, last.moves) != (keep, moves)) {
        edges.push(Edge { low, keep, moves });
    }
}

impl Engine<'_> {
    /// The packets in which a variable lies between two bounds, both included.
    pub fn between(&mut self, var: Var, low: u64, high: u64) -> Result<Rel> {
        let mut edges = Edges::new();
        if low > 0 {
            extend(&mut edges, 0, Rel::EMPTY, MovesId::NONE);
        }
        extend(&mut edges, low, Rel::ID, MovesId::NONE);
        if high < u64::MAX {
            extend(&mut edges, high + 1, Rel::EMPTY, MovesId::NONE);
        }
        self.node(var, &edges)
    }

    pub fn equals(&mut self, var: Var, value: u64) -> Result<Rel> {
        self.between(var, value, value)
    }

    pub fn assign(&mut self, var: Var, value: u64) -> Result<Rel> {
        let mut edges = Edges::new();
        self.push(&mut edges, (0, u64::MAX), Rel::EMPTY, &[(value, Rel::ID)])?;
        self.node(var, &edges)
    }

    /// The first variable that a relation mentions, and its intervals. [`Rel::EMPTY`] and [`Rel::ID`] have none.
    pub fn branches(&self, rel: Rel) -> Option<(Var, Vec<Branch>)> {
        let var = (rel > Rel::ID).then(|| self.top(rel))?;
        let branch = |Piece { low, high, keep, moves }| Branch { low, high, keep, moves: self.moves(moves) };
        Some((var, self.view(rel, var).pieces().map(branch).collect()))
    }

    pub(super) fn top(&self, rel: Rel) -> Var {
        self.nodes[rel.0 as usize].0
    }

    /// `var` must not come after the relation's first variable.
    pub(super) fn view(&self, rel: Rel, var: Var) -> View {
        match &self.nodes[rel.0 as usize] {
            Node(top, edges) if *top == var => View::Node(edges.clone()),
            _ => View::Skipped([Edge { low: 0, keep: rel, moves: MovesId::NONE }]),
        }
    }

    pub(super) fn moves(&self, id: MovesId) -> Rc<[Move]> {
        self.moves[id.0 as usize].clone()
    }

    /// Adds an interval. The moves are ascending and not empty; those that lead into it cut it up.
    pub(super) fn push(
        &mut self,
        edges: &mut Edges,
        (mut low, high): (u64, u64),
        keep: Rel,
        moves: &[Move],
    ) -> Result<()> {
        let all = self.intern_moves(moves)?;
        let first_inside = moves.partition_point(|&(value, _)| value < low);
        for (place, &(value, rest)) in moves.iter().enumerate().skip(first_inside) {
            if value > high {
                break;
            }
            if low < value {
                extend(edges, low, keep, all);
            }
            let others = self.intern_moves(&[&moves[..place], &moves[place + 1..]].concat())?;
            extend(edges, value, self.union(keep, rest)?, others);
            if value == high {
                return Ok(());
            }
            low = value + 1;
        }
        extend(edges, low, keep, all);
        Ok(())
    }

    fn intern_moves(&mut self, moves: &[Move]) -> Result<MovesId> {
        if moves.is_empty() {
            return Ok(MovesId::NONE);
        }
        if let Some(index) = self.moves.get_index_of(moves) {
            self.spend(moves.len())?;
            return Ok(MovesId(index as u32));
        }
        self.hold(size_of_val(moves))?;
        Ok(MovesId(self.moves.insert_full(moves.into()).0 as u32))
    }

    pub(super) fn node(&mut self, var: Var, edges: &[Edge]) -> Result<Rel> {
        if let [only] = edges {
            return Ok(only.keep);
        }
        if let Some(index) = self.nodes.get_index_of(&Borrowed(var, edges)) {
            self.spend(edges.len())?;
            return Ok(Rel(index as u32));
        }
        self.hold(size_of_val(edges))?;
        Ok(Rel(self.nodes.insert_full(Node(var, edges.into())).0 as u32))
    }
}
