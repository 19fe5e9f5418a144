//! Seeded random networks in the shape that the compiler gives them: tables on `port` and `tag` around one that routes.

use tagline_compiler::tables::{
    Action, Assignment, Destination, Link, Network, Next, Rule, Sink, SinkId, Table, TableId, TagKind,
};
use tagline_compiler::{Field, Location, Pattern};
use tagline_testkit::{Rng, pick};

use crate::harness::{network, output, rule};

/// Port 1 faces a host, and the others start links.
const PORTS: u32 = 4;
const TAGS: [u32; 4] = [1, 2, 64, 70];

/// Links lead to later switches, and to one more that only delivers. So there is no loop.
pub fn routed_network(rng: &mut Rng) -> Network {
    let last = rng.u64(3..=7);
    let mut pipelines: Vec<_> = (1..last).map(|_| pipeline(rng)).collect();
    pipelines.push(vec![Table::new(vec![rule([], [output([(Field::Port, 1)])])])]);
    let mut result = network(pipelines);
    result.sinks = vec![Sink::Query("a".into()), Sink::Pipe("b".into())];
    result.tag_kind = pick(rng, &[TagKind::Mpls, TagKind::Vlan]);
    // Under VLAN, one tag may go as no tag at all.
    let tags =
        Vec::from_iter((result.tag_kind == TagKind::Vlan && rng.bool()).then_some(0).into_iter().chain(TAGS));
    for from in (1..last).flat_map(|switch| (2..=PORTS).map(move |port| Location::new(switch, port))) {
        let (port, next) = (rng.u32(2..=PORTS), from.switch.0 + 1);
        let mut to = vec![Location::new(rng.u64(next..=last.min(next + 1)), port)];
        to.extend((rng.u8(..12) == 0 && to[0].switch.0 < last).then(|| Location::new(last, port)));
        result.links.push(Link { from, to, tags: if port == 2 { Vec::new() } else { tags.clone() } });
    }
    if tags.contains(&0) {
        result.switches.iter_mut().flat_map(|switch| &mut switch.tables).for_each(assign_zero_for_one);
    }
    result
}

/// Whether a link that also admits untagged frames would take this one's own VLAN tag for one of its tags.
pub fn looks_tagged(network: &Network, frame: &[u8]) -> bool {
    let Some(&[0x81, 0, high, low]) = frame.get(12..16) else { return false };
    let id = u32::from(u16::from_be_bytes([high, low]) & 0xfff);
    network.links.iter().any(|link| link.tags.contains(&0)) && TAGS.contains(&id)
}

fn assign_zero_for_one(table: &mut Table) {
    let zeroed =
        |one: &Assignment| (one.field, if (one.field, one.value) == (Field::Tag, 1) { 0 } else { one.value });
    for rule in &mut table.rules {
        let actions = rule.actions.iter();
        rule.actions = actions
            .map(|action| Action { next: action.next, ..output(action.assignments.iter().map(zeroed)) })
            .collect();
    }
}

fn pipeline(rng: &mut Rng) -> Vec<Table> {
    let (before, after) = (rng.u32(..=1), rng.u32(..=2));
    let next = |index| if index == before + after { Next::Output } else { Next::Table(TableId(index + 1)) };
    let table = |index| if index == before { routes(rng, next(index)) } else { places(rng, next(index)) };
    let mut tables: Vec<Table> = (0..=before + after).map(table).collect();
    // A frame must leave with one of its link's tags.
    let tag = tag(rng);
    for rule in &mut tables[0].rules {
        let keeps_its_tag = rule.conditions.iter().any(|test| test.field == Field::Tag);
        let actions = rule.actions.iter().map(|action| {
            let mut assigned = Vec::from_iter(action.assignments.iter().map(|one| (one.field, one.value)));
            assigned
                .extend((!keeps_its_tag && assigned.iter().all(|one| one.0 != Field::Tag)).then_some(tag));
            Action { next: action.next, ..output(assigned) }
        });
        rule.actions = actions.collect();
    }
    tables
}

fn tag(rng: &mut Rng) -> (Field, u128) {
    (Field::Tag, pick(rng, &TAGS).into())
}

fn port(rng: &mut Rng) -> (Field, u128) {
    (Field::Port, rng.u128(1..=PORTS.into()))
}

fn exact((field, value): (Field, u128)) -> (Field, Pattern) {
    (field, Pattern::exact(field, value))
}

fn routes(rng: &mut Rng, next: Next) -> Table {
    let tests = [(Field::IpProto, 6), (Field::IpProto, 17), (Field::EthTyp, 0x800), (Field::EthTyp, 0x86dd)];
    let tests = rng.choose_multiple(tests, 3).into_iter().map(Some).chain([None]);
    Table::new(
        tests
            .map(|test| {
                let assigned = vec![port(rng)];
                rule(test.map(exact), actions(rng, assigned, next))
            })
            .collect(),
    )
}

fn places(rng: &mut Rng, next: Next) -> Table {
    let count = rng.usize(1..8);
    let rule = |index| -> Rule {
        let tests = [port(rng), tag(rng)].map(exact);
        let tests = if index + 1 == count { &[] } else { pick(rng, &[&tests[..], &tests[..1], &tests[1..]]) };
        let assigned = Vec::from_iter(rng.bool().then(|| tag(rng)));
        rule(tests.iter().copied(), actions(rng, assigned, next))
    };
    Table::new((0..count).map(rule).collect())
}

/// Mostly the one action; now and then anything else that keeps a packet from just crossing a link.
fn actions(rng: &mut Rng, mut assigned: Vec<(Field, u128)>, next: Next) -> Vec<Action> {
    let (mut others, sink) = (Vec::new(), (Field::Port, Destination::Sink(SinkId(rng.u32(..2))).value()));
    let mut assign = |(field, value)| {
        assigned.retain(|one| one.0 != field);
        assigned.push((field, value));
    };
    match rng.u8(..40) {
        0 => return others,
        1 => assign((Field::EthDst, rng.u128(..9))),
        2 => assign(port(rng)),
        3 => assign(sink),
        4 | 5 => others.push(output([sink])),
        6 => others.push(output([port(rng), tag(rng), (Field::EthSrc, 7)])),
        7 => others.push(output([port(rng), tag(rng)])),
        _ => {}
    }
    others.push(Action { next, ..output(assigned) });
    others
}
