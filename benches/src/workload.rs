//! A policy, and packets that each know how they must come out.

use std::collections::BTreeSet;
use std::iter::repeat_with;
use std::sync::Arc;

use fastrand::Rng;
use tagline_compiler::tables::Network;
use tagline_compiler::{Location, Options, Program};
use tagline_dataplane::{Datapath, DatapathOptions, Egress, Engine, Input};
use tagline_testkit::Frame;

/// Too many for a branch predictor to learn.
pub const PACKETS: usize = 1 << 16;

pub struct Packet {
    pub from: Location,
    pub frame: Vec<u8>,
    pub to: Location,
    pub leaves_as: Vec<u8>,
}

impl Packet {
    /// It arrives at port 1 of switch 1, and must leave unchanged by `port`.
    pub fn forwarded(frame: &Frame, port: u32) -> Self {
        Self::rewritten(frame, frame, port)
    }

    pub fn rewritten(before: &Frame, after: &Frame, port: u32) -> Self {
        let (from, to) = (Location::new(1, 1), Location::new(1, port));
        Self { from, frame: before.build(), to, leaves_as: after.build() }
    }
}

pub struct Workload {
    policy: String,
    pub options: Options,
    packets: Vec<Packet>,
    ports: Vec<Location>,
}

impl Workload {
    pub fn new(policy: impl Into<String>, packet: impl FnMut() -> Packet) -> Self {
        let packets: Vec<_> = repeat_with(packet).take(PACKETS).collect();
        let ports = Vec::from_iter(packets.iter().map(|packet| packet.from).collect::<BTreeSet<_>>());
        Self { policy: policy.into(), options: Options::default(), packets, ports }
    }

    pub fn compile(&self) -> Network {
        let program = Program::parse("bench.kat", &self.policy, &self.options);
        program.and_then(|program| program.compile()).unwrap_or_else(|error| panic!("{error}"))
    }

    pub fn datapath(&self, network: Arc<Network>) -> Datapath {
        Datapath::new(network, &self.ports, &DatapathOptions::default()).unwrap()
    }

    pub fn inputs(&self, datapath: &Datapath) -> Vec<Input<'_>> {
        let inputs = self.packets.iter().map(|packet| Input {
            frame: &packet.frame,
            original_length: packet.frame.len() as u32,
            at: datapath.ingress(packet.from).unwrap(),
        });
        inputs.collect()
    }

    /// Asserts that each packet leaves once, by its port and with its bytes.
    pub fn check(&self) {
        let datapath = self.datapath(self.compile().into());
        let mut copies = vec![0; PACKETS];
        Engine::new(&datapath).process(&datapath, &self.inputs(&datapath), |outputs| {
            for (egress, queue) in outputs.queues() {
                for descriptor in queue {
                    let packet = &self.packets[descriptor.input()];
                    assert_eq!(datapath.egresses()[egress.index()], Egress::Port(packet.to));
                    assert_eq!(outputs.frame(descriptor), packet.leaves_as);
                    copies[descriptor.input()] += 1;
                }
            }
        });
        assert_eq!(copies.iter().position(|&count| count != 1), None, "this packet did not leave once");
    }
}

/// TCP over IPv4, with random addresses and ports.
pub fn any_flow(rng: &mut Rng) -> Frame {
    Frame::ip4(rng.u32(..), rng.u32(..)).tcp(rng.u16(..), rng.u16(..))
}
