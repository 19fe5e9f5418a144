//! An engine whose buffers have grown allocates nothing.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use tagline_compiler::Location;
use tagline_dataplane::{DatapathOptions, Engine, Input};
use tagline_testkit::{Rng, random_frame};

use crate::harness::{Sent, datapath};
use crate::random_tables::random_network;

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every request is passed on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are those that `System` asks for.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `System`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

#[test]
fn a_warm_engine_allocates_nothing() {
    for seed in 0..40 {
        let rng = &mut Rng::with_seed(seed);
        // One switch that multicasts, or several that pass frames on.
        let network =
            if seed % 2 == 0 { random_network(rng, 1, true) } else { random_network(rng, 4, false) };
        let sent: Vec<Sent> = (0..300).map(|_| (Location::new(1, 1), random_frame(rng))).collect();
        let datapath = datapath(&network, &sent, &DatapathOptions::default());
        let at = datapath.ingress(sent[0].0).unwrap();
        let inputs: Vec<Input> =
            sent.iter().map(|(_, frame)| Input { frame, original_length: 60, at }).collect();
        let mut engine = Engine::new(&datapath);
        // The two buffers for waves trade places, so each must have its turn.
        let [cold, _, warm] = [(); 3].map(|()| {
            ALLOCATIONS.set(0);
            engine.process(&datapath, &inputs, |_| {});
            ALLOCATIONS.get()
        });
        assert!(cold > 0 || engine.counters().outputs.is_empty(), "seed {seed}: allocations are not counted");
        assert_eq!(warm, 0, "seed {seed}");
    }
}
