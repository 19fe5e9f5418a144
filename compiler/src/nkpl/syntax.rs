//! A script once its names, imports and loops are gone.

use std::ops::Index;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::netkat::{Op, Var};
use crate::source::Span;
use crate::term::Interner;

/// The engine's number for an integer, which keeps their order. No script can name the first or the last, so
/// those stand for all the integers beyond.
pub(super) const fn encode(integer: i64) -> u64 {
    integer.cast_unsigned() ^ 1 << 63
}

pub(super) const fn decode(value: u64) -> i64 {
    (value ^ 1 << 63).cast_signed()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct NodeId(pub u32);

pub(super) type Parts = SmallVec<[NodeId; 4]>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Node {
    Drop,
    Id,
    Dup,
    Between(Var, u64, u64),
    Assign(Var, u64),
    Not(NodeId),
    Seq(Parts),
    Union(Parts),
    Join(Op, NodeId, NodeId),
    Star(NodeId),
    Forward(NodeId),
    Backward(NodeId),
    Exists(Var, NodeId),
    Forall(Var, NodeId),
}

#[derive(Clone, Debug)]
pub(super) enum Action {
    /// With `true`, the two are claimed to be equivalent.
    Check(NodeId, bool, NodeId),
    Print(NodeId),
    PrintInteger(i64),
    /// The span is that of the name.
    Draw(Span, NodeId),
}

#[derive(Clone, Debug)]
pub(super) struct Statement {
    pub action: Action,
    pub span: Span,
    pub round: Option<Round>,
}

/// One round of a `for`: an index into [`Syntax::rounds`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Round(pub usize);

#[derive(Clone, Debug, Default)]
pub(super) struct Syntax {
    nodes: Interner<Node>,
    are_tests: Vec<bool>,
    /// The fields, in their order in diagrams.
    pub fields: Interner<Arc<str>>,
    pub statements: Vec<Statement>,
    /// The name of each round's variable, its value, and the round of the enclosing loop.
    pub rounds: Vec<(Span, i64, Option<Round>)>,
}

impl Syntax {
    pub fn add(&mut self, node: Node) -> NodeId {
        let (index, is_new) = self.nodes.insert_full(node);
        if is_new {
            self.are_tests.push(match &self.nodes[index] {
                Node::Dup | Node::Assign(..) => false,
                Node::Seq(parts) | Node::Union(parts) => parts.iter().all(|&part| self.is_test(part)),
                Node::Join(_, a, b) => self.is_test(*a) && self.is_test(*b),
                Node::Star(body) => self.is_test(*body),
                _ => true,
            });
        }
        NodeId(index as u32)
    }

    pub fn size(&self) -> usize {
        self.nodes.len()
    }

    /// Whether it is a set of packets by its form.
    pub fn is_test(&self, id: NodeId) -> bool {
        self.are_tests[id.0 as usize]
    }

    pub fn field(&mut self, name: &str) -> Var {
        let known = self.fields.get_index_of(name);
        Var(known.unwrap_or_else(|| self.fields.insert_full(name.into()).0) as u32)
    }

    /// Moves to the front the fields that choose between tables, as `f` does in `@f=1⋅(… ∪ …) ∪ @f=2⋅(… ∪ …)`, so
    /// that each table stays one part of a diagram. The others keep the order in which they first appear.
    pub fn order_fields(&mut self) {
        let mut rows_chosen = vec![0; self.fields.len()];
        let unions = self
            .nodes
            .iter()
            .filter_map(|node| if let Node::Union(parts) = node { Some(parts) } else { None });
        for &branch in unions.flatten() {
            if let Node::Seq(steps) = &self[branch]
                && let (Node::Between(field, ..), Node::Union(rows)) = (&self[steps[0]], &self[steps[1]])
            {
                rows_chosen[field.0 as usize] += rows.len();
            }
        }
        let mut order = Vec::from_iter(0..self.fields.len());
        order.sort_by_key(|&field| std::cmp::Reverse(rows_chosen[field]));
        let mut renamed = vec![Var(0); order.len()];
        (0..).zip(&order).for_each(|(place, &field)| renamed[field] = Var(place));
        self.fields = order.iter().map(|&field| self.fields[field].clone()).collect();
        let rename = |mut node| {
            if let Node::Between(field, ..)
            | Node::Assign(field, _)
            | Node::Exists(field, _)
            | Node::Forall(field, _) = &mut node
            {
                *field = renamed[field.0 as usize];
            }
            node
        };
        self.nodes = std::mem::take(&mut self.nodes).into_iter().map(rename).collect();
    }

    pub fn field_name(&self, var: Var) -> &str {
        &self.fields[var.0 as usize]
    }
}

impl Index<NodeId> for Syntax {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id.0 as usize]
    }
}
