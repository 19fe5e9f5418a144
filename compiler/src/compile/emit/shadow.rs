//! Drops the rules that can never match, because one earlier rule matches all their packets.
//!
//! Comparing all pairs would be quadratic. Instead, earlier rules are hashed by the bits that they fix, one hash
//! function for each *shape*, as in tuple space search. The work per rule is bounded, so in a huge table with
//! very many shapes a shadowed rule may stay, which is harmless.

use std::hash::{BuildHasher, Hash, Hasher};

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::tables::{Condition, Rule};
use crate::term::Interner;
use crate::{Field, Pattern};

/// How many shapes may be tried, over all the rules of a table.
const MOST_PROBES: usize = 20_000_000;

/// How many rules with the same fixed bits are compared.
const MOST_CANDIDATES: usize = 64;

/// The fields whose bits a rule fixes, and which bits.
type Shape = Box<[(Field, u128)]>;

pub(super) fn drop_shadowed(rules: &mut Vec<Rule>) {
    let most_shapes = (MOST_PROBES / rules.len().max(1)).max(16);
    let mut shapes: Interner<Shape> = Interner::default();
    // Rules with equal hashes form a chain, from the latest back.
    let mut latest: FxHashMap<u64, u32> = FxHashMap::default();
    let mut earlier: Vec<Option<u32>> = vec![None; rules.len()];
    let mut is_shadowed = vec![false; rules.len()];
    let mut shape = Vec::new();
    for (index, rule) in rules.iter().enumerate() {
        let mut fixed = [(0, 0); Field::COUNT];
        rule.conditions
            .iter()
            .for_each(|test| fixed[test.field as usize] = test.pattern.fixed_bits(test.field));
        let hash = |shape: &[(Field, u128)]| {
            let mut hasher = FxBuildHasher.build_hasher();
            shape
                .iter()
                .for_each(|&(field, mask)| (field, mask, fixed[field as usize].0 & mask).hash(&mut hasher));
            hasher.finish()
        };
        let fits = |shape: &&Shape| shape.iter().all(|&(field, mask)| mask & !fixed[field as usize].1 == 0);
        is_shadowed[index] = shapes.iter().filter(fits).any(|shape| {
            let chain =
                std::iter::successors(latest.get(&hash(shape)).copied(), |&rule| earlier[rule as usize]);
            chain
                .take(MOST_CANDIDATES)
                .any(|other| contains(&rules[other as usize].conditions, &rule.conditions))
        });
        shape.clear();
        shape.extend(rule.conditions.iter().filter_map(|test| match test.pattern {
            Pattern::Masked { mask, .. } if mask != 0 => Some((test.field, mask)),
            _ => None,
        }));
        let is_known = shapes.contains(&shape[..]);
        if !is_shadowed[index] && (is_known || shapes.len() < most_shapes) {
            shapes.extend((!is_known).then(|| shape[..].into()));
            earlier[index] = latest.insert(hash(&shape), index as u32);
        }
    }
    let mut is_shadowed = is_shadowed.into_iter();
    rules.retain(|_| is_shadowed.next() == Some(false));
}

fn contains(wide: &[Condition], narrow: &[Condition]) -> bool {
    wide.iter().all(|outer| {
        narrow
            .iter()
            .any(|inner| inner.field == outer.field && outer.pattern.contains(inner.pattern, outer.field))
    })
}
