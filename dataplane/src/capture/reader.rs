//! Walks one capture's frames, always one record ahead so that several captures can be merged.

use std::collections::BTreeMap;

use super::pcap::{self, Pcap};
use super::pcapng::{self, Pcapng};
use super::record::{Order, Record, Stamp, Step, Time};
use super::window::Window;
use super::{CaptureError, Flaw, LinkType, Warning};
use crate::cpu::prefetch;

/// Each record's place depends on the one before, so the processor cannot overlap those cache misses unaided.
const READ_AHEAD: usize = 2048;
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

    fn file_header_length(&self) -> usize {
        match self {
            Self::Pcap(_) => pcap::FILE_HEADER,
            Self::Pcapng(_) => 0,
        }
    }
}

/// Receives frames from [`Reader::take`].
pub trait Taken<'a> {
    /// An Ethernet frame in a mapped file.
    fn in_place(&mut self, stamp: Stamp, frame: &'a [u8]);
    /// Any other frame, which `write` appends to a buffer in Ethernet's form.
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

    /// Takes the next frame, and perhaps more, up to `most` in all, while none is later than `latest`.
    #[inline]
    pub fn take(&mut self, most: usize, latest: Time, out: &mut impl Taken<'a>) -> Result<(), CaptureError> {
        let Some(record) = self.next else { return Ok(()) };
        self.packets += 1;
        self.previous = record.stamp.time;
        if let Window::Mapped { rest, .. } = &mut self.window
            && record.link_type == LinkType::ETHERNET
        {
            out.in_place(record.stamp, &rest[record.start..record.end]);
            *rest = &rest[record.size..];
            let mut run = Run { rest, previous: &mut self.previous, most: most - 1, latest };
            self.packets += match &self.format {
                Format::Pcap(pcap) => {
                    let pcap = *pcap;
                    run.walk(pcap.order, |order, bytes| pcap.packet(order, bytes), out)
                }
                Format::Pcapng(pcapng) => {
                    run.walk(pcapng.order, |order, bytes| pcapng.packet(order, bytes), out)
                }
            };
        } else {
            let frame = &self.window.bytes()[record.start..record.end];
            let Stamp { time, original_length } = record.stamp;
            out.copied(|buffer| Stamp {
                time,
                original_length: record.link_type.append_as_ethernet(frame, original_length, buffer),
            });
            self.window.consume(record.size);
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

/// The hot loop: a run of ordinary Ethernet records in a mapped file. It stops at anything else.
struct Run<'r, 'a> {
    rest: &'r mut &'a [u8],
    previous: &'r mut Time,
    most: usize,
    latest: Time,
}

impl<'a> Run<'_, 'a> {
    #[inline(always)]
    fn walk(
        &mut self,
        order: Order,
        decode: impl Fn(Order, &[u8]) -> Option<Record>,
        out: &mut impl Taken<'a>,
    ) -> u64 {
        // One loop for each order keeps a test out of the chain of loads from record to record.
        match order {
            Order::Little => self.walk_with(|bytes| decode(Order::Little, bytes), out),
            Order::Big => self.walk_with(|bytes| decode(Order::Big, bytes), out),
        }
    }

    #[inline(always)]
    fn walk_with(&mut self, decode: impl Fn(&[u8]) -> Option<Record>, out: &mut impl Taken<'a>) -> u64 {
        let (mut rest, mut previous, mut count) = (*self.rest, *self.previous, 0);
        while count < self.most
            && let Some(record) = decode(rest)
            && record.link_type == LinkType::ETHERNET
            && record.stamp.time <= self.latest
        {
            prefetch(rest, READ_AHEAD);
            out.in_place(record.stamp, &rest[record.start..record.end]);
            (rest, previous, count) = (&rest[record.size..], record.stamp.time, count + 1);
        }
        (*self.rest, *self.previous) = (rest, previous);
        count as u64
    }
}
