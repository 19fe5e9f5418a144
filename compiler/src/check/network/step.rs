//! What terms do to bundles of packets within one switch. It follows the interpreter, case by case.

use std::rc::Rc;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use super::counters::only_raises;
use super::guise::{Guise, Value};
use super::model::{Answers, Rules, Store};
use super::truth::{Estimate, Question};
use crate::amount::Counter;
use crate::check::Undecided;
use crate::diagram::{Branch, LeafId, Node, Variable};
use crate::options::descend;
use crate::term::{Interner, LocalSource, Pred, PredId, Row, Term, TermId, Terms};
use crate::{Field, Location, SwitchId};

/// One `*` may go round this often in one step.
const MOST_ROUNDS: usize = 1 << 16;

/// The later rounds of one `*` may ask this many new questions. Each can double its diagrams.
const MOST_LATE_QUESTIONS: usize = 16;

/// A `first` with more rows is turned into one diagram, which is kept.
const FEW_ROWS: usize = 8;

/// Guises, each with the entering packets that have a copy in it. No set is `NO`.
pub(super) type Bundles = Vec<(Guise, Node)>;

/// What is left to run, last first: terms, each from one of its parts on.
pub(super) type Rest = Vec<(TermId, usize)>;

/// Disjoint sets, each with what its packets do next.
pub(super) type Choice<T> = Rc<[(T, Node)]>;

/// Copies that have been through a link's block.
pub(super) struct Crossing {
    pub bundles: Bundles,
    pub to: Location,
    pub rest: Rest,
}

/// The handling of all the packets that arrive at one place.
pub(super) struct Step<'a, 'b> {
    pub rules: &'b Rules<'a>,
    pub store: &'b mut Store,
    pub switch: SwitchId,
    pub arrival_port: Value,
    pub rest: Rest,
    pub crossings: Vec<Crossing>,
    pub questions: Interner<Question>,
    /// Two reads with the same number come after the same writes.
    pub epoch: u32,
    /// How many `latest`s have bound a name around the term that is being run.
    pub recalls: u32,
    epochs: u32,
}

type Result<T> = std::result::Result<T, Undecided>;

impl<'a, 'b> Step<'a, 'b> {
    pub fn new(rules: &'b Rules<'a>, store: &'b mut Store, switch: SwitchId, arrival_port: Value) -> Self {
        let (rest, crossings, questions) = Default::default();
        Self {
            rules,
            store,
            switch,
            arrival_port,
            rest,
            crossings,
            questions,
            epoch: 0,
            recalls: 0,
            epochs: 0,
        }
    }

    pub fn resume(&mut self, rest: Rest, mut bundles: Bundles) -> Result<Bundles> {
        self.rest = rest;
        while let Some((term, from)) = self.rest.pop() {
            bundles = self.apply_from(term, from, bundles)?;
        }
        Ok(bundles)
    }

    fn apply(&mut self, term: TermId, bundles: Bundles) -> Result<Bundles> {
        if bundles.is_empty() { Ok(bundles) } else { descend(|| self.apply_from(term, 0, bundles)) }
    }

    fn apply_from(&mut self, term: TermId, from: usize, mut bundles: Bundles) -> Result<Bundles> {
        self.store.tick(self.rules.cx.budget, &bundles)?;
        let (terms, counters) = (self.rules.terms, &self.rules.counters);
        Ok(match terms[term] {
            Term::Filter(pred, _) => self.filter(bundles, pred),
            Term::Assign(field, number, _) => self.assign(bundles, field, |_| Value::Known(field, number)),
            Term::AssignFrom(field, ..) => {
                self.assign(bundles, field, |this| Value::Open(field, this.ask_anew()))
            }
            Term::SetLocal(local, source) => self.changed(bundles, |this, guise| {
                let value = match source {
                    LocalSource::Nothing | LocalSource::Answer(_) => None,
                    LocalSource::Constant(number) => Some(Value::constant(number)),
                    LocalSource::Field(field) => Some(this.read(guise, field)),
                    LocalSource::Local(other) => guise.locals.get(other),
                    LocalSource::Earlier(..) => Some(Value::Open(Field::Port, this.ask_anew())),
                };
                guise.locals.set(local, value);
            }),
            Term::Compute(counter, _) if !counters.matters(counter) => bundles,
            Term::Compute(counter, amount) => self.changed(bundles, |this, guise| {
                let value = if let Estimate::Exactly(value) = this.estimate(amount, guise) {
                    Some(value)
                } else {
                    None
                };
                counters.write(&mut guise.tallies, counter, value);
                if let Some((_, bit)) = counters.rising().find(|&(rising, _)| rising == counter) {
                    guise.reshaped |= if only_raises(&terms.amounts, amount, counter) { 0 } else { bit };
                }
            }),
            Term::Write(_) => {
                self.begin_epoch();
                bundles
            }
            Term::Recall(.., body) => {
                self.recalls += 1;
                bundles = self.apply(body, bundles)?;
                self.recalls -= 1;
                bundles
            }
            Term::Dup => self.record(bundles)?,
            Term::Slice(inner) => self.apply(inner, bundles)?,
            Term::Union(ref parts) => {
                let switch = self.switch;
                let here =
                    parts.iter().filter(|&&part| terms.facts(part).home.is_none_or(|home| home == switch));
                self.side_by_side(here.map(|&part| (part, bundles.clone())))?
            }
            Term::Seq(ref parts) => {
                for (index, &part) in parts.iter().enumerate().skip(from) {
                    self.rest.push((term, index + 1));
                    bundles = self.apply(part, bundles)?;
                    self.rest.pop();
                }
                bundles
            }
            Term::Star(body) => {
                self.rest.push((term, 0));
                bundles = self.repeat(body, bundles)?;
                self.rest.pop();
                bundles
            }
            Term::First(ref rows) => {
                let mut by_body = IndexMap::<TermId, Bundles, FxBuildHasher>::default();
                for (guise, set) in bundles {
                    for &(body, chosen) in self.choose(term, rows, &guise).iter() {
                        by_body.entry(body).or_default().extend(self.narrowed(&guise, set, chosen));
                    }
                }
                self.side_by_side(by_body)?
            }
            Term::Link(from, to, _) => {
                if from.switch == self.switch {
                    let port = from.port.0.into();
                    bundles =
                        self.keep(bundles, |this, guise| this.between(guise.read(Field::Port), port, port));
                    let bundles = self.send(from, bundles)?;
                    self.crossings.push(Crossing { bundles, to, rest: self.rest.clone() });
                }
                Bundles::new()
            }
            Term::Flood(_) => self.flood(bundles)?,
            Term::Route(weight, _) => self.route(weight, bundles),
            Term::Network(_)
            | Term::Ends(_)
            | Term::Fetch(..)
            | Term::Close(..)
            | Term::After(..)
            | Term::RouteAt(..)
            | Term::Output
            | Term::Cross(..)
            | Term::Jump(_)
            | Term::Leave(_) => unreachable!("no policy holds these"),
        })
    }

    pub fn begin_epoch(&mut self) {
        self.epochs += 1;
        self.epoch = self.epochs;
    }

    /// Runs branches that each read the variables as they are now.
    fn side_by_side(&mut self, branches: impl IntoIterator<Item = (TermId, Bundles)>) -> Result<Bundles> {
        let (before, epochs, mut results) = (self.epoch, self.epochs, Bundles::new());
        for (term, bundles) in branches {
            self.epoch = before;
            results.extend(self.apply(term, bundles)?);
        }
        if self.epochs != epochs {
            self.begin_epoch();
        }
        Ok(self.merged(results))
    }

    fn repeat(&mut self, body: TermId, mut bundles: Bundles) -> Result<Bundles> {
        let (mut results, epochs) = (IndexMap::<Guise, Node, FxBuildHasher>::default(), self.epochs);
        let mut early_questions = None;
        for round in 0..MOST_ROUNDS {
            let asked = self.questions.len();
            if round > 0
                && !bundles.is_empty()
                && asked > *early_questions.get_or_insert(asked) + MOST_LATE_QUESTIONS
            {
                return Err(Undecided::new(
                    "a loop within one switch asks too many questions of the network's state",
                ));
            }
            // A copy that has been here before could then go another way.
            if self.epochs != epochs && self.rules.reads_variables && !bundles.is_empty() {
                return Err(Undecided::new("a loop within one switch writes a switch or network variable"));
            }
            bundles = self.keep(bundles, |this, guise| {
                results.get(guise).map_or(Node::YES, |&known| this.store.diagrams.not(known))
            });
            if bundles.is_empty() {
                return Ok(results.into_iter().collect());
            }
            for (guise, set) in &bundles {
                let known = results.entry(guise.clone()).or_insert(Node::NO);
                *known = self.store.diagrams.or(*known, *set);
            }
            self.store.tick(self.rules.cx.budget, &bundles)?;
            bundles = self.apply(body, bundles)?;
        }
        Err(Undecided::new(format!(
            "a loop within one switch still makes new values after {MOST_ROUNDS} rounds"
        )))
    }

    /// For each body of a `first`, the packets that take it.
    fn choose(&mut self, term: TermId, rows: &[Row], guise: &Guise) -> Choice<TermId> {
        if rows.len() <= FEW_ROWS {
            let (mut left, mut chosen) = (Node::YES, Vec::new());
            for row in rows {
                let holds = if left == Node::NO { left } else { self.holds(row.guard, guise) };
                let fails = self.store.diagrams.not(holds);
                chosen.push((row.body, self.store.diagrams.guard(left, holds)));
                left = self.store.diagrams.guard(left, fails);
            }
            return chosen.into();
        }
        if self.rules.answers == Answers::AnyRow && is_wide(self.rules.terms, rows) {
            let (bodies, question) = (Interner::from_iter(rows.iter().map(|row| row.body)), self.ask_anew());
            return (0..)
                .zip(bodies)
                .map(|(index, body)| (body, self.answered(question, index, index)))
                .collect();
        }
        let key = self.what_rows_read(term, rows, guise).map(|read| (term, read));
        if let Some(known) = key.as_ref().and_then(|key| self.store.choices.get(key)) {
            return known.clone();
        }
        const FIRST_LEAF: u32 = 3;
        let (mut bodies, mut sets) = (Interner::default(), Vec::new());
        for row in rows {
            let holds = self.holds(row.guard, guise);
            let leaf = LeafId(FIRST_LEAF + bodies.insert_full(row.body).0 as u32);
            sets.push((self.store.diagrams.guard(self.store.universe, holds), Node::from_leaf(leaf)));
        }
        let whole = self.store.diagrams.first(sets);
        let body = |leaf: LeafId| leaf.0.checked_sub(FIRST_LEAF).map(|index| bodies[index as usize]);
        let chosen: Choice<TermId> = self.store.diagrams.sets_by_key(whole, body).into();
        self.store.choices.extend(key.map(|key| (key, chosen.clone())));
        chosen
    }

    /// All that the guards of a table depend on, unless they ask questions.
    fn what_rows_read(&mut self, term: TermId, rows: &[Row], guise: &Guise) -> Option<Guise> {
        let guards = || rows.iter().map(|row| self.rules.terms.pred_facts(row.guard));
        let (tested, is_stateful, is_located) = *self.store.guards.entry(term).or_insert_with(|| {
            let tested = guards().fold(0, |tested, facts| tested | facts.tested);
            (tested, guards().any(|facts| facts.is_stateful), guards().any(|facts| facts.is_located))
        });
        let is_tested = |field: Field| tested >> field as u32 & 1 == 1;
        let mut read = if is_stateful { guise.clone() } else { Guise::default() };
        for &field in Field::ALL {
            let is_read = is_tested(field) || (field == Field::Switch && is_located);
            read.fields.set(field, is_read.then(|| self.read(guise, field)));
        }
        let is_lost = read.tallies.values().any(|value| value.is_none());
        (!is_tested(Field::Answer) && !is_lost && read.questions_mut().next().is_none()).then_some(read)
    }

    fn flood(&mut self, bundles: Bundles) -> Result<Bundles> {
        let cx = self.rules.cx;
        let (ports, mut copies) = (cx.core.topology.flood_ports(self.switch, cx.options), Bundles::new());
        if ports.is_empty() {
            let name = cx.core.topology.switch_name(self.switch);
            return Err(Undecided::new(format!(
                "`flood` needs the ports of switch {name}; `--ports 1..8` names them"
            )));
        }
        for port in ports.into_iter().map(|port| u128::from(port.0)) {
            let came_by_it = self.between(self.arrival_port, port, port);
            let others = self.store.diagrams.not(came_by_it);
            let taken = self.keep(bundles.clone(), |_, _| others);
            copies.extend(self.assign(taken, Field::Port, |_| Value::constant(port)));
        }
        Ok(copies)
    }

    fn route(&mut self, weight: Option<Counter>, bundles: Bundles) -> Bundles {
        let (routes, mut routed) = (self.rules.interpreter.routes(weight).at(self.switch), Bundles::new());
        for (guise, set) in bundles {
            let by_port = |this: &mut Self, variable, has_field| {
                let mut by_port = std::collections::BTreeMap::<_, Vec<_>>::new();
                for &(address, port) in routes {
                    by_port.entry(port).or_default().push((address.into(), address.into(), Node::YES));
                }
                let each = by_port.into_iter().map(|(port, addresses)| {
                    let set = this.store.diagrams.insert(Branch::sparse(variable, Node::NO, addresses));
                    (port, this.store.diagrams.guard(has_field, set))
                });
                Choice::from_iter(each)
            };
            let chosen = match (guise.read(Field::Ip4Dst), self.has(Field::Ip4Dst)) {
                (Value::Known(_, address), has_field) => {
                    let found = routes.binary_search_by_key(&address, |route| route.0.into());
                    found.into_iter().map(|index| (routes[index].1, has_field)).collect()
                }
                (Value::Open(_, question), has_field) => by_port(self, Variable::answer(question), has_field),
                (Value::Entered(variable), _) => {
                    let known = self.store.routes.get(&(self.switch, weight)).cloned();
                    let chosen = known.unwrap_or_else(|| by_port(self, variable, Node::YES));
                    self.store.routes.entry((self.switch, weight)).or_insert(chosen).clone()
                }
            };
            for &(port, taken) in chosen.iter() {
                if let Some(bundle) = self.narrowed(&guise, set, taken) {
                    routed.push_mut(bundle).0.assign(Field::Port, port.0.into());
                }
            }
        }
        self.merged(routed)
    }

    /// Takes copies that are at a link's start through their record, and through its block.
    pub fn send(&mut self, from: Location, bundles: Bundles) -> Result<Bundles> {
        let there = self.assign(bundles, Field::Port, |_| Value::constant(from.port.0.into()));
        let recorded = self.record(there)?;
        self.apply(self.rules.cx.core.topology.block(from), recorded)
    }

    /// Works out each formula at a new record. Parts come first, so a formula reads their new truth.
    pub fn record(&mut self, bundles: Bundles) -> Result<Bundles> {
        let (rules, mut recorded) = (self.rules, Bundles::new());
        if rules.formulas.is_empty() {
            return Ok(bundles);
        }
        for (guise, set) in bundles {
            let old = guise.memory.clone();
            let held = |pred| rules.formulas.binary_search(&pred).is_ok_and(|bit| old[bit]);
            let mut pending = vec![(0, guise, set)];
            while let Some((bit, mut guise, mut set)) = pending.pop() {
                for (bit, &formula) in rules.formulas.iter().enumerate().skip(bit) {
                    let holds = match rules.terms[formula] {
                        Pred::Last(inner) => Node::from_bool(held(inner)),
                        Pred::Since(a, b) if old[bit] => {
                            let (a, b) = (self.holds(a, &guise), self.holds(b, &guise));
                            self.store.diagrams.or(a, b)
                        }
                        Pred::Since(_, b) => self.holds(b, &guise),
                        _ => self.holds(formula, &guise),
                    };
                    let holding = self.store.diagrams.guard(set, holds);
                    guise.memory[bit] = holding != Node::NO;
                    if holding != Node::NO && holding != set {
                        let failing = self.store.diagrams.minus(set, holds);
                        pending.push_mut((bit + 1, guise.clone(), failing)).1.memory[bit] = false;
                        set = holding;
                    }
                }
                recorded.push((guise, set));
                self.store.tick(rules.cx.budget, &recorded)?;
            }
        }
        Ok(self.merged(recorded))
    }

    pub fn filter(&mut self, bundles: Bundles, pred: PredId) -> Bundles {
        self.keep(bundles, |this, guise| this.holds(pred, guise))
    }

    pub fn keep(
        &mut self,
        mut bundles: Bundles,
        mut wanted: impl FnMut(&mut Self, &Guise) -> Node,
    ) -> Bundles {
        bundles.retain_mut(|(guise, set)| {
            let wanted = wanted(self, guise);
            *set = self.store.diagrams.guard(*set, wanted);
            *set != Node::NO
        });
        bundles
    }

    pub fn narrowed(&mut self, guise: &Guise, set: Node, wanted: Node) -> Option<(Guise, Node)> {
        let both = self.store.diagrams.guard(set, wanted);
        (both != Node::NO).then(|| (guise.clone(), both))
    }

    fn assign(&mut self, bundles: Bundles, field: Field, value: impl Fn(&mut Self) -> Value) -> Bundles {
        if self.rules.is_read(field) {
            self.changed(bundles, |this, guise| guise.fields.set(field, Some(value(this))))
        } else {
            bundles
        }
    }

    fn changed(&mut self, mut bundles: Bundles, mut change: impl FnMut(&mut Self, &mut Guise)) -> Bundles {
        bundles.iter_mut().for_each(|(guise, _)| change(self, guise));
        self.merged(bundles)
    }

    /// The same copies, with each guise once.
    fn merged(&mut self, bundles: Bundles) -> Bundles {
        if bundles.len() < 2 {
            return bundles;
        }
        let mut sets = IndexMap::<Guise, Vec<Node>, FxBuildHasher>::default();
        bundles.into_iter().for_each(|(guise, set)| sets.entry(guise).or_default().push(set));
        sets.into_iter().map(|(guise, sets)| (guise, self.store.diagrams.any(sets))).collect()
    }
}

/// Whether a table is like an access list, whose diagram may be far larger than its rows.
pub(super) fn is_wide(terms: &Terms, rows: &[Row]) -> bool {
    rows.len() > 256
        && rows.iter().fold(0, |tested, row| tested | terms.pred_facts(row.guard).tested).count_ones() > 2
}
