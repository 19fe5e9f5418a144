//! From the core language to tables.
//!
//! 1. [`links`] cuts a policy with links into pieces that each run within one switch.
//! 2. [`simplify`] specializes a piece to a switch.
//! 3. [`plan`] decides where that switch needs more than one table, and marks the places with jumps.
//! 4. [`evaluate`] turns the term of one table into a decision diagram, given what the packet remembers.
//! 5. [`automaton`] finds the states that packets can be in, merges those that behave alike, and numbers them.
//! 6. [`emit`] joins the diagrams of each table's states by testing the tag, and lists their rules.
//!
//! What a packet remembers (temporal formulas, local variables, its slice, its place in the policy) is never
//! a variable of the diagrams: `n` formulas would make 2ⁿ paths, though only a few combinations occur. States
//! are found one by one instead, while headers stay symbolic. A policy without state has just one, and skips 5.

mod automaton;
mod effect;
mod emit;
mod evaluate;
mod horizon;
mod links;
mod plan;
mod record;
mod simplify;
mod state;
mod switches;
mod twins;

use crate::Options;
use crate::elaborate::Core;
use crate::error::Result;
use crate::tables::{Link, Network, Switch};
use automaton::Automaton;
use emit::Emitter;
use evaluate::Evaluator;
use switches::Switches;

pub(crate) fn compile(core: &Core, options: &Options, files: Vec<String>) -> Result<Network> {
    let mut evaluator = Evaluator::new(core, options);
    let mut programs = Switches::new(core, options, &mut evaluator)?;
    let automaton =
        programs.need_state().then(|| Automaton::build(&mut programs, &mut evaluator)).transpose()?;
    let mut emitter = Emitter::new(&mut evaluator, automaton.as_ref());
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
        files,
        schema: Default::default(),
    })
}
