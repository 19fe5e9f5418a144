//! Diagrams as sets of packets: those whose leaves are `YES` and `NO`.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::combine::reduce;
use super::{Branch, Diagrams, LeafId, Node, Operation, Variable};
use crate::{Field, Pattern};

impl Diagrams {
    pub fn not(&mut self, set: Node) -> Node {
        self.zip(Operation::Not, set, set, &mut |set, _| set.leaf().map(|_| Node::from_bool(set == Node::NO)))
    }

    pub fn or(&mut self, a: Node, b: Node) -> Node {
        self.zip(Operation::Or, a.min(b), a.max(b), &mut |a, b| match (a, b) {
            (Node::YES, _) | (_, Node::YES) => Some(Node::YES),
            (Node::NO, other) | (other, Node::NO) => Some(other),
            _ => (a == b).then_some(a),
        })
    }

    /// The packets of `set` that are not in `taken`.
    pub fn minus(&mut self, set: Node, taken: Node) -> Node {
        self.zip(Operation::Minus, set, taken, &mut |set, taken| match (set, taken) {
            (Node::NO, _) | (_, Node::YES) => Some(Node::NO),
            (_, Node::NO) => Some(set),
            _ => (set == taken).then_some(Node::NO),
        })
    }

    pub fn any(&mut self, sets: Vec<Node>) -> Node {
        reduce(sets, |a, b| self.or(a, b))
    }

    pub fn all(&mut self, sets: Vec<Node>) -> Node {
        if sets.is_empty() { Node::YES } else { reduce(sets, |a, b| self.guard(a, b)) }
    }

    /// The packets that would be in `set` if the field had some other value, or were lacking.
    pub fn forget(&mut self, set: Node, field: Field) -> Node {
        self.forget_below(set, field, &mut FxHashMap::default())
    }

    fn forget_below(&mut self, set: Node, field: Field, done: &mut FxHashMap<Node, Node>) -> Node {
        let Some(branch) = self.branch(set).filter(|branch| branch.variable.field <= field) else {
            return set;
        };
        if let Some(&known) = done.get(&set) {
            return known;
        }
        let below = crate::options::descend(|| branch.map(|child| self.forget_below(child, field, done)));
        let node = if branch.variable.field == field {
            let mut children: Vec<Node> = below.successors().collect();
            children.sort_unstable();
            children.dedup();
            self.any(children)
        } else {
            self.insert(below)
        };
        done.insert(set, node);
        node
    }

    /// A set that holds every packet of `set` once the field has been assigned.
    pub fn after_assigning(&mut self, set: Node, field: Field, value: u128) -> Node {
        let assigned = self.test(field, Pattern::exact(field, value));
        let lacking = self.test(field, Pattern::Absent);
        let (others, unchanged) = (self.forget(set, field), self.guard(lacking, set));
        let changed = self.guard(assigned, others);
        self.or(changed, unchanged)
    }

    /// Turns a diagram inside out: for each key that `keys` finds in a leaf, the packets that reach such a leaf.
    pub fn sets_by_key<K: Ord + Clone, I: IntoIterator<Item = K>>(
        &mut self,
        root: Node,
        mut keys: impl FnMut(LeafId) -> I,
    ) -> Vec<(K, Node)> {
        let mut sets: FxHashMap<Node, Vec<(K, Node)>> = FxHashMap::default();
        for node in self.nodes(root).into_iter().rev() {
            let found = match (node.leaf(), self.branch(node)) {
                (Some(leaf), _) => keys(leaf).into_iter().map(|key| (key, Node::YES)).collect(),
                (None, Some(branch)) if !self.is_exhausted() => self.gather(&branch, &sets),
                _ => Vec::new(),
            };
            sets.insert(node, found);
        }
        sets.remove(&root).unwrap_or_default()
    }

    fn gather<K: Ord + Clone>(
        &mut self,
        branch: &Branch,
        sets: &FxHashMap<Node, Vec<(K, Node)>>,
    ) -> Vec<(K, Node)> {
        type Edges = (Node, Vec<(u128, u128, Node)>);
        let variable: Variable = branch.variable;
        let mut edges: BTreeMap<&K, Edges> = BTreeMap::new();
        if variable.field.is_optional() {
            edges.extend(sets[&branch.absent].iter().map(|(key, set)| (key, (*set, Vec::new()))));
        }
        for (low, high, child) in branch.intervals() {
            for (key, set) in &sets[&child] {
                edges.entry(key).or_insert((Node::NO, Vec::new())).1.push((low, high, *set));
            }
        }
        let each = edges.into_iter().map(|(key, (absent, ranges))| {
            (key.clone(), self.insert(Branch { absent, ..Branch::sparse(variable, Node::NO, ranges) }))
        });
        each.collect()
    }
}
