//! Checked compilation: proves that tables mean what a program means, or finds packets on which they differ.
//!
//! It takes the tables as data, and uses nothing from `compile` or `diagram`, so that a fault there cannot hide
//! itself. What it trusts is the elaborated program and the plain definitions of terms and of tables.
//!
//! - [`logic`] has sets of arrivals. A step's unknowns are the frame's fields and length, the variables before it,
//!   and what each search of the history finds.
//! - [`source`] and [`tables`] each run one step on such a set.
//! - [`explore`] starts at the hosts and follows each link with what both sides put on it, a [`bundle`]. It knows
//!   nothing of how tags are numbered: a tag stands for whatever pasts it travels with. Every step must agree in
//!   every state, so by induction the two sides have the same history and variables after any packets.
//! - A difference is only a doubt, since the state that it needs may never arise. [`witness`] looks for packets that
//!   show it on the interpreter and the tables themselves. Without any, the answer is "unknown".

mod bundle;
mod explore;
mod logic;
mod shape;
mod source;
mod tables;
mod witness;

use std::collections::BTreeMap;

use crate::Options;
use crate::check::{Budget, Decision, Evidence, Finding, Undecided};
use crate::elaborate::Core;
use crate::tables::Network;
use explore::{Doubt, Explorer};
use logic::{Fields, Logic, Set, Value};
use source::Survey;
use witness::Detective;

/// Diagrams are walked by recursion, one level for each unknown bit.
const STACK: usize = 256 << 20;

/// How many doubts are looked into.
const MOST_DOUBTS: usize = 12;

/// How many more steps are explored after a doubt, for each switch, to learn of packets that change the state.
const STEPS_AFTER_DOUBT: usize = 32;

#[derive(Clone, Copy)]
pub(crate) struct Task<'a> {
    pub core: &'a Core,
    pub options: &'a Options,
    pub network: &'a Network,
    pub budget: &'a Budget<'a>,
}

/// What one side does with a set of arrivals.
struct Effects<Crossing> {
    /// Each copy that leaves the network or reaches a query or pipe, and the arrivals that give it.
    deliveries: BTreeMap<Fields, Set>,
    crossings: Vec<Crossing>,
    /// Each variable afterwards.
    variables: Vec<Value>,
}

enum Attempt {
    Proved,
    Refuted(Evidence),
    Doubted(String),
}

pub(crate) fn certify(task: Task<'_>) -> Decision {
    if task.core.lacks_policy {
        return Err(Undecided::new("the file has no policy"));
    }
    if let Some(summary) = shape::mismatch(task)? {
        return Ok(Finding::new(false, [Evidence { summary, packets: Vec::new() }]));
    }
    let survey = Survey::new(task.core);
    let try_with = |uses_selectors| stacker::grow(STACK, || attempt(task, &survey, uses_selectors));
    let mut outcome = try_with(survey.has_tangled_list)?;
    // Behind a selector, frames seem to get through that cannot.
    if survey.has_tangled_list && matches!(outcome, Attempt::Doubted(_)) {
        outcome = try_with(false).unwrap_or(outcome);
    }
    match outcome {
        Attempt::Proved => Ok(Finding::new(true, None)),
        Attempt::Refuted(evidence) => Ok(Finding::new(false, [evidence])),
        Attempt::Doubted(reason) => Err(Undecided(reason)),
    }
}

fn attempt(task: Task<'_>, survey: &Survey, uses_selectors: bool) -> Result<Attempt, Undecided> {
    let logic = Logic::new(survey.layout(), task.budget);
    let mut explorer = Explorer::new(task, &logic, survey, uses_selectors);
    let (detective, mut doubts) = (Detective::new(task, &logic, survey), Vec::<Doubt>::new());
    let patience = STEPS_AFTER_DOUBT * task.network.switches.len();
    while doubts.first().is_none_or(|first| explorer.visits.len() < first.visit + patience)
        && let Some(new) = explorer.advance()?
    {
        // No proof can follow a doubt, so nothing is lost with those that are left out.
        for doubt in new.into_iter().take(MOST_DOUBTS - doubts.len()) {
            if let Some(evidence) = detective.try_one_packet(&explorer.visits, doubt) {
                return Ok(Attempt::Refuted(evidence));
            }
            doubts.extend((!doubt.is_hunch).then_some(doubt));
        }
    }
    let Some(first) = doubts.first() else { return logic.check().map(|()| Attempt::Proved) };
    let has_state = survey.has_state || !task.network.schema.is_empty();
    let evidence = has_state.then(|| detective.try_sequences(&explorer.visits, &doubts)).flatten();
    if let Some(evidence) =
        evidence.or_else(|| doubts.iter().find_map(|&doubt| detective.try_detour(&explorer.visits, doubt)))
    {
        return Ok(Attempt::Refuted(evidence));
    }
    logic.check()?;
    let switch = task.core.topology.switch_name(explorer.visits[first.visit].switch);
    let reason =
        format!("at switch {switch}, {} in some state, but no packets were found that show it", first.what);
    Ok(Attempt::Doubted(reason))
}
