//! Tells what a packet-in stands for.

use tagline_compiler::Location;
use tagline_compiler::tables::{Arrival, Destination, Link, Network, Sink, SinkId};

use super::register::Register;

/// The pipes that a packet-in from a lowered flow stands for, each with its copy's bytes.
///
/// `at` is the switch and the packet-in's `in_port`, and `metadata` is 0 if the packet-in has none. A switch with
/// several tables names the pipe in the metadata. Any other sends the frame once, as it came, and the switch's
/// tables are run on it here.
pub fn read_packet_in(
    network: &Network,
    at: Location,
    metadata: u64,
    frame: &[u8],
) -> Vec<(SinkId, Vec<u8>)> {
    read_pipes(network, network.link_to(at), at, metadata, frame)
}

/// The same, for a caller that knows the link that ends at the port.
pub(crate) fn read_pipes(
    network: &Network,
    link: Option<&Link>,
    at: Location,
    metadata: u64,
    frame: &[u8],
) -> Vec<(SinkId, Vec<u8>)> {
    let pipe = |to| match to {
        Destination::Sink(sink) if matches!(network.sinks.get(sink.0 as usize), Some(Sink::Pipe(_))) => {
            Some(sink)
        }
        _ => None,
    };
    if let Some(port) = Register::Port.read(metadata) {
        return pipe(Destination::from_value(port)).map(|pipe| (pipe, frame.to_vec())).into_iter().collect();
    }
    let (Some(switch), Some(arrival)) = (network.switch(at.switch), read_arrival(link, at, metadata, frame))
    else {
        return Vec::new();
    };
    let outputs = switch.process(network, arrival).outputs;
    outputs.into_iter().filter_map(|output| Some((pipe(output.to)?, output.frame))).collect()
}

/// Whether a packet-in holds the copy for one pipe, rather than the frame as it came.
pub(crate) fn names_pipe(metadata: u64) -> bool {
    Register::Port.read(metadata).is_some()
}

/// The arrival that a packet-in with the frame as it came stands for. `link` is one that ends at the port.
pub(crate) fn read_arrival(
    link: Option<&Link>,
    at: Location,
    metadata: u64,
    frame: &[u8],
) -> Option<Arrival> {
    let (tag, frame) = match (link.is_some_and(|link| !link.tags.is_empty()), frame.get(12..16)) {
        (false, _) => (0, frame.to_vec()),
        _ if Register::WasTagged.read(metadata) == Some(1) => {
            (Register::Tag.read(metadata).unwrap_or(0) as u32, frame.to_vec())
        }
        (true, Some(&[0x81, 0x00, high, low])) => {
            (u32::from(u16::from_be_bytes([high, low]) & 0xfff), [&frame[..12], &frame[16..]].concat())
        }
        (true, _) => return None,
    };
    Some(Arrival::new(at, frame, tag))
}
