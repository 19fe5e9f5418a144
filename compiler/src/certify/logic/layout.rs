//! What each unknown bit stands for, and so the order in which diagrams test them.
//!
//! A bit is a group, a place within a value (its presence, then its bits from the highest) and an owner. Values
//! that may be compared share a group, which interleaves their bits and keeps an equality or a sum small.

use super::Bit;
use crate::Field;
use crate::tables::Past;

const SELECTORS: u32 = 0;
const FLAGS: u32 = 1;
const FIELDS: u32 = 2;
const NUMBERS: u32 = 64;
const FINDINGS: u32 = 65;

/// A packet whose fields are unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Owner(u32);

impl Owner {
    /// The frame as it arrives.
    pub const NOW: Self = Self(0);
    /// The frame as it will arrive at the other end of a link.
    pub const NEXT: Self = Self(1);
    pub const CANDIDATES: usize = 14;
    pub const FOUND: usize = 2032;

    /// One of the packets that a formula ranges over.
    pub const fn candidate(index: usize) -> Self {
        Self(2 + index as u32)
    }

    /// The packet that a search finds.
    pub const fn found(index: usize) -> Self {
        Self::candidate(Self::CANDIDATES + index)
    }

    pub fn as_candidate(self) -> Option<usize> {
        (self.0 as usize).checked_sub(2).filter(|&index| index < Self::CANDIDATES)
    }

    const fn flag(self, index: u32) -> Bit {
        Bit(FLAGS << 24 | self.0 << 5 | index)
    }

    /// Whether the frame has another VLAN tag beneath its outermost.
    pub const fn hides_tag(self) -> Bit {
        self.flag(0)
    }

    /// Whether the candidate is in this history. One that is in neither stands for no packet.
    pub const fn is_in(self, past: Past) -> Bit {
        self.flag(1 + past as u32)
    }
}

/// An unknown of 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Number {
    Length,
    /// A packet variable that the frame brings.
    Carried(usize),
    /// One that it takes over a link.
    CarriedOn(usize),
    /// A switch or network variable, before the step.
    Variable(usize),
    /// The result of arithmetic that is too hard to spell out.
    Opaque(usize),
}

impl Number {
    /// How many there may be of each kind.
    pub const MOST: usize = 1 << 13;
    const CARRIED: u32 = 1;
    const CARRIED_ON: u32 = 2;

    pub const fn word(self) -> Word {
        let (kind, index) = match self {
            Self::Length => (0, 0),
            Self::Carried(index) => (Self::CARRIED, index),
            Self::CarriedOn(index) => (Self::CARRIED_ON, index),
            Self::Variable(index) => (3, index),
            Self::Opaque(index) => (4, index),
        };
        Word { base: NUMBERS << 24 | ((index % Self::MOST) as u32) << 3 | kind, width: 64, is_vlan: false }
    }
}

/// The bits of one unknown value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Word {
    base: u32,
    pub width: u32,
    /// If so, bit 12 says that there is no tag, and makes all sixteen read as ones.
    pub is_vlan: bool,
}

impl Word {
    pub const fn presence(self) -> Bit {
        Bit(self.base)
    }

    pub const fn bit(self, index: u32) -> Bit {
        Bit(self.base | (128 - index) << 16)
    }
}

/// Which group each field is in.
pub struct Layout([u32; Field::COUNT]);

impl Layout {
    /// Any pairs will do; the right ones make it fast.
    pub fn new(compared: impl IntoIterator<Item = (Field, Field)>) -> Self {
        let mut groups: [u32; Field::COUNT] = std::array::from_fn(|field| FIELDS + field as u32);
        for (a, b) in compared {
            let (a, b) = (groups[a as usize], groups[b as usize]);
            groups.iter_mut().filter(|group| **group == a.max(b)).for_each(|group| *group = a.min(b));
        }
        Self(groups)
    }

    pub const fn word(&self, owner: Owner, field: Field) -> Word {
        Word {
            base: self.0[field as usize] << 24 | owner.0 << 5 | field as u32,
            // No frame arrives from a query or pipe, and no history has one that went there.
            width: if matches!(field, Field::Port) { 32 } else { field.bits() },
            is_vlan: matches!(field, Field::VlanId),
        }
    }
}

impl Bit {
    pub const END: Self = Self(u32::MAX);
    pub const END_OF_SELECTORS: Self = Self((SELECTORS + 1) << 24);
    pub const MOST_LISTS: usize = 1 << 19;

    /// A bit of the number that says what a large list decides.
    pub const fn selector(list: usize, index: u32) -> Self {
        Self((list as u32) << 5 | index)
    }

    /// The list and the index of a selector.
    pub const fn as_selector(self) -> (usize, u32) {
        ((self.0 >> 5) as usize, self.0 & 31)
    }

    /// Whether a search finds anything.
    pub const fn finds(search: usize) -> Self {
        Self(FINDINGS << 24 | search as u32)
    }

    pub fn owner(self) -> Option<Owner> {
        (FLAGS..NUMBERS).contains(&(self.0 >> 24)).then_some(Owner((self.0 & 0xffff) >> 5))
    }

    /// The same bit of another packet.
    pub const fn of(self, owner: Owner) -> Self {
        Self(self.0 & !0xffe0 | owner.0 << 5)
    }

    /// The field of which it is a value's bit or the presence.
    pub fn field(self) -> Option<Field> {
        Field::ALL
            .get((self.0 & 31) as usize)
            .copied()
            .filter(|_| (FIELDS..NUMBERS).contains(&(self.0 >> 24)))
    }

    pub fn is_presence(self) -> bool {
        self.field().is_some() && self.0 >> 16 & 0xff == 0
    }

    const fn is_number(self, kind: u32) -> bool {
        self.0 >> 24 == NUMBERS && self.0 & 7 == kind
    }

    /// What a bit about the next arrival is called there.
    pub fn on_arrival(self) -> Option<Self> {
        if self.is_number(Number::CARRIED_ON) {
            return Some(Self(self.0 & !7 | Number::CARRIED));
        }
        (self.owner() == Some(Owner::NEXT)).then(|| self.of(Owner::NOW))
    }
}
