//! Packets that cross several switches, with and without state tags.

use fastrand::Rng;
use tagline_compiler::Location;
use tagline_compiler::tables::TagKind;

use crate::workload::{Packet, Workload, any_flow};

const SWITCHES: u64 = 8;

/// Packets enter a line of switches at port 1 or 2 of the first, and leave the last.
///
/// With tags they leave by the port number at which they entered, which every link must then carry.
pub fn line(rng: &mut Rng, tags: Option<TagKind>) -> Workload {
    let links: String =
        (1..SWITCHES).map(|switch| format!("link {switch}@4 -- {}@3\n", switch + 1)).collect();
    let exit = if tags.is_some() {
        "if ever(start and port = 2) then port := 2 else port := 1"
    } else {
        "port := 1"
    };
    let policy = format!("topology {{ {links} }} policy if switch = {SWITCHES} then ({exit}) else port := 4");
    let mut workload = Workload::new(policy, || {
        let (frame, entry) = (any_flow(rng), rng.u32(1..=2));
        let to = Location::new(SWITCHES, if tags.is_some() { entry } else { 1 });
        Packet { from: Location::new(1, entry), to, ..Packet::forwarded(&frame, 0) }
    });
    workload.options.tag_kind = tags.unwrap_or_default();
    let tagged = workload.compile().links.iter().filter(|link| !link.tags.is_empty()).count();
    assert_eq!(tagged as u64, if tags.is_some() { SWITCHES - 1 } else { 0 });
    workload
}
