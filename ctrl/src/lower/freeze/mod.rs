//! Turns tables that ask about state into plain tables for one state.
//!
//! An OpenFlow switch can neither search facts nor write a variable. So it gets tables that are right for as long
//! as the state stays as it is, and that send each arrival which might change it to the controller:
//!
//! | In the tables | On the switch | Module |
//! |---|---|---|
//! | a question about facts, or a recall | rules that list the facts | `listing` |
//! | a question about variables | its present answer | `stance` |
//! | a sum | a hidden query | `stance` |
//! | a relation of arrivals | a table in front, which lets known packets by | `listing` |
//! | all else | one more table in front | `risk` |
//!
//! The tables in front assign nothing and make no copy. So a frame either goes to the controller as it came,
//! which then runs the whole step, or is the switch's own; it is never half forwarded. Each relation has a table
//! to itself, so that sizes add rather than multiply.
//!
//! Sending a frame to the controller is always right, and only slow. That is the way out of every difficulty:
//! facts that do not fit are left unlisted, and the frames that might need them are sent.

mod listing;
mod risk;
mod stance;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tagline_compiler::state::{Row as Fact, State};
use tagline_compiler::tables::{
    Action, Assignment, Destination, Network, Next, Past, RelationId, Sink, SinkId, Switch, Table, TableId,
};
use tagline_compiler::{Field, SwitchId};

pub(crate) use self::listing::{Key, Rows};
use self::listing::{Lister, Verdict};
use self::risk::Risk;
use self::stance::Analysis;
pub(crate) use self::stance::{Stance, Sum};
use super::row::{Guard, Lines, Row};
use super::{LowerError, Lowered, Outline};
use crate::profile::Profile;

/// Hidden queries and pipes have names that start so. A policy's strings cannot.
pub(crate) const HIDDEN: char = '\n';
/// The pipe for arrivals that the controller must handle.
pub(crate) const CONTROLLER: &str = "\ncontroller";
/// The query for arrivals whose facts there is no room for.
pub(crate) const REFUSED: &str = "\nrefused facts";

/// Each relation's rows.
pub(crate) type Facts = Vec<BTreeMap<Key, Rows>>;

/// A network in one state.
#[derive(Debug)]
pub struct Moment {
    network: Arc<Network>,
    analysis: Analysis,
    facts: Facts,
    stances: BTreeMap<SwitchId, Stance>,
}

/// One switch at a [`Moment`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Frozen {
    /// Its tables, which ask nothing, in a network with no other switch. That has hidden queries and a hidden
    /// pipe after the policy's own.
    pub network: Arc<Network>,
    /// Its flows.
    pub lowered: Lowered,
    /// If each key's flows are independent of the other keys', what they do depend on.
    pub(crate) outline: Option<Outline>,
}

/// How much a switch does by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Extent {
    /// It sends every frame to the controller.
    Nothing,
    /// It lists so many keys of each relation.
    Keys(usize),
    /// It lists them all, and while the state is full it also refuses new ones.
    All,
}

/// The keys whose rows have changed, with the rows that they had.
#[derive(Debug, Default)]
pub(crate) struct Delta(pub BTreeMap<(RelationId, Key), Rows>);

impl Moment {
    /// `network` must have been compiled as [`prepare`](super::prepare) asks. `state` may be another network's,
    /// and then counts as it would after a reload.
    pub fn new(network: Arc<Network>, state: &State) -> Self {
        let state = state.clone().carry_over(&network);
        let rows_of = |relation| {
            let mut by_key = BTreeMap::<Key, Rows>::new();
            for row in state.facts(RelationId(relation)).rows() {
                by_key.entry(row.key.clone()).or_default().push(row);
            }
            by_key.values_mut().for_each(|rows| rows.reverse());
            by_key
        };
        let facts = (0..network.schema.relations.len() as u32).map(rows_of).collect();
        let analysis = Analysis::new(&network);
        Self { stances: analysis.stances(&network, &state), network, analysis, facts }
    }

    /// The flows for one switch. Facts that do not fit are left to the controller.
    pub fn lower(&self, switch: SwitchId, profile: &Profile) -> Result<Frozen, LowerError> {
        let mut extent = Extent::All;
        loop {
            let error = match self.lower_to(switch, profile, extent) {
                Ok(frozen) => return Ok(frozen),
                Err(error) => error,
            };
            extent = self.less_than(extent).ok_or(error)?;
            if extent == Extent::Nothing {
                // A policy that does not fit before it has learned anything is beyond the profile.
                let first = Self::new(self.network.clone(), &State::new(&self.network));
                first.lower_to(switch, profile, Extent::All)?;
            }
        }
    }

    pub(crate) fn network(&self) -> &Arc<Network> {
        &self.network
    }

    pub(crate) fn stance(&self, switch: SwitchId) -> Option<&Stance> {
        self.stances.get(&switch)
    }

    /// Whether there is no room for another fact.
    pub(crate) fn is_full(&self) -> bool {
        !self.facts.is_empty() && self.stances.values().any(|stance| stance.is_full)
    }

    /// Its rules and keys, as a measure of how many flows a switch may hold.
    pub(crate) fn size(&self) -> usize {
        self.network.rule_count() + self.facts.iter().map(BTreeMap::len).sum::<usize>()
    }

    /// The rows that a change has added, and not put in the place of others.
    pub(crate) fn added(&self, delta: &Delta) -> Vec<(RelationId, Fact)> {
        let of_key = delta.0.iter().flat_map(|((relation, key), old)| {
            let rows = self.rows(*relation, key).iter().rev();
            rows.filter(|row| old.iter().all(|old| old.tested != row.tested))
                .map(|row| (*relation, row.clone()))
        });
        of_key.collect()
    }

    fn rows(&self, relation: RelationId, key: &Key) -> &[Fact] {
        self.facts[relation.0 as usize].get(key).map_or(&[], Vec::as_slice)
    }

    /// Catches up with a state of this network, in which only these keys have other rows.
    pub(crate) fn advance(
        &mut self,
        state: &State,
        keys: impl IntoIterator<Item = (RelationId, Key)>,
        delta: &mut Delta,
    ) {
        self.stances = self.analysis.stances(&self.network, state);
        for (relation, key) in keys {
            let rows: Rows = state.facts(relation).with_key(&key).collect();
            if rows != self.rows(relation, &key) {
                let facts = &mut self.facts[relation.0 as usize];
                let old = if rows.is_empty() { facts.remove(&key) } else { facts.insert(key.clone(), rows) };
                delta.0.entry((relation, key)).or_insert(old.unwrap_or_default());
            }
        }
    }

    /// The next smaller extent that makes a difference.
    pub(crate) fn less_than(&self, extent: Extent) -> Option<Extent> {
        let keys = match extent {
            Extent::All if self.is_full() => return Some(Extent::Keys(usize::MAX)),
            Extent::All => usize::MAX,
            Extent::Keys(keys) => keys,
            Extent::Nothing => return None,
        };
        let keys = self.facts.iter().map(BTreeMap::len).max().unwrap_or(0).min(keys);
        Some(if keys == 0 { Extent::Nothing } else { Extent::Keys(keys / 2) })
    }

    pub(crate) fn lower_to(
        &self,
        switch: SwitchId,
        profile: &Profile,
        extent: Extent,
    ) -> Result<Frozen, LowerError> {
        let (network, is_separable) = self.freeze(switch, profile, &self.facts, extent);
        let seed = is_separable.then(Outline::default);
        let (lowered, outline) = super::lower_from(&network, switch, profile, seed.as_ref())?;
        Ok(Frozen { network, lowered, outline })
    }

    /// The tables before and after a change, as if there were no other keys. `None` if keys depend on each other.
    pub(crate) fn excerpts(
        &self,
        switch: SwitchId,
        profile: &Profile,
        delta: &Delta,
    ) -> Option<[Arc<Network>; 2]> {
        let mut sides: [Facts; 2] = std::array::from_fn(|_| vec![BTreeMap::new(); self.facts.len()]);
        for ((relation, key), old) in &delta.0 {
            for (facts, rows) in sides.iter_mut().zip([&old[..], self.rows(*relation, key)]) {
                facts[relation.0 as usize].extend((!rows.is_empty()).then(|| (key.clone(), rows.to_vec())));
            }
        }
        let [before, after] = sides.map(|facts| self.freeze(switch, profile, &facts, Extent::All));
        (before.1 && after.1).then_some([before.0, after.0])
    }

    /// The switch's plain tables, and whether each key's rules are independent of the other keys'.
    fn freeze(&self, id: SwitchId, profile: &Profile, facts: &Facts, extent: Extent) -> (Arc<Network>, bool) {
        let network = &*self.network;
        let (Some(switch), Some(stance)) = (network.switch(id), self.stances.get(&id)) else {
            return (self.network.clone(), false);
        };
        let mut freezer = Freezer {
            network,
            switch,
            stance,
            lister: Lister::new(&network.schema, id, facts, extent, profile),
            names_pipes: super::names_pipes(profile),
            sinks: network.sinks.clone(),
        };
        freezer.sinks.extend([Sink::Pipe(CONTROLLER.into()), Sink::Query(REFUSED.into())]);
        freezer.sinks.extend(self.analysis.sums().map(|sum| Sink::Query(sum.name(&network.schema))));
        let (tables, is_safe) = match extent {
            Extent::Nothing => (vec![vec![freezer.row(Guard::default(), Verdict::Ask, 0)]], false),
            _ => freezer.tables(stance.is_full && extent == Extent::All),
        };
        let tables = tables.iter().map(|rows| Table::new(rows.iter().flat_map(Row::to_rules).collect()));
        let Switch { name, label, ports, .. } = switch;
        let frozen = Network {
            switches: vec![Switch {
                id,
                name: name.clone(),
                label: label.clone(),
                ports: ports.clone(),
                tables: tables.collect(),
            }],
            links: network.links.clone(),
            sinks: freezer.sinks,
            tag_kind: network.tag_kind,
            files: network.files.clone(),
            ..Network::default()
        };
        let is_separable = is_safe && extent == Extent::All && listing::is_separable(&network.schema, switch);
        (frozen.into(), is_separable)
    }
}

struct Freezer<'a> {
    network: &'a Network,
    switch: &'a Switch,
    stance: &'a Stance,
    lister: Lister<'a>,
    /// Whether a pipe's packet-ins can be told from the hidden pipe's. If not, the controller serves the pipes too.
    names_pipes: bool,
    sinks: Vec<Sink>,
}

impl Freezer<'_> {
    /// The tables, and whether the relations of arrivals are all that sends frames to the controller.
    fn tables(&self, refuses: bool) -> (Vec<Vec<Row>>, bool) {
        let schema = &self.network.schema;
        let mut front = Vec::new();
        for (id, relation) in (0..).map(RelationId).zip(&schema.relations) {
            if relation.past == Past::Arrivals {
                front.push(self.lister.news(id, refuses));
            }
        }
        let body = (0..self.switch.tables.len()).map(|index| self.body(index)).collect();
        let (mut body, risk) =
            Risk::new(self.network, self.switch, &self.lister, self.names_pipes).assess(body);
        let is_safe = risk.is_empty() && schema.relations.iter().all(|of| of.past == Past::Arrivals);
        // Where it comes and goes with the state, it stays, so that the later tables keep their numbers.
        if !is_safe || !schema.variables.is_empty() {
            front.push(risk.into_iter().chain([(Guard::default(), Verdict::Pass)]).collect());
        }
        for row in body.iter_mut().flatten().filter(|row| !row.actions.is_empty()) {
            let moved = row.actions.iter().map(|action| match action.next {
                Next::Table(TableId(table)) => {
                    Action { next: Next::Table(TableId(table + front.len() as u32)), ..action.clone() }
                }
                _ => action.clone(),
            });
            row.actions = moved.collect();
        }
        let front = (1..).zip(front).map(|(next, list)| {
            list.into_iter().map(|(guard, verdict)| self.row(guard, verdict, next)).collect()
        });
        (front.chain(body).collect(), is_safe)
    }

    /// One of the policy's tables. A row is marked if the switch cannot do what it stands for.
    fn body(&self, index: usize) -> Vec<(Row, bool)> {
        let table = &self.switch.tables[index];
        let unknown = |guard| (Row::dropping(guard, Lines::default()), true);
        let of_rule = |rule: Option<usize>, guard| {
            let row = Row::dropping(guard, Lines::default());
            let Some(rule) = rule.map(|rule| &table.rules[rule]) else { return row };
            Row { actions: rule.actions.clone(), lines: rule.lines[..].into(), ..row }
        };
        let rows: Vec<(Row, bool)> = match (table.question, self.stance.answers.get(&index)) {
            (None, _) => table.rules.iter().filter_map(Row::new).map(|row| (row, false)).collect(),
            (_, Some(None)) => vec![unknown(Guard::default())],
            (_, Some(&Some(rule))) => vec![(of_rule(rule, Guard::default()), false)],
            (Some(question), None) => {
                let answers = self.lister.answers(question).into_iter();
                let rows = answers.map(|(guard, answer)| match answer {
                    Some(answer) => (of_rule(stance::rule_for(&table.rules, answer), guard), false),
                    None => unknown(guard),
                });
                rows.collect()
            }
        };
        let mut settled = Vec::with_capacity(rows.len());
        for (row, is_unknown) in rows {
            let is_plain =
                |action: &Action| action.recalls.is_empty() && !matches!(action.next, Next::Write(_));
            if row.actions.iter().all(is_plain) {
                settled.push((row, is_unknown));
            } else if let Some(actions) = self.with_sums(&row.actions) {
                let recalled = self.lister.recall(actions, &row.guard).into_iter();
                settled.extend(recalled.map(|(guard, actions)| match actions {
                    Some(actions) => (Row { guard, actions: actions.into(), ..row.clone() }, false),
                    None => unknown(guard),
                }));
            } else {
                settled.push(unknown(row.guard));
            }
        }
        settled
    }

    /// The actions with queries for their writes, if the switch counts all of those.
    fn with_sums(&self, actions: &[Action]) -> Option<Vec<Action>> {
        let plain = |action: &Action| match action.next {
            Next::Write(write) => self.stance.sums.get(&write).map(|&sum| self.to_hidden(2 + sum)),
            _ => Some(action.clone()),
        };
        actions.iter().map(plain).collect()
    }

    fn to_hidden(&self, index: usize) -> Action {
        let sink = Destination::Sink(SinkId((self.network.sinks.len() + index) as u32));
        Action::new(vec![Assignment { field: Field::Port, value: sink.value() }], Next::Output)
    }

    /// A row of a table in front.
    fn row(&self, guard: Guard, verdict: Verdict, next: u32) -> Row {
        let pass = Action::new(Vec::new(), Next::Table(TableId(next)));
        let actions = match verdict {
            Verdict::Pass => [pass].into(),
            Verdict::Ask => [self.to_hidden(0)].into(),
            Verdict::Refuse => [pass, self.to_hidden(1)].into(),
        };
        Row { actions, ..Row::dropping(guard, Lines::default()) }
    }
}

/// The fields that a switch's actions may change.
fn assigned_fields(switch: &Switch) -> BTreeSet<Field> {
    let actions = switch.tables.iter().flat_map(|table| &table.rules).flat_map(|rule| &rule.actions[..]);
    let fields = actions.flat_map(|action| {
        let recalled = action.recalls.iter().map(|recall| recall.field);
        action.assignments.iter().map(|assignment| assignment.field).chain(recalled)
    });
    fields.collect()
}
