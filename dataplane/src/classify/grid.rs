//! A plain array, for tables that test only `port` and `tag`. A network's switches have many of these.
//!
//! Ports and tags are small numbers, and all those beyond the greatest that a rule names fare alike. So the
//! array has a row for each port up to there, as many again for queries and pipes, and a column for each tag.

use tagline_compiler::tables::Condition;
use tagline_compiler::{Field, Pattern};

use super::{Row, RuleId};
use crate::batch::{PerPacket, first};
use crate::frame::key::{AnyKey, Key, Keys, Site};

const CELLS_PER_RULE: usize = 16;
const MAX_CELLS: usize = 1 << 14;

/// The low 32 bits of a port, and the tag, that also stand for all greater ones.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Extent {
    last_port: u32,
    last_tag: u32,
}

impl Extent {
    /// So few that any table may have them.
    pub const FEW_CELLS: usize = 512;

    pub fn cells(self) -> usize {
        (2 * (self.last_port as usize + 1)).saturating_mul(self.last_tag as usize + 1)
    }

    pub fn covering(self, other: Self) -> Self {
        Self { last_port: self.last_port.max(other.last_port), last_tag: self.last_tag.max(other.last_tag) }
    }
}

#[derive(Debug)]
pub(super) struct Grid {
    pub extent: Extent,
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
        let extent = Extent { last_port, last_tag };
        if extent.cells() > (CELLS_PER_RULE * rows.len()).clamp(Extent::FEW_CELLS, MAX_CELLS) {
            return None;
        }
        let mut cells = vec![otherwise; extent.cells()];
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
        Some(Self { extent, cells: cells.into() })
    }

    /// Asks `rule_of` for each cell.
    pub fn filled(extent: Extent, mut rule_of: impl FnMut(Key) -> RuleId) -> Self {
        let mut cells = Vec::with_capacity(extent.cells());
        for port in (0..=u128::from(extent.last_port)).flat_map(|port| [port, port + (1 << 32)]) {
            for tag in 0..=extent.last_tag {
                let mut key = Key::default();
                Site::of(Field::Port).write(&mut key, port);
                Site::of(Field::Tag).write(&mut key, tag.into());
                cells.push(rule_of(key));
            }
        }
        Self { extent, cells: cells.into() }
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
        let Extent { last_port, last_tag } = self.extent;
        let is_sink = Site::of(Field::Port).high.map_or(0, |bit| bit.read(key)) as u32;
        let row = 2 * (key.get(Field::Port) as u32).min(last_port) + is_sink;
        row * (last_tag + 1) + (key.get(Field::Tag) as u32).min(last_tag)
    }
}
