//! Counters by entry and exit, on networks of the Topology Zoo.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use tagline_testkit::{Frame, Rng, pcap, shared};

use crate::sandbox::Sandbox;

/// Sends frames from every switch to `exits` and to some others. `query` names the counter of a pair, if it has one.
fn assert_counts(
    graph: &str,
    switches: u32,
    counting: &str,
    exits: &[u32],
    query: impl Fn(u32, u32) -> Option<String>,
) {
    let Some(graph) = shared(&format!("data/zoo/{graph}.graphml")) else { return };
    let sandbox = Sandbox::new(&format!("topology {graph:?}\npolicy route; (id + {counting})"));
    let pairs = (1..=switches).flat_map(|entry| (1..=switches).map(move |exit| (entry, exit)));
    let mut queries = BTreeMap::from_iter(pairs.filter_map(|(entry, exit)| Some((query(entry, exit)?, 0))));
    let (mut rng, mut outputs, mut line) = (Rng::with_seed(3), BTreeMap::new(), String::from("replay"));
    for entry in 1..=switches {
        let (mut frames, others) = (Vec::new(), [(); 3].map(|()| rng.u32(1..=switches)));
        for &exit in exits.iter().chain(&others) {
            // The source address says nothing of the entry.
            let [from, to] =
                [rng.u32(1..=switches), exit].map(|host| Ipv4Addr::from_bits(0x0a00_0000 + host));
            let count = rng.usize(1..=3);
            frames.extend(vec![Frame::ip4(from, to).udp(5000, 7).build(); count]);
            *outputs.entry(format!("{exit}@1")).or_insert(0) += count;
            if let Some(name) = query(entry, exit) {
                *queries.get_mut(&name).unwrap() += count;
            }
        }
        pcap::write(sandbox.path(format!("{entry}.pcap")), &pcap::records(frames));
        line += &format!(" {entry}@1={entry}.pcap");
    }
    let report = sandbox.json(&line);
    assert_eq!(report["outputs"], serde_json::json!(outputs));
    assert_eq!(report["queries"].as_object().unwrap().len(), queries.len());
    for (name, count) in queries {
        assert_eq!(report["queries"][&name]["packets"], count, "{name}");
    }
}

fn assert_counts_every_pair(graph: &str, switches: u32) {
    let counting = format!(
        "for i in 1..{switches} do for j in 1..{switches} do
           (ever(start and switch = i) and switch = j and port = 1; port := query(\"pair\", i, j))"
    );
    let exits = Vec::from_iter(1..=switches);
    assert_counts(graph, switches, &counting, &exits, |entry, exit| Some(format!("pair-{entry}-{exit}")));
}

fn assert_counts_every_entry(graph: &str, switches: u32) {
    let counting = format!(
        "for i in 1..{switches} do (ever(start and switch = i) and at(h7); port := query(\"from\", i))"
    );
    assert_counts(graph, switches, &counting, &[7], |entry, exit| {
        (exit == 7).then(|| format!("from-{entry}"))
    });
}

#[test]
fn abilene_counts_every_pair_and_every_entry() {
    assert_counts_every_pair("Abilene", 11);
    assert_counts_every_entry("Abilene", 11);
}

#[test]
fn cogentco_counts_every_pair() {
    assert_counts_every_pair("Cogentco", 197);
}

#[test]
fn kdl_counts_every_entry_at_one_exit() {
    assert_counts_every_entry("Kdl", 754);
}
