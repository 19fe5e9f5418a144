//! The bytes of a capture that are at hand: all the rest of a mapped one, or a buffer's worth of a stream.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

const BUFFER: usize = 128 << 10;

/// A file whose reads give up after a moment, so that a silent pipe cannot keep a replay from stopping.
pub struct Impatient(pub File);

impl Read for Impatient {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let moment = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
        match poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&moment))? {
            0 => Err(ErrorKind::WouldBlock.into()),
            _ => self.0.read(buffer),
        }
    }
}

pub enum Window<'a> {
    Mapped { all: &'a [u8], rest: &'a [u8] },
    Stream(Buffered<'a>),
}

pub struct Buffered<'a> {
    source: &'a mut (dyn Read + Send),
    stop: &'a AtomicBool,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// Compressed data ended early.
    is_cut: bool,
}

impl<'a> Window<'a> {
    pub fn mapped(all: &'a [u8]) -> Self {
        Self::Mapped { all, rest: all }
    }

    /// The stream ends early once `stop` is set.
    pub fn stream(source: &'a mut (dyn Read + Send), stop: &'a AtomicBool) -> Self {
        Self::Stream(Buffered { source, stop, buffer: vec![0; BUFFER], start: 0, end: 0, is_cut: false })
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Mapped { rest, .. } => rest,
            Self::Stream(stream) => &stream.buffer[stream.start..stream.end],
        }
    }

    /// Brings at least `length` bytes to hand, and says whether there were so many.
    pub fn fill(&mut self, length: usize) -> io::Result<bool> {
        match self {
            Self::Mapped { rest, .. } => Ok(rest.len() >= length),
            Self::Stream(stream) => stream.fill(length),
        }
    }

    /// Passes over `length` bytes, at hand or not, and says whether there were so many.
    pub fn skip(&mut self, mut length: usize) -> io::Result<bool> {
        loop {
            let step = length.min(self.bytes().len());
            self.consume(step);
            length -= step;
            if length == 0 || !self.fill(1)? {
                return Ok(length == 0);
            }
        }
    }

    /// Passes over `length` bytes that are at hand.
    pub fn consume(&mut self, length: usize) {
        match self {
            Self::Mapped { rest, .. } => *rest = &rest[length..],
            Self::Stream(stream) => stream.start += length,
        }
    }

    /// Once [`Self::fill`] has failed: whether the capture ended anywhere but between two records.
    pub fn is_cut(&self) -> bool {
        !self.bytes().is_empty() || matches!(self, Self::Stream(stream) if stream.is_cut)
    }
}

impl Buffered<'_> {
    fn fill(&mut self, length: usize) -> io::Result<bool> {
        if self.end - self.start >= length {
            return Ok(true);
        }
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if self.buffer.len() < length {
            self.buffer.resize(length, 0);
        }
        while self.end < length && !self.is_cut && !self.stop.load(Ordering::Relaxed) {
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => break,
                Ok(count) => self.end += count,
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => self.is_cut = true,
                Err(error) if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(self.end >= length)
    }
}
