//! A scan, for tiny tables. It makes every test, which costs less than mispredicting where to stop.

use std::hint::select_unpredictable;

use super::lower::{Test, lower};
use super::{NO_RULE, Row, RuleId};
use crate::batch::{PerPacket, first};
use crate::frame::key::{AnyKey, Keys};

const MAX_ENTRIES: usize = 7;
const MAX_TESTS: usize = 12;

#[derive(Debug)]
pub(super) struct Linear {
    /// Each test, and a bit for each entry that needs it to hold.
    tests: Box<[(Test, u8)]>,
    /// Each entry's rule, and then [`NO_RULE`].
    rules: [RuleId; MAX_ENTRIES + 1],
}

impl Linear {
    /// `None` if the rules are too many or too intricate.
    pub fn new(rows: &[Row]) -> Option<Self> {
        let mut tests: Vec<(Test, u8)> = Vec::new();
        let mut rules = [NO_RULE; MAX_ENTRIES + 1];
        let entries = rows.iter().flat_map(|row| lower(row.conditions).into_iter().map(|way| (row.id, way)));
        for (entry, (rule, way)) in entries.enumerate() {
            *rules[..MAX_ENTRIES].get_mut(entry)? = rule;
            for test in way.0 {
                match tests.iter_mut().find(|(known, _)| *known == test) {
                    Some((_, users)) => *users |= 1 << entry,
                    None => tests.push((test, 1 << entry)),
                }
            }
        }
        (tests.len() <= MAX_TESTS).then(|| Self { tests: tests.into(), rules })
    }

    #[inline(always)]
    pub fn find(&self, key: &impl AnyKey) -> RuleId {
        let mut failed = 0;
        for (test, users) in &self.tests {
            failed |= select_unpredictable(test.holds(key), 0, *users);
        }
        self.rules[failed.trailing_ones() as usize % (MAX_ENTRIES + 1)]
    }

    #[inline(always)]
    pub fn find_all(&self, keys: &Keys, count: usize, found: &mut PerPacket<RuleId>) {
        let mut failed = PerPacket::<u32>::default();
        for &(test, users) in &self.tests {
            let column = keys.column(test.word);
            for slot in first(count) {
                failed[slot] |= if test.admits(column[slot]) { 0 } else { users.into() };
            }
        }
        found.0[first(count)].fill(NO_RULE);
        for (entry, &rule) in self.rules.iter().enumerate().rev().skip_while(|&(_, &rule)| rule == NO_RULE) {
            for slot in first(count) {
                found[slot] = select_unpredictable(failed[slot] & 1 << entry == 0, rule, found[slot]);
            }
        }
    }
}
