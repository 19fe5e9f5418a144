//! The captures in `pcaps/`, which go with the policies in `examples/`.
//!
//! To add one, list it in [`captures`] and run `cargo run -p tagline-testkit --example pcaps`.

mod stateful;

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::Frame;
use crate::pcap::{self, Record};

const SYN: u16 = 0x02;
const PUSH: u16 = 0x08;
const ACK: u16 = 0x10;
const FIN: u16 = 0x01;
const GET: &[u8] = b"GET / HTTP/1.1\r\nHost: office.example\r\n\r\n";
const PAGE: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nhello\n";
const START: Duration = Duration::from_secs(1_700_000_000);

/// The checkout's `pcaps` folder.
pub fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../pcaps")
}

/// Each capture's file name and bytes.
pub fn captures() -> Vec<(&'static str, Vec<u8>)> {
    let (flooding, congestion, tenants) = (flooding(), congestion(), tenants());
    let all = [
        ("office.pcap", office()),
        ("simple-path.pcap", steered().sent_by(host(1))),
        ("slice-isolation.pcap", leaking()),
        ("physical-isolation.pcap", wandering().sent_by(host(1))),
        ("ddos-sources-1.pcap", flooding.sent_by(host(1))),
        ("ddos-sources-2.pcap", flooding.sent_by(host(2))),
        ("ddos-sources-3.pcap", flooding.sent_by(host(3))),
        ("congested-link-west.pcap", congestion.sent_by(host(1))),
        ("congested-link-east.pcap", congestion.sent_by(host(2))),
        ("slices-red.pcap", tenants.sent_by(host(1))),
        ("slices-blue.pcap", tenants.sent_by(host(3))),
        ("waypoint-client.pcap", visits(host(1))),
        ("waypoint-guest.pcap", visits(host(2))),
    ];
    all.into_iter()
        .chain(stateful::captures())
        .map(|(name, traffic)| (name, pcap::encode(&traffic.0)))
        .collect()
}

/// The address of an example network's Nth host.
fn host(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 0, number)
}

fn steered() -> Traffic {
    let ([client, printer, server], mut traffic) = ([1, 2, 3].map(host), Traffic::default());
    traffic.browse((client, 40_000), server);
    traffic.browse((client, 40_001), printer);
    traffic.ping(client, server);
    traffic
}

fn leaking() -> Traffic {
    let ([desk, server], mut traffic) = ([1, 2].map(host), Traffic::default());
    for (vlan, port, count) in [(10, 5000, 4), (20, 5000, 4), (10, 631, 3), (20, 514, 2), (20, 631, 1)] {
        for _ in 0..count {
            traffic.push(between(desk, server).vlan(vlan, 0).udp(40_000, port).payload(*b"tagline!"));
        }
    }
    traffic
}

fn wandering() -> Traffic {
    let ([clerk, ledger, archive], mut traffic) = ([1, 2, 3].map(host), Traffic::default());
    traffic.browse((clerk, 40_000), ledger);
    traffic.ping(clerk, archive);
    traffic.ping(clerk, archive);
    traffic
}

/// Host 1 is a customer of host 4. Hosts 2 and 3 attack it under forged addresses, the customer's among them.
fn flooding() -> Traffic {
    let (victim, mut traffic) = (host(4), Traffic::default());
    traffic.browse((host(1), 40_000), victim);
    traffic.ping(host(2), host(1));
    for (attacker, count) in [(host(2), 40), (host(3), 12)] {
        for forged in (1..=count).map(host) {
            traffic.push(
                Frame::ip4(forged, victim).macs(mac(attacker), mac(victim)).tcp(50_000, 80).tcp_flags(SYN),
            );
        }
    }
    traffic
}

fn congestion() -> Traffic {
    let ([west, east, near_west, near_east], mut traffic) = ([1, 2, 3, 4].map(host), Traffic::default());
    traffic.browse((west, 40_000), east);
    traffic.ping(west, near_west);
    traffic.ping(east, near_east);
    traffic
}

fn tenants() -> Traffic {
    let ([red1, red2, blue1, blue2], mut traffic) = ([1, 2, 3, 4].map(host), Traffic::default());
    traffic.push(Frame::arp(red1, red2).macs(mac(red1), 0xffff_ffff_ffff));
    traffic.ping(red1, red2);
    traffic.ping(red1, blue2);
    traffic.browse((blue1, 40_000), blue2);
    traffic.ping(blue1, red2);
    traffic
}

/// What a host sends as it pings host 3, fetches a page from it, and tries its telnet port.
fn visits(visitor: Ipv4Addr) -> Traffic {
    let (server, mut traffic) = (host(3), Traffic::default());
    traffic.ping(visitor, server);
    traffic.browse((visitor, 40_000), server);
    traffic.push(between(visitor, server).tcp(40_001, 23).tcp_flags(SYN));
    traffic.sent_by(visitor)
}

fn office() -> Traffic {
    let [admin, alice, bob] = [10, 11, 12].map(|host| Ipv4Addr::new(10, 0, 1, host));
    let [web, resolver] = [20, 53].map(|host| Ipv4Addr::new(10, 0, 2, host));
    let (intranet, outside) = (Ipv4Addr::new(10, 0, 9, 9), Ipv4Addr::new(198, 51, 100, 7));
    let banner = b"SSH-2.0-example\r\n";

    let mut traffic = Traffic::default();
    for (desk, port) in [(admin, 40_000), (alice, 41_000), (bob, 42_000)] {
        traffic.push(Frame::arp(desk, resolver).macs(mac(desk), 0xffff_ffff_ffff));
        traffic.look_up((desk, port), resolver, "office.example", intranet);
        traffic.converse((desk, port + 1), (intranet, 80), (web, 8080), GET, PAGE);
        traffic.look_up((desk, port + 2), resolver, "www.example", outside);
        traffic.browse((desk, port + 3), outside);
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

    fn sent_by(&self, host: Ipv4Addr) -> Self {
        let is_sent = |record: &&Record| record.frame[6..12] == mac(host).to_be_bytes()[2..];
        Self(self.0.iter().filter(is_sent).cloned().collect())
    }

    /// A page from port 80: five frames from the client, and three from the server.
    fn browse(&mut self, client: Socket, server: Ipv4Addr) {
        self.converse(client, (server, 80), (server, 80), GET, PAGE);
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
        assert!(committed == generated, "run `cargo run -p tagline-testkit --example pcaps`");
    }
}
