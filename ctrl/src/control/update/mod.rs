//! Plans how switches get from the flows that they hold to a policy, so that each packet sees the old flows or
//! the new and never a mixture. Nothing here does I/O.
//!
//! A plan starts from what was just read from the switches, never from memory, so a first install, a reload, a
//! repair and a restart are all one case. `diff` finds the flows that differ, and `affected` the traffic that can
//! meet them.
//!
//! If no packet can meet a change twice, each switch changes *in place*: in one bundle, or else in a safe order.
//!
//! Otherwise the affected traffic takes a detour, the *overlay*: a copy of the new policy for that traffic alone,
//! in which every link is tagged with VLAN ids that neither policy uses. So the tag holds the version, as in
//! Reitblatt and others' two-phase update, but only while the update lasts:
//!
//! 1. The overlay's interior goes in. Nothing has its tags yet.
//! 2. Its entrances open at the hosts' ports. Each packet is now wholly old or wholly new.
//! 3. Once the old packets have left, commit flows go in, and the changed flows, now idle, are replaced.
//! 4. The commit flows go, the entrances close, and once the overlay's packets have left, so does its interior.
//!
//! Between updates a switch thus holds just the policy's flows, and untagged links stay untagged. Every state on
//! the way is consistent, so a refused update is undone by running it backwards, and an interrupted one can
//! wait: if a commit flow is found it is finished, and if not, its overlay is taken out. A switch with several
//! tables and no bundles gets an overlay of its own, without tags.

mod affected;
pub mod cookie;
mod diff;
mod overlay;
mod phases;
mod priorities;
mod retag;
mod stage;

use std::collections::BTreeSet;
use std::sync::Arc;

use cookie::{Role, Tallies};
pub use diff::{Change, Diff, dress};
use overlay::{Gates, Overlay};
use phases::Course;
pub use phases::{Phase, Work};
pub use stage::Stage;
use stage::{Detour, Stages};
use tagline_compiler::tables::Network;
use tagline_compiler::{PortNo, SwitchId};

use super::wire::Entry;
use crate::flow::{Action, Group, Match, MatchField, VLAN_PRESENT};
use crate::lower::{self, Frozen, Lowered, Moment};
use crate::profile::{Profile, Version};

/// The VLAN id that 802.1Q reserves, so no host should send it. Open vSwitch carries it; hardware may not.
const RESERVED_VLAN: u32 = 4095;

/// What was read from a switch.
#[derive(Clone, Debug, Default)]
pub struct Holding {
    /// The flows with Tagline's cookie.
    pub ours: Vec<Entry>,
    pub foreign: Vec<Entry>,
    pub groups: Vec<Group>,
}

impl Holding {
    fn with_role(&self, role: Role) -> impl Iterator<Item = &Entry> {
        self.ours.iter().filter(move |entry| cookie::role(entry.cookie) == Some(role))
    }

    fn overlay(&self) -> impl Iterator<Item = &Entry> {
        self.ours.iter().filter(|entry| cookie::role(entry.cookie) != Some(Role::Base))
    }
}

/// A switch to plan for.
#[derive(Clone, Debug)]
pub struct Subject {
    pub id: SwitchId,
    pub name: String,
    pub profile: Profile,
    pub openflow: Version,
    pub has_bundles: bool,
    /// The ports that it reports.
    pub ports: BTreeSet<PortNo>,
    pub holding: Holding,
    /// What it is to hold, if the policy has state.
    pub frozen: Option<Arc<Frozen>>,
}

/// Gives each switch its tables for a moment, if the policy has state.
pub fn freeze(subjects: &mut [Subject], moment: Option<Moment>) -> Result<(), String> {
    for (subject, moment) in subjects.iter_mut().zip(moment.iter().cycle()) {
        subject.frozen =
            Some(moment.lower(subject.id, &subject.profile).map_err(|error| error.to_string())?.into());
    }
    Ok(())
}

impl Subject {
    /// The plain tables that stand for a policy on this switch.
    fn tables<'a>(&'a self, network: &'a Network) -> &'a Network {
        self.frozen.as_ref().map_or(network, |frozen| &frozen.network)
    }

    fn lower(&self, network: &Network) -> Result<Lowered, String> {
        lower::lower(network, self.id, &self.profile).map_err(|error| error.to_string())
    }

    fn all_ports(&self, network: &Network) -> BTreeSet<PortNo> {
        let declared = network.switch(self.id).into_iter().flat_map(|switch| &switch.ports);
        declared
            .chain(&self.ports)
            .copied()
            .filter(|port| (1..=self.profile.max_port).contains(&port.0))
            .collect()
    }

    /// What a software switch would hold if it spoke OpenFlow, so that its changes can be studied like the rest.
    fn standing_for(id: SwitchId, running: &Software<'_>) -> Result<Self, String> {
        let mut subject = Self {
            id,
            name: id.to_string(),
            profile: Profile::ovs(),
            openflow: Version::V1_3,
            has_bundles: true,
            ports: running.ports.iter().filter(|at| at.switch == id).map(|at| at.port).collect(),
            holding: Holding::default(),
            frozen: None,
        };
        let Diff { new, groups, .. } = Diff::new(&subject, &running.stage.base, &mut Tallies::default())?;
        subject.holding =
            Holding { ours: new.into_iter().map(|(entry, _)| entry).collect(), foreign: Vec::new(), groups };
        Ok(subject)
    }
}

/// The switches in this process, which all change at once.
#[derive(Clone, Copy)]
pub struct Software<'a> {
    pub switches: &'a [SwitchId],
    pub ports: &'a [tagline_compiler::Location],
    /// What they run now.
    pub stage: &'a Stage,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    #[default]
    InPlace,
    TwoPhases,
    /// Completes an interrupted update.
    Finish,
    /// Takes out an interrupted update's overlay. Another plan must follow.
    RollBack,
}

impl Method {
    pub fn words(self) -> &'static str {
        match self {
            Self::InPlace => "in place",
            Self::TwoPhases => "in two phases",
            Self::Finish => "by finishing an interrupted update",
            Self::RollBack => "by rolling back an interrupted update",
        }
    }
}

#[derive(Default)]
pub struct Plan {
    pub method: Method,
    pub phases: Vec<Phase>,
    /// Why a packet may see a mixture after all.
    pub obstacles: Vec<String>,
    /// Which frames are dropped while it runs.
    pub losses: Vec<String>,
    /// The tables that a tagged overlay runs.
    pub overlay: Option<Arc<Network>>,
    pub tallies: Tallies,
}

impl Plan {
    /// `absent` names the switches that are linked to these and out of reach. An error means that some switch
    /// cannot hold the policy.
    pub fn new(
        network: &Arc<Network>,
        subjects: &[Subject],
        software: Option<Software<'_>>,
        absent: &[String],
    ) -> Result<Self, String> {
        let mut plan = Self::default();
        let diffs = subjects.iter().map(|subject| Diff::new(subject, network, &mut plan.tallies));
        let diffs: Vec<Diff<'_>> = diffs.collect::<Result<_, _>>()?;
        let mut course = Course::new(&diffs);
        if software.is_some_and(|software| !Arc::ptr_eq(&software.stage.base, network)) {
            course.software.replace = Some(Stage::plain(network));
        }
        let stage = software.map(|software| software.stage).filter(|stage| stage.detour.is_some());
        if stage.is_some() || subjects.iter().any(|subject| subject.holding.overlay().next().is_some()) {
            plan.resume(network, &diffs, stage, &mut course);
        } else if diffs.iter().any(|diff| !diff.changes.is_empty()) || course.software.replace.is_some() {
            plan.choose_method(network, &diffs, software, absent, &mut course);
        }
        if !absent.is_empty()
            && diffs.iter().any(|diff| !diff.changes.is_empty()) | course.software.replace.is_some()
        {
            plan.obstacles.push(format!("not connected: switch {}", absent.join(", ")));
        }
        plan.phases = course.into_phases(plan.method)?;
        Ok(plan)
    }

    /// Changes one switch by itself, whatever a packet may see on the way.
    pub fn in_place(diff: &Diff<'_>) -> Result<Self, String> {
        let mut course = Course::new(std::slice::from_ref(diff));
        course.parts[0].needs_order = !diff.subject.has_bundles;
        Ok(Self { phases: course.into_phases(Method::InPlace)?, ..Self::default() })
    }

    pub fn flow_mods(&self) -> usize {
        self.phases.iter().flat_map(|phase| phase.work.values()).map(Work::flow_mods).sum()
    }

    /// The policy's flows on a switch once the plan has run.
    pub fn flows_after<'a>(&'a self, subject: &'a Subject) -> Vec<&'a Entry> {
        let work =
            self.phases.iter().filter(|phase| phase.replaces).filter_map(|phase| phase.work.get(&subject.id));
        let changes = || work.clone().flat_map(|work| &work.steps).flatten();
        let place = |entry: &'a Entry| (entry.table, entry.priority, &entry.matches);
        let changed: BTreeSet<_> = changes().map(|change| place(change.subject())).collect();
        let added = changes().filter(|change| !matches!(change, Change::Delete(_))).map(Change::subject);
        subject
            .holding
            .with_role(Role::Base)
            .filter(|entry| !changed.contains(&place(entry)))
            .chain(added)
            .collect()
    }

    fn resume(
        &mut self,
        network: &Arc<Network>,
        diffs: &[Diff<'_>],
        stage: Option<&Stage>,
        course: &mut Course<'_>,
    ) {
        self.method =
            if stage.is_some_and(|stage| stage.is_committed) { Method::Finish } else { Method::RollBack };
        for (diff, part) in diffs.iter().zip(&mut course.parts) {
            part.overlay = Some(Overlay {
                entries: diff.subject.holding.overlay().cloned().collect(),
                groups: Vec::new(),
            });
            for commit in diff.subject.holding.with_role(Role::Commit) {
                self.method = Method::Finish;
                if commit.cookie != cookie::new(Role::Commit, diff.version(), None) {
                    self.obstacles = vec!["the interrupted update was to another policy".into()];
                }
            }
        }
        if let Some(Stage { base, detour: Some(detour), .. }) = stage {
            course.software =
                Stages::through(detour, base, if self.method == Method::Finish { network } else { base });
        }
    }

    fn choose_method(
        &mut self,
        network: &Arc<Network>,
        diffs: &[Diff<'_>],
        software: Option<Software<'_>>,
        absent: &[String],
        course: &mut Course<'_>,
    ) {
        if !network.links.is_empty()
            && absent.is_empty()
            && !diffs.is_empty()
            && let Some(classes) = traffic_needing_versions(network, diffs, software)
        {
            match self.version_traffic(network, diffs, software, &classes, course) {
                Ok(()) => return self.method = Method::TwoPhases,
                Err(obstacle) => self.obstacles.push(format!("there is no room for a version: {obstacle}")),
            }
        }
        for (diff, part) in diffs.iter().zip(&mut course.parts).filter(|(diff, _)| !diff.subject.has_bundles)
        {
            let Subject { name, profile, holding, .. } = diff.subject;
            let additions = diff.count(|change| matches!(change, Change::Add(_)));
            if !diff.has_safe_order() {
                let gates = Gates::untagged(&affected::classes(&[diff]));
                match Overlay::new(diff, diff.subject.tables(network), &gates, &mut self.tallies) {
                    Ok(overlay) => part.overlay = Some(overlay),
                    Err(obstacle) => self.obstacles.push(format!("several tables change, and {obstacle}")),
                }
            } else if additions < diff.changes.len()
                && holding.ours.len() + holding.foreign.len() + additions > profile.rules
            {
                self.obstacles
                    .push(format!("switch {name} has no room for the old flows and the new at once"));
                continue;
            }
            part.needs_order = part.overlay.is_none();
        }
    }

    /// Gives every switch its part of a tagged overlay, or leaves `course` alone and says why not.
    fn version_traffic(
        &mut self,
        network: &Arc<Network>,
        diffs: &[Diff<'_>],
        software: Option<Software<'_>>,
        classes: &[Match],
        course: &mut Course<'_>,
    ) -> Result<(), String> {
        if software.is_some_and(|running| running.stage.base.schema != network.schema) {
            return Err("the software switches cannot keep the state of both policies at once".into());
        }
        let tags =
            spare_tags(network, diffs, software).ok_or("the policies leave too few VLAN ids unused")?;
        let tagged = Arc::new(retag::with_tags(network, &tags));
        let overlays = diffs.iter().map(|diff| {
            let own = diff.subject.frozen.as_ref().map(|frozen| retag::with_tags(&frozen.network, &tags));
            let gates = Gates::tagged(diff, &tagged, classes, &tags);
            Overlay::new(diff, own.as_ref().unwrap_or(&tagged), &gates, &mut self.tallies)
        });
        let overlays: Vec<Overlay> = overlays.collect::<Result<_, _>>()?;
        course.parts.iter_mut().zip(overlays).for_each(|(part, overlay)| part.overlay = Some(overlay));
        if let Some(running) = software {
            let detour = Detour { network: tagged.clone(), tags: tags.clone() };
            course.software = Stages::through(&detour, &running.stage.base, network);
        }
        if tags != [RESERVED_VLAN] {
            let ids = Vec::from_iter(tags.iter().map(u32::to_string));
            self.losses.push(format!("hosts' frames with VLAN id {}", ids.join(", ")));
        }
        let stacks_tags = |profile: &Profile| profile.vlan_depth > 1 && profile.tables > 1;
        if let Some(diff) = diffs.iter().find(|diff| !stacks_tags(&diff.subject.profile)) {
            let name = &diff.subject.name;
            self.losses.push(format!(
                "affected frames with a VLAN tag of their own, since switch {name} reads only one"
            ));
        }
        self.overlay = Some(tagged);
        Ok(())
    }
}

/// The classes of frames that must carry a version, or `None` if no packet can meet a change twice.
fn traffic_needing_versions(
    network: &Network,
    diffs: &[Diff<'_>],
    software: Option<Software<'_>>,
) -> Option<Vec<Match>> {
    let everything = vec![Match::default()];
    let stand_ins = software
        .iter()
        .flat_map(|running| running.switches.iter().map(|&id| Subject::standing_for(id, running)));
    let Ok(stand_ins) = stand_ins.collect::<Result<Vec<_>, _>>() else { return Some(everything) };
    let theirs = stand_ins.iter().map(|subject| Diff::new(subject, network, &mut Tallies::default()));
    let Ok(theirs) = theirs.collect::<Result<Vec<_>, _>>() else { return Some(everything) };
    let all: Vec<&Diff<'_>> = diffs.iter().chain(&theirs).collect();
    let classes = affected::classes(&all);
    // A software switch sends all of its hosts' frames into the overlay.
    affected::may_meet_twice(network, &all, &classes).then_some(if software.is_some() {
        everything
    } else {
        classes
    })
}

/// A VLAN id for each state that crosses a link, from the top down, that no flow or table mentions.
fn spare_tags(network: &Network, diffs: &[Diff<'_>], software: Option<Software<'_>>) -> Option<Vec<u32>> {
    let mut used = retag::all_states(network);
    let mut note = |value: u128| _ = used.insert((value & !VLAN_PRESENT) as u32);
    for diff in diffs {
        let groups = [&diff.groups[..], &diff.subject.holding.groups].concat();
        for entry in diff.entries() {
            entry.matches.exact(MatchField::VlanVid).into_iter().for_each(&mut note);
            every_action(&entry.instructions.apply, &groups, &mut |action| {
                if let Action::SetField(MatchField::VlanVid, value) = *action {
                    note(value);
                }
            });
        }
    }
    if let Some(running) = software {
        used.extend([network, &running.stage.base].into_iter().flat_map(retag::assigned_vlans));
        used.extend(retag::all_states(&running.stage.base));
    }
    let takes_reserved = software.is_none() && diffs.iter().all(|diff| diff.subject.profile.ovs_actions);
    let needed = retag::all_states(network).len();
    let spare = (1..RESERVED_VLAN + u32::from(takes_reserved)).rev().filter(|id| !used.contains(id));
    Some(spare.take(needed).collect::<Vec<_>>()).filter(|tags| tags.len() == needed)
}

/// Visits actions, and those in their clones and in the groups that they run.
fn every_action(actions: &[Action], groups: &[Group], visit: &mut dyn FnMut(&Action)) {
    for action in actions {
        visit(action);
        match action {
            Action::Clone(inner) => every_action(inner, groups, visit),
            Action::Group(id) => {
                let buckets = groups.iter().filter(|group| group.id == *id).flat_map(|group| &group.buckets);
                buckets.for_each(|bucket| every_action(bucket, &[], visit));
            }
            _ => {}
        }
    }
}

fn groups_used<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> BTreeSet<u32> {
    let mut used = BTreeSet::new();
    for entry in entries {
        every_action(&entry.instructions.apply, &[], &mut |action| {
            if let Action::Group(id) = *action {
                used.insert(id);
            }
        });
    }
    used
}
