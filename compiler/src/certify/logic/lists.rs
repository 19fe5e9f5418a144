//! Lists in which the first match wins, and the search for a real frame in a set.
//!
//! An access list on several fields has no small diagram. So what it decides is left unknown, as a *selector*,
//! and only [`Logic::find`] ties that to the rows. It walks a list of the source and one of the tables side by
//! side. A rule that lies within a row can win under no later row, so where the lists agree each row meets only
//! its own rules. Any other pair that could matter must be covered by earlier rows and rules.

use std::collections::VecDeque;
use std::hash::Hash;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{Bit, Cases, Logic, Point, Set};
use crate::Field;
use crate::term::Interner;

/// A list with no more rows than this always becomes a diagram.
const FEW_ROWS: usize = 64;

/// Whose list it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Author {
    Source,
    Tables,
}

/// Whether a list of this length, which tests these fields (one bit each), may have no small diagram.
pub fn is_tangled(rows: usize, tested: u32) -> bool {
    use Field::*;
    let wide = [EthSrc, EthDst, Ip4Src, Ip4Dst, Ip6Src, Ip6Dst, SrcPort, DstPort];
    rows > FEW_ROWS && wide.iter().filter(|&&field| tested >> field as u32 & 1 == 1).count() > 1
}

/// Some of the bits on which all points of a set agree. It shows cheaply that most pairs of rows are disjoint.
#[derive(Clone, Copy, Default)]
struct Outline {
    mask: u128,
    value: u128,
}

impl Outline {
    const fn excludes(&self, other: &Self) -> bool {
        (self.value ^ other.value) & self.mask & other.mask != 0
    }
}

#[derive(Clone, Copy)]
struct Row {
    set: Set,
    outline: Outline,
    /// The selector's value if this row wins.
    choice: usize,
}

#[derive(Default)]
pub(super) struct Lists {
    /// The last row of each matches everything.
    lists: Vec<(Author, Rc<[Row]>)>,
    /// The bits that outlines speak of.
    outlined: Interner<Bit>,
    outlines: FxHashMap<Set, Outline>,
    possible: FxHashMap<Set, bool>,
}

impl Logic<'_> {
    /// Where each outcome is that of the first row that matches. With an author, that is left to a selector.
    pub fn first_match<T: Clone + Eq + Hash>(
        &self,
        rows: Cases<T>,
        author: Option<Author>,
    ) -> Rc<[(Set, T)]> {
        let mut outcomes = Interner::default();
        let rows = rows.into_iter().filter(|(set, _)| !set.is_empty());
        let rows: Cases<usize> = rows.map(|(set, outcome)| (set, outcomes.insert_full(outcome).0)).collect();
        self.charge(64 + 32 * outcomes.len());
        let sets = match author.filter(|_| rows.len() > FEW_ROWS) {
            Some(author) => self.selector(author, rows, outcomes.len()),
            None => {
                let (mut sets, mut rest) = (vec![Set::NONE; outcomes.len()], Set::ALL);
                for (set, choice) in rows {
                    sets[choice] = self.or(sets[choice], self.and(set, rest));
                    rest = self.and(rest, !set);
                }
                sets
            }
        };
        sets.into_iter().zip(outcomes).filter(|(set, _)| !set.is_empty()).collect()
    }

    fn selector(&self, author: Author, mut rows: Cases<usize>, choices: usize) -> Vec<Set> {
        rows.push((Set::ALL, choices));
        self.charge(128 * rows.len());
        let rows =
            rows.into_iter().map(|(set, choice)| Row { set, choice, outline: self.outline(set) }).collect();
        let list = self.lists.borrow().lists.len();
        if list >= Bit::MOST_LISTS {
            self.stop("there are too many large lists");
        }
        self.lists.borrow_mut().lists.push((author, rows));
        let is = |choice: usize| {
            let bits = (0..=choices.ilog2()).map(|index| (Bit::selector(list, index), choice >> index & 1));
            self.all(bits.map(|(bit, value)| self.bit(bit).is(value == 1)))
        };
        (0..choices).map(is).collect()
    }

    fn outline(&self, mut set: Set) -> Outline {
        let mut own = Outline::default();
        while let Some((bit, low, high)) = self.open(set) {
            if !low.is_empty() && !high.is_empty() {
                let below = self.outline_of_fork(set, low, high);
                return Outline { mask: own.mask | below.mask, value: own.value | below.value };
            }
            let place = 1_u128.unbounded_shl(self.lists.borrow_mut().outlined.insert_full(bit).0 as u32);
            own.mask |= place;
            (set, own.value) = if low.is_empty() { (high, own.value | place) } else { (low, own.value) };
        }
        own
    }

    fn outline_of_fork(&self, set: Set, low: Set, high: Set) -> Outline {
        if let Some(&known) = self.lists.borrow().outlines.get(&set) {
            return known;
        }
        let (low, high) = (self.outline(low), self.outline(high));
        let mask = low.mask & high.mask & !(low.value ^ high.value);
        self.charge(64);
        *self.lists.borrow_mut().outlines.entry(set).or_insert(Outline { mask, value: low.value & mask })
    }

    /// Whether some real frame is in the set.
    pub fn is_possible(&self, set: Set) -> bool {
        if !self.has_selector(set) {
            return self.is_real(set);
        }
        if let Some(&known) = self.lists.borrow().possible.get(&set) {
            return known;
        }
        let is_possible = self.find(set).is_some();
        self.lists.borrow_mut().possible.insert(set, is_possible);
        is_possible
    }

    fn has_selector(&self, set: Set) -> bool {
        self.open(set).is_some_and(|(bit, ..)| bit < Bit::END_OF_SELECTORS)
    }

    /// A real frame for which the set holds, once each selector says what its list decides.
    pub fn find(&self, set: Set) -> Option<Point> {
        self.find_after(set, &[])
    }

    /// The same, for a frame that matches none of the rows that were `passed`.
    fn find_after(&self, goal: Set, passed: &[&[Row]]) -> Option<Point> {
        let selectors = self.support(goal, Bit::END_OF_SELECTORS);
        if selectors.is_empty() {
            return self.escape(goal, passed);
        }
        let [(first, rows), (second, rules)] = [Author::Source, Author::Tables].map(|author| {
            let lists = &self.lists.borrow().lists;
            let list = selectors.iter().map(|bit| bit.as_selector().0).find(|&list| lists[list].0 == author);
            let trivial = || Rc::from([Row { set: Set::ALL, outline: Outline::default(), choice: 0 }]);
            (list, list.map_or_else(trivial, |list| lists[list].1.clone()))
        });
        let mut goals = FxHashMap::default();
        let mut goal_under = |row: &Row, rule: &Row| {
            *goals.entry((row.choice, rule.choice)).or_insert_with(|| {
                let goal = self.substitute(goal, Bit::END_OF_SELECTORS, |bit| match bit.as_selector() {
                    (list, index) if Some(list) == first => Set::of(row.choice >> index & 1 == 1),
                    (list, index) if Some(list) == second => Set::of(rule.choice >> index & 1 == 1),
                    _ => self.bit(bit),
                });
                // This spares a second pair of lists from being compared once for each row of the first.
                if self.is_possible(goal) { goal } else { Set::NONE }
            })
        };
        let mut unspent: VecDeque<usize> = (0..rules.len()).collect();
        for (index, row) in rows.iter().enumerate() {
            self.check().ok()?;
            let (mut rest, mut place, mut can_win) = (row.set, 0, false);
            while let Some(&other) = unspent.get(place) {
                let rule = &rules[other];
                if rule.outline.excludes(&row.outline) {
                    place += 1;
                    continue;
                }
                let is_within = !self.is_real(self.and(rule.set, !row.set));
                if !is_within && !can_win && self.escape(rest, &[&rows[..index]]).is_none() {
                    break;
                }
                can_win |= !is_within;
                let here = self.all([goal_under(row, rule), rest, rule.set]);
                if !here.is_empty()
                    && let Some(point) =
                        self.find_after(here, &[passed, &[&rows[..index], &rules[..other]]].concat())
                {
                    return Some(point);
                }
                let beyond = self.and(rest, !rule.set);
                if is_within {
                    unspent.remove(place);
                    rest = beyond;
                } else {
                    place += 1;
                }
                if !self.is_real(beyond) {
                    break;
                }
            }
        }
        None
    }

    /// A real frame in a set without selectors, outside all these rows.
    fn escape(&self, mut goal: Set, passed: &[&[Row]]) -> Option<Point> {
        loop {
            self.check().ok()?;
            let point = self.least(goal, self.real)?;
            let outlined = self
                .lists
                .borrow()
                .outlined
                .iter()
                .take(128)
                .rfold(0, |value, bit| value << 1 | u128::from(point.0.contains(bit)));
            let (outline, mut covers) = (Outline { mask: u128::MAX, value: outlined }, Vec::new());
            for row in passed.iter().copied().flatten() {
                if !row.outline.excludes(&outline) && self.contains(row.set, &point) {
                    if !self.meets(goal, !row.set) {
                        return None;
                    }
                    covers.push(row.set);
                }
            }
            if covers.is_empty() {
                return Some(point);
            }
            goal = covers.into_iter().fold(goal, |goal, cover| self.and(goal, !cover));
        }
    }
}
