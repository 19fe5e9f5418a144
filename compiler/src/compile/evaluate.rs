//! Turns terms into decision diagrams, for a packet in a given state at a given switch.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::effect::{Changes, Effect, Exit, Leaves, Origin, Outcome, Source};
use super::horizon::Horizons;
use super::recall::MOST_SEARCHES;
use super::record::{ChangedBits, Formulas, Recorder};
use super::state::{Bit, StateId, States, local_boundaries};
use super::twins::Ports;
use crate::amount::Counter;
use crate::diagram::{Branch, Diagrams, Node, Variable, reduce};
use crate::elaborate::Core;
use crate::error::{ErrorKind, Problem, Result};
use crate::options::{Limit, descend};
use crate::tables::Assignment;
use crate::term::{AfterId, Line, LocalId, LocalSource, Pred, PredId, Term, TermId, Terms};
use crate::topology::Routes;
use crate::{Field, Options, Pattern, SwitchId};

/// What is known of a packet, while its headers are not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Context {
    pub switch: SwitchId,
    pub state: StateId,
    /// The fields that have a certain value, if the packet has them. Only those that formulas test are listed:
    /// without them, each record would make a state for every value that the field could have had.
    pub settled: Changes,
}

/// What predicates are read against: a state, and the bits that a record in progress has changed.
pub(super) struct Reading {
    state: StateId,
    pub settled: Changes,
    /// The writes that variables are read after.
    pub after: AfterId,
    pub new_bits: FxHashMap<Bit, Node>,
    known: FxHashMap<PredId, Node>,
}

impl Reading {
    pub fn of(state: StateId) -> Self {
        Self {
            state,
            settled: Changes::NONE,
            after: AfterId::NONE,
            new_bits: FxHashMap::default(),
            known: FxHashMap::default(),
        }
    }
}

pub(super) struct Evaluator<'a> {
    pub core: &'a Core,
    pub options: &'a Options,
    pub terms: Terms,
    pub diagrams: Diagrams,
    pub leaves: Leaves,
    pub states: States,
    pub formulas: Formulas,
    pub recorders: FxHashMap<SwitchId, Rc<Recorder>>,
    pub records: FxHashMap<(Context, AfterId), ChangedBits>,
    pub ports: FxHashMap<TermId, Rc<Ports>>,
    boundaries: FxHashMap<LocalId, Vec<u128>>,
    pub horizons: Rc<Horizons>,
    /// Up to this, a packet variable that is assigned an answer keeps each value apart.
    pub precision: u64,
    /// A packet variable for which that was not enough.
    pub blurred: Option<Counter>,
    routes: FxHashMap<Option<Counter>, Routes>,
    parts_by_need: FxHashMap<TermId, FxHashMap<Option<Bit>, Vec<TermId>>>,
    stateless_preds: FxHashMap<PredId, Node>,
    stateless_terms: FxHashMap<TermId, Node>,
    /// Kept for one call of [`Evaluator::table`], since there can be millions of states.
    stateful_terms: FxHashMap<(TermId, Context), Node>,
}

impl AsMut<Diagrams> for Evaluator<'_> {
    fn as_mut(&mut self) -> &mut Diagrams {
        &mut self.diagrams
    }
}

impl<'a> Evaluator<'a> {
    pub fn new(core: &'a Core, options: &'a Options, precision: u64) -> Self {
        let (terms, preds) = core.terms.reachable(core.everything);
        Self {
            core,
            options,
            terms: core.terms.clone(),
            diagrams: Diagrams::new(options.limits.diagram_size),
            leaves: Leaves::new(),
            states: States::new(),
            formulas: Formulas::new(&core.terms, &preds),
            recorders: FxHashMap::default(),
            records: FxHashMap::default(),
            boundaries: local_boundaries(core, options, &terms, &preds),
            ports: FxHashMap::default(),
            horizons: Rc::new(Horizons::new(&core.terms, &terms, &preds)),
            precision,
            blurred: None,
            routes: FxHashMap::default(),
            parts_by_need: FxHashMap::default(),
            stateless_preds: FxHashMap::default(),
            stateless_terms: FxHashMap::default(),
            stateful_terms: FxHashMap::default(),
        }
    }

    /// The diagram of a planned term: a table, or the body of one of a table's rows.
    pub fn table(&mut self, term: TermId, context: Context) -> Result<Node> {
        let node = self.whole(term, context)?;
        let node = self.merge_twins(node, context);
        self.check_size().map(|()| node)
    }

    /// The diagram of a term, in which two copies may be equal.
    pub fn whole(&mut self, term: TermId, context: Context) -> Result<Node> {
        self.stateful_terms = FxHashMap::default();
        let node = self.policy(term, context);
        self.check_size().map(|()| node)
    }

    pub fn check_size(&self) -> Result<()> {
        if let Some(counter) = self.blurred {
            let problem = Problem::new(
                ErrorKind::Limit,
                "a tag cannot hold every value that this packet variable may be given",
            );
            let help = "it is assigned from a variable or `length`, and its exact value matters later; bound it with `min`";
            return Err(problem.at(self.core.provenance.locals[&counter.id]).help(help));
        }
        if self.terms.symbols.deepest() > MOST_SEARCHES {
            let message = format!(
                "one switch would have to follow more than {MOST_SEARCHES} earlier packets, each found from the last"
            );
            let problem = Problem::new(ErrorKind::Limit, message).at(self
                .core
                .provenance
                .pasts
                .first()
                .map(|past| past.1));
            return Err(problem.help("a loop must not assign from `latest` a field that this `latest` reads"));
        }
        if !self.diagrams.is_exhausted() {
            return Ok(());
        }
        Err(self.options.limits.exceeded(Limit::DiagramSize))
    }

    /// The packets that satisfy a predicate.
    pub fn set(&mut self, pred: PredId, reading: &mut Reading) -> Node {
        let facts = self.terms.pred_facts(pred);
        let is_settled = |set: &Assignment| facts.tested >> set.field as u32 & 1 == 1;
        let is_stateful = facts.is_stateful
            || facts.has_shared
            || self.leaves.assignments(reading.settled).iter().any(is_settled);
        let known = if is_stateful { &reading.known } else { &self.stateless_preds };
        if let Some(&known) = known.get(&pred) {
            return known;
        }
        let state = &self.states[reading.state];
        let node = match self.terms[pred] {
            Pred::Constant(truth) => return Node::from_bool(truth),
            Pred::Local(local, low, high) => {
                return Node::from_bool(
                    state.local(local).is_some_and(|value| (low..=high).contains(&value)),
                );
            }
            Pred::Compare(left, order, right) => {
                return self.comparison((left, order, right), reading.state, reading.after);
            }
            Pred::After(after, inner) => {
                self.set(inner, &mut Reading { after, ..Reading::of(reading.state) })
            }
            Pred::Ask(question, pattern) => self.diagrams.matching(Variable::answer(question), pattern),
            Pred::Earlier(..) | Pred::Same(..) | Pred::Seen(..) | Pred::Latest(..) => {
                unreachable!("these have become questions")
            }
            Pred::Last(_) | Pred::Since(..) => {
                let bit = self.formulas.bit(pred);
                return reading.new_bits.get(&bit).copied().unwrap_or(Node::from_bool(state.bit(bit)));
            }
            Pred::Test(field, pattern) => match self.leaves.assigned(reading.settled, field) {
                None => self.diagrams.test(field, pattern),
                value if pattern.matches(value) => self.diagrams.test(field, Pattern::PRESENT),
                Some(_) => Node::NO,
            },
            Pred::Not(inner) => {
                let inner = descend(|| self.set(inner, reading));
                self.diagrams.not(inner)
            }
            Pred::And(ref parts) => {
                let mut sets = Vec::new();
                for &part in parts.clone().iter() {
                    match descend(|| self.set(part, reading)) {
                        Node::NO if is_stateful => return Node::NO,
                        set => sets.push(set),
                    }
                }
                self.diagrams.all(sets)
            }
            Pred::Or(ref parts) => {
                let sets = parts.clone().iter().map(|&part| descend(|| self.set(part, reading))).collect();
                self.diagrams.any(sets)
            }
        };
        if is_stateful { &mut reading.known } else { &mut self.stateless_preds }.insert(pred, node);
        node
    }

    pub fn policy(&mut self, term: TermId, context: Context) -> Node {
        let is_stateful = self.terms.facts(term).is_stateful;
        let known = if is_stateful {
            self.stateful_terms.get(&(term, context))
        } else {
            self.stateless_terms.get(&term)
        };
        if let Some(&known) = known {
            return known;
        }
        if self.diagrams.is_exhausted() {
            return Node::NO;
        }
        let node = descend(|| self.build(term, context));
        if self.terms.symbols.deepest() > MOST_SEARCHES {
            self.diagrams.charge(usize::MAX);
        }
        if !is_stateful {
            self.stateless_terms.insert(term, node);
        } else {
            self.stateful_terms.insert((term, context), node);
        }
        node
    }

    fn build(&mut self, term: TermId, context: Context) -> Node {
        match self.terms[term].clone() {
            Term::Filter(pred, line) => match self.set(pred, &mut Reading::of(context.state)) {
                Node::NO => Node::NO,
                set => {
                    let pass = self.single(Effect::PASS, line);
                    self.diagrams.guard(set, pass)
                }
            },
            Term::Assign(field, value, line) => self.assignment(field, value, line),
            Term::SetLocal(local, source) => self.set_local(local, source, context.state),
            Term::Fetch(field, value, line) => {
                let changes = self.leaves.with_source(Changes::NONE, field, Source::Recalled(value));
                self.single(Effect { changes, ..Effect::PASS }, line)
            }
            Term::Close(past, search, body) => {
                let open = self.policy(body, context);
                self.close(open, past, search)
            }
            Term::Write(write) => self.mark(term, write, context.state),
            Term::Compute(counter, amount) => self.compute(counter, amount, context.state, AfterId::NONE),
            Term::Dup => self.record(context, AfterId::NONE),
            Term::After(after, inner) => match self.terms[inner] {
                Term::Compute(counter, amount) => self.compute(counter, amount, context.state, after),
                _ => self.record(context, after),
            },
            Term::Union(mut parts) => {
                if self.terms.facts(term).is_stateful {
                    parts = self.live_parts(term, &parts, context.state).into();
                }
                let parts =
                    parts.iter().map(|&part| self.policy(part, context)).filter(|&node| node != Node::NO);
                let parts = parts.collect();
                self.union(parts)
            }
            Term::Seq(parts) => {
                parts.iter().fold(Node::YES, |so_far, &part| self.then(so_far, part, context))
            }
            Term::Star(body) => {
                let mut so_far = Node::YES;
                loop {
                    let further = self.then(so_far, body, context);
                    let next = self.union(vec![so_far, further]);
                    if next == so_far
                        || self.diagrams.is_exhausted()
                        || self.terms.symbols.deepest() > MOST_SEARCHES
                    {
                        return so_far;
                    }
                    so_far = next;
                }
            }
            Term::First(rows) => {
                let mut reading = Reading::of(context.state);
                let mut choices = Vec::new();
                for row in rows.iter() {
                    let set = self.set(row.guard, &mut reading);
                    if set != Node::NO {
                        let (body, origin) = (self.policy(row.body, context), self.leaves.origin(row.line));
                        choices.push((set, self.after((Effect::PASS, origin), body, context.state)));
                    }
                }
                self.diagrams.first(choices)
            }
            Term::RouteAt(switch, _, weight, line) => {
                let Core { topology, terms, .. } = self.core;
                let routes = self
                    .routes
                    .entry(weight)
                    .or_insert_with(|| Routes::new(topology, terms, weight))
                    .at(switch)
                    .to_vec();
                let mut leaves = FxHashMap::default();
                let ranges = routes.into_iter().map(|(address, port)| {
                    let leaf = *leaves
                        .entry(port)
                        .or_insert_with(|| self.assignment(Field::Port, port.0.into(), line));
                    (address.into(), address.into(), leaf)
                });
                let branch = Branch::sparse(Variable::whole(Field::Ip4Dst), Node::NO, ranges);
                self.diagrams.insert(branch)
            }
            Term::Output => self.single(Effect::exit(Exit::Output), None),
            Term::Jump(stage) => self.single(Effect::exit(Exit::Jump(stage)), None),
            Term::Cross(port, label) => {
                let labels = self.leaves.label_set(label.into_iter().collect());
                self.single(Effect::exit(Exit::Cross(port, labels)), None)
            }
            Term::Network(_) | Term::Ends(_) => unreachable!("a policy that holds these is refused"),
            Term::Leave(inner) | Term::Slice(inner) => self.policy(inner, context),
            Term::Link(..) | Term::Flood(_) | Term::Route(..) | Term::Recall(..) | Term::AssignFrom(..) => {
                unreachable!("the earlier stages remove these")
            }
        }
    }

    /// The parts of a union that can do anything in this state. A query has one for each of hundreds of formulas.
    fn live_parts(&mut self, union: TermId, parts: &[TermId], state: StateId) -> Vec<TermId> {
        let by_need = self.parts_by_need.entry(union).or_insert_with(|| {
            let mut by_need = FxHashMap::<_, Vec<TermId>>::default();
            for &part in parts {
                by_need
                    .entry(self.terms.facts(part).needs.map(|pred| self.formulas.bit(pred)))
                    .or_default()
                    .push(part);
            }
            by_need
        });
        let met = [None].into_iter().chain(self.states[state].true_bits().map(Some));
        met.filter_map(|need| by_need.get(&need)).flatten().copied().collect()
    }

    fn single(&mut self, effect: Effect, line: Line) -> Node {
        let origin = self.leaves.origin(line);
        self.leaves.node([(effect, origin)])
    }

    fn assignment(&mut self, field: Field, value: u128, line: Line) -> Node {
        let changes = self.leaves.with(Changes::NONE, field, Some(value));
        self.single(Effect { changes, ..Effect::PASS }, line)
    }

    /// The leaf that takes a packet from one state to another.
    pub fn transition(&mut self, from: StateId, to: StateId) -> Node {
        if from == to {
            Node::YES
        } else {
            self.leaves.node([(Effect { state: Some(to), ..Effect::PASS }, Origin::NONE)])
        }
    }

    fn set_local(&mut self, local: LocalId, source: LocalSource, from: StateId) -> Node {
        let boundaries = self.boundaries.get(&local).cloned().unwrap_or_default();
        // Values that no test tells apart share a state: that of the least of them.
        let setting = |this: &mut Self, value: Option<u128>| {
            let least =
                value.map(|value| boundaries[..boundaries.partition_point(|&start| start <= value)].last());
            let to = this
                .states
                .changed(from, |state| state.set_local(local, least.map(|least| *least.unwrap_or(&0))));
            this.transition(from, to)
        };
        let variable = match source {
            LocalSource::Nothing | LocalSource::Earlier(..) => return setting(self, None),
            LocalSource::Constant(value) => return setting(self, Some(value)),
            LocalSource::Local(other) => return setting(self, self.states[from].local(other)),
            LocalSource::Field(field) => Variable::whole(field),
            LocalSource::Answer(question) => Variable::answer(question),
        };
        let mut branch = Branch::new(variable, setting(self, None));
        for &start in [0].iter().chain(&boundaries).filter(|&&start| start <= variable.field.all_ones()) {
            branch.push(start, setting(self, Some(start)));
        }
        self.diagrams.insert(branch)
    }

    pub fn union(&mut self, parts: Vec<Node>) -> Node {
        reduce(parts, |a, b| {
            // Leaves can grow as fast as branches, so the limit is checked for them too.
            let mut room = self.diagrams.room();
            let node = self.diagrams.union(a, b, &mut |a, b| {
                if room == 0 {
                    return a;
                }
                let leaf = self.leaves.join(a, b);
                room = room.saturating_sub(self.leaves.take_growth());
                leaf
            });
            self.diagrams.charge(self.diagrams.room().saturating_sub(room));
            node
        })
    }

    /// `first`, and then `term` on each copy that continues.
    fn then(&mut self, first: Node, term: TermId, context: Context) -> Node {
        match first {
            Node::NO => Node::NO,
            Node::YES => self.policy(term, context),
            _ => self.expand(first, context, |effect| (effect.exit == Exit::Continue).then_some(term)),
        }
    }

    /// Runs on each copy the term, if any, that `choose` picks for it.
    pub fn expand(
        &mut self,
        root: Node,
        context: Context,
        choose: impl Fn(Effect) -> Option<TermId>,
    ) -> Node {
        Diagrams::bind(self, root, |this, leaf| {
            let (mut parts, mut untouched) = (Vec::new(), Vec::new());
            for &(effect, origin) in this.leaves.outcomes(leaf).iter() {
                let Some(term) = choose(effect) else {
                    untouched.push((effect, origin));
                    continue;
                };
                let (state, settled) =
                    (effect.state.unwrap_or(context.state), this.settle(context.settled, effect.changes));
                let next = this.policy(term, Context { state, settled, ..context });
                parts.push(this.after((effect, origin), next, context.state));
            }
            parts.push(this.leaves.node(untouched));
            this.union(parts)
        })
    }

    /// What is settled after these changes.
    pub fn settle(&mut self, settled: Changes, changes: Changes) -> Changes {
        let fields = Field::ALL.iter().filter(|&&field| self.formulas.test(field));
        fields.fold(settled, |all, &field| match self.leaves.source(changes, field) {
            Source::Kept => all,
            Source::Constant(value) => self.leaves.with(all, field, Some(value)),
            Source::Recalled(_) => self.leaves.with(all, field, None),
        })
    }

    /// What `next` does to a copy that began in the state `base` and has had this outcome.
    pub fn after(&mut self, outcome: Outcome, next: Node, base: StateId) -> Node {
        let Effect { changes, state, .. } = outcome.0;
        if (changes, state, outcome.1) == (Changes::NONE, None, Origin::NONE) {
            return next;
        }
        self.after_below(outcome, next, base, &mut FxHashMap::default())
    }

    fn after_below(
        &mut self,
        outcome: Outcome,
        node: Node,
        base: StateId,
        done: &mut FxHashMap<Node, Node>,
    ) -> Node {
        if let Some(leaf) = node.leaf() {
            // A sequence multiplies the copies in a leaf, without any branch or union to count them.
            self.diagrams.charge(self.leaves.take_growth());
            if self.diagrams.is_exhausted() {
                return Node::NO;
            }
            let later = self.leaves.outcomes(leaf);
            let composed = later.iter().map(|&later| {
                let (effect, origin) = self.leaves.then(outcome, later, &mut self.terms.symbols);
                (Effect { state: effect.state.filter(|&state| state != base), ..effect }, origin)
            });
            let composed: Vec<Outcome> = composed.collect();
            return self.leaves.node(composed);
        }
        let (None, Some(branch)) = (done.get(&node), self.diagrams.branch(node)) else { return done[&node] };
        let (field, changes) = (branch.variable.field, outcome.0.changes);
        let source = self.leaves.source(changes, field);
        let mut below = |child| descend(|| self.after_below(outcome, child, base, done));
        // An assignment settles the test, unless the packet lacks the field and so was not assigned.
        let settled =
            |absent, present| Branch::sparse(Variable::whole(field), present, []).with_absent(absent);
        let rebuilt = match source {
            Source::Kept => {
                let mut kept = branch.map(below);
                kept.variable.question = kept
                    .variable
                    .question
                    .map(|question| self.leaves.before(question, changes, &mut self.terms.symbols));
                kept
            }
            Source::Constant(value) => {
                settled(below(branch.absent), below(branch.child(branch.variable.read(value))))
            }
            Source::Recalled(value) => {
                let rebuilt = branch.map(below);
                settled(rebuilt.absent, self.on_recalled(&rebuilt, value))
            }
        };
        let result = self.diagrams.reorder(rebuilt);
        done.insert(node, result);
        result
    }
}
