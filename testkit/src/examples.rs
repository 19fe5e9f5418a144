//! The captures in `pcaps/`, which go with the policies in `examples/`.
//!
//! To add one, list it in [`captures`] and run `cargo run -p tagline-testkit --bin pcaps`.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::Frame;
use crate::pcap::{self, Record};

const SYN: u16 = 0x02;
const PUSH: u16 = 0x08;
const ACK: u16 = 0x10;
const FIN: u16 = 0x01;
const START: Duration = Duration::from_secs(1_700_000_000);

/// The checkout's `pcaps` folder.
pub fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../pcaps")
}

/// Each capture's file name and bytes.
pub fn captures() -> Vec<(&'static str, Vec<u8>)> {
    [("office.pcap", office())].map(|(name, traffic)| (name, pcap::encode(&traffic.0))).into()
}

fn office() -> Traffic {
    let [admin, alice, bob] = [10, 11, 12].map(|host| Ipv4Addr::new(10, 0, 1, host));
    let [web, resolver] = [20, 53].map(|host| Ipv4Addr::new(10, 0, 2, host));
    let (intranet, outside) = (Ipv4Addr::new(10, 0, 9, 9), Ipv4Addr::new(198, 51, 100, 7));
    let get = b"GET / HTTP/1.1\r\nHost: office.example\r\n\r\n";
    let page = b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nhello\n";
    let banner = b"SSH-2.0-example\r\n";

    let mut traffic = Traffic::default();
    for (desk, port) in [(admin, 40_000), (alice, 41_000), (bob, 42_000)] {
        traffic.push(Frame::arp(desk, resolver).macs(mac(desk), 0xffff_ffff_ffff));
        traffic.look_up((desk, port), resolver, "office.example", intranet);
        traffic.converse((desk, port + 1), (intranet, 80), (web, 8080), get, page);
        traffic.look_up((desk, port + 2), resolver, "www.example", outside);
        traffic.converse((desk, port + 3), (outside, 80), (outside, 80), get, page);
    }
    traffic.ping(alice, outside);
    traffic.converse((admin, 40_022), (web, 22), (web, 22), banner, banner);
    for (client, port) in [(bob, 22), (outside, 22), (outside, 23)] {
        for _attempt in 0..3 {
            traffic.push(between(client, web).tcp(50_000, port).tcp_flags(SYN).tcp_numbers(0, 0));
        }
    }
    traffic
}

type Socket = (Ipv4Addr, u16);

/// Frames a millisecond apart.
#[derive(Default)]
struct Traffic(Vec<Record>);

impl Traffic {
    fn push(&mut self, frame: Frame) {
        self.0.push(Record::new(START + Duration::from_millis(self.0.len() as u64), frame.build()));
    }

    fn ping(&mut self, from: Ipv4Addr, to: Ipv4Addr) {
        self.push(between(from, to).icmp(8).payload(*b"tagline!"));
        self.push(between(to, from).icmp(0).payload(*b"tagline!"));
    }

    /// A DNS query and its answer.
    fn look_up(&mut self, client: Socket, resolver: Ipv4Addr, name: &str, address: Ipv4Addr) {
        let labels = name.split('.').flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes()));
        let question: Vec<u8> = labels.chain([0, 0, 1, 0, 1]).collect();
        let query = [&[0, 1, 0x01, 0x00, 0, 1, 0, 0, 0, 0, 0, 0], &question[..]].concat();
        let record = [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4];
        let answer = [&[0, 1, 0x81, 0x80, 0, 1, 0, 1, 0, 0, 0, 0], &question[..], &record, &address.octets()];
        self.push(between(client.0, resolver).udp(client.1, 53).payload(query));
        self.push(between(resolver, client.0).udp(53, client.1).payload(answer.concat()));
    }

    /// A whole TCP connection, in which the client calls `called` and `server` answers.
    fn converse(&mut self, client: Socket, called: Socket, server: Socket, request: &[u8], reply: &[u8]) {
        let directions = [(client, called), (server, client)];
        let segments: [(usize, u16, &[u8]); 8] = [
            (0, SYN, b""),
            (1, SYN | ACK, b""),
            (0, ACK, b""),
            (0, PUSH | ACK, request),
            (1, PUSH | ACK, reply),
            (0, FIN | ACK, b""),
            (1, FIN | ACK, b""),
            (0, ACK, b""),
        ];
        let mut sent = [0; 2];
        for (side, flags, payload) in segments {
            let (from, to) = directions[side];
            let segment = between(from.0, to.0).tcp(from.1, to.1).tcp_flags(flags).payload(payload);
            self.push(segment.tcp_numbers(sent[side], sent[1 - side]));
            sent[side] += payload.len() as u32 + u32::from(flags & (SYN | FIN) != 0);
        }
    }
}

fn between(from: Ipv4Addr, to: Ipv4Addr) -> Frame {
    Frame::ip4(from, to).macs(mac(from), mac(to))
}

fn mac(host: Ipv4Addr) -> u64 {
    0x0200_0000_0000 | u64::from(host.to_bits())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::fs;

    use super::*;

    #[test]
    fn the_committed_captures_are_the_generated_ones() {
        let committed: BTreeMap<_, _> = fs::read_dir(folder())
            .unwrap()
            .map(|entry| entry.unwrap())
            .map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap()))
            .collect();
        let generated = captures().into_iter().map(|(name, bytes)| (name.into(), bytes)).collect();
        assert!(committed == generated, "run `cargo run -p tagline-testkit --bin pcaps`");
    }
}
