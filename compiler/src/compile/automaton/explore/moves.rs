//! Works out what happens to the packets in a situation, from its table's diagram or rows.

use std::rc::Rc;

use super::Explorer;
use crate::compile::automaton::{Move, Place, Situation, SituationId};
use crate::compile::effect::{Changes, Exit};
use crate::compile::evaluate::{Context, Evaluator, Reading};
use crate::compile::state::StateId;
use crate::diagram::{LeafId, Node, Variable};
use crate::error::Result;
use crate::term::{Interner, PredId, Row, TermId};
use crate::{Field, Location};

/// A table of rows is looked into if it is no longer than this, and tests one field; with two fields, no
/// longer than the root of this.
const MOST_ROWS: usize = 20_000;

/// What a table of rows does, as far as that is known without a diagram of the whole.
pub(super) struct RowTable {
    /// Each distinct body, with at least the packets that get to it.
    bodies: Vec<(TermId, Node)>,
    stateful_guards: Vec<PredId>,
}

impl Explorer<'_, '_, '_> {
    pub fn examine(&mut self, id: SituationId) -> Result<()> {
        let Situation { place, state, .. } = self.graph[id];
        let settled = self.graph.settled[place.0 as usize];
        let (mut moves, mut diagram) = (Vec::new(), Node::NO);
        match self.graph.places[place.0 as usize] {
            place @ (Place::Hosts(switch) | Place::Entry(Location { switch, .. })) => {
                let Evaluator { terms, states, .. } = &mut *self.evaluator;
                let arrival = match place {
                    Place::Entry(at) => self.switches.for_link(terms, at, &states[state].labels)?,
                    _ => self.switches.for_hosts(terms, switch)?,
                };
                let context = Context { switch, state: states.with_labels(state, &[]), settled };
                diagram = self.evaluator.table(arrival.planned, context)?;
                if let Place::Entry(at) = place {
                    diagram = self.evaluator.diagrams.follow(
                        diagram,
                        Variable::whole(Field::Port),
                        Some(at.port.0.into()),
                    );
                }
                self.add_moves(&mut moves, diagram, (0, Node::YES), context);
                self.to_check.extend(arrival.to_check.map(|step| (id, (step, context))));
            }
            Place::Segment(from) => {
                for &end in &self.evaluator.core.topology.links[&from] {
                    let to = Some((self.place(Place::Entry(end)), state));
                    moves.push(Move { packets: Node::YES, part: 0, changes: Changes::NONE, mark: None, to });
                }
            }
            Place::Stage(switch, stage) => {
                let context = Context { switch, state, settled };
                if let Some(rows) = self.evaluator.terms.rows_of_table(stage) {
                    self.add_row_moves(&mut moves, stage, &rows, context)?;
                } else {
                    diagram = self.evaluator.table(stage, context)?;
                    self.add_moves(&mut moves, diagram, (0, Node::YES), context);
                }
            }
        }
        let situation = &mut self.graph.situations[id.0 as usize];
        (situation.moves, situation.diagram) = (moves[..].into(), diagram);
        Ok(())
    }

    fn add_moves(
        &mut self,
        moves: &mut Vec<Move>,
        diagram: Node,
        (part, within): (u32, Node),
        context: Context,
    ) {
        let Evaluator { diagrams, leaves, .. } = &mut *self.evaluator;
        let effects = self.effects.entry(diagram).or_insert_with(|| {
            let effects_of = |leaf| leaves.outcomes(leaf).iter().map(|outcome| outcome.0).collect::<Vec<_>>();
            diagrams.sets_by_key(diagram, effects_of).into()
        });
        for &(effect, packets) in effects.clone().iter() {
            let to = self.graph.destination(effect, context, self.evaluator);
            let to = to.map(|(place, state)| (self.place(place), state));
            moves.push(Move {
                packets: self.evaluator.diagrams.guard(within, packets),
                part,
                changes: effect.changes,
                mark: if let Exit::Write(mark) = effect.exit { Some(mark) } else { None },
                to,
            });
        }
    }

    fn add_row_moves(
        &mut self,
        moves: &mut Vec<Move>,
        stage: TermId,
        rows: &[Row],
        context: Context,
    ) -> Result<()> {
        let table =
            self.row_tables.entry(stage).or_insert_with(|| Rc::new(survey(rows, self.evaluator))).clone();
        let mut parts = 0..;
        for (&(body, packets), part) in table.bodies.iter().zip(&mut parts) {
            let diagram = self.evaluator.table(body, context)?;
            self.add_moves(moves, diagram, (part, packets), context);
        }
        // These lead nowhere. They only keep apart the states in which other rows match.
        let mut reading = Reading::of(context.state);
        for (&guard, part) in table.stateful_guards.iter().zip(parts) {
            moves.push(Move {
                packets: self.evaluator.set(guard, &mut reading),
                part,
                changes: Changes::NONE,
                mark: None,
                to: None,
            });
        }
        Ok(())
    }
}

fn survey(rows: &[Row], evaluator: &mut Evaluator<'_>) -> RowTable {
    let bodies: Interner<TermId> = rows.iter().map(|row| row.body).collect();
    let facts = |row: &Row| evaluator.terms.pred_facts(row.guard);
    let stateful_guards: Interner<PredId> =
        rows.iter().filter(|row| facts(row).is_stateful).map(|row| row.guard).collect();
    let tested = rows.iter().fold(0, |fields, row| fields | facts(row).tested);
    let mut sets = vec![Node::YES; bodies.len()];
    let most_rows = if tested.count_ones() <= 1 { MOST_ROWS } else { MOST_ROWS.isqrt() };
    if stateful_guards.is_empty() && rows.len() <= most_rows && tested.count_ones() <= 2 {
        // The leaves of this diagram are body numbers, past the three that have names.
        const FIRST_BODY: u32 = 3;
        let mut reading = Reading::of(StateId::INITIAL);
        let choices = rows.iter().map(|row| {
            let body = bodies.get_index_of(&row.body).unwrap_or(0) as u32;
            (evaluator.set(row.guard, &mut reading), Node::from_leaf(LeafId(FIRST_BODY + body)))
        });
        let choices: Vec<_> = choices.collect();
        let chosen = evaluator.diagrams.first(choices);
        sets.fill(Node::NO);
        for (body, set) in evaluator.diagrams.sets_by_key(chosen, |leaf| leaf.0.checked_sub(FIRST_BODY)) {
            sets[body as usize] = set;
        }
    }
    RowTable {
        bodies: bodies.into_iter().zip(sets).collect(),
        stateful_guards: stateful_guards.into_iter().collect(),
    }
}
