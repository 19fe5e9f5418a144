//! State tags on the wire, and hosts' own labels and tags.

use tagline_testkit::pcap::{self, Record};
use tagline_testkit::{Frame, Rng, random_whole_frame};

use crate::sandbox::{Sandbox, find_tool, udp};

/// What enters at 1@1 leaves at 3@1, and what enters at 1@2 or 3@4 leaves at 3@2. Only the tags can tell.
const SORTER: &str = "
    topology { link 1@3 -- 2@1  link 2@2 -- 3@3 }
    policy first {
      switch = 1 -> port := 3,
      switch = 2 -> port := 2,
      ever(start and at(1@1)) -> port := 1,
      true -> port := 2,
    }";

/// Replays frames that enter at one port, and gives those that each of these ports sent.
fn replay<const N: usize>(
    kind: &str,
    entry: &str,
    frames: &[Vec<u8>],
    ports: [&str; N],
) -> [Vec<Vec<u8>>; N] {
    let sandbox = Sandbox::with_input(SORTER, &pcap::records(frames.to_vec()));
    sandbox.expect(0, &format!("replay {entry}=in.pcap --tags {kind} --links --out out"));
    ports.map(|port| {
        let file = sandbox.path(format!("out/{port}.pcap"));
        let records = if file.exists() { pcap::read(file) } else { Vec::new() };
        records.into_iter().map(|Record { frame, .. }| frame).collect()
    })
}

fn labelled(ether_type: u16, labels: &[u32]) -> Frame {
    let entries =
        (1..).zip(labels).map(|(depth, label)| label << 12 | u32::from(depth == labels.len()) << 8 | 64);
    let stack = entries.flat_map(u32::to_be_bytes);
    Frame::ethernet(ether_type).payload(Vec::from_iter(stack.chain(udp(7).split_off(14))))
}

#[test]
fn a_hosts_own_labels_and_tags_are_not_state_and_arrive_unchanged() {
    let mut rng = Rng::with_seed(1);
    let mut frames = Vec::from_iter((0..200).map(|_| random_whole_frame(&mut rng)));
    for number in 0..40 {
        let plain = || Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).udp(5000, 7);
        frames.extend(
            [
                labelled(0x8847, &[number.into()]),
                labelled(0x8847, &[number.into(), 16 + 0x0800]),
                labelled(0x8848, &[number.into()]),
                labelled(0x8847, &[number.into()]).vlan(number, 5),
                plain().vlan(number, 0),
                plain().vlan(number, 3).vlan(number, 0),
                plain().tag(0x88a8, number).vlan(1, 0),
            ]
            .map(|frame| frame.build()),
        );
    }
    for kind in ["mpls", "vlan"] {
        // The best forgeries are the network's own frames, copied from its links.
        let copies = ["1@1", "1@2"].map(|entry| replay(kind, entry, &frames, ["1-3", "2-2"]).concat());
        assert!(copies[0].len() == 2 * frames.len() && copies[0].iter().zip(&copies[1]).all(|(a, b)| a != b));
        let sent = [frames.clone(), copies.concat()].concat();
        for (entry, right, wrong) in [("1@1", "3-1", "3-2"), ("1@2", "3-2", "3-1"), ("3@4", "3-2", "3-1")] {
            let [arrived, strayed] = replay(kind, entry, &sent, [right, wrong]);
            assert!(arrived == sent && strayed.is_empty(), "{kind}, from {entry}");
        }
    }
}

#[test]
fn tshark_decodes_the_tags_on_inner_links() {
    let Some(tshark) = find_tool(&["tshark"], &["--version"]) else { return };
    let ip4 = || Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).udp(5000, 6000).payload(*b"tagline!");
    let ip6 = Frame::ip6([0xfd00, 0, 0, 0, 0, 0, 0, 1], [0xfd00, 0, 0, 0, 0, 0, 0, 2]).udp(5000, 6001);
    let frames = [ip4(), ip6.payload(*b"tagline!"), ip4().vlan(77, 0), labelled(0x8847, &[999])];
    let sandbox = Sandbox::with_input(SORTER, &pcap::records(frames.iter().map(Frame::build)));
    for kind in ["mpls", "vlan"] {
        let (trace, _) = sandbox.expect(0, &format!("\"$TAGLINE\" trace p.kat --tags {kind} 'at(1@2)'"));
        let tag: u32 =
            trace.split_once("out to 2@2 with tag ").unwrap().1.lines().next().unwrap().parse().unwrap();
        let label = 4 * (tag + 3);
        let expected = match kind {
            "mpls" => format!(
                "/{label}/1/6000\n/{}/1/6001\n77/{label}/1/6000\n/{},{},999/0,0,1/7\n",
                label + 1,
                label + 3,
                16 + 0x8847
            ),
            _ => format!("{tag}///6000\n{tag}///6001\n{tag},77///6000\n{tag}/999/1/7\n"),
        };
        let line = format!(
            "replay 1@2=in.pcap --tags {kind} --links --out out >&2
             {tshark} -nr out/2-2.pcap -T fields -e vlan.id -e mpls.label -e mpls.bottom -e udp.dstport"
        );
        assert_eq!(sandbox.expect(0, &line).0.replace('\t', "/"), expected);
    }
}
