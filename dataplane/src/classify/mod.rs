//! Finds the first rule of a table that a packet matches.

mod test;

use tagline_compiler::tables::Rule;

use self::test::Conjunction;
use crate::batch::{PerPacket, Slot};
use crate::frame::key::Key;

/// A rule's place among all the rules of a datapath. Of two in one table, the lesser wins.
pub(crate) type RuleId = u32;

/// One table's rules, ready for look-ups.
#[derive(Debug)]
pub(crate) struct Classifier {
    entries: Vec<(RuleId, Conjunction)>,
    otherwise: RuleId,
}

impl Classifier {
    /// Numbers the rules from `first`. A packet that matches none gets the number after the last.
    pub fn new(rules: &[Rule], first: RuleId) -> Self {
        let lowered = rules.iter().zip(first..);
        let entries = lowered
            .flat_map(|(rule, id)| test::lower(&rule.conditions).into_iter().map(move |way| (id, way)));
        Self { entries: entries.collect(), otherwise: first + rules.len() as RuleId }
    }

    /// Whether look-ups are likely to miss the cache, and so gain from being made together.
    pub fn is_large(&self) -> bool {
        self.entries.len() > 8
    }

    pub fn find(&self, key: &Key) -> RuleId {
        self.entries.iter().find(|(_, tests)| tests.holds(key)).map_or(self.otherwise, |&(rule, _)| rule)
    }

    pub fn find_all(&self, keys: &PerPacket<Key>, slots: &[Slot], found: &mut PerPacket<RuleId>) {
        for &slot in slots {
            found[slot] = self.find(&keys[slot]);
        }
    }
}
