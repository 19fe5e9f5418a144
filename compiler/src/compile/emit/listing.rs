//! Chooses the rules for a diagram.
//!
//! A diagram is listed *over* another, which is what the rules after it do. Where the two agree no rule is
//! needed, since packets fall through. At the bottom of a table lies the diagram that drops.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::cover::{self, Layer};
use crate::Pattern;
use crate::compile::effect::Origin;
use crate::compile::evaluate::Evaluator;
use crate::diagram::{LeafId, Node};
use crate::options::descend;
use crate::tables::Condition;

/// Rules by falling priority, as a tree in which equal parts are shared.
pub(super) struct Listing {
    pub rule_count: u64,
    node: Node,
    /// Each part's rules, under one more condition or none. A leaf that is listed has no parts.
    parts: Vec<(Option<Condition>, Rc<Listing>)>,
}

impl Listing {
    fn of_parts(node: Node, mut parts: Vec<(Option<Condition>, Rc<Listing>)>) -> Self {
        parts.retain(|(_, part)| part.rule_count > 0);
        Self {
            rule_count: parts.iter().fold(0, |sum, (_, part)| sum.saturating_add(part.rule_count)),
            node,
            parts,
        }
    }

    pub fn for_each_rule(
        &self,
        conditions: &mut Vec<Condition>,
        visit: &mut impl FnMut(&[Condition], LeafId),
    ) {
        if let Some(leaf) = self.node.leaf().filter(|_| self.rule_count > 0) {
            return visit(conditions, leaf);
        }
        for (condition, part) in &self.parts {
            let depth = conditions.len();
            conditions.extend(condition);
            descend(|| part.for_each_rule(conditions, visit));
            conditions.truncate(depth);
        }
    }
}

#[derive(Default)]
pub(super) struct Lister {
    plain: FxHashMap<Node, Node>,
    listings: FxHashMap<(Node, Option<Node>), Rc<Listing>>,
}

impl Lister {
    /// The diagram without its source lines, so that equal ids mean equal behaviour.
    pub fn plain(&mut self, node: Node, evaluator: &mut Evaluator<'_>) -> Node {
        if let Some(&known) = self.plain.get(&node) {
            return known;
        }
        let plain = match (node.leaf(), evaluator.diagrams.branch(node)) {
            (Some(leaf), _) => {
                let outcomes = evaluator.leaves.outcomes(leaf);
                evaluator.leaves.node(outcomes.iter().map(|&(effect, _)| (effect, Origin::NONE)))
            }
            (None, branch) => branch.map_or(node, |branch| {
                let plain = descend(|| branch.map(|child| self.plain(child, evaluator)));
                evaluator.diagrams.insert(plain)
            }),
        };
        self.plain.insert(node, plain);
        plain
    }

    /// The rules of `node` over `below`; over `None`, every packet must match one.
    pub fn listing(&mut self, node: Node, below: Option<Node>, evaluator: &mut Evaluator<'_>) -> Rc<Listing> {
        let below = below.map(|below| self.plain(below, evaluator));
        if let Some(known) = self.listings.get(&(node, below)) {
            return known.clone();
        }
        evaluator.diagrams.charge(1);
        let listing = Rc::new(descend(|| self.choose(node, below, evaluator)));
        self.listings.insert((node, below), listing.clone());
        listing
    }

    fn choose(&mut self, node: Node, below: Option<Node>, evaluator: &mut Evaluator<'_>) -> Listing {
        let plain = self.plain(node, evaluator);
        if Some(plain) == below || evaluator.diagrams.is_exhausted() {
            return Listing::of_parts(node, Vec::new());
        }
        let Some(branch) = evaluator.diagrams.branch(node) else {
            return Listing { rule_count: 1, node, parts: Vec::new() };
        };
        let (mut layers, default) = cover::layers(&branch);
        if evaluator.diagrams.top(plain) != Some(branch.variable) {
            // The children differ only in their lines.
            layers.clear();
        }
        let field = branch.variable.field;
        let layered = layers.into_iter().map(|Layer { pattern, child, under }| {
            (Some(Condition { field, pattern }), self.listing(child, Some(under), evaluator))
        });
        let mut parts: Vec<_> = layered.collect();
        parts.push((None, self.listing(default, below, evaluator)));
        let whole = Listing::of_parts(node, parts);
        match below.and_then(|below| self.differences(node, below, evaluator)) {
            Some(differences) if differences.rule_count < whole.rule_count => differences,
            _ => whole,
        }
    }

    /// Rules for just the intervals on which two diagrams differ, if they can all be matched.
    fn differences(&mut self, node: Node, below: Node, evaluator: &mut Evaluator<'_>) -> Option<Listing> {
        let variable =
            evaluator.diagrams.joint_top(node, below).filter(|variable| variable.mask.is_none())?;
        let (mine, theirs) =
            (evaluator.diagrams.split(node, variable), evaluator.diagrams.split(below, variable));
        let is_comparable =
            below.leaf().is_none() && theirs.interval_count() <= 4 * mine.interval_count() + 8;
        if !is_comparable || self.plain(mine.absent, evaluator) != theirs.absent {
            return None;
        }
        let field = variable.field;
        let mut parts = Vec::new();
        for (low, high, mine, theirs) in mine.joint(&theirs) {
            let (range, part) =
                (Pattern::range(field, low, high), self.listing(mine, Some(theirs), evaluator));
            if part.rule_count > 0 && cover::takes_prefixes(field) {
                let prefixes =
                    range.to_masks(field).into_iter().map(|(value, mask)| Pattern::Masked { value, mask });
                parts.extend(prefixes.map(|pattern| (Some(Condition { field, pattern }), part.clone())));
            } else {
                parts.push((Some(Condition { field, pattern: range }), part));
            }
        }
        Some(Listing::of_parts(node, parts))
    }

    /// The parts of a diagram that are listed so often that a table of their own would save many rules.
    pub fn repeated_parts(&mut self, root: Node, evaluator: &mut Evaluator<'_>) -> FxHashSet<Node> {
        let spare = evaluator.options.tuning().spare_rules;
        let whole = self.listing(root, Some(Node::NO), evaluator);
        let mut listed: FxHashMap<Node, (u64, u64)> = FxHashMap::default();
        let (mut pending, mut seen) =
            (Vec::from_iter((whole.rule_count > spare).then_some(&whole)), FxHashSet::default());
        while let Some(listing) = pending.pop() {
            for (_, part) in
                listing.parts.iter().filter(|(_, part)| part.rule_count > 1 && part.node != listing.node)
            {
                let (uses, rules) = listed.entry(part.node).or_default();
                (*uses, *rules) = (*uses + 1, rules.saturating_add(part.rule_count));
                pending.extend(seen.insert(Rc::as_ptr(part)).then_some(part));
            }
        }
        let mut is_worth_it = |node: Node, uses: u64, rules: u64| {
            let own = self.listing(node, Some(Node::NO), evaluator).rule_count;
            rules > own.saturating_add(uses).saturating_mul(2).saturating_add(spare / 2)
        };
        let mut repeated: Vec<(Node, (u64, u64))> =
            listed.into_iter().filter(|(_, (uses, _))| *uses > 1).collect();
        repeated.sort_unstable();
        repeated
            .into_iter()
            .filter(|&(node, (uses, rules))| is_worth_it(node, uses, rules))
            .map(|(node, _)| node)
            .collect()
    }
}
