//! One step of the source, for a whole set of arrivals at once.
//!
//! Where the interpreter has a set of copies, this has each copy with the set of arrivals that give it. A copy's
//! fields and packet variables may be unknown. The rest of its past is always known, since there are few such.

mod step;
mod survey;
mod truth;
mod writes;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rustc_hash::FxHashMap;

pub use survey::Survey;

use super::logic::{Author, Fields, Found, Logic, Owner, Reading, Set, Value, is_tangled};
use super::{Effects, Task};
use crate::amount::Counter;
use crate::elaborate::Core;
use crate::options::descend;
use crate::term::{LocalId, PastId, Pred, PredId, Row, TermId};
use crate::topology::Routes;
use crate::{Field, Location, Options, Pattern, PortNo, SwitchId};
use step::{Copies, Step};
use truth::Scene;
use writes::Writes;

/// What is left to run, last first: terms, each from one of its parts on.
pub type Rest = Vec<(TermId, usize)>;

/// What a packet remembers.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Past {
    /// The memorable formulas that held at the newest record, ascending.
    memory: Vec<PredId>,
    locals: BTreeMap<LocalId, u128>,
    /// The packet variables that are not known to have their first value.
    pub counters: BTreeMap<Counter, Value>,
}

impl Past {
    fn remembers(&self, pred: PredId) -> bool {
        self.memory.binary_search(&pred).is_ok()
    }

    /// Where the two are equal.
    pub fn same(&self, other: &Self, logic: &Logic<'_>) -> Set {
        if (&self.memory, &self.locals) != (&other.memory, &other.locals) {
            return Set::NONE;
        }
        logic.all(self.counters.keys().chain(other.counters.keys()).map(|counter| {
            let value =
                |past: &Self| past.counters.get(counter).copied().unwrap_or(logic.constant(counter.initial));
            logic.equal(value(self), value(other))
        }))
    }
}

/// What the source knows of a frame on its way to a switch.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Flight {
    pub past: Past,
    pub rests: BTreeSet<Rest>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Copy {
    fields: Fields,
    past: Past,
    found: BTreeMap<PastId, Found>,
}

/// A copy that goes onto a link.
pub struct Crossing {
    pub port: PortNo,
    pub fields: Fields,
    pub past: Past,
    /// In a policy with links, the end that it is meant for and what it does there.
    pub resumes: Option<Rc<(Location, Rest)>>,
    pub set: Set,
}

type Cache<K, V> = RefCell<FxHashMap<K, V>>;
type Choices<T> = Rc<[(Set, T)]>;

pub struct Source<'a> {
    core: &'a Core,
    options: &'a Options,
    logic: &'a Logic<'a>,
    survey: &'a Survey,
    uses_selectors: bool,
    /// For each `first`, the fields that its guards test, and whether they read the past.
    reads: Cache<TermId, (u32, bool)>,
    winners: Cache<(TermId, Fields, Option<Past>), Choices<TermId>>,
    paths: Cache<Option<Counter>, Routes>,
    routes: Cache<(SwitchId, Option<Counter>, Value), Choices<u32>>,
    mentions: Cache<(PredId, PastId), bool>,
}

impl<'a> Source<'a> {
    pub fn new(
        Task { core, options, .. }: Task<'a>,
        logic: &'a Logic<'a>,
        survey: &'a Survey,
        uses_selectors: bool,
    ) -> Self {
        let (reads, winners, paths, routes, mentions) = Default::default();
        Self { core, options, logic, survey, uses_selectors, reads, winners, paths, routes, mentions }
    }

    pub fn whole_policy(&self) -> Rest {
        vec![(self.core.policy, 0)]
    }

    /// What the arrivals in `set` do, and where the policy's writes clash.
    pub fn step(
        &self,
        switch: SwitchId,
        arrival: Fields,
        flight: &Flight,
        set: Set,
    ) -> (Effects<Crossing>, Set) {
        let Self { core, logic, .. } = self;
        let (writes, rest, crossings) = (Writes::new(logic, core.variables.len()), Rest::new(), Vec::new());
        let mut step = Step { source: self, switch, arrival, rest, writes, crossings, clashes: Set::NONE };
        let arrived = Copy { fields: arrival, past: flight.past.clone(), found: BTreeMap::new() };
        let arrived = step.record(Copies::from([(arrived, set)]));
        let finished =
            step.side_by_side(flight.rests.clone(), |step, rest| step.resume(rest, arrived.clone()));

        let (links, mut deliveries) = (Vec::from_iter(core.topology.links_from(switch)), BTreeMap::new());
        for (copy, &set) in &finished {
            let is_at_link =
                logic.any(links.iter().map(|from| logic.is(copy.fields[Field::Port], from.port.0)));
            logic.add(&mut deliveries, logic.written(copy.fields), logic.and(set, !is_at_link));
        }
        if !core.terms.facts(core.policy).has_link {
            links.into_iter().for_each(|from| step.cross(&finished, from, None));
        }
        (Effects { deliveries, crossings: step.crossings, variables: step.writes.values }, step.clashes)
    }

    /// Where each body of a `first` is chosen.
    fn winners(&self, term: TermId, rows: &[Row], copy: &Copy, scene: &Scene<'_, '_>) -> Choices<TermId> {
        let terms = &self.core.terms;
        let (tested, reads_past) = *self.reads.borrow_mut().entry(term).or_insert_with(|| {
            (survey::tested(terms, rows), rows.iter().any(|row| terms.pred_facts(row.guard).is_stateful))
        });
        let work_out = |author| {
            let mut sets = Vec::new();
            for row in rows {
                if sets.push_mut((scene.holds(row.guard), row.body)).0 == Set::ALL {
                    break;
                }
            }
            self.logic.first_match(sets, author)
        };
        // What the guards ask of the state has other answers in the next step.
        if tested >> Field::Answer as u32 & 1 == 1 {
            return work_out(None);
        }
        let author = (self.uses_selectors && is_tangled(rows.len(), tested)).then_some(Author::Source);
        let key = (term, copy.fields.only(tested), reads_past.then(|| copy.past.clone()));
        self.winners.borrow_mut().entry(key).or_insert_with(|| work_out(author)).clone()
    }

    /// Where `route` chooses each port.
    fn routes(&self, switch: SwitchId, weight: Option<Counter>, address: Value) -> Choices<u32> {
        let Self { core, logic, .. } = self;
        let work_out = || {
            let mut paths = self.paths.borrow_mut();
            let paths =
                paths.entry(weight).or_insert_with(|| Routes::new(&core.topology, &core.terms, weight));
            let address = Reading { present: logic.has(Owner::NOW, Field::Ip4Dst), value: address };
            let is = |host: u32| logic.matches(address, Pattern::exact(Field::Ip4Dst, host.into()));
            logic.first_match(paths.at(switch).iter().map(|&(host, port)| (is(host), port.0)).collect(), None)
        };
        self.routes.borrow_mut().entry((switch, weight, address)).or_insert_with(work_out).clone()
    }

    /// Whether a predicate reads a field of this earlier packet.
    fn mentions(&self, pred: PredId, past: PastId) -> bool {
        if let Some(&known) = self.mentions.borrow().get(&(pred, past)) {
            return known;
        }
        let mentions = match &self.core.terms[pred] {
            Pred::Earlier(of, ..) => *of == past,
            Pred::Same(a, b, _) => [a.of, b.of].contains(&Some(past)),
            other => other.parts().into_iter().any(|part| descend(|| self.mentions(part, past))),
        };
        self.mentions.borrow_mut().insert((pred, past), mentions);
        mentions
    }
}
