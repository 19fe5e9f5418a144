//! Merges mapped captures whose frames take turns closely, where a call for each run of frames would cost too much.

use std::hint::select_unpredictable;

use super::reader::{Format, READ_AHEAD};
use super::record::{Record, Stamp, Time};
use crate::cpu::prefetch;

/// With more captures than this, a heap beats comparing them all.
pub const MAX_CURSORS: usize = 8;

/// A place in a mapped capture, at an ordinary Ethernet record.
#[derive(Clone, Copy)]
pub struct Cursor<'r, 'a> {
    format: &'r Format,
    next: Record,
    pub walked: Walked<'a>,
}

/// How far a cursor has come.
#[derive(Clone, Copy)]
pub struct Walked<'a> {
    pub(super) rest: &'a [u8],
    pub(super) previous: Time,
    pub(super) frames: u64,
}

impl<'r, 'a> Cursor<'r, 'a> {
    pub(super) fn new(format: &'r Format, rest: &'a [u8], previous: Time) -> Option<Self> {
        Some(Self {
            format,
            next: format.ordinary_packet(rest)?,
            walked: Walked { rest, previous, frames: 0 },
        })
    }
}

/// Gives `take` up to `most` frames in order of time, each with the index of its cursor; a tie goes to the earlier
/// cursor. It stops as soon as one of them meets anything but an ordinary record, and they are then spent.
#[inline(never)]
pub fn interleave<'a>(
    cursors: &mut [Cursor<'_, 'a>],
    most: usize,
    mut take: impl FnMut(usize, Stamp, &'a [u8]),
) {
    for _ in 0..most {
        let mut earliest = (0, cursors[0].next.stamp.time);
        for (index, cursor) in cursors.iter().enumerate().skip(1) {
            let time = cursor.next.stamp.time;
            earliest = select_unpredictable(time < earliest.1, (index, time), earliest);
        }
        let Cursor { format, next, walked } = &mut cursors[earliest.0];
        take(earliest.0, next.stamp, &walked.rest[next.start..next.end]);
        *walked = Walked { rest: &walked.rest[next.size..], previous: earliest.1, frames: walked.frames + 1 };
        // Even the smallest record is longer than a cache line.
        [0, 64].into_iter().for_each(|line| prefetch(walked.rest, READ_AHEAD + line));
        let Some(record) = format.ordinary_packet(walked.rest) else { return };
        *next = record;
    }
}
