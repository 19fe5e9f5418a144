//! What one side of a claim is made of, which decides the variables that it needs and what can be proved of it.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashSet;

use crate::amount::{Amount, AmountId, Counter};
use crate::check::Context;
use crate::interpret::{Links, Subject};
use crate::tables::VariableId;
use crate::term::{LocalSource, Pred, PredId, Term, TermId};
use crate::{Field, Pattern};

pub(super) struct Side<'a> {
    pub cx: Context<'a>,
    pub subject: Subject,
    /// The topology's links, and those that the claim's terms add.
    pub links: Links,
    /// Whether a packet may cross one.
    pub travels: bool,
    /// Its own terms, and the links' blocks if it travels.
    pub roots: Vec<TermId>,
    pub terms: BTreeSet<TermId>,
    /// The predicates outside all questions, parts first.
    pub preds: BTreeSet<PredId>,
    /// The tests on the current packet's fields, and the values that are assigned to them.
    pub patterns: BTreeSet<(Field, Pattern)>,
    /// The least value of each class of values that no test on a local variable tells apart.
    pub classes: BTreeSet<u128>,
    /// The packet variables that are followed, with their assignments. Nothing depends on the others.
    pub counters: BTreeMap<Counter, BTreeSet<AmountId>>,
    pub state: StateUse,
}

/// How a side depends on what its diagrams do not hold. Each such predicate is a *question*.
#[derive(Clone, Debug, Default)]
pub(super) struct StateUse {
    pub has_questions: bool,
    pub has_history: bool,
    /// The current packet's fields that questions read.
    pub fields: BTreeSet<Field>,
    /// The pairs of the current packet's fields that are compared with each other.
    pub pairs: BTreeSet<(Field, Field)>,
    /// The constants that `length` is compared with, if it is read.
    pub lengths: Option<BTreeSet<u64>>,
    pub read: BTreeSet<VariableId>,
    pub written: BTreeSet<VariableId>,
    /// Whether a question depends on what the packet remembers, or that on an answer.
    pub is_tangled: bool,
}

impl<'a> Side<'a> {
    /// `others` are the claim's other terms in the same program. With `shows_counters`, all packet variables count.
    pub fn new(cx: Context<'a>, subject: Subject, others: &[TermId], shows_counters: bool) -> Self {
        let (terms, mut roots) = (&cx.core.terms, subject.roots());
        let mut links = cx.core.topology.links.clone();
        for term in reachable(cx, &[&roots, others].concat()) {
            if let Term::Link(from, to, _) = terms[term] {
                links.entry(from).or_default().insert(to);
            }
        }
        let moves = |&term: &TermId| matches!(terms[term], Term::Link(..) | Term::Network(_));
        let travels = !links.is_empty()
            && (matches!(subject, Subject::Networks(_)) || reachable(cx, &roots).iter().any(moves));
        roots.extend(cx.core.topology.blocks.values().map(|&(block, _)| block).filter(|_| travels));
        let mut side = Self {
            cx,
            subject,
            links,
            travels,
            terms: reachable(cx, &roots),
            roots,
            preds: BTreeSet::new(),
            patterns: BTreeSet::new(),
            classes: BTreeSet::from([0]),
            counters: BTreeMap::new(),
            state: StateUse::default(),
        };
        side.note_terms(shows_counters);
        side
    }

    pub fn has(&self, is_wanted: impl Fn(&Term) -> bool) -> bool {
        self.terms.iter().any(|&term| is_wanted(&self.cx.core.terms[term]))
    }

    /// The temporal formulas, parts first.
    pub fn formulas(&self) -> impl Iterator<Item = PredId> + '_ {
        self.preds
            .iter()
            .copied()
            .filter(|&pred| matches!(self.cx.core.terms[pred], Pred::Last(_) | Pred::Since(..)))
    }

    /// Whether what a packet did before it got here can matter. A network forgets that.
    pub fn reads_past(&self) -> bool {
        let Subject::Term(mut term) = self.subject else { return false };
        while let Term::Ends(inner) = self.cx.core.terms[term] {
            term = inner;
        }
        !matches!(self.cx.core.terms[term], Term::Network(_)) && self.formulas().next().is_some()
    }

    /// Whether two copies with the same bytes may differ in what they remember.
    pub fn remembers(&self) -> bool {
        self.formulas().next().is_some()
            || self.has(|term| matches!(term, Term::SetLocal(..) | Term::Compute(..)))
    }

    pub fn is_question(&self, pred: PredId) -> bool {
        let terms = &self.cx.core.terms;
        let is_outside =
            |amount| terms.amounts.has(amount, |part| matches!(part, Amount::Shared(_) | Amount::Length));
        match terms[pred] {
            Pred::Seen(..) | Pred::Latest(..) | Pred::Earlier(..) | Pred::Same(..) => true,
            Pred::Compare(left, _, right) => is_outside(left) || is_outside(right),
            _ => false,
        }
    }

    fn note_terms(&mut self, shows_counters: bool) {
        let terms = &self.cx.core.terms;
        let (mut tests, mut assignments) = (Vec::new(), BTreeMap::<Counter, BTreeSet<AmountId>>::new());
        for &term in &self.terms {
            terms[term].for_each_test(|pred| tests.push((pred, matches!(terms[term], Term::Recall(..)))));
            match terms[term] {
                Term::Assign(field, value, _) => {
                    self.patterns.extend([(field, Pattern::exact(field, value))])
                }
                Term::Route(..) => self.patterns.extend([(Field::Ip4Dst, Pattern::PRESENT)]),
                Term::SetLocal(_, LocalSource::Field(field)) => {
                    self.patterns.extend([(field, Pattern::PRESENT)])
                }
                Term::SetLocal(_, LocalSource::Earlier(..)) => self.state.is_tangled = true,
                Term::Compute(counter, amount) => assignments.entry(counter).or_default().extend([amount]),
                Term::Write(write) => self.state.written.extend([write.variable]),
                Term::Recall(..) => self.state.has_history = true,
                _ => {}
            }
        }
        let mut wanted = self.note_preds(tests);
        wanted.extend(assignments.keys().filter(|_| shows_counters));
        while let Some(counter) = wanted.pop() {
            if self.counters.contains_key(&counter) {
                continue;
            }
            let amounts = assignments.remove(&counter).unwrap_or_default();
            for &amount in &amounts {
                self.state.is_tangled |= self.note_amount(amount, &mut wanted);
            }
            self.counters.insert(counter, amounts);
        }
        self.state.has_questions |= self.state.has_history || self.state.is_tangled;
    }

    /// Each predicate comes with whether it is within a question. Gives the packet variables that they read.
    fn note_preds(&mut self, mut pending: Vec<(PredId, bool)>) -> Vec<Counter> {
        let (terms, mut seen, mut counters) = (&self.cx.core.terms, FxHashSet::default(), Vec::new());
        while let Some((pred, is_within)) = pending.pop() {
            if !seen.insert((pred, is_within)) {
                continue;
            }
            let is_asked = is_within || self.is_question(pred);
            self.state.has_questions |= is_asked;
            self.preds.extend((!is_asked).then_some(pred));
            pending.extend(terms[pred].parts().into_iter().map(|part| (part, is_asked)));
            match terms[pred] {
                Pred::Test(field, pattern) => {
                    self.patterns.insert((field, pattern));
                    self.state.fields.extend(is_asked.then_some(field));
                }
                Pred::Same(a, b, _) => {
                    let own = [a, b].into_iter().filter(|side| side.of.is_none()).map(|side| side.field);
                    self.patterns.extend(own.clone().map(|field| (field, Pattern::PRESENT)));
                    self.state.fields.extend(own);
                    self.state.pairs.extend(a.of.or(b.of).is_none().then_some((a.field, b.field)));
                }
                Pred::Local(_, low, high) => {
                    self.classes.extend(high.checked_add(1).into_iter().chain([low]));
                    self.state.is_tangled |= is_asked;
                }
                Pred::Last(_) | Pred::Since(..) => self.state.is_tangled |= is_asked,
                Pred::Seen(..) | Pred::Latest(..) => self.state.has_history = true,
                Pred::Compare(left, _, right) => {
                    let known = counters.len();
                    if self.note_amount(left, &mut counters) | self.note_amount(right, &mut counters) {
                        let constants = [left, right].map(|amount| terms.amounts.constant(amount));
                        self.state.lengths.iter_mut().for_each(|all| all.extend(constants.iter().flatten()));
                    }
                    self.state.is_tangled |= is_asked && counters.len() > known;
                }
                _ => {}
            }
        }
        counters
    }

    /// Says whether the expression reads anything but packet variables.
    fn note_amount(&mut self, amount: AmountId, counters: &mut Vec<Counter>) -> bool {
        let (amounts, mut is_outside) = (&self.cx.core.terms.amounts, false);
        for part in amounts.parts(amount) {
            is_outside |= matches!(amounts[part], Amount::Shared(_) | Amount::Length);
            match amounts[part] {
                Amount::Variable(counter) => counters.push(counter),
                Amount::Shared(variable) => self.state.read.extend([variable]),
                Amount::Length => self.state.lengths = Some(self.state.lengths.take().unwrap_or_default()),
                Amount::Constant(_) | Amount::Apply(..) => {}
            }
        }
        is_outside
    }
}

impl StateUse {
    /// Whether an answer can change with a write.
    pub fn reads_writes(&self) -> bool {
        !self.read.is_disjoint(&self.written)
    }
}

fn reachable(cx: Context<'_>, roots: &[TermId]) -> BTreeSet<TermId> {
    let (mut pending, mut all) = (roots.to_vec(), BTreeSet::new());
    while let Some(term) = pending.pop() {
        if all.insert(term) {
            cx.core.terms[term].for_each_part(|part| pending.push(part));
        }
    }
    all
}
