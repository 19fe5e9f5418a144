//! Reads the same bytes mapped and as a stream, whole, cut and damaged.

use std::io::{self, Read};

use tagline_testkit::pcapng::Section;
use tagline_testkit::{Rng, pcap, random_frame};

use super::window::Window;
use super::{Reader, Stamp, Taken, Time};

const MAX_FRAME: usize = 2000;

#[derive(Debug, Default, PartialEq)]
struct Outcome {
    frames: Vec<(u64, u32, Vec<u8>)>,
    /// The error, or else the warnings.
    messages: Vec<String>,
}

impl<'a> Taken<'a> for Outcome {
    const IS_TIMED: bool = true;

    fn in_place(&mut self, frames: impl Iterator<Item = (Stamp, &'a [u8])>) -> usize {
        let keep = |(stamp, frame): (Stamp, &[u8])| {
            self.frames.push((stamp.time.0, stamp.original_length, frame.into()))
        };
        frames.take(3).map(keep).count()
    }

    fn copied(&mut self, write: impl FnOnce(&mut Vec<u8>) -> Stamp) {
        let mut frame = Vec::new();
        let stamp = write(&mut frame);
        self.in_place([(stamp, &frame[..])].into_iter());
    }
}

/// A pipe at its worst.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(7).read(buffer)
    }
}

fn read(file: &[u8]) -> Outcome {
    let read_from = |window: Window| {
        let mut outcome = Outcome::default();
        let warnings = Reader::new("file", window, MAX_FRAME).and_then(|mut reader| {
            while reader.next_time().is_some() {
                reader.take(Time(u64::MAX), &mut outcome)?;
            }
            Ok(reader.warnings().map(|warning| warning.to_string()).collect())
        });
        Outcome { messages: warnings.unwrap_or_else(|error| vec![error.to_string()]), ..outcome }
    };
    let mapped = read_from(Window::mapped(file));
    assert_eq!(mapped, read_from(Window::stream(&mut Trickle(file), &false.into())));
    mapped
}

fn samples() -> [Vec<u8>; 2] {
    let mut rng = Rng::with_seed(1);
    let frames: Vec<_> = (0..5).map(|_| random_frame(&mut rng)).collect();
    let section = |section: Section| {
        let section = section.interface(1).interface_with(113, 9, 5).interface(0).block(5, &[0; 20]);
        let timed =
            |section: Section, index: u32| section.packet(index % 3, index.into(), &frames[index as usize]);
        (0..5).fold(section, timed).simple_packet(&frames[0]).build()
    };
    let pcapng = [section(Section::little_endian()), section(Section::big_endian())].concat();
    [pcap::encode(&pcap::records(frames)), pcapng]
}

#[test]
fn a_cut_capture_gives_its_whole_packets_and_says_so() {
    for (file, (packets, records)) in samples().into_iter().zip([(5, 6), (12, 22)]) {
        let whole = read(&file);
        assert_eq!((whole.frames.len(), whole.messages.len()), (packets, 0));
        let mut quiet_ends = 0;
        for length in 0..=file.len() {
            let cut = read(&file[..length]);
            assert!(whole.frames.starts_with(&cut.frames));
            assert!(length < 24 || cut.messages.iter().all(|message| message.contains("truncated")));
            quiet_ends += usize::from(cut.messages.is_empty());
        }
        assert_eq!(quiet_ends, records, "only an end between records passes without a word");
    }
}

#[test]
fn damage_never_panics_and_both_sources_agree_on_it() {
    let mut rng = Rng::with_seed(2);
    for file in samples() {
        for at in (0..file.len()).flat_map(|at| [at; 4]) {
            let mut damaged = file.clone();
            damaged[at] = [0, 0xff, rng.u8(..16), rng.u8(..)][rng.usize(..4)];
            read(&damaged);
        }
    }
}

#[test]
fn each_interface_has_its_own_clock() {
    let frame = [0; 14];
    let clocks = [(3, 0), (9, 0), (12, 0), (0x80 | 10, 0), (6, 100), (6, -1)];
    let section =
        clocks.into_iter().zip(0..).fold(Section::big_endian(), |section, ((unit, offset), index)| {
            section.interface_with(1, unit, offset).packet(index, 2_048_000, &frame)
        });
    let times: Vec<_> =
        read(&section.simple_packet(&frame).build()).frames.iter().map(|frame| frame.0).collect();
    let second = 1_000_000_000;
    assert_eq!(
        times,
        [2048 * second, 2_048_000, 2048, 2000 * second, 102_048_000_000, 1_048_000_000, 1_048_000_000]
    );
}

#[test]
fn other_link_types_get_an_ethernet_header() {
    let (none, all, sender) = ([0; 6], [0xff; 6], [2, 0, 0, 0, 0, 9]);
    let packet = [0x60, 1, 2];
    let cases: [(u16, &[u8], _, _, u16); 9] = [
        (113, &[0, 1, 0, 1, 0, 6, 2, 0, 0, 0, 0, 9, 0, 0, 0x08, 0x06], all, sender, 0x0806),
        (113, &[0, 0, 0, 1, 0, 4, 2, 0, 0, 0, 0, 9, 0, 0, 0, 4], none, none, 3),
        (276, &[0x86, 0xdd, 0, 0, 0, 0, 0, 1, 0, 1, 4, 6, 2, 0, 0, 0, 0, 9, 0, 0], none, sender, 0x86dd),
        (0, &[2, 0, 0, 0], none, none, 0x0800),
        (0, &[0, 0, 0, 30], none, none, 0x86dd),
        (108, &[0, 0, 0, 7], none, none, 0),
        (101, &[], none, none, 0x86dd),
        (228, &[], none, none, 0x0800),
        (229, &[], none, none, 0x86dd),
    ];
    for (link_type, header, dst, src, ether_type) in cases {
        let file = Section::little_endian().interface(link_type).packet(0, 0, &[header, &packet].concat());
        let expected = [&dst[..], &src, &ether_type.to_be_bytes(), &packet].concat();
        assert_eq!(read(&file.build()).frames, [(0, 17, expected)], "link type {link_type}");
    }
}
