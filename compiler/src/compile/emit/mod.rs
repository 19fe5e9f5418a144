//! Makes each switch's tables: one diagram per table for all its states, and then its rules.

mod assemble;
mod cover;
mod cube;
mod lines;
mod listing;
mod questions;
mod rows;
mod shadow;

use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::automaton::{Automaton, Number, Place, Recognition, Variant};
use super::effect::{Changes, Draft, Effect, Exit, Mark, Origin, merge_lines};
use super::evaluate::{Context, Evaluator};
use super::state::StateId;
use super::switches::Switches;
use crate::diagram::{Branch, Diagrams, LeafId, Node, Variable};
use crate::error::Result;
use crate::options::descend;
use crate::tables::{Action, Condition, Next, Rule, Table, TableId, WriteId};
use crate::term::{Interner, Line, TermId};
use crate::{Field, Location, Pattern, SwitchId};
pub(super) use cube::carriers;
use lines::TestLines;
use listing::Lister;

/// One kind of packet that a table must treat in its own way.
#[derive(Clone, Copy)]
struct Case {
    /// `None` if the policy has no state.
    variant: Option<Variant>,
    context: Context,
    recognition: Recognition,
}

/// What belongs to the switch whose tables are being made.
#[derive(Default)]
struct Workbench {
    /// The tables so far. Each refers only to earlier ones, by its index here.
    drafts: Vec<Table>,
    /// What a jump to each stage comes to: a leaf that goes to its table, or that does what it would have.
    stages: FxHashMap<TermId, Node>,
    /// The same for diagrams that got a table of their own.
    tabled: FxHashMap<Node, Node>,
    resolved: FxHashMap<(Node, Vec<Option<Number>>), Node>,
    effects: FxHashMap<Node, Rc<Interner<Effect>>>,
    actions: FxHashMap<LeafId, Arc<[Action]>>,
    lister: Lister,
}

pub(super) struct Emitter<'a, 'e> {
    evaluator: &'a mut Evaluator<'e>,
    automaton: Option<&'a Automaton>,
    test_lines: TestLines<'e>,
    /// For each switch, the ports where links end, ascending.
    entries: FxHashMap<SwitchId, Vec<Location>>,
    rule_count: usize,
    /// The writes that rules lead to. Until the schema is made, their ids index this.
    marks: Interner<Mark>,
    bench: Workbench,
}

impl<'a, 'e> Emitter<'a, 'e> {
    pub fn new(evaluator: &'a mut Evaluator<'e>, automaton: Option<&'a Automaton>) -> Self {
        let ends: std::collections::BTreeSet<Location> =
            evaluator.core.topology.links.values().flatten().copied().collect();
        let mut entries = FxHashMap::<_, Vec<_>>::default();
        ends.into_iter().for_each(|end| entries.entry(end.switch).or_default().push(end));
        let test_lines = TestLines::new(evaluator.core);
        Self {
            evaluator,
            automaton,
            test_lines,
            entries,
            rule_count: 0,
            marks: Interner::default(),
            bench: Workbench::default(),
        }
    }

    pub fn into_marks(self) -> Interner<Mark> {
        self.marks
    }

    pub fn pipeline(&mut self, switch: SwitchId, switches: &mut Switches<'_>) -> Result<Vec<Table>> {
        let entry = match self.automaton {
            Some(_) => self.entry(switch, switches.have_links())?,
            None => {
                let arrival = switches.for_hosts(&mut self.evaluator.terms, switch)?;
                let cases = self.cases(switch, Place::Hosts(switch));
                if let Some(step) = arrival.to_check {
                    let arrivals = self
                        .evaluator
                        .diagrams
                        .test(Field::Port, Pattern::range(Field::Port, 0, u32::MAX.into()));
                    self.evaluator.check_writes(step, cases[0].context, arrivals)?;
                }
                self.term_over_cases(arrival.planned, &cases)?
            }
        };
        let first = self.listed(entry)?;
        let mut drafts = std::mem::take(&mut self.bench).drafts;
        drafts.push(first);
        Ok(assemble::assemble(drafts))
    }

    /// The diagram of table 0, which reads the arrival port and the tag from the wire.
    fn entry(&mut self, switch: SwitchId, has_links: bool) -> Result<Node> {
        let ends = self.entries.remove(&switch).unwrap_or_default();
        let mut at_place = |place| -> Result<Option<Node>> {
            let cases = self.cases(switch, place);
            (!cases.is_empty())
                .then(|| {
                    self.over_cases(&cases, |_, case| {
                        Ok(case.variant.map_or(Node::NO, |variant| variant.diagram))
                    })
                })
                .transpose()
        };
        let from_hosts = at_place(Place::Hosts(switch))?.unwrap_or(Node::NO);
        let mut from_links = Vec::new();
        for end in ends {
            // Nothing comes over an unused link. If something does, a policy with links has no path for it.
            let node = at_place(Place::Entry(end))?.or(has_links.then_some(Node::NO));
            from_links.extend(node.map(|node| (end.port.0.into(), end.port.0.into(), node)));
        }
        Ok(self.evaluator.diagrams.reorder(Branch::sparse(
            Variable::whole(Field::Port),
            from_hosts,
            from_links,
        )))
    }

    /// The leaf that a jump to this stage comes to.
    fn stage(&mut self, switch: SwitchId, stage: TermId) -> Result<Node> {
        if let Some(&known) = self.bench.stages.get(&stage) {
            return Ok(known);
        }
        let cases = self.cases(switch, Place::Stage(switch, stage));
        let leaf = descend(|| match self.evaluator.terms.rows_of_table(stage) {
            _ if cases.is_empty() => Ok(Node::NO),
            Some(rows) => self.table_of_rows(&rows, &cases).map(|table| self.add_draft(table)),
            None => {
                let diagram = self.over_cases(&cases, |evaluator, case| match case.variant {
                    Some(variant) => Ok(variant.diagram),
                    None => evaluator.table(stage, case.context),
                })?;
                self.as_leaf(diagram)
            }
        })?;
        self.bench.stages.insert(stage, leaf);
        Ok(leaf)
    }

    /// A leaf that does what a diagram does, by way of a table if it tests anything.
    fn as_leaf(&mut self, diagram: Node) -> Result<Node> {
        if self.bench.lister.plain(diagram, self.evaluator).leaf().is_some() {
            return Ok(self.evaluator.diagrams.nodes(diagram).last().copied().unwrap_or(diagram));
        }
        if let Some(&known) = self.bench.tabled.get(&diagram) {
            return Ok(known);
        }
        let table = descend(|| self.listed(diagram))?;
        let leaf = self.add_draft(table);
        self.bench.tabled.insert(diagram, leaf);
        Ok(leaf)
    }

    fn add_draft(&mut self, table: Table) -> Node {
        let exit = Exit::Table(Draft(self.bench.drafts.len() as u32));
        self.bench.drafts.push(table);
        self.evaluator.leaves.node([(Effect::exit(exit), Origin::NONE)])
    }

    fn cases(&mut self, switch: SwitchId, place: Place) -> Vec<Case> {
        let Some(automaton) = self.automaton else {
            let context = Context { switch, state: StateId::INITIAL, settled: Changes::NONE };
            return vec![Case { variant: None, context, recognition: Recognition::Only(None) }];
        };
        let case = |variant: Variant| Case {
            variant: Some(variant),
            context: Context { switch, state: variant.state, settled: variant.settled },
            recognition: variant.recognition,
        };
        automaton.variants(place, self.evaluator).into_iter().map(case).collect()
    }

    /// One diagram that does what a term does in each of these cases.
    fn term_over_cases(&mut self, term: TermId, cases: &[Case]) -> Result<Node> {
        self.over_cases(cases, |evaluator, case| evaluator.table(term, case.context))
    }

    fn over_cases(
        &mut self,
        cases: &[Case],
        diagram: impl Fn(&mut Evaluator<'_>, Case) -> Result<Node>,
    ) -> Result<Node> {
        let mut nodes = Vec::new();
        for &case in cases {
            let diagram = diagram(self.evaluator, case)?;
            nodes.push((case.recognition, self.resolve(diagram, case)?));
        }
        Ok(self.distinguish(nodes))
    }

    /// One diagram that behaves as each of these does on its own packets.
    fn distinguish(&mut self, mut nodes: Vec<(Recognition, Node)>) -> Node {
        let diagrams = &mut self.evaluator.diagrams;
        if let Some((Recognition::ByHeaders(set), _)) = nodes.last_mut() {
            *set = Node::YES;
        }
        let (mut by_tag, mut by_headers) = (Vec::new(), Vec::new());
        for (recognition, node) in nodes {
            match recognition {
                Recognition::Only(_) => return node,
                Recognition::ByTag(Number(tag)) => by_tag.push((tag.into(), tag.into(), node)),
                Recognition::ByHeaders(set) => by_headers.push((set, node)),
            }
        }
        // Other numbers never come, so they may as well get what most numbers get.
        match cover::most_common(by_tag.iter().map(|range| range.2)) {
            Some((usual, _)) => diagrams.reorder(Branch::sparse(Variable::whole(Field::Tag), usual, by_tag)),
            None => diagrams.first(by_headers),
        }
    }

    /// Replaces states by assignments to the tag, and jumps by tables.
    fn resolve(&mut self, diagram: Node, case: Case) -> Result<Node> {
        let Evaluator { diagrams, leaves, .. } = &*self.evaluator;
        let effects = self.bench.effects.entry(diagram).or_insert_with(|| {
            let outcomes =
                diagrams.nodes(diagram).into_iter().filter_map(Node::leaf).map(|leaf| leaves.outcomes(leaf));
            Rc::new(outcomes.flat_map(|outcomes| outcomes.to_vec()).map(|(effect, _)| effect).collect())
        });
        let effects = effects.clone();
        let held = match case.recognition {
            Recognition::Only(number) => number,
            Recognition::ByTag(number) => Some(number),
            Recognition::ByHeaders(_) => None,
        };
        let writes = effects.iter().map(|&effect| {
            let wanted =
                self.automaton?.number_after(case.variant?.situation, effect, case.context, self.evaluator);
            wanted.filter(|_| wanted != held)
        });
        let key = (diagram, writes.collect::<Vec<_>>());
        if let Some(&known) = self.bench.resolved.get(&key) {
            return Ok(known);
        }
        let output = self.evaluator.leaves.node([(Effect::exit(Exit::Output), Origin::NONE)]);
        let target = |effect: &Effect| match effect.exit {
            Exit::Jump(stage) => self.stage(case.context.switch, stage),
            _ => Ok(output),
        };
        let targets = effects.iter().map(target).collect::<Result<Vec<Node>>>()?;
        let resolved = Diagrams::bind(self.evaluator, diagram, |evaluator, leaf| {
            let outcomes = evaluator.leaves.outcomes(leaf);
            let copies = outcomes.iter().filter_map(|&(effect, origin)| {
                if matches!(effect.exit, Exit::Write(_)) {
                    return Some(evaluator.leaves.node([(effect, origin)]));
                }
                let index = effects.get_index_of(&effect)?;
                let tag = key.1[index].map(|number| number.0.into());
                let changes = evaluator.leaves.with(effect.changes, Field::Tag, tag);
                Some(evaluator.after(
                    (Effect { changes, ..Effect::PASS }, origin),
                    targets[index],
                    StateId::INITIAL,
                ))
            });
            let copies = copies.collect();
            evaluator.union(copies)
        });
        self.bench.resolved.insert(key, resolved);
        Ok(resolved)
    }

    /// The table of a resolved diagram.
    fn listed(&mut self, diagram: Node) -> Result<Table> {
        if let Some(branch) =
            self.evaluator.diagrams.branch(diagram).filter(|branch| branch.variable.question.is_some())
        {
            return self.asking(&branch);
        }
        let (diagram, mut rules) = (self.without_repeats(diagram)?, Vec::new());
        self.list(diagram, Some(Node::NO), (&[], None), &mut rules)?;
        Ok(Table::new(rules))
    }

    /// Gives a table of its own to each question, and then to each large part that would be listed again and again.
    fn without_repeats(&mut self, diagram: Node) -> Result<Node> {
        let diagram = self.without_questions(diagram)?;
        let repeated = self.bench.lister.repeated_parts(diagram, self.evaluator);
        self.with_tables(diagram, &repeated)
    }

    /// A diagram with a jump in place of each of these parts.
    fn with_tables(&mut self, diagram: Node, parts: &FxHashSet<Node>) -> Result<Node> {
        if parts.is_empty() {
            return Ok(diagram);
        }
        self.replacing(
            diagram,
            |this, node, rebuilt| if parts.contains(&node) { this.as_leaf(rebuilt) } else { Ok(rebuilt) },
        )
    }

    /// Rebuilds a diagram from its leaves up. `replace` gets each node, as it was and as it has become.
    fn replacing(
        &mut self,
        diagram: Node,
        mut replace: impl FnMut(&mut Self, Node, Node) -> Result<Node>,
    ) -> Result<Node> {
        let mut replaced = FxHashMap::default();
        for node in self.evaluator.diagrams.nodes(diagram).into_iter().rev() {
            let mut rebuilt = node;
            if let Some(branch) = self.evaluator.diagrams.branch(node) {
                rebuilt = self.evaluator.diagrams.insert(branch.map(|child| replaced[&child]));
            }
            replaced.insert(node, replace(self, node, rebuilt)?);
        }
        Ok(replaced[&diagram])
    }

    /// Appends the rules that make the packets of a row behave as `diagram`, if those after them behave as `below`.
    fn list(
        &mut self,
        diagram: Node,
        below: Option<Node>,
        (within, line): (&[Condition], Line),
        rules: &mut Vec<Rule>,
    ) -> Result<()> {
        let listing = self.bench.lister.listing(diagram, below, self.evaluator);
        self.evaluator.check_size()?;
        self.count_rules(listing.rule_count)?;
        listing.for_each_rule(&mut within.to_vec(), &mut |conditions, leaf| {
            let Evaluator { leaves, .. } = &*self.evaluator;
            let outcomes = leaves.outcomes(leaf);
            let actions = self.bench.actions.entry(leaf).or_insert_with(|| {
                let each = outcomes.iter().map(|(effect, _)| Action {
                    assignments: leaves.assignments(effect.changes).to_vec(),
                    recalls: leaves.recalls(effect.changes).to_vec(),
                    next: match effect.exit {
                        Exit::Table(Draft(index)) => Next::Table(TableId(index)),
                        Exit::Write(mark) => Next::Write(WriteId(self.marks.insert_full(mark).0 as u32)),
                        _ => Next::Output,
                    },
                });
                let mut actions: Vec<Action> = each.collect();
                actions.sort_unstable();
                actions.into()
            });
            let mut lines = merge_lines(
                outcomes.iter().flat_map(|&(_, origin)| leaves.lines(origin)).copied().chain(line),
            );
            if lines.is_empty() {
                lines = self.test_lines.behind(conditions);
            }
            let each = cube::normalize(conditions).into_iter();
            rules.extend(each.map(|conditions| Rule {
                conditions,
                actions: actions.clone(),
                lines: lines.clone(),
            }));
        });
        Ok(())
    }

    fn count_rules(&mut self, more: u64) -> Result<()> {
        let more = more.try_into().unwrap_or(usize::MAX);
        self.check_room(more).map(|()| self.rule_count += more)
    }
}
