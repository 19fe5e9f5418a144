//! Conditions on fields, lowered to tests on a key's words.

use smallvec::{SmallVec, smallvec};
use tagline_compiler::Pattern;
use tagline_compiler::tables::Condition;

use crate::batch::{PerPacket, first};
use crate::frame::key::{AnyKey, Keys, Piece, Site, Word};

/// Holds if the bits under `mask` lie in `low..=low + span`. With no span, they must equal `low`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Test {
    pub word: Word,
    pub mask: u64,
    pub low: u64,
    pub span: u64,
}

impl Test {
    pub fn equal(word: Word, mask: u64, value: u64) -> Self {
        Self { word, mask, low: value, span: 0 }
    }

    fn between(piece: Piece, low: u64, high: u64) -> Self {
        Self { word: piece.word, mask: piece.mask(), low: piece.place(low), span: piece.place(high - low) }
    }

    #[inline(always)]
    pub fn holds(&self, key: &impl AnyKey) -> bool {
        self.admits(key[self.word])
    }

    /// Whether the test holds for this value of its word.
    #[inline(always)]
    pub fn admits(&self, word: u64) -> bool {
        (word & self.mask).wrapping_sub(self.low) <= self.span
    }
}

/// Tests that must all hold.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Conjunction(pub SmallVec<[Test; 2]>);

impl Conjunction {
    #[inline(always)]
    pub fn holds(&self, key: &impl AnyKey) -> bool {
        self.0.iter().fold(true, |all, test| all & test.holds(key))
    }

    /// Clears `passed` for each of the first `count` packets that fails.
    #[inline(always)]
    pub fn narrow(&self, keys: &Keys, count: usize, passed: &mut PerPacket<bool>) {
        for test in &self.0 {
            let (test, column) = (*test, keys.column(test.word));
            for slot in first(count) {
                passed[slot] &= test.admits(column[slot]);
            }
        }
    }

    /// This and one more test, unless they contradict each other.
    pub fn and(mut self, test: Test) -> Option<Self> {
        self.add(test).then_some(self)
    }

    /// Adds a test, merged with an earlier one where both ask for exact bits of one word.
    /// Returns false if the two contradict each other.
    fn add(&mut self, test: Test) -> bool {
        if test.mask == 0 {
            return true;
        }
        match self.0.iter_mut().find(|known| known.word == test.word && known.span == 0 && test.span == 0) {
            Some(known) if (known.low ^ test.low) & known.mask & test.mask != 0 => return false,
            Some(known) => *known = Test::equal(test.word, known.mask | test.mask, known.low | test.low),
            None => self.0.push(test),
        }
        true
    }
}

/// Conjunctions, one of which holds exactly when all the conditions do. There is one, unless the
/// conditions contradict each other or have a range that spans two words.
pub(crate) fn lower<'a>(conditions: impl IntoIterator<Item = &'a Condition>) -> SmallVec<[Conjunction; 1]> {
    let mut ways: SmallVec<[Conjunction; 1]> = smallvec![Conjunction::default()];
    for condition in conditions {
        let site = Site::of(condition.field);
        let mut require = |test: Test| ways.retain(|way| way.add(test));
        match condition.pattern {
            Pattern::Absent if site.needs == 0 => ways.clear(),
            Pattern::Absent => require(Test::equal(Word::Kind, site.needs, 0)),
            Pattern::Masked { value, mask } => {
                require(Test::equal(Word::Kind, site.needs, site.needs));
                for ((piece, mask), (_, value)) in site.split(mask).zip(site.split(value)) {
                    require(Test::equal(piece.word, piece.place(mask), piece.place(value)));
                }
            }
            Pattern::Range { low, high } => {
                require(Test::equal(Word::Kind, site.needs, site.needs));
                let parts = lower_range(site, low, high);
                let combined = ways.iter().flat_map(|way| parts.iter().map(move |part| (way.clone(), part)));
                ways = combined
                    .filter_map(|(mut way, part)| part.iter().all(|&test| way.add(test)).then_some(way))
                    .collect();
            }
        }
    }
    ways
}

/// A range over two words is a ragged start, a middle and a ragged end.
fn lower_range(site: Site, low: u128, high: u128) -> SmallVec<[SmallVec<[Test; 2]>; 3]> {
    let bottom = site.low;
    let (first, last) = (low as u64 & bottom.max(), high as u64 & bottom.max());
    let Some(top) = site.high else { return smallvec![smallvec![Test::between(bottom, first, last)]] };
    let (first_top, last_top) = ((low >> bottom.bits) as u64, (high >> bottom.bits) as u64);
    let under =
        |value, low, high| smallvec![Test::between(top, value, value), Test::between(bottom, low, high)];
    if first_top == last_top {
        return smallvec![under(first_top, first, last)];
    }
    let mut parts: SmallVec<_> = smallvec![under(first_top, first, bottom.max()), under(last_top, 0, last)];
    if last_top - first_top > 1 {
        parts.push(smallvec![Test::between(top, first_top + 1, last_top - 1)]);
    }
    parts
}
