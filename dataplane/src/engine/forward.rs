//! Builds the frames that leave a switch, and puts each on a queue, in a query or on a link.

use tagline_compiler::tables::{MAX_ARRIVALS, MAX_LINKS};

use super::counters::Tally;
use super::outputs::{Descriptor, Held, Queues};
use super::pipeline::Progress;
use super::{Arrival, Context, Input};
use crate::batch::{PerPacket, Slot};
use crate::datapath::plan::{Exit, ExitId, LinkExit, TagSetId};
use crate::frame::key::Key;
use crate::frame::{Arena, Frame, Layout, rewrite, tag};
use crate::{Datapath, DropReason, EgressId};

/// What has become of an input's copies.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Fate {
    is_delivered: bool,
    dropped: Option<DropReason>,
}

impl Fate {
    pub fn count(fates: &[Self], tally: &mut Tally) {
        for fate in fates {
            if !fate.is_delivered {
                // A link without an end takes frames and gives no reason.
                tally.drops[fate.dropped.unwrap_or(DropReason::Rule) as usize] += 1;
            }
            tally.looped += u64::from(fate.dropped == Some(DropReason::Loop));
        }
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
    /// Whether frames can come out of order, and so must be held.
    has_links: bool,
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
            has_links: false,
        }
    }

    pub fn start_batch(&mut self, datapath: &Datapath, inputs: &[Input]) {
        self.arena.truncate(0);
        self.has_links = !datapath.link_ends.is_empty();
        self.fates.0[..inputs.len()].fill(Fate::default());
        self.arrivals.0[..inputs.len()].fill(1);
        self.tally.inputs.packets += inputs.len() as u64;
        self.tally.inputs.bytes += inputs.iter().map(|input| u64::from(input.original_length)).sum::<u64>();
    }

    #[inline(always)]
    pub fn drop(&mut self, arrival: &Arrival, reason: DropReason) {
        let dropped = &mut self.fates[arrival.input as Slot].dropped;
        *dropped = (*dropped).max(Some(reason));
    }

    /// Takes the tag off a frame at the end of a tagged link. Returns it if it is one of the link's.
    #[inline(always)]
    pub fn pop_tag(&mut self, context: Context, arrival: &mut Arrival, tags: TagSetId) -> Option<u32> {
        if arrival.tag_beside != 0 {
            return Some(arrival.tag_beside);
        }
        let input = &context.inputs[arrival.input as usize];
        let tag = tag::pop(self.arena.edit(&mut arrival.frame, input.frame), context.datapath.tag_kind)?;
        if context.links_crossed == 0 {
            self.tally.inputs.bytes -=
                u64::from(input.original_length - input.original_length_of(arrival.frame));
        }
        context.datapath.tag_sets[tags as usize].contains(tag).then_some(tag)
    }

    /// The arrival's frame with its assigned fields written.
    #[inline(always)]
    pub fn rewrite(
        &mut self,
        context: Context,
        arrival: &Arrival,
        key: &Key,
        layout: Layout,
        progress: &Progress,
    ) -> Frame {
        let mut frame = arrival.frame;
        if !progress.assigned.is_empty() {
            let input = context.inputs[arrival.input as usize].frame;
            rewrite(self.arena.edit(&mut frame, input), key, layout, progress.assigned);
        }
        frame
    }

    /// Sends one copy of an arrival.
    #[inline(always)]
    pub fn send(&mut self, context: Context, arrival: &Arrival, frame: Frame, exit: ExitId, tag: u32) {
        let input = &context.inputs[arrival.input as usize];
        match &context.datapath.exits[exit as usize] {
            &Exit::Queue(egress) => {
                let original_length = input.original_length_of(frame);
                self.output(
                    egress,
                    Descriptor { frame, input: arrival.input, original_length },
                    original_length,
                );
            }
            &Exit::Query(query) => {
                self.tally.queries[query as usize].add_frame(input.original_length_of(arrival.frame));
            }
            Exit::Link(link) => return self.cross(context, arrival, frame, link, tag),
        }
        self.fates[arrival.input as Slot].is_delivered = true;
    }

    #[inline(always)]
    fn output(&mut self, egress: EgressId, descriptor: Descriptor, untagged_length: u32) {
        self.tally.outputs[egress.index()].add_frame(untagged_length);
        if self.has_links {
            self.held.push((egress, descriptor));
        } else {
            self.queues.push(egress, descriptor);
        }
    }

    #[inline(always)]
    fn cross(&mut self, context: Context, arrival: &Arrival, mut frame: Frame, link: &LinkExit, tag: u32) {
        let (datapath, input) = (context.datapath, &context.inputs[arrival.input as usize]);
        let untagged = frame;
        let mut tag_beside = 0;
        if let Some(tags) = link.tags {
            if !datapath.tag_sets[tags as usize].contains(tag) {
                return self.drop(arrival, DropReason::BadTag);
            } else if tag::fits(frame.len()) {
                tag::push(self.arena.edit(&mut frame, input.frame), datapath.tag_kind, tag);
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
            let original_length = input.original_length_of(frame);
            let descriptor = Descriptor { frame, input: arrival.input, original_length };
            self.output(egress, descriptor, input.original_length_of(untagged));
            self.fates[arrival.input as Slot].is_delivered |= link.has_remote_end;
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
