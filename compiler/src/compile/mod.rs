//! From the core language to tables.
//!
//! 0. [`history`] turns `seen` and `latest` into questions about relations.
//! 1. [`links`] cuts a policy with links into pieces that each run within one switch.
//! 2. [`simplify`] specializes a piece to a switch, and [`order`] says which writes each of its reads comes after.
//! 3. [`plan`] decides where that switch needs more than one table, and marks the places with jumps.
//! 4. [`evaluate`] turns the term of one table into a decision diagram, given what the packet remembers.
//! 5. [`automaton`] finds the states that packets can be in, merges those that behave alike, and numbers them.
//! 6. [`emit`] joins the diagrams of each table's states by testing the tag, and lists their rules.
//!
//! What a packet remembers (temporal formulas, local variables, its slice, its place in the policy) is never
//! a variable of the diagrams: `n` formulas would make 2ⁿ paths, though only a few combinations occur. States
//! are found one by one instead, while headers stay symbolic. A policy without state has just one, and skips 5.

mod amounts;
mod automaton;
mod clash;
mod effect;
mod emit;
mod evaluate;
mod history;
mod horizon;
mod links;
mod order;
mod plan;
mod recall;
mod record;
mod schema;
mod simplify;
mod state;
mod switches;
mod twins;

use std::time::Instant;

use crate::Options;
use crate::elaborate::Core;
use crate::error::Result;
use crate::tables::{Link, Network, Switch};
use automaton::Automaton;
use emit::Emitter;
use evaluate::Evaluator;
use history::Searches;
pub(crate) use horizon::Horizons;
use switches::Switches;

/// How finely the values of a packet variable that is assigned an answer are kept, on each try. See [`amounts`].
const PRECISIONS: [u64; 4] = [0, 16, 256, 4096];

/// Soon after the deadline, it fails as if the diagrams were too large.
pub(crate) fn compile(
    core: &Core,
    options: &Options,
    files: Vec<String>,
    deadline: Option<Instant>,
) -> Result<Network> {
    let lowered =
        core.terms.facts(core.everything).has_history.then(|| history::lower(core.clone())).transpose()?;
    let none = Searches::default();
    let (core, searches) = lowered.as_ref().map_or((core, &none), |(core, searches)| (core, searches));
    let mut precisions = PRECISIONS.into_iter().peekable();
    loop {
        let mut evaluator = Evaluator::new(core, options, precisions.next().unwrap_or_default());
        evaluator.diagrams = evaluator.diagrams.until(deadline);
        match tables(&mut evaluator, searches) {
            Err(_) if evaluator.blurred.is_some() && precisions.peek().is_some() => {}
            network => return Ok(Network { files, ..network? }),
        }
    }
}

fn tables(evaluator: &mut Evaluator<'_>, searches: &Searches) -> Result<Network> {
    let Evaluator { core, options, .. } = *evaluator;
    let mut programs = Switches::new(core, options, evaluator)?;
    let automaton = programs.need_state().then(|| Automaton::build(&mut programs, evaluator)).transpose()?;
    let mut emitter = Emitter::new(evaluator, automaton.as_ref());
    let mut switches = Vec::new();
    for (&id, info) in &core.topology.switches {
        switches.push(Switch {
            id,
            name: core.topology.switch_name(id),
            label: info.label.clone(),
            ports: info.ports.iter().copied().collect(),
            tables: emitter.pipeline(id, &mut programs)?,
        });
    }
    let marks = emitter.into_marks();
    evaluator.check_size()?;
    let schema = schema::export(&mut switches, &marks, &evaluator.terms, searches, &core.variables);
    let links = core.topology.links.iter().map(|(&from, ends)| Link {
        from,
        to: ends.iter().copied().collect(),
        tags: automaton.as_ref().map_or(Vec::new(), |automaton| automaton.tags_from(from)),
    });
    Ok(Network {
        switches,
        has_topology: core.topology.mentioned.is_none(),
        links: links.collect(),
        hosts: core.topology.hosts.clone(),
        sinks: core.sinks.clone(),
        tag_kind: options.tag_kind,
        files: Vec::new(),
        schema,
    })
}
