//! The captures that people bring.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use serde_json::json;
use tagline_testkit::pcap::{self, Record};
use tagline_testkit::pcapng::Section;
use tagline_testkit::{Frame, Rng};

use crate::sandbox::{Sandbox, WIRE, find_tool, random_records, udp};

/// Frames that are cut, huge and out of order, with a timestamp in nanoseconds only after many without.
fn awkward_records() -> Vec<Record> {
    let mut records = random_records(5000);
    records[7].original_length += 1000;
    records[9].time = Duration::from_secs(1_700_000_000);
    let huge = Frame::ip4(1, 2).protocol(6).ip_length(0).build().into_iter().chain([7; 80_000]).collect();
    records.push(Record::new(Duration::new(5, 123_456_789), huge));
    records
}

#[track_caller]
fn assert_all_pass_unchanged(lines: &[&str]) {
    let records = awkward_records();
    let sandbox = Sandbox::with_input(WIRE, &records);
    for line in lines {
        assert_eq!(
            sandbox.json(&format!("{line} --out out --threads 3"))["packets"],
            records.len(),
            "{line}"
        );
        assert!(sandbox.records("out/1-2.pcap") == records, "{line}");
    }
}

#[test]
fn files_pipes_and_gzip_give_the_same_frames() {
    assert_all_pass_unchanged(&[
        "replay in.pcap",
        "replay <in.pcap -",
        "cat in.pcap | replay -",
        "replay <(cat in.pcap)",
        "gzip <in.pcap >zipped.txt; replay zipped.txt",
        "gzip <in.pcap | (head -c 5; sleep 0.3; head -c 999; sleep 0.3; cat) | replay -",
        "(head -c 999 in.pcap | gzip; tail -c +1000 in.pcap | gzip) | replay 1=-",
    ]);
}

#[test]
fn what_wireshark_converts_gives_the_same_frames() {
    if find_tool(&["editcap"], &["--version"]).is_some() {
        assert_all_pass_unchanged(&[
            "editcap -F pcapng in.pcap ng.pcap; replay ng.pcap",
            "editcap -F pcapng in.pcap - | gzip | replay -",
            "replay in.pcap --out first >/dev/null; editcap -F nsecpcap first/1-2.pcap - | replay -",
        ]);
    }
}

#[test]
fn a_stream_can_be_looped() {
    let records = random_records(700);
    let sandbox = Sandbox::with_input(WIRE, &records);
    sandbox.json("gzip <in.pcap | replay - --loops 3 --out out");
    assert!(sandbox.records("out/1-2.pcap") == [&records[..]; 3].concat());
    sandbox.refuses("replay <(yes) --loops 2", "not a pcap or pcapng capture");
}

#[test]
fn captures_merge_by_time_and_each_keeps_its_order() {
    let mut rng = Rng::with_seed(1);
    let sandbox = Sandbox::new("if port = 2 then port := 9 + port := query(\"second\") else port := 9");
    let mut files = [0, 1, 2].map(|file| {
        let record = |index: u16| {
            let time = Duration::from_micros(u64::from(index / 20) + rng.u64(..3) / 2);
            Record::new(time, udp(file * 10_000 + index))
        };
        let records: Vec<_> = (0..1500 + file).map(record).collect();
        sandbox.write(file.to_string(), pcap::encode(&records));
        records.into_iter().peekable()
    });
    let mut expected = Vec::new();
    while let Some((_, file)) = (0..3).filter_map(|file| Some((files[file].peek()?.time, file))).min() {
        expected.extend(files[file].next());
    }
    let report = sandbox.json("cat 2 | replay 0 1@2=1 3=- --out out --threads 2");
    assert_eq!(report["queries"]["second"]["packets"], 1501);
    assert!(sandbox.records("out/1-9.pcap") == expected);
    sandbox.json("replay 0 2=1 3=2 --out out --loops 2");
    assert!(sandbox.records("out/1-9.pcap") == [&expected[..]; 2].concat());
}

#[test]
fn many_captures_merge_whatever_their_times() {
    let (mut rng, sandbox) = (Rng::with_seed(2), Sandbox::new("port := 99"));
    for count in [5, 37, 300] {
        let mut files = Vec::from_iter((0..count).map(|file: u16| {
            // Now and then the clock jumps by years, or back.
            let record = |index: u16| {
                let years = u64::from(rng.u16(..500) == 0 || file == 3 && index > 9) * rng.u64(..40);
                let time =
                    Duration::from_secs(years << 25) + Duration::from_micros(u64::from(index) + rng.u64(..3));
                Record::new(time, udp(file * 100 + index))
            };
            let records: Vec<_> = (0..20 + file % 50).map(record).collect();
            sandbox.write(file.to_string(), pcap::encode(&records));
            records.into_iter().peekable()
        }));
        let mut expected = Vec::new();
        while let Some((_, file)) =
            (0..files.len()).filter_map(|file| Some((files[file].peek()?.time, file))).min()
        {
            expected.extend(files[file].next());
        }
        sandbox.json(&format!("replay $(seq 0 {}) --out out", count - 1));
        assert!(sandbox.records("out/1-99.pcap") == expected, "{count} captures");
    }
}

#[test]
fn any_file_name_will_do() {
    let sandbox = Sandbox::new(WIRE);
    for name in [&b"day=monday.pcap"[..], b"7=x", b"caf\xe9"] {
        sandbox.write(OsStr::from_bytes(name), pcap::encode(&random_records(1)));
    }
    assert_eq!(sandbox.json("replay day=monday.pcap ./7=x 1=7=x caf*")["packets"], 4);
}

#[test]
fn a_cut_capture_gives_its_whole_packets_and_a_warning() {
    let records = random_records(3000);
    let sandbox = Sandbox::with_input(WIRE, &records);
    for (line, least) in [
        ("head -c -1 in.pcap >cut; replay cut", 2999),
        ("head -c -1 in.pcap | replay -", 2999),
        ("gzip <in.pcap | head -c -500 | replay -", 2900),
    ] {
        assert!(sandbox.expect(0, &format!("{line} --out out")).1.contains("truncated"), "{line}");
        let written = sandbox.records("out/1-2.pcap");
        assert!((least..3000).contains(&written.len()) && records.starts_with(&written), "{line}");
    }
}

#[test]
fn frames_of_another_link_type_are_skipped_in_a_mixed_file() {
    let sandbox = Sandbox::new(WIRE);
    let radio = Section::big_endian().interface(127).packet(0, 1, &[0; 30]).packet(0, 2, &[0; 30]).build();
    let wired = Section::little_endian().interface(1).packet(0, 3, &udp(1)).build();
    sandbox.write("mixed", [&radio[..], &wired].concat());
    let report = sandbox.json("replay mixed");
    assert_eq!([&report["outputs"], &report["skipped"]], [&json!({"1@2": 1}), &json!(2)]);
    let (_, log) = sandbox.expect(0, "replay mixed");
    assert!(log.contains("skipped 2 frames") && log.contains("RADIOTAP"), "{log}");
    sandbox.write("radio", radio);
    sandbox.refuses("replay radio", "RADIOTAP");
}

#[test]
fn what_is_no_capture_is_refused_with_the_cause() {
    let sandbox = Sandbox::new(WIRE);
    let good = pcap::encode(&pcap::records([udp(1), udp(2)]));
    let patched = |at: usize, bytes: &[u8]| [&good[..at], bytes, &good[at + bytes.len()..]].concat();
    for (file, message) in [
        (Vec::new(), "it is empty"),
        (b"port := 2".to_vec(), "not a pcap or pcapng capture"),
        (b"\x28\xb5\x2f\xfd....".to_vec(), "zstd -dc"),
        (good[..10].to_vec(), "within its file header"),
        (patched(4, &[9]), "pcap version 9"),
        (patched(20, &[105]), "link type 105 (IEEE802_11"),
        (patched(24 + 58 + 8, &[0xff; 4]), "after packet 1: a record claims 4294967295 bytes"),
    ] {
        sandbox.write("bad", file);
        sandbox.refuses("replay bad", message);
        sandbox.refuses("replay <(cat bad)", message);
    }
}

#[test]
fn the_frame_size_limit_names_the_flag_that_raises_it() {
    let records = pcap::records([udp(1), vec![0; 3 << 20]]);
    let sandbox = Sandbox::with_input(WIRE, &records);
    sandbox.refuses("replay in.pcap --out out", "--max-frame");
    assert_eq!(sandbox.records("out/1-2.pcap"), records[..1]);
    sandbox.json("cat in.pcap | replay - --out out --max-frame 4000000");
    assert!(sandbox.records("out/1-2.pcap") == records);
    let trace = "\"$TAGLINE\" trace p.kat in.pcap --packet 2";
    sandbox.refuses(trace, "--max-frame");
    assert!(sandbox.expect(0, &format!("{trace} --max-frame 4000000")).0.contains("leaves at 1@2"));
}
