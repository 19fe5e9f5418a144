//! Finds the arrivals of which some copy would come to something that the switch cannot do.
//!
//! That must be known before any copy leaves. So the tables are read from the last to the first, and each gets a
//! list of the packets that are at risk as they enter it: those of its own marked rows, and those that an action
//! takes to a risk further on. The first table's list speaks of frames as they arrive.

use std::sync::Arc;

use tagline_compiler::tables::{
    Action, Destination, Network, Next, Operand, Past, Relation, RelationId, Sink, SinkId, Switch,
    Test as Formula,
};
use tagline_compiler::{Field, Pattern};

use super::listing::{List, Lister, Verdict};
use crate::lower::row::{Guard, Lines, Row, Test, restrict};

/// How many rows may be compared. After that, a rule that may lead to a risk is at risk as a whole.
const FUEL: usize = 4_000_000;

/// Rows that have an action if their packets are at risk. The last has one, so without any there is no risk.
type Risks = Vec<Row>;

pub(super) struct Risk {
    /// Of the copies that leave the switch. A copy is at risk if it is in any of these.
    leaving: Vec<Risks>,
    fuel: usize,
}

fn row(guard: Guard, is_at_risk: bool) -> Row {
    let actions = is_at_risk.then(|| Action::new(Vec::new(), Next::Output)).into_iter().collect();
    Row { actions, ..Row::dropping(guard, Lines::default()) }
}

fn trimmed(mut risks: Risks) -> Risks {
    while risks.pop_if(|row| row.actions.is_empty()).is_some() {}
    risks
}

impl Risk {
    pub fn new(network: &Network, switch: &Switch, lister: &Lister<'_>, names_pipes: bool) -> Self {
        let at_port = |pattern, is_at_risk| row(Guard(vec![Test::new(Field::Port, pattern)]), is_at_risk);
        let sink = |index: u32| Destination::Sink(SinkId(index)).value();
        let pipes =
            (0..).zip(&network.sinks).filter(|(_, sink)| !names_pipes && matches!(sink, Sink::Pipe(_)));
        let mut leaving: Vec<Risks> =
            vec![pipes.map(|(index, _)| at_port(Pattern::exact(Field::Port, sink(index)), true)).collect()];
        for (id, relation) in (0..).map(RelationId).zip(&network.schema.relations) {
            if relation.past == Past::Deliveries {
                let links = network.links.iter().filter(|link| link.from.switch == switch.id);
                let links = links.map(|link| Pattern::exact(Field::Port, link.from.port.0.into()));
                let sinks = Pattern::range(Field::Port, sink(0), Field::Port.all_ones());
                let elsewhere = links.chain([sinks]).map(|pattern| at_port(pattern, false));
                // A frame leaves with other VLAN fields than were assigned if it loses its tag, or has none.
                let assigned = super::assigned_fields(switch);
                let vlan = [Field::VlanId, Field::VlanPcp];
                let is_blurred = vlan.iter().any(|field| assigned.contains(field))
                    && vlan.iter().any(|&field| mentions(relation, field));
                let news =
                    if is_blurred { vec![(Guard::default(), Verdict::Ask)] } else { lister.news(id, false) };
                let news = news.into_iter().map(|(guard, verdict)| row(guard, verdict == Verdict::Ask));
                leaving.push(trimmed(elsewhere.chain(news).collect()));
            }
        }
        Self { leaving, fuel: FUEL }
    }

    /// The tables, in which the rows that only the controller's frames would meet now drop, and those frames.
    pub fn assess(mut self, tables: Vec<Vec<(Row, bool)>>) -> (Vec<Vec<Row>>, List<Verdict>) {
        let mut risks: Vec<Risks> = vec![Vec::new(); tables.len()];
        let mut plain = vec![Vec::new(); tables.len()];
        for (index, rows) in tables.into_iter().enumerate().rev() {
            let mut own = Vec::new();
            for (mut rule, is_marked) in rows {
                let parts =
                    if is_marked { vec![row(rule.guard.clone(), true)] } else { self.of(&rule, &risks) };
                // So a variable that every packet writes changes no flow.
                if parts.iter().all(|part| !part.actions.is_empty()) {
                    rule.actions = Arc::new([]);
                }
                own.extend(parts);
                plain[index].push(rule);
            }
            risks[index] = trimmed(own);
        }
        let verdict = |row: Row| {
            let verdict = if row.actions.is_empty() { Verdict::Pass } else { Verdict::Ask };
            (row.guard, verdict)
        };
        (plain, risks.into_iter().next().into_iter().flatten().map(verdict).collect())
    }

    /// Tells apart all the packets of one rule.
    fn of(&mut self, rule: &Row, risks: &[Risks]) -> Vec<Row> {
        let mut parts = vec![row(rule.guard.clone(), false)];
        for action in &rule.actions[..] {
            let ahead = match action.next {
                Next::Table(table) => risks.get(table.0 as usize).map_or(&[][..], std::slice::from_ref),
                _ => &self.leaving,
            };
            for later in ahead.iter().filter(|later| !later.is_empty()) {
                let Some(fuel) = self.fuel.checked_sub(parts.len().saturating_mul(later.len())) else {
                    return vec![row(rule.guard.clone(), true)];
                };
                self.fuel = fuel;
                let split = |part: Row| match part.actions.is_empty() {
                    true => restrict(later, &part.guard, &action.assignments, &part.lines),
                    false => vec![part],
                };
                parts = parts.into_iter().flat_map(split).collect();
                while let [.., before, last] = &parts[..]
                    && before.actions == last.actions
                {
                    parts.swap_remove(parts.len() - 2);
                }
            }
        }
        parts
    }
}

fn mentions(relation: &Relation, field: Field) -> bool {
    fn tests(test: &Formula, wanted: Field) -> bool {
        let is_it = |operand: &Operand| matches!(*operand, Operand::Earlier { field, .. } if field == wanted);
        match test {
            Formula::Matches(operand, _) => is_it(operand),
            Formula::Equal(a, b) => is_it(a) || is_it(b),
            Formula::Not(inner) => tests(inner, wanted),
            Formula::All(parts) | Formula::Any(parts) => parts.iter().any(|part| tests(part, wanted)),
            Formula::Seen(_) => false,
        }
    }
    relation.key.contains(&field)
        || relation.tested.iter().chain(&relation.recalled).any(|column| column.field == field)
        || tests(&relation.filter, field)
}
