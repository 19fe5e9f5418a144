//! Which of OpenFlow's fields stands for a policy's field, in which frames.

use tagline_compiler::Field;

use super::Feature;
use crate::flow::{FieldMatch, MatchField};
use crate::profile::{Exception, Masks, Profile};

const IP4: u16 = 0x0800;
const ARP: u16 = 0x0806;
const IP6: u16 = 0x86dd;
const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ICMP6: u8 = 58;

/// A kind of frame that has a field, and what OpenFlow calls the field there.
#[derive(Clone, Copy, Debug)]
pub(super) struct Carrier {
    pub field: MatchField,
    eth_type: Option<u16>,
    protocol: Option<u8>,
}

/// The kinds of frame that have a field. They are disjoint.
pub(super) fn carriers(field: Field) -> &'static [Carrier] {
    use MatchField as M;
    macro_rules! each {
        ($($field:ident $(in $eth_type:ident $($protocol:ident)?)?),*) => {
            &[$(Carrier {
                field: M::$field,
                eth_type: each!(@some $($eth_type)?),
                protocol: each!(@some $($($protocol)?)?),
            }),*]
        };
        (@some) => { None };
        (@some $value:ident) => { Some($value) };
    }
    match field {
        Field::Switch | Field::Answer | Field::Tag => &[],
        Field::Port => each!(InPort),
        Field::EthTyp => each!(EthType),
        Field::VlanId => each!(VlanVid),
        Field::VlanPcp => each!(VlanPcp),
        Field::EthDst => each!(EthDst),
        Field::EthSrc => each!(EthSrc),
        Field::IpProto => each!(IpProto in IP4, IpProto in IP6),
        Field::Ip4Dst => each!(Ipv4Dst in IP4, ArpTpa in ARP),
        Field::Ip4Src => each!(Ipv4Src in IP4, ArpSpa in ARP),
        Field::Ip6Dst => each!(Ipv6Dst in IP6),
        Field::Ip6Src => each!(Ipv6Src in IP6),
        Field::IpDscp => each!(IpDscp in IP4, IpDscp in IP6),
        Field::DstPort => each!(TcpDst in IP4 TCP, UdpDst in IP4 UDP, TcpDst in IP6 TCP, UdpDst in IP6 UDP),
        Field::SrcPort => each!(TcpSrc in IP4 TCP, UdpSrc in IP4 UDP, TcpSrc in IP6 TCP, UdpSrc in IP6 UDP),
        Field::TcpFlags => each!(TcpFlags in IP4 TCP, TcpFlags in IP6 TCP),
        Field::IcmpType => each!(Icmpv4Type in IP4 ICMP, Icmpv6Type in IP6 ICMP6),
    }
}

/// Whether every frame with an Ethernet header has the field.
pub(super) fn is_always_there(field: Field) -> bool {
    carriers(field).first().is_none_or(|carrier| carrier.eth_type.is_none())
}

/// Whether the field lies beyond the IP header.
pub(super) fn is_transport(field: Field) -> bool {
    carriers(field).first().is_some_and(|carrier| carrier.protocol.is_some())
}

/// Whether some frames' value of the field can be matched only one value at a time.
pub(super) fn lacks_masks(field: Field, profile: &Profile) -> bool {
    carriers(field).iter().any(|carrier| profile.matches.get(&carrier.field) == Some(&Masks::Exact))
}

impl Carrier {
    pub fn eth_type(self) -> Option<FieldMatch> {
        self.eth_type.map(|eth_type| FieldMatch::exact(MatchField::EthType, eth_type.into()))
    }

    pub fn protocol(self) -> Option<FieldMatch> {
        self.protocol.map(|protocol| FieldMatch::exact(MatchField::IpProto, protocol.into()))
    }

    /// Whether the switch looks into frames of this kind at all.
    pub fn is_read(self, profile: &Profile) -> bool {
        self.eth_type != Some(IP6) || profile.ipv6
    }

    /// What becomes of these frames on a switch that lacks a feature for them.
    ///
    /// A policy about addresses or ports is mostly about IPv4, so ARP and IPv6 are dropped and counted rather
    /// than keep it from running. That is, unless it asks for them by their EtherType or by a field of their own.
    pub fn without(
        self,
        feature: Feature,
        field: Field,
        named_type: Option<u128>,
    ) -> Result<Exception, Feature> {
        let is_asked_for = named_type == self.eth_type.map(u128::from) || carriers(field).len() == 1;
        match self.eth_type {
            Some(ARP) if !is_asked_for => Ok(Exception::Arp),
            Some(IP6) if !is_asked_for => Ok(Exception::Ipv6),
            _ => Err(feature),
        }
    }
}
