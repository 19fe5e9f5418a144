//! The dataplane reads and rewrites any frame as the compiler's reference parser does.

#![no_main]

use std::cell::RefCell;

use tagline_compiler::tables::Arrival;
use tagline_compiler::{Field, Location, Options, Program};
use tagline_fuzz::{NOWHERE, Twins, sow};
use tagline_testkit::{Rng, random_frame};

const REWRITES: &str = "
    port := 2
    + ethSrc := 1; ip4Src := 1.2.3.4; ip6Src := 1::2; srcPort := 9; ipDscp := 5; port := 3
    + ethDst := 2; ip4Dst := 0.0.0.0; ip6Dst := ::; dstPort := 0; vlanId := 7; vlanPcp := 3; port := 4
    + vlanId := none; port := 5";

fn switch(policy: &str) -> Twins {
    let network = Program::parse(NOWHERE, policy, &Options::default()).unwrap().compile().unwrap();
    Twins::new(network, &[Location::new(1, 1)]).unwrap()
}

/// One switch that rewrites, and for each field one that sorts frames by its value, since the dataplane reads
/// only the fields that a policy uses.
fn switches() -> Vec<Twins> {
    let sorter = |&field: &Field| {
        let bounds = (0..field.bits()).rev().map(|bit| 1_u128 << bit).chain([0]);
        let bounds = bounds.filter(|&bound| field != Field::VlanId || bound < 4096);
        let rows = bounds.zip(2..).map(|(bound, port)| format!("{field} >= {bound} -> port := {port},"));
        switch(&format!("first {{ {} }}", String::from_iter(rows)))
    };
    Field::ALL.iter().filter(|field| field.is_optional()).map(sorter).chain([switch(REWRITES)]).collect()
}

thread_local! {
    static SWITCHES: RefCell<Vec<Twins>> = switches().into();
}

libfuzzer_sys::fuzz_target!(
    init: sow("frame", (0..200).map(|seed| random_frame(&mut Rng::with_seed(seed)))),
    |frame: &[u8]| {
        // Enough to fill the lanes of the vector code.
        let batch = vec![Arrival::new(Location::new(1, 1), frame.to_vec(), 0); 8];
        SWITCHES.with_borrow_mut(|all| all.iter_mut().for_each(|switch| switch.assert_agree(&batch)));
    }
);
