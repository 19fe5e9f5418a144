//! OpenFlow's flows and groups, apart from any version's bytes.
//!
//! The model is OpenFlow 1.3's, with a few of Open vSwitch's extensions. What a [`Profile`] with
//! `openflow = "1.0"` allows carries over to 1.0 by leaving two things out: [`Action::PushVlan`], since setting
//! an id there pushes a tag, and a match on nothing but [`VLAN_PRESENT`], since a flow for untagged frames then
//! comes first.
//!
//! [`Profile`]: crate::profile::Profile

mod matching;
mod text;

use std::sync::Arc;

pub use matching::{FRAGMENT_LATER, FieldMatch, Match, MatchField, VLAN_PRESENT};
use tagline_compiler::tables::{SinkId, SourceLine};

/// One entry of a flow table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Flow {
    /// Its table.
    pub table: u8,
    /// Its layer, counted without gaps from the table's final drop at 0. Flows in one layer never overlap.
    pub priority: u16,
    /// The frames that it takes.
    pub matches: Match,
    /// What it does with them.
    pub instructions: Instructions,
    /// What its counters mean.
    pub counts: Counts,
    /// The source lines that it came from, ascending.
    pub lines: Arc<[SourceLine]>,
}

/// What a flow does, in this order. The default drops the frame.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Instructions {
    /// Apply-actions.
    pub apply: Vec<Action>,
    /// Write-metadata.
    pub write_metadata: Option<MetadataWrite>,
    /// Goto-table.
    pub goto: Option<u8>,
}

/// Gives some bits of the metadata new values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct MetadataWrite {
    /// The new bits. It has none outside `mask`.
    pub value: u64,
    /// The bits that change.
    pub mask: u64,
}

/// One step of an action list or a bucket.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Action {
    /// Sends the frame out of a port, unless it arrived there.
    Output(u32),
    /// Sends the frame out of the port where it arrived.
    OutputInPort,
    /// Sends the whole frame to the controller, unbuffered.
    OutputController,
    /// Sets a header field. A value of [`MatchField::VlanVid`] includes [`VLAN_PRESENT`].
    SetField(MatchField, u128),
    /// Pushes a tag of type 0x8100.
    PushVlan,
    /// Pops the outermost tag.
    PopVlan,
    /// Runs the [`Group`] with this id.
    Group(u32),
    /// Open vSwitch: runs actions on a copy of the frame and its metadata (`NXAST_CLONE`).
    Clone(Vec<Action>),
    /// Open vSwitch: looks the frame up in a table, and runs what it finds (`NXAST_RESUBMIT_TABLE`).
    Resubmit(u8),
    /// Open vSwitch: loads `bits` bits of the metadata, from `offset` up (`NXAST_REG_LOAD`).
    LoadMetadata {
        /// The lowest bit.
        offset: u8,
        /// How many bits.
        bits: u8,
        /// Their value, not shifted.
        value: u64,
    },
    /// Open vSwitch: loads 0 into `NXM_OF_IN_PORT`, so that [`Action::Output`] reaches the arrival port too.
    ClearInPort,
    /// Open vSwitch: makes the datapath parse the frame again, by adding an NSH header and taking it off
    /// (`NXAST_ENCAP`, then `NXAST_DECAP`).
    Reparse,
}

/// A group of type `all`: each bucket acts on a copy of its own.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Group {
    /// A hash of the buckets, so that a group never changes while flows use it.
    pub id: u32,
    /// The actions of each bucket, in the order in which an action set runs.
    pub buckets: Vec<Vec<Action>>,
}

/// What the frames that hit a flow add to.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Counts {
    /// The queries, ascending. Each frame counts once for each mention.
    pub queries: Vec<SinkId>,
    /// The bytes of state tag in each frame, which the flow's byte counter includes and a query's does not.
    pub tag_bytes: u8,
    /// Why the flow drops frames that the policy may not drop, if it does.
    pub refused: Option<crate::profile::Exception>,
}
