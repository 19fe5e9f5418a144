//! Operations that build a diagram from others, leaf by leaf.

use rustc_hash::FxHashMap;

use super::{Branch, Diagrams, LeafId, Node, Operation};

impl Diagrams {
    /// Walks two diagrams in step, until `settle` knows the result. It must know it for two leaves.
    /// The depth is bounded by the number of variables.
    pub(super) fn zip(
        &mut self,
        operation: Operation,
        a: Node,
        b: Node,
        settle: &mut impl FnMut(Node, Node) -> Option<Node>,
    ) -> Node {
        if let Some(settled) = settle(a, b).or_else(|| self.results.get(&(operation, a, b)).copied()) {
            return settled;
        }
        let Some(variable) = self.joint_top(a, b).filter(|_| !self.is_exhausted()) else { return Node::NO };
        let (left, right) = (self.split(a, variable), self.split(b, variable));
        let zipped = crate::options::descend(|| {
            let mut zipped = Branch::new(variable, Node::NO);
            if variable.field.is_optional() {
                zipped.absent = self.zip(operation, left.absent, right.absent, settle);
            }
            for (start, _, a, b) in left.joint(&right) {
                zipped.push(start, self.zip(operation, a, b, settle));
            }
            zipped
        });
        let node = self.insert(zipped);
        self.charge(1);
        self.results.insert((operation, a, b), node);
        node
    }

    /// The union of two policies. `join` must be the same function on every call.
    pub fn union(&mut self, a: Node, b: Node, join: &mut impl FnMut(LeafId, LeafId) -> LeafId) -> Node {
        self.zip(Operation::Union, a.min(b), a.max(b), &mut |a, b| match (a, b) {
            (Node::NO, other) | (other, Node::NO) => Some(other),
            _ if a == b => Some(a),
            _ => Some(Node::from_leaf(join(a.leaf()?, b.leaf()?))),
        })
    }

    /// `then` on the packets of `set`, and `NO` on the others.
    pub fn guard(&mut self, set: Node, then: Node) -> Node {
        self.zip(Operation::Guard, set, then, &mut |set, then| match (set, then) {
            (Node::NO, _) | (_, Node::NO) => Some(Node::NO),
            (Node::YES, other) | (other, Node::YES) => Some(other),
            _ => (set == then).then_some(set),
        })
    }

    /// For each packet, the diagram of the first row whose set holds it; `NO` if there is none.
    pub fn first(&mut self, rows: impl IntoIterator<Item = (Node, Node)>) -> Node {
        let mut select = |(set, then)| {
            self.zip(Operation::Select, set, then, &mut |set, then| match set {
                Node::NO => Some(Node::MISS),
                _ => (set == Node::YES).then_some(then),
            })
        };
        let rows = rows.into_iter().map(&mut select).chain([Node::NO]).collect();
        reduce(rows, |a, b| {
            self.zip(Operation::OrElse, a, b, &mut |a, b| match a {
                Node::MISS => Some(b),
                _ => (a.leaf().is_some() || b == Node::MISS).then_some(a),
            })
        })
    }

    /// Replaces each leaf by a diagram, which may test any variable.
    ///
    /// The store is reached through `context`, so that `replace` can use both.
    pub fn bind<C: AsMut<Self>>(
        context: &mut C,
        root: Node,
        mut replace: impl FnMut(&mut C, LeafId) -> Node,
    ) -> Node {
        if let Some(leaf) = root.leaf() {
            return replace(context, leaf);
        }
        let mut replaced = FxHashMap::default();
        for node in context.as_mut().nodes(root).into_iter().rev() {
            let result = match (node.leaf(), context.as_mut().branch(node)) {
                (Some(leaf), _) => replace(context, leaf),
                (None, branch) => branch
                    .map_or(node, |branch| context.as_mut().reorder(branch.map(|child| replaced[&child]))),
            };
            replaced.insert(node, result);
        }
        replaced[&root]
    }
}

impl AsMut<Self> for Diagrams {
    fn as_mut(&mut self) -> &mut Self {
        self
    }
}

/// Combines neighbours in rounds, so that `n` small diagrams cost `n log n` rather than `n²`. Keeps the order.
pub(crate) fn reduce(mut nodes: Vec<Node>, mut combine: impl FnMut(Node, Node) -> Node) -> Node {
    while nodes.len() > 1 {
        nodes = nodes
            .chunks(2)
            .map(|pair| pair.iter().copied().reduce(&mut combine).unwrap_or(Node::NO))
            .collect();
    }
    nodes.pop().unwrap_or(Node::NO)
}
