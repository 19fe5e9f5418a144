//! Walks one capture's frames, always one record ahead so that several captures can be merged.

use std::collections::BTreeMap;
use std::iter;

use super::interleave::{Cursor, Walked};
use super::pcap::{self, Pcap};
use super::pcapng::{self, Pcapng};
use super::record::{Order, Record, Stamp, Step, Time};
use super::window::Window;
use super::{CaptureError, Flaw, LinkType, Warning};
use crate::cpu::prefetch;

/// Each record's place depends on the one before, so the processor cannot overlap those cache misses unaided.
pub(super) const READ_AHEAD: usize = 4096;
const COMPRESSORS: [(&[u8], &str); 4] =
    [(b"\x28\xb5\x2f\xfd", "zstd"), (b"\xfd7zX", "xz"), (b"BZh", "bzip2"), (b"\x04\x22\x4d\x18", "lz4")];

pub enum Format {
    Pcap(Pcap),
    Pcapng(Pcapng),
}

impl Format {
    /// Tells the format from the first bytes, which stay at hand.
    pub fn recognize(window: &mut Window, max_frame: usize) -> Result<Self, Flaw> {
        let has_header = window.fill(pcap::FILE_HEADER)?;
        let bytes = window.bytes();
        if bytes.len() < 4 {
            return Err(if window.is_cut() { Flaw::NotACapture } else { Flaw::Empty });
        }
        if Order::Big.u32(bytes, 0) == pcapng::SECTION_HEADER {
            return has_header.then(|| Self::Pcapng(Pcapng::new(max_frame))).ok_or(Flaw::CutHeader);
        }
        Pcap::recognize(bytes, max_frame)?.map(Self::Pcap).ok_or_else(|| {
            let compressor = COMPRESSORS.iter().find(|(magic, _)| bytes.starts_with(magic));
            compressor.map_or(Flaw::NotACapture, |(_, name)| Flaw::Compressed(name))
        })
    }

    /// The record at the start of `bytes`, if it is whole and of the usual kind, with an Ethernet frame.
    #[inline(always)]
    pub(super) fn ordinary_packet(&self, bytes: &[u8]) -> Option<Record> {
        match self {
            Self::Pcap(pcap) if !pcap.is_ordinary() => None,
            Self::Pcap(pcap) if pcap.order == Order::Little => pcap.ordinary_packet(Order::Little, bytes),
            Self::Pcap(pcap) => pcap.ordinary_packet(Order::Big, bytes),
            Self::Pcapng(pcapng) => pcapng.ordinary_packet(pcapng.order, bytes),
        }
    }

    fn file_header_length(&self) -> usize {
        match self {
            Self::Pcap(_) => pcap::FILE_HEADER,
            Self::Pcapng(_) => 0,
        }
    }
}

/// Receives frames from [`Reader::take`].
pub trait Taken<'a> {
    /// Whether timestamps matter. If not, the walk is faster and they may be wrong.
    const IS_TIMED: bool;

    /// Takes at least one of some Ethernet frames in a mapped file, and says how many it took. It must keep
    /// each one that it asks the iterator for.
    fn in_place(&mut self, frames: impl Iterator<Item = (Stamp, &'a [u8])>) -> usize;

    /// Takes any other frame, which `write` appends to a buffer in Ethernet's form.
    fn copied(&mut self, write: impl FnOnce(&mut Vec<u8>) -> Stamp);
}

pub struct Reader<'a> {
    name: &'a str,
    window: Window<'a>,
    format: Format,
    /// The record at the start of the window, or `None` at the end.
    next: Option<Record>,
    previous: Time,
    packets: u64,
    skipped: BTreeMap<LinkType, u64>,
    is_cut: bool,
}

impl<'a> Reader<'a> {
    pub(super) fn new(name: &'a str, mut window: Window<'a>, max_frame: usize) -> Result<Self, CaptureError> {
        let named = |flaw| CaptureError { name: name.into(), flaw };
        let format = Format::recognize(&mut window, max_frame).map_err(named)?;
        window.consume(format.file_header_length());
        let (previous, skipped) = Default::default();
        let mut reader =
            Self { name, window, format, next: None, previous, packets: 0, skipped, is_cut: false };
        reader.advance()?;
        if let Format::Pcapng(pcapng) = &reader.format
            && let Some(link_type) = pcapng.unusable_link_type()
        {
            return Err(named(Flaw::LinkType(link_type)));
        }
        Ok(reader)
    }

    /// The time of the next frame, or `None` at the end.
    pub fn next_time(&self) -> Option<Time> {
        self.next.map(|record| record.stamp.time)
    }

    /// Takes the next frame, and perhaps more while none is later than `latest`.
    #[inline]
    pub fn take(&mut self, latest: Time, out: &mut impl Taken<'a>) -> Result<(), CaptureError> {
        let Some(record) = self.next else { return Ok(()) };
        let taken = self.take_run(latest, out);
        if taken == 0 {
            let Stamp { time, original_length } = record.stamp;
            match self.window {
                Window::Mapped { rest, .. } if record.link_type == LinkType::ETHERNET => {
                    out.in_place(iter::once((record.stamp, &rest[record.start..record.end])));
                }
                _ => out.copied(|buffer| {
                    let frame = &self.window.bytes()[record.start..record.end];
                    Stamp {
                        time,
                        original_length: record.link_type.append_as_ethernet(frame, original_length, buffer),
                    }
                }),
            }
            self.window.consume(record.size);
            self.previous = time;
        }
        self.packets += taken.max(1) as u64;
        self.advance()
    }

    /// Takes the ordinary Ethernet records that come next in a mapped file, if any.
    fn take_run(&mut self, latest: Time, out: &mut impl Taken<'a>) -> usize {
        let Window::Mapped { rest, .. } = &mut self.window else { return 0 };
        let run = Run { rest, previous: &mut self.previous, latest };
        // A loop for each byte order keeps a test out of the chain of loads from record to record.
        match &self.format {
            Format::Pcap(pcap) if !pcap.is_ordinary() => 0,
            &Format::Pcap(pcap) => match pcap.order {
                Order::Little => run.walk(move |bytes| pcap.ordinary_packet(Order::Little, bytes), out),
                Order::Big => run.walk(move |bytes| pcap.ordinary_packet(Order::Big, bytes), out),
            },
            Format::Pcapng(pcapng) => match pcapng.order {
                Order::Little => run.walk(|bytes| pcapng.ordinary_packet(Order::Little, bytes), out),
                Order::Big => run.walk(|bytes| pcapng.ordinary_packet(Order::Big, bytes), out),
            },
        }
    }

    /// A cursor at the next frame, if that is an ordinary one in a mapped file.
    pub fn cursor(&self) -> Option<Cursor<'_, 'a>> {
        let Window::Mapped { rest, .. } = self.window else { return None };
        Cursor::new(&self.format, rest, self.previous)
    }

    /// Moves on to where its cursor has come.
    pub fn catch_up(&mut self, walked: Walked<'a>) -> Result<(), CaptureError> {
        if let Window::Mapped { rest, .. } = &mut self.window {
            (*rest, self.previous) = (walked.rest, walked.previous);
            self.packets += walked.frames;
        }
        self.advance()
    }

    /// Starts a mapped capture again. A stream stays at its end.
    pub fn rewind(&mut self) -> Result<(), CaptureError> {
        if let Window::Mapped { all, rest } = &mut self.window {
            *rest = &all[self.format.file_header_length()..];
            (self.previous, self.packets) = Default::default();
        }
        self.advance()
    }

    /// What is left of a mapped capture, or nothing of a stream.
    pub fn mapped_rest(&self) -> &'a [u8] {
        if let Window::Mapped { rest, .. } = self.window { rest } else { &[] }
    }

    /// How many bytes have been read and how many there are, if that is known.
    pub fn position(&self) -> Option<(usize, usize)> {
        match self.window {
            Window::Mapped { all, rest } => Some((all.len() - rest.len(), all.len())),
            Window::Stream(_) => None,
        }
    }

    /// What has been left out so far.
    pub fn warnings(&self) -> impl Iterator<Item = Warning> {
        let skipped = self.skipped.iter().map(|(&link_type, &frames)| Warning::Skipped {
            name: self.name.into(),
            link_type,
            frames,
        });
        skipped.chain(self.is_cut.then(|| Warning::Cut { name: self.name.into() }))
    }

    fn advance(&mut self) -> Result<(), CaptureError> {
        self.next = self.find_next().map_err(|flaw| {
            let flaw = match self.packets {
                0 => flaw,
                packets => Flaw::After { packets, flaw: Box::new(flaw) },
            };
            CaptureError { name: self.name.into(), flaw }
        })?;
        Ok(())
    }

    fn find_next(&mut self) -> Result<Option<Record>, Flaw> {
        loop {
            let step = match &mut self.format {
                Format::Pcap(pcap) => pcap.step(self.window.bytes())?,
                Format::Pcapng(pcapng) => pcapng.step(self.window.bytes(), self.previous)?,
            };
            match step {
                Step::Packet(record) if record.link_type.is_supported() => return Ok(Some(record)),
                Step::Packet(record) => {
                    self.packets += 1;
                    *self.skipped.entry(record.link_type).or_default() += 1;
                    self.window.consume(record.size);
                }
                Step::Skip(length) => self.is_cut |= !self.window.skip(length)?,
                Step::Need(length) if self.window.fill(length)? => {}
                Step::Need(_) => {
                    self.is_cut |= self.window.is_cut();
                    return Ok(None);
                }
            }
        }
    }
}

struct Run<'r, 'a> {
    rest: &'r mut &'a [u8],
    previous: &'r mut Time,
    latest: Time,
}

impl<'a> Run<'_, 'a> {
    /// The hot loop. It is a function of its own so that its state stays in registers.
    #[inline(never)]
    fn walk<T: Taken<'a>>(self, decode: impl Fn(&[u8]) -> Option<Record>, out: &mut T) -> usize {
        let (mut rest, mut previous, latest) = (*self.rest, *self.previous, self.latest);
        let taken = out.in_place(iter::from_fn(|| {
            let record = decode(rest).filter(|record| !T::IS_TIMED || record.stamp.time <= latest)?;
            prefetch(rest, READ_AHEAD);
            let frame = &rest[record.start..record.end];
            rest = &rest[record.size..];
            if T::IS_TIMED {
                previous = record.stamp.time;
            }
            Some((record.stamp, frame))
        }));
        (*self.rest, *self.previous) = (rest, previous);
        taken
    }
}
