//! Questions, whose answers come from outside the packet.
//!
//! Each question has a variable that both sides read. Wherever an answer may change, the term makes a marked record,
//! an *event*, at which the search lets every answer be anything. So if two sides have the same traces, events
//! included, they agree whatever the answers are. If they do not, that alone shows nothing.

use super::Translator;
use crate::Field;
use crate::check::algebra::layout::{Layout, MARK};
use crate::netkat::{Engine, Expr, Jump, Result};
use crate::term::{PastId, PredId, TermId};

/// The packet had this record before the term got it.
pub(crate) const PAST: u64 = 1;
/// It has crossed a link, and joins the history.
pub(crate) const ARRIVED: u64 = 2;
/// Something that a question reads has changed.
pub(super) const CHANGED: u64 = 3;

/// The marks from here on are shapes. Their upper half is one more than the field that they assign, if any.
const FIRST_SHAPE: u64 = 4;

const fn assigning(field: Field) -> u64 {
    (field as u64 + 1) << 32
}

/// What the search may change at each kind of marked record.
pub(crate) fn jumps(engine: &mut Engine<'_>, layout: &Layout) -> Result<Vec<Jump>> {
    let mut jumps = vec![
        Jump { when: engine.equals(MARK, PAST)?, forgets: layout.changeable() },
        Jump { when: engine.between(MARK, ARRIVED, u32::MAX.into())?, forgets: layout.questions() },
    ];
    for &field in Field::ALL.iter().filter(|&&field| field != Field::Tag) {
        let when = engine.between(MARK, assigning(field), assigning(field) + u64::from(u32::MAX))?;
        jumps.push(Jump { when, forgets: layout.vars(field).chain(layout.questions()).collect() });
    }
    Ok(jumps)
}

impl Translator<'_, '_> {
    pub(super) fn marked_record(&mut self, mark: u64) -> Result<Expr> {
        let [set, clear] =
            [mark, 0].map(|value| self.engine.assign(MARK, value).and_then(|rel| self.engine.leaf(rel)));
        self.engine.sequence(&[set?, Expr::DUP, clear?])
    }

    pub(super) fn event(&mut self, mark: u64) -> Result<Expr> {
        if self.style.has_events { self.marked_record(mark) } else { Ok(Expr::ID) }
    }

    /// The field may hold anything afterwards, and the same on both sides.
    pub(super) fn assign_from(&mut self, field: Field, term: TermId) -> Result<Expr> {
        let shape = self.shaper.term(term);
        self.event(assigning(field) + u64::from(shape.0))
    }

    /// Events bracket the body, so a trace says which earlier packet each name stands for.
    pub(super) fn recall(&mut self, past: PastId, condition: PredId, body: TermId) -> Result<Expr> {
        let search = self.shaper.search(past, condition);
        let [open, close] = ["open", "close"].map(|end| self.shaper.number(format!("{end} {search}")));
        // A shape depends on the names in scope, so what was translated outside does not carry over.
        let outside = (std::mem::take(&mut self.preds), std::mem::take(&mut self.terms));
        self.shaper.scope.push(past.found());
        let body = self.term(body);
        self.shaper.scope.pop();
        (self.preds, self.terms) = outside;
        let [open, close] = [open, close].map(|shape| self.event(FIRST_SHAPE + u64::from(shape.0)));
        self.engine.sequence(&[open?, body?, close?])
    }
}
