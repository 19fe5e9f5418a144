//! Finds the rules of a table that a packet can match, without reading them all.
//!
//! This is an interval tree over all fields. Each rule is in one leaf, so the tree is as small as the table.

use crate::options::descend;
use crate::tables::Rule;
use crate::{Field, Pattern};

const LEAF_RULES: usize = 4;

/// A split is chosen by how it divides this many of the rules.
const SAMPLED_RULES: usize = 16;

/// Some of a table's rules.
#[derive(Clone, Debug)]
pub struct RuleTree {
    /// The index of the first of them.
    first: usize,
    node: Node,
}

#[derive(Clone, Debug)]
enum Node {
    /// Indexes, ascending.
    Leaf(Vec<usize>),
    /// The rules that want the field to be less than a bound, those that want it no less, and the others.
    Split(Field, u128, Box<[RuleTree; 3]>),
}

/// The least and greatest value that a rule lets a field have, if it wants the field.
fn bounds(rule: &Rule, field: Field) -> Option<(u128, u128)> {
    match rule.conditions.iter().find(|condition| condition.field == field)?.pattern {
        Pattern::Masked { value, mask } => Some((value, value | field.all_ones() & !mask)),
        Pattern::Range { low, high } => Some((low, high)),
        Pattern::Absent => None,
    }
}

fn side(bounds: Option<(u128, u128)>, bound: u128) -> usize {
    match bounds {
        Some((_, high)) if high < bound => 0,
        Some((low, _)) if low >= bound => 1,
        _ => 2,
    }
}

/// The split that spares every packet the most rules, if any spares it some.
fn best_split(rules: &[Rule], members: &[usize], fields: &[Field]) -> Option<(Field, u128)> {
    let sample = members.iter().step_by(members.len().div_ceil(SAMPLED_RULES));
    let mut best = (0, None);
    for &field in fields {
        let spans: Vec<_> = sample.clone().filter_map(|&index| bounds(&rules[index], field)).collect();
        for &(bound, _) in &spans {
            let count = |wanted| spans.iter().filter(|&&span| side(Some(span), bound) == wanted).count();
            let spared = count(0).min(count(1));
            if spared > best.0 {
                best = (spared, Some((field, bound)));
            }
        }
    }
    best.1
}

impl RuleTree {
    /// `fields` are those that the rules test.
    pub fn new(rules: &[Rule], fields: &[Field]) -> Self {
        Self::of(rules, (0..rules.len()).collect(), fields)
    }

    fn of(rules: &[Rule], members: Vec<usize>, fields: &[Field]) -> Self {
        let first = members.first().copied().unwrap_or(usize::MAX);
        let split = (members.len() > LEAF_RULES).then(|| best_split(rules, &members, fields));
        let Some((field, bound)) = split.flatten() else { return Self { first, node: Node::Leaf(members) } };
        let mut sides = [const { Vec::new() }; 3];
        for index in members {
            sides[side(bounds(&rules[index], field), bound)].push(index);
        }
        let parts = sides.map(|members| descend(|| Self::of(rules, members, fields)));
        Self { first, node: Node::Split(field, bound, Box::new(parts)) }
    }

    /// The index of the rule that a packet matches, or the number of rules if there is none.
    pub fn first_match(&self, rules: &[Rule], read: &impl Fn(Field) -> Option<u128>) -> usize {
        let mut found = rules.len();
        self.visit(&|field| Some(read(field)), &mut found, &mut |index| {
            rules[index].conditions.iter().all(|test| test.pattern.matches(read(test.field)))
        });
        found
    }

    /// Shows `is_sure` every rule before `end` that a packet could match, and some others, in no order.
    ///
    /// `known` gives the fields that are settled. If `is_sure` says that the rule must match, `end` moves to it.
    pub fn visit(
        &self,
        known: &impl Fn(Field) -> Option<Option<u128>>,
        end: &mut usize,
        is_sure: &mut impl FnMut(usize) -> bool,
    ) {
        if self.first >= *end {
            return;
        }
        match &self.node {
            Node::Leaf(members) => {
                let mut earlier = members.iter().copied().take_while(|index| index < end);
                *end = earlier.find(|&index| is_sure(index)).unwrap_or(*end);
            }
            Node::Split(field, bound, parts) => {
                let sides = match known(*field) {
                    Some(Some(value)) if value < *bound => &parts[..1],
                    Some(Some(_)) => &parts[1..2],
                    Some(None) => &[],
                    None => &parts[..2],
                };
                sides.iter().chain(&parts[2..]).for_each(|part| part.visit(known, end, is_sure));
            }
        }
    }
}
