//! The kinds of frame on which a switch may differ from the language.

use std::fmt;

use serde::Deserialize;

/// A kind of frame on which a switch may not do what the policy says.
///
/// A profile lists those that stem from how its switches parse and rewrite. The last three follow from its
/// features, and flows drop and count such frames rather than forward them wrongly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Exception {
    /// A header is cut short or malformed, or an IP length does not fit the frame.
    ShortHeaders,
    /// More VLAN tags than the profile's `vlan_depth`, the state tag included.
    DeepVlans,
    /// 802.3 frames, which have a length where the EtherType would be.
    LengthFrames,
    /// A VLAN tag of type 0x88a8.
    ServiceTags,
    /// A VLAN tag whose drop-eligible bit is set.
    DropEligible,
    /// IP fragments.
    Fragments,
    /// IPv6 fragments after the first, whose protocol reads 44.
    LaterIpv6Fragments,
    /// Fragments after the first, when an address is assigned.
    RewrittenLaterFragments,
    /// IPv6 with an unfinished routing header, when its source address is assigned.
    Ipv6Routing,
    /// IPv6 with extension headers.
    Ipv6Extensions,
    /// IPv6, where the switch would have to read or write what it cannot.
    #[serde(skip)]
    Ipv6,
    /// ARP, where the switch would have to read or write an address and cannot.
    #[serde(skip)]
    Arp,
    /// A frame with a VLAN tag of its own, where a state tag would have to go on top.
    #[serde(skip)]
    VlanUnderState,
}

impl fmt::Display for Exception {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ShortHeaders => {
                "frames with short headers (cut off, malformed, or with a wrong IP length) may be misread"
            }
            Self::DeepVlans => {
                "frames with more VLAN tags than the switch reads past may be misread or lose one"
            }
            Self::LengthFrames => {
                "802.3 frames read as EtherType 0x05ff, or as the type in their SNAP header"
            }
            Self::ServiceTags => "an 802.1ad tag (0x88a8) may not be taken for a VLAN tag",
            Self::DropEligible => "a VLAN tag that is rewritten loses its drop-eligible bit",
            Self::Fragments => "IP fragments may read as having ports, TCP flags and an ICMP type of 0",
            Self::LaterIpv6Fragments => "IPv6 fragments after the first read as `ipProto` 44",
            Self::RewrittenLaterFragments => {
                "assigning an address may damage the payload of a fragment after the first"
            }
            Self::Ipv6Routing => {
                "assigning `ip6Src` under an unfinished routing header leaves the checksum as it was"
            }
            Self::Ipv6Extensions => "what follows an IPv6 extension header may not be read or updated",
            Self::Ipv6 => {
                "IPv6 frames are dropped and counted where their headers would be tested or assigned"
            }
            Self::Arp => {
                "ARP frames are dropped and counted where the switch cannot test or assign an address"
            }
            Self::VlanUnderState => {
                "a frame with a VLAN tag of its own is dropped and counted as it enters a switch that would \
                 put a state tag on top"
            }
        })
    }
}
