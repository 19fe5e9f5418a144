//! Packets whose fields are wires of a circuit.

use std::rc::Rc;

use super::circuit::{Bit, Circuit, Word};
use crate::check::frames::{SHAPES, realize};
use crate::tables::Arrival;
use crate::{Field, Headers, Location, Pattern};

/// A field's value, if the packet has it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Slot {
    pub has: Bit,
    pub word: Word,
}

impl Slot {
    pub fn known(value: Option<u128>) -> Self {
        Self { has: Bit::constant(value.is_some()), word: Word::constant(value.unwrap_or(0)) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Fields(Rc<[Slot]>);

impl Fields {
    pub fn from_fn(slot: impl FnMut(Field) -> Slot) -> Self {
        Self(Field::ALL.iter().copied().map(slot).collect())
    }

    pub fn with(&self, field: Field, slot: Slot) -> Self {
        Self::from_fn(|other| if other == field { slot.clone() } else { self[other].clone() })
    }

    pub fn at(&self, place: Location) -> Self {
        let port = Slot::known(Some(place.port.0.into()));
        self.with(Field::Switch, Slot::known(Some(place.switch.0.into()))).with(Field::Port, port)
    }
}

impl std::ops::Index<Field> for Fields {
    type Output = Slot;

    fn index(&self, field: Field) -> &Slot {
        &self.0[field as usize]
    }
}

impl Circuit<'_> {
    /// Any real frame, anywhere.
    pub fn any_packet(&mut self) -> Fields {
        let shape = self.input_word(usize::BITS - SHAPES.len().leading_zeros());
        let shapes: Vec<Bit> =
            (0..SHAPES.len()).map(|index| self.equal(&shape, &Word::constant(index as u128))).collect();
        self.require(shapes.iter().copied());
        let mut fields = Fields::from_fn(|field| {
            let carriers = SHAPES.iter().zip(&shapes).filter(|(shape, _)| shape.0 & field.carriers() != 0);
            let has =
                if field.is_optional() { self.any(carriers.map(|(_, &is_it)| is_it)) } else { Bit::TRUE };
            Slot { has, word: self.input_word(field.greatest_number().count_ones()) }
        });
        for (&(_, ether_type, protocol), is_it) in SHAPES.iter().zip(shapes) {
            for (field, value) in [(Field::EthTyp, ether_type), (Field::IpProto, protocol)] {
                let agrees = value.map_or(Bit::TRUE, |value| self.is(&fields[field], value));
                self.require([!is_it, agrees]);
            }
        }
        let is_tagged = self.input();
        for (field, otherwise) in [(Field::VlanId, Field::NO_VLAN), (Field::VlanPcp, 0)] {
            let word = self.choose_word(is_tagged, &fields[field].word, &Word::constant(otherwise));
            fields = fields.with(field, Slot { has: fields[field].has, word });
        }
        fields
    }

    pub fn is(&mut self, slot: &Slot, value: u128) -> Bit {
        let is_equal = self.equal(&slot.word, &Word::constant(value));
        self.all([slot.has, is_equal])
    }

    pub fn matches(&mut self, slot: &Slot, pattern: Pattern) -> Bit {
        match pattern {
            Pattern::Absent => !slot.has,
            Pattern::Masked { value, mask } => {
                let places = (0..128).filter(|place| mask >> place & 1 == 1);
                let agrees = |place| {
                    if value >> place & 1 == 1 { slot.word.bit(place) } else { !slot.word.bit(place) }
                };
                self.all(places.map(agrees).chain([slot.has]))
            }
            Pattern::Range { low, high } => {
                let is_below = low.checked_sub(1).map_or(Bit::FALSE, |below| self.at_most(&slot.word, below));
                let is_within = self.at_most(&slot.word, high);
                self.all([slot.has, !is_below, is_within])
            }
        }
    }

    pub fn choose_slot(&mut self, test: Bit, then: &Slot, otherwise: &Slot) -> Slot {
        Slot {
            has: self.choose(test, then.has, otherwise.has),
            word: self.choose_word(test, &then.word, &otherwise.word),
        }
    }

    /// The fields that the next switch reads, of a frame that came as `arrived` and leaves as `leaving`.
    /// Where its tag is popped, any other may lie beneath, and `is_plain` says that none does.
    pub fn on_the_wire(&mut self, arrived: &Fields, leaving: &Fields, is_plain: &mut Vec<Bit>) -> Fields {
        if [Field::VlanId, Field::VlanPcp].iter().all(|&field| arrived[field] == leaving[field]) {
            return leaving.clone();
        }
        let (was_bare, is_bare) = (
            self.is(&arrived[Field::VlanId], Field::NO_VLAN),
            self.is(&leaving[Field::VlanId], Field::NO_VLAN),
        );
        let has_more = self.input();
        is_plain.push(!has_more);
        let is_revealed = self.all([!was_bare, has_more]);
        [(Field::VlanId, Field::NO_VLAN), (Field::VlanPcp, 0)].into_iter().fold(
            leaving.clone(),
            |fields, (field, bare)| {
                let inner = self.input_word(field.greatest_number().count_ones());
                let beneath = self.choose_word(is_revealed, &inner, &Word::constant(bare));
                let word = self.choose_word(is_bare, &beneath, &leaving[field].word);
                fields.with(field, Slot { has: leaving[field].has, word })
            },
        )
    }

    /// The frame that the solver has found for a packet, and where it is.
    pub fn frame(&self, fields: &Fields) -> Option<Arrival> {
        let mut headers = Headers::default();
        for &field in Field::ALL.iter().filter(|&&field| self.holds(fields[field].has)) {
            headers.insert(field, self.value(&fields[field].word));
        }
        let at = Location::new(headers.get(Field::Switch)? as u64, headers.get(Field::Port)? as u32);
        Some(Arrival::new(at, realize(&headers)?, 0))
    }
}
