//! Sets of values that one field can be matched against.

use crate::Field;

/// A test on one field. Only [`Pattern::Absent`] matches a frame that lacks the field.
///
/// The constructors give each set one spelling: a range that is a single value, a prefix or the whole
/// field becomes `Masked`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Pattern {
    /// The bits under `mask` equal `value`. With an empty mask, the frame merely has the field.
    Masked {
        /// The wanted bits. It has none outside `mask`.
        value: u128,
        /// The bits that count. It has none outside the field.
        mask: u128,
    },
    /// The value lies between two bounds, both included.
    Range {
        /// The least value.
        low: u128,
        /// The greatest value.
        high: u128,
    },
    /// The frame lacks the field.
    Absent,
}

impl Pattern {
    /// Matches every frame that has the field.
    pub const PRESENT: Self = Self::Masked { value: 0, mask: 0 };

    /// Matches one value.
    pub const fn exact(field: Field, value: u128) -> Self {
        Self::masked(field, value, u128::MAX)
    }

    /// Matches the bits under `mask`.
    pub const fn masked(field: Field, value: u128, mask: u128) -> Self {
        let mask = mask & field.all_ones();
        Self::Masked { value: value & mask, mask }
    }

    /// Matches `low..=high`, which must not be empty.
    pub const fn range(field: Field, low: u128, high: u128) -> Self {
        let spread = low ^ high;
        if spread & spread.wrapping_add(1) == 0 && low & spread == 0 {
            Self::masked(field, low, !spread)
        } else {
            Self::Range { low, high }
        }
    }

    /// Whether a field with this value matches; `None` is a field that the frame lacks.
    pub fn matches(self, actual: Option<u128>) -> bool {
        match (self, actual) {
            (Self::Masked { value, mask }, Some(actual)) => actual & mask == value,
            (Self::Range { low, high }, Some(actual)) => (low..=high).contains(&actual),
            (Self::Absent, None) => true,
            _ => false,
        }
    }

    /// The inclusive bounds, if the pattern matches exactly the values between two bounds.
    pub fn as_range(self, field: Field) -> Option<(u128, u128)> {
        match self {
            Self::Range { low, high } => Some((low, high)),
            Self::Masked { value, mask } => {
                let free = field.all_ones() & !mask;
                (free & free.wrapping_add(1) == 0).then_some((value, value | free))
            }
            Self::Absent => None,
        }
    }

    /// The same values as disjoint `(value, mask)` pairs. `Absent` has none.
    pub fn to_masks(self, field: Field) -> Vec<(u128, u128)> {
        match self {
            Self::Absent => Vec::new(),
            Self::Masked { value, mask } => vec![(value, mask)],
            Self::Range { mut low, high } => {
                let mut blocks = Vec::new();
                loop {
                    let mut free = low.wrapping_sub(1) & !low;
                    while low | free > high {
                        free >>= 1;
                    }
                    blocks.push((low, field.all_ones() & !free));
                    if low | free == high {
                        return blocks;
                    }
                    low = (low | free) + 1;
                }
            }
        }
    }

    /// Disjoint patterns that together match what both of these match.
    pub fn intersect(self, other: Self, field: Field) -> Vec<Self> {
        if self == Self::Absent || other == Self::Absent {
            return if self == other { vec![self] } else { Vec::new() };
        }
        if let (Some(a), Some(b)) = (self.as_range(field), other.as_range(field)) {
            let (low, high) = (a.0.max(b.0), a.1.min(b.1));
            return if low <= high { vec![Self::range(field, low, high)] } else { Vec::new() };
        }
        let others = other.to_masks(field);
        let mut both = Vec::new();
        for (value, mask) in self.to_masks(field) {
            let agreeing = others.iter().filter(|other| (value ^ other.0) & mask & other.1 == 0);
            both.extend(agreeing.map(|other| Self::Masked { value: value | other.0, mask: mask | other.1 }));
        }
        both
    }

    /// Whether this pattern matches everything that `other` matches.
    pub fn contains(self, other: Self, field: Field) -> bool {
        match (self, other) {
            (Self::Absent, _) | (_, Self::Absent) => self == other,
            (Self::Masked { value, mask }, _) => {
                let (fixed_value, fixed_mask) = other.fixed_bits(field);
                mask & !fixed_mask == 0 && fixed_value & mask == value
            }
            (Self::Range { low, high }, Self::Range { low: least, high: greatest }) => {
                low <= least && greatest <= high
            }
            (Self::Range { low, high }, Self::Masked { value, mask }) => {
                low <= value && value | (field.all_ones() & !mask) <= high
            }
        }
    }

    /// The `(value, mask)` of the bits on which all matching values agree.
    pub fn fixed_bits(self, field: Field) -> (u128, u128) {
        match self {
            Self::Masked { value, mask } => (value, mask),
            Self::Range { low, high } => {
                let mask = field.all_ones() & !u128::MAX.unbounded_shr((low ^ high).leading_zeros());
                (low & mask, mask)
            }
            Self::Absent => (0, 0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIELD: Field = Field::VlanPcp;

    fn every_pattern() -> Vec<Pattern> {
        let pairs = || (0..8).flat_map(|a| (0..8).map(move |b| (a, b)));
        let masks = pairs().map(|(value, mask)| Pattern::masked(FIELD, value, mask));
        let ranges = pairs().filter(|(low, high)| low <= high).map(|(l, h)| Pattern::range(FIELD, l, h));
        masks.chain(ranges).chain([Pattern::Absent]).collect()
    }

    fn every_value() -> impl Iterator<Item = Option<u128>> {
        (0..8).map(Some).chain([None])
    }

    #[test]
    fn intersection_and_containment_agree_with_matching() {
        for a in every_pattern() {
            for b in every_pattern() {
                let both = a.intersect(b, FIELD);
                for value in every_value() {
                    let hits = both.iter().filter(|part| part.matches(value)).count();
                    assert_eq!(hits, usize::from(a.matches(value) && b.matches(value)), "{a:?} {b:?}");
                }
                let covered = every_value().all(|value| a.matches(value) || !b.matches(value));
                assert_eq!(a.contains(b, FIELD), covered, "{a:?} {b:?}");
            }
        }
    }

    #[test]
    fn the_widest_ranges_do_not_overflow() {
        assert_eq!(Pattern::range(Field::Ip6Dst, 0, u128::MAX), Pattern::PRESENT);
        assert_eq!(Pattern::range(Field::Ip6Dst, 1, u128::MAX).to_masks(Field::Ip6Dst).len(), 128);
        assert_eq!(Pattern::range(Field::Ip6Dst, 0, u128::MAX - 1).to_masks(Field::Ip6Dst).len(), 128);
    }
}
