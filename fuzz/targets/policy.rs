//! A `.kat` file is refused, or compiles to tables that can be printed, read back and lowered, that the
//! checked compilation finds no fault with, and that the dataplane runs as the plain evaluator does.

#![no_main]

use std::io;
use std::sync::LazyLock;

use tagline_compiler::Program;
use tagline_compiler::check::Verdict;
use tagline_compiler::state::State;
use tagline_compiler::tables::Network;
use tagline_ctrl::lower;
use tagline_ctrl::profile::Profile;
use tagline_fuzz::{NOWHERE, Twins, arrivals, budget, options, policies, self_contained, sow};
use tagline_testkit::multiplies_in;

static PROFILE: LazyLock<Profile> = LazyLock::new(Profile::ovs);

libfuzzer_sys::fuzz_target!(init: sow("policy", policies()), |bytes: &[u8]| {
    self_contained(bytes).and_then(run);
});

fn run(text: &str) -> Option<()> {
    let program = Program::parse(NOWHERE, text, &options()).ok()?;
    program.check(&budget()).for_each(drop);
    let network = program.compile().ok()?;
    program.warnings(&network);
    network.write_table(&mut io::sink()).unwrap();
    network.write_dot(&mut io::sink()).unwrap();
    let mut json = Vec::new();
    network.write_json(&mut json).unwrap();
    assert!(Network::from_json(str::from_utf8(&json).unwrap()).unwrap() == network);
    let outcome = program.certify(&network, &budget());
    assert_ne!(outcome.verdict, Verdict::Fails, "{outcome:?}");
    let batch = Vec::from_iter(arrivals(&network));
    // Packets that circle and multiply take the evaluator too long.
    if !batch.iter().any(|arrival| multiplies_in(&network, &State::new(&network), arrival, 12))
        && let Some(mut twins) = Twins::new(network, &Vec::from_iter(batch.iter().map(|arrival| arrival.at)))
    {
        twins.assert_agree(&batch);
        twins.assert_agree(&batch);
    }

    let mut for_openflow = options();
    lower::prepare(&mut for_openflow);
    let network = Program::parse(NOWHERE, text, &for_openflow).ok()?.compile().ok()?;
    let switch = network.switches.first().filter(|_| network.schema.is_empty())?;
    lower::lower(&network, switch.id, &PROFILE).ok()?.write_bundle(&network, &mut io::sink()).ok()
}
