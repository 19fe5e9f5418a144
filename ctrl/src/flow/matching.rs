//! The fields that flows match, and sets of frames.

use std::fmt;

use serde::Deserialize;

/// The bit of [`MatchField::VlanVid`] that says that there is a tag. Without one, the field is 0.
pub const VLAN_PRESENT: u128 = 0x1000;

/// The bit of [`MatchField::IpFrag`] that marks a fragment after the first.
pub const FRAGMENT_LATER: u128 = 2;

macro_rules! match_fields {
    ($($(#[$doc:meta])* $variant:ident $name:literal $bits:literal;)*) => {
        /// A field of OpenFlow's extensible match. Each comes after its prerequisites.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
        #[non_exhaustive]
        pub enum MatchField {
            $(#[doc = concat!("`", $name, "`.")] $(#[$doc])* #[serde(rename = $name)] $variant,)*
        }

        impl MatchField {
            /// Every field, in order.
            pub const ALL: &'static [Self] = &[$(Self::$variant,)*];

            /// The field's name in the OpenFlow specification, and in profiles.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// How many bits of the field mean something.
            pub const fn bits(self) -> u32 {
                match self { $(Self::$variant => $bits,)* }
            }
        }
    };
}

match_fields! {
    InPort "in_port" 32;
    Metadata "metadata" 64;
    EthDst "eth_dst" 48;
    EthSrc "eth_src" 48;
    EthType "eth_type" 16;
    /// The id, with [`VLAN_PRESENT`].
    VlanVid "vlan_vid" 13;
    VlanPcp "vlan_pcp" 3;
    IpDscp "ip_dscp" 6;
    IpProto "ip_proto" 8;
    /// Open vSwitch's `NXM_NX_IP_FRAG`.
    IpFrag "ip_frag" 2;
    Ipv4Src "ipv4_src" 32;
    Ipv4Dst "ipv4_dst" 32;
    TcpSrc "tcp_src" 16;
    TcpDst "tcp_dst" 16;
    UdpSrc "udp_src" 16;
    UdpDst "udp_dst" 16;
    Icmpv4Type "icmpv4_type" 8;
    ArpSpa "arp_spa" 32;
    ArpTpa "arp_tpa" 32;
    Ipv6Src "ipv6_src" 128;
    Ipv6Dst "ipv6_dst" 128;
    Icmpv6Type "icmpv6_type" 8;
    /// Open vSwitch's `NXM_NX_TCP_FLAGS`.
    TcpFlags "tcp_flags" 12;
}

impl MatchField {
    /// The mask of an exact match.
    pub const fn all_ones(self) -> u128 {
        u128::MAX >> (128 - self.bits())
    }
}

impl fmt::Display for MatchField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A test on one field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FieldMatch {
    /// The field.
    pub field: MatchField,
    /// The wanted bits. It has none outside `mask`.
    pub value: u128,
    /// The bits that count.
    pub mask: u128,
}

impl FieldMatch {
    /// Matches one value.
    pub const fn exact(field: MatchField, value: u128) -> Self {
        Self::masked(field, value, u128::MAX)
    }

    /// Matches the bits under `mask`.
    pub const fn masked(field: MatchField, value: u128, mask: u128) -> Self {
        let mask = mask & field.all_ones();
        Self { field, value: value & mask, mask }
    }

    /// Whether it matches one value.
    pub const fn is_exact(&self) -> bool {
        self.mask == self.field.all_ones()
    }

    /// Whether it asks only that there be a VLAN tag, which OpenFlow 1.0 cannot ask.
    pub fn is_any_vlan(&self) -> bool {
        self.field == MatchField::VlanVid && self.mask == VLAN_PRESENT
    }
}

/// The frames that pass several tests. It has one spelling: a test per field, in field order.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Match(Vec<FieldMatch>);

impl Match {
    /// The tests, in field order. None has an empty mask.
    pub fn fields(&self) -> &[FieldMatch] {
        &self.0
    }

    /// The test on a field.
    pub fn get(&self, field: MatchField) -> Option<FieldMatch> {
        self.0.iter().find(|test| test.field == field).copied()
    }

    /// The field's value, if the match fixes all of it.
    pub fn exact(&self, field: MatchField) -> Option<u128> {
        self.get(field).filter(FieldMatch::is_exact).map(|test| test.value)
    }

    /// The frames that pass one more test, or `None` if there are none.
    #[must_use]
    pub fn and(mut self, test: FieldMatch) -> Option<Self> {
        match self.0.binary_search_by_key(&test.field, |known| known.field) {
            Ok(index) => {
                let known = &mut self.0[index];
                if (known.value ^ test.value) & known.mask & test.mask != 0 {
                    return None;
                }
                known.value |= test.value;
                known.mask |= test.mask;
            }
            Err(_) if test.mask == 0 => {}
            Err(index) => self.0.insert(index, test),
        }
        Some(self)
    }

    /// The frames that match both, or `None` if there are none.
    pub(crate) fn intersection(&self, other: &Self) -> Option<Self> {
        other.0.iter().copied().try_fold(self.clone(), Self::and)
    }

    /// The match without the tests that are not wanted.
    pub(crate) fn retaining(&self, is_wanted: impl FnMut(&FieldMatch) -> bool) -> Self {
        Self(self.0.iter().copied().filter(is_wanted).collect())
    }

    /// Whether it matches every frame that `other` does.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.0.iter().all(|mine| {
            other
                .get(mine.field)
                .is_some_and(|its| mine.mask & !its.mask == 0 && its.value & mine.mask == mine.value)
        })
    }

    /// Whether some frame may match both, in any version of OpenFlow, so that their order matters.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().filter(|mine| !mine.is_any_vlan()).all(|mine| {
            let theirs = other.get(mine.field).filter(|theirs| !theirs.is_any_vlan());
            theirs.is_none_or(|theirs| (mine.value ^ theirs.value) & mine.mask & theirs.mask == 0)
        })
    }
}
