//! A capture is refused, or replays as many frames as a plain walk over it finds.

#![no_main]

use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock};

use tagline_compiler::tables::Network;
use tagline_compiler::{Location, Program};
use tagline_dataplane::capture::Capture;
use tagline_dataplane::replay::{Options, for_each_frame, replay};
use tagline_fuzz::{NOWHERE, as_file, options, sow};
use tagline_testkit::pcapng::Section;
use tagline_testkit::{Rng, pcap, random_frame};

/// Pushing and popping tags changes lengths, which a capture may have lied about.
static NETWORK: LazyLock<Arc<Network>> = LazyLock::new(|| {
    let text =
        "switch var bytes = 0 policy bytes += length; (vlanId := none; port := 2 + vlanId := 7; port := 3)";
    Arc::new(Program::parse(NOWHERE, text, &options()).unwrap().compile().unwrap())
});

fn seeds() -> Vec<Vec<u8>> {
    let frames = Vec::from_iter((0..3).map(|seed| random_frame(&mut Rng::with_seed(seed))));
    let section = |section: Section, link_type| {
        let section = section.interface(1).interface_with(link_type, 9, 5).block(5, &[0; 8]);
        section.packet(0, 1, &frames[0]).packet(1, 2, &frames[1]).simple_packet(&frames[2]).build()
    };
    let sections = [0, 101, 113, 127, 228, 276]
        .map(|link_type| [Section::little_endian(), Section::big_endian()].map(|it| section(it, link_type)));
    sections.into_iter().flatten().chain([pcap::encode(&pcap::records(frames.clone()))]).collect()
}

libfuzzer_sys::fuzz_target!(init: sow("capture", seeds()), |bytes: &[u8]| {
    let path = as_file(bytes);
    let open = || Capture::open(&path).unwrap();
    let mut frames = 0;
    let walked = for_each_frame(&mut [open(), open()], Options::default().max_frame, |_, _, _| {
        frames += 1;
        ControlFlow::Continue(())
    });
    let captures = [1, 4].map(|port| (Location::new(1, port), open()));
    let replayed = replay(Arc::clone(&NETWORK), captures.into(), &Options::default(), drop);
    assert_eq!(replayed.ok().map(|report| report.counters.packets), walked.ok().map(|_| frames));
});
