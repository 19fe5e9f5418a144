//! Makes a table from the rows of a large `first`, one row after another, with no diagram of the whole.

use rustc_hash::FxHashMap;

use super::{Case, Emitter, cover, cube};
use crate::compile::evaluate::Reading;
use crate::diagram::Node;
use crate::error::Result;
use crate::options::{Limit, descend};
use crate::tables::{Condition, Table};
use crate::term::{Pred, PredId, Row};

/// Sets of packets, each given by conditions that must all hold. They may overlap.
type Cubes = Vec<Vec<Condition>>;

impl Emitter<'_, '_> {
    pub(super) fn table_of_rows(&mut self, rows: &[Row], cases: &[Case]) -> Result<Table> {
        let mut uses = FxHashMap::default();
        rows.iter().for_each(|row| *uses.entry(row.body).or_insert(0_usize) += 1);
        let mut bodies = FxHashMap::default();
        let mut rules = Vec::with_capacity(rows.len());
        for row in rows {
            let cubes = self.cubes(row.guard, cases)?;
            let body = match bodies.get(&row.body) {
                Some(&known) => known,
                None => {
                    let body = self.term_over_cases(row.body, cases)?;
                    let body = self.body_within_rows(body, uses[&row.body].saturating_mul(cubes.len()))?;
                    *bodies.entry(row.body).or_insert(body)
                }
            };
            for cube in cubes {
                self.list(body, None, (&cube, row.line), &mut rules)?;
            }
        }
        Ok(Table::new(rules))
    }

    /// A body's rules are repeated under each of its rows, unless a table of its own takes far fewer.
    fn body_within_rows(&mut self, body: Node, uses: usize) -> Result<Node> {
        let body = self.without_repeats(body)?;
        let each = self.bench.lister.listing(body, None, self.evaluator).rule_count;
        let extra = (each - 1).saturating_mul(uses.saturating_sub(1) as u64);
        if extra > self.evaluator.options.tuning().spare_rules { self.as_leaf(body) } else { Ok(body) }
    }

    fn cubes(&mut self, guard: PredId, cases: &[Case]) -> Result<Cubes> {
        match self.evaluator.terms[guard] {
            Pred::Test(field, pattern) => Ok(vec![vec![Condition { field, pattern }]]),
            Pred::Or(ref parts) if self.is_cheap_to_unfold(guard) => {
                let each = parts.clone();
                let each = each.iter().map(|&part| descend(|| self.cubes(part, cases)));
                Ok(each.collect::<Result<Vec<Cubes>>>()?.concat())
            }
            Pred::And(ref parts) if self.is_cheap_to_unfold(guard) => {
                let mut product = vec![Vec::new()];
                for &part in parts.clone().iter() {
                    let factor = descend(|| self.cubes(part, cases))?;
                    self.check_room(product.len().saturating_mul(factor.len()))?;
                    let pairs = product
                        .iter()
                        .flat_map(|cube| factor.iter().map(move |more| [&cube[..], more].concat()));
                    product = pairs.flat_map(|both| cube::normalize(&both)).map(Vec::from).collect();
                }
                Ok(product)
            }
            _ => {
                let sets = cases.iter().map(|case| {
                    (case.recognition, self.evaluator.set(guard, &mut Reading::of(case.context.state)))
                });
                let sets = sets.collect();
                let set = self.distinguish(sets);
                let mut cubes = Vec::new();
                self.paths(set, &mut Vec::new(), &mut cubes).map(|()| cubes)
            }
        }
    }

    /// Unfolding follows the formula as a tree, which for one built from shared `let`s can be far larger than it.
    fn is_cheap_to_unfold(&self, guard: PredId) -> bool {
        const MOST_ATOMS: u32 = 1 << 20;
        self.evaluator.terms.pred_facts(guard).atoms <= MOST_ATOMS
    }

    pub(super) fn check_room(&self, rules: usize) -> Result<()> {
        let limits = &self.evaluator.options.limits;
        if self.rule_count.saturating_add(rules) > limits.rules {
            Err(limits.exceeded(Limit::Rules))
        } else {
            Ok(())
        }
    }

    /// A row cannot be fallen through in part, so a negation becomes the paths that lead to `YES`.
    fn paths(&self, set: Node, path: &mut Vec<Condition>, cubes: &mut Cubes) -> Result<()> {
        let Some(branch) = self.evaluator.diagrams.branch(set) else {
            cubes.extend((set == Node::YES).then(|| path.clone()));
            return self.check_room(cubes.len());
        };
        for (pattern, child) in cover::disjoint(&branch).into_iter().filter(|&(_, child)| child != Node::NO) {
            path.push(Condition { field: branch.variable.field, pattern });
            descend(|| self.paths(child, path, cubes))?;
            path.pop();
        }
        Ok(())
    }
}
