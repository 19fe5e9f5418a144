//! Puts a flow's copies in an order in which none sees another's changes.
//!
//! An action list works on one frame. It serves if each copy overwrites what the one before it changed, or
//! puts back a value that the match fixes. Otherwise the copies need frames of their own, from `clone` or from
//! a group's buckets.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};

use super::Feature;
use super::case::Case;
use super::copies::{Parcel, Way};
use super::register::Register;
use super::rewrite::Rewrite;
use crate::flow::{Action, Group, Instructions, MatchField};
use crate::profile::Profile;

/// The greatest id that OpenFlow lets a group have.
const MAX_GROUP_ID: u32 = 0xffff_ff00;

/// The buckets of one switch's groups, by id.
#[derive(Debug, Default)]
pub(super) struct Groups(BTreeMap<u32, Vec<Vec<Action>>>);

pub(super) fn sequence(
    mut parcels: Vec<Parcel>,
    case: &Case<'_>,
    profile: &Profile,
    groups: &mut Groups,
) -> Result<Instructions, Feature> {
    let goes_on = |parcel: &Parcel| matches!(parcel.way, Way::Table(..));
    if parcels.iter().any(|parcel| parcel.rewrite.clears_in_port) {
        let to_ports = parcels.iter_mut().filter(|parcel| matches!(parcel.way, Way::Out(Action::Output(_))));
        to_ports.for_each(|parcel| parcel.rewrite.clears_in_port = true);
    }
    parcels.sort_by_key(|parcel| (goes_on(parcel), parcel.rewrite.finality(case)));
    let Some((last, others)) = parcels.split_last() else { return Ok(Instructions::default()) };
    let start = Rewrite::none(case);
    let alone = |parcel: &Parcel| {
        let mut actions = start.actions_to(&parcel.rewrite, case).ok_or(Feature::Copies)?;
        actions.extend(in_list(&parcel.way));
        Ok::<_, Feature>(actions)
    };

    let others_leave = !others.iter().any(goes_on);
    if others_leave && let Some(instructions) = in_one_list(&parcels, &start, case) {
        return Ok(instructions);
    }
    let (mut apply, rest) = if profile.ovs_actions {
        (others.iter().map(|parcel| alone(parcel).map(Action::Clone)).collect::<Result<_, _>>()?, Some(last))
    } else if others_leave {
        let (leaving, rest) = if goes_on(last) { (others, Some(last)) } else { (&parcels[..], None) };
        let buckets = leaving.iter().map(|parcel| alone(parcel).and_then(action_set));
        (vec![Action::Group(groups.add(buckets.collect::<Result<_, _>>()?, profile)?)], rest)
    } else {
        return Err(Feature::Resubmit);
    };
    let mut instructions =
        in_one_list(rest.map_or(&[], std::slice::from_ref), &start, case).ok_or(Feature::Copies)?;
    apply.append(&mut instructions.apply);
    Ok(Instructions { apply, ..instructions })
}

/// Only the last of the parcels may go on to a table.
fn in_one_list(parcels: &[Parcel], start: &Rewrite, case: &Case<'_>) -> Option<Instructions> {
    let (mut instructions, mut current) = (Instructions::default(), start);
    for parcel in parcels {
        instructions.apply.extend(current.actions_to(&parcel.rewrite, case)?);
        current = &parcel.rewrite;
        match parcel.way {
            Way::Out(ref output) => instructions.apply.push(output.clone()),
            Way::Table(table, write) => {
                instructions.write_metadata = Some(write).filter(|write| write.mask != 0);
                instructions.goto = Some(table);
            }
        }
    }
    Some(instructions)
}

/// A way out as actions alone, for where there are no instructions.
fn in_list(way: &Way) -> Vec<Action> {
    match *way {
        Way::Out(ref output) => vec![output.clone()],
        Way::Table(table, write) => {
            let written = Register::ALL.into_iter().filter(|register| write.mask & register.mask() != 0);
            let loads = written.map(|register| {
                let (offset, bits) = register.place();
                Action::LoadMetadata { offset, bits, value: (write.value & register.mask()) >> offset }
            });
            loads.chain([Action::Resubmit(table)]).collect()
        }
    }
}

/// A bucket pops, pushes, sets and outputs, in that order, and does each thing once.
fn action_set(mut actions: Vec<Action>) -> Result<Vec<Action>, Feature> {
    let sets_vlan =
        |action: &Action| matches!(action, Action::SetField(MatchField::VlanVid | MatchField::VlanPcp, _));
    let last_push = actions.iter().rposition(|action| *action == Action::PushVlan).unwrap_or(0);
    if actions[..last_push].iter().any(sets_vlan) {
        return Err(Feature::Clone);
    }
    actions.sort_by_key(|action| match action {
        Action::PopVlan => 0,
        Action::PushVlan => 1,
        _ => 2,
    });
    Ok(actions)
}

impl Groups {
    fn add(&mut self, buckets: Vec<Vec<Action>>, profile: &Profile) -> Result<u32, Feature> {
        let mut hasher = rustc_hash::FxHasher::default();
        buckets.hash(&mut hasher);
        let mut id = (hasher.finish() % u64::from(MAX_GROUP_ID)) as u32;
        while *self.0.entry(id).or_insert_with(|| buckets.clone()) != buckets {
            id = (id + 1) % MAX_GROUP_ID;
        }
        match profile.groups {
            0 => Err(Feature::Copies),
            most if self.0.len() > most => Err(Feature::Groups(most)),
            _ => Ok(id),
        }
    }

    pub fn buckets(&self, id: u32) -> &[Vec<Action>] {
        self.0.get(&id).map_or(&[], Vec::as_slice)
    }

    pub fn finish(self) -> Vec<Group> {
        self.0.into_iter().map(|(id, buckets)| Group { id, buckets }).collect()
    }
}
