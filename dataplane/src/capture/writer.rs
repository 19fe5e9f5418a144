//! Writes little-endian classic pcap files.
//!
//! A writer holds no descriptor between flushes, so there can be as many as there are ports. Its file counts
//! microseconds, which every program reads, until a timestamp needs nanoseconds; then it is converted in place.
//! The header's second reserved word, which readers ignore, holds a checksum of the file's name. That is how a
//! later run tells the files that it may remove from a user's own, and from renamed copies. Live traffic cannot be
//! made again, so its files have another checksum, and no replay takes them for its own.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::LinkType;
use super::pcap::{FILE_HEADER, MICROSECOND_MAGIC, NANOSECOND_MAGIC, RECORD_HEADER};
use super::record::{NANOSECONDS_PER_SECOND, Order, Stamp, Time};

const VERSION_2_4: u32 = 0x0004_0002;
/// The most that libpcap takes. The header gives more only if a frame is longer.
const USUAL_SNAP_LENGTH: u32 = 262_144;

/// Where a file's frames come from.
#[derive(Clone, Copy)]
pub enum Origin {
    /// A replay or a check.
    Derived,
    Live,
}

impl Origin {
    /// Whether frames of this origin were written to the file, under the name that it has now.
    pub fn wrote(self, path: &Path) -> bool {
        let mut header = [0; FILE_HEADER];
        File::open(path).and_then(|mut file| file.read_exact(&mut header)).is_ok()
            && header[4..16] == file_header(self.mark(path), false, 0)[4..16]
    }

    fn mark(self, path: &Path) -> u32 {
        let mut checksum = flate2::Crc::new();
        checksum.update(match self {
            Self::Derived => b"tagline 1\0",
            Self::Live => b"tagline live 1\0",
        });
        checksum.update(path.file_name().unwrap_or_default().as_bytes());
        checksum.sum().max(1)
    }
}

pub struct Writer {
    path: PathBuf,
    mark: u32,
    /// Records that are not yet in the file, always with nanoseconds.
    pending: Vec<u8>,
    needs_nanoseconds: bool,
    has_nanoseconds: bool,
    snap_length: u32,
    length: u64,
}

impl Writer {
    /// Creates the file, which must not exist.
    pub fn create(path: PathBuf, origin: Origin) -> io::Result<Self> {
        let (mut file, mark) = (File::create_new(&path)?, origin.mark(&path));
        if let Err(error) = file.write_all(&file_header(mark, false, USUAL_SNAP_LENGTH)) {
            // Without its header it would pass for a user's file.
            let _ = fs::remove_file(&path);
            return Err(error);
        }
        Ok(Self {
            path,
            mark,
            pending: Vec::new(),
            needs_nanoseconds: false,
            has_nanoseconds: false,
            snap_length: USUAL_SNAP_LENGTH,
            length: FILE_HEADER as u64,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// How many bytes await [`Self::flush`].
    pub fn pending(&self) -> usize {
        self.pending.len()
    }

    pub fn push(&mut self, stamp: Stamp, frame: &[u8]) {
        let seconds = u32::try_from(stamp.time.0 / NANOSECONDS_PER_SECOND).unwrap_or(u32::MAX);
        let nanoseconds = (stamp.time.0 % NANOSECONDS_PER_SECOND) as u32;
        self.needs_nanoseconds |= !nanoseconds.is_multiple_of(1000);
        self.snap_length = self.snap_length.max(frame.len() as u32);
        let header = [seconds, nanoseconds, frame.len() as u32, stamp.original_length];
        self.pending.extend_from_slice(header.map(u32::to_le_bytes).as_flattened());
        self.pending.extend_from_slice(frame);
    }

    /// Writes the pending records, and frees their memory.
    pub fn flush(&mut self) -> io::Result<()> {
        let mut records = std::mem::take(&mut self.pending);
        if records.is_empty() {
            return Ok(());
        }
        let file = OpenOptions::new().read(true).write(true).open(&self.path)?;
        if !self.needs_nanoseconds {
            to_microseconds(&mut records);
        } else if !self.has_nanoseconds {
            self.convert_to_nanoseconds(&file)?;
            self.has_nanoseconds = true;
        }
        file.write_all_at(&file_header(self.mark, self.has_nanoseconds, self.snap_length), 0)?;
        file.write_all_at(&records, self.length)?;
        self.length += records.len() as u64;
        Ok(())
    }

    fn convert_to_nanoseconds(&self, file: &File) -> io::Result<()> {
        let mut reader = BufReader::new(file);
        let (mut at, mut skip) = (FILE_HEADER as u64, FILE_HEADER as u32);
        let mut header = [0; RECORD_HEADER];
        while at < self.length {
            reader.seek_relative(skip.into())?;
            reader.read_exact(&mut header)?;
            file.write_all_at(&Order::Little.u32(&header, 4).saturating_mul(1000).to_le_bytes(), at + 4)?;
            skip = Order::Little.u32(&header, 8);
            at += RECORD_HEADER as u64 + u64::from(skip);
        }
        Ok(())
    }
}

/// Writes whole frames, each at its second, to a file that must not exist.
pub fn write_frames(path: &Path, frames: &[(u32, &[u8])]) -> io::Result<()> {
    let mut writer = Writer::create(path.to_owned(), Origin::Derived)?;
    for &(second, frame) in frames {
        let time = Time(u64::from(second) * NANOSECONDS_PER_SECOND);
        writer.push(Stamp { time, original_length: frame.len() as u32 }, frame);
    }
    writer.flush()
}

/// Whether a replay or [`write_frames`] wrote the file, under the name that it has now.
pub fn is_unrenamed_output(path: &Path) -> bool {
    Origin::Derived.wrote(path)
}

fn file_header(mark: u32, has_nanoseconds: bool, snap_length: u32) -> Vec<u8> {
    let magic = if has_nanoseconds { NANOSECOND_MAGIC } else { MICROSECOND_MAGIC };
    [magic, VERSION_2_4, 0, mark, snap_length, LinkType::ETHERNET.0.into()].map(u32::to_le_bytes).concat()
}

fn to_microseconds(mut records: &mut [u8]) {
    while !records.is_empty() {
        let microseconds = Order::Little.u32(records, 4) / 1000;
        records[4..8].copy_from_slice(&microseconds.to_le_bytes());
        let size = RECORD_HEADER + Order::Little.u32(records, 8) as usize;
        records = &mut records[size..];
    }
}
