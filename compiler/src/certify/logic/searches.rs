//! What searches of the history find, as unknowns.
//!
//! A search is the set of candidates that satisfy it, which is the same however it was written: as a formula, or as
//! a relation's filter, key and columns with a test. It depends on the arrival too. Wherever two searches have the
//! same candidates they get the same answer, and elsewhere an unknown each. The true history is one choice of the
//! unknowns, so what holds for them all holds for it.

use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{Bit, Logic, Owner, Reading, Set};
use crate::Field;
use crate::tables::Past;

/// A search for more packets than this is not compared in other orders, nor taken apart.
const MOST_REARRANGED: usize = 5;

/// Where a search succeeds, and for one of a single packet, which is then the newest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Found {
    pub set: Set,
    packets: Rc<[(Set, Owner)]>,
}

/// A search with unknowns of its own.
#[derive(Clone, Copy)]
pub struct Search {
    pub formula: Set,
    pub candidates: usize,
    /// Where no earlier search answers it.
    pub own: Set,
}

/// The searches of one step.
#[derive(Default)]
pub(super) struct Searches {
    list: Vec<Search>,
    known: FxHashMap<Set, Found>,
}

pub fn candidate_of(bit: Bit) -> Option<usize> {
    bit.owner()?.as_candidate()
}

fn orders(count: usize) -> Vec<Vec<usize>> {
    if count == 0 || count > MOST_REARRANGED {
        return vec![(0..count).collect()];
    }
    let longer =
        |order: Vec<usize>| (0..count).map(move |at| [&order[..at], &[count - 1], &order[at..]].concat());
    orders(count - 1).into_iter().flat_map(longer).collect()
}

impl Logic<'_> {
    /// Ends a step. The next one has another history, so its unknowns are new though their bits are the same.
    pub fn take_searches(&self) -> Vec<Search> {
        self.searches.take().list
    }

    pub fn search_count(&self) -> usize {
        self.searches.borrow().list.len()
    }

    /// One more packet for a formula that has `count` so far, and where it is of the wanted kind.
    pub fn candidate(&self, count: &mut usize, past: Past) -> (Owner, Set) {
        if *count >= Owner::CANDIDATES {
            self.stop("a formula names too many earlier packets");
        }
        let owner = Owner::candidate(*count % Owner::CANDIDATES);
        *count += 1;
        (owner, self.bit(owner.is_in(past)))
    }

    /// A field of the newest packet that a search finds.
    pub fn recall(&self, found: &Found, field: Field) -> Reading {
        let each = || found.packets.iter().map(|&(set, owner)| (set, self.field(owner, field)));
        Reading {
            present: self.any(each().map(|(set, reading)| self.and(set, reading.present))),
            value: self.by_cases(each().map(|(set, reading)| (set, reading.value))),
        }
    }

    /// Whether some choice of candidates satisfies a formula.
    pub fn search(&self, formula: Set) -> Found {
        if let Some(known) = self.searches.borrow().known.get(&formula) {
            return known.clone();
        }
        let used: BTreeSet<usize> =
            self.support(formula, Bit::END).into_iter().filter_map(candidate_of).collect();
        let found = match used.last() {
            _ if self.check().is_err() => Found { set: Set::NONE, packets: Rc::new([]) },
            None => Found { set: formula, packets: Rc::new([]) },
            Some(&last) if last < used.len() => self.new_search(formula, used.len()),
            Some(_) => self.search(self.renumber(formula, |index| used.range(..index).count())),
        };
        self.searches.borrow_mut().known.insert(formula, found.clone());
        found
    }

    fn renumber(&self, formula: Set, number: impl Fn(usize) -> usize) -> Set {
        self.rename(formula, |bit| {
            candidate_of(bit).map_or(bit, |index| bit.of(Owner::candidate(number(index))))
        })
    }

    fn new_search(&self, formula: Set, candidates: usize) -> Found {
        let some = |set| self.exists(set, |bit| candidate_of(bit).is_some());
        let kinds = (0..candidates).flat_map(|index| {
            [Past::Arrivals, Past::Deliveries].map(|past| self.bit(Owner::candidate(index).is_in(past)))
        });
        // It may hold of no packets at all, or of no possible ones.
        let mut set = some(self.and(formula, !self.any(kinds)));
        let mut own = self.and(some(formula), !set);

        // Where it says nothing of how two groups of packets are related, it is two searches.
        for group in (1..(1_usize << candidates) - 1).step_by(2).filter(|_| candidates <= MOST_REARRANGED) {
            let [a, b] = [0, 1].map(|side| {
                self.exists(formula, |bit| candidate_of(bit).is_some_and(|index| group >> index & 1 == side))
            });
            let apart = self.and(own, !some(self.all([a, b, !formula])));
            if !apart.is_empty() {
                set = self.or(set, self.all([apart, self.search(a).set, self.search(b).set]));
                own = self.and(own, !apart);
            }
        }

        let forms = orders(candidates).into_iter().map(|order| self.renumber(formula, |index| order[index]));
        let (forms, earlier) = (Vec::from_iter(forms), self.searches.borrow().list.clone());
        let mut answered = Vec::new();
        for (index, other) in earlier.iter().enumerate().filter(|(_, other)| other.candidates == candidates) {
            let same = self.any(forms.iter().map(|&form| !some(!self.alike(form, other.formula))));
            answered.push((self.all([own, other.own, same]), index));
            own = self.and(own, !self.and(other.own, same));
        }
        if !own.is_empty() {
            if earlier.len() >= Owner::FOUND {
                self.stop("one switch makes too many searches of the history");
            }
            answered.push((own, earlier.len()));
            self.searches.borrow_mut().list.push(Search { formula, candidates, own });
        }
        let packets = answered.into_iter().filter(|(set, _)| !set.is_empty());
        let packets: Rc<[_]> = packets
            .map(|(set, index)| (self.and(set, self.bit(Bit::finds(index))), Owner::found(index)))
            .collect();
        Found { set: self.or(set, self.any(packets.iter().map(|&(set, _)| set))), packets }
    }
}
