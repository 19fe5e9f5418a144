//! Merges mapped captures whose frames take turns closely, where a call for each run of frames would cost too much.

use std::ops::Range;

use super::reader::{Format, READ_AHEAD};
use super::record::{Order, Record, Stamp, Time};
use crate::cpu::prefetch;

/// With more captures than this, setting their cursors up for each chunk costs more than a heap.
pub const MAX_CURSORS: usize = 1 << INDEX_BITS;
const INDEX_BITS: u32 = 8;
/// The times that can be compared lie within this many nanoseconds of each other, which is over two years.
const TIME_SPAN: u64 = 1 << (u64::BITS - INDEX_BITS);

/// A place in a mapped capture, at an ordinary Ethernet record.
pub struct Cursor<'r, 'a> {
    format: &'r Format,
    stamp: Stamp,
    /// Where the frame lies in the record, and where that ends.
    frame: Range<usize>,
    size: usize,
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
        let Record { stamp, start, end, size, .. } = format.ordinary_packet(rest)?;
        Some(Self { format, stamp, frame: start..end, size, walked: Walked { rest, previous, frames: 0 } })
    }
}

/// Hands frames to `take` in order of time, each with one of `places` and the index of its cursor; a tie goes to the
/// earlier cursor. It stops as soon as one of them meets anything but an ordinary record, or a time far from the
/// others, and they are then spent. Returns how many frames it took.
pub fn interleave<'a, P>(
    cursors: &mut [Cursor<'_, 'a>],
    places: impl Iterator<Item = P>,
    take: impl FnMut(P, u8, Stamp, &'a [u8]),
) -> usize {
    let is_usual =
        |cursor: &Cursor| matches!(cursor.format, Format::Pcap(pcap) if pcap.order == Order::Little);
    // The usual format gets a loop that knows no other.
    let usual = |format: &Format, bytes: &[u8]| match format {
        Format::Pcap(pcap) => pcap.ordinary_packet(Order::Little, bytes),
        Format::Pcapng(_) => None,
    };
    match cursors.iter().all(is_usual) {
        true => merge(cursors, usual, places, take),
        false => merge(cursors, Format::ordinary_packet, places, take),
    }
    cursors.iter().map(|cursor| cursor.walked.frames as usize).sum()
}

/// A tournament: each match keeps its loser, so a new time is compared only with those on its way to the top.
#[inline(never)]
fn merge<'a, P>(
    cursors: &mut [Cursor<'_, 'a>],
    decode: impl Fn(&Format, &[u8]) -> Option<Record>,
    places: impl Iterator<Item = P>,
    mut take: impl FnMut(P, u8, Stamp, &'a [u8]),
) {
    let (count, origin) = (cursors.len(), cursors[0].stamp.time.0.saturating_sub(TIME_SPAN / 2));
    // A time and an index in one word, which is compared without a branch.
    let entrant = |time: Time, index: usize| {
        let offset = time.0.checked_sub(origin).filter(|&offset| offset < TIME_SPAN)?;
        Some(offset << INDEX_BITS | index as u64)
    };
    let (mut winners, mut losers) = ([0; 2 * MAX_CURSORS], [0; MAX_CURSORS]);
    for (index, cursor) in cursors.iter().enumerate() {
        let Some(own) = entrant(cursor.stamp.time, index) else { return };
        winners[count + index] = own;
    }
    for game in (1..count).rev() {
        let (left, right) = (winners[2 * game], winners[2 * game + 1]);
        (winners[game], losers[game]) = (left.min(right), left.max(right));
    }
    let (mut winner, read_ahead) = (winners[1], (READ_AHEAD / count).max(256));
    for place in places {
        let index = winner as u8;
        let Cursor { format, stamp, frame, size, walked } = &mut cursors[usize::from(index)];
        take(place, index, *stamp, &walked.rest[frame.clone()]);
        let rest = &walked.rest[*size..];
        *walked = Walked { rest, previous: stamp.time, frames: walked.frames + 1 };
        // Even the smallest record is longer than a cache line.
        [0, 64].into_iter().for_each(|line| prefetch(rest, read_ahead + line));
        let Some(next) = decode(format, rest) else { return };
        (*stamp, *frame, *size) = (next.stamp, next.start..next.end, next.size);
        let Some(own) = entrant(next.stamp.time, index.into()) else { return };
        winner = own;
        let mut game = (count + usize::from(index)) / 2;
        while game > 0 {
            let rival = &mut losers[game % MAX_CURSORS];
            (winner, *rival) = (winner.min(*rival), winner.max(*rival));
            game /= 2;
        }
    }
}
