//! Just enough OpenFlow 1.3 to hear a bridge's packet-ins, independent of the product's codec.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use tagline_testkit::netns::PATIENCE;
use tagline_testkit::ovs::Ovs;

const HELLO: u8 = 0;
const ECHO_REQUEST: u8 = 2;
const ECHO_REPLY: u8 = 3;
const SET_CONFIG: u8 = 9;
const PACKET_IN: u8 = 10;
const BARRIER_REQUEST: u8 = 20;
const BARRIER_REPLY: u8 = 21;
const MATCH_OFFSET: usize = 16;

pub struct Listener(UnixStream);

pub struct PacketIn {
    pub in_port: u32,
    pub metadata: u64,
    pub frame: Vec<u8>,
}

impl Listener {
    pub fn new(ovs: &Ovs, bridge: &str, matches_fragments: bool) -> Self {
        let mut listener = Self(UnixStream::connect(ovs.file(format!("{bridge}.mgmt"))).unwrap());
        listener.0.set_read_timeout(Some(PATIENCE)).unwrap();
        listener.send(HELLO, &[]);
        listener.send(SET_CONFIG, &[0, if matches_fragments { 3 } else { 0 }, 0xff, 0xff]);
        listener.drain();
        listener
    }

    fn send(&mut self, kind: u8, body: &[u8]) {
        self.0.write_all(&[&[4, kind, 0, 8 + body.len() as u8, 0, 0, 0, 0], body].concat()).unwrap();
    }

    /// The packet-ins that the bridge has sent so far.
    pub fn drain(&mut self) -> Vec<PacketIn> {
        self.send(BARRIER_REQUEST, &[]);
        let mut heard = Vec::new();
        loop {
            let mut header = [0; 8];
            self.0.read_exact(&mut header).unwrap();
            let mut body = vec![0; number(&header[2..4]) as usize - 8];
            self.0.read_exact(&mut body).unwrap();
            match header[1] {
                BARRIER_REPLY => return heard,
                ECHO_REQUEST => self.send(ECHO_REPLY, &body),
                PACKET_IN => heard.push(parse(&body[MATCH_OFFSET..])),
                _ => {}
            }
        }
    }
}

fn parse(from_match: &[u8]) -> PacketIn {
    let length = number(&from_match[2..4]) as usize;
    let frame = from_match[length.next_multiple_of(8) + 2..].to_vec();
    let (mut packet_in, mut fields) = (PacketIn { in_port: 0, metadata: 0, frame }, &from_match[4..length]);
    while let [class_high, class_low, field, length, rest @ ..] = fields {
        let (value, later) = rest.split_at(usize::from(*length));
        match (class_high, class_low, field >> 1) {
            (0x80, 0, 0) => packet_in.in_port = number(value) as u32,
            (0x80, 0, 2) => packet_in.metadata = number(value),
            _ => {}
        }
        fields = later;
    }
    packet_in
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}
