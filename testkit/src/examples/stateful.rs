//! The captures for the examples with history and variables.

use std::net::Ipv4Addr;

use super::{SYN, Traffic, between, host};

const ALLOW: u16 = 7001;
const DENY: u16 = 7002;
const VOICE: u8 = 46;

pub(super) fn captures() -> Vec<(&'static str, Traffic)> {
    let (calls, words, visits, [first, second, third]) = (calls(), words(), visits(), moves());
    let outside = Traffic(
        calls.0.iter().filter(|record| !calls.sent_by(host(1)).0.contains(record)).cloned().collect(),
    );
    vec![
        ("firewall-inside.pcap", calls.sent_by(host(1))),
        ("firewall-outside.pcap", outside),
        ("learning-1.pcap", first),
        ("learning-2.pcap", second),
        ("learning-3.pcap", third),
        ("authorization-server.pcap", words.sent_by(host(1))),
        ("authorization-alice.pcap", words.sent_by(host(2))),
        ("authorization-bob.pcap", words.sent_by(host(3))),
        ("permission-desk.pcap", visits.sent_by(host(1))),
        ("permission-guest.pcap", visits.sent_by(host(2))),
        ("quota.pcap", datagrams([(host(2), 0); 8], 1000)),
        ("round-robin.pcap", datagrams([(host(100), 0); 7], 64)),
        (
            "latency-budget.pcap",
            datagrams([2, 3].map(|to| [VOICE, VOICE, 0].map(|dscp| (host(to), dscp))).concat(), 200),
        ),
        ("service-chain.pcap", chained()),
        ("split-merge.pcap", datagrams([4, 5, 8].map(|rate| (host(2), rate)), 64)),
    ]
}

/// Frames of one length from host 1, each with its destination and DSCP.
fn datagrams(each: impl IntoIterator<Item = (Ipv4Addr, u8)>, length: usize) -> Traffic {
    const HEADERS: usize = 42;
    let mut traffic = Traffic::default();
    for (to, dscp) in each {
        traffic.push(
            between(host(1), to).traffic_class(dscp, 0).udp(40_000, 5000).payload(vec![0; length - HEADERS]),
        );
    }
    traffic
}

/// Host 2 knocks before it is called, and host 4 without ever being.
fn calls() -> Traffic {
    let ([inside, web, peer, stranger], mut traffic) = ([1, 2, 3, 4].map(host), Traffic::default());
    traffic.push(between(web, inside).tcp(50_000, 22).tcp_flags(SYN));
    traffic.browse((inside, 40_000), web);
    traffic.ping(inside, peer);
    traffic.push(between(inside, peer).udp(40_000, 5000));
    traffic.push(between(stranger, inside).tcp(50_000, 22).tcp_flags(SYN));
    traffic
}

/// What arrives at each of three ports, as host 2 moves from the second to the third.
fn moves() -> [Traffic; 3] {
    let ([stayer, mover], mut traffic) = ([1, 2].map(host), Traffic::default());
    traffic.ping(stayer, mover);
    traffic.ping(stayer, mover);
    traffic.ping(mover, stayer);
    let mut before = traffic.sent_by(mover);
    let after = Traffic(before.0.split_off(2));
    [traffic.sent_by(stayer), before, after]
}

fn words() -> Traffic {
    let ([server, alice, bob], mut traffic) = ([1, 2, 3].map(host), Traffic::default());
    let word = |to, port| between(server, to).udp(700, port);
    traffic.push(word(bob, DENY));
    traffic.push(word(alice, ALLOW));
    traffic.push(between(alice, bob).icmp(8));
    traffic.push(word(bob, ALLOW));
    traffic.push(word(alice, ALLOW));
    traffic.ping(alice, bob);
    traffic.push(word(alice, DENY));
    traffic.push(between(alice, bob).icmp(8));
    traffic
}

fn visits() -> Traffic {
    let ([desk, guest, printer], mut traffic) = ([1, 2, 3].map(host), Traffic::default());
    let job = || between(guest, printer).udp(40_000, 631);
    traffic.push(job());
    for (from, to) in [(40_000, ALLOW), (700, ALLOW), (700, DENY)] {
        traffic.push(between(desk, guest).udp(from, to));
        traffic.push(job());
    }
    traffic
}

fn chained() -> Traffic {
    let ([client, server], mut traffic) = ([1, 2].map(host), Traffic::default());
    traffic.browse((client, 40_000), server);
    traffic.push(between(client, server).tcp(40_001, 23).tcp_flags(SYN));
    traffic.sent_by(client)
}
