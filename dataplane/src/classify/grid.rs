//! A plain array, for tables that test only `port` and `tag`. A network's switches have many of these.
//!
//! Ports and tags are small numbers, and all those beyond the greatest that a rule names fare alike. So the
//! array has a row for each port up to there, as many again for queries and pipes, and a column for each tag.

use tagline_compiler::tables::Condition;
use tagline_compiler::{Field, Pattern};

use super::{Row, RuleId};
use crate::batch::{PerPacket, first};
use crate::frame::key::{AnyKey, Keys, Site};

const CELLS_PER_RULE: usize = 16;
const MIN_CELLS: usize = 512;
const MAX_CELLS: usize = 1 << 14;

#[derive(Debug)]
pub(super) struct Grid {
    /// The low 32 bits of a port, and the tag, that also stand for all greater ones.
    last_port: u32,
    last_tag: u32,
    /// Two rows for each port number: the physical port's, then the sink's.
    cells: Box<[RuleId]>,
}

impl Grid {
    /// `None` if the rules test other fields, or values too great for an array.
    pub fn new(rows: &[Row], otherwise: RuleId) -> Option<Self> {
        let (mut last_port, mut last_tag) = (0, 0);
        for &Condition { field, pattern } in rows.iter().flat_map(|row| row.conditions) {
            let last = match field {
                Field::Port => &mut last_port,
                Field::Tag => &mut last_tag,
                _ => return None,
            };
            let (low, high) = pattern.as_range(field)?;
            *last = (low as u32).max((high + 1) as u32).max(*last);
        }
        let allowance = (CELLS_PER_RULE * rows.len()).clamp(MIN_CELLS, MAX_CELLS);
        let size = 2 * (u128::from(last_port) + 1) * (u128::from(last_tag) + 1);
        if size > allowance as u128 {
            return None;
        }
        let mut cells = vec![otherwise; size as usize];
        for row in rows.iter().rev() {
            let range = |field| {
                let condition = row.conditions.iter().find(|condition| condition.field == field);
                condition.map_or(Pattern::PRESENT, |condition| condition.pattern).as_range(field)
            };
            let (ports, tags) = (range(Field::Port)?, range(Field::Tag)?);
            for (index, cells) in cells.chunks_mut(last_tag as usize + 1).enumerate() {
                if (ports.0..=ports.1).contains(&(((index as u128 % 2) << 32) + index as u128 / 2)) {
                    cells[tags.0 as usize..=tags.1.min(last_tag.into()) as usize].fill(row.id);
                }
            }
        }
        Some(Self { last_port, last_tag, cells: cells.into() })
    }

    #[inline(always)]
    pub fn find(&self, key: &impl AnyKey) -> RuleId {
        self.cells[self.cell(key) as usize]
    }

    #[inline(always)]
    pub fn find_all(&self, keys: &Keys, count: usize, found: &mut PerPacket<RuleId>) {
        for slot in first(count) {
            found[slot] = self.cell(&keys.key(slot));
        }
        for slot in first(count) {
            found[slot] = self.cells[found[slot] as usize];
        }
    }

    #[inline(always)]
    fn cell(&self, key: &impl AnyKey) -> u32 {
        let is_sink = Site::of(Field::Port).high.map_or(0, |bit| bit.read(key)) as u32;
        let row = 2 * (key.get(Field::Port) as u32).min(self.last_port) + is_sink;
        row * (self.last_tag + 1) + (key.get(Field::Tag) as u32).min(self.last_tag)
    }
}
