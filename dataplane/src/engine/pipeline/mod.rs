//! Takes a group of arrivals through their switches' tables, one stage at a time.

mod look_up;
mod receive;
mod send;
mod with_state;

use super::fork::{Forks, Stateless};
use super::forward::Forwarder;
use super::hits::Hits;
use super::progress::Progress;
use super::{Arrival, Context};
use crate::Ingress;
use crate::batch::PerPacket;
use crate::classify::RuleId;
use crate::datapath::plan::{EffectId, NO_TABLE, TableIndex};
use crate::frame::Layout;
use crate::frame::key::Keys;

/// The state of one group.
#[derive(Debug, Default)]
pub(super) struct Pipeline {
    count: usize,
    /// If the group is inputs as they came, the index of the first. `arrivals` is then filled only on demand.
    first_input: Option<usize>,
    are_listed: bool,
    arrivals: PerPacket<Arrival>,
    /// Each packet's port, and its original length without a tag.
    ports: PerPacket<Ingress>,
    lengths: PerPacket<u32>,
    keys: Keys,
    layouts: PerPacket<Layout>,
    progress: PerPacket<Progress>,
    /// Whether any packet's `progress` may have assigned fields.
    has_assignments: bool,
    /// The table that each packet is bound for, and the one that all are, if that is known.
    tables: PerPacket<TableIndex>,
    common_table: Option<TableIndex>,
    /// The rule that it matched in the latest, and that rule's effect.
    rules: PerPacket<RuleId>,
    effects: PerPacket<EffectId>,
    /// The keys of the packets at one large table, when the group is spread over several.
    gathered: Keys,
}

impl Pipeline {
    /// Takes the group through stateless tables, and sends it.
    pub fn finish(
        &mut self,
        context: &Context,
        forwarder: &mut Forwarder,
        forks: &mut Forks,
        hits: &mut Hits,
    ) {
        self.look_up(context, hits, None);
        self.send_all(context, forwarder, forks, &mut Stateless(hits));
    }
}
