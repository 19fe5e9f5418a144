//! The actions that take a frame from one copy's bytes to the next one's.

use std::collections::BTreeMap;

use super::case::Case;
use crate::flow::{Action, MatchField, VLAN_PRESENT};

/// How a frame differs from the one that the flow matched.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Rewrite {
    /// The fields with new values. The VLAN fields are those of the frame's own tag.
    pub fields: BTreeMap<MatchField, u128>,
    pub pops_own_vlan: bool,
    /// The tags on top of that, innermost first.
    pub pushed: Vec<VlanTag>,
    pub clears_in_port: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct VlanTag {
    pub id: u16,
    pub priority: u8,
}

impl VlanTag {
    pub fn state(id: u16) -> Self {
        Self { id, priority: 0 }
    }
}

impl Rewrite {
    /// The frame as the flow finds it.
    pub fn none(case: &Case<'_>) -> Self {
        Self { pushed: case.state_tag.map(VlanTag::state).into_iter().collect(), ..Self::default() }
    }

    pub fn set(&mut self, field: MatchField, value: u128, case: &Case<'_>) {
        if case.matches.exact(field) != Some(value) {
            self.fields.insert(field, value);
        }
    }

    /// Sorts rewrites so that what cannot be undone comes last.
    pub fn finality(&self, case: &Case<'_>) -> impl Ord + use<> {
        let lost = self.fields.keys().filter(|&&field| case.matches.exact(field).is_none()).count();
        (self.pops_own_vlan, self.clears_in_port, lost)
    }

    /// The actions that lead from this to `next`, or `None` if they would need a value that is lost.
    pub fn actions_to(&self, next: &Self, case: &Case<'_>) -> Option<Vec<Action>> {
        if self.pops_own_vlan && !next.pops_own_vlan || self.clears_in_port && !next.clears_in_port {
            return None;
        }
        let is_vlan = |field| matches!(field, MatchField::VlanVid | MatchField::VlanPcp);
        let mut changes = next.fields.clone();
        changes.retain(|field, value| self.fields.get(field) != Some(value));
        for &field in self.fields.keys().filter(|field| !next.fields.contains_key(field)) {
            if !(is_vlan(field) && next.pops_own_vlan) {
                changes.insert(field, case.matches.exact(field)?);
            }
        }
        let pops_own_vlan = next.pops_own_vlan && !self.pops_own_vlan;
        let reaches_own_vlan = pops_own_vlan || changes.keys().any(|&field| is_vlan(field));
        // The tags that stay are the ones that agree, and one more that is rewritten in place.
        let agreeing = self.pushed.iter().zip(&next.pushed).take_while(|(old, new)| old == new).count();
        let kept =
            if reaches_own_vlan { 0 } else { (agreeing + 1).min(self.pushed.len()).min(next.pushed.len()) };

        let mut actions = vec![Action::PopVlan; self.pushed.len() - kept + usize::from(pops_own_vlan)];
        actions.extend(changes.into_iter().map(|(field, value)| Action::SetField(field, value)));
        for (depth, tag) in next.pushed.iter().enumerate() {
            let old = self.pushed.get(depth).filter(|_| depth < kept);
            // A new tag copies the priority of the one beneath it.
            let is_alone = depth == 0 && matches!(case.has_own_vlan(), Ok(false));
            let priority = old.map(|old| old.priority).or(is_alone.then_some(0));
            actions.extend(old.is_none().then_some(Action::PushVlan));
            if old.is_none_or(|old| old.id != tag.id) {
                actions.push(Action::SetField(MatchField::VlanVid, u128::from(tag.id) | VLAN_PRESENT));
            }
            if priority != Some(tag.priority) {
                actions.push(Action::SetField(MatchField::VlanPcp, tag.priority.into()));
            }
        }
        actions.extend((next.clears_in_port && !self.clears_in_port).then_some(Action::ClearInPort));
        Some(actions)
    }
}
