//! Little-endian classic pcap files of Ethernet frames, independent of the product's reader and writer.
//!
//! Everything here panics on a file that it cannot handle.

use std::path::Path;
use std::time::Duration;

const MICROSECONDS: u32 = 0xa1b2_c3d4;
const NANOSECONDS: u32 = 0xa1b2_3c4d;

/// One captured frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// The time since 1970.
    pub time: Duration,
    /// The captured bytes.
    pub frame: Vec<u8>,
    /// The frame's length on the wire.
    pub original_length: u32,
}

impl Record {
    /// A frame that was captured whole.
    pub fn new(time: Duration, frame: Vec<u8>) -> Self {
        Self { time, original_length: frame.len() as u32, frame }
    }
}

/// Whole frames, a microsecond apart.
pub fn records(frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<Record> {
    (0..).zip(frames).map(|(index, frame)| Record::new(Duration::from_micros(index), frame)).collect()
}

/// The bytes of a file with these records. It counts nanoseconds only if some timestamp needs them.
pub fn encode(records: &[Record]) -> Vec<u8> {
    let is_fine = records.iter().any(|record| record.time.subsec_nanos() % 1000 != 0);
    let (magic, unit) = if is_fine { (NANOSECONDS, 1) } else { (MICROSECONDS, 1000) };
    let mut file = [magic, 0x0004_0002, 0, 0, 262_144, 1].map(u32::to_le_bytes).concat();
    for Record { time, frame, original_length } in records {
        let header =
            [time.as_secs() as u32, time.subsec_nanos() / unit, frame.len() as u32, *original_length];
        file.extend(header.map(u32::to_le_bytes).as_flattened());
        file.extend(frame);
    }
    file
}

/// The records in a file's bytes.
pub fn decode(file: &[u8]) -> Vec<Record> {
    let word = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap());
    let unit = match word(0) {
        MICROSECONDS => 1000,
        NANOSECONDS => 1,
        magic => panic!("{magic:#x} does not open a little-endian pcap file"),
    };
    assert_eq!(word(20), 1, "the link type is not Ethernet");
    let (mut records, mut at) = (Vec::new(), 24);
    while at < file.len() {
        let end = at + 16 + word(at + 8) as usize;
        let time = Duration::new(word(at).into(), word(at + 4) * unit);
        records.push(Record { time, frame: file[at + 16..end].to_vec(), original_length: word(at + 12) });
        at = end;
    }
    records
}

/// Writes a file.
pub fn write(path: impl AsRef<Path>, records: &[Record]) {
    let path = path.as_ref();
    std::fs::write(path, encode(records)).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
}

/// Reads a file.
pub fn read(path: impl AsRef<Path>) -> Vec<Record> {
    let path = path.as_ref();
    decode(&std::fs::read(path).unwrap_or_else(|error| panic!("{}: {error}", path.display())))
}
