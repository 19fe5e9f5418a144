//! What people are told about a switch's flows and about a plan.

use std::fmt::Write;

use tracing::warn;

use super::update::{Plan, Subject};
use super::wire::Entry;

/// At most so many of a switch's foreign flows are compared, and so many named.
const MAX_COMPARED: usize = 1000;
const MAX_NAMED: usize = 5;

/// Warns of the flows of others that take frames from Tagline's.
pub fn warn_of_shadows(subject: &Subject, plan: &Plan) {
    let ours = if subject.holding.foreign.is_empty() { Vec::new() } else { plan.flows_after(subject) };
    let shadows = |foreign: &&Entry| {
        let is_below = |own: &&Entry| own.table == foreign.table && own.priority <= foreign.priority;
        ours.iter().any(|own| is_below(own) && own.matches.overlaps(&foreign.matches))
    };
    let shadowing: Vec<&Entry> = subject.holding.foreign.iter().take(MAX_COMPARED).filter(shadows).collect();
    for foreign in shadowing.iter().take(MAX_NAMED) {
        warn!(
            "switch {}: a flow that is not Tagline's shadows the policy, and is left alone: {foreign}",
            subject.name
        );
    }
    if shadowing.len() > MAX_NAMED {
        warn!("switch {}: and {} more such flows", subject.name, shadowing.len() - MAX_NAMED);
    }
}

/// What must be said before a plan runs.
pub fn caveats(plan: &Plan) -> Vec<String> {
    let mixtures = plan
        .obstacles
        .iter()
        .map(|why| format!("a packet may see a mixture of the old policy and the new: {why}"));
    mixtures
        .chain(plan.losses.iter().map(|frames| format!("while the update runs, it drops {frames}")))
        .collect()
}

/// The lasting changes to each switch, and the cost of making them.
pub fn describe(plan: &Plan, subjects: &[Subject]) -> String {
    let mut text = String::new();
    for subject in subjects {
        let (mut lines, mut passing) = (Vec::new(), 0);
        for phase in &plan.phases {
            let Some(work) = phase.work.get(&subject.id) else { continue };
            lines.extend(work.groups.iter().map(ToString::to_string));
            if phase.replaces {
                lines.extend(work.steps.iter().flatten().map(ToString::to_string));
            } else {
                passing += work.flow_mods();
            }
        }
        let _ = match lines.len() {
            0 => write!(text, "switch {}: no change", subject.name),
            count => write!(text, "switch {}: {}", subject.name, counted(count, "change")),
        };
        if passing > 0 {
            let _ = write!(text, ", and {} for the overlay", counted(passing, "flow-mod"));
        }
        text.push('\n');
        lines.iter().for_each(|line| _ = writeln!(text, "  {line}"));
    }
    if !plan.phases.is_empty() {
        let _ = writeln!(text, "The switches would be updated {}.", plan.method.words());
    }
    caveats(plan).iter().for_each(|caveat| _ = writeln!(text, "Warning: {caveat}."));
    text
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
