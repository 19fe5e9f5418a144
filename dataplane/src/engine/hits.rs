//! One engine's count for each rule.

use crate::Datapath;
use crate::classify::RuleId;
use crate::cpu::on_huge_pages;
use crate::datapath::plan::EffectId;

/// With more rules than this, wide entries would not stay in the cache.
const MANY_RULES: usize = 1 << 15;

/// A rule's effect lies beside the low bits of its count, so that a hit touches one cache line.
#[derive(Clone, Copy, Debug)]
struct Entry<T> {
    low: T,
    effect: T,
}

/// Either `wide` or `narrow` is empty. A routing table, with many rules and few effects, gets narrow entries.
#[derive(Debug)]
pub(super) struct Hits {
    wide: Box<[Entry<u32>]>,
    narrow: Box<[Entry<u8>]>,
    /// What must be added to the low bits, modulo 2⁶⁴.
    rest: Box<[u64]>,
}

/// [`Hits`], borrowed so that a loop keeps it in registers.
pub(super) struct Counter<'a> {
    wide: &'a mut [Entry<u32>],
    narrow: &'a mut [Entry<u8>],
    rest: &'a mut Box<[u64]>,
}

impl Hits {
    pub fn new(datapath: &Datapath) -> Self {
        Self::of(&datapath.rule_effects)
    }

    fn of(effects: &[EffectId]) -> Self {
        let is_narrow = effects.len() > MANY_RULES && effects.iter().all(|&effect| effect <= u8::MAX.into());
        let (wide, narrow) = if is_narrow { (&[][..], effects) } else { (effects, &[][..]) };
        Self {
            wide: on_huge_pages(wide.iter().map(|&effect| Entry { low: 0, effect }).collect()),
            narrow: on_huge_pages(
                narrow.iter().map(|&effect| Entry { low: 0, effect: effect as u8 }).collect(),
            ),
            rest: vec![0; effects.len()].into(),
        }
    }

    #[inline(always)]
    pub fn counter(&mut self) -> Counter<'_> {
        Counter { wide: &mut self.wide, narrow: &mut self.narrow, rest: &mut self.rest }
    }

    #[inline]
    pub fn get(&self, rule: RuleId) -> u64 {
        let rule = rule as usize;
        let low = self.wide.get(rule).map_or_else(|| self.narrow[rule].low.into(), |entry| entry.low);
        self.rest[rule].wrapping_add(low.into())
    }

    #[inline]
    pub fn add(&mut self, rule: RuleId, count: u32) {
        self.rest[rule as usize] = self.rest[rule as usize].wrapping_add(count.into());
    }

    pub fn take_back(&mut self, rule: RuleId, count: u32) {
        self.rest[rule as usize] = self.rest[rule as usize].wrapping_sub(count.into());
    }

    pub fn clear(&mut self) {
        self.wide.iter_mut().for_each(|entry| entry.low = 0);
        self.narrow.iter_mut().for_each(|entry| entry.low = 0);
        self.rest.fill(0);
    }
}

impl Counter<'_> {
    #[inline(always)]
    pub fn effect(&self, rule: RuleId) -> EffectId {
        let rule = rule as usize;
        self.wide.get(rule).map_or_else(|| self.narrow[rule].effect.into(), |entry| entry.effect)
    }

    /// Counts one hit, and returns the rule's effect.
    #[inline(always)]
    pub fn hit(&mut self, rule: RuleId) -> EffectId {
        let rule = rule as usize;
        let mut carry = |bits: u32| {
            std::hint::cold_path();
            self.rest[rule] = self.rest[rule].wrapping_add(1 << bits);
        };
        if let Some(entry) = self.wide.get_mut(rule) {
            entry.low = entry.low.wrapping_add(1);
            if entry.low == 0 {
                carry(u32::BITS);
            }
            return entry.effect;
        }
        let entry = &mut self.narrow[rule];
        entry.low = entry.low.wrapping_add(1);
        if entry.low == 0 {
            carry(u8::BITS);
        }
        entry.effect.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_pass_32_bits_both_ways() {
        let mut hits = Hits::of(&[7]);
        hits.wide[0].low = u32::MAX;
        assert_eq!((hits.counter().hit(0), hits.get(0)), (7, 1 << 32));
        hits.add(0, u32::MAX);
        hits.add(0, 2);
        assert_eq!(hits.get(0), (2 << 32) + 1);
        hits.take_back(0, 2);
        assert_eq!(hits.get(0), (2 << 32) - 1);
    }

    #[test]
    fn many_rules_count_alike_whether_or_not_their_effects_fit_a_byte() {
        for (effect, is_narrow) in [(255, true), (256, false)] {
            let mut hits = Hits::of(&[vec![0; MANY_RULES], vec![effect]].concat());
            assert_eq!(hits.wide.is_empty(), is_narrow);
            let rule = MANY_RULES as RuleId;
            for count in 1..=1000 {
                assert_eq!((hits.counter().hit(rule), hits.get(rule)), (effect, count));
            }
            hits.take_back(rule, 999);
            assert_eq!((hits.get(rule), hits.get(rule - 1)), (1, 0));
            hits.clear();
            assert_eq!(hits.get(rule), 0);
        }
    }
}
