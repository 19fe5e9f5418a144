//! The events that were found irrelevant, for as long as they must stay so.
//!
//! Let `e` be irrelevant after a history `H`, so that no future tells `H e F` from `H F`. If `F` leaves the same
//! facts whether it comes before `e` or after, then `H F e` is `H e F`, and `e` is irrelevant after `H F` too.
//! Order matters only among the rows of one key of an ordered relation. So a verdict lasts until a packet is
//! learned that has a row with such a key of `e`'s, and for ever if `e` has none.

use rustc_hash::FxHashMap;

use super::News;
use crate::Headers;
use crate::state::Row;
use crate::tables::{RelationId, Schema};

/// When there are this many verdicts or keys, all are forgotten.
const CAPACITY: usize = 1 << 16;

#[derive(Clone, Debug, Default)]
pub struct Dismissed {
    /// The rows that each event would have changed, and when it was judged.
    events: FxHashMap<Box<News>, u64>,
    /// For the keys that verdicts rest on, as rows without other values: since when none was learned.
    quiet_since: FxHashMap<(RelationId, Row), u64>,
    clock: u64,
}

fn ordered_keys<'a>(schema: &'a Schema, news: &'a News) -> impl Iterator<Item = (RelationId, Row)> + 'a {
    news.iter().filter(|(id, _)| schema[*id].is_ordered).map(|(id, row)| key(*id, row))
}

fn key(id: RelationId, row: &Row) -> (RelationId, Row) {
    (id, Row { key: row.key.clone(), ..Row::default() })
}

impl Dismissed {
    pub fn contains(&self, schema: &Schema, news: &News) -> bool {
        self.events.get(news).is_some_and(|judged| {
            ordered_keys(schema, news)
                .all(|key| self.quiet_since.get(&key).is_some_and(|since| since <= judged))
        })
    }

    pub fn insert(&mut self, schema: &Schema, news: &News) {
        if self.events.len().max(self.quiet_since.len()) >= CAPACITY {
            self.events.clear();
            self.quiet_since.clear();
        }
        self.clock += 1;
        self.events.insert(news.into(), self.clock);
        for key in ordered_keys(schema, news) {
            self.quiet_since.entry(key).or_insert(self.clock);
        }
    }

    /// Ends the verdicts that a learned packet may overturn. A row of it that was known already counts too, as it
    /// would have undone the event's.
    pub fn note_learned(&mut self, schema: &Schema, packet: &Headers) {
        if self.quiet_since.is_empty() {
            return;
        }
        for (id, relation) in (0..).map(RelationId).zip(&schema.relations) {
            if let Some(row) = relation.is_ordered.then(|| relation.row(packet)).flatten() {
                self.quiet_since.remove(&key(id, &row));
            }
        }
    }
}
