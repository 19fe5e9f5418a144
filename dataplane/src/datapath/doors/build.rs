//! Works out each port's rows, by searching the tables for every tag.

use rustc_hash::FxHashMap;
use tagline_compiler::Field;

use super::{Beyond, CLOSED, Cell, Doors, NO_QUERY, Row, WayIn, WayOut};
use crate::Datapath;
use crate::classify::RuleId;
use crate::datapath::plan::{
    Effect, Entrance, Exit, ExitId, LinkExit, NO_TABLE, SAME_EXIT, TableIndex, TagSet, Then,
};
use crate::frame::key::{AnyKey, Key, Word, port_and_tag};

/// Ways whose rows would go beyond this are closed.
const MAX_CELLS: usize = 1 << 23;

/// For a stateless datapath whose tables have been fused. `no_rule` is counted where a switch lacks a table. There are
/// none if no open way leads to a link.
pub(crate) fn build_doors(datapath: &Datapath, no_rule: RuleId) -> Doors {
    // Where every link is recorded, say, all the rows would be thrown away.
    let is_plain_link = |exit| matches!(beyond(datapath, exit), Some((Beyond::Switch(_), _)));
    if !(0..datapath.exits.len() as ExitId).any(is_plain_link) {
        return Doors::default();
    }
    let doors = Doors {
        ways_in: Vec::new(),
        ways_out: vec![WayOut::default(); datapath.effects.len()],
        cells: vec![Cell { rule: 0, tag: CLOSED }],
        queries: vec![NO_QUERY],
    };
    let mut builder = Builder { datapath, no_rule, doors };
    let ways_in: Vec<_> = datapath.entrances.iter().map(|entrance| builder.way_in(entrance)).collect();
    let mut tables: Vec<_> = ways_in.iter().map(|way| way.table).filter(|&table| table != NO_TABLE).collect();
    tables.sort_unstable();
    tables.dedup();
    tables.into_iter().for_each(|table| builder.add_ways_out(table));
    let leads_on = |way: &WayOut| way.row.start != 0 && matches!(way.to, Beyond::Switch(_));
    if builder.doors.ways_out.iter().any(leads_on) {
        Doors { ways_in, ..builder.doors }
    } else {
        Doors::default()
    }
}

struct Builder<'a> {
    datapath: &'a Datapath,
    no_rule: RuleId,
    doors: Doors,
}

/// A cell in the making.
struct Outcome {
    rule: RuleId,
    tag: Option<u32>,
    query: u16,
}

impl Outcome {
    fn uncounted(rule: RuleId, tag: Option<u32>) -> Self {
        Self { rule, tag, query: NO_QUERY }
    }
}

impl Builder<'_> {
    fn way_in(&mut self, entrance: &Entrance) -> WayIn {
        let (datapath, no_rule) = (self.datapath, self.no_rule);
        let tags = entrance.tags.map(|set| &datapath.tag_sets[set as usize]);
        let found = self.row_of_first_table(entrance, tags).or_else(|| {
            let unchanged = |tag| Some(Outcome::uncounted(no_rule, Some(tag)));
            Some((self.add_row(tags.map_or(0, TagSet::greatest), no_rule, unchanged)?, entrance.first_table))
        });
        // A large table is better searched for many packets at once.
        let found = found.filter(|&(_, table)| !datapath.tables[table as usize].classifier.is_large());
        let (row, table) = found.unwrap_or((Row::default(), NO_TABLE));
        let admits_untagged = tags.is_none_or(|tags| tags.contains(0));
        WayIn { row, table, port: entrance.port, is_tagged: tags.is_some(), admits_untagged }
    }

    /// There is one if the table leads all that arrive here to the same next table, and changes only their tags.
    fn row_of_first_table(
        &mut self,
        entrance: &Entrance,
        tags: Option<&TagSet>,
    ) -> Option<(Row, TableIndex)> {
        let (datapath, mut common) = (self.datapath, None);
        let stage = &datapath.tables[entrance.first_table as usize];
        stage.classifier.places()?;
        let row = self.add_row(tags.map_or(0, TagSet::greatest), stage.rules.start, |tag| {
            if tags.is_some_and(|tags| !tags.contains(tag)) {
                return Some(Outcome::uncounted(stage.rules.start, None));
            }
            let rule = stage.classifier.find(&key_of(entrance.port, tag));
            let effect = datapath.effect_of(rule);
            let (Then::Table(next), tag) = (effect.then, tag_after(effect, tag)) else { return None };
            let is_plain = effect.exit == SAME_EXIT && effect.edits.is_empty() && tag < CLOSED.into();
            (is_plain && *common.get_or_insert(next) == next).then_some(Outcome::uncounted(rule, Some(tag)))
        })?;
        Some((row, common?))
    }

    fn add_ways_out(&mut self, table: TableIndex) {
        let (datapath, mut known) = (self.datapath, FxHashMap::default());
        for rule in datapath.tables[table as usize].rules.clone() {
            let (id, effect) = (datapath.rule_effects[rule as usize], datapath.effect_of(rule));
            let last_table = match effect.then {
                _ if effect.exit == SAME_EXIT || !effect.edits.is_empty() => continue,
                Then::Output => None,
                Then::Table(next) => Some(next),
                _ => continue,
            };
            let way =
                known.entry((effect.exit, last_table)).or_insert_with(|| self.way_out(effect, last_table));
            let (set, all) = (tag_after(effect, 0), tag_after(effect, u32::MAX));
            self.doors.ways_out[id as usize] = WayOut { retag: (all ^ set, set), ..way.unwrap_or_default() };
        }
    }

    /// The way that follows an effect that assigns `port`.
    fn way_out(&mut self, effect: &Effect, last_table: Option<TableIndex>) -> Option<WayOut> {
        let (datapath, no_rule, exit) = (self.datapath, self.no_rule, effect.exit);
        let (to, tags) = beyond(datapath, exit)?;
        let carried = |tag| tags.map_or(Some(0), |tags| tags.contains(tag).then_some(tag));
        // From here on, the link treats all tags alike.
        let last_tag = tags.map_or(0, |tags| tags.greatest() + 1);
        let Some(stage) = last_table.map(|table| &datapath.tables[table as usize]) else {
            let row =
                self.add_row(last_tag, no_rule, |tag| Some(Outcome::uncounted(no_rule, carried(tag))))?;
            return Some(WayOut { row, to, ..WayOut::default() });
        };
        let (port, mut has_queries) = (key_after(effect, 0).get(Field::Port) as u32, false);
        let row =
            self.add_row(last_tag.max(stage.classifier.places()?.last_tag()), stage.rules.start, |tag| {
                let rule = stage.classifier.find(&key_of(port, tag));
                let Some((output, query)) = output_by(datapath, datapath.effect_of(rule), exit) else {
                    return Some(Outcome::uncounted(rule, None));
                };
                has_queries |= query != NO_QUERY;
                Some(Outcome { rule, tag: carried(tag_after(output, tag)), query })
            })?;
        Some(WayOut { row, to, has_queries, ..WayOut::default() })
    }

    /// `outcome` gives `None` if there can be no row.
    fn add_row(
        &mut self,
        last_tag: u32,
        first_rule: RuleId,
        outcome: impl FnMut(u32) -> Option<Outcome>,
    ) -> Option<Row> {
        let start = self.doors.cells.len();
        if last_tag >= CLOSED.into() || start + last_tag as usize >= MAX_CELLS {
            return None;
        }
        let cells = (0..=last_tag).map(outcome).map(|outcome| {
            let Outcome { rule, tag, query } = outcome?;
            let tag = tag.and_then(|tag| tag.try_into().ok()).unwrap_or(CLOSED);
            Some((Cell { rule: (rule - first_rule).try_into().ok()?, tag }, query))
        });
        let (cells, queries): (Vec<_>, Vec<_>) = cells.collect::<Option<_>>()?;
        self.doors.cells.extend(cells);
        self.doors.queries.extend(queries);
        Some(Row { start: start as u32, last_tag, first_rule })
    }
}

/// What lies behind an exit that packets can just leave by, and the tags that they may carry.
fn beyond(datapath: &Datapath, exit: ExitId) -> Option<(Beyond, Option<&TagSet>)> {
    match datapath.exits[exit as usize] {
        Exit::Queue(egress) => Some((Beyond::Queue(egress), None)),
        Exit::Link(LinkExit { tags, ends, wire: None, .. }) => {
            let &[end] = ends.of(&datapath.link_ends) else { return None };
            Some((Beyond::Switch(end), tags.map(|set| &datapath.tag_sets[set as usize])))
        }
        _ => None,
    }
}

/// If an effect only sends a packet out of the exit that it has, perhaps counting it in a query: the effect on that
/// copy, and the query.
fn output_by<'a>(datapath: &'a Datapath, effect: &'a Effect, exit: ExitId) -> Option<(&'a Effect, u16)> {
    let (output, query) = match effect.then {
        Then::Tapped(copies) if effect.assigns_nothing() => {
            let [output, tap] = copies.of(&datapath.effects) else { return None };
            let Exit::Query(query) = datapath.exits[tap.exit as usize] else { return None };
            (output, u16::try_from(query).ok().filter(|&query| query != NO_QUERY)?)
        }
        _ => (effect, NO_QUERY),
    };
    let is_plain = matches!(output.then, Then::Output) && output.edits.is_empty();
    (is_plain && [SAME_EXIT, exit].contains(&output.exit)).then_some((output, query))
}

fn key_of(port: u32, tag: u32) -> Key {
    let mut key = Key::default();
    key[Word::Place] = port_and_tag(port, tag);
    key
}

fn key_after(effect: &Effect, tag: u32) -> Key {
    let mut key = key_of(0, tag);
    key[Word::Place] = key[Word::Place] & effect.place.0 | effect.place.1;
    key
}

fn tag_after(effect: &Effect, tag: u32) -> u32 {
    key_after(effect, tag).get(Field::Tag) as u32
}
