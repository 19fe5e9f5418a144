//! The one place that orders an update's messages and says where to wait.

use std::collections::BTreeMap;

use tagline_compiler::SwitchId;

use super::cookie::{self, Role};
use super::diff::{Change, Diff, Step, in_least_room, in_safe_order};
use super::overlay::Overlay;
use super::stage::{Stage, Stages};
use super::{Method, groups_used};
use crate::control::wire::Entry;
use crate::flow::Group;

/// What one switch does in one phase.
#[derive(Clone, Debug, Default)]
pub struct Work {
    /// These go first. A phase never changes both a group and a flow that uses it.
    pub groups: Vec<Change<Group>>,
    /// A switch with bundles takes them all at once.
    pub steps: Vec<Step>,
}

impl Work {
    pub fn flow_mods(&self) -> usize {
        self.steps.iter().map(Vec::len).sum()
    }

    /// What undoes the groups and the first so many steps.
    pub fn inverse(&self, steps: usize) -> Self {
        let inverse = |step: &Step| step.iter().rev().map(Change::inverse).collect();
        let steps = self.steps.iter().take(steps).rev().map(inverse).collect();
        Self { groups: self.groups.iter().map(Change::inverse).collect(), steps }
    }
}

/// What all the switches do side by side. The next phase starts when each has confirmed its part.
#[derive(Clone, Debug, Default)]
pub struct Phase {
    pub purpose: &'static str,
    pub work: BTreeMap<SwitchId, Work>,
    /// What the software switches change to.
    pub software: Option<Stage>,
    /// Whether the packets that came before it must leave the network before the next phase.
    pub settles: bool,
    /// Whether it is the one that changes the policy's own flows.
    pub replaces: bool,
}

/// How one switch is to change.
pub struct Part<'a> {
    diff: &'a Diff<'a>,
    pub overlay: Option<Overlay>,
    /// Whether packets meet its flows while they change one by one.
    pub needs_order: bool,
}

impl Part<'_> {
    fn overlay_flows(&self, role: Role, change: fn(Entry) -> Change<Entry>) -> Work {
        let entries = self.overlay.iter().flat_map(|overlay| &overlay.entries);
        let changes = entries.filter(|entry| cookie::role(entry.cookie) == Some(role)).cloned().map(change);
        Work { groups: Vec::new(), steps: in_safe_order(changes) }
    }

    fn replacement(&self) -> Work {
        let changes = &self.diff.changes;
        let steps =
            if self.needs_order { in_safe_order(changes.iter().cloned()) } else { in_least_room(changes) };
        Work { groups: Vec::new(), steps }
    }

    /// The groups to change before the flows, and those to delete after them. A group has no cookie, so it is
    /// Tagline's if its flows, and no others, use it.
    fn groups(&self, keeps_base: bool) -> Result<[Vec<Change<Group>>; 2], String> {
        let Diff { subject, groups, .. } = self.diff;
        let holding = &subject.holding;
        let ours = &groups_used(&holding.ours) - &groups_used(&holding.foreign);
        let lasting = match keeps_base {
            true => groups_used(holding.with_role(Role::Base)),
            false => groups.iter().map(|group| group.id).collect(),
        };
        let mut held: BTreeMap<u32, &Group> = holding.groups.iter().map(|group| (group.id, group)).collect();
        let passing = self.overlay.iter().flat_map(|overlay| &overlay.groups);
        let (mut before, mut owned) = (Vec::new(), ours.clone());
        for group in groups.iter().chain(passing).filter(|_| !keeps_base) {
            match held.insert(group.id, group) {
                Some(same) if same == group => {}
                Some(other) if ours.contains(&group.id) => {
                    before.push(Change::Modify { before: other.clone(), after: group.clone() });
                }
                Some(_) => {
                    return Err(format!(
                        "switch {} has a group {} that is not Tagline's",
                        subject.name, group.id
                    ));
                }
                None => {
                    owned.insert(group.id);
                    before.push(Change::Add(group.clone()));
                }
            }
        }
        let idle = owned.difference(&lasting).filter_map(|id| held.get(id));
        Ok([before, idle.map(|&group| Change::Delete(group.clone())).collect()])
    }
}

pub struct Course<'a> {
    pub parts: Vec<Part<'a>>,
    pub software: Stages,
}

impl<'a> Course<'a> {
    pub fn new(diffs: &'a [Diff<'a>]) -> Self {
        let parts = diffs.iter().map(|diff| Part { diff, overlay: None, needs_order: false }).collect();
        Self { parts, software: Stages::default() }
    }

    pub fn into_phases(self, method: Method) -> Result<Vec<Phase>, String> {
        let Self { parts, software } = self;
        let groups =
            parts.iter().map(|part| Ok((part.diff.subject.id, part.groups(method == Method::RollBack)?)));
        let groups: BTreeMap<_, _> = groups.collect::<Result<_, String>>()?;
        let has_overlay = parts.iter().any(|part| part.overlay.is_some());
        let phase = |purpose, software: Option<Stage>, settles: bool, work: &dyn Fn(&Part<'_>) -> Work| {
            let work = parts.iter().map(|part| (part.diff.subject.id, work(part)));
            let work = work.filter(|(_, work)| !work.steps.is_empty() || !work.groups.is_empty()).collect();
            Phase { purpose, work, software, settles: settles && has_overlay, replaces: false }
        };
        let change_groups = |when: usize| {
            let groups = &groups;
            move |part: &Part<'_>| Work {
                groups: groups[&part.diff.subject.id][when].clone(),
                steps: Vec::new(),
            }
        };
        let add = |role| move |part: &Part<'_>| part.overlay_flows(role, Change::Add);
        let delete = |role| move |part: &Part<'_>| part.overlay_flows(role, Change::Delete);

        let mut phases = vec![phase("add groups", None, false, &change_groups(0))];
        if matches!(method, Method::InPlace | Method::TwoPhases) {
            phases.extend([
                phase("guard the overlay's tags", None, false, &add(Role::Guard)),
                phase("build the overlay", software.prepare, true, &add(Role::Interior)),
                phase(
                    "send the affected traffic into the overlay",
                    software.enter,
                    true,
                    &add(Role::Entrance),
                ),
                phase("commit", None, false, &add(Role::Commit)),
            ]);
        }
        if method != Method::RollBack {
            let replace =
                phase("change the policy's flows", software.replace, true, &|part| part.replacement());
            phases.push(Phase { replaces: true, ..replace });
        }
        phases.extend([
            phase("end the commit", None, false, &delete(Role::Commit)),
            phase("take the traffic out of the overlay", software.leave, true, &delete(Role::Entrance)),
            phase("remove the overlay", software.clear, false, &delete(Role::Interior)),
            phase("remove the guards", None, false, &delete(Role::Guard)),
            phase("delete groups", None, false, &change_groups(1)),
        ]);
        // After an interruption, the wait that belongs to a finished phase may still be owed.
        phases.retain(|phase| !phase.work.is_empty() || phase.software.is_some() || phase.settles);
        Ok(phases)
    }
}
