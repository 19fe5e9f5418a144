//! The rows of one relation, by key.

use indexmap::IndexMap;
use smallvec::SmallVec;

use crate::tables::Relation;

/// One fact. Each part has a value for each of the relation's fields of that name; `None` is a lacking field.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Row {
    /// For [`Relation::key`].
    pub key: SmallVec<[u128; 2]>,
    /// For [`Relation::tested`].
    pub tested: SmallVec<[Option<u128>; 1]>,
    /// For [`Relation::recalled`].
    pub recalled: SmallVec<[Option<u128>; 1]>,
}

/// What inserting a row would do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Novelty {
    /// Nothing.
    Known,
    /// It would replace a row, or change their order.
    Changed,
    /// There would be one row more.
    Added,
}

/// The rows of one relation.
#[derive(Clone, Debug)]
pub struct Facts {
    is_ordered: bool,
    by_key: IndexMap<SmallVec<[u128; 2]>, Vec<Row>>,
    len: usize,
}

impl Facts {
    pub(super) fn new(relation: &Relation) -> Self {
        Self { is_ordered: relation.is_ordered, by_key: IndexMap::new(), len: 0 }
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Every row. Those of one key come together, oldest first.
    pub fn rows(&self) -> impl Iterator<Item = Row> + '_ {
        self.by_key.values().flatten().cloned()
    }

    /// The rows with this key, newest first.
    pub fn with_key(&self, key: &[u128]) -> impl Iterator<Item = Row> + use<'_> {
        self.by_key.get(key).into_iter().flatten().rev().cloned()
    }

    /// What [`State::learn`](super::State::learn) would do with this row.
    pub fn novelty(&self, row: &Row) -> Novelty {
        match self.with_key(&row.key).enumerate().find(|(_, old)| old.tested == row.tested) {
            None => Novelty::Added,
            Some((age, old)) if self.is_ordered && (age > 0 || old != *row) => Novelty::Changed,
            Some(_) => Novelty::Known,
        }
    }

    pub(super) fn insert(&mut self, row: Row) {
        let rows = self.by_key.entry(row.key.clone()).or_default();
        self.len -= rows.len();
        rows.retain(|old| old.tested != row.tested);
        rows.push(row);
        self.len += rows.len();
    }
}
