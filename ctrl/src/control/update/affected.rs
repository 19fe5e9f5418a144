//! Which traffic an update touches, and whether a packet can meet it twice. Both answers err on the safe side.

use std::collections::{BTreeMap, BTreeSet};

use tagline_compiler::tables::Network;
use tagline_compiler::{Location, PortNo};

use super::diff::Diff;
use super::every_action;
use crate::control::wire::Entry;
use crate::flow::MatchField::{self, EthType, InPort, IpFrag, IpProto, Metadata, VlanPcp, VlanVid};
use crate::flow::{Action, FieldMatch, Match};
use crate::profile::Masks;

/// Each class costs a flow at every host's port, so more than these are merged.
const MAX_CLASSES: usize = 16;
const VLAN_TYPES: [u128; 2] = [0x8100, 0x88a8];
const IPV6: u128 = 0x86dd;

/// Classes of frames, such that one in none of them meets no changed flow anywhere. They test only fields that
/// no switch rewrites, so a frame is in the same classes all the way, and only as every switch can.
pub fn classes(diffs: &[&Diff<'_>]) -> Vec<Match> {
    let everything = vec![Match::default()];
    let mut unsteady = BTreeSet::from([InPort, Metadata, VlanVid, VlanPcp, IpFrag]);
    for diff in diffs {
        if diff.entries().any(Entry::is_strange) {
            return everything;
        }
        let mut note = |action: &Action| {
            if let Action::SetField(field, _) = *action {
                unsteady.insert(field);
            }
        };
        diff.entries().for_each(|entry| every_action(&entry.instructions.apply, &[], &mut note));
        let buckets = diff.groups.iter().chain(&diff.subject.holding.groups).flat_map(|group| &group.buckets);
        buckets.flatten().for_each(note);
    }
    let profiles = || diffs.iter().map(|diff| &diff.subject.profile);
    let common_masks = |field| profiles().map(|profile| profile.matches.get(&field).copied()).min().flatten();
    let masks: BTreeMap<_, _> = MatchField::ALL.iter().map(|&field| (field, common_masks(field))).collect();
    let all_read_ipv6 = profiles().all(|profile| profile.ipv6);
    let widen = |matches: &Match| {
        let ether_type = matches.exact(EthType);
        matches.retaining(|test| match test.field {
            field if unsteady.contains(&field) || masks[&field] < Some(masks_needed(test)) => false,
            // This shows only while a state tag is on.
            EthType => !VLAN_TYPES.contains(&test.value),
            _ => all_read_ipv6 || ether_type != Some(IPV6),
        })
    };
    let changed = diffs.iter().flat_map(|diff| &diff.changes);
    let mut classes: BTreeSet<Match> = changed.map(|change| widen(&change.subject().matches)).collect();
    if classes.len() > MAX_CLASSES {
        // By kind of frame, so that what is left has its prerequisites.
        let mut merged = BTreeMap::new();
        for class in classes {
            let common =
                merged.entry((class.exact(EthType), class.exact(IpProto))).or_insert_with(|| class.clone());
            *common = common.retaining(|test| class.get(test.field) == Some(*test));
        }
        classes = merged.into_values().collect();
    }
    let is_widest = |class: &&Match| !classes.iter().any(|other| other != *class && other.covers(class));
    let widest: Vec<Match> = classes.iter().filter(is_widest).cloned().collect();
    if widest.len() > MAX_CLASSES { everything } else { widest }
}

fn masks_needed(test: &FieldMatch) -> Masks {
    let free = test.field.all_ones() & !test.mask;
    match free {
        0 => Masks::Exact,
        _ if free & free.wrapping_add(1) == 0 => Masks::Prefix,
        _ => Masks::Any,
    }
}

/// Whether a frame may hit a changed flow, cross links, and hit another.
pub fn may_meet_twice(network: &Network, diffs: &[&Diff<'_>], classes: &[Match]) -> bool {
    let diffs: BTreeMap<_, _> = diffs.iter().map(|&diff| (diff.subject.id, diff)).collect();
    let next_arrivals = |switch, outputs: BTreeSet<PortNo>| {
        let links = outputs.into_iter().filter_map(move |port| network.link_from(Location { switch, port }));
        links.flat_map(|link| link.to.iter().copied())
    };
    classes.iter().any(|class| {
        let mut pending = Vec::new();
        for (&switch, diff) in diffs.iter().filter(|(_, diff)| !diff.changes.is_empty()) {
            let visits = diff.subject.all_ports(network).into_iter().map(|port| visit(diff, port, class));
            pending.extend(
                visits
                    .filter(|visit| visit.may_change)
                    .flat_map(|visit| next_arrivals(switch, visit.outputs)),
            );
        }
        let mut seen = BTreeSet::new();
        while let Some(at) = pending.pop() {
            if let Some(diff) = diffs.get(&at.switch).filter(|_| seen.insert(at)) {
                let visit = visit(diff, at.port, class);
                if visit.may_change {
                    return true;
                }
                pending.extend(next_arrivals(at.switch, visit.outputs));
            }
        }
        false
    })
}

/// What the old flows or the new may do with the frames of a class at one port.
#[derive(Default)]
struct Visit {
    may_change: bool,
    outputs: BTreeSet<PortNo>,
}

fn visit(diff: &Diff<'_>, port: PortNo, class: &Match) -> Visit {
    let mut visit = Visit::default();
    let Some(frames) = class.clone().and(FieldMatch::exact(InPort, port.0.into())) else { return visit };
    let mut walk = |flows: &mut dyn Iterator<Item = (&Entry, bool)>, groups| {
        let mut is_open = [false; 256];
        is_open[0] = true;
        for (entry, is_changed) in flows {
            if !is_open[usize::from(entry.table)] || !entry.matches.overlaps(&frames) {
                continue;
            }
            visit.may_change |= is_changed;
            if entry.is_strange() {
                visit.outputs.extend(&diff.subject.ports);
                is_open.fill(true);
                continue;
            }
            every_action(&entry.instructions.apply, groups, &mut |action| match *action {
                Action::Output(to) => _ = visit.outputs.insert(PortNo(to)),
                Action::OutputInPort => _ = visit.outputs.insert(port),
                Action::Resubmit(table) => is_open[usize::from(table)] = true,
                _ => {}
            });
            entry.instructions.goto.into_iter().for_each(|table| is_open[usize::from(table)] = true);
            is_open[usize::from(entry.table)] = !entry.matches.covers(&frames);
        }
    };
    walk(&mut diff.old.iter().copied(), &diff.subject.holding.groups);
    walk(&mut diff.new.iter().map(|(entry, is_changed)| (entry, *is_changed)), &diff.groups);
    visit
}
