//! The unknowns of one step, and sets and numbers over them. Nothing here knows of terms or rules.

mod circuits;
mod frames;
mod layout;
mod lists;
mod searches;
mod sets;
mod values;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Deref;

pub use frames::{Fields, Passage};
pub use layout::{Layout, Number, Owner, Word};
pub use lists::{Author, is_tangled};
pub use searches::{Found, Search, candidate_of};
pub use sets::{Bit, Point, Set};
pub use values::{Cases, Reading, Value};

use crate::check::Budget;
use crate::field::carrier;
use sets::Sets;

pub struct Logic<'a> {
    sets: Sets<'a>,
    layout: Layout,
    values: RefCell<values::Values>,
    lists: RefCell<lists::Lists>,
    searches: RefCell<searches::Searches>,
    /// The arrivals that some frame gives. Other sets are met with it only at the end, which keeps them small.
    real: Set,
}

impl<'a> Deref for Logic<'a> {
    type Target = Sets<'a>;

    fn deref(&self) -> &Sets<'a> {
        &self.sets
    }
}

impl<'a> Logic<'a> {
    pub fn new(layout: Layout, budget: &'a Budget<'a>) -> Self {
        let (values, lists, searches) = Default::default();
        let mut logic = Self { sets: Sets::new(budget), layout, values, lists, searches, real: Set::ALL };
        logic.real = logic.and(logic.of_kinds(carrier::ANY), logic.has_sane_tags());
        logic
    }

    /// Notes that `key` is there in `set` too.
    pub fn add<K: Ord>(&self, map: &mut BTreeMap<K, Set>, key: K, set: Set) {
        if !set.is_empty() {
            map.entry(key).and_modify(|known| *known = self.or(*known, set)).or_insert(set);
        }
    }

    /// Splits each case by a test, and has `note` change it where the test holds.
    pub fn split<T: Clone>(&self, cases: &mut Cases<T>, test: impl Fn(&T) -> Set, note: impl Fn(&mut T)) {
        for index in 0..cases.len() {
            let (set, test) = (cases[index].0, test(&cases[index].1));
            let inside = self.and(set, test);
            if inside.is_empty() || self.check().is_err() {
                continue;
            }
            if inside != set {
                cases.push((self.and(set, !test), cases[index].1.clone()));
            }
            cases[index].0 = inside;
            note(&mut cases[index].1);
        }
    }

    /// The number of a switch or network variable before the step.
    pub fn variable(&self, index: usize) -> Value {
        self.unknown(Number::Variable(index).word())
    }
}
