//! The codec against messages that others wrote: Ryu's samples, and captures of hardware.

#![allow(clippy::single_range_in_vec_init, reason = "they are lists of ranges")]

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command as Program;

use serde_json::Value;
use tagline_compiler::PortNo;
use tagline_testkit::{Rng, shared, skip};

use super::bytes::Reader;
use super::*;
use crate::flow::{Action, Group, MatchField};

fn version_of(bytes: &[u8]) -> Version {
    if bytes[0] == 1 { Version::V1_0 } else { Version::V1_3 }
}

fn read(bytes: &[u8]) -> Result<Message, Malformed> {
    Message::read(version_of(bytes), Header::read(bytes)?, &bytes[HEADER_LEN..])
}

fn items(bytes: &[u8]) -> Vec<u8> {
    let Ok(Message::Part { items, .. }) = read(bytes) else { panic!("it is no list") };
    items
}

/// A sample's bytes, and what its authors say that they mean.
fn sample(folder: &Path, name: &str) -> (Vec<u8>, Value) {
    let path =
        folder.join(if name.starts_with('1') { "of10" } else { "of13" }).join(format!("{name}.packet"));
    let meaning: Value =
        serde_json::from_slice(&fs::read(path.with_extension("packet.json")).unwrap()).unwrap();
    (fs::read(path).unwrap(), meaning.as_object().unwrap().values().next().unwrap().clone())
}

fn written(request: Request<'_>, like: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    request.write(version_of(like), Header::read(like).unwrap().xid, &mut bytes).unwrap();
    bytes
}

#[test]
fn requests_have_the_samples_bytes() {
    let Some(folder) = shared("data/openflow") else { return };
    let group = Group { id: 1, buckets: vec![vec![Action::Output(2)]] };
    for (name, request, differing) in [
        ("1-5-features_request", Request::Features, &[][..]),
        ("4-5-ofp_features_request", Request::Features, &[]),
        ("4-17-ofp_barrier_request", Request::Barrier, &[]),
        ("4-14-ofp_echo_reply", Request::EchoReply(b"hoge"), &[]),
        ("4-24-ofp_desc_request", Request::Description, &[]),
        ("4-31-ofp_group_features_request", Request::GroupFeatures, &[]),
        ("4-33-ofp_group_desc_request", Request::Groups, &[]),
        ("4-53-ofp_port_desc_request", Request::Ports, &[]),
        // The sample asks for one table, and for a part of each frame.
        ("4-11-ofp_flow_stats_request", Request::Flows { cookie_bits: 0 }, &[16..17]),
        ("4-7-ofp_set_config", Request::Configure { matches_fragments: false }, &[10..12]),
        // Its bucket has a weight and watches a port, and its output has a length.
        ("4-21-ofp_group_mod", Request::Group(Command::Add, &group), &[18..28, 40..42]),
    ] {
        let (mut expected, _) = sample(&folder, name);
        let bytes = written(request, &expected);
        differing.iter().for_each(|range| expected[range.clone()].copy_from_slice(&bytes[range.clone()]));
        assert_eq!(bytes, expected, "{name}");
    }
}

#[test]
fn answers_mean_what_the_samples_say() {
    let Some(folder) = shared("data/openflow") else { return };
    let sample = |name| sample(&folder, name);
    for (name, ports) in [("4-6-ofp_features_reply", &[][..]), ("1-6-ofp_switch_features", &[7, 6])] {
        let (bytes, meaning) = sample(name);
        let Ok(Message::Features(features)) = read(&bytes) else { panic!("{name}") };
        assert_eq!(
            [&meaning["datapath_id"], &meaning["n_tables"]],
            [features.datapath_id, features.tables.into()]
        );
        assert!(features.ports.iter().map(|port| port.0).eq(ports.iter().copied()));
    }
    for (name, port) in [("4-4-ofp_packet_in", 6), ("1-4-ofp_packet_in", 99)] {
        let (bytes, meaning) = sample(name);
        let Ok(Message::PacketIn(packet)) = read(&bytes) else { panic!("{name}") };
        assert_eq!((packet.port.0, packet.cookie), (port, meaning["cookie"].as_u64()));
        assert_eq!((packet.frame.len(), &packet.frame[12..14]), (42, &[8, 6][..]));
    }
    let count = Count { packets: 1, bytes: 86 };
    assert_eq!(read(&sample("4-40-ofp_flow_removed").0), Ok(Message::FlowRemoved { cookie: 0, count }));
    assert_eq!(read(&sample("4-39-ofp_port_status").0), Ok(Message::Port { port: PortNo(7), exists: true }));
    assert!(matches!(
        read(&sample("4-15-ofp_error_msg").0),
        Ok(Message::Error(Refusal { kind: 2, code: 11, .. }))
    ));
    assert_eq!(description(&items(&sample("4-0-ofp_desc_reply").0)).unwrap(), ["mfr", "hw", "sw"]);
    assert_eq!(
        ports(Version::V1_3, &items(&sample("4-54-ofp_port_desc_reply").0)),
        Ok(vec![PortNo(7), PortNo(6)])
    );
    let group = Group { id: 1, buckets: vec![vec![Action::Output(2)]] };
    assert_eq!(groups(&items(&sample("4-34-ofp_group_desc_reply").0)), Ok(vec![group]));
    let (bytes, meaning) = sample("4-32-ofp_group_features_reply");
    assert_eq!(
        meaning["body"]["OFPGroupFeaturesStats"]["max_groups"][0],
        group_capacity(&items(&bytes)).unwrap()
    );

    let (bytes, meaning) = sample("4-12-ofp_flow_stats_reply");
    let entries = flows(Version::V1_3, &items(&bytes)).unwrap();
    assert_eq!(entries.len(), meaning["body"].as_array().unwrap().len());
    for (entry, said) in entries.iter().zip(meaning["body"].as_array().unwrap()) {
        let said =
            ["priority", "table_id", "packet_count", "byte_count"].map(|key| &said["OFPFlowStats"][key]);
        assert_eq!(said, [entry.priority.into(), entry.table.into(), entry.count.packets, entry.count.bytes]);
    }
    assert_eq!(entries[1].to_string(), "table=0,priority=65534,eth_type=0x0806,actions=...");

    let (bytes, meaning) = sample("4-56-ofp_table_features_reply");
    let tables = tables(&items(&bytes)).unwrap();
    assert_eq!(tables.len(), meaning["body"].as_array().unwrap().len());
    assert_eq!((tables[0].capacity, tables[0].metadata, tables[0].next_tables[0]), (1 << 24, u64::MAX, 1));
    assert!(tables[0].matches.as_ref().unwrap().contains_key(&MatchField::Icmpv6Type));
}

#[test]
fn every_field_reads_as_the_samples_say_and_writes_back() {
    let Some(folder) = shared("data/openflow") else { return };
    let (bytes, meaning) = sample(&folder, "4-60-ofp_flow_mod");
    let matches = oxm::read_match(&mut Reader(&bytes[48..])).unwrap();
    // It has all but `vlan_pcp` and Open vSwitch's two.
    assert!(!matches.is_whole && matches.known.fields().len() == MatchField::ALL.len() - 3);
    let said = meaning["match"]["OFPMatch"]["oxm_fields"].as_array().unwrap();
    for test in matches.known.fields() {
        let said = &said.iter().find(|said| said["OXMTlv"]["field"] == test.field.name()).unwrap()["OXMTlv"]
            ["value"];
        match said.as_str() {
            Some(address) => assert!(test.to_string().ends_with(address), "{test}"),
            None => assert_eq!(test.value, u128::from(said.as_u64().unwrap()) & test.mask),
        }
        let mut own = Vec::new();
        oxm::write_test(&mut own, *test);
        assert!(bytes.windows(own.len()).any(|window| window == own), "{test}");
    }
}

#[test]
fn the_newest_common_version_is_chosen() {
    let bitmap = |bits: u8| vec![0, 1, 0, 8, 0, 0, 0, bits];
    for (version, body, expected) in [
        (1, vec![], Some(Version::V1_0)),
        (1, vec![0xff; 3], Some(Version::V1_0)),
        (3, vec![], None),
        (4, vec![], Some(Version::V1_3)),
        (6, vec![], Some(Version::V1_3)),
        (6, bitmap(0b101_0010), Some(Version::V1_3)),
        (6, bitmap(0b100_0010), Some(Version::V1_0)),
        (6, bitmap(0b100_0000), None),
        (0, vec![], None),
    ] {
        assert_eq!(negotiate(Header::read(&[version, 0, 0, 8, 0, 0, 0, 0]).unwrap(), &body), expected);
    }
}

/// The messages in a capture, each direction of each connection in turn.
fn conversation(capture: PathBuf) -> Option<Vec<Vec<u8>>> {
    let filter = "tcp.len > 0 && !tcp.analysis.retransmission";
    let mut tshark = Program::new("tshark");
    tshark.arg("-r").arg(capture).args([
        "-Y",
        filter,
        "-Tfields",
        "-etcp.srcport",
        "-etcp.dstport",
        "-etcp.payload",
    ]);
    let output = tshark.output().inspect_err(|_| skip("it needs tshark")).ok()?;
    let mut streams = BTreeMap::<String, Vec<u8>>::new();
    for line in String::from_utf8(output.stdout).unwrap().lines() {
        let (ports, hex) = line.rsplit_once('\t').unwrap();
        let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        streams.entry(ports.into()).or_default().extend(bytes);
    }
    let message = |from: &mut Reader<'_>| Ok(from.take(Header::read(from.0)?.length)?.to_vec());
    Some(streams.values().flat_map(|stream| Reader(stream).each(message).unwrap()).collect())
}

#[test]
fn conversations_with_hardware_are_understood() {
    let Some(folder) = shared("data/captures") else { return };
    let (mut switches, mut flow_mods, mut entries, mut capacities) = (0, 0, 0, 0);
    for capture in ["of10_pf5240.pcap", "of10_p3295.pcap", "of10_7050q.pcapng"] {
        let Some(messages) = conversation(folder.join(capture)) else { return };
        for bytes in messages.iter().filter(|bytes| bytes[0] == 1) {
            match (read(bytes).unwrap(), bytes[1], bytes.get(9)) {
                (Message::Features(features), ..) => switches += usize::from(features.ports.len() > 1),
                (Message::Part { items, .. }, _, Some(1)) => {
                    entries += flows(Version::V1_0, &items).unwrap().len()
                }
                (Message::Part { items, .. }, _, Some(3)) => {
                    capacities += table_capacity(&items).unwrap().min(1)
                }
                (_, message::kind::FLOW_MOD, _) => {
                    // What another controller asked of this switch, said again in Tagline's words.
                    let parse = |bytes: &[u8]| {
                        let matches = v1_0::read_match(&mut Reader(&bytes[8..])).unwrap().known;
                        let actions = v1_0::read_actions(Reader(&bytes[72..]), &matches).unwrap();
                        (matches, actions.is_whole.then_some(actions.known))
                    };
                    let (matches, Some(instructions)) = parse(bytes) else { continue };
                    let entry = Entry {
                        matches: matches.clone(),
                        instructions: instructions.clone(),
                        ..Entry::default()
                    };
                    let own = written(
                        Request::Flow {
                            command: Command::Add,
                            entry: &entry,
                            reports_removal: false,
                            is_bundled: false,
                        },
                        bytes,
                    );
                    assert_eq!((own.len(), parse(&own)), (bytes.len(), (matches, Some(instructions))));
                    flow_mods += 1;
                }
                _ => {}
            }
        }
    }
    assert!(
        switches >= 2 && flow_mods >= 10 && entries >= 10 && capacities >= 1,
        "{switches} {flow_mods} {entries} {capacities}"
    );
}

#[test]
fn damaged_messages_cause_no_panic() {
    let folders = shared("data/openflow").into_iter().flat_map(|all| [all.join("of10"), all.join("of13")]);
    let files = folders.flat_map(|folder| fs::read_dir(folder).unwrap());
    let paths = files.map(|file| file.unwrap().path()).filter(|path| path.extension().unwrap() == "packet");
    let (mut rng, mut malformed) = (Rng::with_seed(1), 0);
    for original in fuzzing::samples().into_iter().chain(paths.map(|path| fs::read(path).unwrap())) {
        for _ in 0..100 {
            let mut bytes = original.clone();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(1..bytes.len().min(200));
                bytes[at] = [0, 1, 0xff, rng.u8(..)][rng.usize(..4)];
            }
            bytes.truncate(if rng.bool() { bytes.len() } else { rng.usize(HEADER_LEN..=bytes.len()) });
            fuzzing::read_as_everything(&bytes);
            fuzzing::read_as_everything(bytes.get(16..).unwrap_or_default());
            malformed += usize::from(read(&bytes).is_err());
        }
    }
    assert!(malformed > 100);
}
