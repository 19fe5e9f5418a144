//! What a switch makes of the variables: the answers to its questions, and which writes its flows count.
//!
//! Flow counters tell how much was added, but late and in no order. That is as good as running the writes while
//! no answer can change and no bound is in reach. Within one packet's reach of either, the variable's writes go by
//! the controller, which makes them exactly. Either way, a frame that stays on the switch reads the present value.

use std::collections::{BTreeMap, BTreeSet};

use tagline_compiler::state::State;
use tagline_compiler::tables::{
    Change, Network, Next, Rule, Schema, Scope, Switch, Value, VariableId, WriteId,
};
use tagline_compiler::{Field, Operator, Pattern, SwitchId};

use super::HIDDEN;

/// The lengths of the frames that OpenFlow can carry.
const LENGTHS: Bounds = (14, 0xffff);
/// The longest Ethernet frame with two VLAN tags. A longer one may overshoot a threshold, as a burst may.
const USUAL_LENGTH: u64 = 1522;

/// The least and the greatest value, both included.
type Bounds = (u128, u128);

/// A write that flows can count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sum {
    pub variable: VariableId,
    pub adds: bool,
    /// The amount, unless it is the frame's length.
    pub constant: Option<u64>,
}

impl Sum {
    /// The sum that a write is, if it is one.
    pub fn of(schema: &Schema, write: WriteId) -> Option<Self> {
        let write = &schema[write];
        let constant = match schema[write.amount] {
            Value::Constant(amount) => Some(amount as u64),
            Value::Length => None,
            _ => return None,
        };
        let adds = write.change == Change::Add;
        (write.change != Change::Set).then_some(Self { variable: write.variable, adds, constant })
    }

    /// The name of its hidden query, which is the same under any policy.
    pub fn name(self, schema: &Schema) -> String {
        let amount = self.constant.map_or("length".into(), |amount| amount.to_string());
        format!("{HIDDEN}{} {}= {amount}", schema[self.variable].name, if self.adds { '+' } else { '-' })
    }
}

/// All of the state, apart from the facts, that one switch's flows depend on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stance {
    /// For each table that asks for a number: which rule matches, if that is the same for every frame.
    pub(super) answers: BTreeMap<usize, Option<Option<usize>>>,
    /// The writes that its flows count, each with its place in [`Analysis::sums`].
    pub(super) sums: BTreeMap<WriteId, usize>,
    /// Whether there is no room for another fact.
    pub(super) is_full: bool,
}

/// What holds of a network's variables in every state.
#[derive(Debug)]
pub(super) struct Analysis {
    /// The sums, one for each site.
    sums: Vec<(u32, Sum)>,
    /// For each switch, the writes that are such sums and that no step there reaches twice.
    countable: BTreeMap<SwitchId, BTreeMap<WriteId, usize>>,
    /// For each value, the one variable that it reads, if it does.
    reads: Vec<Option<VariableId>>,
}

impl Analysis {
    pub fn new(network: &Network) -> Self {
        let schema = &network.schema;
        let (reads, mut exact) = study_reads(schema);
        for switch in network.switches.iter().filter(|_| !schema.writes.is_empty()) {
            exact.extend(set_by_own_value(schema, switch, &reads));
        }
        let (mut sums, mut places) = (Vec::new(), BTreeMap::new());
        for (id, write) in (0..).map(WriteId).zip(&schema.writes) {
            if let Some(sum) = Sum::of(schema, id).filter(|sum| !exact.contains(&sum.variable)) {
                let place = sums.iter().position(|&known| known == (write.site, sum));
                places.insert(id, place.unwrap_or(sums.len()));
                sums.extend(place.is_none().then_some((write.site, sum)));
            }
        }
        let countable = network.switches.iter().map(|switch| {
            let mut places = places.clone();
            if !places.is_empty() {
                let visits = most_visits(schema, switch);
                places.retain(|&write, _| visits.get(&schema[write].site) == Some(&1));
            }
            (switch.id, places)
        });
        Self { countable: countable.collect(), sums, reads }
    }

    pub fn sums(&self) -> impl Iterator<Item = Sum> {
        self.sums.iter().map(|&(_, sum)| sum)
    }

    pub fn stances(&self, network: &Network, state: &State) -> BTreeMap<SwitchId, Stance> {
        let schema = &network.schema;
        // A packet's later hops read what its earlier ones wrote.
        let hops = 1 + 2 * network.links.len() as u64;
        let mut reach = vec![[0_u64; 2]; schema.variables.len()];
        for sum in self.sums() {
            let total = &mut reach[sum.variable.0 as usize][usize::from(sum.adds)];
            *total = total.saturating_add(sum.constant.unwrap_or(USUAL_LENGTH).saturating_mul(hops));
        }
        let owner = |id: VariableId, switch| (id, (schema[id].scope == Scope::Switch).then_some(switch));
        let (mut near, mut stances) = (BTreeSet::new(), BTreeMap::new());
        for switch in &network.switches {
            let value = |id| state.variable(id, switch.id);
            for (id, &[down, up]) in (0..).map(VariableId).zip(&reach) {
                // At a bound, the order of additions and subtractions matters.
                if down > 0 && up > 0 && (value(id) < down || value(id) > u64::MAX - up) {
                    near.insert(owner(id, switch.id));
                }
            }
            let now = numbers(schema, |id| (value(id).into(), value(id).into()));
            let soon = numbers(schema, |id| {
                let [down, up] = reach[id.0 as usize];
                (value(id).saturating_sub(down).into(), value(id).saturating_add(up).into())
            });
            let mut stance = Stance { is_full: state.fact_count() >= state.max_facts(), ..Stance::default() };
            for (index, table) in switch.tables.iter().enumerate() {
                let Some(question) = table.question.map(|id| id.0 as usize) else { continue };
                let (Some(now), Some(soon)) = (now[question], soon[question]) else { continue };
                stance.answers.insert(index, rule_between(&table.rules, now));
                let unsure = self.reads[question].filter(|_| rule_between(&table.rules, soon).is_none());
                near.extend(unsure.map(|id| owner(id, switch.id)));
            }
            stances.insert(switch.id, stance);
        }
        for (&switch, stance) in &mut stances {
            stance.sums.clone_from(&self.countable[&switch]);
            stance.sums.retain(|&write, _| !near.contains(&owner(schema[write].variable, switch)));
        }
        stances
    }
}

/// For each value, the one variable that it reads. Also the variables that are more than compared with constants.
fn study_reads(schema: &Schema) -> (Vec<Option<VariableId>>, BTreeSet<VariableId>) {
    let (mut reads, mut is_mixed) = (Vec::<Option<VariableId>>::new(), Vec::new());
    for value in &schema.values {
        let mut read = value.parts().into_iter().filter_map(|part| reads[part.0 as usize]);
        let own = if let Value::Variable(variable, _) = value { Some(*variable) } else { read.next() };
        is_mixed.push(read.next().is_some());
        reads.push(own);
    }
    schema.writes.iter().for_each(|write| is_mixed[write.amount.0 as usize] = true);
    let mut exact = BTreeSet::new();
    for (index, value) in schema.values.iter().enumerate().rev() {
        if is_mixed[index] {
            value.parts().into_iter().for_each(|part| is_mixed[part.0 as usize] = true);
            exact.extend(reads[index]);
        }
    }
    (reads, exact)
}

/// The variables that are assigned depending on their own value, as a counter that wraps is. One burst would
/// carry such a counter past its reset.
fn set_by_own_value(schema: &Schema, switch: &Switch, reads: &[Option<VariableId>]) -> Vec<VariableId> {
    let (mut assigned, mut found) = (vec![BTreeSet::new(); switch.tables.len()], Vec::new());
    for (index, table) in switch.tables.iter().enumerate().rev() {
        let mut own = BTreeSet::new();
        for action in table.rules.iter().flat_map(|rule| &rule.actions[..]) {
            match action.next {
                Next::Table(next) => own.extend(assigned.get(next.0 as usize).into_iter().flatten()),
                Next::Write(write) if schema[write].change == Change::Set => {
                    own.insert(schema[write].variable);
                }
                _ => {}
            }
        }
        found.extend(table.question.and_then(|id| reads[id.0 as usize]).filter(|read| own.contains(read)));
        assigned[index] = own;
    }
    found
}

/// How often one step may reach each site.
fn most_visits(schema: &Schema, switch: &Switch) -> BTreeMap<u32, u32> {
    let mut visits = vec![BTreeMap::<u32, u32>::new(); switch.tables.len()];
    for (index, table) in switch.tables.iter().enumerate().rev() {
        for rule in &table.rules {
            let mut own = BTreeMap::<u32, u32>::new();
            let mut add = |site, times: u32| {
                own.entry(site).and_modify(|sum| *sum = sum.saturating_add(times)).or_insert(times);
            };
            for action in &rule.actions[..] {
                match action.next {
                    Next::Table(next) => {
                        let later = visits.get(next.0 as usize).into_iter().flatten();
                        later.for_each(|(&site, &times)| add(site, times));
                    }
                    Next::Write(write) => add(schema[write].site, 1),
                    Next::Output => {}
                }
            }
            for (site, times) in own {
                visits[index].entry(site).and_modify(|most| *most = times.max(*most)).or_insert(times);
            }
        }
    }
    visits.into_iter().next().unwrap_or_default()
}

/// The bounds of each value that depends on no field and no fact.
fn numbers(schema: &Schema, variable: impl Fn(VariableId) -> Bounds) -> Vec<Option<Bounds>> {
    let mut all = Vec::<Option<Bounds>>::with_capacity(schema.values.len());
    for value in &schema.values {
        all.push(match *value {
            Value::Constant(value) => Some((value, value)),
            Value::Length => Some(LENGTHS),
            Value::Variable(id, _) => Some(variable(id)),
            Value::Apply(operator, a, b) => all[a.0 as usize].zip(all[b.0 as usize]).map(|(a, b)| {
                let falls = matches!(operator, Operator::Subtract | Operator::Divide);
                let b = if falls { (b.1, b.0) } else { b };
                (operator.apply(a.0, b.0, u64::MAX.into()), operator.apply(a.1, b.1, u64::MAX.into()))
            }),
            Value::Compare(a, b) => all[a.0 as usize].zip(all[b.0 as usize]).map(|(a, b)| {
                let compare = |a: u128, b: u128| (a.cmp(&b) as i8 + 1) as u128;
                (compare(a.0, b.1), compare(a.1, b.0))
            }),
            _ => None,
        });
    }
    all
}

/// The rule that matches an answer.
pub(super) fn rule_for(rules: &[Rule], answer: Option<u128>) -> Option<usize> {
    rules.iter().position(|rule| rule.conditions.iter().all(|test| test.pattern.matches(answer)))
}

/// The rule that matches every answer between the bounds, unless they differ in that.
fn rule_between(rules: &[Rule], (low, high): Bounds) -> Option<Option<usize>> {
    let answers = Pattern::range(Field::Answer, low, high);
    for (index, rule) in rules.iter().enumerate() {
        let patterns = || rule.conditions.iter().map(|test| test.pattern);
        if patterns().all(|pattern| pattern.contains(answers, Field::Answer)) {
            return Some(Some(index));
        } else if patterns().all(|pattern| !pattern.intersect(answers, Field::Answer).is_empty()) {
            return None;
        }
    }
    Some(None)
}
