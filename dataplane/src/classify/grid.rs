//! A plain array, for tables that test `tag` and a narrow stretch of one more field. A network's switches have many:
//! on ports, and on the addresses of hosts that are numbered in a row.
//!
//! All the values beyond those that rules name fare alike. So the array has a row for each value of the stretch,
//! and a column for each tag. A second layer serves queries and pipes in `port`, or frames that have the header field.
//! Every grid is searched by the same instructions, so packets that are bound for different ones cause no
//! mispredicted branch.

use std::hint::select_unpredictable;

use tagline_compiler::tables::Condition;
use tagline_compiler::{Field, Pattern};

use super::{Row, RuleId};
use crate::batch::{PerPacket, first};
use crate::frame::key::{AnyKey, Key, Keys, Site, Word};

const CELLS_PER_RULE: usize = 16;
/// Any table may have this many cells, and none more than the second.
const MIN_CELLS: usize = 512;
const MAX_CELLS: usize = 1 << 15;
/// What all the tables of a datapath may have together, however few their rules.
const SHARED_CELLS: usize = 1 << 24;

/// What a table's surroundings mean for its grid.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Setting {
    /// How many tables the datapath has.
    pub tables: usize,
    /// Whether a packet can reach the table with a query or a pipe in its `port`.
    pub sees_sinks: bool,
}

impl Setting {
    /// Whether a grid of this extent on this field is affordable, for a table with so many rules.
    pub fn affords(self, field: Field, extent: Extent, rules: usize) -> bool {
        let allowance = (CELLS_PER_RULE * rules).max(SHARED_CELLS / self.tables).clamp(MIN_CELLS, MAX_CELLS);
        extent.cells() <= allowance / self.layers(field)
    }

    fn layers(self, field: Field) -> usize {
        1 + usize::from(field != Field::Port || self.sees_sinks)
    }
}

/// The last row's value and the last column's tag, which also stand for all greater ones.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Extent {
    last_value: u32,
    last_tag: u32,
}

impl Extent {
    /// The cells of one layer.
    fn cells(self) -> usize {
        (self.last_value as usize + 1).saturating_mul(self.last_tag as usize + 1)
    }

    pub fn last_tag(self) -> u32 {
        self.last_tag
    }

    pub fn covering(self, other: Self) -> Self {
        Self {
            last_value: self.last_value.max(other.last_value),
            last_tag: self.last_tag.max(other.last_tag),
        }
    }
}

#[derive(Debug)]
pub(super) struct Grid {
    /// Rules, counted from the first.
    cells: Box<[u16]>,
    first: RuleId,
    extent: Extent,
    /// Where the field's low 32 bits lie, and the first row's value, which also stands for all lesser ones.
    word: Word,
    shift: u8,
    mask: u32,
    base: u32,
    /// The bit of [`Word::Kind`] that chooses the second layer, if there is one, and where that starts.
    choice: u8,
    second_layer: u16,
}

impl Grid {
    /// `None` if the rules test several fields, or values too far apart for an array.
    pub fn new(rows: &[Row], otherwise: RuleId, setting: Setting) -> Option<Self> {
        let conditions = || rows.iter().flat_map(|row| row.conditions);
        let field =
            conditions().map(|test| test.field).find(|&field| field != Field::Tag).unwrap_or(Field::Port);
        let (mut least, mut last_value, mut last_tag) = (u32::MAX, 0, 0);
        for &Condition { field: tested, pattern } in conditions() {
            let (low, high) = pattern.as_range(tested)?;
            // Each value at which the winner may change. 0 is none.
            let bounds = [low as u32, (high.wrapping_add(1) & tested.all_ones()) as u32];
            if tested == Field::Tag {
                last_tag = bounds.into_iter().fold(last_tag, u32::max);
            } else if tested == field && Site::of(field).low.bits <= u32::BITS {
                last_value = bounds.into_iter().fold(last_value, u32::max);
                least = bounds.into_iter().filter(|&bound| bound > 0).fold(least, u32::min);
            } else {
                return None;
            }
        }
        let base = if field == Field::Port { 0 } else { (least - 1).min(last_value) };
        let extent = Extent { last_value: last_value - base, last_tag };
        let (first, unmatched) = (otherwise - rows.len() as RuleId, u16::try_from(rows.len()).ok()?);
        if !setting.affords(field, extent, rows.len()) {
            return None;
        }
        let cells = vec![unmatched; setting.layers(field) * extent.cells()];
        let mut grid = Self::of(field, base, extent, first, cells);
        rows.iter().rev().try_for_each(|row| grid.paint(field, row))?;
        Some(grid)
    }

    fn of(field: Field, base: u32, extent: Extent, first: RuleId, cells: Vec<u16>) -> Self {
        let Site { low, high, needs } = Site::of(field);
        Self {
            choice: high.map_or(needs.trailing_zeros(), |sink| sink.shift) as u8,
            second_layer: (cells.len() - extent.cells()) as u16,
            cells: cells.into(),
            first,
            extent,
            word: low.word,
            shift: low.shift as u8,
            mask: low.max() as u32,
            base,
        }
    }

    /// Gives a rule all the cells that it matches.
    fn paint(&mut self, field: Field, row: &Row) -> Option<()> {
        let pattern = |field| row.conditions.iter().find(|test| test.field == field).map(|test| test.pattern);
        let range = |field| pattern(field).unwrap_or(Pattern::PRESENT).as_range(field);
        let (values, tags, Extent { last_value, last_tag }) =
            (range(field)?, range(Field::Tag)?, self.extent);
        for (layer, cells) in (0..).zip(self.cells.chunks_mut(self.extent.cells())) {
            // The value of the layer's first row.
            let origin: u128 = match field {
                Field::Port => layer << u32::BITS,
                _ if layer == 0 && pattern(field).is_some() => continue,
                _ => self.base.into(),
            };
            let Some(last) = values.1.checked_sub(origin) else { continue };
            for value in values.0.saturating_sub(origin)..=last.min(last_value.into()) {
                let cells = &mut cells[value as usize * (last_tag as usize + 1)..];
                cells[tags.0 as usize..=tags.1.min(last_tag.into()) as usize]
                    .fill((row.id - self.first) as u16);
            }
        }
        Some(())
    }

    /// An affordable grid of `port` and `tag`. `rule_of` gives each cell's rule, counted from `first`.
    pub fn of_places(
        extent: Extent,
        setting: Setting,
        first: RuleId,
        mut rule_of: impl FnMut(Key) -> u16,
    ) -> Self {
        let mut cells = Vec::new();
        for layer in 0..setting.layers(Field::Port) as u128 {
            for (port, tag) in
                (0..=extent.last_value).flat_map(|port| (0..=extent.last_tag).map(move |tag| (port, tag)))
            {
                let mut key = Key::default();
                Site::of(Field::Port).write(&mut key, layer << u32::BITS | u128::from(port));
                Site::of(Field::Tag).write(&mut key, tag.into());
                cells.push(rule_of(key));
            }
        }
        Self::of(Field::Port, 0, extent, first, cells)
    }

    /// Its extent, if it is a grid of `port` and `tag`.
    pub fn places(&self) -> Option<Extent> {
        (self.word == Word::Place).then_some(self.extent)
    }

    #[inline(always)]
    pub fn find(&self, key: &impl AnyKey) -> RuleId {
        self.first + RuleId::from(self.cells[self.cell(key) as usize])
    }

    #[inline(always)]
    pub fn find_all(&self, keys: &Keys, count: usize, found: &mut PerPacket<RuleId>) {
        for slot in first(count) {
            found[slot] = self.cell(&keys.key(slot));
        }
        for slot in first(count) {
            found[slot] = self.first + RuleId::from(self.cells[found[slot] as usize]);
        }
    }

    #[inline(always)]
    fn cell(&self, key: &impl AnyKey) -> u32 {
        let Extent { last_value, last_tag } = self.extent;
        let value = (key[self.word] >> self.shift) as u32 & self.mask;
        let value = select_unpredictable(value < self.base, 0, value.wrapping_sub(self.base));
        let is_second = key[Word::Kind] as u32 >> self.choice & 1 == 1;
        let layer = select_unpredictable(is_second, self.second_layer.into(), 0);
        layer + value.min(last_value) * (last_tag + 1) + (key.get(Field::Tag) as u32).min(last_tag)
    }
}
