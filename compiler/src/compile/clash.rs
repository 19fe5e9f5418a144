//! Refuses a policy under which some packet and state would make a step's writes clash.

use rustc_hash::FxHashSet;

use super::effect::{Exit, Mark};
use super::emit::carriers;
use super::evaluate::{Context, Evaluator};
use super::order::ROUNDS;
use crate::diagram::Node;
use crate::error::{ErrorKind, Problem, Result};
use crate::field::carrier;
use crate::tables::{Change, Condition};
use crate::term::{TermId, Write};
use crate::{Field, Pattern};

impl Evaluator<'_> {
    /// Looks at each way in which these packets can go through a whole step.
    pub fn check_writes(&mut self, step: TermId, context: Context, packets: Node) -> Result<()> {
        let diagram = self.whole(step, context)?;
        let root = self.diagrams.guard(packets, diagram);
        let (mut pending, mut visited, mut late) = (vec![(root, carrier::ANY)], FxHashSet::default(), None);
        while let Some((node, kinds)) = pending.pop() {
            if kinds == 0 || !visited.insert((node, kinds)) {
                continue;
            }
            if let Some(branch) = self.diagrams.branch(node) {
                let field = branch.variable.field;
                let narrowed = |pattern| match field {
                    Field::Answer => kinds,
                    _ => kinds & carriers([Condition { field, pattern }].iter()),
                };
                pending.extend(
                    branch
                        .intervals()
                        .map(|(low, high, child)| (child, narrowed(Pattern::range(field, low, high)))),
                );
                pending.push((branch.absent, narrowed(Pattern::Absent)));
            }
            let outcomes = node.leaf().map(|leaf| self.leaves.outcomes(leaf)).unwrap_or_default();
            let marks = outcomes.iter().filter_map(|(effect, _)| match effect.exit {
                Exit::Write(mark) => Some((mark, self.terms.write(mark.write)?)),
                _ => None,
            });
            let (lates, marks): (Vec<_>, Vec<_>) = marks.partition(|(_, write)| write.is_late);
            late = late.or(lates.first().map(|&(_, write)| write));
            for (index, &first) in marks.iter().enumerate() {
                marks[index + 1..].iter().try_for_each(|&second| self.check_pair(first, second))?;
            }
        }
        late.map_or(Ok(()), |write| {
            Err(self.refusal(write, format!("this write may come after more than {ROUNDS} rounds of a loop")))
        })
    }

    /// `second` is not the earlier of the two.
    fn check_pair(&self, (early, first): (Mark, Write), (late, second): (Mark, Write)) -> Result<()> {
        let is_ordered = self.terms.writes(second.after).any(|(id, _)| id == early.write);
        let name = &self.core.variables[first.variable.0 as usize].name;
        if first.site == second.site && is_ordered {
            Err(self.refusal(first, format!("a packet can repeat this write to `{name}` within one switch")))
        } else if first.site == second.site && early.amount != late.amount {
            let problem = self.refusal(
                first,
                format!("two copies of a packet can bring different values to this write to `{name}`"),
            );
            Err(problem.help("a write runs once in a step; give each branch its own"))
        } else if first.variable == second.variable
            && first.site != second.site
            && !is_ordered
            && [first.change, second.change].contains(&Change::Set)
        {
            let problem =
                self.refusal(first, format!("a packet can reach two writes to `{name}` side by side"));
            let problem = problem.also(self.core.provenance.writes[second.site.0 as usize], "the other");
            Err(problem.help(
                "only `+=` and `-=` may meet like that; order them with `;`, or keep them apart with tests",
            ))
        } else {
            Ok(())
        }
    }

    fn refusal(&self, write: Write, message: String) -> Problem {
        Problem::new(ErrorKind::Type, message).at(self.core.provenance.writes[write.site.0 as usize])
    }
}
