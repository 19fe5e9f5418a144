//! Terms for the fields of packets that are yet to arrive, and formulas over them.

use std::rc::Rc;

use crate::tables::{Operand, SearchId};
use crate::{Field, Pattern};

/// A list that shares its tail with its copies, so that a branch of the search copies none of it.
pub struct List<T>(Option<Rc<(T, List<T>)>>);

impl<T> List<T> {
    pub fn push(&mut self, item: T) {
        self.0 = Some(Rc::new((item, Self(self.0.take()))));
    }

    /// The newest item, and the others.
    pub fn split(&self) -> Option<(&T, &Self)> {
        self.0.as_deref().map(|(item, rest)| (item, rest))
    }

    /// Newest first.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        std::iter::successors(self.split(), |(_, rest)| rest.split()).map(|(item, _)| item)
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Clone for List<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Drop for List<T> {
    /// Recursion would overflow the stack on a long list.
    fn drop(&mut self) {
        let mut next = self.0.take();
        while let Some((_, mut rest)) = next.and_then(Rc::into_inner) {
            next = rest.0.take();
        }
    }
}

/// One of the two histories that are compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum World {
    /// The facts, then the futures.
    Without,
    /// The facts, the event, then the futures.
    With,
}

impl World {
    pub const fn other(self) -> Self {
        match self {
            Self::Without => Self::With,
            Self::With => Self::Without,
        }
    }
}

/// One of the event's rows, or else one look-up of stored rows by key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ReadId(pub u32);

/// Where a number was found. Another event, or other facts, would have another number there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell {
    pub read: ReadId,
    /// Counts through the values of the rows that were read.
    pub index: u32,
}

/// A frame whose headers the search chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameId(pub u32);

/// The value of a field, which means nothing if the field is lacking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Number {
    Known(u128, Option<Cell>),
    Unknown(u32),
}

impl Number {
    pub const fn constant(value: u128) -> Self {
        Self::Known(value, None)
    }
}

/// Whether a field is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Known(bool),
    /// If the frame is of one of these [kinds](crate::field::carrier).
    Kinds(FrameId, u16),
}

/// A field's value, or none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Term {
    pub presence: Presence,
    pub number: Number,
}

impl Term {
    pub const NONE: Self = Self::known(None, None);

    pub const fn known(value: Option<u128>, cell: Option<Cell>) -> Self {
        match value {
            Some(value) => Self { presence: Presence::Known(true), number: Number::Known(value, cell) },
            None => Self { presence: Presence::Known(false), number: Number::constant(0) },
        }
    }

    pub const fn constant(value: u128) -> Self {
        Self::known(Some(value), None)
    }
}

/// The fields of one copy of a packet, with the answer that its table got.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fields(Rc<[Term; Field::COUNT]>);

impl Default for Fields {
    fn default() -> Self {
        Self(Rc::new([Term::NONE; Field::COUNT]))
    }
}

impl std::ops::Index<Field> for Fields {
    type Output = Term;

    fn index(&self, field: Field) -> &Term {
        &self.0[field as usize]
    }
}

impl std::ops::IndexMut<Field> for Fields {
    fn index_mut(&mut self, field: Field) -> &mut Term {
        &mut Rc::make_mut(&mut self.0)[field as usize]
    }
}

/// An earlier packet: all its fields, or a row's columns in order.
#[derive(Clone, Debug)]
pub struct Earlier(pub Rc<[(Field, Term)]>);

impl Earlier {
    /// A field as searches see it.
    pub fn tested(&self, field: Field) -> Term {
        self.0.iter().find(|column| column.0 == field).map_or(Term::NONE, |column| column.1)
    }

    /// A field as it is recalled. A row may keep it twice, in ranges that differ.
    pub fn recalled(&self, field: Field) -> Term {
        self.0.iter().rfind(|column| column.0 == field).map_or(Term::NONE, |column| column.1)
    }
}

/// What the operands of a test stand for.
#[derive(Clone, Debug, Default)]
pub struct Bindings {
    pub arguments: Rc<[Term]>,
    pub rows: Vec<Earlier>,
}

impl Bindings {
    /// The bindings within a search that is at this row.
    pub fn at(&self, row: &Earlier) -> Self {
        Self { arguments: self.arguments.clone(), rows: self.rows.iter().chain([row]).cloned().collect() }
    }

    pub fn read(&self, operand: Operand) -> Term {
        let term = match operand {
            Operand::Argument(index) => self.arguments.get(index as usize).copied(),
            Operand::Earlier { depth, field } => self.rows.get(depth as usize).map(|row| row.tested(field)),
        };
        term.unwrap_or(Term::NONE)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Atom {
    Has(Presence),
    /// The pattern is not [`Pattern::Absent`].
    Matches(Number, Pattern),
    Same(Number, Number),
    /// The first of two futures arrives before the second.
    Before(FrameId, FrameId),
}

impl Atom {
    pub const fn is(self, holds: bool) -> Literal {
        Literal { atom: self, holds }
    }

    pub const fn equals(number: Number, value: u128) -> Self {
        Self::Same(number, Number::constant(value))
    }

    /// That a number has no more bits than these.
    pub const fn fits(number: Number, bits: u32) -> Self {
        Self::Matches(number, Pattern::Masked { value: 0, mask: u128::MAX.unbounded_shl(bits) })
    }

    /// Its truth, if that depends neither on unknowns, nor on the event or the facts.
    fn as_constant(self) -> Option<bool> {
        match self {
            Self::Has(Presence::Known(has)) => Some(has),
            Self::Matches(Number::Known(value, None), pattern) => Some(pattern.matches(Some(value))),
            Self::Same(Number::Known(a, None), Number::Known(b, None)) => Some(a == b),
            Self::Same(a, b) if a == b => Some(true),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Literal {
    pub atom: Atom,
    pub holds: bool,
}

impl std::ops::Not for Literal {
    type Output = Self;

    fn not(self) -> Self {
        self.atom.is(!self.holds)
    }
}

/// The packets that a search must not find.
#[derive(Clone, Copy, Debug)]
pub enum Among {
    /// A whole history.
    World(World),
    /// Every future.
    Futures,
    /// The futures that arrive after this one.
    After(FrameId),
}

/// A formula in negation normal form.
#[derive(Clone, Debug)]
pub enum Formula {
    Literal(Literal),
    All(Vec<Formula>),
    Any(Vec<Formula>),
    /// The search finds nothing. This binds the futures that are guessed later, too.
    Lacks(SearchId, Bindings, Among),
}

impl From<Literal> for Formula {
    fn from(literal: Literal) -> Self {
        literal.atom.as_constant().map_or(Self::Literal(literal), |truth| Self::truth(truth == literal.holds))
    }
}

impl Formula {
    pub const fn truth(holds: bool) -> Self {
        if holds { Self::All(Vec::new()) } else { Self::Any(Vec::new()) }
    }

    pub fn all(parts: impl IntoIterator<Item = impl Into<Self>>) -> Self {
        Self::join(true, parts)
    }

    pub fn any(parts: impl IntoIterator<Item = impl Into<Self>>) -> Self {
        Self::join(false, parts)
    }

    /// All of the parts, or else any of them.
    pub fn join(is_all: bool, parts: impl IntoIterator<Item = impl Into<Self>>) -> Self {
        let mut kept = Vec::new();
        for part in parts {
            match (part.into(), is_all) {
                (Self::All(inner), true) | (Self::Any(inner), false) => kept.extend(inner),
                (Self::All(inner) | Self::Any(inner), _) if inner.is_empty() => return Self::truth(!is_all),
                (part, _) => kept.push(part),
            }
        }
        match kept.len() {
            1 => kept.swap_remove(0),
            _ if is_all => Self::All(kept),
            _ => Self::Any(kept),
        }
    }

    /// That a term matches a pattern, or that it does not.
    pub fn matches(term: Term, pattern: Pattern, holds: bool) -> Self {
        Self::join(holds, matching(term, pattern).map(|literal| if holds { literal } else { !literal }))
    }

    /// That two terms have a value and it is the same, or that this is not so.
    pub fn equal(a: Term, b: Term, holds: bool) -> Self {
        let atoms = [Atom::Has(a.presence), Atom::Has(b.presence), Atom::Same(a.number, b.number)];
        Self::join(holds, atoms.map(|atom| atom.is(holds)))
    }

    /// That two terms have a value, and it is not the same.
    pub fn unequal(a: Term, b: Term) -> Self {
        let [has_a, has_b] = [a, b].map(|term| Atom::Has(term.presence).is(true));
        Self::all([Atom::Same(a.number, b.number).is(false), has_a, has_b])
    }

    /// That a number is one of these, which ascend.
    pub fn one_of(number: Number, values: &[u128]) -> Self {
        Self::any(values.chunk_by(|a, b| a + 1 == *b).map(|run| {
            Atom::Matches(number, Pattern::range(Field::Answer, run[0], run[run.len() - 1])).is(true)
        }))
    }
}

/// The literals that all hold if a term matches a pattern.
pub fn matching(term: Term, pattern: Pattern) -> impl Iterator<Item = Literal> {
    let value = !matches!(pattern, Pattern::Absent | Pattern::PRESENT);
    std::iter::once(Atom::Has(term.presence).is(pattern != Pattern::Absent))
        .chain(value.then_some(Atom::Matches(term.number, pattern).is(true)))
}
