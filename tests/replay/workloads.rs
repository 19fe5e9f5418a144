//! The benchmark workloads, against the counts that their generator expects.

use std::collections::{BTreeMap, HashMap};
use std::fs;

use serde_json::Value;
use tagline_compiler::tables::Destination;
use tagline_compiler::{Location, Options, Program};
use tagline_testkit::pcap::{self, Record};
use tagline_testkit::shared;

use crate::sandbox::{Sandbox, find_tool};

/// A sandbox with a workload, whose policy is `p.kat`.
pub fn generate(name: &str, flows: u32) -> Option<Sandbox> {
    let generator = shared("bench/workloads")?;
    let python = find_tool(&["python3", "/usr/bin/python3"], &["-c", "import numpy"])?;
    let sandbox = Sandbox::new("");
    sandbox.expect(
        0,
        &format!("{python} '{}' {name} . --flows {flows}; mv policy.kat p.kat", generator.display()),
    );
    Some(sandbox)
}

/// Generates a workload, replays it into `out`, and checks the counts.
fn replay(name: &str, flows: u32) -> Option<Sandbox> {
    let sandbox = generate(name, flows)?;
    let report = sandbox.json("replay trace.pcap --threads 2 --out out");
    let expected: Value = serde_json::from_slice(&fs::read(sandbox.path("expected.json")).unwrap()).unwrap();
    assert_eq!(
        [&report["outputs"], &report["dropped"]],
        [&expected["outputs"], &expected["dropped"]],
        "{name}"
    );
    Some(sandbox)
}

#[test]
fn wire() {
    replay("wire", 1000);
}

#[test]
fn l2() {
    replay("l2", 20_000);
}

#[test]
fn routes() {
    replay("routes", 20_000);
}

#[test]
fn every_classbench_set() {
    let Some(folder) = shared("data/classbench") else { return };
    let names = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let sets: Vec<_> = names.filter(|name| name != "LICENSE").collect();
    assert!(!sets.is_empty());
    for set in sets {
        replay(&set, 4000);
    }
}

#[test]
fn the_balancer_writes_the_interpreters_frames() {
    let Some(sandbox) = replay("balancer", 4000) else { return };
    let program = Program::load(sandbox.path("p.kat"), &Options::default()).unwrap();
    let interpreter = program.interpreter();
    let (mut interpreted, mut expected) = (HashMap::new(), BTreeMap::<_, Vec<_>>::new());
    for Record { time, frame, .. } in sandbox.records("trace.pcap") {
        let interpret = |frame: &Vec<u8>| interpreter.run(Location::new(1, 1), frame).deliveries;
        for delivery in interpreted.entry(frame).or_insert_with_key(interpret).iter() {
            let Destination::Port(port) = delivery.to else { panic!("the balancer has no queries") };
            expected
                .entry(format!("1-{port}.pcap"))
                .or_default()
                .push(Record::new(time, delivery.frame.clone()));
        }
    }
    let written = sandbox.files("out").into_iter().map(|(name, file)| (name, pcap::decode(&file)));
    assert!(written.eq(expected));
}
