//! The rows of one relation, by key.
//!
//! Usually a key has one row, which then lies in the hash map itself. The rows of a relation with `tested` columns
//! lie in an array instead, where those of a key are chained by age.

mod map;
mod packing;
#[cfg(test)]
mod tests;

use std::iter::successors;

use smallvec::SmallVec;

use self::map::WordMap;
use self::packing::{ColumnPacking, KeyPacking, Words};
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

/// The rows of one relation. A clone shares most of its memory with the original until either changes.
#[derive(Clone, Debug)]
pub struct Facts {
    is_ordered: bool,
    key: KeyPacking,
    tested: ColumnPacking,
    recalled: ColumnPacking,
    /// For each key, its row's recalled columns; or with `chains`, the index of its newest link.
    by_key: WordMap,
    chains: Option<Chains>,
    len: usize,
}

#[derive(Clone, Debug)]
struct Chains {
    /// For each key and tested columns, the index of their link.
    by_row: WordMap,
    links: Vec<Link>,
    /// The tested and then the recalled columns of each link.
    columns: Vec<u64>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Link {
    older: Option<usize>,
    newer: Option<usize>,
}

/// The [`Row::recalled`] of a row, in place.
#[derive(Clone, Copy, Debug)]
pub struct Recalled<'a> {
    packing: &'a ColumnPacking,
    words: &'a [u64],
}

impl Recalled<'_> {
    /// The value in one column of [`Relation::recalled`].
    #[inline(always)]
    pub fn get(self, column: usize) -> Option<u128> {
        self.packing.get(self.words, column)
    }
}

impl Facts {
    pub(super) fn new(relation: &Relation) -> Self {
        let key = KeyPacking::new(&relation.key);
        let [tested, recalled] = [&relation.tested, &relation.recalled]
            .map(|columns| ColumnPacking::new(columns.iter().map(|column| column.field)));
        let chains = (tested.words > 0).then(|| Chains {
            by_row: WordMap::new(key.words() + tested.words, 1),
            links: Vec::new(),
            columns: Vec::new(),
        });
        let by_key = WordMap::new(key.words(), if chains.is_some() { 1 } else { recalled.words });
        Self { is_ordered: relation.is_ordered, key, tested, recalled, by_key, chains, len: 0 }
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Every row. Those of one key come together, oldest first; the keys come in no fixed order.
    pub fn rows(&self) -> impl Iterator<Item = Row> + '_ {
        self.by_key.iter().flat_map(move |(key, value)| {
            let key = self.key.unpack(key);
            let newest_first: SmallVec<[&[u64]; 4]> = self.chain(value).collect();
            newest_first.into_iter().rev().map(move |columns| self.row(&key, columns))
        })
    }

    /// The rows with this key, newest first.
    pub fn with_key(&self, key: &[u128]) -> impl Iterator<Item = Row> + use<'_> {
        let value = self.key.pack(key).and_then(|key| self.by_key.get(&key));
        let key = SmallVec::<[u128; 2]>::from_slice(key);
        value.into_iter().flat_map(|value| self.chain(value)).map(move |columns| self.row(&key, columns))
    }

    /// The newest row with a key that is given in words: one for each field, but two for an IPv6 address, the
    /// low one first.
    #[inline]
    pub fn newest(&self, key: &[u64]) -> Option<Recalled<'_>> {
        self.by_key.get(key).map(|value| self.recalled_at(value))
    }

    /// Calls `found` with each index below `count`, and [`Self::newest`] for the key that has that place in each of
    /// `columns`. This is faster than a call for each key, since the cache misses overlap.
    #[inline(always)]
    pub fn newest_of_each<'a, const N: usize>(
        &'a self,
        columns: &[[u64; N]],
        count: usize,
        mut found: impl FnMut(usize, Option<Recalled<'a>>),
    ) {
        self.by_key.get_each(
            columns,
            count,
            #[inline(always)]
            |index, value| found(index, value.map(|value| self.recalled_at(value))),
        );
    }

    /// What [`State::learn`](super::State::learn) would do with this row.
    pub fn novelty(&self, row: &Row) -> Novelty {
        let Some(mut name) = self.key.pack(&row.key) else { return Novelty::Added };
        let old = match &self.chains {
            None => self.by_key.get(&name).map(|recalled| (true, recalled)),
            Some(chains) => {
                self.tested.pack(&row.tested, &mut name);
                chains.by_row.get(&name).map(|value| {
                    (chains.links[value[0] as usize].newer.is_none(), self.recalled_at(value).words)
                })
            }
        };
        let Some((is_newest, old)) = old else { return Novelty::Added };
        let mut new = Words::new();
        self.recalled.pack(&row.recalled, &mut new);
        if self.is_ordered && !(is_newest && *old == *new) { Novelty::Changed } else { Novelty::Known }
    }

    /// Makes a row of this relation the newest of its key, in place of any that agrees with it on `tested`.
    pub(super) fn insert(&mut self, row: Row) {
        let Some(mut name) = self.key.pack(&row.key) else { return };
        let mut columns = Words::new();
        self.tested.pack(&row.tested, &mut columns);
        self.recalled.pack(&row.recalled, &mut columns);
        let (value, is_new_key) = self.by_key.entry(&name);
        let Some(chains) = &mut self.chains else {
            value.copy_from_slice(&columns);
            self.len += usize::from(is_new_key);
            return;
        };
        name.extend_from_slice(&columns[..self.tested.words]);
        let link = chains.store(&name, &columns);
        if !is_new_key && value[0] as usize != link {
            chains.move_after(link, value[0] as usize);
        }
        value[0] = link as u64;
        self.len = chains.links.len();
    }

    /// The columns of the row that a value in either map stands for.
    #[inline(always)]
    fn columns<'a>(&'a self, value: &'a [u64]) -> &'a [u64] {
        self.chains.as_ref().map_or(value, |chains| self.columns_of(chains, value[0] as usize))
    }

    #[inline(always)]
    fn columns_of<'a>(&self, chains: &'a Chains, link: usize) -> &'a [u64] {
        let words = self.tested.words + self.recalled.words;
        &chains.columns[link * words..][..words]
    }

    #[inline(always)]
    fn recalled_at<'a>(&'a self, value: &'a [u64]) -> Recalled<'a> {
        let words = if self.chains.is_some() { &self.columns(value)[self.tested.words..] } else { value };
        Recalled { packing: &self.recalled, words }
    }

    /// The columns of each row of a key, newest first.
    fn chain<'a>(&'a self, value: &'a [u64]) -> impl Iterator<Item = &'a [u64]> {
        let chained = self.chains.iter().flat_map(move |chains| {
            let links = successors(Some(value[0] as usize), |&link| chains.links[link].older);
            links.map(|link| self.columns_of(chains, link))
        });
        self.chains.is_none().then_some(value).into_iter().chain(chained)
    }

    fn row(&self, key: &[u128], columns: &[u64]) -> Row {
        let (tested, recalled) = columns.split_at(self.tested.words);
        Row { key: key.into(), tested: self.tested.unpack(tested), recalled: self.recalled.unpack(recalled) }
    }
}

impl Chains {
    /// Gives the row of this name its columns, and returns its link.
    fn store(&mut self, name: &[u64], columns: &[u64]) -> usize {
        let (link, is_new) = self.by_row.entry(name);
        if is_new {
            link[0] = self.links.len() as u64;
            self.links.push(Link::default());
            self.columns.extend_from_slice(columns);
        } else {
            self.columns[link[0] as usize * columns.len()..][..columns.len()].copy_from_slice(columns);
        }
        link[0] as usize
    }

    fn move_after(&mut self, link: usize, newest: usize) {
        let Link { older, newer } = self.links[link];
        if let Some(older) = older {
            self.links[older].newer = newer;
        }
        if let Some(newer) = newer {
            self.links[newer].older = older;
        }
        self.links[link] = Link { older: Some(newest), newer: None };
        self.links[newest].newer = Some(link);
    }
}
