//! Other people's captures, against their index and against tshark.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::process::Command;

use tagline_compiler::Field;
use tagline_testkit::shared;

use crate::sandbox::{Sandbox, WIRE, find_tool};

/// Each capture, and how many packets it has.
fn index() -> Option<Vec<(PathBuf, u64)>> {
    let index = shared("data/captures/INDEX.tsv")?;
    let text = fs::read_to_string(&index).unwrap();
    let rows = text.lines().skip(1).map(|line| line.split('\t').collect::<Vec<_>>());
    let captures: Vec<_> = rows.map(|row| (index.with_file_name(row[0]), row[1].parse().unwrap())).collect();
    assert!(!captures.is_empty());
    Some(captures)
}

#[test]
fn each_has_the_packets_that_the_index_gives() {
    let sandbox = Sandbox::new(WIRE);
    for (path, packets) in index().unwrap_or_default() {
        let path = path.display();
        assert_eq!(sandbox.json(&format!("replay '{path}' --out mapped"))["packets"], packets, "{path}");
        sandbox.json(&format!("cat '{path}' | replay - --out piped"));
        assert!(sandbox.files("mapped") == sandbox.files("piped"), "{path}");
    }
}

#[test]
fn each_field_and_timestamp_is_what_tshark_reads() {
    let Some(captures) = index().filter(|_| find_tool(&["tshark"], &["--version"]).is_some()) else { return };
    let sandbox = Sandbox::new("");
    for (path, _) in captures.into_iter().filter(|&(_, packets)| packets > 0) {
        let (packets, replay) = (dissect(&path), format!("replay '{}'", path.display()));
        for &field in Field::ALL.iter().filter(|field| field.is_optional()) {
            let mut expected = BTreeMap::<_, u64>::new();
            for packet in &packets {
                *expected
                    .entry(packet.field(field).map(|value| field.show(value).to_string()))
                    .or_default() += 1;
            }
            let mut policy = String::from("first {\n");
            for value in expected.keys().flatten() {
                writeln!(policy, "{field} = {value} -> port := query(\"{value}\"),").unwrap();
            }
            // Whatever its value, a field that is there equals 0 or does not.
            writeln!(policy, "not {field} = 0 and not {field} != 0 -> port := query(\"lacking\"),\n}}")
                .unwrap();
            sandbox.write("p.kat", policy);
            let report = sandbox.json(&replay);
            for (value, count) in expected {
                let value = value.as_deref().unwrap_or("lacking");
                assert_eq!(
                    report["queries"][value]["packets"],
                    count,
                    "{field} {value} in {}",
                    path.display()
                );
            }
        }
        sandbox.write("p.kat", WIRE);
        sandbox.json(&format!("{replay} --out out"));
        for (record, packet) in sandbox.records("out/1-2.pcap").iter().zip(&packets) {
            if let Some(time) = packet.text("frame.time_epoch", 0) {
                assert_eq!(
                    format!("{}.{:09}", record.time.as_secs(), record.time.subsec_nanos()),
                    time,
                    "{replay}"
                );
            }
            if packet.layers()[0] == "eth" {
                assert_eq!(Some(record.original_length.into()), packet.first("frame.len"), "{replay}");
            }
        }
    }
}

const TSHARK_FIELDS: &str = "frame.protocols frame.time_epoch frame.len eth.src eth.dst eth.type eth.len \
    sll.src.eth sll.pkttype sll.etype vlan.id vlan.priority vlan.etype vlan.len ieee8021ad.id ieee8021ad.priority \
    ieee8021ah.etype arp.src.proto_ipv4 arp.dst.proto_ipv4 ip.src ip.dst ip.cur_rt ip.proto ip.dsfield.dscp \
    ipv6.src ipv6.dst ipv6.tclass.dscp ipv6.nxt ipv6.hopopts.nxt ipv6.routing.nxt ipv6.fraghdr.nxt \
    ipv6.dstopts.nxt ah.next_header tcp.srcport tcp.dstport tcp.flags udp.srcport udp.dstport icmp.type icmpv6.type";

fn dissect(path: &Path) -> Vec<Dissection> {
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-T", "fields", "-r"]).arg(path);
    tshark.args(["ip.defragment", "ipv6.defragment"].map(|option| format!("-o{option}:FALSE")));
    let output = tshark.args(TSHARK_FIELDS.split(' ').map(|name| format!("-e{name}"))).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let packet =
        |line: &str| Dissection(TSHARK_FIELDS.split(' ').zip(line.split('\t').map(String::from)).collect());
    String::from_utf8(output.stdout).unwrap().lines().map(packet).collect()
}

/// What tshark found in one packet: each of its fields' values, outermost first.
struct Dissection(BTreeMap<&'static str, String>);

impl Dissection {
    fn layers(&self) -> Vec<&str> {
        self.0["frame.protocols"].split(':').filter(|&layer| layer != "ethertype").collect()
    }

    fn text(&self, name: &str, index: usize) -> Option<&str> {
        self.0[name].split(',').nth(index).filter(|text| !text.is_empty())
    }

    fn nth(&self, name: &str, index: usize) -> Option<u128> {
        let text = self.text(name, index)?;
        let hex = || u128::from_str_radix(&text.trim_start_matches("0x").replace(':', ""), 16);
        let ip4 = |_| text.parse::<Ipv4Addr>().map(|address| address.to_bits().into());
        let ip6 = |_| text.parse::<Ipv6Addr>().map(Ipv6Addr::to_bits);
        Some(text.parse().or_else(ip4).or_else(ip6).or_else(|_| hex()).unwrap())
    }

    fn first(&self, name: &str) -> Option<u128> {
        self.nth(name, 0)
    }

    /// A field of the last of `layers`, past those of earlier layers of its kind.
    fn of_last(&self, layers: &[&str], name: &str) -> Option<u128> {
        self.nth(name, layers.iter().filter(|&layer| Some(layer) == layers.last()).count() - 1)
    }

    /// The language's field, from the outermost headers.
    fn field(&self, field: Field) -> Option<u128> {
        let layers = self.layers();
        let is_tag = |layer: &&&str| ["vlan", "ieee8021ad"].contains(layer);
        let is_extension = |layer: &&&str| layer.starts_with("ipv6.") || **layer == "ah";
        let link_end = usize::from(!layers[0].starts_with("ip"));
        let (link, rest) = layers.split_at(link_end + layers[link_end..].iter().take_while(is_tag).count());
        let network = rest.first().copied().unwrap_or_default();
        let extensions =
            if network == "ipv6" { rest[1..].iter().take_while(is_extension).count() } else { 0 };
        let transport = rest.get(1 + extensions).copied().filter(|_| network.starts_with("ip"));
        let outer_tag = |name| link.get(1).and_then(|tag| self.first(&format!("{tag}.{name}")));
        match (field, network, transport.unwrap_or_default()) {
            (Field::EthDst, ..) if layers[0] == "eth" => self.first("eth.dst"),
            (Field::EthSrc, ..) if layers[0] == "eth" => self.first("eth.src"),
            (Field::EthDst, ..) => {
                Some(if self.first("sll.pkttype") == Some(1) { field.all_ones() } else { 0 })
            }
            (Field::EthSrc, ..) => self.first("sll.src.eth").or(Some(0)),
            (Field::VlanId, ..) => outer_tag("id").or(Some(Field::NO_VLAN)),
            (Field::VlanPcp, ..) => outer_tag("priority").or(Some(0)),
            (Field::EthTyp, ..) => match (link.last().copied(), network) {
                (Some("eth"), _) => self.first("eth.len").or(self.first("eth.type")),
                (Some("vlan"), _) => self.of_last(link, "vlan.etype").or(self.first("vlan.len")),
                (Some("ieee8021ad"), _) => self.of_last(link, "ieee8021ah.etype"),
                (Some("sll"), _) => self.first("sll.etype"),
                (_, "ip") => Some(0x0800),
                (_, "ipv6") => Some(0x86dd),
                _ => Some(0),
            },
            (Field::Ip4Src, "arp", _) => self.first("arp.src.proto_ipv4"),
            (Field::Ip4Dst, "arp", _) => self.first("arp.dst.proto_ipv4"),
            (Field::Ip4Src, "ip", _) => self.first("ip.src"),
            // Under a source route, tshark's `ip.dst` is the route's end and not the header's field.
            (Field::Ip4Dst, "ip", _) => self.first("ip.cur_rt").or(self.first("ip.dst")),
            (Field::IpDscp, "ip", _) => self.first("ip.dsfield.dscp"),
            (Field::IpProto, "ip", _) => self.first("ip.proto"),
            (Field::Ip6Src, "ipv6", _) => self.first("ipv6.src"),
            (Field::Ip6Dst, "ipv6", _) => self.first("ipv6.dst"),
            (Field::IpDscp, "ipv6", _) => self.first("ipv6.tclass.dscp"),
            (Field::IpProto, "ipv6", _) => match rest[extensions] {
                "ah" => self.of_last(&rest[..=extensions], "ah.next_header"),
                last => self.of_last(&rest[..=extensions], &format!("{last}.nxt")),
            },
            (Field::SrcPort, _, layer @ ("tcp" | "udp")) => self.first(&format!("{layer}.srcport")),
            (Field::DstPort, _, layer @ ("tcp" | "udp")) => self.first(&format!("{layer}.dstport")),
            (Field::TcpFlags, _, "tcp") => self.first("tcp.flags"),
            (Field::IcmpType, "ip", "icmp") => self.first("icmp.type"),
            (Field::IcmpType, "ipv6", "icmpv6") => self.first("icmpv6.type"),
            _ => None,
        }
    }
}
