//! Which frames each exception is about, as the manual describes them.

use tagline_compiler::tables::Step;
use tagline_ctrl::profile::{Exception, Profile};

/// The little of a whole frame that the exceptions depend on.
struct Outline {
    /// Each VLAN tag's type and control bits.
    tags: Vec<(u16, u16)>,
    ether_type: u16,
    /// The offset, if it is a fragment.
    fragment: Option<u16>,
    has_extensions: bool,
    is_still_routed: bool,
}

impl Outline {
    fn new(frame: &[u8]) -> Self {
        let byte = |at: usize| frame.get(at).copied().unwrap_or(0);
        let word = |at: usize| u16::from_be_bytes([byte(at), byte(at + 1)]);
        let (mut tags, mut at) = (Vec::new(), 12);
        while matches!(word(at), 0x8100 | 0x88a8) {
            tags.push((word(at), word(at + 2)));
            at += 4;
        }
        let mut outline = Self {
            tags,
            ether_type: word(at),
            fragment: None,
            has_extensions: false,
            is_still_routed: false,
        };
        at += 2;
        if outline.ether_type == 0x0800 && word(at + 6) & 0x3fff != 0 {
            outline.fragment = Some(word(at + 6) & 0x1fff);
        }
        if outline.ether_type == 0x86dd {
            let (mut protocol, mut at) = (byte(at + 6), at + 40);
            while matches!(protocol, 0 | 43 | 44 | 51 | 60) && outline.fragment.is_none() && at < frame.len()
            {
                outline.has_extensions = true;
                outline.is_still_routed |= protocol == 43 && byte(at + 3) > 0;
                outline.fragment = (protocol == 44).then(|| word(at + 2) >> 3);
                let units = usize::from(byte(at + 1));
                (protocol, at) =
                    (byte(at), at + if protocol == 51 { (units + 2) * 4 } else { (units + 1) * 8 });
            }
        }
        outline
    }
}

/// Whether an exception covers a whole frame that a switch handles in this step.
pub fn covers(exception: Exception, step: &Step, profile: &Profile) -> bool {
    let frame = Outline::new(&step.arrival.frame);
    let is_later_fragment = frame.fragment.is_some_and(|offset| offset > 0);
    let is_too_deep = |frame: &[u8], tag: u32| {
        Outline::new(frame).tags.len() + usize::from(tag != 0) > profile.vlan_depth.into()
    };
    match exception {
        Exception::ShortHeaders => false,
        Exception::DeepVlans => {
            is_too_deep(&step.arrival.frame, step.arrival.tag)
                || step.outputs.iter().any(|output| is_too_deep(&output.frame, output.tag))
        }
        Exception::LengthFrames => frame.ether_type < 0x600,
        Exception::ServiceTags => frame.tags.iter().any(|tag| tag.0 == 0x88a8),
        Exception::DropEligible => frame.tags.iter().any(|tag| tag.1 & 0x1000 != 0),
        Exception::Fragments => frame.fragment.is_some(),
        Exception::LaterIpv6Fragments => is_later_fragment && frame.ether_type == 0x86dd,
        Exception::RewrittenLaterFragments => is_later_fragment,
        Exception::Ipv6Routing => frame.is_still_routed,
        Exception::Ipv6Extensions => frame.has_extensions,
        Exception::Ipv6 => frame.ether_type == 0x86dd,
        Exception::Arp => frame.ether_type == 0x0806,
        Exception::VlanUnderState => {
            !frame.tags.is_empty() && step.outputs.iter().any(|output| output.tag != 0)
        }
        other => panic!("nothing is known of {other:?}"),
    }
}

/// Whether flows drop and count the frames of this kind that they cannot forward rightly.
pub fn is_refusal(exception: Exception) -> bool {
    matches!(exception, Exception::Ipv6 | Exception::Arp | Exception::VlanUnderState)
}
