//! Seeded changes to tables. Some alter their meaning and some do not.

use tagline_compiler::tables::{
    Action, Assignment, Change, Network, Next, Operand, Past, Rule, Table, Test, Value, ValueId,
};
use tagline_compiler::{Field, Pattern};
use tagline_testkit::{Rng, pick, random_value};

/// Changes a network, unless it has nothing of the kind.
pub type Mutation = fn(&mut Rng, &mut Network) -> Option<()>;

pub const OF_RULES: [(&str, Mutation); 8] = [
    ("a port", |rng, network| {
        let port = rng.u128(1..=4);
        change_action(rng, network, |action| {
            assignment(action, Field::Port).map(|assignment| assignment.value = port)
        })
    }),
    ("a mask", |rng, network| {
        let rule = any_rule(rng, network)?;
        let test = any(rng, &mut rule.conditions)?;
        let (field, bit) = (test.field, 1 << rng.u32(..test.field.bits().min(32)));
        test.pattern = match test.pattern {
            Pattern::Masked { value, mask } => Pattern::masked(field, value, mask ^ bit),
            Pattern::Range { low, high } => Pattern::range(field, low, high - 1),
            Pattern::Absent => Pattern::PRESENT,
        };
        Some(())
    }),
    ("a priority", |rng, network| {
        let rules = &mut any_table(rng, network)?.rules;
        let (a, b) = (rng.usize(..rules.len()), rng.usize(..rules.len()));
        rules.swap(a, b);
        Some(())
    }),
    ("a missing rule", |rng, network| {
        let rules = &mut any_table(rng, network)?.rules;
        rules.remove(rng.usize(..rules.len()));
        Some(())
    }),
    ("a tag", |rng, network| {
        let tag = rng.u128(1..=3);
        change_action(rng, network, |action| assignment(action, Field::Tag).map(|set| set.value = tag))
    }),
    ("a link's tags", |rng, network| {
        let tags = &mut any(rng, &mut network.links)?.tags;
        tags.pop().map(drop)
    }),
    ("an assignment", |rng, network| {
        let field = pick(rng, &[Field::VlanId, Field::VlanPcp, Field::Ip4Dst, Field::DstPort, Field::EthSrc]);
        let value = random_value(rng, field);
        change_action(rng, network, |action| assign(action, field, value))
    }),
    ("another copy", |rng, network| {
        let rule = any_rule(rng, network)?;
        let mut copy = rng.choice(&rule.actions[..])?.clone();
        assign(&mut copy, pick(rng, &[Field::Tag, Field::VlanPcp, Field::IpDscp]), rng.u128(1..=2))?;
        rule.actions = [&rule.actions[..], &[copy]].concat().into();
        Some(())
    }),
];

pub const OF_STATE: [(&str, Mutation); 3] = [
    ("a question", |rng, network| {
        let count = network.schema.values.len() as u32;
        if rng.bool() {
            return any_table(rng, network)?.question.as_mut().map(|id| *id = ValueId(rng.u32(..count)));
        }
        match any(rng, &mut network.schema.values)? {
            Value::Constant(number) => *number += 1,
            Value::Field(field) => *field = opposite(*field)?,
            Value::Variable(_, after) => drop(after.pop()?),
            Value::Apply(_, a, b) | Value::Compare(a, b) => std::mem::swap(a, b),
            _ => return None,
        }
        Some(())
    }),
    ("a relation", |rng, network| {
        let relation = any(rng, &mut network.schema.relations)?;
        let port = Operand::Earlier { depth: 0, field: Field::Port };
        match rng.u8(..5) {
            0 => relation.filter = Test::TRUE,
            1 => {
                let not_first = Test::Not(Test::Matches(port, Pattern::exact(Field::Port, 1)).into());
                relation.filter = Test::All(vec![relation.filter.clone(), not_first]);
            }
            2 => {
                relation.past =
                    if relation.past == Past::Arrivals { Past::Deliveries } else { Past::Arrivals }
            }
            3 => {
                any(rng, &mut relation.key).and_then(|field| opposite(*field).map(|other| *field = other))?
            }
            _ => {
                let columns = if rng.bool() { &mut relation.tested } else { &mut relation.recalled };
                any(rng, columns)?.ranges = Some(vec![0, 2]);
            }
        }
        Some(())
    }),
    ("a write", |rng, network| {
        let count = network.schema.values.len() as u32;
        let write = any(rng, &mut network.schema.writes)?;
        match rng.u8(..3) {
            0 => write.change = pick(rng, &[Change::Set, Change::Add, Change::Subtract]),
            1 => write.amount = ValueId(rng.u32(..count)),
            _ => drop(write.after.pop()?),
        }
        Some(())
    }),
];

/// These never alter the meaning.
pub const HARMLESS: [(&str, Mutation); 5] = [
    ("a shadowed rule", |rng, network| {
        let rules = &mut any_table(rng, network)?.rules;
        let index = rng.usize(..rules.len());
        let shadowed = Rule { actions: rng.choice(&rules[..])?.actions.clone(), ..rules[index].clone() };
        rules.insert(rng.usize(index + 1..=rules.len()), shadowed);
        Some(())
    }),
    ("an unreachable rule", |rng, network| {
        let table =
            any(rng, &mut network.switches)?.tables.first_mut().filter(|table| table.question.is_none())?;
        let test = |field, value| tagline_compiler::tables::Condition {
            field,
            pattern: Pattern::exact(field, value),
        };
        let no_frame = [test(Field::IpProto, 1), test(Field::DstPort, 80)];
        let conditions = if rng.bool() { no_frame.into() } else { [test(Field::Tag, 4000)].into() };
        let actions = [Action::new(Vec::new(), Next::Output)].into();
        table.rules.insert(0, Rule { conditions, actions, lines: Default::default() });
        Some(())
    }),
    ("disjoint rules in another order", |rng, network| {
        let rules = &mut any_table(rng, network)?.rules;
        let index = rng.choice(1..rules.len())?;
        let mut pairs = rules[index - 1]
            .conditions
            .iter()
            .flat_map(|a| rules[index].conditions.iter().map(move |b| (a, b)));
        let are_disjoint =
            pairs.any(|(a, b)| a.field == b.field && a.pattern.intersect(b.pattern, a.field).is_empty());
        are_disjoint.then(|| rules.swap(index - 1, index))
    }),
    ("renumbered tags", |_, network| {
        // Flipping a bit that no tag has keeps ranges and masks whole, but 0 must stay what it is.
        const OFFSET: u128 = 1024;
        network.links.iter_mut().flat_map(|link| &mut link.tags).for_each(|tag| *tag += OFFSET as u32);
        for table in network.switches.iter_mut().flat_map(|switch| &mut switch.tables) {
            for mut rule in std::mem::take(&mut table.rules) {
                let mut actions = rule.actions.to_vec();
                let assignments = actions.iter_mut().filter_map(|action| assignment(action, Field::Tag));
                assignments.filter(|set| set.value > 0).for_each(|set| set.value += OFFSET);
                rule.actions = actions.into();
                if let Some(index) = rule.conditions.iter().position(|test| test.field == Field::Tag) {
                    let (low, high) = rule.conditions[index].pattern.as_range(Field::Tag)?;
                    table.rules.push(rule.clone());
                    rule.conditions[index].pattern =
                        Pattern::range(Field::Tag, low + OFFSET, (high + OFFSET).min(4 * OFFSET));
                    (high < OFFSET).then_some(())?;
                }
                table.rules.push(rule);
            }
        }
        Some(())
    }),
    ("an assignment that changes nothing", |rng, network| {
        let rule = any_rule(rng, network)?;
        let test = *rng.choice(&rule.conditions[..]).filter(|test| test.field.is_assignable())?;
        let (value, _) = test.pattern.as_range(test.field).filter(|(low, high)| low == high)?;
        let mut actions = rule.actions.to_vec();
        let action = any(rng, &mut actions)
            .filter(|action| action.assignments.iter().all(|set| set.field != test.field))?;
        assign(action, test.field, value)?;
        rule.actions = actions.into();
        Some(())
    }),
];

/// The tables after a change, as they are read back from JSON. `None` if it changed nothing, or they are refused.
pub fn mutant(rng: &mut Rng, network: &Network, mutation: Mutation) -> Option<Network> {
    (0..8).find_map(|_| {
        let (mut changed, mut json) = (network.clone(), Vec::new());
        mutation(rng, &mut changed).filter(|()| changed != *network)?;
        changed.write_json(&mut json).unwrap();
        Network::from_json(str::from_utf8(&json).unwrap()).ok()
    })
}

fn any<'a, T>(rng: &mut Rng, items: &'a mut [T]) -> Option<&'a mut T> {
    rng.choice(items.iter_mut())
}

fn any_table<'a>(rng: &mut Rng, network: &'a mut Network) -> Option<&'a mut Table> {
    let tables = network.switches.iter_mut().flat_map(|switch| &mut switch.tables);
    rng.choice(Vec::from_iter(tables.filter(|table| !table.rules.is_empty())))
}

fn any_rule<'a>(rng: &mut Rng, network: &'a mut Network) -> Option<&'a mut Rule> {
    let tables = network.switches.iter_mut().flat_map(|switch| &mut switch.tables);
    rng.choice(Vec::from_iter(tables.flat_map(|table| &mut table.rules)))
}

fn change_action(
    rng: &mut Rng,
    network: &mut Network,
    change: impl Fn(&mut Action) -> Option<()>,
) -> Option<()> {
    let rule = any_rule(rng, network)?;
    let mut actions = rule.actions.to_vec();
    change(any(rng, &mut actions)?)?;
    rule.actions = actions.into();
    Some(())
}

fn assignment(action: &mut Action, field: Field) -> Option<&mut Assignment> {
    action.assignments.iter_mut().find(|assignment| assignment.field == field)
}

fn assign(action: &mut Action, field: Field, value: u128) -> Option<()> {
    action.assignments.retain(|assignment| assignment.field != field);
    action.assignments.push(Assignment { field, value });
    action.assignments.sort();
    (!matches!(action.next, Next::Write(_))).then_some(())
}

fn opposite(field: Field) -> Option<Field> {
    use Field::*;
    let pairs = [[EthSrc, EthDst], [Ip4Src, Ip4Dst], [Ip6Src, Ip6Dst], [SrcPort, DstPort]];
    pairs.into_iter().find(|pair| pair.contains(&field))?.into_iter().find(|&other| other != field)
}
