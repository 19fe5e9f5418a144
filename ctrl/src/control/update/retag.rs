//! A network's tables with other tags on the wire, and two networks' tables as one.

use std::collections::BTreeSet;

use tagline_compiler::tables::{
    Action, Assignment, Condition, Destination, Link, Network, Next, Rule, SinkId, Switch, Table, TableId,
};
use tagline_compiler::{Field, Pattern};

fn rule(tests: &[(Field, u128)], assigned: Option<(Field, u128)>, next: Option<Next>) -> Rule {
    let test = |&(field, value): &(Field, u128)| Condition { field, pattern: Pattern::exact(field, value) };
    let assignments = Vec::from_iter(assigned.map(|(field, value)| Assignment { field, value }));
    let actions = next.map(|next| Action::new(assignments, next)).into_iter().collect();
    Rule { conditions: tests.iter().map(test).collect(), actions, lines: Default::default() }
}

fn goto(table: usize) -> Next {
    Next::Table(TableId(table as u32))
}

/// Appends a pipeline. Its copies leave through `exit`, if that has any rules.
fn append(tables: &mut Vec<Table>, pipeline: &[Table], mut exit: Vec<Rule>) {
    let first = tables.len();
    let leave = if exit.is_empty() { Next::Output } else { goto(first + pipeline.len()) };
    let moved = |action: &Action| Action {
        assignments: action.assignments.clone(),
        recalls: action.recalls.clone(),
        next: match action.next {
            Next::Table(table) => goto(first + table.0 as usize),
            Next::Output => leave,
            write @ Next::Write(_) => write,
        },
    };
    let moved = |rule: &Rule| Rule { actions: rule.actions.iter().map(moved).collect(), ..rule.clone() };
    tables.extend(
        pipeline
            .iter()
            .map(|table| Table { rules: table.rules.iter().map(moved).collect(), question: table.question }),
    );
    if !exit.is_empty() {
        exit.push(rule(&[], None, Some(Next::Output)));
        tables.push(Table::new(exit));
    }
}

fn links_from<'a>(network: &'a Network, switch: &Switch) -> impl Iterator<Item = &'a Link> + use<'a> {
    let id = switch.id;
    network.links.iter().filter(move |link| link.from.switch == id)
}

/// A link's tags, where 0 stands for none.
fn states(link: &Link) -> &[u32] {
    if link.tags.is_empty() { &[0] } else { &link.tags }
}

/// Every state that crosses some link, ascending.
pub fn all_states(network: &Network) -> BTreeSet<u32> {
    network.links.iter().flat_map(states).copied().collect()
}

/// The rules that give this tag to the frames for a switch's untagged links.
fn for_untagged_links(network: &Network, switch: &Switch, tag: u32) -> Vec<Rule> {
    let untagged = links_from(network, switch).filter(|link| link.tags.is_empty());
    let set = Some((Field::Tag, tag.into()));
    untagged.map(|link| rule(&[(Field::Port, link.from.port.0.into())], set, Some(Next::Output))).collect()
}

/// The same policy with every link tagged. The states of [`all_states`] become these tags, in turn.
pub fn with_tags(network: &Network, tags: &[u32]) -> Network {
    let all_states = Vec::from_iter(all_states(network));
    let tag_for = |state: u32| all_states.binary_search(&state).map_or(0, |index| tags[index]);
    let retagged = |switch: &Switch| {
        let ends_here = |link: &&Link| link.to.iter().any(|end| end.switch == switch.id);
        let arriving: BTreeSet<u32> =
            network.links.iter().filter(ends_here).flat_map(states).copied().collect();
        let leaving: BTreeSet<u32> =
            links_from(network, switch).flat_map(|link| &link.tags).copied().collect();
        let swap = |from: u32, to: u32, next| {
            rule(&[(Field::Tag, from.into())], Some((Field::Tag, to.into())), Some(next))
        };
        let mut conditions =
            switch.tables.iter().flat_map(|table| &table.rules).flat_map(|rule| &rule.conditions);
        let mut tables = Vec::new();
        if !leaving.is_empty() || conditions.any(|condition| condition.field == Field::Tag) {
            let entry = arriving.iter().map(|&state| swap(tag_for(state), state, goto(1)));
            tables.push(Table::new(entry.chain([rule(&[], None, Some(goto(1)))]).collect()));
        }
        let mut exit = for_untagged_links(network, switch, tag_for(0));
        exit.extend(leaving.iter().map(|&state| swap(state, tag_for(state), Next::Output)));
        append(&mut tables, &switch.tables, exit);
        Switch { tables, ..switch.clone() }
    };
    let link = |link: &Link| {
        let tags: BTreeSet<u32> = states(link).iter().map(|&state| tag_for(state)).collect();
        Link { tags: tags.into_iter().collect(), ..link.clone() }
    };
    Network {
        switches: network.switches.iter().map(retagged).collect(),
        links: network.links.iter().map(link).collect(),
        ..network.clone()
    }
}

/// Tables for software switches that run `base` and `overlay` side by side. The tag tells which a frame from a
/// link belongs to, and `is_entered` which one a host's frames take. `guarded` VLAN ids are dropped there.
pub fn side_by_side(base: &Network, overlay: &Network, is_entered: bool, guarded: &[u32]) -> Network {
    let mut sinks = overlay.sinks.clone();
    let mut renumbering = Vec::new();
    for (old, sink) in base.sinks.iter().enumerate() {
        let new = sinks.iter().position(|known| known == sink).unwrap_or_else(|| {
            sinks.push(sink.clone());
            sinks.len() - 1
        });
        let [from, to] = [old, new].map(|id| (Field::Port, Destination::Sink(SinkId(id as u32)).value()));
        renumbering.extend((old != new).then(|| rule(&[from], Some(to), Some(Next::Output))));
    }
    let joined = |switch: &Switch| {
        let mut tables = vec![Table::default()];
        append(&mut tables, &switch.tables, Vec::new());
        let (to_overlay, to_base) = (Some(goto(1)), Some(goto(tables.len())));
        match base.switch(switch.id) {
            Some(old) => append(
                &mut tables,
                &old.tables,
                [for_untagged_links(base, old, 0), renumbering.clone()].concat(),
            ),
            None => tables.push(Table::default()),
        }
        let mut rules = Vec::new();
        for link in &overlay.links {
            for end in link.to.iter().filter(|end| end.switch == switch.id) {
                let port = (Field::Port, end.port.0.into());
                rules.extend(
                    link.tags.iter().map(|&tag| rule(&[port, (Field::Tag, tag.into())], None, to_overlay)),
                );
                rules.push(rule(&[port], None, to_base));
            }
        }
        rules.extend(guarded.iter().map(|&id| rule(&[(Field::VlanId, id.into())], None, None)));
        rules.push(rule(&[], None, if is_entered { to_overlay } else { to_base }));
        tables[0].rules = rules;
        Switch { tables, ..switch.clone() }
    };
    let link = |link: &Link| {
        let own = link.to.iter().find_map(|&end| base.link_to(end)).map_or(&[0][..], states);
        let tags: BTreeSet<u32> = own.iter().chain(&link.tags).copied().collect();
        Link { tags: tags.into_iter().collect(), ..link.clone() }
    };
    Network {
        switches: overlay.switches.iter().map(joined).collect(),
        links: overlay.links.iter().map(link).collect(),
        sinks,
        ..overlay.clone()
    }
}

/// The VLAN ids that a network's tables assign.
pub fn assigned_vlans(network: &Network) -> impl Iterator<Item = u32> {
    let rules = network.switches.iter().flat_map(|switch| &switch.tables).flat_map(|table| &table.rules);
    let assignments = rules.flat_map(|rule| rule.actions.iter()).flat_map(|action| &action.assignments);
    assignments
        .filter(|assignment| assignment.field == Field::VlanId)
        .map(|assignment| assignment.value as u32)
}

#[cfg(test)]
mod tests {
    use tagline_compiler::tables::Sink;
    use tagline_compiler::{Location, Options, Program, SwitchId};
    use tagline_testkit::{Grammar, Rng, random_network, random_whole_frame};

    use super::*;

    /// What comes out, with sinks by name. `None` if the frame loops.
    fn fate(network: &Network, at: Location, frame: &[u8]) -> Option<BTreeSet<(SwitchId, String, Vec<u8>)>> {
        let journey = network.follow(at, frame);
        let name = |to| match to {
            Destination::Sink(sink) => format!("{:?}", &network.sinks[sink.0 as usize] as &Sink),
            Destination::Port(port) => port.to_string(),
        };
        let deliveries = journey.deliveries.into_iter().map(|copy| (copy.switch, name(copy.to), copy.frame));
        (!journey.looped).then(|| deliveries.collect())
    }

    #[test]
    fn other_tags_and_a_second_policy_leave_the_meaning_alone() {
        let (mut options, mut delivered, mut with_state) = (Options::default(), 0, 0);
        crate::lower::prepare(&mut options);
        for seed in 0..60 {
            let mut rng = Rng::with_seed(seed);
            let program = random_network(&mut rng, &Grammar::temporal());
            let Ok(network) = Program::parse("p.kat", &program.text, &options).unwrap().compile() else {
                continue;
            };
            with_state += usize::from(network.tag_count() > 0);
            let tags = Vec::from_iter((0..4095).rev().take(all_states(&network).len()));
            let tagged = with_tags(&network, &tags);
            assert!(tagged.links.iter().all(|link| !link.tags.is_empty()));
            // A policy that drops everything, and numbers its sinks otherwise.
            let mut silent = network.clone();
            silent.sinks.reverse();
            silent.switches.iter_mut().for_each(|switch| switch.tables = vec![Table::default()]);
            let entered = side_by_side(&silent, &tagged, true, &[]);
            let not_entered = side_by_side(&network, &with_tags(&silent, &tags), false, &[]);
            for &at in program.entries.iter().cycle().take(12) {
                let frame = random_whole_frame(&mut rng);
                let Some(expected) = fate(&network, at, &frame) else { break };
                delivered += expected.len();
                for other in [&tagged, &entered, &not_entered] {
                    assert_eq!(fate(other, at, &frame).as_ref(), Some(&expected), "{}", program.text);
                }
            }
        }
        assert!(delivered > 100 && with_state > 3, "{delivered} {with_state}");
    }
}
