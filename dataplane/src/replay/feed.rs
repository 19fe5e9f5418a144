//! Merges the captures by timestamp, loop after loop, and cuts the result into numbered chunks.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};
use std::{iter, mem};

use smallvec::SmallVec;

use super::Repeat;
use crate::capture::{CaptureError, MAX_CURSORS, Reader, Stamp, Taken, Time, Warning, interleave};
use crate::{Ingress, Input};

/// Enough frames to make taking the feed's lock rare, and few enough that their headers are still in the
/// worker's cache when it processes them.
const USUAL_FRAMES: usize = 1024;
/// Passing the feed between cores takes about a microsecond. Workers that finish a usual chunk in less than
/// `WORTH_PASSING` therefore get longer ones.
const MAX_FRAMES: usize = 4 * USUAL_FRAMES;
const WORTH_PASSING: Duration = Duration::from_micros(40);
const CHUNK_COPIED_BYTES: usize = 256 << 10;

/// Two runs of frames in a row that are shorter than this suggest that the captures take turns closely.
const SHORT_RUN: usize = 8;

/// Consecutive frames of the merged captures. A worker reuses one.
pub struct Chunk<'a> {
    /// Its place among the chunks, from 0.
    pub number: u64,
    length: usize,
    /// How many frames it may hold this time.
    room: usize,
    inputs: Box<[Input<'a>; MAX_FRAMES]>,
    /// Each frame's timestamp, if the feed is timed.
    pub times: Box<[Time; MAX_FRAMES]>,
    /// For each frame that is in `buffer`: its index, and where it ends.
    copies: Vec<(usize, usize)>,
    buffer: Vec<u8>,
    /// Where the same worker's next frames are likely to lie.
    pub upcoming: &'a [u8],
}

impl Chunk<'_> {
    pub fn new() -> Self {
        let inputs = Box::new([Input { frame: &[], original_length: 0, at: Ingress::default() }; MAX_FRAMES]);
        let times = Box::new([Time::default(); MAX_FRAMES]);
        Self {
            number: 0,
            length: 0,
            room: 0,
            inputs,
            times,
            copies: Vec::new(),
            buffer: Vec::new(),
            upcoming: &[],
        }
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub fn with_inputs<T>(&self, work: impl FnOnce(&[Input]) -> T) -> T {
        if self.copies.is_empty() {
            return work(&self.inputs[..self.length]);
        }
        let (mut inputs, mut start) = (self.inputs[..self.length].to_vec(), 0);
        for &(index, end) in &self.copies {
            inputs[index].frame = &self.buffer[start..end];
            start = end;
        }
        work(&inputs)
    }

    fn has_room(&self) -> bool {
        self.length < self.room && self.buffer.len() < CHUNK_COPIED_BYTES
    }
}

/// Adds the frames of one capture to a chunk that has room.
struct Arriving<'c, 'a, const IS_TIMED: bool> {
    chunk: &'c mut Chunk<'a>,
    at: Ingress,
}

impl<'a, const IS_TIMED: bool> Taken<'a> for Arriving<'_, 'a, IS_TIMED> {
    const IS_TIMED: bool = IS_TIMED;

    #[inline(always)]
    fn in_place(&mut self, mut frames: impl Iterator<Item = (Stamp, &'a [u8])>) -> usize {
        let (inputs, times, at) = (&mut *self.chunk.inputs, &mut *self.chunk.times, self.at);
        let (mut length, room) = (self.chunk.length, self.chunk.room.min(MAX_FRAMES));
        while length < room
            && let Some((stamp, frame)) = frames.next()
        {
            inputs[length] = Input { frame, original_length: stamp.original_length, at };
            if IS_TIMED {
                times[length] = stamp.time;
            }
            length += 1;
        }
        length - mem::replace(&mut self.chunk.length, length)
    }

    fn copied(&mut self, write: impl FnOnce(&mut Vec<u8>) -> Stamp) {
        let stamp = write(&mut self.chunk.buffer);
        self.chunk.copies.push((self.chunk.length, self.chunk.buffer.len()));
        self.in_place(iter::once((stamp, &[][..])));
    }
}

pub struct Feed<'a> {
    readers: Vec<(Reader<'a>, Ingress)>,
    /// The readers that have frames left, by their next frame's time and then their own place.
    waiting: BinaryHeap<Reverse<(Time, usize)>>,
    repeat: Repeat,
    is_timed: bool,
    started: Instant,
    chunks: u64,
    /// How many take chunks, as a rule in turn.
    pub workers: NonZeroUsize,
    /// How many frames have been handed out.
    pub packets: u64,
    /// How many loops have been handed out whole.
    pub loops: u64,
}

impl<'a> Feed<'a> {
    /// Chunks have their frames' timestamps if `needs_times`.
    pub fn new(readers: Vec<(Reader<'a>, Ingress)>, repeat: Repeat, needs_times: bool) -> Self {
        let (waiting, is_timed, started) =
            (BinaryHeap::new(), needs_times || readers.len() > 1, Instant::now());
        let mut feed = Self {
            readers,
            waiting,
            repeat,
            is_timed,
            started,
            chunks: 0,
            workers: NonZeroUsize::MIN,
            packets: 0,
            loops: 0,
        };
        (0..feed.readers.len()).for_each(|index| feed.enqueue(index));
        feed
    }

    /// Fills `chunk` with the next frames, if any. After an error it holds those that came before, and there
    /// are no more.
    pub fn fill(&mut self, chunk: &mut Chunk<'a>) -> Result<(), CaptureError> {
        let elapsed = self.started.elapsed();
        (chunk.length, chunk.room) = (0, self.room(elapsed));
        chunk.copies.clear();
        chunk.buffer.clear();
        let before = self.only_capture().len();
        let result = self.merge(chunk, elapsed);
        let rest = self.only_capture();
        let size = before.saturating_sub(rest.len());
        chunk.upcoming =
            rest.get((self.workers.get() - 1) * size..).and_then(|own| own.get(..size)).unwrap_or(&[]);
        if result.is_err() {
            self.waiting.clear();
        }
        chunk.number = self.chunks;
        self.chunks += u64::from(!chunk.is_empty());
        self.packets += chunk.length as u64;
        result
    }

    fn room(&self, elapsed: Duration) -> usize {
        if self.workers == NonZeroUsize::MIN {
            return USUAL_FRAMES;
        }
        let each = self.packets as f32 / self.workers.get() as f32;
        let wanted = (each * WORTH_PASSING.div_duration_f32(elapsed)) as usize;
        (wanted / USUAL_FRAMES * USUAL_FRAMES).clamp(USUAL_FRAMES, MAX_FRAMES)
    }

    /// What is left of the capture, if there is just one and it is mapped.
    fn only_capture(&self) -> &'a [u8] {
        if let [(reader, _)] = &self.readers[..] { reader.mapped_rest() } else { &[] }
    }

    fn merge(&mut self, chunk: &mut Chunk<'a>, elapsed: Duration) -> Result<(), CaptureError> {
        let last_loop = match self.repeat {
            Repeat::Loops(loops) => loops.get(),
            Repeat::For(duration) if elapsed < duration => u64::MAX,
            Repeat::For(_) => 0,
        };
        let (mut short_runs, mut can_interleave) = (0, true);
        while chunk.has_room()
            && let Some(Reverse((_, index))) = self.waiting.pop()
        {
            let latest = match self.waiting.peek() {
                None => Time(u64::MAX),
                Some(&Reverse((time, rival))) if index < rival => time,
                // This reader came first although it loses ties, so `time` is not 0.
                Some(&Reverse((time, _))) => Time(time.0 - 1),
            };
            let ((reader, at), before) = (&mut self.readers[index], chunk.length);
            match self.is_timed {
                true => reader.take(latest, &mut Arriving::<true> { chunk, at: *at })?,
                false => reader.take(latest, &mut Arriving::<false> { chunk, at: *at })?,
            }
            self.enqueue(index);
            short_runs = if chunk.length - before < SHORT_RUN { short_runs + 1 } else { 0 };
            if can_interleave && short_runs >= 2 && (2..=MAX_CURSORS).contains(&self.waiting.len()) {
                can_interleave = self.interleave(chunk)?;
            }
            if self.waiting.is_empty() {
                self.loops += 1;
                if self.loops < last_loop {
                    self.rewind()?;
                }
            }
        }
        Ok(())
    }

    /// Merges frames one by one for as long as they are ordinary, and says whether they were to begin with.
    fn interleave(&mut self, chunk: &mut Chunk<'a>) -> Result<bool, CaptureError> {
        let mut waiting: SmallVec<[usize; 8]> = self.waiting.iter().map(|next| next.0.1).collect();
        waiting.sort_unstable();
        let cursors: Option<SmallVec<[_; 8]>> =
            waiting.iter().map(|&index| self.readers[index].0.cursor()).collect();
        let Some(mut cursors) = cursors.filter(|_| chunk.has_room()) else { return Ok(false) };
        let mut ports = [Ingress::default(); MAX_CURSORS];
        ports.iter_mut().zip(&waiting).for_each(|(at, &index)| *at = self.readers[index].1);
        let Chunk { inputs, times, length, room, .. } = chunk;
        let places = inputs[*length..*room].iter_mut().zip(&mut times[*length..]);
        let taken = interleave(&mut cursors, places, |(input, time), cursor, stamp, frame| {
            *input = Input { frame, original_length: stamp.original_length, at: ports[usize::from(cursor)] };
            *time = stamp.time;
        });
        *length += taken;
        let walked: SmallVec<[_; 8]> = cursors.into_iter().map(|cursor| cursor.walked).collect();
        self.waiting.clear();
        for (index, walked) in waiting.into_iter().zip(walked) {
            self.readers[index].0.catch_up(walked)?;
            self.enqueue(index);
        }
        Ok(taken > 0)
    }

    fn rewind(&mut self) -> Result<(), CaptureError> {
        for index in 0..self.readers.len() {
            self.readers[index].0.rewind()?;
            self.enqueue(index);
        }
        Ok(())
    }

    fn enqueue(&mut self, index: usize) {
        self.waiting.extend(self.readers[index].0.next_time().map(|time| Reverse((time, index))));
    }

    /// Whether filling a chunk may wait for input, or unpack it.
    pub fn has_stream(&self) -> bool {
        self.readers.iter().any(|(reader, _)| reader.position().is_none())
    }

    /// The share of the work that has been handed out, if that is known.
    pub fn fraction(&self) -> Option<f64> {
        let fraction = match self.repeat {
            Repeat::For(duration) => self.started.elapsed().div_duration_f64(duration),
            Repeat::Loops(loops) => {
                let mut positions = self.readers.iter().map(|(reader, _)| reader.position());
                let (read, all) =
                    positions.try_fold((0, 0), |sum, one| Some((sum.0 + one?.0, sum.1 + one?.1)))?;
                (self.loops as f64 + read as f64 / all as f64) / loops.get() as f64
            }
        };
        Some(fraction.min(1.0))
    }

    pub fn warnings(&self) -> Vec<Warning> {
        self.readers.iter().flat_map(|(reader, _)| reader.warnings()).collect()
    }
}
