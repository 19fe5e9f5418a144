//! Frames whose fields are unknown: which are real, when two have the same bytes, and what crosses a link.

use std::ops::{Index, IndexMut};

use super::{Bit, Logic, Number, Owner, Point, Reading, Set, Value, Word};
use crate::check::frames::SHAPES;
use crate::{Field, PortNo, SwitchId};

/// The fields of a copy of the arrival. It has the same ones as the arrival, and the others' values mean nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fields([Value; Field::COUNT]);

impl Index<Field> for Fields {
    type Output = Value;

    fn index(&self, field: Field) -> &Value {
        &self.0[field as usize]
    }
}

impl IndexMut<Field> for Fields {
    fn index_mut(&mut self, field: Field) -> &mut Value {
        &mut self.0[field as usize]
    }
}

impl Fields {
    /// Only these fields (one bit each), as the key of a cache.
    pub fn only(self, fields: u32) -> Self {
        Self(std::array::from_fn(|field| if fields >> field & 1 == 1 { self.0[field] } else { Value::ZERO }))
    }
}

/// What goes over a link: a frame as it leaves, and the packet variables that are not constants.
pub struct Passage {
    pub fields: Fields,
    pub carried: Vec<Value>,
}

fn in_frame() -> impl Iterator<Item = Field> {
    Field::ALL.iter().copied().filter(|field| field.is_optional())
}

impl Logic<'_> {
    pub fn word(&self, owner: Owner, field: Field) -> Word {
        self.layout.word(owner, field)
    }

    pub fn has(&self, owner: Owner, field: Field) -> Set {
        match field {
            Field::Answer => Set::NONE,
            _ if field.is_optional() => self.bit(self.word(owner, field).presence()),
            _ => Set::ALL,
        }
    }

    pub fn field(&self, owner: Owner, field: Field) -> Reading {
        let value = if field == Field::Tag { Value::ZERO } else { self.unknown(self.word(owner, field)) };
        Reading { present: self.has(owner, field), value }
    }

    pub fn read(&self, fields: &Fields, field: Field) -> Reading {
        Reading { present: self.has(Owner::NOW, field), value: fields[field] }
    }

    /// The arrival itself, with the tag 0. Without a port, that is unknown too.
    pub fn arrival(&self, switch: SwitchId, port: Option<PortNo>) -> Fields {
        let mut fields = Fields([Value::ZERO; Field::COUNT]);
        Field::ALL.iter().for_each(|&field| fields[field] = self.field(Owner::NOW, field).value);
        fields[Field::Switch] = self.constant(switch.0);
        fields[Field::Port] = port.map_or(fields[Field::Port], |port| self.constant(port.0));
        fields
    }

    /// A copy after an assignment, in each of the value's cases. A missing value assigns nothing.
    pub fn assign(&self, mut fields: Fields, field: Field, to: Reading) -> Vec<(Set, Fields)> {
        let value = self.either(to.present, self.low_bits(field.bits(), to.value), fields[field]);
        let each = self.cases(value).into_iter().map(|(set, value)| {
            fields[field] = value;
            (set, fields)
        });
        each.collect()
    }

    /// The arrivals of these kinds.
    pub fn of_kinds(&self, kinds: u16) -> Set {
        let is = |field, value: Option<u128>| {
            value.map_or(Set::ALL, |value| self.is(self.field(Owner::NOW, field).value, value))
        };
        self.any(SHAPES.iter().filter(|kind| kind.0 & kinds != 0).map(|&(kind, ether_type, protocol)| {
            let shape = in_frame().map(|field| self.has(Owner::NOW, field).is(field.carriers() & kind != 0));
            self.all(shape.chain([is(Field::EthTyp, ether_type), is(Field::IpProto, protocol)]))
        }))
    }

    pub fn is_untagged(&self, owner: Owner) -> Set {
        self.is(self.field(owner, Field::VlanId).value, Field::NO_VLAN)
    }

    /// A frame without a VLAN tag has no priority, and no second tag.
    pub(super) fn has_sane_tags(&self) -> Set {
        let priority = self.field(Owner::NOW, Field::VlanPcp).value;
        let is_bare = self.and(self.is(priority, 0_u8), !self.bit(Owner::NOW.hides_tag()));
        self.or(!self.is_untagged(Owner::NOW), is_bare)
    }

    /// Whether the set has a real frame, whatever the selectors say.
    pub fn is_real(&self, set: Set) -> bool {
        self.meets(set, self.real)
    }

    /// A copy as it is written out, so that equal bytes have equal fields.
    pub fn written(&self, mut fields: Fields) -> Fields {
        let is_own = |field| fields[field] == self.field(Owner::NOW, field).value;
        let (keeps_id, keeps_priority) = (is_own(Field::VlanId), is_own(Field::VlanPcp));
        let is_untagged = self.is(fields[Field::VlanId], Field::NO_VLAN);
        if !keeps_id {
            let id = self.low_bits(12, fields[Field::VlanId]);
            fields[Field::VlanId] = self.either(is_untagged, self.constant(Field::NO_VLAN), id);
        }
        if !keeps_id || !keeps_priority {
            fields[Field::VlanPcp] = self.either(is_untagged, Value::ZERO, fields[Field::VlanPcp]);
        }
        fields[Field::Tag] = Value::ZERO;
        fields
    }

    /// Where two written copies have the same destination and bytes.
    pub fn same_output(&self, a: &Fields, b: &Fields) -> Set {
        let differing = Field::ALL.iter().filter(|&&field| a[field] != b[field]);
        self.all(
            differing.map(|&field| self.or(!self.has(Owner::NOW, field), self.equal(a[field], b[field]))),
        )
    }

    /// Where the frame loses a VLAN tag and so shows another.
    pub fn uncovers_tag(&self, passage: &Passage) -> Set {
        let leaves_untagged = self.is(passage.fields[Field::VlanId], Field::NO_VLAN);
        self.all([!self.is_untagged(Owner::NOW), leaves_untagged, self.bit(Owner::NOW.hides_tag())])
    }

    /// How the next arrival follows from this one, and which bits of the frame get new values.
    fn relation(&self, passage: &Passage) -> (Set, impl Fn(Bit) -> bool + use<>) {
        let is_changed = |field| passage.fields[field] != self.field(Owner::NOW, field).value;
        let becomes = |field| self.equal(self.field(Owner::NEXT, field).value, passage.fields[field]);
        let is_vlan = |field| matches!(field, Field::VlanId | Field::VlanPcp);
        let retags = is_changed(Field::VlanId) || is_changed(Field::VlanPcp);
        let changed = Vec::from_iter(
            in_frame().filter(|&field| if is_vlan(field) { retags } else { is_changed(field) }),
        );
        let mut parts =
            Vec::from_iter(changed.iter().filter(|&&field| !is_vlan(field)).map(|&field| becomes(field)));
        if retags {
            let hides_alike = self.alike(self.bit(Owner::NOW.hides_tag()), self.bit(Owner::NEXT.hides_tag()));
            let as_written = self.all([becomes(Field::VlanId), becomes(Field::VlanPcp), hides_alike]);
            let next = self.choose(self.uncovers_tag(passage), !self.is_untagged(Owner::NEXT), as_written);
            parts.extend([self.has_sane_tags(), next]);
        }
        for (index, &value) in passage.carried.iter().enumerate() {
            parts.push(self.equal(self.unknown(Number::CarriedOn(index).word()), value));
        }
        let is_replaced = move |bit: Bit| match bit.field() {
            Some(field) => !bit.is_presence() && (field == Field::Port || changed.contains(&field)),
            None => retags,
        };
        (self.all(parts), is_replaced)
    }

    /// The arrivals at the far end of a link, if those in `set` send this over it.
    pub fn image(&self, set: Set, passage: &Passage) -> Set {
        let (relation, is_replaced) = self.relation(passage);
        let is_kept =
            |bit: Bit| bit.on_arrival().is_some() || bit.owner() == Some(Owner::NOW) && !is_replaced(bit);
        let image = self.exists(self.and(set, relation), |bit| !is_kept(bit));
        if relation == Set::ALL { image } else { self.rename(image, |bit| bit.on_arrival().unwrap_or(bit)) }
    }

    /// The arrivals which, if they send this over a link, cause the one at `point`.
    pub fn preimage(&self, point: &Point, passage: &Passage) -> Set {
        let (relation, is_replaced) = self.relation(passage);
        let mut bits = vec![Owner::NOW.hides_tag()];
        for word in in_frame().map(|field| self.word(Owner::NOW, field)) {
            bits.extend((0..word.width).map(|index| word.bit(index)).chain([word.presence()]));
        }
        let frame = bits.into_iter().map(|bit| {
            self.bit(if is_replaced(bit) { bit.of(Owner::NEXT) } else { bit }).is(point.0.contains(&bit))
        });
        let carried = (0..passage.carried.len()).map(|index| {
            let number = self.number_at(Number::Carried(index).word(), point);
            self.is(self.unknown(Number::CarriedOn(index).word()), number)
        });
        self.and(self.all(frame.chain(carried)), relation)
    }
}
