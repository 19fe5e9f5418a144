//! A second copy of the new policy on one switch, which carries the affected traffic while the first changes.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashSet;
use tagline_compiler::tables::Network;
use tagline_compiler::{Location, PortNo};

use super::cookie::{self, Role, Tallies};
use super::diff::{Diff, dress};
use crate::control::wire::Entry;
use crate::flow::{Action, FieldMatch, Group, Instructions, Match, MatchField, VLAN_PRESENT};

/// The ways from table 0 into an overlay.
pub struct Gates {
    /// The classes of frames that it carries.
    classes: Vec<Match>,
    gates: Vec<(Match, Role)>,
    guards: Vec<Match>,
}

impl Gates {
    /// For an overlay that ends at this switch's ports.
    pub fn untagged(classes: &[Match]) -> Self {
        let gates = classes.iter().map(|class| (class.clone(), Role::Entrance)).collect();
        Self { classes: classes.to_vec(), gates, guards: Vec::new() }
    }

    /// For one that spans the network, where hosts' frames enter by their class, and others by their tag.
    pub fn tagged(diff: &Diff<'_>, overlay: &Network, classes: &[Match], guarded: &[u32]) -> Self {
        let at = |class: &Match, port: PortNo| {
            class.clone().and(FieldMatch::exact(MatchField::InPort, port.0.into()))
        };
        let with_tag = |port, &tag: &u32| {
            at(&Match::default(), port)?
                .and(FieldMatch::exact(MatchField::VlanVid, u128::from(tag) | VLAN_PRESENT))
        };
        let (mut gates, mut guards) = (Vec::new(), Vec::new());
        for port in diff.subject.all_ports(overlay) {
            if let Some(link) = overlay.link_to(Location { switch: diff.subject.id, port }) {
                gates.extend(link.tags.iter().filter_map(|tag| Some((with_tag(port, tag)?, Role::Interior))));
            } else {
                gates.extend(classes.iter().filter_map(|class| Some((at(class, port)?, Role::Entrance))));
                guards.extend(guarded.iter().filter_map(|tag| with_tag(port, tag)));
            }
        }
        Self { classes: classes.to_vec(), gates, guards }
    }
}

#[derive(Default)]
pub struct Overlay {
    pub entries: Vec<Entry>,
    pub groups: Vec<Group>,
}

impl Overlay {
    /// The flows that run `network` behind the gates, or why the switch has no room for them.
    pub fn new(
        diff: &Diff<'_>,
        network: &Network,
        gates: &Gates,
        tallies: &mut Tallies,
    ) -> Result<Self, String> {
        let (subject, version) = (diff.subject, diff.version());
        let lacks = |what: &str| format!("switch {} has too few {what}", subject.name);
        let lowered = subject.lower(network)?;
        let mut flows = dress(&lowered, network, subject.openflow, (Role::Interior, version), tallies);
        flows.retain(|flow| gates.classes.iter().any(|class| class.overlaps(&flow.matches)));

        let highest = diff.entries().filter(|entry| entry.table == 0).map(|entry| entry.priority).max();
        let priority =
            |above: u16| highest.unwrap_or(0).checked_add(above).ok_or_else(|| lacks("priorities"));
        let plain = |role, matches: &Match, priority| Entry {
            priority,
            cookie: cookie::new(role, version, None),
            matches: matches.clone(),
            ..Entry::default()
        };
        let mut entries = Vec::new();
        if let Some(tables) = spare_tables(diff, &flows) {
            for (gate, role) in &gates.gates {
                let instructions = Instructions { goto: tables.get(&0).copied(), ..Instructions::default() };
                entries.push(Entry { instructions, ..plain(*role, gate, priority(2)?) });
            }
            for mut flow in flows {
                flow.table = tables[&flow.table];
                flow.instructions.goto = flow.instructions.goto.map(|table| tables[&table]);
                move_resubmits(&mut flow.instructions.apply, &tables);
                entries.push(flow);
            }
        } else if flows.iter().all(|flow| flow.table == 0) {
            let mut seen = FxHashSet::default();
            for (gate, role) in &gates.gates {
                for flow in &flows {
                    let Some(matches) = flow.matches.intersection(gate) else { continue };
                    let (priority, cookie) =
                        (priority(flow.priority.saturating_add(2))?, cookie::recast(flow.cookie, *role));
                    if seen.insert((matches.clone(), priority)) {
                        entries.push(Entry { priority, cookie, matches, ..flow.clone() });
                    }
                    if flow.matches.covers(gate) || entries.len() > subject.profile.rules {
                        break;
                    }
                }
            }
        } else {
            return Err(lacks("tables"));
        }
        let top = entries.iter().filter(|entry| entry.table == 0).map(|entry| entry.priority).max();
        let top = top.unwrap_or(priority(1)?).checked_add(1).ok_or_else(|| lacks("priorities"))?;
        entries.extend(gates.guards.iter().map(|guard| plain(Role::Guard, guard, top)));
        if let Some((gate, _)) = gates.gates.iter().find(|(_, role)| *role == Role::Entrance) {
            entries.push(plain(Role::Commit, gate, priority(1)?));
        }

        let foreign = &subject.holding.foreign;
        let taken: FxHashSet<_> =
            foreign.iter().map(|entry| (entry.table, entry.priority, &entry.matches)).collect();
        if entries.iter().any(|entry| taken.contains(&(entry.table, entry.priority, &entry.matches))) {
            return Err(lacks("priorities"));
        }
        if foreign.len() + diff.old.len().max(diff.new.len()) + entries.len() > subject.profile.rules {
            return Err(lacks("free entries in its tables"));
        }
        let used = super::groups_used(&entries);
        let groups = lowered.groups.into_iter().filter(|group| used.contains(&group.id)).collect();
        Ok(Self { entries, groups })
    }
}

/// An unused table for each of the flows' tables, in the same order. They are the last ones, since a policy
/// grows from the first.
fn spare_tables(diff: &Diff<'_>, flows: &[Entry]) -> Option<BTreeMap<u8, u8>> {
    let used: BTreeSet<u8> =
        diff.entries().chain(&diff.subject.holding.foreign).map(|entry| entry.table).collect();
    let mut spare = (1..diff.subject.profile.tables).rev().filter(|table| !used.contains(table));
    // Each table keeps its final drop, so none that a flow leads to is missing here.
    let needed: BTreeSet<u8> = flows.iter().map(|flow| flow.table).collect();
    needed.into_iter().rev().map(|table| Some((table, spare.next()?))).collect()
}

fn move_resubmits(actions: &mut [Action], tables: &BTreeMap<u8, u8>) {
    for action in actions {
        match action {
            Action::Resubmit(table) => *table = tables[table],
            Action::Clone(inner) => move_resubmits(inner, tables),
            _ => {}
        }
    }
}
