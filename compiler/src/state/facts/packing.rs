//! How the parts of a row lie in machine words.
//!
//! A field takes one word, or two if it is wider, low word first. In a column, a narrow field that is lacking
//! is all ones, which no value is; a wide one has a third word, which says whether it is there.

use smallvec::SmallVec;

use crate::Field;

pub(super) type Words = SmallVec<[u64; 8]>;

const LACKING: u64 = u64::MAX;

#[inline(always)]
fn is_wide(field: Field) -> bool {
    field.bits() > u64::BITS
}

#[inline(always)]
fn join(words: &[u64]) -> u128 {
    u128::from(words[0]) | u128::from(words[1]) << 64
}

/// The fields of a key, which a row always has.
#[derive(Clone, Debug)]
pub(super) struct KeyPacking(SmallVec<[bool; 8]>);

impl KeyPacking {
    pub fn new(fields: &[Field]) -> Self {
        Self(fields.iter().map(|&field| is_wide(field)).collect())
    }

    pub fn words(&self) -> usize {
        self.0.iter().map(|&is_wide| 1 + usize::from(is_wide)).sum()
    }

    /// `None` if no row can have this key.
    #[inline]
    pub fn pack(&self, key: &[u128]) -> Option<Words> {
        let mut words = Words::new();
        for (&is_wide, &value) in self.0.iter().zip(key) {
            match is_wide {
                true => words.extend([value as u64, (value >> 64) as u64]),
                false => words.push(value.try_into().ok()?),
            }
        }
        (key.len() == self.0.len()).then_some(words)
    }

    pub fn unpack(&self, words: &[u64]) -> SmallVec<[u128; 2]> {
        let mut rest = words;
        let next = |&is_wide: &bool| {
            let own;
            (own, rest) = rest.split_at(1 + usize::from(is_wide));
            if is_wide { join(own) } else { own[0].into() }
        };
        self.0.iter().map(next).collect()
    }
}

/// Fields that a row may lack.
#[derive(Clone, Debug)]
pub(super) struct ColumnPacking {
    columns: SmallVec<[Place; 2]>,
    pub words: usize,
}

#[derive(Clone, Copy, Debug)]
struct Place {
    start: usize,
    is_wide: bool,
    is_optional: bool,
}

impl ColumnPacking {
    pub fn new(fields: impl Iterator<Item = Field>) -> Self {
        let (mut columns, mut words) = (SmallVec::new(), 0);
        for field in fields {
            columns.push(Place { start: words, is_wide: is_wide(field), is_optional: field.is_optional() });
            words += if is_wide(field) { 3 } else { 1 };
        }
        Self { columns, words }
    }

    #[inline]
    pub fn pack(&self, values: &[Option<u128>], words: &mut Words) {
        for (place, value) in self.columns.iter().zip(values) {
            match (place.is_wide, *value) {
                (true, Some(value)) => words.extend([value as u64, (value >> 64) as u64, 1]),
                (true, None) => words.extend([0; 3]),
                (false, value) => words.push(value.map_or(LACKING, |value| value as u64)),
            }
        }
    }

    #[inline(always)]
    pub fn get(&self, words: &[u64], column: usize) -> Option<u128> {
        let Place { start, is_wide, is_optional } = self.columns[column];
        match is_wide {
            true => (words[start + 2] != 0).then(|| join(&words[start..])),
            false => (words[start] != LACKING || !is_optional).then(|| words[start].into()),
        }
    }

    pub fn unpack(&self, words: &[u64]) -> SmallVec<[Option<u128>; 1]> {
        (0..self.columns.len()).map(|column| self.get(words, column)).collect()
    }
}
