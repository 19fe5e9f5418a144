//! Packets that would travel for ever.

use serde_json::json;
use tagline_testkit::pcap;

use crate::sandbox::{Sandbox, udp};

#[test]
fn a_loop_is_dropped_and_counted_and_harms_no_other_packet() {
    let policy = "
        topology { link 1@2 -- 2@3  link 2@2 -- 3@3  link 3@2 -- 1@3 }
        policy if dstPort = 2 and switch = 3 and ever(switch = 2) then port := 1 else port := 2";
    let sandbox = Sandbox::with_input(policy, &pcap::records([1, 2, 1, 2, 2].map(udp)));
    let report = sandbox.json("replay in.pcap --links");
    assert_eq!(
        [&report["looped"], &report["dropped"], &report["outputs"]],
        [&json!(2), &json!(2), &json!({"3@1": 3})]
    );
    // Each of the two crosses 255 links, which is 85 times round.
    assert_eq!(report["links"]["3@2"]["packets"], 2 * 85);
    let (trace, _) = sandbox.expect(0, "\"$TAGLINE\" trace p.kat 'dstPort = 1'");
    assert!(trace.ends_with("result: loops, and is cut short after 256 arrivals\n"), "{trace}");
}

#[test]
fn a_flood_around_cycles_stays_bounded() {
    // Four switches, all joined, so the copies double at every hop.
    let policy = "
        topology {
          host a link a -- 1@1  host b link b -- 4@4
          link 1@2 -- 2@1  link 1@3 -- 3@1  link 1@4 -- 4@1  link 2@3 -- 3@2  link 2@4 -- 4@2  link 3@4 -- 4@3
        }
        policy flood + port := query(\"arrivals\")";
    let mut frame = udp(1);
    frame.resize(1500, 0);
    let sandbox = Sandbox::with_input(policy, &pcap::records(vec![frame; 8]));
    // To keep all the copies of these would take more memory than this allows.
    let report = sandbox.json("ulimit -d 400000; replay in.pcap");
    assert_eq!([&report["looped"], &report["dropped"]], [8, 0]);
    assert_eq!(report["queries"]["arrivals"]["packets"], 8 * 65_536);
}
