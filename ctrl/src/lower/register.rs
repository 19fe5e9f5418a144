//! What the metadata holds between tables.
//!
//! An assignment to `port`, `tag`, `vlanId` or `vlanPcp` is seen by later tests, but changes the frame only as
//! it leaves. Each waits in a register of its own. Metadata starts at 0, which says that nothing is assigned.

use tagline_compiler::Field;
use tagline_compiler::tables::{Destination, SinkId};

use super::Feature;
use crate::flow::MetadataWrite;

const SINK: u64 = 1 << 24;
const VLAN_ASSIGNED: u64 = 1 << 13;
const NO_VLAN: u64 = 1 << 12;
const PRIORITY_ASSIGNED: u64 = 1 << 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Register {
    Tag,
    /// 1 if the frame arrived with a state tag.
    WasTagged,
    Port,
    VlanId,
    VlanPcp,
}

impl Register {
    pub const ALL: [Self; 5] = [Self::Tag, Self::WasTagged, Self::Port, Self::VlanId, Self::VlanPcp];

    pub fn of(field: Field) -> Option<Self> {
        match field {
            Field::Tag => Some(Self::Tag),
            Field::Port => Some(Self::Port),
            Field::VlanId => Some(Self::VlanId),
            Field::VlanPcp => Some(Self::VlanPcp),
            _ => None,
        }
    }

    /// Its lowest bit, and its width.
    pub const fn place(self) -> (u8, u8) {
        match self {
            Self::Tag => (0, 19),
            Self::WasTagged => (19, 1),
            Self::Port => (20, 25),
            Self::VlanId => (46, 14),
            Self::VlanPcp => (60, 4),
        }
    }

    pub const fn mask(self) -> u64 {
        let (offset, bits) = self.place();
        ((1 << bits) - 1) << offset
    }

    /// Adds the assignment of a value to `write`.
    pub fn write(self, value: u128, write: &mut MetadataWrite) -> Result<(), Feature> {
        let code = match (self, Destination::from_value(value)) {
            (Self::Port, Destination::Port(port)) if (1..SINK).contains(&port.0.into()) => port.0.into(),
            (Self::Port, Destination::Sink(sink)) if u64::from(sink.0) < SINK => SINK | u64::from(sink.0),
            (Self::Tag | Self::WasTagged, _) if value >> self.place().1 == 0 => value as u64,
            (Self::VlanId, _) if value == Field::NO_VLAN => VLAN_ASSIGNED | NO_VLAN,
            (Self::VlanId, _) => VLAN_ASSIGNED | value as u64 & 0xfff,
            (Self::VlanPcp, _) => PRIORITY_ASSIGNED | value as u64,
            _ => return Err(Feature::Metadata),
        };
        write.value |= code << self.place().0;
        write.mask |= self.mask();
        Ok(())
    }

    /// The value that waits in this register, if one has been assigned. A tag always has.
    pub fn read(self, metadata: u64) -> Option<u128> {
        let code = (metadata & self.mask()) >> self.place().0;
        match self {
            Self::Tag | Self::WasTagged => Some(code.into()),
            _ if code == 0 => None,
            Self::Port if code & SINK != 0 => Some(Destination::Sink(SinkId((code - SINK) as u32)).value()),
            Self::Port => Some(code.into()),
            Self::VlanId if code & NO_VLAN != 0 => Some(Field::NO_VLAN),
            Self::VlanId => Some((code - VLAN_ASSIGNED).into()),
            Self::VlanPcp => Some((code - PRIORITY_ASSIGNED).into()),
        }
    }
}

/// What a frame that arrives with this state tag starts with.
pub(super) fn arrival(tag: u16) -> MetadataWrite {
    let was_tagged = Register::WasTagged.mask();
    MetadataWrite { value: u64::from(tag) | was_tagged, mask: Register::Tag.mask() | was_tagged }
}
