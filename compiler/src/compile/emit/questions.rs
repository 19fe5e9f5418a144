//! Gives each question a table of its own.
//!
//! In a diagram questions come last, so that only the packets that need an answer ask. But a question that is asked
//! at the end of many paths, as before a `flood` for each arrival port, would get as many tables, and over OpenFlow
//! each would list every fact. Such a question is asked once, where those paths part.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Emitter;
use crate::diagram::{Branch, Node, Variable};
use crate::error::Result;
use crate::options::descend;
use crate::tables::Table;

/// Asking early repeats, for each answer, the tests on the way to where the question was. This many may be.
const MOST_REPEATED: usize = 512;

impl Emitter<'_, '_> {
    /// The table that asks a branch's question, and goes on by the answer.
    pub(super) fn asking(&mut self, branch: &Branch) -> Result<Table> {
        let mut leaves = FxHashMap::default();
        for child in branch.successors() {
            leaves.insert(child, self.as_leaf(child)?);
        }
        let (diagram, mut rules) =
            (self.evaluator.diagrams.insert(branch.map(|child| leaves[&child])), Vec::new());
        self.list(diagram, Some(Node::NO), (&[], None), &mut rules)?;
        Ok(Table { rules, question: branch.variable.question })
    }

    /// A diagram that tests only fields, with a jump in place of each question.
    pub(super) fn without_questions(&mut self, mut diagram: Node) -> Result<Node> {
        if self.evaluator.terms.symbols.is_empty() {
            return Ok(diagram);
        }
        while let Some((fork, branch)) = self.common_question(diagram) {
            let table = descend(|| self.asking(&branch))?;
            let jump = self.add_draft(table);
            diagram =
                self.replacing(diagram, |_, node, rebuilt| Ok(if node == fork { jump } else { rebuilt }))?;
        }
        let asked: FxHashSet<Node> =
            self.first_questions(diagram).into_iter().map(|(node, _)| node).collect();
        self.with_tables(diagram, &asked)
    }

    /// The nodes at which the paths of a diagram come to their first question.
    fn first_questions(&self, root: Node) -> Vec<(Node, Variable)> {
        let diagrams = &self.evaluator.diagrams;
        let (mut reached, mut asked) = (FxHashSet::from_iter([root]), Vec::new());
        for node in diagrams.nodes(root) {
            match diagrams.branch(node).filter(|_| reached.contains(&node)) {
                Some(branch) if branch.variable.question.is_some() => asked.push((node, branch.variable)),
                branch => reached.extend(branch.iter().flat_map(|branch| branch.successors())),
            }
        }
        asked
    }

    /// A node below which one question is asked in several places, and the same as a branch on that question.
    fn common_question(&mut self, root: Node) -> Option<(Node, Branch)> {
        let asked = self.first_questions(root);
        let variable = asked.iter().map(|&(_, variable)| variable).min()?;
        let askers: Vec<Node> =
            asked.iter().filter(|asker| asker.1 == variable).map(|asker| asker.0).collect();
        let diagrams = &self.evaluator.diagrams;
        let mut leads_to_one: FxHashSet<Node> = askers.iter().copied().collect();
        for node in diagrams.nodes(root).into_iter().rev() {
            if diagrams
                .branch(node)
                .is_some_and(|branch| branch.successors().any(|child| leads_to_one.contains(&child)))
            {
                leads_to_one.insert(node);
            }
        }
        let mut fork = root;
        while let Some(branch) = diagrams.branch(fork) {
            let onwards: FxHashSet<Node> =
                branch.successors().filter(|child| leads_to_one.contains(child)).collect();
            match onwards.iter().next() {
                Some(&only) if onwards.len() == 1 => fork = only,
                _ => break,
            }
        }
        let mut starts: Vec<u128> = askers
            .iter()
            .filter_map(|&node| diagrams.branch(node))
            .flat_map(|branch| Vec::from_iter(branch.intervals().map(|interval| interval.0)))
            .collect();
        starts.sort_unstable();
        starts.dedup();
        let size: usize = diagrams
            .nodes(fork)
            .into_iter()
            .filter_map(|node| diagrams.branch(node))
            .map(|branch| branch.interval_count())
            .sum();
        // Each answer would get its own copy of any other question.
        let is_alone = self.first_questions(fork).len() == askers.len();
        if askers.len() < 2 || !is_alone || starts.len() > 3 || size > MOST_REPEATED + 8 * askers.len() {
            return None;
        }
        let mut given = |answer| {
            let answered =
                |this: &mut Self, _, rebuilt| Ok(this.evaluator.diagrams.follow(rebuilt, variable, answer));
            self.replacing(fork, answered).ok()
        };
        let mut branch = Branch::new(variable, given(None)?);
        for start in starts {
            branch.push(start, given(Some(start))?);
        }
        Some((fork, branch))
    }
}
