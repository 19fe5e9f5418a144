//! Makes a policy with links send one frame where two of its paths share a link and the same bytes.
//!
//! That frame carries both paths' labels. Sent separately, the copies would have different tags, and a host
//! would get the packet twice. So all the copies that may take a link must meet in one leaf, and a leaf must
//! know which of its assignments change nothing.

use super::effect::{Effect, Exit, Outcome};
use super::evaluate::{Context, Evaluator};
use crate::Field;
use crate::diagram::{Branch, Diagrams, Node, Variable};
use crate::options::descend;

impl Evaluator<'_> {
    pub fn merge_twins(&mut self, root: Node, context: Context) -> Node {
        Diagrams::bind(self, root, |this, leaf| {
            let outcomes = this.leaves.outcomes(leaf);
            let jumps = outcomes.iter().filter_map(|(effect, _)| match effect.exit {
                Exit::Jump(stage) if this.terms.facts(stage).may_cross => Some(stage),
                _ => None,
            });
            let jumps: Vec<_> = jumps.collect();
            let crossings =
                outcomes.iter().filter(|(effect, _)| matches!(effect.exit, Exit::Cross(..))).count();
            // The latest stage comes first in the pipeline. Opening only it may make the copies meet.
            match jumps.iter().max() {
                _ if jumps.len() + crossings < 2 || this.diagrams.is_exhausted() => Node::from_leaf(leaf),
                None => this.drop_idle_assignments(outcomes.to_vec(), Field::ALL),
                Some(&stage) => {
                    let is_it = |effect: Effect| (effect.exit == Exit::Jump(stage)).then_some(stage);
                    let opened = this.expand(Node::from_leaf(leaf), context, is_it);
                    descend(|| this.merge_twins(opened, context))
                }
            }
        })
    }

    /// Tests each of `fields` in which two copies on one link differ, to find the packets where they do not.
    fn drop_idle_assignments(&mut self, mut outcomes: Vec<Outcome>, fields: &[Field]) -> Node {
        let Some((&field, later)) = fields.split_first().filter(|_| !self.diagrams.is_exhausted()) else {
            return self.leaves.node(outcomes);
        };
        let differ = |this: &Self, outcomes: &[Outcome], field| {
            let value = |effect: &Effect| this.leaves.assigned(effect.changes, field);
            outcomes
                .iter()
                .any(|(a, _)| outcomes.iter().any(|(b, _)| share_a_link(a, b) && value(a) != value(b)))
        };
        // A frame that leaves without a VLAN tag has no priority, so the id matters to that too.
        let is_vlan = field == Field::VlanId && differ(self, &outcomes, Field::VlanPcp);
        if !is_vlan && !differ(self, &outcomes, field) {
            return self.drop_idle_assignments(outcomes, later);
        }
        let assigned = outcomes.iter().filter_map(|(effect, _)| self.leaves.assigned(effect.changes, field));
        let mut values: Vec<u128> = assigned.chain(is_vlan.then_some(Field::NO_VLAN)).collect();
        values.sort_unstable();
        values.dedup();
        if is_vlan {
            self.drop_priorities(&mut outcomes, Some(Field::NO_VLAN));
        }
        let mut given = |is_idle: &dyn Fn(u128) -> bool, is_untagged: bool| {
            let mut outcomes = outcomes.clone();
            for (effect, _) in
                outcomes.iter_mut().filter(|(effect, _)| matches!(effect.exit, Exit::Cross(..)))
            {
                if self.leaves.assigned(effect.changes, field).is_some_and(is_idle) {
                    effect.changes = self.leaves.with(effect.changes, field, None);
                }
            }
            if is_untagged {
                self.drop_priorities(&mut outcomes, None);
            }
            self.drop_idle_assignments(outcomes, later)
        };
        let (absent, otherwise) = (given(&|_| true, false), given(&|_| false, false));
        let ranges = values.into_iter().map(|value| {
            (value, value, given(&|assigned| assigned == value, is_vlan && value == Field::NO_VLAN))
        });
        let branch = Branch::sparse(Variable::whole(field), otherwise, ranges).with_absent(absent);
        self.diagrams.reorder(branch)
    }

    /// Takes `vlanPcp` out of the copies on links whose assignment to `vlanId` is this one.
    fn drop_priorities(&mut self, outcomes: &mut [Outcome], id: Option<u128>) {
        for (effect, _) in outcomes {
            if matches!(effect.exit, Exit::Cross(..))
                && self.leaves.assigned(effect.changes, Field::VlanId) == id
            {
                effect.changes = self.leaves.with(effect.changes, Field::VlanPcp, None);
            }
        }
    }
}

fn share_a_link(a: &Effect, b: &Effect) -> bool {
    matches!((a.exit, b.exit), (Exit::Cross(mine, _), Exit::Cross(theirs, _)) if mine == theirs)
}
