//! A symbolic decision procedure for NetKAT, after KATch (Moeller, Jacobs and others, PLDI 2024).
//!
//! A packet gives each [`Var`] a 64-bit number. A term relates an input packet to *traces*: the packet at each
//! `dup`, and then the output. Two terms are equal when their symmetric difference has no trace.
//!
//! There are three layers, and none of them lists packets one by one.
//!
//! - A [`Rel`] is a relation between an input and an output packet, which is all that a term without `dup` can
//!   be. It is a hash-consed decision diagram in a canonical form, so equal relations have equal ids. A set of
//!   packets is the relation that passes its members unchanged.
//! - An [`Expr`] is a hash-consed term whose leaves are relations and `dup`. It is also a state of an automaton:
//!   its *output* relates the current packet to the last of a trace, and each of its *transitions* relates the
//!   current packet to the next recorded one, and leads to the term that is left to run. These are Antimirov's
//!   partial derivatives, of which a term has finitely many. They are made deterministic only beneath an
//!   intersection or a difference, and only for states that a search reaches.
//! - The searches push sets of packets through the automaton until nothing new appears. That ends, because every
//!   set is built from the finitely many constants of the term. The forward search is breadth first, so the first
//!   trace that it finds is a shortest one.
//!
//! Every operation polls a [`Budget`], and recursion as deep as the input goes through `descend`.

mod automaton;
mod hide;
mod operations;
mod relation;
mod search;
mod sets;
#[cfg(test)]
mod tests;

use std::rc::Rc;

use rustc_hash::FxHashMap;

pub(crate) use automaton::Expr;
pub(crate) use operations::Op;
pub(crate) use relation::{Branch, Rel, Var};
pub(crate) use search::{Jump, Trace};

use crate::check::{Budget, Undecided};
use crate::term::Interner;

pub(crate) type Result<T> = std::result::Result<T, Undecided>;

/// About how many bytes an entry of one of the engine's tables takes, spare room included.
const ENTRY_BYTES: usize = 48;
const WORK_BETWEEN_POLLS: usize = 1 << 14;
/// Ids have 32 bits, and each stands for at least one entry.
const MOST_BYTES: u64 = ENTRY_BYTES as u64 * (1 << 31);

/// Every relation and term of some checks, and what is known of them.
pub(crate) struct Engine<'a> {
    budget: &'a Budget<'a>,
    bytes: usize,
    work: usize,
    nodes: Interner<relation::Node>,
    moves: Interner<Rc<[relation::Move]>>,
    results: FxHashMap<(operations::Task, Rel, Rel), Rel>,
    unions: FxHashMap<Box<[Rel]>, Rel>,
    shapes: Interner<automaton::Shape>,
    outputs: FxHashMap<Expr, Rel>,
    transitions: FxHashMap<Expr, automaton::Transitions>,
    hidden: hide::Hidden,
}

impl<'a> Engine<'a> {
    pub fn new(budget: &'a Budget<'a>) -> Self {
        Self {
            budget,
            bytes: 0,
            work: WORK_BETWEEN_POLLS,
            nodes: relation::Node::leaves().into_iter().collect(),
            moves: Interner::from_iter([Rc::from([])]),
            results: FxHashMap::default(),
            unions: FxHashMap::default(),
            shapes: automaton::Shape::CONSTANTS.into_iter().collect(),
            outputs: FxHashMap::default(),
            transitions: FxHashMap::default(),
            hidden: hide::Hidden::default(),
        }
    }

    /// About how much memory it holds.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Notes work that has been done, and asks the budget now and then.
    pub fn spend(&mut self, work: usize) -> Result<()> {
        self.work += work;
        if self.work < WORK_BETWEEN_POLLS { Ok(()) } else { self.poll() }
    }

    /// Notes a new entry of a table, which owns this many more bytes.
    pub fn hold(&mut self, bytes: usize) -> Result<()> {
        self.bytes += ENTRY_BYTES + bytes;
        self.spend(1 + bytes / 16)
    }

    #[cold]
    fn poll(&mut self) -> Result<()> {
        if self.bytes as u64 >= MOST_BYTES {
            return Err(Undecided::new("it needs more than two billion diagram nodes"));
        }
        let (nodes, states) = (self.nodes.len(), self.transitions.len());
        self.budget.poll(self.bytes, || format!("{states} states, {nodes} diagram nodes"))?;
        self.work = 0;
        Ok(())
    }
}
