//! Tables of the shapes and sizes that each classifier is chosen for, with frames aimed at their rules' edges.

use tagline_compiler::tables::{Action, Next, Rule, Table, TableId};
use tagline_compiler::{Field, Location, Packet, Pattern};
use tagline_testkit::{Rng, pick, random_frame, random_whole_frame};

use crate::harness::{Sent, assert_agrees, network, output, rule};
use crate::random_tables;

type Conditions = Vec<(Field, Pattern)>;

const IP4: (Field, Pattern) = (Field::EthTyp, Pattern::exact(Field::EthTyp, 0x0800));

/// A value near one of a few centres, so that prefixes nest and ranges overlap.
fn clustered(rng: &mut Rng, field: Field) -> u128 {
    let centre = pick(rng, &[0, u128::MAX, 0x2001_0db8_85a3_1234_5678_8a2e_0a01_7334]);
    (centre ^ rng.u128(..) >> (128 - rng.u32(1..=field.bits()))) & field.all_ones()
}

fn exact(rng: &mut Rng, field: Field) -> (Field, Pattern) {
    (field, Pattern::exact(field, clustered(rng, field)))
}

fn prefix(rng: &mut Rng, field: Field) -> (Field, Pattern) {
    let wild = rng.u32(..field.bits()).min(rng.u32(..field.bits()));
    (field, Pattern::masked(field, clustered(rng, field), u128::MAX << wild))
}

fn range(rng: &mut Rng, field: Field) -> (Field, Pattern) {
    let low = clustered(rng, field);
    (
        field,
        Pattern::range(
            field,
            low,
            low.saturating_add(rng.u128(..) >> (128 - rng.u32(1..field.bits()))).min(field.all_ones()),
        ),
    )
}

fn mask(rng: &mut Rng, field: Field) -> (Field, Pattern) {
    (field, Pattern::masked(field, rng.u128(..), rng.u128(..)))
}

/// Narrow rules come first, as in real tables, but not strictly.
fn table(rng: &mut Rng, length: usize, mut conditions: impl FnMut(&mut Rng) -> Conditions) -> Table {
    let mut rules: Vec<Rule> =
        (0..length).map(|_| rule(conditions(rng), [output([(Field::Port, rng.u128(2..10))])])).collect();
    rules.sort_by_cached_key(|rule| {
        let fixed = rule.conditions.iter().map(|test| test.pattern.fixed_bits(test.field).1.count_ones());
        std::cmp::Reverse(fixed.sum::<u32>() + rng.u32(..6))
    });
    Table::new(rules)
}

/// A frame in or just outside one of the table's rules.
fn aim(rng: &mut Rng, table: &Table, switch: u64) -> Sent {
    let conditions = &table.rules[rng.usize(..table.rules.len())].conditions;
    let has_fields =
        |packet: &Packet| conditions.iter().all(|test| packet.headers().get(test.field).is_some());
    let candidates = (0..30).map(|_| Packet::parse(&random_whole_frame(rng))).find(has_fields);
    let Some(packet) = candidates.filter(|_| rng.u8(..10) > 0) else {
        return (Location::new(switch, 1), random_frame(rng));
    };
    let mut headers = packet.headers();
    headers.assign(Field::Port, 1);
    for test in conditions {
        let (value, fixed) = test.pattern.fixed_bits(test.field);
        let any = value | rng.u128(..) & !fixed;
        let (low, high) = test.pattern.as_range(test.field).unwrap_or((any, any));
        let inside = [low, high, (any & test.field.all_ones()).clamp(low, high)];
        let outside = [low.wrapping_sub(1), high.wrapping_add(1), low ^ 1 << rng.u32(..test.field.bits())];
        let choices = if rng.u8(..8) == 0 { outside } else { inside };
        headers.assign(test.field, pick(rng, &choices));
    }
    (Location::new(switch, headers.get(Field::Port).unwrap() as u32), packet.rewrite(&headers))
}

/// Checks tables of several sizes, by each way of searching: a batch at one table, a batch spread over the
/// tables of several switches, and the copies of a multicast.
fn check(name: &str, conditions: impl FnMut(&mut Rng) -> Conditions) {
    check_up_to(usize::MAX, name, conditions);
}

fn check_up_to(longest: usize, name: &str, mut conditions: impl FnMut(&mut Rng) -> Conditions) {
    let mut matched = 0;
    for (seed, length) in
        [2, 8, 9, 30, 100, 400, 2100].map(|length| longest.min(length)).into_iter().enumerate()
    {
        let rng = &mut Rng::with_seed(seed as u64);
        let table = table(rng, length, &mut conditions);
        let onwards = Action::new(Vec::new(), Next::Table(TableId(1)));
        let fork = vec![Table::new(vec![rule([], [onwards.clone(), onwards])]), table.clone()];
        let network = network(std::iter::repeat_n(vec![table.clone()], 4).chain([fork]));
        let sent: Vec<Sent> = (0..1024)
            .map(|index| {
                let switch =
                    if index < 512 { 1 } else { pick(rng, &[1, 1, 2, 2, 2, 3, 3, 3, 3, 4, 5, 5, 5]) };
                aim(rng, &table, switch)
            })
            .collect();
        let received = assert_agrees(&network, &sent, &format!("{name}, {length} rules"));
        matched += received.values().map(Vec::len).sum::<usize>();
    }
    assert!(matched > 1000, "{name}: only {matched} frames matched a rule");
}

#[test]
fn exact_keys() {
    check("one word", |rng| vec![exact(rng, Field::EthDst)]);
    check("two words", |rng| vec![IP4, exact(rng, Field::Ip4Dst), exact(rng, Field::DstPort)]);
    check("many words", |rng| {
        vec![exact(rng, Field::Ip6Dst), exact(rng, Field::Ip6Src), exact(rng, Field::Port)]
    });
    check("one mask", |rng| {
        vec![(Field::EthSrc, Pattern::masked(Field::EthSrc, rng.u128(..), 0xf0f0_0000_0f0f))]
    });
    check("dense", |rng| vec![(Field::Ip4Src, Pattern::exact(Field::Ip4Src, 0x0a00_0000 + rng.u128(..200)))]);
}

#[test]
fn a_range_up_to_the_last_ipv6_address() {
    let upper_half = Pattern::range(Field::Ip6Dst, 1 << 127, u128::MAX);
    let table = Table::new(vec![rule([(Field::Ip6Dst, upper_half)], [output([(Field::Port, 2)])])]);
    let rng = &mut Rng::with_seed(1);
    let sent = Vec::from_iter((0..50).map(|_| aim(rng, &table, 1)));
    assert!(!assert_agrees(&network([vec![table]]), &sent, "the upper half").is_empty());
}

#[test]
fn prefixes_and_ranges_of_one_field() {
    for field in [Field::Ip4Dst, Field::Ip6Dst, Field::EthSrc, Field::DstPort, Field::Port] {
        check(&format!("prefixes of {field}"), |rng| vec![prefix(rng, field)]);
        check(&format!("ranges of {field}"), |rng| vec![range(rng, field)]);
    }
}

#[test]
fn ports_and_tags() {
    let small = |rng: &mut Rng, field: Field| {
        let (a, b) = (rng.u128(..9), rng.u128(..9));
        let high = pick(rng, &[a.min(b), a.min(b), a.max(b), u32::MAX.into(), field.all_ones()]);
        (field, Pattern::range(field, a.min(b), high))
    };
    check("small numbers", |rng| {
        let (count, conditions) = (rng.usize(1..=2), [small(rng, Field::Port), small(rng, Field::Tag)]);
        rng.choose_multiple(conditions, count)
    });
}

#[test]
fn narrow_stretches_of_one_field() {
    for (field, from) in
        [(Field::Ip4Dst, 0x0a00_0000), (Field::Ip4Src, 0xffff_ff00), (Field::DstPort, 0), (Field::IpProto, 0)]
    {
        check_up_to(100, &format!("a stretch of {field}"), |rng| {
            let (a, b) = (from + rng.u128(..256), from + rng.u128(..256));
            let (low, high) =
                pick(rng, &[(a, a), (a, a), (a.min(b), a.max(b)), (0, a), (a, field.all_ones())]);
            let tag = (Field::Tag, Pattern::exact(Field::Tag, rng.u128(..2)));
            [(field, Pattern::range(field, low, high)), tag]
                .into_iter()
                .filter(|_| rng.u8(..10) > 0)
                .collect()
        });
    }
}

#[test]
fn regular_rules_among_odd_ones() {
    check("two families and a filter", |rng| match rng.u8(..20) {
        0 => vec![exact(rng, Field::DstPort)],
        1..=5 => vec![prefix(rng, Field::Ip6Dst)],
        _ => vec![IP4, prefix(rng, Field::Ip4Dst)],
    });
}

#[test]
fn access_lists() {
    for (src, dst) in [(Field::Ip4Src, Field::Ip4Dst), (Field::Ip6Src, Field::Ip6Dst)] {
        check(&format!("five-tuples with {src}"), |rng| {
            let protocol = (Field::IpProto, Pattern::exact(Field::IpProto, pick(rng, &[6, 17])));
            let ports = [exact(rng, Field::SrcPort), range(rng, Field::DstPort)];
            let mut conditions = vec![prefix(rng, src), prefix(rng, dst), protocol, ports[0], ports[1]];
            let kept = rng.usize(..2);
            conditions = conditions
                .into_iter()
                .enumerate()
                .filter(|&(i, _)| i == kept || rng.bool())
                .map(|c| c.1)
                .collect();
            conditions
        });
    }
}

#[test]
fn any_mix_of_fields_and_patterns() {
    check_up_to(200, "scattered masks", |rng| vec![mask(rng, Field::Ip4Dst), mask(rng, Field::EthDst)]);
    check_up_to(200, "wide ranges", |rng| {
        vec![range(rng, Field::Ip6Src), range(rng, Field::Ip6Dst), range(rng, Field::EthDst)]
    });
    check_up_to(400, "anything", |rng| {
        let fields = rng.choose_multiple(Field::ALL[1..].iter().copied(), 3);
        fields.into_iter().map(|field| (field, random_tables::pattern(rng, field))).collect()
    });
}

#[test]
fn a_routing_table_large_enough_for_the_widest_root() {
    let rng = &mut Rng::with_seed(1);
    let table = table(rng, 100_000, |rng| {
        let wild = pick(rng, &[0, 3, 8, 8, 8, 8, 10]);
        vec![(Field::Ip4Dst, Pattern::masked(Field::Ip4Dst, rng.u128(..), u128::MAX << wild))]
    });
    let sent: Vec<Sent> = (0..300).map(|_| aim(rng, &table, 1)).collect();
    let received = assert_agrees(&network([vec![table]]), &sent, "routes");
    assert!(received.values().map(Vec::len).sum::<usize>() > 200);
}
