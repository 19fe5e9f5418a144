//! The network as a graph: places, and edges that are labelled with the entering packets that take them.

use std::rc::Rc;

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::counters::{Counters, Lean};
use super::guise::{Guise, Tallies, Value};
use super::step::{Bundles, Choice, Crossing, Rest, Step};
use super::{Inquiry, Trip};
use crate::amount::Counter;
use crate::check::frames::{Frames, TAGS, tag_variable};
use crate::check::{Budget, Context, Undecided};
use crate::diagram::{Branch, Diagrams, Node, Variable};
use crate::tables::ValueId;
use crate::term::{Interner, LocalSource, Pred, PredId, Term, TermId, Terms};
use crate::{Field, Interpreter, Location, PortNo, SwitchId};

/// About what one edge or cached result of a diagram takes, with the slack of its hash table.
const BYTES_PER_ENTRY: usize = 32;

/// The packet variables may have this many values at a place that is otherwise the same.
const MOST_VALUES: u32 = 1 << 16;

type Result<T> = std::result::Result<T, Undecided>;

/// How questions about the network's state, and about `length`, are answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answers {
    /// A packet takes an edge if some answers send it there. The graph has every real way, and perhaps more.
    Any,
    /// The same, and a wide table may take any of its rows, or none.
    AnyRow,
    /// It takes an edge if all answers do. Every way in the graph is real.
    Every,
    /// As for the network's first packet, roughly. This only suggests packets to try.
    AtFirst { length: u64 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PlaceId(pub u32);

/// Copies that arrive at a switch.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Place {
    pub switch: SwitchId,
    /// `None` for all the ports that face hosts.
    pub port: Option<PortNo>,
    rest: usize,
    pub guise: Guise,
}

impl Place {
    pub fn with(&self, tallies: Tallies) -> Self {
        Self { guise: Guise { tallies, ..self.guise.clone() }, ..*self }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Edge {
    pub to: PlaceId,
    /// The port that it leaves by.
    pub by: PortNo,
    /// The packets that take it.
    pub set: Node,
    /// The same, by the answers of this step.
    pub asking: Node,
    pub reshaped: u64,
}

/// What becomes of the packets at one place.
#[derive(Debug, Default)]
pub(crate) struct Moves {
    pub edges: Vec<Edge>,
    /// Those that leave and satisfy the goal, by the value of the measured variable if that is known.
    pub goals: Vec<(Option<u64>, Node)>,
    /// By the answers of this step, those that leave and satisfy the goal, or do not even enter.
    pub excused: Option<Node>,
}

/// What stays the same throughout an exploration.
pub(super) struct Rules<'a> {
    pub cx: Context<'a>,
    pub terms: &'a Terms,
    pub interpreter: &'a Interpreter<'a>,
    trip: &'a Trip,
    measured: Option<Counter>,
    pub answers: Answers,
    /// What a guise remembers, ascending.
    pub formulas: Vec<PredId>,
    pub counters: Counters,
    /// The fields whose values matter after an assignment, one bit each.
    read: u32,
    pub reads_variables: bool,
}

impl Rules<'_> {
    pub fn is_read(&self, field: Field) -> bool {
        self.read >> field as u32 & 1 == 1
    }
}

/// The diagrams, and what is cached beside them.
pub(super) struct Store {
    pub diagrams: Diagrams,
    /// It holds every packet that enters. Large tables are read only within it.
    pub universe: Node,
    pub choices: FxHashMap<(TermId, Guise), Choice<TermId>>,
    /// For each large table, the fields that its guards test, and whether they read the state and the switch.
    pub guards: FxHashMap<TermId, (u32, bool, bool)>,
    pub routes: FxHashMap<(SwitchId, Option<Counter>), Choice<PortNo>>,
    places: usize,
    ticks: u32,
}

impl Store {
    pub fn hold(&mut self, bytes: usize) {
        self.diagrams.charge(bytes.div_ceil(BYTES_PER_ENTRY));
    }

    /// Polls now and then, while a step holds these bundles.
    pub fn tick(&mut self, budget: &Budget<'_>, bundles: &Bundles) -> Result<()> {
        self.ticks = self.ticks.wrapping_add(1);
        if !self.ticks.is_multiple_of(256) && bundles.len() < 256 && !self.diagrams.is_exhausted() {
            return Ok(());
        }
        let each = bundles.first().map_or(0, |(guise, _)| 4 * (size_of::<Guise>() + guise.bytes()));
        self.poll(budget, bundles.len() * each)
    }

    /// No diagram may be trusted until this has passed after it was made.
    fn poll(&self, budget: &Budget<'_>, more_bytes: usize) -> Result<()> {
        let bytes = self.diagrams.size().saturating_mul(BYTES_PER_ENTRY).saturating_add(more_bytes);
        budget.poll(bytes, || format!("{} places, {} MiB", self.places, bytes >> 20))?;
        if self.diagrams.is_exhausted() { Err(budget.out_of_memory()) } else { Ok(()) }
    }
}

pub(crate) struct Model<'a> {
    pub(super) rules: Rules<'a>,
    pub(super) store: Store,
    pub(super) frames: Frames,
    pub(super) places: IndexMap<Place, Option<Rc<Moves>>, FxBuildHasher>,
    rests: Interner<Rest>,
    values: FxHashMap<Place, u32>,
    /// For each switch, the ports where links end, ascending.
    link_ends: FxHashMap<SwitchId, Vec<u128>>,
    real: FxHashMap<Node, bool>,
    /// Whether no question has been asked so far.
    pub is_exact: bool,
}

impl<'a> Model<'a> {
    pub fn new(
        inquiry: &'a Inquiry<'a>,
        trip: &'a Trip,
        measure: Option<(Counter, Lean)>,
        answers: Answers,
    ) -> Self {
        let (cx, terms) = (inquiry.cx, &inquiry.cx.core.terms);
        let preds = terms.with_parts(&inquiry.preds, &[trip.to]);
        let mut formulas = terms.memorable(&preds);
        formulas.sort_unstable();
        formulas.dedup();
        let rules = Rules {
            cx,
            terms,
            interpreter: &inquiry.interpreter,
            trip,
            measured: measure.map(|(counter, _)| counter),
            answers,
            formulas,
            counters: Counters::new(terms, (&inquiry.terms, &preds), trip.to, measure),
            read: fields_read(terms, &inquiry.terms, &preds),
            reads_variables: preds.iter().any(|&pred| terms.pred_facts(pred).has_shared)
                || inquiry
                    .terms
                    .iter()
                    .any(|&term| matches!(terms[term], Term::Compute(..)) && terms.facts(term).has_shared),
        };
        let mut diagrams = Diagrams::new(cx.budget.memory() / BYTES_PER_ENTRY).until(cx.budget.deadline());
        let frames = Frames::new(&mut diagrams);
        let (choices, guards, routes, places, rests, values, real) = Default::default();
        let store = Store { diagrams, universe: Node::YES, choices, guards, routes, places: 0, ticks: 0 };
        let mut link_ends = FxHashMap::<_, Vec<_>>::default();
        for end in std::collections::BTreeSet::from_iter(cx.core.topology.links.values().flatten()) {
            link_ends.entry(end.switch).or_default().push(end.port.0.into());
        }
        Self { rules, store, frames, places, rests, values, link_ends, real, is_exact: true }
    }

    /// Each switch's place for packets from hosts, with the packets that enter there.
    pub fn entries(&mut self) -> Result<Vec<(PlaceId, Node)>> {
        let core = self.rules.cx.core;
        let rest = self.rests.insert_full(vec![(core.policy, 0)]).0;
        let guise = Guise { memory: vec![false; self.rules.formulas.len()], ..Guise::default() };
        let (mut entries, mut headers) = (Vec::new(), Vec::new());
        for &switch in core.topology.switches.keys() {
            let place = Place { switch, port: None, rest, guise: guise.clone() };
            let sets = Vec::from_iter(self.arrive(&place)?.1.into_iter().map(|(_, set)| set));
            let set = self.store.diagrams.any(sets);
            self.is_exact &= self.store.diagrams.forget(set, Field::Answer) == set;
            let set = self.store.diagrams.forget(set, Field::Answer);
            if set != Node::NO {
                headers.push(self.store.diagrams.forget(set, Field::Port));
                entries.push((self.place_id(place)?, set));
            }
        }
        self.store.universe = self.store.diagrams.any(headers);
        Ok(entries)
    }

    /// Starts a step, and gives the copies after their first record in it.
    fn arrive(&mut self, place: &Place) -> Result<(Step<'a, '_>, Bundles)> {
        let entry_port = Variable::whole(Field::Port);
        let port = place.port.map_or(Value::Entered(entry_port), |port| Value::constant(port.0.into()));
        let (mut step, mut guise) =
            (Step::new(&self.rules, &mut self.store, place.switch, port), place.guise.clone());
        guise.questions_mut().for_each(|question| *question = step.ask_anew());
        guise.fields.set(Field::Port, Some(port));
        if place.port.is_some() {
            let recorded = step.record(vec![(guise, Node::YES)])?;
            return Ok((step, recorded));
        }
        let ends =
            self.link_ends.get(&place.switch).into_iter().flatten().map(|&port| (port, port, Node::NO));
        let sinks = (u128::from(u32::MAX) + 1, Field::Port.all_ones(), Node::NO);
        let facing_hosts =
            step.store.diagrams.insert(Branch::sparse(entry_port, Node::YES, ends.chain([sinks])));
        let recorded = step.record(vec![(guise, facing_hosts)])?;
        let entering = step.filter(recorded, self.rules.trip.from);
        Ok((step, entering))
    }

    pub fn moves(&mut self, id: PlaceId) -> Result<Rc<Moves>> {
        let (place, known) = self.places.get_index(id.0 as usize).expect("the ids come from this map");
        if let Some(known) = known {
            return Ok(known.clone());
        }
        let place = place.clone();
        let rest = self.rests[place.rest].clone();
        let (mut step, arrived) = self.arrive(&place)?;
        let entering = step.store.diagrams.any(arrived.iter().map(|(_, set)| *set).collect());
        let finished = step.resume(rest, arrived)?;
        let goals = step.finish(finished)?;
        let onward = step.onward();
        let asks = !step.questions.is_empty();
        self.is_exact &= !asks;

        let mut edges = IndexMap::<_, Vec<Node>, FxBuildHasher>::default();
        for (mut guise, set, to, by, rest) in onward {
            let (reshaped, rest) = (std::mem::take(&mut guise.reshaped), self.rests.insert_full(rest).0);
            let to = self.place_id(Place { switch: to.switch, port: Some(to.port), rest, guise })?;
            edges.entry((to, by, reshaped)).or_default().push(set);
        }
        let mut moves = Moves::default();
        for ((to, by, reshaped), sets) in edges {
            let asking = self.store.diagrams.any(sets);
            moves.edges.push(Edge {
                to,
                by,
                set: if asks { self.settled(asking) } else { asking },
                asking,
                reshaped,
            });
        }
        let absent = self.store.diagrams.not(entering);
        moves.excused =
            Some(self.store.diagrams.any(goals.iter().map(|(_, set)| *set).chain([absent]).collect()));
        moves.goals = goals
            .into_iter()
            .map(|(value, set)| (value, if asks { self.settled(set) } else { set }))
            .collect();
        self.store.hold(size_of::<Moves>() + 2 * moves.edges.len() * size_of::<Edge>());
        self.poll()?;
        Ok(self.places[id.0 as usize].insert(moves.into()).clone())
    }

    fn settled(&mut self, set: Node) -> Node {
        match self.rules.answers {
            Answers::Every => self.whatever_the_answers(set),
            _ => self.store.diagrams.forget(set, Field::Answer),
        }
    }

    pub fn whatever_the_answers(&mut self, set: Node) -> Node {
        if self.is_exact {
            return set;
        }
        let diagrams = &mut self.store.diagrams;
        let outside = diagrams.not(set);
        let sometimes_outside = diagrams.forget(outside, Field::Answer);
        diagrams.not(sometimes_outside)
    }

    pub(super) fn place(&self, id: PlaceId) -> &Place {
        self.places.get_index(id.0 as usize).expect("the ids come from this map").0
    }

    /// Where the packets at a place have arrived, unless they come from hosts.
    pub fn location(&self, id: PlaceId) -> Option<Location> {
        let place = self.place(id);
        place.port.map(|port| Location { switch: place.switch, port })
    }

    pub fn switch(&self, id: PlaceId) -> SwitchId {
        self.place(id).switch
    }

    pub(super) fn place_id(&mut self, place: Place) -> Result<PlaceId> {
        if let Some(index) = self.places.get_index_of(&place) {
            return Ok(PlaceId(index as u32));
        }
        if place.guise.tallies != Tallies::default() {
            let values = self.values.entry(place.with(Tallies::default())).or_default();
            *values += 1;
            if *values > MOST_VALUES {
                let name = self.rules.cx.core.topology.switch_name(place.switch);
                return Err(Undecided(format!(
                    "the packet variables take more than {MOST_VALUES} values at switch {name} that must be kept apart"
                )));
            }
        }
        self.store.hold(3 * (size_of::<Place>() + place.guise.bytes()));
        self.store.places += 1;
        Ok(PlaceId(self.places.insert_full(place, None).0 as u32))
    }

    pub fn poll(&self) -> Result<()> {
        self.store.poll(self.rules.cx.budget, 0)
    }

    pub fn both(&mut self, a: Node, b: Node) -> Node {
        self.store.diagrams.guard(a, b)
    }

    pub fn either(&mut self, a: Node, b: Node) -> Node {
        self.store.diagrams.or(a, b)
    }

    /// Whether some frame is in the set.
    pub fn is_real(&mut self, set: Node) -> bool {
        *self
            .real
            .entry(set)
            .or_insert_with(|| self.frames.pick(&mut self.store.diagrams, set, &[]).is_some())
    }
}

impl Step<'_, '_> {
    /// Sends on the copies that the policy has finished with, and gives those that leave and satisfy the goal.
    fn finish(&mut self, finished: Bundles) -> Result<Vec<(Option<u64>, Node)>> {
        let (rules, mut leaving) = (self.rules, Bundles::new());
        let (core, switch) = (rules.cx.core, self.switch);
        // Another path of a policy with links may have run beside this one, and written.
        if rules.terms.facts(core.policy).has_link && rules.terms.facts(core.policy).has_write {
            self.begin_epoch();
        }
        for (guise, mut set) in finished {
            let port = guise.read(Field::Port);
            let starts = match port {
                Value::Known(_, port) => match u32::try_from(port) {
                    Ok(port) => Vec::from_iter(
                        Some(Location::new(switch.0, port)).filter(|at| core.topology.links.contains_key(at)),
                    ),
                    Err(_) if rules.trip.sinks.contains(&port) => Vec::new(),
                    Err(_) => continue,
                },
                _ => core.topology.links_from(switch).collect(),
            };
            for from in starts {
                let is_there = self.between(port, from.port.0.into(), from.port.0.into());
                if !rules.terms.facts(core.policy).has_link {
                    let there = Vec::from_iter(self.narrowed(&guise, set, is_there));
                    let bundles = self.send(from, there)?;
                    let crossing =
                        |&to| Crossing { bundles: bundles.clone(), to, rest: vec![(core.policy, 0)] };
                    self.crossings.extend(core.topology.links[&from].iter().map(crossing));
                }
                set = self.store.diagrams.minus(set, is_there);
            }
            leaving.extend((set != Node::NO).then_some((guise, set)));
        }
        let recorded = self.record(leaving)?;
        let value =
            |guise: &Guise| rules.measured.and_then(|counter| Counters::read(&guise.tallies, counter));
        Ok(self
            .filter(recorded, rules.trip.to)
            .into_iter()
            .map(|(guise, set)| (value(&guise), set))
            .collect())
    }

    /// Each bundle on a link as the next switch reads it, with where it arrives, its port here, and its rest.
    fn onward(&mut self) -> Vec<(Guise, Node, Location, PortNo, Rest)> {
        let (terms, mut onward) = (self.rules.terms, Vec::new());
        for Crossing { bundles, to, mut rest } in std::mem::take(&mut self.crossings) {
            rest.retain(|&(term, from)| !matches!(&terms[term], Term::Seq(parts) if parts.len() == from));
            for (mut guise, set) in bundles {
                let Value::Known(_, by) = guise.read(Field::Port) else { continue };
                guise.fields.set(Field::Port, None);
                for (mut guise, set) in self.reparsed(guise, set) {
                    guise.questions_mut().for_each(|question| *question = ValueId(0));
                    onward.push((guise, set, to, PortNo(by as u32), rest.clone()));
                }
            }
        }
        onward
    }

    /// On the wire, a priority without a tag is lost, and the tag beneath a popped one comes to light.
    fn reparsed(&mut self, guise: Guise, set: Node) -> Bundles {
        const VLAN: [Field; 2] = [Field::VlanId, Field::VlanPcp];
        let [id, priority] = VLAN.map(|field| guise.fields.get(field));
        let (mut plain, mut unknown) = (guise.clone(), Guise { popped: TAGS, ..guise.clone() });
        for field in VLAN {
            plain.fields.set(field, None);
            unknown.fields.set(field, Some(Value::Open(field, ValueId(0))));
        }
        let if_tagged = match id {
            None if priority.is_some() => guise.clone(),
            Some(Value::Known(_, Field::NO_VLAN)) if guise.popped + 1 < TAGS => {
                Guise { popped: guise.popped + 1, ..plain.clone() }
            }
            Some(Value::Known(_, Field::NO_VLAN)) if guise.popped < TAGS => unknown,
            Some(Value::Known(_, Field::NO_VLAN) | Value::Open(..)) => return vec![(unknown, set)],
            _ => return vec![(guise, set)],
        };
        let tagged = self.between(Value::Entered(tag_variable(Field::VlanId, guise.popped)), 0, 0xfff);
        let untagged = self.store.diagrams.not(tagged);
        [self.narrowed(&plain, set, untagged), self.narrowed(&if_tagged, set, tagged)]
            .into_iter()
            .flatten()
            .collect()
    }
}

/// The fields that these terms and predicates read, one bit each.
pub(super) fn fields_read(terms: &Terms, reachable: &[TermId], preds: &[PredId]) -> u32 {
    let bit = |field: Field| 1 << field as u32;
    let of_pred = |&pred: &PredId| match terms[pred] {
        Pred::Test(field, _) | Pred::Earlier(_, field, _) => bit(field),
        Pred::Same(a, b, _) => bit(a.field) | bit(b.field),
        _ => 0,
    };
    let of_term = |&term: &TermId| match terms[term] {
        Term::SetLocal(_, LocalSource::Field(field)) => bit(field),
        Term::Route(..) => bit(Field::Ip4Dst),
        _ => 0,
    };
    let read =
        preds.iter().map(of_pred).chain(reachable.iter().map(of_term)).fold(bit(Field::Port), |a, b| a | b);
    // Whether a priority lasts depends on the id.
    if read & bit(Field::VlanPcp) == 0 { read } else { read | bit(Field::VlanId) }
}
