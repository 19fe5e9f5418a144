//! Benchmarks of each stage, through the public API: `cargo bench -p tagline-benches --all-features [FILTER]`.
//!
//! Every packet passes the whole engine, under a policy that makes one stage do most of the work.
//! `parse/nothing` is the cost that they all share.

mod classifiers;
mod networks;
mod parsing;
mod rewriting;
mod workload;

use std::cell::LazyCell;
use std::hint::black_box;
use std::sync::Arc;

use criterion::{Criterion, SamplingMode, Throughput};
use fastrand::Rng;
use tagline_compiler::tables::TagKind;
use tagline_dataplane::Engine;

use crate::workload::{PACKETS, Workload};

/// The binary's allocator, on which the compiler's speed depends.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A benchmark's name, and what generates its workload.
type Case = (&'static str, fn(&mut Rng) -> Workload);

const TAGS: &[Case] = &[
    ("none", |rng| networks::line(rng, None)),
    ("mpls", |rng| networks::line(rng, Some(TagKind::Mpls))),
    ("vlan", |rng| networks::line(rng, Some(TagKind::Vlan))),
];

const COMPILED: &[Case] = &[
    ("addresses", classifiers::addresses),
    ("routes", classifiers::routes),
    ("access_list", classifiers::access_list),
    ("network", |rng| networks::line(rng, Some(TagKind::Mpls))),
];

fn checked(generate: fn(&mut Rng) -> Workload) -> Workload {
    let workload = generate(&mut Rng::with_seed(1));
    workload.check();
    workload
}

fn forward(criterion: &mut Criterion, stage: &str, cases: &[Case]) {
    let mut group = criterion.benchmark_group(stage);
    group.throughput(Throughput::Elements(PACKETS as u64)).sampling_mode(SamplingMode::Flat);
    for &(name, generate) in cases {
        // Lazy, so that a benchmark that is filtered out costs nothing.
        let workload = LazyCell::new(|| checked(generate));
        let datapath = LazyCell::new(|| workload.datapath(workload.compile().into()));
        group.bench_function(name, |bencher| {
            let (inputs, mut engine) = (workload.inputs(&datapath), Engine::new(&datapath));
            bencher.iter(|| engine.process(&datapath, &inputs, |outputs| _ = black_box(outputs)));
        });
    }
}

/// Source text to tables, and tables to classifiers.
fn compile(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("compile");
    group.sample_size(20).sampling_mode(SamplingMode::Flat);
    for &(name, generate) in COMPILED {
        let workload = LazyCell::new(|| checked(generate));
        let network = LazyCell::new(|| Arc::new(workload.compile()));
        group.bench_function(format!("{name}/tables"), |bencher| {
            let workload = &*workload;
            bencher.iter(|| workload.compile());
        });
        group.bench_function(format!("{name}/classifiers"), |bencher| {
            let network = &*network;
            bencher.iter(|| workload.datapath(network.clone()));
        });
    }
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    forward(&mut criterion, "parse", parsing::CASES);
    forward(&mut criterion, "classify", classifiers::CASES);
    forward(&mut criterion, "rewrite", rewriting::CASES);
    forward(&mut criterion, "tags", TAGS);
    compile(&mut criterion);
    criterion.final_summary();
}
