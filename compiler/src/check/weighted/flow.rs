//! The greatest splittable flow over the links that lie on some way to the goal.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use petgraph::Direction::Outgoing;
use petgraph::graph::{DiGraph, EdgeIndex, NodeIndex};
use petgraph::visit::EdgeRef;

use super::Answer;
use crate::amount::{Amount, Counter, Operator, Order, Part};
use crate::check::network::{Aim, Answers, Futures, Inquiry, Model, Search, Trip, Way};
use crate::check::{Evidence, Undecided};
use crate::diagram::Node;
use crate::options::descend;
use crate::term::{Pred, PredId, Term, TermId, Terms};
use crate::{Location, SwitchId};

/// More than all bounded links together can carry.
const UNBOUNDED: u128 = 1 << 100;

/// A link has a node at its start, since all the ports of a shared segment share its capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Junction {
    Source,
    Switch(SwitchId),
    Start(Location),
    End(Location),
    Sink,
}

pub(super) fn greatest(inquiry: &Inquiry<'_>, trip: &Trip, counter: Counter) -> Answer {
    let model = &mut Model::new(inquiry, trip, None, Answers::Any);
    let search = Search::complete(model)?;
    let arcs = allowed(model, &search)?;
    if arcs.is_empty() {
        return Ok((None, Vec::new()));
    }
    let (mut graph, mut nodes) = (DiGraph::new(), BTreeMap::new());
    for &(from, to) in &arcs {
        let [a, b] =
            [from, to].map(|junction| *nodes.entry(junction).or_insert_with(|| graph.add_node(junction)));
        let capacity =
            if let Junction::Start(port) = to { capacity(inquiry, port, counter)? } else { u64::MAX };
        graph.add_edge(a, b, if capacity == u64::MAX { UNBOUNDED } else { capacity.into() });
    }
    let (source, sink) = (nodes[&Junction::Source], nodes[&Junction::Sink]);
    let (total, mut flows) = petgraph::algo::dinics(&graph, source, sink);
    if total >= UNBOUNDED {
        flows =
            graph.edge_weights().map(|&capacity| if capacity == UNBOUNDED { capacity } else { 0 }).collect();
    }
    let mut evidence = Vec::new();
    while let Some(path) = shortest_path(&graph, &flows, source, sink) {
        let share = path.iter().map(|edge| flows[edge.index()]).min().unwrap_or(0);
        path.iter().for_each(|edge| flows[edge.index()] -= share);
        let junctions =
            Vec::from_iter(path.iter().map(|edge| graph[graph.raw_edges()[edge.index()].target()]));
        let shown = match (way_through(model, &search, &junctions)?, model.is_exact) {
            (Some(way), true) => Some(inquiry.show(model, trip, Aim::Arrival, &way)?),
            (None, true) => None,
            // No answers allow more links, so runs that take these settle it.
            (way, false) => {
                let takes_it = |found: &Evidence| {
                    let hops = found.packets.last().into_iter().flat_map(|last| &last.path).skip(1);
                    way.as_ref().is_some_and(|way| hops.map(|hop| hop.at).eq(way.arrivals.iter().copied()))
                };
                let found = inquiry.try_out(model, trip, Aim::Arrival, way.as_slice())?;
                Some(found.filter(takes_it).ok_or_else(|| inquiry.depends_on_state())?)
            }
        };
        evidence.push(Evidence {
            summary: summary(inquiry, share, &junctions, shown.is_some()),
            ..shown.unwrap_or_default()
        });
        if share == UNBOUNDED {
            break;
        }
    }
    if evidence.is_empty() && !model.is_exact {
        return Err(inquiry.depends_on_state());
    }
    Ok((Some(u64::try_from(total).unwrap_or(u64::MAX)), evidence))
}

/// The parts of every way that some packet can take to the goal.
fn allowed(model: &mut Model<'_>, search: &Search) -> Result<BTreeSet<(Junction, Junction)>, Undecided> {
    let (arriving, mut arcs) = (Futures::arriving(model, search)?, BTreeSet::new());
    for (&place, &set) in &search.reached {
        let (switch, moves) = (model.switch(place), model.moves(place)?);
        if model.location(place).is_none() && model.is_real(arriving.at(place)) {
            arcs.insert((Junction::Source, Junction::Switch(switch)));
        }
        for &(_, leaving) in &moves.goals {
            let leaving = model.both(set, leaving);
            arcs.extend(model.is_real(leaving).then_some((Junction::Switch(switch), Junction::Sink)));
        }
        for edge in &moves.edges {
            let taking = model.both(set, edge.set);
            let useful = model.both(taking, arriving.at(edge.to));
            if let Some(end) = model.location(edge.to).filter(|_| model.is_real(useful)) {
                let start = Junction::Start(Location { switch, port: edge.by });
                let way = [Junction::Switch(switch), start, Junction::End(end), Junction::Switch(end.switch)];
                arcs.extend(way.windows(2).map(|pair| (pair[0], pair[1])));
            }
        }
        model.poll()?;
    }
    Ok(arcs)
}

fn shortest_path(
    graph: &DiGraph<Junction, u128>,
    flows: &[u128],
    source: NodeIndex,
    sink: NodeIndex,
) -> Option<Vec<EdgeIndex>> {
    let (mut came_by, mut queue) = (BTreeMap::new(), VecDeque::from([source]));
    while let Some(node) = queue.pop_front() {
        for edge in graph.edges_directed(node, Outgoing).filter(|edge| flows[edge.id().index()] > 0) {
            came_by.entry(edge.target()).or_insert_with(|| {
                queue.push_back(edge.target());
                edge
            });
        }
    }
    let back = std::iter::successors(Some(came_by.get(&sink)?), |edge| came_by.get(&edge.source()));
    Some(Vec::from_iter(back.map(EdgeRef::id)).into_iter().rev().collect())
}

/// The packets that take just this path to the goal, if any do.
fn way_through(
    model: &mut Model<'_>,
    search: &Search,
    junctions: &[Junction],
) -> Result<Option<Way>, Undecided> {
    let Some(&Junction::Switch(first)) = junctions.first() else { return Ok(None) };
    let entries = search.visits().filter(|visit| visit.depth == 0 && model.switch(visit.place) == first);
    let (mut here, mut arrivals) =
        (Vec::from_iter(entries.map(|visit| (visit.place, visit.set))), Vec::new());
    for pair in junctions.windows(2) {
        let [Junction::Start(start), Junction::End(end)] = *pair else { continue };
        let mut next = BTreeMap::new();
        for (place, set) in here {
            for edge in &model.moves(place)?.edges {
                if edge.by == start.port && model.location(edge.to) == Some(end) {
                    let (taking, known) =
                        (model.both(set, edge.set), next.entry(edge.to).or_insert(Node::NO));
                    *known = model.either(*known, taking);
                }
            }
        }
        here = next.into_iter().filter(|&(_, set)| model.is_real(set)).collect();
        arrivals.push(end);
    }
    for (place, set) in here {
        for &(_, leaving) in &model.moves(place)?.goals {
            let set = model.both(set, leaving);
            if model.is_real(set) {
                return model.poll().map(|()| Some(Way { first, arrivals, set, is_pumped: false }));
            }
        }
    }
    model.poll().map(|()| None)
}

fn summary(inquiry: &Inquiry<'_>, share: u128, junctions: &[Junction], has_packet: bool) -> String {
    let switches = junctions.iter().filter_map(|junction| match junction {
        Junction::Switch(id) => Some(inquiry.cx.core.topology.switch_name(*id)),
        _ => None,
    });
    let amount = if share == UNBOUNDED { "any amount".to_owned() } else { share.to_string() };
    let remark =
        if has_packet { "" } else { "; each of these links is allowed, but no one packet takes just these" };
    format!("{amount} by way of {}{remark}", Vec::from_iter(switches).join(", "))
}

/// The most that a link's block leaves in the variable.
fn capacity(inquiry: &Inquiry<'_>, from: Location, counter: Counter) -> Result<u64, Undecided> {
    let core = inquiry.cx.core;
    bound_after(&core.terms, core.topology.block(from), counter, u64::MAX).ok_or_else(|| {
        let (port, name) = (inquiry.port_name(from), inquiry.counter_name(counter));
        Undecided(format!("the link from {port} does not put one constant bound on `{name}`"))
    })
}

/// The greatest value after a term, given the greatest before. `None` unless that is the same for all packets.
fn bound_after(terms: &Terms, term: TermId, counter: Counter, bound: u64) -> Option<u64> {
    let after = |term, bound| descend(|| bound_after(terms, term, counter, bound));
    match terms[term] {
        Term::Compute(target, amount) if target == counter => {
            // Each part's value, and whether it depends on the variable.
            let value = terms.amounts.fold(amount, |part: Part<Option<(u64, bool)>>| match part {
                Part::Constant(value) => Some((value, false)),
                Part::Variable(variable) => (variable == counter).then_some((bound, true)),
                Part::Apply(Operator::Subtract, _, Some((_, true))) => None,
                Part::Apply(operator, a, b) => {
                    a.zip(b).map(|(a, b)| (operator.saturating(a.0, b.0), a.1 | b.1))
                }
                Part::Shared(_) | Part::Length => None,
            });
            value.map(|(value, _)| value)
        }
        Term::Filter(pred, _) => Some(bound.min(greatest_passing(terms, pred, true, counter)?)),
        Term::Seq(ref parts) => parts.iter().try_fold(bound, |bound, &part| after(part, bound)),
        Term::Recall(.., inner) => after(inner, bound),
        Term::First(ref rows) => {
            let (mut left, mut bounds) = (bound, BTreeSet::new());
            for row in rows.iter() {
                if row.body != TermId::DROP {
                    bounds.insert(after(
                        row.body,
                        left.min(greatest_passing(terms, row.guard, true, counter)?),
                    )?);
                }
                left = left.min(greatest_passing(terms, row.guard, false, counter)?);
            }
            (bounds.len() <= 1).then(|| bounds.pop_first().unwrap_or(0))
        }
        _ => Some(bound),
    }
}

/// The greatest value with which a predicate can be true, or false. `None` if other things have a say in that.
fn greatest_passing(terms: &Terms, pred: PredId, truth: bool, counter: Counter) -> Option<u64> {
    let amounts = &terms.amounts;
    let passing = |part, truth| descend(|| greatest_passing(terms, part, truth, counter));
    let is_it = |amount| amounts[amount] == Amount::Variable(counter);
    match terms[pred] {
        Pred::Not(inner) => passing(inner, !truth),
        Pred::And(ref parts) | Pred::Or(ref parts) => {
            let each = parts.iter().map(|&part| passing(part, truth)).collect::<Option<BTreeSet<_>>>()?;
            let needs_all = matches!(terms[pred], Pred::And(_)) == truth;
            let bound = if needs_all { each.first() } else { each.last() };
            Some(bound.copied().unwrap_or(u64::MAX))
        }
        Pred::Compare(left, order, right)
            if [left, right]
                .iter()
                .any(|&side| amounts.has(side, |part| part == Amount::Variable(counter))) =>
        {
            let constant = if is_it(left) {
                amounts.constant(right)
            } else {
                amounts.constant(left).filter(|_| is_it(right))
            }?;
            Some(match (order, is_it(left), truth) {
                (Order::Less, true, true) => constant.saturating_sub(1),
                (Order::Less, false, false) | (Order::Equal, _, true) => constant,
                _ => u64::MAX,
            })
        }
        _ => Some(u64::MAX),
    }
}
