//! A perfect hash table, for rules that all ask for exact values of the same bits.
//!
//! A key's hash picks a bucket of about two rules. Each bucket has a pilot, found by trial when the table is
//! built, that sends its rules to cells of their own (as in PTHash). A look-up reads one pilot and one cell.

use std::hint::select_unpredictable;

use smallvec::SmallVec;
use tagline_compiler::Pattern;

use super::{Group, NO_RULE, RuleId};
use crate::batch::{PerPacket, first};
use crate::cpu::{on_huge_pages, prefetch};
use crate::frame::key::{AnyKey, Key, Keys, Site, Word};

/// Odd numbers with well-mixed bits.
const MIXERS: [u64; 2] = [0x9e37_79b9_7f4a_7c15, 0xd6e8_feb8_6659_fd93];

/// A word of the key, and the bits of it that count.
type Column = (Word, u64);

#[derive(Debug)]
pub(super) struct Exact {
    columns: SmallVec<[Column; 2]>,
    seed: u64,
    pilots: Box<[u16]>,
    cell_count: usize,
    /// Each cell is a rule, followed by its value in each column.
    cells: Box<[u64]>,
}

impl Exact {
    /// `None` unless the rules, which must test the same fields, have the same masks.
    pub fn new(group: &Group) -> Option<Self> {
        let mut columns = None;
        let mut entries = Vec::new();
        for row in group.rows {
            let (mut values, mut masks) = (Key::default(), Key::default());
            for condition in group.residue(row) {
                let Pattern::Masked { value, mask } = condition.pattern else { return None };
                let site = Site::of(condition.field);
                site.write(&mut values, value);
                site.write(&mut masks, mask);
            }
            let (first_masks, columns) = columns.get_or_insert_with(|| {
                let used = Word::ALL.into_iter().filter(|&word| masks[word] != 0);
                (masks, used.map(|word| (word, masks[word])).collect::<SmallVec<[Column; 2]>>())
            });
            if masks != *first_masks {
                return None;
            }
            entries.push(row.id.into());
            entries.extend(columns.iter().map(|&(word, _)| values[word]));
        }
        let (_, columns) = columns?;
        (1..=16).find_map(|attempt: u64| Self::place(&columns, &entries, attempt.wrapping_mul(MIXERS[1])))
    }

    /// Lays out `entries`, which have the form of cells. A seed fails only by a rare collision.
    fn place(columns: &[Column], entries: &[u64], seed: u64) -> Option<Self> {
        let width = columns.len() + 1;
        let hashed = entries.chunks_exact(width).map(|entry| (hash(seed, entry[1..].iter().copied()), entry));
        let mut hashed: Vec<(u64, &[u64])> = hashed.collect();
        hashed.sort_unstable();
        // Of rules with one key, this keeps the first.
        hashed.dedup_by(|later, first| later.0 == first.0 && later.1[1..] == first.1[1..]);

        let cell_count = hashed.len() + hashed.len() / 4 + 1;
        let mut pilots = vec![0; hashed.len() / 2 + 1];
        let mut buckets: Vec<_> =
            hashed.chunk_by(|a, b| scale(a.0, pilots.len()) == scale(b.0, pilots.len())).collect();
        // The fullest buckets are the hardest to place, so they go while the table is emptiest.
        buckets.sort_by_key(|bucket| std::cmp::Reverse(bucket.len()));
        let mut cells = vec![u64::from(NO_RULE); cell_count * width];
        let mut is_taken = vec![false; cell_count];
        let mut chosen = Vec::new();
        for bucket in buckets {
            let pilot = (0..=u16::MAX).find(|&pilot| {
                chosen.clear();
                bucket.iter().map(|&(hash, _)| cell_of(hash, pilot, cell_count)).all(|cell| {
                    let is_free = !is_taken[cell] && !chosen.contains(&cell);
                    chosen.push(cell);
                    is_free
                })
            })?;
            let index = scale(bucket[0].0, pilots.len());
            pilots[index] = pilot;
            for (&cell, (_, entry)) in chosen.iter().zip(bucket) {
                is_taken[cell] = true;
                cells[cell * width..][..width].copy_from_slice(entry);
            }
        }
        Some(Self {
            columns: columns.into(),
            seed,
            pilots: pilots.into(),
            cell_count,
            cells: on_huge_pages(cells),
        })
    }

    #[inline(always)]
    pub fn find(&self, key: &impl AnyKey) -> RuleId {
        match self.columns[..] {
            [a] => self.compare(&[a], key, self.locate(&[a], key)),
            _ => self.compare(&self.columns, key, self.locate(&self.columns, key)),
        }
    }

    #[inline(always)]
    pub fn find_all(&self, keys: &Keys, count: usize, found: &mut PerPacket<RuleId>) {
        // The usual widths each get a copy with its loops unrolled.
        match self.columns[..] {
            [a] => self.find_all_by(&[a], keys, count, found),
            [a, b] => self.find_all_by(&[a, b], keys, count, found),
            _ => self.find_all_by(&self.columns, keys, count, found),
        }
    }

    #[inline(always)]
    fn find_all_by(&self, columns: &[Column], keys: &Keys, count: usize, found: &mut PerPacket<RuleId>) {
        let mut starts = PerPacket::<usize>::default();
        for slot in first(count) {
            starts[slot] = self.locate(columns, &keys.key(slot));
            prefetch(&self.cells, starts[slot]);
        }
        for slot in first(count) {
            found[slot] = self.compare(columns, &keys.key(slot), starts[slot]);
        }
    }

    /// Where the only cell that can hold a key starts.
    #[inline(always)]
    fn locate(&self, columns: &[Column], key: &impl AnyKey) -> usize {
        let hash = hash(self.seed, columns.iter().map(|&(word, mask)| key[word] & mask));
        cell_of(hash, self.pilots[scale(hash, self.pilots.len())], self.cell_count) * (columns.len() + 1)
    }

    #[inline(always)]
    fn compare(&self, columns: &[Column], key: &impl AnyKey, start: usize) -> RuleId {
        let cell = &self.cells[start..start + columns.len() + 1];
        let differences =
            columns.iter().zip(&cell[1..]).map(|(&(word, mask), value)| key[word] & mask ^ value);
        select_unpredictable(differences.fold(0, |all, bits| all | bits) == 0, cell[0] as RuleId, NO_RULE)
    }
}

#[inline(always)]
fn hash(seed: u64, words: impl Iterator<Item = u64>) -> u64 {
    words.fold(seed, |hash, word| {
        let product = u128::from(hash ^ word) * u128::from(MIXERS[0]);
        product as u64 ^ (product >> 64) as u64
    })
}

#[inline(always)]
fn cell_of(hash: u64, pilot: u16, cell_count: usize) -> usize {
    scale((hash ^ u64::from(pilot).wrapping_mul(MIXERS[0])).wrapping_mul(MIXERS[1]), cell_count)
}

/// Maps a hash to `0..count` by its high bits.
#[inline(always)]
fn scale(hash: u64, count: usize) -> usize {
    ((u128::from(hash) * count as u128) >> 64) as usize
}
