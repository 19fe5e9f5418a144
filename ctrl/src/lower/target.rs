//! The switch that flows are made for: its tables, its tagged ports, and what it will accept.

use std::collections::{BTreeMap, BTreeSet};

use tagline_compiler::PortNo;
use tagline_compiler::tables::{Network, Switch, TagKind};

use super::Feature;
use super::exceptions::Usage;
use super::sequence::Groups;
use crate::flow::{Action, Flow, MatchField};
use crate::profile::Profile;

pub(super) struct Target<'a> {
    pub network: &'a Network,
    pub switch: &'a Switch,
    pub profile: &'a Profile,
    pub layout: Layout,
    /// The ports where frames arrive with a state tag, and the tags that they may have.
    pub takes_tags: BTreeMap<PortNo, &'a [u32]>,
    /// The ports where frames leave with one.
    pub sends_tags: BTreeSet<PortNo>,
    pub usage: Usage,
    /// Whether frames are parsed again once their state tag is popped.
    ///
    /// Open vSwitch's userspace datapath caches its verdict on a frame with one VLAN tag without noting that there
    /// was no second, and applies it to frames with two. That matters if the tables look at the second.
    pub reparses: bool,
}

/// Which OpenFlow tables do what. It depends on the topology and the profile alone, so that a new policy does
/// not move every flow to another table.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    /// Where the compiler's table 0 goes: after the entry table, if there is one.
    pub first: u8,
    /// How many of the compiler's tables there is room for.
    pub body: u8,
    pub exit: Option<u8>,
}

impl<'a> Target<'a> {
    pub fn new(
        network: &'a Network,
        switch: &'a Switch,
        profile: &'a Profile,
        tables: u8,
    ) -> Result<Self, Feature> {
        let (mut takes_tags, mut sends_tags, mut ends_link) = (BTreeMap::new(), BTreeSet::new(), false);
        for link in &network.links {
            let ends = link.to.iter().filter(|end| end.switch == switch.id);
            ends_link |= ends.clone().next().is_some();
            if !link.tags.is_empty() {
                takes_tags.extend(ends.map(|end| (end.port, &link.tags[..])));
                sends_tags.extend((link.from.switch == switch.id).then_some(link.from.port));
            }
        }
        let first = u8::from(ends_link && tables > 1);
        let exit = (tables - first > 1).then(|| tables - 1);
        let layout = Layout { first, body: exit.unwrap_or(tables) - first, exit };
        let has_tagged_links = !takes_tags.is_empty() || !sends_tags.is_empty();
        let usage = Usage::of(switch, profile, has_tagged_links);
        let reparses = profile.ovs_actions && first > 0 && usage.has_vlans();
        let target = Self { network, switch, profile, layout, takes_tags, sends_tags, usage, reparses };
        if has_tagged_links && network.tag_kind != TagKind::Vlan {
            return Err(Feature::Mpls);
        }
        target.takes_tags.keys().chain(&target.sends_tags).try_for_each(|&port| target.check_port(port))?;
        Ok(target)
    }

    /// Whether a switch of this kind can read a frame's own VLAN tag under a state tag.
    pub fn stacks_tags(&self) -> bool {
        self.profile.vlan_depth > 1 && (self.layout.first > 0 || self.layout.exit.is_some())
    }

    pub fn check_port(&self, port: PortNo) -> Result<(), Feature> {
        if (1..=self.profile.max_port).contains(&port.0) { Ok(()) } else { Err(Feature::Port(port.0)) }
    }

    /// Refuses a flow with a field that the profile lacks, such as a prerequisite or a state tag's.
    pub fn check_flow(&self, flow: &Flow, groups: &Groups) -> Result<(), Feature> {
        let mut metadata = flow.instructions.write_metadata.map_or(0, |write| write.mask);
        for test in flow.matches.fields() {
            match test.field {
                MatchField::Metadata => metadata |= test.mask as u64,
                field if !self.profile.matches.contains_key(&field) => return Err(Feature::Match(field)),
                _ => {}
            }
        }
        if metadata.unbounded_shr(self.profile.metadata_bits) != 0 {
            return Err(Feature::Metadata);
        }
        self.check_actions(&flow.instructions.apply, groups)
    }

    fn check_actions(&self, actions: &[Action], groups: &Groups) -> Result<(), Feature> {
        actions.iter().try_for_each(|action| match *action {
            Action::SetField(field, _) if !self.profile.sets.contains(&field) => Err(Feature::Set(field)),
            Action::PopVlan if !self.profile.sets.contains(&MatchField::VlanVid) => {
                Err(Feature::Set(MatchField::VlanVid))
            }
            Action::LoadMetadata { offset, bits, .. }
                if u32::from(offset + bits) > self.profile.metadata_bits =>
            {
                Err(Feature::Metadata)
            }
            Action::Clone(ref inner) => self.check_actions(inner, groups),
            Action::Group(id) => {
                groups.buckets(id).iter().try_for_each(|bucket| self.check_actions(bucket, groups))
            }
            _ => Ok(()),
        })
    }
}
