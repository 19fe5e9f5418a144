//! One engine's count for each rule.

use crate::Datapath;
use crate::classify::RuleId;
use crate::cpu::on_huge_pages;
use crate::datapath::plan::EffectId;

/// A rule's effect lies beside the low half of its count, so that a hit touches one cache line.
#[derive(Clone, Copy, Debug)]
struct Entry {
    low: u32,
    effect: EffectId,
}

#[derive(Debug)]
pub(super) struct Hits {
    entries: Box<[Entry]>,
    high: Box<[u32]>,
}

/// [`Hits`], borrowed so that a loop keeps it in registers.
pub(super) struct Counter<'a> {
    entries: &'a mut [Entry],
    high: &'a mut Box<[u32]>,
}

impl Hits {
    pub fn new(datapath: &Datapath) -> Self {
        let entries = datapath.rule_effects.iter().map(|&effect| Entry { low: 0, effect }).collect();
        Self { entries: on_huge_pages(entries), high: vec![0; datapath.rule_effects.len()].into() }
    }

    #[inline(always)]
    pub fn counter(&mut self) -> Counter<'_> {
        Counter { entries: &mut self.entries, high: &mut self.high }
    }

    #[inline]
    pub fn get(&self, rule: RuleId) -> u64 {
        u64::from(self.high[rule as usize]) << u32::BITS | u64::from(self.entries[rule as usize].low)
    }

    #[inline]
    fn set(&mut self, rule: RuleId, count: u64) {
        (self.high[rule as usize], self.entries[rule as usize].low) =
            ((count >> u32::BITS) as u32, count as u32);
    }

    #[inline]
    pub fn add(&mut self, rule: RuleId, count: u32) {
        self.set(rule, self.get(rule) + u64::from(count));
    }

    pub fn take_back(&mut self, rule: RuleId, count: u32) {
        self.set(rule, self.get(rule) - u64::from(count));
    }

    pub fn clear(&mut self) {
        self.entries.iter_mut().for_each(|entry| entry.low = 0);
        self.high.fill(0);
    }
}

impl Counter<'_> {
    /// Counts one hit, and returns the rule's effect.
    #[inline(always)]
    pub fn hit(&mut self, rule: RuleId) -> EffectId {
        let entry = &mut self.entries[rule as usize];
        entry.low = entry.low.wrapping_add(1);
        if entry.low == 0 {
            std::hint::cold_path();
            self.high[rule as usize] += 1;
        }
        entry.effect
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_pass_32_bits_both_ways() {
        let mut hits = Hits { entries: [Entry { low: 0, effect: 7 }].into(), high: [0].into() };
        hits.add(0, u32::MAX);
        assert_eq!((hits.counter().hit(0), hits.get(0)), (7, 1 << 32));
        hits.add(0, u32::MAX);
        hits.add(0, 2);
        assert_eq!(hits.get(0), (2 << 32) + 1);
        hits.take_back(0, 2);
        assert_eq!(hits.get(0), (2 << 32) - 1);
    }
}
