//! Which of a profile's exceptions touch a switch's tables, and which settings they rest on.

use std::collections::BTreeSet;
use std::fmt;

use tagline_compiler::Field;
use tagline_compiler::tables::Switch;

use super::carrier::{is_always_there, is_transport};
use crate::flow::MatchField;
use crate::profile::{Exception, Profile};

/// A setting that a new Open vSwitch lacks, and that flows cannot carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Setting {
    /// Matching the ports of a first fragment. A controller can set this itself.
    MatchFragments,
    /// Reading past two VLAN tags.
    TwoVlans,
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::MatchFragments => "first fragments have ports only after `ovs-ofctl set-frags BRIDGE nx-match`",
            Self::TwoVlans => {
                "a second VLAN tag is read past only after `ovs-vsctl set Open_vSwitch . other_config:vlan-limit=2`"
            }
        })
    }
}

/// The parts of a frame that a switch's tables depend on.
pub(super) struct Usage {
    tested: BTreeSet<Field>,
    assigned: BTreeSet<Field>,
    has_state_tags: bool,
    reads_ipv6: bool,
}

impl Usage {
    pub fn of(switch: &Switch, profile: &Profile, has_state_tags: bool) -> Self {
        let rules = || switch.tables.iter().flat_map(|table| &table.rules);
        let (mut tested, mut assigned) = (BTreeSet::new(), BTreeSet::new());
        tested.extend(rules().flat_map(|rule| &rule.conditions).map(|condition| condition.field));
        let actions = rules().flat_map(|rule| &rule.actions[..]);
        assigned.extend(actions.flat_map(|action| &action.assignments).map(|assignment| assignment.field));
        Self { tested, assigned, has_state_tags, reads_ipv6: profile.ipv6 }
    }

    pub fn has_vlans(&self) -> bool {
        self.tested.union(&self.assigned).any(|field| matches!(field, Field::VlanId | Field::VlanPcp))
    }

    pub fn settings(&self, profile: &Profile) -> BTreeSet<Setting> {
        let tells_fragments = profile.matches.contains_key(&MatchField::IpFrag);
        let needed = [
            (Setting::MatchFragments, tells_fragments && self.is_touched_by(Exception::Fragments)),
            (
                Setting::TwoVlans,
                profile.ovs_actions && profile.vlan_depth > 1 && self.is_touched_by(Exception::DeepVlans),
            ),
        ];
        needed.into_iter().filter_map(|(setting, is_needed)| is_needed.then_some(setting)).collect()
    }

    pub fn is_touched_by(&self, exception: Exception) -> bool {
        let used = || self.tested.union(&self.assigned).copied();
        let assigns = |fields: &[Field]| fields.iter().any(|field| self.assigned.contains(field));
        let uses_ip = used().any(|field| !is_always_there(field));
        let uses_type = uses_ip || self.tested.contains(&Field::EthTyp);
        let uses_transport = used().any(is_transport);
        let tests_protocol = self.tested.contains(&Field::IpProto);
        let assigns_vlan = assigns(&[Field::VlanId, Field::VlanPcp]);
        let assigns_ip6 = assigns(&[Field::Ip6Src, Field::Ip6Dst]);
        match exception {
            Exception::ShortHeaders => uses_ip,
            Exception::DeepVlans => uses_type || assigns_vlan || self.has_state_tags,
            Exception::LengthFrames => uses_type,
            Exception::ServiceTags => uses_type || self.has_vlans(),
            Exception::DropEligible => assigns_vlan,
            Exception::Fragments => uses_transport,
            Exception::LaterIpv6Fragments => self.reads_ipv6 && tests_protocol,
            Exception::RewrittenLaterFragments => assigns_ip6 || assigns(&[Field::Ip4Src, Field::Ip4Dst]),
            Exception::Ipv6Routing => assigns(&[Field::Ip6Src]),
            Exception::Ipv6Extensions => self.reads_ipv6 && (uses_transport || tests_protocol || assigns_ip6),
            // Flows mark the frames that they refuse.
            Exception::Ipv6 | Exception::Arp | Exception::VlanUnderState => false,
        }
    }
}
