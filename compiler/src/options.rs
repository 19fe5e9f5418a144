//! What a compile depends on besides the source.

use crate::error::{ErrorKind, Problem};
use crate::tables::TagKind;
use crate::{Location, PortNo, SwitchId};

/// Settings for reading and compiling a program.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// How tags are written on the wire, which bounds their number.
    pub tag_kind: TagKind,
    /// More switches to run the policy on. A topology, if there is one, overrides this.
    pub switches: Vec<SwitchId>,
    /// The ports that `flood` uses on a switch with no declared or linked ports.
    pub flood_ports: Vec<PortNo>,
    /// The ports that are known to exist. `flood` uses them when `flood_ports` is empty.
    pub live_ports: Vec<Location>,
    /// Whether the tables must never make two equal copies for one port, for a switch that cannot compare them.
    pub distinct_copies: bool,
    /// Whether each switch gets one table, however many rules that takes.
    pub single_table: bool,
    /// How large things may grow.
    pub limits: Limits,
    splits_eagerly: bool,
}

impl Options {
    /// Makes the compiler treat even tiny policies as it does huge ones, so that tests reach that code.
    #[doc(hidden)]
    pub fn split_eagerly(&mut self) {
        self.splits_eagerly = true;
    }

    pub(crate) fn tuning(&self) -> Tuning {
        if self.single_table {
            Tuning { few_rows: u32::MAX as usize / 4, few_ways: u32::MAX, spare_rules: u64::MAX }
        } else if self.splits_eagerly {
            Tuning { few_rows: 1, few_ways: 1, spare_rules: 0 }
        } else {
            Tuning { few_rows: 16, few_ways: 8, spare_rules: 256 }
        }
    }
}

/// When a switch gets several tables rather than one. This changes sizes, never meaning.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    /// A `first` with more rows keeps them as rules.
    pub few_rows: usize,
    /// A term with more ways through it is worth a table of its own.
    pub few_ways: u32,
    /// A table may grow by this many rules to save another table.
    pub spare_rules: u64,
}

/// Bounds that turn a runaway compile into a quick error.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// How deep brackets, calls and imports may nest.
    pub nesting: usize,
    /// How many terms a program may have, once calls and `for` are expanded.
    pub terms: usize,
    /// How many edges and cached results the decision diagrams may have.
    pub diagram_size: usize,
    /// How many pairs of a table and a packet state there may be.
    pub states: usize,
    /// How many rules all the tables may have.
    pub rules: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            nesting: 10_000,
            terms: 50_000_000,
            diagram_size: 60_000_000,
            states: 8_000_000,
            rules: 8_000_000,
        }
    }
}

/// One of the [`Limits`].
#[derive(Clone, Copy, Debug)]
pub(crate) enum Limit {
    Nesting,
    Terms,
    DiagramSize,
    States,
    Rules,
}

impl Limits {
    pub(crate) fn exceeded(&self, limit: Limit) -> Problem {
        let (subject, value, unit, flag) = match limit {
            Limit::Nesting => ("this is nested", self.nesting, "levels deep", "nesting"),
            Limit::Terms => ("the program expands to", self.terms, "terms", "terms"),
            Limit::DiagramSize => {
                ("the decision diagrams need", self.diagram_size, "entries", "diagram-size")
            }
            Limit::States => ("the tables need", self.states, "packet states", "states"),
            Limit::Rules => ("the tables need", self.rules, "rules", "rules"),
        };
        Problem::new(ErrorKind::Limit, format!("{subject} more than {value} {unit}"))
            .help(format!("`--max-{flag}` raises this limit"))
    }
}

/// Runs one level of a recursion whose depth the input decides, on a new stack segment if need be.
pub(crate) fn descend<T>(level: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(256 << 10, 8 << 20, level)
}
