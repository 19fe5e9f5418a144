//! The core language: what a policy is once names, calls and sugar are gone.
//!
//! Predicates and terms are hash-consed, so equal ids mean equal terms. Each one carries [`Facts`], which
//! are worked out once, when it is made.

mod facts;
mod symbol;

use std::ops::Index;
use std::sync::Arc;

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;
use smallvec::{SmallVec, smallvec};

pub(crate) use facts::Facts;
pub(crate) use symbol::{Symbol, Symbols};

use crate::amount::{AmountId, Amounts, Counter, Order};
use crate::tables::{Change, SourceLine, ValueId, VariableId};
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

/// An earlier packet that `seen` or `latest` names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PastId(pub u32);

impl PastId {
    /// `latest` names two: each candidate that its condition is tried on, and then the one that it found.
    pub const fn found(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A field of the current packet, or of an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Side {
    pub of: Option<PastId>,
    pub field: Field,
}

impl Side {
    pub fn test(self, pattern: Pattern) -> Pred {
        self.of.map_or(Pred::Test(self.field, pattern), |past| Pred::Earlier(past, self.field, pattern))
    }
}

/// A place in the policy that writes a switch or network variable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Site(pub u32);

/// A set of [`Term::Write`]s: those that may have run before some point of a step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct AfterId(u32);

impl AfterId {
    pub const NONE: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Write {
    pub site: Site,
    pub variable: VariableId,
    pub change: Change,
    pub amount: AmountId,
    pub line: Line,
    /// The compiler fills in these two: what comes before it, and whether it is in a round of a `*` that is
    /// later than any that was unrolled.
    pub after: AfterId,
    pub is_late: bool,
}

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
    /// A test on a field of an earlier packet.
    Earlier(PastId, Field, Pattern),
    /// Both packets have their field, and the values are equal (`true`) or differ (`false`).
    Same(Side, Side, bool),
    Seen(PastId, PredId),
    /// The last packet that satisfies the first exists, and as [`PastId::found`] satisfies the second.
    Latest(PastId, PredId, PredId),

    // The compiler makes the rest.
    /// The value of a symbol matches a pattern for [`Field::Answer`].
    Ask(ValueId, Pattern),
    /// The predicate, with variables read after these writes.
    After(AfterId, PredId),
}

impl Pred {
    pub fn parts(&self) -> SmallVec<[PredId; 6]> {
        match self {
            Self::Not(inner) | Self::Last(inner) | Self::Seen(_, inner) | Self::After(_, inner) => {
                smallvec![*inner]
            }
            Self::Since(a, b) | Self::Latest(_, a, b) => smallvec![*a, *b],
            Self::And(parts) | Self::Or(parts) => parts[..].into(),
            Self::Constant(_)
            | Self::Test(..)
            | Self::Local(..)
            | Self::Compare(..)
            | Self::Earlier(..)
            | Self::Same(..)
            | Self::Ask(..) => SmallVec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum LocalSource {
    Nothing,
    Constant(u128),
    Field(Field),
    Local(LocalId),
    Earlier(PastId, Field),
    /// What the compiler makes of `Earlier`.
    Answer(ValueId),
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
    Write(Write),
    /// The term, in which [`PastId::found`] is the last packet that satisfies the predicate. There is one.
    Recall(PastId, PredId, TermId),
    /// Assigns the first field from the second, of an earlier packet.
    AssignFrom(Field, PastId, Field, Line),

    // Only checks hold these two.
    /// The topology, run under this policy.
    Network(TermId),
    /// The term, with only its first and last packet.
    Ends(TermId),

    // The compiler makes the rest.
    /// Assigns a field the value of a symbol, which has one.
    Fetch(Field, ValueId, Line),
    /// The term, in which [`Symbol::Bound`] is the row that this [`Value::Seen`](crate::tables::Value::Seen) finds.
    Close(PastId, ValueId, TermId),
    /// A `Compute` or a `Dup`, with variables read after these writes.
    After(AfterId, TermId),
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

impl Term {
    /// The line of a term that has no parts, if it keeps one.
    pub fn line(&self) -> Line {
        match *self {
            Self::Filter(_, line)
            | Self::Assign(.., line)
            | Self::AssignFrom(.., line)
            | Self::Link(.., line)
            | Self::Flood(line)
            | Self::Route(_, line)
            | Self::Write(Write { line, .. }) => line,
            _ => None,
        }
    }

    /// Calls `visit` on each term that it is made of.
    pub fn for_each_part(&self, mut visit: impl FnMut(TermId)) {
        match self {
            Self::Union(parts) | Self::Seq(parts) => parts.iter().copied().for_each(visit),
            Self::First(rows) => rows.iter().for_each(|row| visit(row.body)),
            Self::Star(inner)
            | Self::Slice(inner)
            | Self::Network(inner)
            | Self::Ends(inner)
            | Self::Jump(inner)
            | Self::Leave(inner)
            | Self::Recall(.., inner)
            | Self::Close(.., inner)
            | Self::After(_, inner) => visit(*inner),
            _ => {}
        }
    }

    /// Calls `visit` on each predicate that it tests itself.
    pub fn for_each_test(&self, mut visit: impl FnMut(PredId)) {
        match self {
            Self::Filter(pred, _) | Self::Recall(_, pred, _) => visit(*pred),
            Self::First(rows) => rows.iter().for_each(|row| visit(row.guard)),
            _ => {}
        }
    }

    /// The same term of other parts, which are mapped in order.
    pub fn map_parts<E>(self, mut map: impl FnMut(TermId) -> Result<TermId, E>) -> Result<Self, E> {
        Ok(match self {
            Self::Union(parts) => Self::Union(parts.iter().copied().map(map).collect::<Result<_, E>>()?),
            Self::Seq(parts) => Self::Seq(parts.iter().copied().map(map).collect::<Result<_, E>>()?),
            Self::First(rows) => Self::First(
                rows.iter().map(|&row| Ok(Row { body: map(row.body)?, ..row })).collect::<Result<_, E>>()?,
            ),
            Self::Star(inner) => Self::Star(map(inner)?),
            Self::Slice(inner) => Self::Slice(map(inner)?),
            Self::Network(inner) => Self::Network(map(inner)?),
            Self::Ends(inner) => Self::Ends(map(inner)?),
            Self::Jump(inner) => Self::Jump(map(inner)?),
            Self::Leave(inner) => Self::Leave(map(inner)?),
            Self::Recall(past, condition, inner) => Self::Recall(past, condition, map(inner)?),
            Self::Close(past, search, inner) => Self::Close(past, search, map(inner)?),
            Self::After(after, inner) => Self::After(after, map(inner)?),
            other => other,
        })
    }
}

/// Every predicate and term of a program.
#[derive(Clone, Debug)]
pub(crate) struct Terms {
    pub amounts: Amounts,
    pub symbols: Symbols,
    afters: Interner<Arc<[TermId]>>,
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
            symbols: Symbols::default(),
            afters: Interner::from_iter([Arc::from([])]),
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

    pub fn after(&mut self, writes: impl IntoIterator<Item = TermId>) -> AfterId {
        let mut writes: Vec<TermId> = writes.into_iter().collect();
        writes.sort_unstable();
        writes.dedup();
        AfterId(self.afters.insert_full(writes.into()).0 as u32)
    }

    /// The writes of a set, ascending.
    pub fn writes(&self, after: AfterId) -> impl Iterator<Item = (TermId, Write)> + '_ {
        self.afters[after.0 as usize].iter().filter_map(|&id| Some((id, self.write(id)?)))
    }

    pub fn write(&self, term: TermId) -> Option<Write> {
        if let Term::Write(write) = self[term] { Some(write) } else { None }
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

    /// Whether a guard depends on the network's state, which a rule among others cannot.
    pub fn any_asks(&self, rows: &[Row]) -> bool {
        rows.iter().any(|row| self.pred_facts(row.guard).asks())
    }

    /// The rows of a table that keeps them as rules.
    pub fn rows_of_table(&self, table: TermId) -> Option<Arc<[Row]>> {
        match &self[table] {
            Term::First(rows) if self.are_many(rows) && !self.any_asks(rows) => Some(rows.clone()),
            _ => None,
        }
    }

    /// The predicates of `known`, which are ascending and hold their own parts, with `more` and all their parts.
    pub fn with_parts(&self, known: &[PredId], more: &[PredId]) -> Vec<PredId> {
        let (mut pending, mut all) =
            (std::collections::BTreeSet::from_iter(more.iter().copied()), known.to_vec());
        while let Some(pred) = pending.pop_last() {
            if known.binary_search(&pred).is_err() {
                pending.extend(self[pred].parts());
                all.push(pred);
            }
        }
        all.sort();
        all
    }

    /// The formulas whose truth at the newest record is all that these predicates can learn of the records.
    pub fn memorable(&self, preds: &[PredId]) -> Vec<PredId> {
        let each = preds.iter().flat_map(|&pred| match self[pred] {
            Pred::Last(inner) => [Some(pred), Some(inner)],
            Pred::Since(..) => [Some(pred), None],
            _ => [None, None],
        });
        each.flatten().collect()
    }

    /// The terms and predicates that can be reached from `root`, each after all of its parts.
    pub fn reachable(&self, root: TermId) -> (Vec<TermId>, Vec<PredId>) {
        self.reachable_from(&[root])
    }

    pub fn reachable_from(&self, roots: &[TermId]) -> (Vec<TermId>, Vec<PredId>) {
        let (mut has_term, mut has_pred) = (vec![false; self.terms.len()], vec![false; self.preds.len()]);
        roots.iter().for_each(|root| has_term[root.0 as usize] = true);
        // Parts are made before the whole, so one pass from the newest to the oldest finds them all.
        for index in (0..self.terms.len()).rev() {
            if has_term[index] {
                self.terms[index].for_each_part(|part| has_term[part.0 as usize] = true);
                self.terms[index].for_each_test(|pred| has_pred[pred.0 as usize] = true);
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
