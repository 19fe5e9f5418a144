//! The packed rows against plain lists.

use std::collections::BTreeMap;

use tagline_testkit::{Rng, pick};

use super::*;
use crate::Field;
use crate::tables::{Column, Past, Test};

const FIELDS: [Field; 4] = [Field::Switch, Field::VlanPcp, Field::Ip4Src, Field::Ip6Dst];

fn random_relation(rng: &mut Rng) -> Relation {
    let is_ordered = rng.bool();
    let mut fields = |most| (0..rng.usize(..=most)).map(|_| pick(rng, &FIELDS)).collect::<Vec<_>>();
    let columns =
        |fields: Vec<Field>| fields.into_iter().map(|field| Column { field, ranges: None }).collect();
    let (key, tested) = (fields(3), columns(fields(2)));
    let recalled = columns(fields(if is_ordered { 2 } else { 0 }));
    Relation { past: Past::Arrivals, filter: Test::TRUE, key, tested, is_ordered, recalled }
}

/// Values are at either end of their field, where the marks for a lacking one are.
fn random_row(rng: &mut Rng, relation: &Relation, spread: u128) -> Row {
    let value = |rng: &mut Rng, field: Field| rng.u128(..spread).wrapping_sub(2) & field.all_ones();
    let mut columns = |columns: &[Column]| {
        let one = |&Column { field, .. }: &Column| {
            (!field.is_optional() || rng.u8(..4) > 0).then(|| value(rng, field) | 2)
        };
        columns.iter().map(one).collect()
    };
    let (tested, recalled) = (columns(&relation.tested), columns(&relation.recalled));
    Row { key: relation.key.iter().map(|&field| value(rng, field)).collect(), tested, recalled }
}

#[test]
fn facts_agree_with_a_list_for_each_key() {
    for seed in 0..40 {
        let rng = &mut Rng::with_seed(seed);
        let (relation, spread) = (random_relation(rng), pick(rng, &[4, 12, 1000]));
        let (mut facts, mut lists) = (Facts::new(&relation), BTreeMap::<_, Vec<Row>>::new());
        let mut earlier = (facts.clone(), Vec::new());
        for round in 0..700 {
            let row = random_row(rng, &relation, spread);
            let list = lists.entry(row.key.clone()).or_default();
            let novelty = match list.iter().any(|old| old.tested == row.tested) {
                false => Novelty::Added,
                true if relation.is_ordered && list.last() != Some(&row) => Novelty::Changed,
                true => Novelty::Known,
            };
            assert_eq!(facts.novelty(&row), novelty, "seed {seed}");
            assert!(facts.with_key(&row.key).take(5).eq(list.iter().rev().take(5).cloned()), "seed {seed}");
            list.retain(|old| old.tested != row.tested);
            list.push(row.clone());
            facts.insert(row);
            if round == 300 {
                earlier = (facts.clone(), facts.rows().collect());
            }
        }
        let mut rows: Vec<Row> = facts.rows().collect();
        rows.sort_by(|a, b| a.key.cmp(&b.key));
        assert!(rows.iter().eq(lists.values().flatten()) && rows.len() == facts.len(), "seed {seed}");
        assert!(earlier.0.rows().eq(earlier.1), "seed {seed}: a clone changed");

        let keys: Vec<_> = (0..16).map(|_| random_row(rng, &relation, spread).key).collect();
        let words: Vec<_> = keys.iter().map(|key| facts.key.pack(key).unwrap()).collect();
        let columns: Vec<[u64; 16]> =
            (0..facts.key.words()).map(|word| std::array::from_fn(|index| words[index][word])).collect();
        let mut found = Vec::new();
        facts.newest_of_each(&columns, 16, |_, row| found.push(row.map(|row| row.packing.unpack(row.words))));
        let expected = keys.iter().map(|key| Some(lists.get(key)?.last()?.recalled.clone()));
        assert!(found.into_iter().eq(expected), "seed {seed}");
    }
}

#[test]
fn a_key_that_is_too_wide_for_its_field_has_no_rows() {
    let relation = Relation {
        key: vec![Field::Ip4Src],
        tested: Vec::new(),
        recalled: Vec::new(),
        ..random_relation(&mut Rng::with_seed(0))
    };
    let mut facts = Facts::new(&relation);
    facts.insert(Row { key: [7].as_slice().into(), ..Row::default() });
    assert_eq!([7, 7 | 1 << 64].map(|key| facts.with_key(&[key]).count()), [1, 0]);
}
