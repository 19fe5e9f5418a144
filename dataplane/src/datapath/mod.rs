//! A network's tables in the form that engines run.

mod build;
pub(crate) mod doors;
pub(crate) mod express;
mod fuse;
pub(crate) mod memory;
pub(crate) mod plan;
mod recalled_ports;

use std::ops::Range;
use std::sync::Arc;

use tagline_compiler::tables::{Network, TagKind};
use tagline_compiler::{Location, PortNo, SwitchId};

use self::doors::Doors;
use self::express::Express;
use self::fuse::Fusions;
use self::memory::{LocalSwitch, Memory};
use self::plan::{Edit, Effect, EffectId, Entrance, Exit, Legend, Stage, TagSet};
use crate::classify::RuleId;
use crate::cpu::Instructions;
use crate::frame::Reach;

pub(crate) use self::recalled_ports::remembered_ports;

/// The classifiers and actions of a network's local switches. It never changes, so workers share one.
#[derive(Debug)]
pub struct Datapath {
    network: Arc<Network>,
    pub(crate) legend: Arc<Legend>,
    pub(crate) tables: Vec<Stage>,
    /// Indexed by rule. Each table's rules are followed by one for the packets that match none. Fused rules
    /// come last.
    pub(crate) rule_effects: Vec<EffectId>,
    pub(crate) effects: Vec<Effect>,
    pub(crate) edits: Vec<Edit>,
    pub(crate) express: Express,
    pub(crate) doors: Doors,
    pub(crate) fusions: Fusions,
    pub(crate) exits: Vec<Exit>,
    pub(crate) entrances: Vec<Entrance>,
    /// The location of each entrance, ascending.
    locations: Vec<Location>,
    /// The local ends of links, which exits refer to.
    pub(crate) link_ends: Vec<Ingress>,
    pub(crate) tag_sets: Vec<TagSet>,
    pub(crate) tag_kind: TagKind,
    pub(crate) reach: Reach,
    pub(crate) instructions: Instructions,
    pub(crate) memory: Memory,
}

/// Which part of a network a [`Datapath`] runs, and what it outputs.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DatapathOptions {
    /// The switches that run in this process; by default, all. A frame for a link to any other switch leaves
    /// by its port, tag and all.
    pub local_switches: Option<Vec<SwitchId>>,
    /// Whether the frames on links between local switches are output too, to [`Egress::Link`].
    pub output_links: bool,
    /// The ports that have a real wire. A link between two of them is crossed on the wire, as if its far end
    /// were not local.
    pub wired_ports: Vec<Location>,
    /// Whether to use only the instructions that every processor of this architecture has.
    pub portable: bool,
    /// Lets tests run the AVX2 loops on a processor that has better.
    #[doc(hidden)]
    pub without_avx512: bool,
    /// Ports that `port := y.port` may name besides those that the network or the caller uses: those in the facts
    /// of an earlier run. A copy for any other is dropped.
    pub remembered_ports: Vec<PortNo>,
}

/// Why a network cannot be run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DatapathError {
    /// A port, link or option names a switch that the network lacks.
    #[error("the network has no switch {0}")]
    UnknownSwitch(SwitchId),
    /// Frames are to arrive at a switch that runs elsewhere.
    #[error("port {0} is on a switch that does not run here")]
    NotLocal(Location),
    /// A switch's tables break a rule of [`tagline_compiler::tables`].
    #[error("the tables of switch {switch} are malformed: {problem}")]
    #[non_exhaustive]
    Malformed {
        /// The switch.
        switch: SwitchId,
        /// What is wrong.
        problem: &'static str,
    },
    /// The schema breaks a rule of [`tagline_compiler::tables`].
    #[error("the network's schema is malformed: {0}")]
    MalformedSchema(&'static str),
    /// The rules cannot be numbered in 30 bits.
    #[error("the network has too many rules")]
    TooLarge,
}

/// A port at which frames arrive. It is valid only with the [`Datapath`] that gave it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ingress(pub(crate) u32);

/// Where output frames go.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Egress {
    /// A port that faces a host, or a switch that is not local.
    Port(Location),
    /// The link that starts at this port and ends at local switches. See [`DatapathOptions::output_links`].
    Link(Location),
    /// The pipe with this name.
    Pipe(String),
}

/// An index into [`Datapath::egresses`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EgressId(pub(crate) u32);

impl EgressId {
    /// The index.
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

impl Datapath {
    /// Builds the classifiers and actions. `ports` are those at which the caller will feed frames in; the
    /// ones that the network declares or links need not be listed.
    pub fn new(
        network: Arc<Network>,
        ports: &[Location],
        options: &DatapathOptions,
    ) -> Result<Self, DatapathError> {
        build::build(network, ports, options)
    }

    /// The network that this runs.
    pub fn network(&self) -> &Arc<Network> {
        &self.network
    }

    /// The handle for a port of a local switch. Every port given to [`Self::new`] has one.
    pub fn ingress(&self, at: Location) -> Option<Ingress> {
        self.locations.binary_search(&at).ok().map(|index| Ingress(index as u32))
    }

    /// Every place that frames can be output to.
    pub fn egresses(&self) -> &[Egress] {
        &self.legend.egresses
    }

    /// Whether its tables use a state.
    pub(crate) fn is_stateful(&self) -> bool {
        !self.network.schema.is_empty()
    }

    pub(crate) fn all_rules(&self) -> Range<RuleId> {
        0..self.rule_effects.len() as RuleId
    }

    #[inline(always)]
    pub(crate) fn effect_of(&self, rule: RuleId) -> &Effect {
        &self.effects[self.rule_effects[rule as usize] as usize]
    }

    #[inline(always)]
    pub(crate) fn switch_of(&self, at: Ingress) -> &LocalSwitch {
        &self.memory.switches[self.entrances[at.0 as usize].switch as usize]
    }
}
