//! The frames that one flow takes, and what is therefore known of them.

use std::collections::BTreeSet;

use super::Feature;
use super::register::Register;
use crate::flow::{FieldMatch, Match, MatchField, VLAN_PRESENT};
use crate::profile::Exception;

/// Every value that the metadata can have on the way into a table.
pub(super) type Reach = BTreeSet<u64>;

pub(super) const UNTAGGED: FieldMatch = FieldMatch::exact(MatchField::VlanVid, 0);
pub(super) const TAGGED: FieldMatch = FieldMatch::masked(MatchField::VlanVid, VLAN_PRESENT, VLAN_PRESENT);

#[derive(Clone, Debug)]
pub(super) struct Case<'a> {
    pub matches: Match,
    /// Values that these frames do not have, because earlier flows took those that do.
    pub excluded: Vec<FieldMatch>,
    pub reach: &'a Reach,
    /// The state tag, if it is still on the frame. The frame then has no VLAN tag of its own.
    pub state_tag: Option<u16>,
    /// Set if the switch cannot tell whether these frames pass the rule's tests.
    pub refused: Option<Exception>,
}

/// Why no one list of actions serves a whole case.
#[derive(Debug)]
pub(super) enum Stop {
    Ask(Question),
    Refuse(Exception),
    Lack(Feature),
}

/// Something that the frames of a case differ in.
#[derive(Clone, Copy, Debug)]
pub(super) enum Question {
    Is(FieldMatch),
    Holds(Register),
}

impl From<Feature> for Stop {
    fn from(feature: Feature) -> Self {
        Self::Lack(feature)
    }
}

impl<'a> Case<'a> {
    pub fn all(reach: &'a Reach) -> Self {
        Self { matches: Match::default(), excluded: Vec::new(), reach, state_tag: None, refused: None }
    }

    /// Those of the frames that pass a test, if any can.
    pub fn and(&self, test: FieldMatch) -> Option<Self> {
        if self.excluded.contains(&test) {
            return None;
        }
        Some(Self { matches: self.matches.clone().and(test)?, excluded: self.excluded.clone(), ..*self })
    }

    /// Whether the frames have this exact value.
    pub fn is(&self, test: FieldMatch) -> Result<bool, Stop> {
        match self.matches.get(test.field) {
            Some(known) if known == test => Ok(true),
            Some(known) if test.value & known.mask != known.value => Ok(false),
            _ if self.excluded.contains(&test) => Ok(false),
            _ => Err(Stop::Ask(Question::Is(test))),
        }
    }

    pub fn has_own_vlan(&self) -> Result<bool, Stop> {
        Ok(self.state_tag.is_none() && !self.is(UNTAGGED)?)
    }

    /// The metadata that the frames can have.
    pub fn metadata(&self) -> impl Iterator<Item = u64> + use<'a> {
        let test = self.matches.get(MatchField::Metadata);
        let passes =
            move |&metadata: &u64| test.is_none_or(|test| u128::from(metadata) & test.mask == test.value);
        self.reach.iter().copied().filter(passes)
    }

    /// The value that waits in a register.
    pub fn holds(&self, register: Register) -> Result<Option<u128>, Stop> {
        let mut values = self.metadata().map(|metadata| register.read(metadata));
        let first = values.next().flatten();
        if values.all(|value| value == first) { Ok(first) } else { Err(Stop::Ask(Question::Holds(register))) }
    }

    /// One case for each wanted value that a register can hold.
    pub fn by_register(&self, register: Register, is_wanted: impl Fn(Option<u128>) -> bool) -> Vec<Self> {
        let held: BTreeSet<u64> = self.metadata().map(|metadata| metadata & register.mask()).collect();
        let wanted = held.iter().filter(|&&bits| is_wanted(register.read(bits)));
        let each = wanted.filter_map(|&bits| match held.len() {
            1 => Some(self.clone()),
            _ => self.and(FieldMatch::masked(MatchField::Metadata, bits.into(), register.mask().into())),
        });
        each.collect()
    }

    /// Cases that answer the question, by falling priority. Together they take all of these frames.
    pub fn split(mut self, question: Question) -> Vec<Self> {
        match question {
            Question::Holds(register) => self.by_register(register, |_| true),
            Question::Is(UNTAGGED) => {
                [UNTAGGED, TAGGED].into_iter().filter_map(|test| self.and(test)).collect()
            }
            Question::Is(test) => {
                let passing = self.and(test);
                self.excluded.push(test);
                passing.into_iter().chain([self]).collect()
            }
        }
    }
}
