//! What must be the same before any packet is looked at: the switches, the links, the sinks and the variables.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;

use rustc_hash::FxHashSet;

use super::Task;
use super::logic::Number;
use crate::check::Undecided;

/// What is wrong with the tables, if anything is.
pub fn mismatch(Task { core, network, .. }: Task<'_>) -> Result<Option<String>, Undecided> {
    let topology = &core.topology;
    let switches = Vec::from_iter(network.switches.iter().map(|switch| switch.id));
    if let Some(&id) = topology.switches.keys().find(|id| !switches.contains(id)) {
        return Ok(Some(format!("the tables lack switch {}", topology.switch_name(id))));
    }
    if !switches.iter().eq(topology.switches.keys()) {
        return Ok(Some("the tables have other switches than the policy".into()));
    }
    let links = network.links.iter().map(|link| {
        let mut ends = Vec::from_iter(&link.to);
        ends.sort_unstable();
        (&link.from, ends)
    });
    if !links.eq(topology.links.iter().map(|(from, ends)| (from, Vec::from_iter(ends)))) {
        return Ok(Some("the tables have other links than the policy".into()));
    }
    let mut tags_at = BTreeMap::new();
    for link in &network.links {
        let (name, tags) = (network.location_name(link.from), BTreeSet::from_iter(&link.tags));
        if let Some(tag) = link.tags.iter().find(|tag| !(1..=network.tag_kind.max_tag()).contains(tag)) {
            return Ok(Some(format!("the tag {tag} of the link from {name} cannot be written on the wire")));
        }
        if link.to.iter().any(|&end| *tags_at.entry(end).or_insert_with(|| tags.clone()) != tags) {
            return Ok(Some(format!(
                "the link from {name} has other tags than one that ends at the same port"
            )));
        }
    }
    if core.variables.len() > Number::MOST {
        return Err(Undecided::new("there are too many variables"));
    }
    let sinks = same_list("queries and pipes", &core.sinks, &network.sinks)?;
    Ok(sinks.or(same_list("variables", &core.variables, &network.schema.variables)?))
}

fn same_list<T: Eq + Hash>(what: &str, meant: &[T], given: &[T]) -> Result<Option<String>, Undecided> {
    if meant == given {
        Ok(None)
    } else if FxHashSet::from_iter(meant) == FxHashSet::from_iter(given) {
        Err(Undecided::new(format!("the tables number their {what} otherwise than the policy")))
    } else {
        Ok(Some(format!("the tables have other {what} than the policy")))
    }
}
