//! Merges, at compile time, the copies of one arrival that would leave by the same port with the same bytes.
//!
//! A software switch drops such *twins* by comparing them. That is not enough in two cases. In a policy with
//! links, two paths that share a link must share one frame, which carries both their labels; as two frames they
//! would have different tags, and a host would get the packet twice. And an OpenFlow switch compares nothing.
//!
//! So copies that may be twins must meet in one leaf, even if that undoes a jump to another table, and that
//! leaf must know which of its assignments change nothing.

use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::effect::{Effect, Exit, Outcome, Source};
use super::evaluate::{Context, Evaluator};
use crate::Field;
use crate::diagram::{Branch, Diagrams, LeafId, Node, Variable};
use crate::options::descend;
use crate::tables::{Destination, Value, ValueId};
use crate::term::{Term, TermId};

/// At least the values that `port` can end up with.
#[derive(Clone, Default)]
pub(super) struct Ports {
    listed: BTreeSet<u128>,
    any_physical: bool,
    /// Whether it can stay what it was.
    may_keep: bool,
}

impl Ports {
    fn meet(&self, other: &Self) -> bool {
        let is_physical = |&value: &u128| matches!(Destination::from_value(value), Destination::Port(_));
        let has_physical = |ports: &Self| ports.any_physical || ports.listed.first().is_some_and(is_physical);
        let covers = |a: &Self, b: &Self| a.may_keep || (a.any_physical && has_physical(b));
        covers(self, other) || covers(other, self) || !self.listed.is_disjoint(&other.listed)
    }
}

impl Evaluator<'_> {
    pub fn merge_twins(&mut self, root: Node, context: Context) -> Node {
        if !self.options.distinct_copies && !self.core.terms.facts(self.core.policy).has_link {
            return root;
        }
        self.merge_below(root, context, &mut FxHashMap::default())
    }

    fn merge_below(&mut self, root: Node, context: Context, merged: &mut FxHashMap<LeafId, Node>) -> Node {
        Diagrams::bind(self, root, |this, leaf| {
            let outcomes = this.leaves.outcomes(leaf);
            if outcomes.len() < 2 || this.diagrams.is_exhausted() {
                return Node::from_leaf(leaf);
            }
            if let Some(&known) = merged.get(&leaf) {
                return known;
            }
            let node = match this.stage_to_open(&outcomes) {
                None => this.settle_recalls(outcomes.to_vec(), &[]),
                Some(stage) => {
                    let is_it = |effect: Effect| (effect.exit == Exit::Jump(stage)).then_some(stage);
                    let opened = this.expand(Node::from_leaf(leaf), context, is_it);
                    descend(|| this.merge_below(opened, context, merged))
                }
            };
            merged.insert(leaf, node);
            node
        })
    }

    /// Whether a copy's twins must be found.
    fn is_watched(&self, effect: &Effect) -> bool {
        match effect.exit {
            Exit::Write(_) => false,
            _ if self.options.distinct_copies => true,
            Exit::Jump(stage) => self.terms.facts(stage).may_cross,
            exit => matches!(exit, Exit::Cross(..)),
        }
    }

    /// The earliest table in which a copy may become the twin of another. Opening that alone may be enough.
    fn stage_to_open(&mut self, outcomes: &[Outcome]) -> Option<TermId> {
        let stage = |effect: &Effect| if let Exit::Jump(stage) = effect.exit { Some(stage) } else { None };
        let watched: Vec<Effect> =
            outcomes.iter().map(|outcome| outcome.0).filter(|effect| self.is_watched(effect)).collect();
        watched.iter().find_map(stage)?;
        let ports: Vec<Ports> = watched.iter().map(|effect| self.final_ports(effect)).collect();
        let meets_another =
            |index: usize| (0..ports.len()).any(|other| other != index && ports[index].meet(&ports[other]));
        (0..watched.len()).filter_map(|index| stage(&watched[index]).filter(|_| meets_another(index))).max()
    }

    fn final_ports(&mut self, effect: &Effect) -> Ports {
        let mut ports = match effect.exit {
            Exit::Jump(stage) => Ports::clone(&self.ports_of(stage)),
            _ => Ports { may_keep: true, ..Ports::default() },
        };
        match self.port_of(effect) {
            Source::Constant(port) if std::mem::take(&mut ports.may_keep) => drop(ports.listed.insert(port)),
            Source::Recalled(_) if std::mem::take(&mut ports.may_keep) => ports.any_physical = true,
            _ => {}
        }
        ports
    }

    fn port_of(&self, effect: &Effect) -> Source {
        self.source_of(effect, Field::Port)
    }

    fn source_of(&self, effect: &Effect, field: Field) -> Source {
        match (effect.exit, field) {
            (Exit::Cross(port, _), Field::Port) => Source::Constant(port.0.into()),
            _ => self.leaves.source(effect.changes, field),
        }
    }

    fn is_final(&self, effect: &Effect) -> bool {
        !matches!(effect.exit, Exit::Jump(_)) && self.is_watched(effect)
    }

    /// Asks whether each recalled value equals what a possible twin has there. If so, it is replaced by that.
    fn settle_recalls(&mut self, outcomes: Vec<Outcome>, asked: &[(Field, ValueId, Source)]) -> Node {
        let Some(doubt @ (field, value, other)) =
            self.doubt(&outcomes, asked).filter(|_| !self.diagrams.is_exhausted())
        else {
            return self.settle_ports(&outcomes);
        };
        // Each doubt doubles the work, whether or not the diagram grows.
        self.diagrams.charge(16 * outcomes.len());
        let may_lack = field.is_optional() && asked.iter().all(|earlier| earlier.0 != field);
        let asked = &[asked, &[doubt]].concat();
        let given = |this: &mut Self, replaces: &dyn Fn(Source) -> bool, source: Source| {
            let mut outcomes = outcomes.clone();
            for (effect, _) in &mut outcomes {
                if this.is_final(effect) && replaces(this.source_of(effect, field)) {
                    effect.changes = this.leaves.with_source(effect.changes, field, source);
                }
            }
            descend(|| this.settle_recalls(outcomes, asked))
        };
        let when_equal = given(self, &|source| source == Source::Recalled(value), other);
        let when_lacking = if may_lack { given(self, &|_| true, Source::Kept) } else { Node::NO };
        let otherwise = descend(|| self.settle_recalls(outcomes, asked));
        let symbols = &mut self.terms.symbols;
        let (question, answer) = match other {
            Source::Constant(constant) => (value, constant),
            Source::Recalled(other) => (symbols.equal(value, other), 1),
            Source::Kept => {
                let kept = symbols.value(Value::Field(field));
                (symbols.equal(value, kept), 1)
            }
        };
        let decided = self.diagrams.reorder(Branch::sparse(
            Variable::answer(question),
            otherwise,
            [(answer, answer, when_equal)],
        ));
        self.diagrams.reorder(Branch::sparse(Variable::whole(field), decided, []).with_absent(when_lacking))
    }

    /// A field that one copy recalls, and what another has there that may be the same.
    fn doubt(
        &self,
        outcomes: &[Outcome],
        asked: &[(Field, ValueId, Source)],
    ) -> Option<(Field, ValueId, Source)> {
        let finals = || outcomes.iter().map(|outcome| &outcome.0).filter(|effect| self.is_final(effect));
        let recalls = finals().flat_map(|effect| {
            self.leaves.recalls(effect.changes).iter().map(move |recall| (effect, recall.field))
        });
        let mut doubts = recalls.flat_map(|(effect, field)| {
            let own = self.source_of(effect, field);
            let rivals = finals().filter(move |other| {
                *other != effect
                    && (field == Field::Port
                        || self.port_of(other) == self.port_of(effect)
                        || [other, effect].iter().any(|copy| self.port_of(copy) == Source::Kept))
            });
            // A frame that leaves without a VLAN tag has no priority.
            let untagged = (field == Field::VlanId).then_some(Source::Constant(Field::NO_VLAN));
            let others =
                rivals.flat_map(move |other| [self.source_of(other, field)].into_iter().chain(untagged));
            others.filter_map(move |other| match own {
                Source::Recalled(value) if other < own => Some((field, value, other)),
                _ => None,
            })
        });
        doubts.find(|doubt| !asked.contains(doubt))
    }

    fn ports_of(&mut self, term: TermId) -> Rc<Ports> {
        if let Some(known) = self.ports.get(&term) {
            return known.clone();
        }
        let mut ports = Ports::default();
        let (parts, is_sequence) = match &self.terms[term] {
            Term::Union(parts) => (parts.to_vec(), false),
            Term::First(rows) => (rows.iter().map(|row| row.body).collect(), false),
            Term::Star(body) => (vec![*body, TermId::ID], false),
            Term::Seq(parts) => (parts.to_vec(), true),
            Term::Jump(inner) | Term::Leave(inner) | Term::Close(.., inner) => (vec![*inner], false),
            Term::Assign(Field::Port, port, _) => {
                ports.listed.insert(*port);
                (Vec::new(), false)
            }
            other => {
                ports.any_physical = matches!(other, Term::RouteAt(..) | Term::Fetch(Field::Port, ..));
                (Vec::new(), !ports.any_physical && term != TermId::DROP)
            }
        };
        ports.may_keep = is_sequence;
        for part in parts {
            let more = descend(|| self.ports_of(part));
            ports.listed.extend(&more.listed);
            ports.any_physical |= more.any_physical;
            ports.may_keep =
                if is_sequence { ports.may_keep & more.may_keep } else { ports.may_keep | more.may_keep };
        }
        self.ports.entry(term).insert_entry(Rc::new(ports)).get().clone()
    }

    /// A copy that keeps its port is a twin only for packets whose port is another copy's. It is given that port.
    fn settle_ports(&mut self, outcomes: &[Outcome]) -> Node {
        let mut outcomes = outcomes.to_vec();
        for (index, is_rival) in self.rivals(&outcomes, &[Field::Port]).into_iter().enumerate() {
            let effect = &mut outcomes[index].0;
            if is_rival {
                effect.changes = self.leaves.with_source(effect.changes, Field::Port, self.port_of(effect));
            }
        }
        let leaves_now =
            |this: &Self, effect: &Effect| effect.exit == Exit::Output && this.is_watched(effect);
        let leaving = || outcomes.iter().map(|outcome| &outcome.0).filter(|effect| leaves_now(self, effect));
        let has_keeper = leaving().any(|effect| self.port_of(effect) == Source::Kept);
        let ports: BTreeSet<u128> = leaving()
            .filter_map(|effect| self.leaves.assigned(effect.changes, Field::Port))
            .filter(|_| has_keeper)
            .collect();
        let otherwise = self.drop_idle_assignments(outcomes.to_vec(), Field::ALL);
        let ranges = ports.into_iter().map(|port| {
            let mut outcomes = outcomes.to_vec();
            for (effect, _) in &mut outcomes {
                if leaves_now(self, effect) && self.port_of(effect) == Source::Kept {
                    effect.changes = self.leaves.with(effect.changes, Field::Port, Some(port));
                }
            }
            (port, port, self.drop_idle_assignments(outcomes, Field::ALL))
        });
        let branch = Branch::sparse(Variable::whole(Field::Port), otherwise, ranges);
        self.diagrams.reorder(branch)
    }

    /// For each copy, whether another leaves by the same port and has another assignment to one of `fields`.
    fn rivals(&self, outcomes: &[Outcome], fields: &[Field]) -> Vec<bool> {
        let is_final = |effect: &Effect| self.is_final(effect);
        let values = |effect: &Effect| {
            fields.iter().map(|&field| self.leaves.source(effect.changes, field)).collect::<Vec<_>>()
        };
        let mut by_port: FxHashMap<Source, BTreeSet<Vec<Source>>> = FxHashMap::default();
        for (effect, _) in outcomes.iter().filter(|(effect, _)| is_final(effect)) {
            by_port.entry(self.port_of(effect)).or_default().insert(values(effect));
        }
        outcomes
            .iter()
            .map(|(effect, _)| is_final(effect) && by_port[&self.port_of(effect)].len() > 1)
            .collect()
    }

    /// Tests each of `fields` in which two copies for one port differ, to find the packets on which they do not.
    fn drop_idle_assignments(&mut self, mut outcomes: Vec<Outcome>, fields: &[Field]) -> Node {
        let Some((&field, later)) = fields.split_first().filter(|_| !self.diagrams.is_exhausted()) else {
            return self.leaves.node(outcomes);
        };
        let is_rival = match field {
            Field::Switch | Field::Port | Field::Tag => Vec::new(),
            // A frame that leaves without a VLAN tag has no priority, so the id matters to that too.
            Field::VlanId => self.rivals(&outcomes, &[Field::VlanId, Field::VlanPcp]),
            _ => self.rivals(&outcomes, &[field]),
        };
        let rivals: Vec<usize> = (0..is_rival.len()).filter(|&index| is_rival[index]).collect();
        if rivals.is_empty() {
            return self.drop_idle_assignments(outcomes, later);
        }
        self.diagrams.charge(outcomes.len());
        let mut values: BTreeSet<u128> = rivals
            .iter()
            .filter_map(|&index| self.leaves.assigned(outcomes[index].0.changes, field))
            .collect();
        if field == Field::VlanId {
            values.insert(Field::NO_VLAN);
            self.drop_priorities(&mut outcomes, &rivals, Some(Field::NO_VLAN));
        }
        let mut given = |is_idle: &dyn Fn(u128) -> bool, is_untagged: bool| {
            let mut outcomes = outcomes.clone();
            for &index in &rivals {
                let changes = &mut outcomes[index].0.changes;
                if self.leaves.assigned(*changes, field).is_some_and(is_idle) {
                    *changes = self.leaves.with(*changes, field, None);
                }
            }
            if is_untagged {
                self.drop_priorities(&mut outcomes, &rivals, None);
            }
            self.drop_idle_assignments(outcomes, later)
        };
        let (absent, otherwise) = (given(&|_| true, false), given(&|_| false, false));
        let ranges = values.into_iter().map(|value| {
            (
                value,
                value,
                given(&|assigned| assigned == value, field == Field::VlanId && value == Field::NO_VLAN),
            )
        });
        let branch = Branch::sparse(Variable::whole(field), otherwise, ranges).with_absent(absent);
        self.diagrams.reorder(branch)
    }

    /// Takes `vlanPcp` out of those of the copies whose assignment to `vlanId` is `id`.
    fn drop_priorities(&mut self, outcomes: &mut [Outcome], copies: &[usize], id: Option<u128>) {
        for &index in copies {
            let changes = &mut outcomes[index].0.changes;
            if self.leaves.source(*changes, Field::VlanId) == id.map_or(Source::Kept, Source::Constant) {
                *changes = self.leaves.with(*changes, Field::VlanPcp, None);
            }
        }
    }
}
