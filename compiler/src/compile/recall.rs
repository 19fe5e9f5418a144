//! Diagrams for what depends on earlier packets.
//!
//! A question, like a test, is about the packet as it entered the table. So where a term follows assignments, its
//! questions are rewritten to speak of what was assigned, and its tests on a recalled field become questions.

use rustc_hash::FxHashMap;

use super::effect::{Effect, Outcome};
use super::evaluate::Evaluator;
use crate::diagram::{Branch, Node, Variable};
use crate::options::descend;
use crate::tables::{Value, ValueId};
use crate::term::{PastId, Symbol, Symbols};

/// The longest chain of searches in one table. A `*` that follows pointers through the history has no end.
pub(super) const MOST_SEARCHES: u32 = 8;

impl Evaluator<'_> {
    /// The branch on a recalled value that does what `branch` does on a field with that value.
    pub fn on_recalled(&mut self, branch: &Branch, value: ValueId) -> Node {
        let Variable { field, mask, .. } = branch.variable;
        let mut asked = Branch::new(Variable { mask, ..Variable::answer(value) }, branch.child(0));
        branch.intervals().for_each(|(low, _, child)| asked.push(low, child));
        if let (None, Some(beyond)) = (mask, field.all_ones().checked_add(1)) {
            asked.push(beyond, branch.child(0));
        }
        self.diagrams.reorder(asked)
    }

    /// A diagram, with the packet that `search` finds for each [`Symbol::Bound`] of `past`.
    pub fn close(&mut self, root: Node, past: PastId, search: ValueId) -> Node {
        let Symbol::Value(Value::Seen(search, arguments)) = self.terms.symbols[search].clone() else {
            return root;
        };
        let closed = |symbols: &mut Symbols, id| {
            symbols.replace(id, &mut |symbols, part| match symbols[part] {
                Symbol::Bound(of, field) if of == past => {
                    Some(symbols.value(Value::Latest(search, arguments.clone(), field)))
                }
                _ => None,
            })
        };
        let mut replaced: FxHashMap<Node, Node> = FxHashMap::default();
        for node in self.diagrams.nodes(root).into_iter().rev() {
            let result = match (node.leaf(), self.diagrams.branch(node)) {
                (Some(leaf), _) => {
                    let each = self
                        .leaves
                        .outcomes(leaf)
                        .iter()
                        .copied()
                        .map(|(effect, origin): Outcome| {
                            let changes = self
                                .leaves
                                .map_recalls(effect.changes, |id| closed(&mut self.terms.symbols, id));
                            (Effect { changes, ..effect }, origin)
                        })
                        .collect::<Vec<_>>();
                    self.leaves.node(each)
                }
                (None, branch) => branch.map_or(node, |branch| {
                    let mut branch = branch.map(|child| replaced[&child]);
                    branch.variable.question =
                        branch.variable.question.map(|id| closed(&mut self.terms.symbols, id));
                    descend(|| self.diagrams.reorder(branch))
                }),
            };
            replaced.insert(node, result);
        }
        replaced[&root]
    }
}
