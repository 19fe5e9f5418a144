//! A hash map from a few machine words to a few more, for keys that the network's users choose.
//!
//! A bucket is one word of tags followed by seven entries, so a map of single words finds a key, or its absence,
//! in one cache line. A full bucket overflows into the next. Nothing is ever removed.
//!
//! The hash is seeded, so that nobody can aim keys at one bucket. The map is cut into shards, which grow one at a
//! time and are shared between clones until one changes. So neither growing nor cloning stops a switch for long.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

const SHARDS: usize = 64;
const ENTRIES: usize = 7;
/// A shard doubles rather than have more entries than this for each bucket.
const LOAD: usize = 4;

/// The low bit of each entry's tag. A tag is 0 if its entry is free, and otherwise has its high bit set.
const LOW_BITS: u64 = 0x0001_0101_0101_0101;
const HIGH_BITS: u64 = LOW_BITS << 7;
const HAS_OVERFLOWED: u64 = 1 << 63;

#[derive(Clone, Debug)]
pub(super) struct WordMap {
    shape: Shape,
    shards: Box<[Arc<Shard>; SHARDS]>,
}

#[derive(Clone, Copy, Debug)]
struct Shape {
    key_words: usize,
    entry_words: usize,
    seed: u64,
}

#[derive(Clone, Debug)]
struct Shard {
    words: Vec<u64>,
    /// One less than the number of buckets, which is a power of two.
    mask: usize,
    len: usize,
}

#[derive(Clone, Copy)]
struct Hash(u64);

impl Hash {
    #[inline(always)]
    fn shard(self) -> usize {
        (self.0 >> 48) as usize % SHARDS
    }

    #[inline(always)]
    fn tag(self) -> u64 {
        self.0 >> 57 | 0x80
    }

    /// The high bit of each of a bucket's tags that may be this hash's.
    #[inline(always)]
    fn candidates(self, tags: u64) -> u64 {
        let differences = tags ^ (self.tag() * LOW_BITS);
        differences.wrapping_sub(LOW_BITS) & !differences & HIGH_BITS
    }
}

impl Shape {
    #[inline(always)]
    fn hash(self, key: impl Fn(usize) -> u64) -> Hash {
        let fold = |value: u64, factor: u64| {
            let product = u128::from(value) * u128::from(factor);
            product as u64 ^ (product >> 64) as u64
        };
        let mixed =
            (0..self.key_words).fold(self.seed, |hash, word| fold(hash ^ key(word), 0x9e37_79b9_7f4a_7c15));
        Hash(fold(mixed, 0xd6e8_feb8_6659_fd93))
    }

    #[inline(always)]
    fn bucket_words(self) -> usize {
        1 + ENTRIES * self.entry_words
    }

    /// Where the entry of the lowest of these tags starts, within its bucket.
    #[inline(always)]
    fn offset(self, tags: u64) -> usize {
        1 + tags.trailing_zeros() as usize / 8 * self.entry_words
    }
}

impl Shard {
    fn new(shape: Shape, buckets: usize) -> Self {
        Self { words: vec![0; buckets * shape.bucket_words()], mask: buckets - 1, len: 0 }
    }

    /// The bucket in which the search for a hash starts.
    #[inline(always)]
    fn home(&self, shape: Shape, hash: Hash) -> &[u64] {
        &self.words[(hash.0 as usize & self.mask) * shape.bucket_words()..][..shape.bucket_words()]
    }

    /// Where a key's entry starts.
    #[inline]
    fn find(&self, shape: Shape, hash: Hash, key: impl Fn(usize) -> u64) -> Option<usize> {
        let mut bucket = hash.0 as usize & self.mask;
        loop {
            let tags = self.words[bucket * shape.bucket_words()];
            let mut candidates = hash.candidates(tags);
            while candidates != 0 {
                let start = bucket * shape.bucket_words() + shape.offset(candidates);
                if (0..shape.key_words).all(|word| self.words[start + word] == key(word)) {
                    return Some(start);
                }
                candidates &= candidates - 1;
            }
            // Some bucket has room, and so has never overflowed.
            if tags & HAS_OVERFLOWED == 0 {
                return None;
            }
            bucket = (bucket + 1) & self.mask;
        }
    }

    /// Takes a free entry for a key that is not there.
    fn claim(&mut self, shape: Shape, hash: Hash) -> &mut [u64] {
        self.len += 1;
        let mut bucket = hash.0 as usize & self.mask;
        loop {
            let start = bucket * shape.bucket_words();
            let free = !self.words[start] & HIGH_BITS;
            if free != 0 {
                self.words[start] |= hash.tag() << (free.trailing_zeros() - 7);
                return &mut self.words[start + shape.offset(free)..][..shape.entry_words];
            }
            self.words[start] |= HAS_OVERFLOWED;
            bucket = (bucket + 1) & self.mask;
        }
    }

    fn entries(&self, shape: Shape) -> impl Iterator<Item = &[u64]> {
        self.words.chunks_exact(shape.bucket_words()).flat_map(move |bucket| {
            let used = (bucket[0] & HIGH_BITS).count_ones() as usize;
            (0..used).map(move |entry| &bucket[1 + entry * shape.entry_words..][..shape.entry_words])
        })
    }

    fn doubled(&self, shape: Shape) -> Self {
        let mut larger = Self::new(shape, 2 * (self.mask + 1));
        for entry in self.entries(shape) {
            larger.claim(shape, shape.hash(|word| entry[word])).copy_from_slice(entry);
        }
        larger
    }
}

impl WordMap {
    pub fn new(key_words: usize, value_words: usize) -> Self {
        let shape =
            Shape { key_words, entry_words: key_words + value_words, seed: RandomState::new().hash_one(()) };
        let empty = Arc::new(Shard::new(shape, 1));
        Self { shape, shards: Box::new(std::array::from_fn(|_| Arc::clone(&empty))) }
    }

    #[inline]
    pub fn get(&self, key: &[u64]) -> Option<&[u64]> {
        self.get_by(|word| key[word])
    }

    #[inline]
    fn get_by(&self, key: impl Fn(usize) -> u64) -> Option<&[u64]> {
        let (shape, hash) = (self.shape, self.shape.hash(&key));
        let shard = &self.shards[hash.shard()];
        let start = shard.find(shape, hash, key)?;
        Some(&shard.words[start + shape.key_words..start + shape.entry_words])
    }

    /// Looks up the first `count` keys, each of which has one word in each of `columns`.
    #[inline(always)]
    pub fn get_each<'a, const N: usize>(
        &'a self,
        columns: &[[u64; N]],
        count: usize,
        found: impl FnMut(usize, Option<&'a [u64]>),
    ) {
        // The usual shapes get loops of their own, in which the sizes are constants.
        match self.shape {
            shape @ Shape { key_words: 1, entry_words: 1, .. } => {
                self.get_each_of(Shape { key_words: 1, entry_words: 1, ..shape }, columns, count, found)
            }
            shape @ Shape { key_words: 2, .. } => {
                self.get_each_of(Shape { key_words: 2, ..shape }, columns, count, found)
            }
            shape => self.get_each_of(shape, columns, count, found),
        }
    }

    #[inline(always)]
    fn get_each_of<'a, const N: usize>(
        &'a self,
        shape: Shape,
        columns: &[[u64; N]],
        count: usize,
        mut found: impl FnMut(usize, Option<&'a [u64]>),
    ) {
        let (columns, count) = (&columns[..shape.key_words], count.min(N));
        let (mut hashes, mut homes, mut tags) = ([Hash(0); N], [&[][..]; N], [0; N]);
        for index in 0..count {
            hashes[index] = shape.hash(|word| columns[word][index]);
            homes[index] = self.shards[hashes[index].shard()].home(shape, hashes[index]);
        }
        // The shorter this loop, the more of its cache misses overlap.
        for index in 0..count {
            tags[index] = homes[index][0];
        }
        for index in 0..count {
            let candidates = hashes[index].candidates(tags[index]);
            if candidates != 0 {
                let entry = &homes[index][shape.offset(candidates)..][..shape.entry_words];
                if (0..shape.key_words).all(|word| entry[word] == columns[word][index]) {
                    found(index, Some(&entry[shape.key_words..]));
                    continue;
                }
            }
            let is_absent = candidates == 0 && tags[index] & HAS_OVERFLOWED == 0;
            found(index, if is_absent { None } else { self.get_slowly(columns, index) });
        }
    }

    /// For a key whose tag another shares, or whose bucket has overflowed.
    #[cold]
    fn get_slowly<const N: usize>(&self, columns: &[[u64; N]], index: usize) -> Option<&[u64]> {
        self.get_by(|word| columns[word][index])
    }

    /// A key's value, and whether the key is new. A new one's value is all zeros.
    pub fn entry(&mut self, key: &[u64]) -> (&mut [u64], bool) {
        let (shape, hash) = (self.shape, self.shape.hash(|word| key[word]));
        let shard = &mut self.shards[hash.shard()];
        if let Some(start) = shard.find(shape, hash, |word| key[word]) {
            return (
                &mut Arc::make_mut(shard).words[start + shape.key_words..start + shape.entry_words],
                false,
            );
        }
        if shard.len >= LOAD * (shard.mask + 1) {
            *shard = Arc::new(shard.doubled(shape));
        }
        let (stored, value) = Arc::make_mut(shard).claim(shape, hash).split_at_mut(shape.key_words);
        stored.copy_from_slice(key);
        (value, true)
    }

    /// Every key, with its value.
    pub fn iter(&self) -> impl Iterator<Item = (&[u64], &[u64])> {
        let entries =
            self.shards.iter().filter(|shard| shard.len > 0).flat_map(|shard| shard.entries(self.shape));
        entries.map(|entry| entry.split_at(self.shape.key_words))
    }
}
