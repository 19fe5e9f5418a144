//! The core language: what a policy is once names, calls and sugar are gone.
//!
//! Predicates and terms are hash-consed, so equal ids mean equal terms. Each one carries [`Facts`], which
//! are worked out once, when it is made.

mod facts;

use std::ops::Index;
use std::sync::Arc;

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;
use smallvec::{SmallVec, smallvec};

pub(crate) use facts::Facts;

use crate::amount::{AmountId, Amounts, Counter, Order};
use crate::tables::SourceLine;
use crate::{Field, Location, Pattern, PortNo, SwitchId};

pub(crate) type Interner<T> = IndexSet<T, FxBuildHasher>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PredId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TermId(u32);

/// A variable that travels with the packet. One without a value fails every test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LocalId(pub u32);

/// A place in a policy with links at which a packet resumes after crossing one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LabelId(pub u32);

/// Where a term was written. `None` within a row means the row's own line, which lets the rows of a large
/// table share their bodies.
pub(crate) type Line = Option<SourceLine>;

impl PredId {
    pub const FALSE: Self = Self(0);
    pub const TRUE: Self = Self(1);
}

impl TermId {
    pub const DROP: Self = Self(0);
    pub const ID: Self = Self(1);
}

impl LocalId {
    /// The number of the slice that the packet is in.
    pub const SLICE: Self = Self(0);
    /// The port on which the packet reached this switch, for a `flood` that follows an assignment.
    pub const ARRIVAL: Self = Self(1);
    pub const FIRST_FREE: Self = Self(2);
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Pred {
    Constant(bool),
    Test(Field, Pattern),
    /// The variable lies between two inclusive bounds.
    Local(LocalId, u128, u128),
    Compare(AmountId, Order, AmountId),
    Not(PredId),
    And(Arc<[PredId]>),
    Or(Arc<[PredId]>),
    /// It held at the record before the newest.
    Last(PredId),
    /// The second held at some record, and the first at every later one.
    Since(PredId, PredId),
}

impl Pred {
    pub fn parts(&self) -> SmallVec<[PredId; 6]> {
        match self {
            Self::Not(inner) | Self::Last(inner) => smallvec![*inner],
            Self::Since(kept, began) => smallvec![*kept, *began],
            Self::And(parts) | Self::Or(parts) => parts[..].into(),
            Self::Constant(_) | Self::Test(..) | Self::Local(..) | Self::Compare(..) => SmallVec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum LocalSource {
    Nothing,
    Constant(u128),
    Field(Field),
    Local(LocalId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Row {
    pub guard: PredId,
    pub body: TermId,
    pub line: Line,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Term {
    Filter(PredId, Line),
    Assign(Field, u128, Line),
    SetLocal(LocalId, LocalSource),
    Compute(Counter, AmountId),
    Union(Arc<[TermId]>),
    Seq(Arc<[TermId]>),
    Star(TermId),
    First(Arc<[Row]>),
    Dup,
    Link(Location, Location, Line),
    Flood(Line),
    /// With a variable, the links are weighed by what they add to it.
    Route(Option<Counter>, Line),
    /// The expansion of a `slice`. It means the same as the term inside.
    Slice(TermId),

    // The compiler makes the rest, for one switch at a time.
    /// `route` at this switch, which knows this many hosts.
    RouteAt(SwitchId, u32, Option<Counter>, Line),
    /// The copy stops here, and goes to its destination.
    Output,
    /// The copy stops here, and crosses the link at this port.
    Cross(PortNo, Option<LabelId>),
    /// The copy stops here, and goes on with this term in a table of its own.
    Jump(TermId),
    /// What a copy does when the policy is done with it. It means the same as the term inside.
    Leave(TermId),
}

/// Every predicate and term of a program.
#[derive(Clone, Debug)]
pub(crate) struct Terms {
    pub amounts: Amounts,
    preds: Interner<Pred>,
    pred_facts: Vec<Facts>,
    terms: Interner<Term>,
    term_facts: Vec<Facts>,
    /// The most rows that a `first` may have and still become part of a decision diagram.
    few_rows: usize,
}

impl Terms {
    pub fn new(few_rows: usize) -> Self {
        let mut terms = Self {
            amounts: Amounts::default(),
            preds: Interner::default(),
            pred_facts: Vec::new(),
            terms: Interner::default(),
            term_facts: Vec::new(),
            few_rows,
        };
        for truth in [false, true] {
            let pred = terms.pred(Pred::Constant(truth));
            terms.term(Term::Filter(pred, None));
        }
        terms
    }

    pub fn size(&self) -> usize {
        self.preds.len() + self.terms.len()
    }

    pub fn pred(&mut self, pred: Pred) -> PredId {
        let (index, is_new) = self.preds.insert_full(pred);
        if is_new {
            self.pred_facts.push(self.facts_of_pred(PredId(index as u32)));
        }
        PredId(index as u32)
    }

    pub fn term(&mut self, term: Term) -> TermId {
        let (index, is_new) = self.terms.insert_full(term);
        if is_new {
            self.term_facts.push(self.facts_of_term(&self.terms[index]));
        }
        TermId(index as u32)
    }

    pub fn pred_facts(&self, id: PredId) -> Facts {
        self.pred_facts[id.0 as usize]
    }

    pub fn facts(&self, id: TermId) -> Facts {
        self.term_facts[id.0 as usize]
    }

    pub fn not(&mut self, pred: PredId) -> PredId {
        match self[pred] {
            Pred::Constant(truth) => {
                if truth {
                    PredId::FALSE
                } else {
                    PredId::TRUE
                }
            }
            Pred::Not(inner) => inner,
            _ => self.pred(Pred::Not(pred)),
        }
    }

    pub fn equals(&mut self, field: Field, value: u128) -> PredId {
        self.pred(Pred::Test(field, Pattern::exact(field, value)))
    }

    pub fn at(&mut self, place: Location) -> PredId {
        let tests = [
            self.equals(Field::Switch, place.switch.0.into()),
            self.equals(Field::Port, place.port.0.into()),
        ];
        self.pred(Pred::And(tests.into()))
    }

    /// The parts one after another, without those that do nothing or are never reached.
    pub fn seq(&mut self, parts: impl IntoIterator<Item = TermId>) -> TermId {
        /// Splicing without a bound would unfold a `let` that doubles another, again and again.
        const MOST_SPLICED: usize = 32;
        let mut kept = Vec::new();
        for part in parts {
            match &self[part] {
                _ if part == TermId::ID => {}
                Term::Seq(inner) if inner.len() <= MOST_SPLICED => kept.extend(inner.iter()),
                _ => kept.push(part),
            }
            if !self.facts(part).may_continue {
                break;
            }
        }
        match kept[..] {
            [] => TermId::ID,
            [only] => only,
            [.., TermId::DROP] if kept.iter().all(|&part| !self.facts(part).may_stop) => TermId::DROP,
            _ => self.term(Term::Seq(kept.into())),
        }
    }

    /// The union of the parts, without repeats or those that only drop.
    pub fn union(&mut self, parts: impl IntoIterator<Item = TermId>) -> TermId {
        let kept: Interner<TermId> = parts.into_iter().filter(|&part| part != TermId::DROP).collect();
        match kept.len() {
            0 => TermId::DROP,
            1 => kept[0],
            _ => self.term(Term::Union(kept.into_iter().collect())),
        }
    }

    /// Whether these rows are better kept as prioritized rules than turned into a decision diagram.
    pub fn are_many(&self, rows: &[Row]) -> bool {
        let tests =
            || rows.iter().map(|row| self.pred_facts(row.guard).tested.count_ones() as usize).sum::<usize>();
        rows.len() > self.few_rows || (rows.len() > self.few_rows / 4 && tests() > self.few_rows * 3 / 2)
    }

    /// The rows of a table that keeps them as rules.
    pub fn rows_of_table(&self, table: TermId) -> Option<Arc<[Row]>> {
        match &self[table] {
            Term::First(rows) if self.are_many(rows) => Some(rows.clone()),
            _ => None,
        }
    }

    /// The terms and predicates that can be reached from `root`, each after all of its parts.
    pub fn reachable(&self, root: TermId) -> (Vec<TermId>, Vec<PredId>) {
        let (mut has_term, mut has_pred) = (vec![false; self.terms.len()], vec![false; self.preds.len()]);
        has_term[root.0 as usize] = true;
        // Parts are made before the whole, so one pass from the newest to the oldest finds them all.
        for index in (0..self.terms.len()).rev() {
            match &self.terms[index] {
                _ if !has_term[index] => {}
                Term::Filter(pred, _) => has_pred[pred.0 as usize] = true,
                Term::Union(parts) | Term::Seq(parts) => {
                    parts.iter().for_each(|part| has_term[part.0 as usize] = true)
                }
                Term::Star(inner) | Term::Slice(inner) | Term::Jump(inner) | Term::Leave(inner) => {
                    has_term[inner.0 as usize] = true;
                }
                Term::First(rows) => {
                    for row in rows.iter() {
                        has_pred[row.guard.0 as usize] = true;
                        has_term[row.body.0 as usize] = true;
                    }
                }
                _ => {}
            }
        }
        for index in (0..self.preds.len()).rev() {
            if has_pred[index] {
                self.preds[index].parts().iter().for_each(|part| has_pred[part.0 as usize] = true);
            }
        }
        let marked =
            |marks: Vec<bool>| (0..).zip(marks).filter_map(|(index, marked)| marked.then_some(index));
        (marked(has_term).map(TermId).collect(), marked(has_pred).map(PredId).collect())
    }
}

impl Index<PredId> for Terms {
    type Output = Pred;

    fn index(&self, id: PredId) -> &Pred {
        &self.preds[id.0 as usize]
    }
}

impl Index<TermId> for Terms {
    type Output = Term;

    fn index(&self, id: TermId) -> &Term {
        &self.terms[id.0 as usize]
    }
}
