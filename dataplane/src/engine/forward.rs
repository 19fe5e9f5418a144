//! Builds the frames that leave a switch, and puts each on a queue, in a query or on a link.

use std::ops::Range;

use tagline_compiler::tables::{MAX_ARRIVALS, MAX_LINKS};

use super::counters::Tally;
use super::outputs::{Descriptor, Held, Queues};
use super::{Arrival, Context};
use crate::batch::{BATCH, PerPacket, Slot};
use crate::datapath::plan::{Exit, ExitId, LinkExit, TagSetId};
use crate::frame::key::AnyKey;
use crate::frame::{Arena, FieldSet, Frame, Layout, rewrite, tag};
use crate::{DropReason, EgressId};

/// What has become of an input's copies: a bit for each [`DropReason`] that one met, and one for delivery.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Fate(u8);

impl Fate {
    const DELIVERED: u8 = 1 << DropReason::ALL.len();

    pub fn count(fates: &[Self], tally: &mut Tally) {
        if fates.iter().fold(true, |all, fate| all & (fate.0 == Self::DELIVERED)) {
            return;
        }
        // A batch has too few inputs to overflow a byte, and bytes are counted many at a time.
        let count = |bits: u8, set: u8| fates.iter().map(|fate| u8::from(fate.0 & bits == set)).sum::<u8>();
        for (reason, drops) in tally.totals.drops.iter_mut().enumerate() {
            *drops += u64::from(count(u8::MAX << reason, 1 << reason));
        }
        let looped = 1 << DropReason::Loop as u8;
        tally.totals.looped += u64::from(count(looped, looped));
    }
}

/// All that a batch has produced so far.
#[derive(Debug)]
pub(super) struct Forwarder {
    pub arena: Arena,
    pub queues: Queues,
    pub held: Vec<Held>,
    pub next_wave: Vec<Arrival>,
    pub tally: Tally,
    pub fates: PerPacket<Fate>,
    /// How many arrivals each input has caused.
    arrivals: PerPacket<u32>,
    /// Whether frames go to `held` rather than the queues, as they must if they can come out of order.
    pub holds_frames: bool,
}

impl Forwarder {
    pub fn new(tally: Tally, queues: Queues) -> Self {
        Self {
            arena: Arena::default(),
            queues,
            held: Vec::new(),
            next_wave: Vec::new(),
            tally,
            fates: PerPacket::default(),
            arrivals: PerPacket::default(),
            holds_frames: false,
        }
    }

    pub fn start_batch(&mut self, holds_frames: bool) {
        self.arena.truncate(0);
        self.holds_frames = holds_frames;
    }

    /// Counts the inputs from index `start` on, which have these original lengths.
    #[inline(always)]
    pub fn admit(&mut self, start: usize, lengths: &[u32]) {
        self.fates.0[start % BATCH..][..lengths.len()].fill(Fate::default());
        self.arrivals.0[start % BATCH..][..lengths.len()].fill(1);
        self.tally.totals.inputs.packets += lengths.len() as u64;
        self.tally.totals.inputs.bytes += lengths.iter().map(|&length| u64::from(length)).sum::<u64>();
    }

    /// Notes that these inputs are on queues, which count them whether they leave or are dropped.
    pub fn settle(&mut self, inputs: Range<usize>) {
        self.fates.0[inputs.start % BATCH..][..inputs.len()].fill(Fate(Fate::DELIVERED));
    }

    /// Forgets the frames that have not been handed over, and all that was counted since the tally's checkpoint.
    pub fn undo(&mut self) {
        self.held.clear();
        self.next_wave.clear();
        self.queues.clear_into(&mut self.tally);
        self.tally.undo();
    }

    #[inline(always)]
    pub fn drop(&mut self, arrival: &Arrival, reason: DropReason) {
        self.fates[arrival.input as Slot].0 |= 1 << reason as u8;
    }

    /// Takes the tag off a frame at the end of a tagged link. Returns it if it is one of the link's.
    #[inline(always)]
    pub fn pop_tag(&mut self, context: &Context, arrival: &mut Arrival, tags: TagSetId) -> Option<u32> {
        if arrival.tag_beside != 0 {
            return Some(arrival.tag_beside);
        }
        let known = &context.datapath.tag_sets[tags as usize];
        if known.contains(0) {
            let outermost = tag::outermost_vlan(self.arena.read(arrival.frame, context.input_of(arrival)));
            if !outermost.is_some_and(|id| id != 0 && known.contains(id)) {
                return Some(0);
            }
        }
        let (input, tagged_length) = (context.input_of(arrival), arrival.frame.original_length);
        let tag = tag::pop(self.arena.edit(&mut arrival.frame, input), context.datapath.tag_kind)?;
        if context.links_crossed == 0 {
            self.tally.totals.inputs.bytes -= u64::from(tagged_length - arrival.frame.original_length);
        }
        known.contains(tag).then_some(tag)
    }

    /// The arrival's frame with its assigned fields written.
    #[inline(always)]
    pub fn rewrite(
        &mut self,
        context: &Context,
        arrival: &Arrival,
        key: &impl AnyKey,
        layout: &Layout,
        assigned: FieldSet,
    ) -> Frame {
        let mut frame = arrival.frame;
        if !assigned.is_empty() {
            rewrite(self.arena.edit(&mut frame, context.input_of(arrival)), key, *layout, assigned);
        }
        frame
    }

    /// Sends one copy of an arrival.
    #[inline(always)]
    pub fn send(&mut self, context: &Context, arrival: &Arrival, frame: Frame, exit: ExitId, tag: u32) {
        match &context.datapath.exits[exit as usize] {
            &Exit::Queue(egress) => self.deliver(egress, frame, arrival.input),
            &Exit::Query(query) => self.count(query, arrival.frame, arrival.input),
            Exit::Link(link) => self.cross(context, arrival, frame, link, tag),
        }
    }

    /// Sends a copy to an exit that is a query.
    #[inline(always)]
    pub fn count_in_query(&mut self, context: &Context, arrival: &Arrival, exit: ExitId) {
        if let Exit::Query(query) = context.datapath.exits[exit as usize] {
            self.count(query, arrival.frame, arrival.input);
        }
    }

    #[inline(always)]
    pub fn count(&mut self, query: u32, frame: Frame, input: u32) {
        self.tally.query(query).add_frame(frame.original_length);
        self.fates[input as Slot].0 |= Fate::DELIVERED;
    }

    #[inline(always)]
    pub fn deliver(&mut self, egress: EgressId, frame: Frame, input: u32) {
        self.output(egress, Descriptor { frame, input });
        self.fates[input as Slot].0 |= Fate::DELIVERED;
    }

    /// Says how many arrivals an input has caused that crossed its links elsewhere.
    pub fn note_arrivals(&mut self, input: u32, count: u32) {
        self.arrivals[input as Slot] = count;
    }

    #[inline(always)]
    fn output(&mut self, egress: EgressId, descriptor: Descriptor) {
        if self.holds_frames {
            self.held.push((egress, descriptor));
        } else {
            self.queues.push(egress, descriptor);
        }
    }

    #[inline(always)]
    fn cross(&mut self, context: &Context, arrival: &Arrival, mut frame: Frame, link: &LinkExit, tag: u32) {
        let (datapath, untagged_length) = (context.datapath, frame.original_length);
        let mut tag_beside = 0;
        if let Some(tags) = link.tags {
            if !datapath.tag_sets[tags as usize].contains(tag) {
                let is_link = link.wire.is_some() || !link.ends.is_empty();
                return self
                    .drop(arrival, if is_link { DropReason::BadTag } else { DropReason::UnknownPort });
            } else if tag != 0 && tag::fits(frame.len()) {
                tag::push(self.arena.edit(&mut frame, context.input_of(arrival)), datapath.tag_kind, tag);
            } else {
                tag_beside = tag;
            }
        }
        let ends = link.ends.of(&datapath.link_ends);
        if link.wire.is_some() || ends.len() > 1 {
            frame = frame.shared();
        }
        if link.has_remote_end && tag_beside != 0 {
            self.drop(arrival, DropReason::TooShortToTag);
        } else if let Some(egress) = link.wire {
            self.output(egress, Descriptor { frame, input: arrival.input });
            // The queue's bytes are counted later, tags and all.
            let bytes = &mut self.tally.output(egress).bytes;
            *bytes = bytes.wrapping_sub((frame.original_length - untagged_length).into());
            if link.has_remote_end {
                self.fates[arrival.input as Slot].0 |= Fate::DELIVERED;
            }
        }
        for &at in ends {
            let arrivals = &mut self.arrivals[arrival.input as Slot];
            if context.links_crossed == MAX_LINKS || *arrivals as usize == MAX_ARRIVALS {
                return self.drop(arrival, DropReason::Loop);
            }
            *arrivals += 1;
            self.next_wave.push(Arrival { frame, input: arrival.input, at, tag_beside });
        }
    }
}
