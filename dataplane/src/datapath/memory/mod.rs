//! What a datapath asks of the state and does to it, in the forms that a batch can use.
//!
//! [`Answers`](tagline_compiler::state::Answers) can work out any value. The usual ones also get a shortcut here:
//! a [`Probe`] for a search by key alone, and an [`Amount`] for arithmetic on variables.

mod amount;
mod build;
mod probe;
mod scale;
mod watch;

use std::sync::Arc;

use tagline_compiler::state::{Answers, State};
use tagline_compiler::tables::{Change, Destination, ValueId, VariableId, WriteId};
use tagline_compiler::{Field, Location, SwitchId};

pub(crate) use self::amount::Amount;
pub(super) use self::build::MemoryBuilder;
pub(crate) use self::probe::{KeyColumns, Probe};
pub(crate) use self::scale::Scale;
pub(crate) use self::watch::Watch;
use super::plan::{EffectId, ExitId, Span};
use crate::frame::key::AnyKey;

pub(crate) type QuestionId = u32;
pub(crate) type RecallsId = u32;
pub(crate) type CellId = usize;

/// Some of a step's writes: a bit for each of its switch's [`Sum`]s, and [`NEEDS_EXACT_RUN`].
pub(crate) type Marks = u32;
/// Marks a step that cannot be run as part of a batch.
pub(crate) const NEEDS_EXACT_RUN: Marks = 1 << 31;

#[derive(Debug, Default)]
pub(crate) struct Memory {
    /// The local switches, ascending.
    pub switches: Vec<LocalSwitch>,
    /// Those of the local tables; and others' about variables, so that crossing their thresholds is noticed too.
    pub questions: Vec<Question>,
    pub recalls: Vec<Recalls>,
    pub cells: Vec<Cell>,
    /// Indexed by effect, as far as the last that has marks: its part of `writes`.
    pub effect_writes: Vec<Span>,
    pub writes: Vec<WriteId>,
    pub arrivals: Vec<Watch>,
    pub deliveries: Vec<Watch>,
    /// Every field that some relation reads.
    pub watched_fields: Vec<Field>,
    /// Indexed by egress: its port, if that faces a host.
    pub host_ports: Vec<Option<Location>>,
    /// Whether any amount depends on the frame's length.
    pub reads_length: bool,
}

#[derive(Debug)]
pub(crate) struct LocalSwitch {
    pub id: SwitchId,
    pub sums: Vec<Sum>,
}

/// A network variable, or a switch variable at one switch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cell {
    pub variable: VariableId,
    pub switch: SwitchId,
    /// Whether some [`Sum`] adds to it, and whether one subtracts.
    pub rises: bool,
    pub falls: bool,
}

/// A write whose amount depends on no variable, so that a batch can add up those of its packets. A `:=` has a
/// constant amount, and can be part of a batch only while the variable has that value already.
#[derive(Debug)]
pub(crate) struct Sum {
    pub cell: CellId,
    pub change: Change,
    pub amount: Amount,
}

/// A value that a table asks for or an action recalls.
#[derive(Debug)]
pub(crate) struct Reading {
    pub value: ValueId,
    pub switch: SwitchId,
    /// The copy's fields that it depends on.
    pub fields: Box<[Field]>,
    /// Whether it depends on which writes the step runs.
    pub follows_writes: bool,
    pub shape: Shape,
}

impl Reading {
    /// The value for one copy. `answers` must be in `state`.
    #[inline]
    pub fn work_out(&self, state: &State, answers: &Answers<'_>, key: &impl AnyKey) -> Option<u128> {
        match &self.shape {
            Shape::Seen(probe) => Some(probe.find(state, key, self.switch.0).is_some().into()),
            Shape::Latest(probe, column) => probe.find(state, key, self.switch.0)?.get(*column),
            _ => answers.value(self.value, &key.headers(&self.fields, self.switch)),
        }
    }
}

#[derive(Debug)]
pub(crate) enum Shape {
    /// Whether a key has a row.
    Seen(Probe),
    /// A recalled column of a key's row.
    Latest(Probe, usize),
    Amount(Amount),
    /// Anything else that depends on fields and facts alone.
    OfFacts,
    /// Anything else.
    Mixed,
}

#[derive(Debug)]
pub(crate) struct Question {
    pub reading: Reading,
    pub scale: Scale,
}

/// The fields that an action recalls.
#[derive(Debug)]
pub(crate) struct Recalls {
    pub fields: Vec<(Field, Reading)>,
    /// The rest of the action.
    pub rest: EffectId,
    pub exits: Arc<Exits>,
}

/// What each value of `port` stands for at one switch.
#[derive(Debug)]
pub(crate) struct Exits {
    pub first: ExitId,
    pub destinations: Vec<Destination>,
}

impl Exits {
    /// A switch that recalls `port` has one more exit, for all other destinations, which drops.
    #[inline]
    pub fn find(&self, to: Destination) -> ExitId {
        self.first + self.destinations.binary_search(&to).unwrap_or(self.destinations.len()) as ExitId
    }
}
