//! One step of the tables, for a whole set of arrivals at once. It follows `tables::run`.

mod questions;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::Effects;
use super::logic::{Author, Fields, Logic, Reading, Set, is_tangled};
use crate::tables::{Action, Network, Next, Past, Switch, Table, TableId, VariableId, WriteId};
use crate::{Field, Location, PortNo, SwitchId};
use questions::Answers;

/// A frame that goes onto a link, and is not dropped there for its tag.
pub struct Sent {
    pub port: PortNo,
    pub fields: Fields,
    pub tag: u32,
    pub set: Set,
}

type Place = (SwitchId, TableId);
type Choices<'a> = Rc<[(Set, &'a [Action])]>;

pub struct Tables<'a> {
    network: &'a Network,
    logic: &'a Logic<'a>,
    uses_selectors: bool,
    /// The fields that each table tests, one bit each.
    tested: RefCell<FxHashMap<Place, u32>>,
    winners: RefCell<FxHashMap<(Place, Fields, Reading), Choices<'a>>>,
}

/// One pass through a switch's tables.
#[derive(Default)]
struct Pass {
    finished: BTreeMap<Fields, Set>,
    writes: BTreeMap<WriteId, Set>,
}

impl<'a> Tables<'a> {
    pub fn new(network: &'a Network, logic: &'a Logic<'a>, uses_selectors: bool) -> Self {
        Self { network, logic, uses_selectors, tested: RefCell::default(), winners: RefCell::default() }
    }

    /// What the arrivals in `set` do if they have this tag.
    pub fn step(&self, switch: &'a Switch, mut arrival: Fields, tag: u32, set: Set) -> Effects<Sent> {
        let Self { network, logic, .. } = *self;
        arrival[Field::Tag] = logic.constant(tag);
        let mut answers = Answers::new(logic, &network.schema);
        let mut pass = self.look_up(switch, arrival, set, &mut answers);
        for _ in 0..network.schema.writes.len() {
            if !answers.assume(&pass.writes, &arrival) {
                break;
            }
            pass = self.look_up(switch, arrival, set, &mut answers);
        }
        let variables =
            (0..network.schema.variables.len() as u32).map(|id| answers.variable(VariableId(id), |_| true));
        let mut effects =
            Effects { deliveries: BTreeMap::new(), crossings: Vec::new(), variables: variables.collect() };

        let from = |port| Location { switch: switch.id, port: PortNo(port) };
        let links = &network.links[network.links.partition_point(|link| link.from < from(0))..];
        for (copy, mut set) in pass.finished {
            for link in links.iter().take_while(|link| link.from.switch == switch.id) {
                let (port, mut fields) = (link.from.port, copy);
                let there = logic.and(set, logic.is(copy[Field::Port], port.0));
                if there.is_empty() {
                    continue;
                }
                (set, fields[Field::Port]) = (logic.and(set, !there), logic.constant(port.0));
                let tags =
                    link.tags.iter().map(|&tag| (tag, logic.and(there, logic.is(copy[Field::Tag], tag))));
                let tags =
                    tags.chain(link.tags.is_empty().then_some((0, there))).filter(|(_, set)| !set.is_empty());
                effects.crossings.extend(tags.map(|(tag, set)| Sent {
                    port,
                    fields: logic.written(fields),
                    tag,
                    set,
                }));
            }
            logic.add(&mut effects.deliveries, logic.written(copy), set);
        }
        effects
    }

    /// Where an arrival makes a row of some relation.
    pub fn remembers(&self, arrival: &Fields) -> Set {
        let answers = Answers::new(self.logic, &self.network.schema);
        let relations =
            self.network.schema.relations.iter().filter(|relation| relation.past == Past::Arrivals);
        self.logic.any(
            relations.map(|relation| answers.makes_row(relation, &|field| self.logic.read(arrival, field))),
        )
    }

    fn look_up(&self, switch: &'a Switch, arrival: Fields, set: Set, answers: &mut Answers<'_>) -> Pass {
        let (logic, mut pass) = (self.logic, Pass::default());
        let mut pending = BTreeMap::from([((TableId(0), arrival), set)]);
        while let Some(((id, copy), set)) = pending.pop_first().filter(|_| logic.check().is_ok()) {
            let Some(table) = switch.tables.get(id.0 as usize) else { continue };
            let answer = table.question.map_or(Reading::MISSING, |question| answers.value(question, &copy));
            for &(wins, actions) in self.winners((switch.id, id), table, &copy, answer).iter() {
                let set = logic.and(set, wins);
                for action in actions.iter().filter(|_| !set.is_empty()) {
                    for (set, copy) in self.act(action, &copy, set, answers) {
                        match action.next {
                            Next::Output => logic.add(&mut pass.finished, copy, set),
                            Next::Table(next) if next > id => logic.add(&mut pending, (next, copy), set),
                            Next::Table(_) => logic.stop("a rule goes back to an earlier table"),
                            Next::Write(write) => logic.add(&mut pass.writes, write, set),
                        }
                    }
                }
            }
        }
        pass
    }

    fn act(
        &self,
        action: &Action,
        entered: &Fields,
        set: Set,
        answers: &mut Answers<'_>,
    ) -> Vec<(Set, Fields)> {
        let (logic, mut copy) = (self.logic, *entered);
        for assignment in &action.assignments {
            copy[assignment.field] = logic.constant(assignment.value & assignment.field.all_ones());
        }
        action.recalls.iter().fold(vec![(set, copy)], |copies, recall| {
            let value = answers.value(recall.value, entered);
            let each = copies.into_iter().flat_map(|(set, copy)| {
                logic
                    .assign(copy, recall.field, value)
                    .into_iter()
                    .map(move |(case, copy)| (logic.and(set, case), copy))
            });
            each.filter(|(set, _)| !set.is_empty()).collect()
        })
    }

    /// Where each list of actions is chosen.
    fn winners(&self, place: Place, table: &'a Table, copy: &Fields, answer: Reading) -> Choices<'a> {
        let logic = self.logic;
        let tested = *self.tested.borrow_mut().entry(place).or_insert_with(|| {
            let conditions = table.rules.iter().flat_map(|rule| &rule.conditions);
            conditions.fold(0, |tested, condition| tested | 1 << condition.field as u32)
        });
        let work_out = || {
            let read = |field| if field == Field::Answer { answer } else { logic.read(copy, field) };
            let rules = table.rules.iter().map(|rule| {
                let set = logic
                    .all(rule.conditions.iter().map(|test| logic.matches(read(test.field), test.pattern)));
                (set, &rule.actions[..])
            });
            let has_selector =
                self.uses_selectors && table.question.is_none() && is_tangled(table.rules.len(), tested);
            logic.first_match(rules.collect(), has_selector.then_some(Author::Tables))
        };
        self.winners.borrow_mut().entry((place, copy.only(tested), answer)).or_insert_with(work_out).clone()
    }
}
