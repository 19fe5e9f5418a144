//! Proofs of relevance that serve again, for other events and other facts.
//!
//! In a solved guess, each number is a constant or was taken from a cell: a value of the event's rows, or of a
//! stored row that was looked up. Take the same cells from another event, and the guess describes other packets.
//! If every reason why it held still holds, those packets show that the other event is relevant too.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHasher};
use smallvec::SmallVec;

use super::guess::Guess;
use super::logic::{Atom, Literal, Number, ReadId};
use super::model::Model;
use super::outline::{Class, TableOutline};
use super::solve::Reason;
use super::{Inquiry, News};
use crate::state::Facts;
use crate::tables::{RelationId, Table};
use crate::{Field, Headers, Pattern};

/// A witness is not kept if it has more checks than this, or more cells than [`Cells::present`] has bits.
const MAX_CHECKS: usize = 256;

/// The values that a witness has read: the event's first.
#[derive(Default)]
struct Cells {
    values: SmallVec<[u128; 8]>,
    /// One bit for each that is there.
    present: u64,
}

impl Cells {
    fn extend(&mut self, values: impl Iterator<Item = Option<u128>>) -> Option<()> {
        for value in values {
            self.present |= u64::from(value.is_some()).checked_shl(self.values.len() as u32)?;
            self.values.push(value.unwrap_or(0));
        }
        Some(())
    }

    fn of(news: &News) -> Option<Self> {
        let mut cells = Self::default();
        news.iter().try_for_each(|(_, row)| cells.extend(row.values()))?;
        Some(cells)
    }

    fn get(&self, source: Source) -> u128 {
        match source {
            Source::Constant(value) => value,
            Source::Cell(index) => self.values[index],
        }
    }

    /// Adds the rows that have a key, and counts them.
    fn read(&mut self, facts: &Facts, key: &[u128]) -> Option<usize> {
        facts.with_key(key).try_fold(0, |count, row| self.extend(row.values()).map(|()| count + 1))
    }

    /// How many there are, and which of them are there.
    fn shape(&self) -> (usize, u64) {
        (self.values.len(), self.present)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Source {
    Constant(u128),
    Cell(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Check {
    Matches(usize, Pattern, bool),
    Same(usize, usize, bool),
    /// Adds the rows that have a key to the cells. There must be so many, and then just these cells be there.
    Read(RelationId, Vec<Source>, usize, u64),
    /// A copy with these fields matches a rule of this class, in this table.
    Lookup(usize, Vec<(Field, Source)>, Class),
}

/// Some bits of some of the event's cells.
type Masks = Vec<(usize, u128)>;

/// The conditions under which an event is relevant for one reason.
#[derive(Debug)]
pub struct Witness {
    relations: Vec<RelationId>,
    shape: (usize, u64),
    /// The index of the switch where the steps differ.
    switch: usize,
    checks: Vec<Check>,
    /// The bits that an event should share with the one that this was found for, to be worth checking.
    masks: Masks,
}

/// A table, and its outline, by the indexes of its switch and itself.
pub type Tables<'a> = &'a dyn Fn(usize, usize) -> (&'a Table, &'a TableOutline);

impl Witness {
    fn holds(&self, news: &News, cells: &mut Cells, facts: &[Facts], tables: Tables<'_>) -> bool {
        let (count, present) = cells.shape();
        if self.shape != (count, present) || !news.iter().map(|(id, _)| id).eq(&self.relations) {
            return false;
        }
        let holds = self.checks.iter().all(|check| match check {
            Check::Matches(cell, pattern, holds) => pattern.matches(Some(cells.values[*cell])) == *holds,
            Check::Same(a, b, holds) => (cells.values[*a] == cells.values[*b]) == *holds,
            Check::Read(relation, key, rows, present) => {
                let key: SmallVec<[u128; 4]> = key.iter().map(|&source| cells.get(source)).collect();
                cells.read(&facts[relation.0 as usize], &key) == Some(*rows) && cells.present == *present
            }
            Check::Lookup(table, fields, class) => {
                let (table, outline) = tables(self.switch, *table);
                let mut copy = Headers::default();
                fields.iter().for_each(|&(field, source)| copy.insert(field, cells.get(source)));
                outline.class_of(outline.tree(table).first_match(&table.rules, &|field| copy.get(field)))
                    == *class
            }
        });
        cells.values.truncate(count);
        cells.present = present;
        holds
    }
}

/// Turns the reasons why a guess holds into checks.
struct Recorder<'a> {
    inquiry: &'a Inquiry<'a>,
    model: &'a Model,
    cells: Cells,
    /// The field of each cell.
    fields: Vec<Field>,
    /// Where the cells of each read lie; nothing while its key is being recorded.
    places: FxHashMap<ReadId, Option<std::ops::Range<usize>>>,
    /// The same by key, since many reads are one.
    keys: FxHashMap<(RelationId, Vec<Source>, Vec<u128>), std::ops::Range<usize>>,
    checks: IndexSet<Check, FxBuildHasher>,
}

impl Recorder<'_> {
    fn source(&mut self, number: Number) -> Option<Source> {
        let Number::Known(_, Some(cell)) = self.model.resolve(number) else {
            return Some(Source::Constant(self.model.sample(number)));
        };
        self.read(cell.read)?.nth(cell.index as usize).map(Source::Cell)
    }

    fn read(&mut self, id: ReadId) -> Option<std::ops::Range<usize>> {
        if let Some(place) = self.places.get(&id) {
            return place.clone();
        }
        self.places.insert(id, None);
        let (relation, key) = self.inquiry.read(id);
        let sources: Vec<Source> = key.iter().map(|&number| self.source(number)).collect::<Option<_>>()?;
        let key =
            (relation, sources, key.iter().map(|&number| self.model.sample(number)).collect::<Vec<_>>());
        if !self.keys.contains_key(&key) {
            let start = self.fields.len();
            let rows = self.cells.read(self.inquiry.facts(relation), &key.2)?;
            self.fields.extend((0..rows).flat_map(|_| self.inquiry.schema[relation].fields()));
            if !self.is_vacant(relation, &key.1) {
                // Each read adds cells, so none may be merged with another.
                self.checks
                    .insert(Check::Read(relation, key.1.clone(), rows, self.cells.present))
                    .then_some(())?;
            }
            self.keys.insert(key.clone(), start..self.fields.len());
        }
        self.places.insert(id, self.keys.get(&key).cloned());
        self.keys.get(&key).cloned()
    }

    /// Whether a key is the event's own in a relation that is a set of keys, where its being news says that it is not stored.
    fn is_vacant(&self, id: RelationId, key: &[Source]) -> bool {
        let relation = &self.inquiry.schema[id];
        let own = self.inquiry.news.iter().position(|(other, _)| *other == id);
        let cells = own.and_then(|index| self.places[&ReadId(index as u32)].clone());
        !relation.is_ordered
            && relation.tested.is_empty()
            && cells.is_some_and(|cells| cells.map(Source::Cell).eq(key.iter().copied()))
    }

    fn literal(&mut self, Literal { atom, holds }: Literal) -> Option<()> {
        let (cell, pattern) = match atom {
            // The kinds and the order of the guessed frames stay as they are. Which cells are there is checked apart.
            Atom::Has(_) | Atom::Before(..) => return Some(()),
            Atom::Matches(number, pattern) => (self.source(number)?, pattern),
            Atom::Same(a, b) => match (self.source(a)?, self.source(b)?) {
                (Source::Cell(a), Source::Cell(b)) => {
                    self.checks.extend((a != b || !holds).then_some(Check::Same(a.min(b), a.max(b), holds)));
                    return Some(());
                }
                (Source::Constant(value), other) | (other, Source::Constant(value)) => {
                    (other, Pattern::exact(Field::Answer, value))
                }
            },
        };
        if let Source::Cell(cell) = cell {
            let whole_field = Pattern::Masked { value: 0, mask: !self.fields[cell].all_ones() };
            if !(holds && pattern.contains(whole_field, Field::Answer)) {
                self.checks.insert(Check::Matches(cell, pattern, holds));
            }
        }
        Some(())
    }
}

impl Inquiry<'_> {
    /// Generalizes a solved guess, unless that would be large.
    pub fn witness(&self, guess: &Guess, switch: usize) -> Option<Witness> {
        let (model, cells) = (&guess.model, Cells::of(self.news)?);
        let (shape, mut fields, mut places) = (cells.shape(), Vec::new(), FxHashMap::default());
        for (id, (relation, _)) in (0..).map(ReadId).zip(self.news) {
            let start = fields.len();
            fields.extend(self.schema[*relation].fields());
            places.insert(id, Some(start..fields.len()));
        }
        let (keys, checks) = Default::default();
        let mut recorder = Recorder { inquiry: self, model, cells, fields, places, keys, checks };

        let mut why: Vec<Reason> =
            guess.literals.iter().copied().chain(model.widths()).map(Reason::Literal).collect();
        why.extend(guess.stored.iter().filter_map(|stored| stored.read).map(Reason::Read));
        guess.formulas.iter().all(|formula| self.check(guess, formula, &mut why)).then_some(())?;
        why.into_iter().try_for_each(|reason| match reason {
            Reason::Literal(literal) => recorder.literal(literal),
            Reason::Read(id) => recorder.read(id).map(drop),
        })?;

        let mut telling = vec![0; shape.0];
        for lookup in &guess.lookups {
            let mut fields = Vec::new();
            for &field in &self.outline.tables[lookup.table].tested {
                if model.read(lookup.copy[field]).is_some() {
                    fields.push((field, recorder.source(lookup.copy[field].number)?));
                }
            }
            let rule = self.switch.tables[lookup.table].rules.get(self.matched_rule(model, lookup));
            for condition in rule.into_iter().flat_map(|rule| &rule.conditions) {
                if let Some(&(field, Source::Cell(cell))) = fields.iter().find(|it| it.0 == condition.field)
                    && let Some(mask) = telling.get_mut(cell)
                {
                    *mask |= condition.pattern.fixed_bits(field).1;
                }
            }
            if fields.iter().any(|(_, source)| matches!(source, Source::Cell(_))) {
                recorder.checks.insert(Check::Lookup(lookup.table, fields, lookup.class));
            }
        }
        let mut checks = Vec::from_iter(recorder.checks);
        for check in &checks {
            if let Check::Matches(cell, pattern, true) = *check
                && let Some(mask) = telling.get_mut(cell)
            {
                *mask |= pattern.fixed_bits(Field::Answer).1;
            }
        }
        // The cheap checks go first. Reads keep their order, as each may use the cells of those before.
        checks.sort_by_key(|check| match *check {
            Check::Matches(cell, ..) | Check::Same(_, cell, _) if cell < shape.0 => 0,
            Check::Read(..) => 1,
            Check::Matches(..) | Check::Same(..) => 2,
            Check::Lookup(..) => 3,
        });
        let masks = telling.into_iter().enumerate().filter(|&(_, mask)| mask != 0).collect();
        let relations = self.news.iter().map(|&(id, _)| id).collect();
        (checks.len() <= MAX_CHECKS).then_some(Witness { relations, shape, switch, checks, masks })
    }
}

/// The witnesses that have the same masks, by the [`label`] of their events.
type Drawer = FxHashMap<u64, Vec<Arc<Witness>>>;

/// The witnesses found so far, filed by the bits that they want of an event.
#[derive(Clone, Debug, Default)]
pub struct Witnesses {
    drawers: Vec<(Masks, Drawer)>,
    /// The newest, which may also hold for events that match other rules than theirs did.
    newest: Vec<Arc<Witness>>,
    /// The number of checks in all of them.
    size: usize,
}

fn label(masks: &Masks, news: &News, cells: &Cells) -> u64 {
    let mut hasher = FxHasher::default();
    news.iter().for_each(|(id, _)| id.hash(&mut hasher));
    masks
        .iter()
        .for_each(|&(cell, mask)| cells.values.get(cell).map_or(0, |value| value & mask).hash(&mut hasher));
    hasher.finish()
}

fn push_within<T>(list: &mut Vec<T>, item: T, limit: usize) {
    if list.len() == limit {
        list.remove(0);
    }
    list.push(item);
}

impl Witnesses {
    const MAX_SIZE: usize = 1 << 17;
    const MAX_DRAWERS: usize = 64;
    const MAX_PER_LABEL: usize = 64;
    const MAX_NEWEST: usize = 4;

    /// Whether one of them shows that an event is relevant.
    pub fn prove(&self, news: &News, facts: &[Facts], tables: Tables<'_>) -> bool {
        let Some(mut cells) = Cells::of(news) else { return false };
        self.drawers.iter().any(|(masks, drawer)| {
            let filed = drawer.get(&label(masks, news, &cells));
            filed.into_iter().flatten().any(|witness| witness.holds(news, &mut cells, facts, tables))
        }) || self.newest.iter().any(|witness| witness.holds(news, &mut cells, facts, tables))
    }

    /// Keeps a witness that was found for this event.
    pub fn insert(&mut self, witness: Witness, news: &News) {
        let Some(cells) = Cells::of(news) else { return };
        if self.size > Self::MAX_SIZE {
            *self = Self::default();
        }
        self.size += 1 + witness.checks.len();
        let witness = Arc::new(witness);
        if !self.drawers.iter().any(|(masks, _)| *masks == witness.masks) {
            push_within(&mut self.drawers, (witness.masks.clone(), FxHashMap::default()), Self::MAX_DRAWERS);
        }
        if let Some((masks, drawer)) = self.drawers.iter_mut().find(|(masks, _)| *masks == witness.masks) {
            let filed = drawer.entry(label(masks, news, &cells)).or_default();
            push_within(filed, witness.clone(), Self::MAX_PER_LABEL);
        }
        push_within(&mut self.newest, witness, Self::MAX_NEWEST);
    }
}
