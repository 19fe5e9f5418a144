//! One branch of the search: the packets that it has guessed, and all that is required of them.

use std::rc::Rc;

use super::Work;
use super::logic::{
    Atom, Bindings, Earlier, Fields, Formula, FrameId, List, Literal, Number, Presence, ReadId, Term,
};
use super::model::Model;
use super::outline::Class;
use crate::field::carrier;
use crate::tables::{Relation, RelationId, SearchId};
use crate::{Field, Pattern};

/// The values that some kinds of frame must have. A frame that is cut short can have any.
const IMPLIED: [(u16, Field, u128); 7] = [
    (carrier::IP4, Field::EthTyp, 0x0800),
    (carrier::ARP, Field::EthTyp, 0x0806),
    (carrier::IP6, Field::EthTyp, 0x86dd),
    (carrier::TCP, Field::IpProto, 6),
    (carrier::UDP, Field::IpProto, 17),
    (carrier::ICMP4, Field::IpProto, 1),
    (carrier::ICMP6, Field::IpProto, 58),
];

/// An arrival between the event and the step that tells the worlds apart.
#[derive(Clone)]
pub struct Future {
    pub frame: FrameId,
    pub packet: Earlier,
    /// Whether some `latest` finds it. The others arrive before all of these, in any order.
    pub is_placed: bool,
}

/// A stored row. Which one it is stays open for as long as possible.
#[derive(Clone)]
pub struct Stored {
    pub relation: RelationId,
    pub row: Earlier,
    /// The search that must find no newer stored row, if there is one.
    pub newest_for: Option<(SearchId, Bindings)>,
    /// The look-up that found it, once it is chosen.
    pub read: Option<ReadId>,
}

/// The demand that a copy matches a rule of one class.
#[derive(Clone)]
pub struct Lookup {
    pub table: usize,
    pub copy: Fields,
    pub class: Class,
    /// Whether the copy is assumed to meet the conditions of such a rule, so that only earlier ones can interfere.
    pub has_rule: bool,
}

/// What a search comes to in each [`World`](super::logic::World).
#[derive(Clone)]
pub enum Found {
    Seen([bool; 2]),
    Latest([Option<Earlier>; 2]),
}

#[derive(Clone, Default)]
pub struct Guess {
    pub model: Model,
    /// The required literals, which the model has assumed.
    pub literals: List<Literal>,
    /// The other required formulas, which are looked into only when the model's assignment breaks one.
    pub formulas: List<Formula>,
    pub lookups: Vec<Lookup>,
    pub futures: Vec<Future>,
    pub stored: Vec<Stored>,
    /// The searches made so far, with their arguments.
    pub found: List<(SearchId, Rc<[Term]>, Found)>,
    /// Whether nothing has been required since it was last found that the guess may hold.
    pub is_checked: bool,
}

impl Guess {
    /// `None` if the formula plainly cannot hold.
    pub fn require(mut self, formula: impl Into<Formula>, work: &Work) -> Option<Self> {
        match formula.into() {
            Formula::Literal(literal) => {
                self.is_checked &= self.model.decides(literal.atom).is_some();
                self.model.assume(literal, work)?;
                self.literals.push(literal);
            }
            Formula::All(parts) => {
                return parts.into_iter().try_fold(self, |guess, part| guess.require(part, work));
            }
            Formula::Any(parts) if parts.is_empty() => return None,
            formula => self.defer(formula),
        }
        Some(self)
    }

    /// Requires a formula without looking into it.
    pub fn defer(&mut self, formula: Formula) {
        self.is_checked = false;
        self.formulas.push(formula);
    }

    /// A copy of this guess in which the formula is required, unless that plainly cannot be.
    pub fn branch(&self, formula: impl Into<Formula>, work: &Work) -> Option<Self> {
        work.spend(Work::BRANCH).then(|| self.clone())?.require(formula, work)
    }

    /// Requires terms that the model identifies to stay so for any other event, which may tell them apart.
    pub fn rely_on_sameness(&mut self, pairs: impl Iterator<Item = (Term, Term)>) {
        for (a, b) in pairs.filter(|(a, b)| a.number != b.number) {
            self.literals.push(Atom::Same(a.number, b.number).is(true));
        }
    }

    fn new_term(&mut self, frame: FrameId, field: Field) -> Term {
        let presence = if field.is_optional() {
            Presence::Kinds(frame, field.carriers())
        } else {
            Presence::Known(true)
        };
        let number = match field {
            Field::Port => self.model.new_unknown(u32::BITS, None),
            Field::Tag | Field::VlanPcp => self.model.new_unknown(field.bits(), Some(0)),
            Field::VlanId => self.model.new_unknown(field.bits(), Some(Field::NO_VLAN)),
            Field::EthTyp => self.model.new_unknown(field.bits(), Some(0x0800)),
            Field::IpProto => self.model.new_unknown(field.bits(), Some(6)),
            _ => self.model.new_unknown(field.bits(), None),
        };
        Term { presence, number }
    }

    /// Any real frame, at any port. Its switch and its tag are for the caller to narrow.
    pub fn new_frame(&mut self, work: &Work) -> Option<(FrameId, Fields)> {
        let (frame, mut fields) = (self.model.new_frame(work)?, Fields::default());
        for &field in Field::ALL {
            fields[field] = self.new_term(frame, field);
        }
        let is = |field: Field, value| Atom::equals(fields[field].number, value).is(true);
        for (kinds, field, value) in IMPLIED {
            let is_other = Atom::Has(Presence::Kinds(frame, kinds)).is(false);
            self.defer(Formula::any([is_other, is(field, value)]));
        }
        let ids = Pattern::range(Field::VlanId, 0, Field::VlanId.greatest_number());
        let tagged = Atom::Matches(fields[Field::VlanId].number, ids).is(true);
        let untagged = Formula::all([is(Field::VlanId, Field::NO_VLAN), is(Field::VlanPcp, 0)]);
        self.defer(Formula::any([tagged.into(), untagged]));
        Some((frame, fields))
    }

    /// Adds a future at one of these switches.
    pub fn new_future(mut self, is_placed: bool, switches: &[u128], work: &Work) -> Option<(Self, Future)> {
        let (frame, fields) = self.new_frame(work)?;
        let packet = Earlier(Field::ALL.iter().map(|&field| (field, fields[field])).collect());
        let future = Future { frame, packet, is_placed };
        self.futures.push(future.clone());
        Some((self.require(Formula::one_of(fields[Field::Switch].number, switches), work)?, future))
    }

    /// Adds a row that must be one of a relation's stored ones.
    pub fn new_stored(
        &mut self,
        (id, relation): (RelationId, &Relation),
        newest_for: Option<(SearchId, Bindings)>,
        work: &Work,
    ) -> Option<Earlier> {
        let frame = self.model.new_frame(work)?;
        let row = Earlier(relation.fields().map(|field| (field, self.new_term(frame, field))).collect());
        self.is_checked = false;
        self.stored.push(Stored { relation: id, row: row.clone(), newest_for, read: None });
        Some(row)
    }

    /// The values of these numbers, if all are fixed.
    pub fn fixed(&self, numbers: impl Iterator<Item = Number>) -> Option<Vec<u128>> {
        numbers.map(|number| self.model.fixed(number)).collect()
    }
}
