//! Which earlier packets a predicate or term mentions, and which of their fields it tells apart.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::Field;
use crate::options::descend;
use crate::tables::Column;
use crate::term::{LocalSource, PastId, Pred, PredId, Term, TermId, Terms};

type Pasts = SmallVec<[PastId; 2]>;

/// The earlier packets that things mention without naming them themselves.
#[derive(Default)]
pub(super) struct Mentions {
    preds: FxHashMap<PredId, Pasts>,
    terms: FxHashMap<TermId, Pasts>,
}

impl Mentions {
    pub fn of_pred(&mut self, terms: &Terms, pred: PredId) -> Pasts {
        if !terms.pred_facts(pred).has_history {
            return Pasts::new();
        }
        if let Some(known) = self.preds.get(&pred) {
            return known.clone();
        }
        let parts = terms[pred].parts().into_iter();
        let mut pasts: Pasts = parts.flat_map(|part| descend(|| self.of_pred(terms, part))).collect();
        match terms[pred] {
            Pred::Earlier(past, ..) => pasts.push(past),
            Pred::Same(a, b, _) => pasts.extend(a.of.into_iter().chain(b.of)),
            Pred::Seen(own, _) => pasts.retain(|past| *past != own),
            Pred::Latest(own, ..) => pasts.retain(|past| *past != own && *past != own.found()),
            _ => {}
        }
        self.preds.entry(pred).or_insert(distinct(pasts)).clone()
    }

    pub fn of_term(&mut self, terms: &Terms, term: TermId) -> Pasts {
        if !terms.facts(term).has_history {
            return Pasts::new();
        }
        if let Some(known) = self.terms.get(&term) {
            return known.clone();
        }
        let mut pasts = Pasts::new();
        terms[term].for_each_part(|part| pasts.extend(descend(|| self.of_term(terms, part))));
        terms[term].for_each_test(|pred| pasts.extend(self.of_pred(terms, pred)));
        match terms[term] {
            Term::AssignFrom(_, past, ..) | Term::SetLocal(_, LocalSource::Earlier(past, _)) => {
                pasts.push(past)
            }
            Term::Recall(own, ..) => pasts.retain(|past| *past != own && *past != own.found()),
            _ => {}
        }
        self.terms.entry(term).or_insert(distinct(pasts)).clone()
    }

    /// Whether a term may mention the packet once a copy has crossed a link in it.
    pub fn after_link(&mut self, terms: &Terms, root: TermId, past: PastId) -> bool {
        let (mut pending, mut visited) = (vec![root], FxHashSet::default());
        while let Some(term) = pending.pop() {
            let mut mentions = |term| self.of_term(terms, term).contains(&past);
            if !terms.facts(term).has_link || !mentions(term) || !visited.insert(term) {
                continue;
            }
            let is_after = match &terms[term] {
                Term::Seq(parts) => parts
                    .iter()
                    .skip_while(|&&part| !terms.facts(part).has_link)
                    .skip(1)
                    .any(|&part| mentions(part)),
                other => matches!(other, Term::Star(_)),
            };
            if is_after {
                return true;
            }
            terms[term].for_each_part(|part| pending.push(part));
        }
        false
    }
}

fn distinct(mut pasts: Pasts) -> Pasts {
    pasts.sort_unstable();
    pasts.dedup();
    pasts
}

/// For each field of an earlier packet that is read: where the ranges start that are told apart, or `None` if every
/// value is.
#[derive(Default)]
pub(super) struct Uses(BTreeMap<(PastId, Field), Option<BTreeSet<u128>>>);

impl Uses {
    /// The uses in these terms and predicates themselves, without their parts.
    pub fn of(all: &Terms, terms: &[TermId], preds: &[PredId]) -> Self {
        let mut uses = Self::default();
        for &term in terms {
            if let Term::AssignFrom(_, past, field, _)
            | Term::SetLocal(_, LocalSource::Earlier(past, field)) = all[term]
            {
                uses.0.insert((past, field), None);
            }
        }
        for &pred in preds {
            match all[pred] {
                Pred::Same(a, b, _) => {
                    uses.0.extend([a, b].into_iter().filter_map(|side| Some(((side.of?, side.field), None))));
                }
                Pred::Earlier(past, field, pattern) => {
                    let starts = uses.0.entry((past, field)).or_insert_with(|| Some(BTreeSet::from([0])));
                    match (starts.as_mut(), pattern.as_range(field)) {
                        (Some(starts), Some((low, high))) => {
                            starts
                                .extend([low].into_iter().chain((high < field.all_ones()).then(|| high + 1)));
                        }
                        _ => *starts = None,
                    }
                }
                _ => {}
            }
        }
        uses
    }

    /// The uses in these predicates and all their parts.
    pub fn within(terms: &Terms, roots: &[PredId]) -> Self {
        let (mut pending, mut visited) = (roots.to_vec(), FxHashSet::default());
        while let Some(pred) = pending.pop() {
            if terms.pred_facts(pred).has_history && visited.insert(pred) {
                pending.extend(terms[pred].parts());
            }
        }
        Self::of(terms, &[], &Vec::from_iter(visited))
    }

    pub fn columns(&self, past: PastId) -> Vec<Column> {
        let own = self.0.range((past, Field::Switch)..=(past, Field::Answer));
        let each = own.map(|(&(_, field), starts)| Column {
            field,
            ranges: starts.as_ref().map(|starts| starts.iter().copied().collect()),
        });
        each.collect()
    }
}
