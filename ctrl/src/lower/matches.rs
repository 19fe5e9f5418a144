//! Turns a row's tests into matches, with their prerequisites.

use tagline_compiler::{Field, Pattern};

use super::Feature;
use super::carrier::{Carrier, carriers};
use super::case::{Case, TAGGED, UNTAGGED};
use super::register::Register;
use super::row::{Guard, Test};
use crate::flow::{FRAGMENT_LATER, FieldMatch, MatchField, VLAN_PRESENT};
use crate::profile::{Masks, Profile};

const NOT_LATER_FRAGMENT: FieldMatch = FieldMatch::masked(MatchField::IpFrag, 0, FRAGMENT_LATER);

pub(super) struct Matcher<'p> {
    profile: &'p Profile,
    named_type: Option<u128>,
    /// A field whose values had to be listed, for want of masks.
    pub listed: Option<MatchField>,
}

impl<'p> Matcher<'p> {
    pub fn new(profile: &'p Profile, named_type: Option<u128>) -> Self {
        Self { profile, named_type, listed: None }
    }

    /// The parts of a case that pass a guard.
    pub fn cases<'a>(&mut self, all: &Case<'a>, guard: &Guard) -> Result<Vec<Case<'a>>, Feature> {
        let mut cases = vec![all.clone()];
        for test in &guard.0 {
            let mut passing = Vec::new();
            for case in cases {
                self.narrow(case, test, &mut passing)?;
                if passing.len() > self.profile.rules {
                    return Err(self.listed.map_or(Feature::Rules(self.profile.rules), Feature::Masks));
                }
            }
            cases = passing;
        }
        Ok(cases)
    }

    fn narrow<'a>(
        &mut self,
        case: Case<'a>,
        test: &Test,
        passing: &mut Vec<Case<'a>>,
    ) -> Result<(), Feature> {
        let Some(register) = Register::of(test.field) else { return self.on_frame(&case, test, passing) };
        let passes = |held: Option<u128>| held.is_some() && test.matches(held);
        if case.metadata().all(|metadata| passes(register.read(metadata))) {
            passing.push(case);
            return Ok(());
        }
        passing.extend(case.by_register(register, passes));
        let unassigned = case.by_register(register, |held| held.is_none());
        unassigned.iter().try_for_each(|case| self.on_frame(case, test, passing))
    }

    fn on_frame<'a>(
        &mut self,
        case: &Case<'a>,
        test: &Test,
        passing: &mut Vec<Case<'a>>,
    ) -> Result<(), Feature> {
        let within = |low, high| {
            let bounds = Pattern::range(test.field, low, high);
            test.patterns.iter().flat_map(move |pattern| pattern.intersect(bounds, test.field))
        };
        let masks = |pattern: Pattern| pattern.to_masks(test.field);
        match test.field {
            Field::Port => {
                let ports = within(1, self.profile.max_port.into()).flat_map(masks);
                passing.extend(
                    self.spell(MatchField::InPort, ports)?.into_iter().filter_map(|port| case.and(port)),
                );
            }
            Field::VlanId => {
                passing.extend(case.and(UNTAGGED).filter(|_| test.matches(Some(Field::NO_VLAN))));
                let ids = within(0, 0xfff).flat_map(masks).map(|(id, mask)| (id | VLAN_PRESENT, mask));
                passing
                    .extend(self.spell(MatchField::VlanVid, ids)?.into_iter().filter_map(|id| case.and(id)));
            }
            Field::VlanPcp => {
                passing.extend(case.and(UNTAGGED).filter(|_| test.matches(Some(0))));
                let priorities = self.spell(MatchField::VlanPcp, within(0, 7).flat_map(masks))?;
                passing.extend(priorities.into_iter().filter_map(|priority| case.and(TAGGED)?.and(priority)));
            }
            _ => {
                for &carrier in carriers(test.field) {
                    self.on_carrier(case, test, carrier, passing)?;
                }
            }
        }
        Ok(())
    }

    fn on_carrier<'a>(
        &mut self,
        case: &Case<'a>,
        test: &Test,
        carrier: Carrier,
        passing: &mut Vec<Case<'a>>,
    ) -> Result<(), Feature> {
        let with = |case: &Case<'a>, test: Option<FieldMatch>| {
            test.map_or(Some(case.clone()), |test| case.and(test))
        };
        let Some(of_type) = with(case, carrier.eth_type()) else { return Ok(()) };
        let Some(of_protocol) = with(&of_type, carrier.protocol()) else { return Ok(()) };
        let is_presence = test.patterns.contains(&Pattern::PRESENT);
        let is_read = carrier.is_read(self.profile);
        let can_tell = match is_presence {
            true => is_read || carrier.protocol().is_none(),
            false => is_read && self.profile.matches.contains_key(&carrier.field),
        };
        if !can_tell {
            let feature = if is_read { Feature::Match(carrier.field) } else { Feature::Ipv6(test.field) };
            let refused = Some(carrier.without(feature, test.field, self.named_type)?);
            passing.push(Case { refused, ..if is_read { of_protocol } else { of_type } });
            return Ok(());
        }
        let values = match is_presence {
            true => vec![FieldMatch::masked(carrier.field, 0, 0)],
            false => self.spell(carrier.field, test.patterns.iter().flat_map(|p| p.to_masks(test.field)))?,
        };
        // A later fragment reads as if its transport header were all zeros.
        let tells_fragments =
            carrier.protocol().is_some() && self.profile.matches.contains_key(&MatchField::IpFrag);
        passing.extend(values.into_iter().filter_map(|value| {
            with(
                &of_protocol.and(value)?,
                (tells_fragments && value.value == 0).then_some(NOT_LATER_FRAGMENT),
            )
        }));
        Ok(())
    }

    /// The same values with only the masks that the switch has.
    fn spell(
        &mut self,
        field: MatchField,
        values: impl Iterator<Item = (u128, u128)>,
    ) -> Result<Vec<FieldMatch>, Feature> {
        let mut spelt = Vec::new();
        for (value, mask) in values {
            let wanted = FieldMatch::masked(field, value, mask);
            let wider = match self.profile.matches.get(&field).ok_or(Feature::Match(field))? {
                Masks::Exact => field.all_ones(),
                Masks::Prefix => field.all_ones() & u128::MAX.unbounded_shl(wanted.mask.trailing_zeros()),
                Masks::Any => wanted.mask,
            };
            let free = wider & !wanted.mask;
            if free != 0 {
                self.listed = Some(field);
                if free.count_ones() >= 32
                    || spelt.len() as u64 + (1 << free.count_ones()) > self.profile.rules as u64
                {
                    return Err(Feature::Masks(field));
                }
            }
            let subsets = std::iter::successors(Some(0), |&bits: &u128| {
                (bits != free).then(|| bits.wrapping_sub(free) & free)
            });
            spelt.extend(subsets.map(|bits| FieldMatch::masked(field, wanted.value | bits, wider)));
        }
        Ok(spelt)
    }
}
