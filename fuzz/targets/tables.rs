//! Tables in JSON are refused, or can be printed, run and compared with a policy.

#![no_main]

use std::io;

use tagline_compiler::Program;
use tagline_compiler::state::State;
use tagline_compiler::tables::Network;
use tagline_fuzz::{NOWHERE, budget, exercise, networks, options, policies, sow};

fn to_json(network: &Network) -> Vec<u8> {
    let mut json = Vec::new();
    network.write_json(&mut json).unwrap();
    json
}

thread_local! {
    /// Each policy, with the shape of its tables.
    static PROGRAMS: Vec<(Program, Shape)> = policies().iter().filter_map(|text| {
        let program = Program::parse(NOWHERE, text, &options()).ok()?;
        let shape = shape(&program.compile().ok()?);
        Some((program, shape))
    }).collect();
}

type Shape = [usize; 5];

/// What most changes to the tables leave as it was, so that they are compared with the policy they came from.
fn shape(network: &Network) -> Shape {
    let Network { switches, links, sinks, schema, .. } = network;
    [switches.len(), links.len(), sinks.len(), schema.values.len(), network.rule_count()]
}

libfuzzer_sys::fuzz_target!(init: sow("tables", networks().iter().map(to_json)), |bytes: &[u8]| {
    let Some(network) = str::from_utf8(bytes).ok().and_then(|text| Network::from_json(text).ok()) else { return };
    network.write_table(&mut io::sink()).unwrap();
    network.write_dot(&mut io::sink()).unwrap();
    exercise(&network, &mut State::new(&network));
    PROGRAMS.with(|programs| {
        let (program, _) = programs.iter().find(|(_, own)| *own == shape(&network)).unwrap_or(&programs[0]);
        program.certify(&network, &budget());
    });
});
