//! What the ports of linked switches know in advance.
//!
//! A switch in a network mostly starts and ends with a table on `port` and `tag`. At any one port only the tag is
//! open, so each port gets a row of each table, with a cell for each tag. On the way out, the cell also says whether
//! the packet just crosses a link, and with which tag.

use tagline_compiler::Field;
use tagline_compiler::tables::Destination;

use super::fuse::Pipeline;
use super::plan::{Effect, Entrance, Exit, ExitId, LinkExit, NO_TABLE, SAME_EXIT, TableIndex, TagSet, Then};
use super::{Datapath, Ingress};
use crate::classify::RuleId;
use crate::cpu::prefetch;
use crate::frame::key::{AnyKey, Key, Word, place};

/// Ports whose rows would go beyond this have none, and search their tables.
const MAX_CELLS: usize = 1 << 23;
/// Marks a cell whose packets do more than cross a link.
const NO_CROSSING: u16 = u16::MAX;

#[derive(Debug, Default)]
pub(crate) struct Doors {
    /// Indexed by entrance.
    ways_in: Vec<WayIn>,
    /// Indexed by exit: for packets that have been through every table, and for those before the last.
    ways_out: Vec<[WayOut; 2]>,
    cells: Vec<Cell>,
    /// The tables that `ways_out` stand for, ascending.
    last_tables: Vec<TableIndex>,
}

/// The default row has one cell, which crosses no link.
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
struct WayIn {
    row: Row,
    /// The table that follows, or [`NO_TABLE`] if there is no row.
    next: TableIndex,
}

#[derive(Clone, Copy, Debug, Default)]
struct WayOut {
    row: Row,
    to: Ingress,
}

/// What a switch's first table does to a packet.
pub(crate) struct Entering {
    pub rule: RuleId,
    pub tag: u32,
    pub next: TableIndex,
}

/// A cell that has been asked of memory, and the way that it belongs to.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sought {
    cell: u32,
    first_rule: RuleId,
    /// Where a packet that crosses arrives.
    pub to: Ingress,
}

/// [`Doors`], borrowed so that a loop keeps them in registers.
#[derive(Clone, Copy)]
pub(crate) struct DoorsView<'a> {
    ways_in: &'a [WayIn],
    ways_out: &'a [[WayOut; 2]],
    cells: &'a [Cell],
}

impl DoorsView<'_> {
    /// `tag` must be one with which packets can arrive there.
    #[inline(always)]
    pub fn enter(self, at: Ingress, tag: u32) -> Option<Entering> {
        let WayIn { row, next } = self.ways_in[at.0 as usize];
        let Cell { rule, tag } = self.cells[row.cell(tag) as usize];
        (next != NO_TABLE).then_some(Entering {
            rule: row.first_rule + RuleId::from(rule),
            tag: tag.into(),
            next,
        })
    }

    /// Starts loading the cell of a packet that leaves.
    #[inline(always)]
    pub fn seek_way_out(self, exit: ExitId, tag: u32, through_last_table: bool) -> Sought {
        let WayOut { row, to } = self.ways_out[exit as usize][usize::from(through_last_table)];
        prefetch(self.cells, row.cell(tag) as usize);
        Sought { cell: row.cell(tag), first_rule: row.first_rule, to }
    }

    /// The last table's rule, if that was sought. And if the packet just crosses a [`PlainLink`], the tag that it
    /// carries there, which is 0 for none.
    #[inline(always)]
    pub fn leave(self, sought: Sought) -> (RuleId, Option<u32>) {
        let Cell { rule, tag } = self.cells[sought.cell as usize];
        (sought.first_rule + RuleId::from(rule), (tag != NO_CROSSING).then_some(tag.into()))
    }
}

impl Row {
    #[inline(always)]
    fn cell(self, tag: u32) -> u32 {
        self.start + tag.min(self.last_tag)
    }
}

impl Doors {
    /// For a stateless datapath whose tables have been fused. It has none if no link ends in it.
    pub(super) fn new(datapath: &Datapath, pipelines: &[Pipeline]) -> Self {
        let mut doors = Self::default();
        if datapath.link_ends.is_empty() {
            return doors;
        }
        doors.cells.push(Cell { rule: 0, tag: NO_CROSSING });
        doors.ways_out = vec![Default::default(); datapath.exits.len()];
        for pipeline in pipelines {
            doors.add_ways_out(datapath, pipeline);
        }
        for entrance in &datapath.entrances {
            let way = doors.way_in(datapath, entrance);
            doors.ways_in.push(way.unwrap_or(WayIn { row: Row::default(), next: NO_TABLE }));
        }
        doors
    }

    pub fn is_empty(&self) -> bool {
        self.cells.is_empty()
    }

    /// Whether packets find their rule in this table by [`DoorsView::leave`].
    pub fn stand_for(&self, table: TableIndex) -> bool {
        self.last_tables.binary_search(&table).is_ok()
    }

    #[inline(always)]
    pub fn view(&self) -> DoorsView<'_> {
        DoorsView { ways_in: &self.ways_in, ways_out: &self.ways_out, cells: &self.cells }
    }

    /// There is one if the first table leads all that arrive here to the same next table, and changes only their tags.
    fn way_in(&mut self, datapath: &Datapath, entrance: &Entrance) -> Option<WayIn> {
        let stage = &datapath.tables[entrance.first_table as usize];
        stage.classifier.places()?;
        let (tags, mut common) = (entrance.tags.map(|set| &datapath.tag_sets[set as usize]), None);
        let row = self.add_row(tags.map_or(0, TagSet::greatest), stage.rules.start, |tag| {
            if tags.is_some_and(|tags| !tags.contains(tag)) {
                return Some((stage.rules.start, 0));
            }
            let rule = stage.classifier.find(&key_of(entrance.port, tag));
            let effect = datapath.effect_of(rule);
            let Then::Table(next) = effect.then else { return None };
            let is_plain = effect.exit == SAME_EXIT && effect.edits.is_empty();
            (is_plain && *common.get_or_insert(next) == next)
                .then_some((rule, tag_after(effect, tag).try_into().ok()?))
        })?;
        Some(WayIn { row, next: common? })
    }

    fn add_ways_out(&mut self, datapath: &Datapath, pipeline: &Pipeline) {
        let exits = pipeline.exits.destinations.iter().zip(pipeline.exits.first..);
        let ports = exits.filter_map(|(to, exit)| match to {
            Destination::Port(port) => Some((port.0, exit)),
            Destination::Sink(_) => None,
        });
        let is_last = |&table: &TableIndex| {
            let stage = &datapath.tables[table as usize];
            stage.classifier.places().is_some()
                && !stage.rules.clone().any(|rule| datapath.effect_of(rule).then.leads_on())
        };
        // Only ports have rows, so a query or a pipe must not be able to reach the table.
        let mut last = pipeline.tables.clone().skip(1).find(is_last).filter(|_| !pipeline.setting.sees_sinks);
        for (port, exit) in ports {
            let link = PlainLink::at(datapath, exit);
            let direct = link.and_then(|link| {
                let row = self.add_row(link.tags_end(), 0, |tag| Some((0, link.carries(tag))))?;
                Some(WayOut { row, to: link.to })
            });
            let through = last.and_then(|table| self.way_through(datapath, table, (port, exit), link));
            last = through.and(last);
            self.ways_out[exit as usize] = [direct, through].map(Option::unwrap_or_default);
        }
        self.last_tables.extend(last);
    }

    fn way_through(
        &mut self,
        datapath: &Datapath,
        table: TableIndex,
        (port, exit): (u32, ExitId),
        link: Option<PlainLink>,
    ) -> Option<WayOut> {
        let stage = &datapath.tables[table as usize];
        let last_tag = stage.classifier.places()?.last_tag().max(link.map_or(0, PlainLink::tags_end));
        let row = self.add_row(last_tag, stage.rules.start, |tag| {
            let rule = stage.classifier.find(&key_of(port, tag));
            let effect = datapath.effect_of(rule);
            let link = link.filter(|_| effect.only_outputs() && [SAME_EXIT, exit].contains(&effect.exit));
            Some((rule, link.map_or(NO_CROSSING, |link| link.carries(tag_after(effect, tag)))))
        })?;
        Some(WayOut { row, to: link.map(|link| link.to).unwrap_or_default() })
    }

    /// `cell` gives each tag's rule and next tag, or `None` if there can be no row.
    fn add_row(
        &mut self,
        last_tag: u32,
        first_rule: RuleId,
        mut cell: impl FnMut(u32) -> Option<(RuleId, u16)>,
    ) -> Option<Row> {
        let start = self.cells.len();
        if last_tag >= NO_CROSSING.into() || start + last_tag as usize >= MAX_CELLS {
            return None;
        }
        let cells = (0..=last_tag).map(|tag| {
            let (rule, tag) = cell(tag)?;
            Some(Cell { rule: (rule - first_rule).try_into().ok()?, tag })
        });
        self.cells.extend(cells.collect::<Option<Vec<_>>>()?);
        Some(Row { start: start as u32, last_tag, first_rule })
    }
}

/// A link that has one end, at a local switch, and that nobody records.
#[derive(Clone, Copy)]
struct PlainLink<'a> {
    to: Ingress,
    tags: Option<&'a TagSet>,
}

impl<'a> PlainLink<'a> {
    fn at(datapath: &'a Datapath, exit: ExitId) -> Option<Self> {
        let Exit::Link(LinkExit { tags, ends, wire: None, .. }) = datapath.exits[exit as usize] else {
            return None;
        };
        let &[to] = ends.of(&datapath.link_ends) else { return None };
        Some(Self { to, tags: tags.map(|set| &datapath.tag_sets[set as usize]) })
    }

    /// The tag from which on all fare alike.
    fn tags_end(self) -> u32 {
        self.tags.map_or(0, |tags| tags.greatest() + 1)
    }

    /// What the frame of a packet with this tag carries, or [`NO_CROSSING`].
    fn carries(self, tag: u32) -> u16 {
        match self.tags {
            None => 0,
            Some(tags) => u16::try_from(tag).ok().filter(|_| tags.contains(tag)).unwrap_or(NO_CROSSING),
        }
    }
}

fn key_of(port: u32, tag: u32) -> Key {
    let mut key = Key::default();
    key[Word::Place] = place(Field::Port, port.into()) | place(Field::Tag, tag.into());
    key
}

fn tag_after(effect: &Effect, tag: u32) -> u32 {
    let mut key = key_of(0, tag);
    key[Word::Place] = key[Word::Place] & effect.place.0 | effect.place.1;
    key.get(Field::Tag) as u32
}
