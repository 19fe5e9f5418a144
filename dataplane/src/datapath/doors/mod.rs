//! What linked switches know in advance of a packet's way through them.
//!
//! A switch in a network mostly has a table that reads headers, and before and after it one on `port` and `tag`. At
//! any one port only the tag is open, so each port gets a row of those two tables, with a cell for each tag. On the way
//! out, the cell also says whether the packet just leaves, and with which tag. All other ways are closed.

mod build;

pub(super) use self::build::build_doors;
use super::plan::{EffectId, TableIndex};
use super::{EgressId, Ingress};
use crate::classify::RuleId;
use crate::cpu::prefetch;

/// The tag in a cell whose packets do more than leave.
const CLOSED: u16 = u16::MAX;
const NO_QUERY: u16 = u16::MAX;

#[derive(Debug, Default)]
pub(crate) struct Doors {
    /// Indexed by entrance.
    ways_in: Vec<WayIn>,
    /// Indexed by the effect of the table that a way in leads to.
    ways_out: Vec<WayOut>,
    cells: Vec<Cell>,
    /// For each cell, the query that counts its packets.
    queries: Vec<u16>,
}

/// The default row has one cell, which is closed.
#[derive(Clone, Copy, Debug, Default)]
struct Row {
    start: u32,
    /// The tag of the last cell, which also stands for all greater ones.
    last_tag: u32,
    first_rule: RuleId,
}

#[derive(Clone, Copy, Debug)]
struct Cell {
    /// Counted from the row's first.
    rule: u16,
    /// The packet's next tag.
    tag: u16,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct WayIn {
    row: Row,
    /// The table that follows, or `NO_TABLE` if the way is closed.
    pub table: TableIndex,
    pub port: u32,
    /// Whether it ends a tagged link, and whether frames may come without a tag.
    pub is_tagged: bool,
    pub admits_untagged: bool,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(align(32))]
struct WayOut {
    row: Row,
    /// The bits of the tag that the effect keeps, and those that it sets.
    retag: (u32, u32),
    to: Beyond,
    has_queries: bool,
}

/// What lies behind a port.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Beyond {
    /// A link that has one end, at a local switch, and that nobody records.
    Switch(Ingress),
    Queue(EgressId),
}

impl Default for Beyond {
    fn default() -> Self {
        Self::Switch(Ingress::default())
    }
}

/// A cell on a way out that has been asked of memory. The default one is closed.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sought {
    way: EffectId,
    cell: u32,
}

/// How a packet leaves a switch.
pub(crate) struct Leaving {
    /// The rule of the last table.
    pub rule: RuleId,
    pub to: Beyond,
    /// The tag for its frame to carry, or 0.
    pub tag: u32,
    pub query: Option<u32>,
}

/// [`Doors`], borrowed so that a loop keeps them in registers.
#[derive(Clone, Copy)]
pub(crate) struct DoorsView<'a> {
    ways_in: &'a [WayIn],
    ways_out: &'a [WayOut],
    cells: &'a [Cell],
    queries: &'a Vec<u16>,
}

impl<'a> DoorsView<'a> {
    #[inline(always)]
    pub fn way_in(self, at: Ingress) -> &'a WayIn {
        &self.ways_in[at.0 as usize]
    }

    /// The first table's rule, and the packet's tag after it. `tag` must be one with which packets can arrive there.
    #[inline(always)]
    pub fn enter(self, way: &WayIn, tag: u32) -> (RuleId, u32) {
        let Cell { rule, tag } = self.cells[way.row.cell(tag) as usize];
        (way.row.first_rule + RuleId::from(rule), tag.into())
    }

    /// Starts loading what becomes of a packet that has this tag when it meets this effect.
    #[inline(always)]
    pub fn seek_way_out(self, effect: EffectId, tag: u32) -> Sought {
        let WayOut { row, retag: (keep, set), .. } = self.ways_out[effect as usize];
        let cell = row.cell(tag & keep | set);
        prefetch(self.cells, cell as usize);
        Sought { way: effect, cell }
    }

    /// `None` if the way is closed.
    #[inline(always)]
    pub fn leave(self, Sought { way, cell }: Sought) -> Option<Leaving> {
        let (way, Cell { rule, tag }) = (&self.ways_out[way as usize], self.cells[cell as usize]);
        let query = if way.has_queries { self.queries[cell as usize] } else { NO_QUERY };
        (tag != CLOSED).then_some(Leaving {
            rule: way.row.first_rule + RuleId::from(rule),
            to: way.to,
            tag: tag.into(),
            query: (query != NO_QUERY).then_some(query.into()),
        })
    }
}

impl Row {
    #[inline(always)]
    fn cell(self, tag: u32) -> u32 {
        self.start + tag.min(self.last_tag)
    }
}

impl Doors {
    pub fn is_empty(&self) -> bool {
        self.ways_in.is_empty()
    }

    #[inline(always)]
    pub fn view(&self) -> DoorsView<'_> {
        DoorsView {
            ways_in: &self.ways_in,
            ways_out: &self.ways_out,
            cells: &self.cells,
            queries: &self.queries,
        }
    }
}
