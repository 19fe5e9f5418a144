//! Seeded random pipelines and networks.

use tagline_compiler::tables::{
    Action, Assignment, Condition, Destination, Link, Network, Next, Rule, Sink, SinkId, Table, TableId,
    TagKind,
};
use tagline_compiler::{Field, Location, Pattern};
use tagline_testkit::{Rng, pick, random_value};

use crate::harness::{network, rule};

/// Every switch has the ports from 1 to this.
pub const PORTS: u32 = 4;
const TAGS: [u32; 3] = [1, 2, 5];

fn value(rng: &mut Rng, field: Field) -> u128 {
    match field {
        Field::Port if rng.u8(..6) == 0 => Destination::Sink(SinkId(rng.u32(..3))).value(),
        Field::Port => rng.u128(1..=PORTS.into()),
        Field::Tag => pick(rng, &TAGS).into(),
        _ => random_value(rng, field),
    }
}

pub fn pattern(rng: &mut Rng, field: Field) -> Pattern {
    let (a, b) = (value(rng, field), value(rng, field));
    match rng.u8(..12) {
        0 => Pattern::Absent,
        1 => Pattern::PRESENT,
        2 => Pattern::masked(field, a, rng.u128(..) & rng.u128(..)),
        3 | 4 => Pattern::masked(field, a, u128::MAX << rng.u32(..field.bits())),
        5..=7 => Pattern::range(field, a.min(b), a.max(b)),
        _ => Pattern::exact(field, a),
    }
}

/// Up to `most` of the fields, in order.
fn some_of(rng: &mut Rng, fields: &[Field], most: usize) -> Vec<Field> {
    let count = rng.usize(..=most);
    let mut chosen = rng.choose_multiple(fields.iter().copied(), count);
    chosen.sort();
    chosen
}

/// One to four tables, which use only a few fields so that each depth of parsing gets its turn.
pub fn pipeline(rng: &mut Rng, multicast: bool) -> Vec<Table> {
    let mut fields = some_of(rng, &Field::ALL[3..], 8);
    fields.extend([Field::Port, Field::Tag]);
    let tables = rng.u32(1..=4);
    (0..tables).map(|index| table(rng, &fields, index + 1..tables, multicast)).collect()
}

/// Two to five tables that test and assign mostly `port` and `tag`, by small numbers. Such tables are fused.
pub fn pipeline_of_places(rng: &mut Rng) -> Vec<Table> {
    let count = rng.u32(2..=5);
    let mut tables = Vec::from_iter((0..count).map(|index| {
        let fields = [Field::Port, Field::Tag, Field::EthDst];
        table(rng, &fields, index + 1..count, true)
    }));
    for table in tables.iter_mut().filter(|_| rng.u8(..5) > 0) {
        for rule in &mut table.rules {
            let is_small = |test: &&Condition| {
                test.field != Field::EthDst && test.pattern.as_range(test.field).is_some()
            };
            rule.conditions = rule.conditions.iter().filter(is_small).copied().collect();
        }
        table.rules.sort_by_key(|rule| rule.conditions.is_empty());
    }
    tables
}

fn table(rng: &mut Rng, fields: &[Field], later: std::ops::Range<u32>, multicast: bool) -> Table {
    let length = pick(rng, &[1, 3, 6, 12, 40]);
    let rules = (0..length).map(|index| {
        let mut tested = some_of(rng, fields, 3);
        if index + 1 < length && tested.is_empty() {
            tested.push(pick(rng, fields));
        }
        let conditions =
            tested.into_iter().map(|field| Condition { field, pattern: pattern(rng, field) }).collect();
        let copies = pick(rng, if multicast { &[0, 1, 1, 1, 1, 2, 2, 4] } else { &[1] });
        Rule { conditions, ..rule([], (0..copies).map(|_| action(rng, fields, later.clone()))) }
    });
    Table::new(rules.collect())
}

fn action(rng: &mut Rng, fields: &[Field], later: std::ops::Range<u32>) -> Action {
    let next = if later.is_empty() || rng.u8(..3) == 0 {
        Next::Output
    } else {
        Next::Table(TableId(rng.u32(later)))
    };
    let mut assigned = some_of(rng, fields, 4);
    assigned.extend(rng.bool().then_some(Field::Port));
    // A frame must leave with one of its link's tags.
    assigned.extend((next == Next::Output).then_some(Field::Tag));
    assigned.retain(|field| field.is_assignable());
    assigned.sort();
    assigned.dedup();
    Action {
        assignments: assigned
            .into_iter()
            .map(|field| Assignment { field, value: value(rng, field) })
            .collect(),
        recalls: Vec::new(),
        next,
    }
}

/// Switches whose port 1 faces a host. Other ports may start links: to anywhere, so there are loops.
pub fn random_network(rng: &mut Rng, switches: u64, multicast: bool) -> Network {
    let mut result = network((0..switches).map(|_| pipeline(rng, multicast)).collect::<Vec<_>>());
    result.sinks = vec![Sink::Query("a".into()), Sink::Pipe("b".into()), Sink::Query("c".into())];
    result.tag_kind = pick(rng, &[TagKind::Mpls, TagKind::Vlan]);
    for from in (1..=switches).flat_map(|switch| (2..=PORTS).map(move |port| Location::new(switch, port))) {
        if switches > 1 && rng.u8(..3) > 0 {
            // Links that end at port 2 are untagged, and the rest tagged.
            let port = rng.u32(2..=PORTS);
            let ends = if multicast && rng.u8(..5) == 0 { 2 } else { 1 };
            let mut to: Vec<_> = (0..ends).map(|_| Location::new(rng.u64(1..=switches), port)).collect();
            to.sort();
            to.dedup();
            result.links.push(Link { from, to, tags: if port == 2 { Vec::new() } else { TAGS.into() } });
        }
    }
    result
}
