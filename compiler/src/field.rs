//! The fields that policies and tables test and assign. Each one's properties are declared once, here.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

/// How a field's values are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Notation {
    Decimal,
    Hex,
    Mac,
    Ip4,
    Ip6,
}

/// The kinds of frame that can have a field, one bit each.
pub(crate) mod carrier {
    pub const RUNT: u16 = 1;
    pub const OTHER: u16 = 1 << 1;
    pub const ARP: u16 = 1 << 2;
    pub const TCP4: u16 = 1 << 3;
    pub const UDP4: u16 = 1 << 4;
    pub const ICMP4: u16 = 1 << 5;
    pub const BARE4: u16 = 1 << 6;
    pub const TCP6: u16 = 1 << 7;
    pub const UDP6: u16 = 1 << 8;
    pub const ICMP6: u16 = 1 << 9;
    pub const BARE6: u16 = 1 << 10;
    /// IPv6 that ends within its extension headers, so that its protocol is unknown.
    pub const CUT6: u16 = 1 << 11;

    /// No kind of frame: a question may have no answer.
    pub const ANSWERED: u16 = 1 << 12;

    pub const IP4: u16 = TCP4 | UDP4 | ICMP4 | BARE4;
    pub const IP6: u16 = TCP6 | UDP6 | ICMP6 | BARE6 | CUT6;
    pub const TCP: u16 = TCP4 | TCP6;
    pub const UDP: u16 = UDP4 | UDP6;
    pub const ETHERNET: u16 = OTHER | ARP | IP4 | IP6;
    pub const ANY: u16 = RUNT | ETHERNET;
}

struct Properties {
    name: &'static str,
    bits: u32,
    notation: Notation,
    assignable: bool,
    carriers: u16,
}

macro_rules! fields {
    ($($(#[$doc:meta])* $variant:ident $name:literal $bits:literal $notation:ident $assignable:literal $carriers:expr;)*) => {
        /// A header field, or a part of a packet's location. Decision diagrams test fields in this order.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[repr(u8)]
        pub enum Field { $($(#[$doc])* $variant,)* }

        impl Field {
            /// Every field of a packet, in order. [`Field::Answer`] is none of them.
            pub const ALL: &'static [Field] = [$(Field::$variant,)*].split_at(Field::Answer as usize).0;

            const fn properties(self) -> Properties {
                use carrier::*;
                match self {
                    $(Field::$variant => Properties {
                        name: $name,
                        bits: $bits,
                        notation: Notation::$notation,
                        assignable: $assignable,
                        carriers: $carriers,
                    },)*
                }
            }
        }
    };
}

fields! {
    /// The switch that the packet is at. Tables never mention it.
    Switch   "switch"   64  Decimal false ANY;
    /// The arrival port, until it is assigned. See [`Destination`](crate::tables::Destination) for its values.
    Port     "port"     33  Decimal true  ANY;
    /// The state tag. Only tables mention it. See [`Link`](crate::tables::Link).
    Tag      "tag"      32  Decimal true  ANY;
    /// The EtherType past every VLAN tag.
    EthTyp   "ethTyp"   16  Hex     false ETHERNET;
    /// The outermost VLAN tag's id, or [`Field::NO_VLAN`].
    VlanId   "vlanId"   16  Decimal true  ETHERNET;
    /// The outermost VLAN tag's priority, or 0.
    VlanPcp  "vlanPcp"  3   Decimal true  ETHERNET;
    /// The destination MAC address.
    EthDst   "ethDst"   48  Mac     true  ETHERNET;
    /// The source MAC address.
    EthSrc   "ethSrc"   48  Mac     true  ETHERNET;
    /// The IP protocol, past IPv6's extension headers.
    IpProto  "ipProto"  8   Decimal false (IP4 | IP6) & !CUT6;
    /// The IPv4 destination, or ARP's target address.
    Ip4Dst   "ip4Dst"   32  Ip4     true  IP4 | ARP;
    /// The IPv4 source, or ARP's sender address.
    Ip4Src   "ip4Src"   32  Ip4     true  IP4 | ARP;
    /// The IPv6 destination.
    Ip6Dst   "ip6Dst"   128 Ip6     true  IP6;
    /// The IPv6 source.
    Ip6Src   "ip6Src"   128 Ip6     true  IP6;
    /// The DSCP of IPv4 or IPv6.
    IpDscp   "ipDscp"   6   Decimal true  IP4 | IP6;
    /// The TCP or UDP destination port.
    DstPort  "dstPort"  16  Decimal true  TCP | UDP;
    /// The TCP or UDP source port.
    SrcPort  "srcPort"  16  Decimal true  TCP | UDP;
    /// The twelve bits after TCP's data offset.
    TcpFlags "tcpFlags" 12  Hex     false TCP;
    /// The ICMP or ICMPv6 type.
    IcmpType "icmpType" 8   Decimal false ICMP4 | ICMP6;
    /// The answer to a table's [question](crate::tables::Table::question). Only such tables mention it.
    Answer   "answer"   128 Decimal false ANSWERED;
}

impl Field {
    /// What `vlanId` reads on a frame without a VLAN tag. Policies write it `none`.
    pub const NO_VLAN: u128 = 0xffff;

    pub(crate) const COUNT: usize = Self::Answer as usize + 1;

    /// The field's name in policies and tables.
    pub const fn name(self) -> &'static str {
        self.properties().name
    }

    /// The field with this name. Frenetic's `tcpSrcPort` and `tcpDstPort` are known too.
    pub fn from_name(name: &str) -> Option<Self> {
        match name {
            "tcpSrcPort" => Some(Self::SrcPort),
            "tcpDstPort" => Some(Self::DstPort),
            _ => Self::ALL.iter().copied().find(|field| field.name() == name),
        }
    }

    /// The field's width.
    pub const fn bits(self) -> u32 {
        self.properties().bits
    }

    /// The value with all of the field's bits set.
    pub const fn all_ones(self) -> u128 {
        u128::MAX >> (128 - self.bits())
    }

    /// The greatest number that a policy can write for the field, apart from `none`.
    pub(crate) const fn greatest_number(self) -> u128 {
        match self {
            Self::Port => u32::MAX as u128,
            Self::VlanId => 0xfff,
            _ => self.all_ones(),
        }
    }

    /// Whether a switch can assign the field.
    pub const fn is_assignable(self) -> bool {
        self.properties().assignable
    }

    /// Whether some frames lack the field.
    pub const fn is_optional(self) -> bool {
        self.carriers() != carrier::ANY
    }

    pub(crate) const fn carriers(self) -> u16 {
        self.properties().carriers
    }

    pub(crate) const fn notation(self) -> Notation {
        self.properties().notation
    }

    /// A value of this field, as a policy would write it.
    pub fn show(self, value: u128) -> impl fmt::Display {
        fmt::from_fn(move |f| match self.notation() {
            Notation::Decimal if self == Self::VlanId && value == Self::NO_VLAN => f.write_str("none"),
            Notation::Decimal => write!(f, "{value}"),
            Notation::Hex => write!(f, "{value:#x}"),
            Notation::Ip4 => write!(f, "{}", Ipv4Addr::from_bits(value as u32)),
            Notation::Ip6 => write!(f, "{}", Ipv6Addr::from_bits(value)),
            Notation::Mac => {
                let [_, _, a, b, c, d, e, g] = (value as u64).to_be_bytes();
                write!(f, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{g:02x}")
            }
        })
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
