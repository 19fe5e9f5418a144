//! Sets of packets: where a relation takes them, quantifiers, and choosing a member.

use super::operations::{Op, Rels, Task};
use super::relation::{Edges, MovesId, Piece, extend};
use super::{Engine, Rel, Result, Var};

impl Engine<'_> {
    /// The outputs of a relation on a set of inputs.
    #[inline]
    pub fn image(&mut self, set: Rel, rel: Rel) -> Result<Rel> {
        match (set, rel) {
            (Rel::EMPTY, _) | (_, Rel::ID) => Ok(set),
            (_, Rel::EMPTY) => Ok(rel),
            _ => self.remembered((Task::Image, set, rel), |this| this.image_of_node(set, rel)),
        }
    }

    fn image_of_node(&mut self, set: Rel, rel: Rel) -> Result<Rel> {
        let var = self.top(set).min(self.top(rel));
        let (steps, mut outputs) = (self.view(rel, var), Vec::new());
        let mut add = |low, high, keep: Rel| {
            outputs.extend((!keep.is_empty()).then_some(Piece { low, high, keep, moves: MovesId::NONE }));
        };
        for inputs in self.view(set, var).pieces().filter(|inputs| !inputs.is_empty()) {
            for step in steps.within(&inputs) {
                add(step.low, step.high, self.image(inputs.keep, step.keep)?);
                if step.moves != MovesId::NONE {
                    for &(value, rest) in self.moves(step.moves).iter() {
                        add(value, value, self.image(inputs.keep, rest)?);
                    }
                }
            }
        }
        self.sweep(var, outputs)
    }

    /// The inputs on which a relation has an output in a set.
    pub fn preimage(&mut self, rel: Rel, set: Rel) -> Result<Rel> {
        if rel.is_empty() || set.is_empty() || rel == Rel::ID {
            return Ok(if rel.is_empty() { rel } else { set });
        }
        self.remembered((Task::Preimage, rel, set), |this| {
            let var = this.top(set).min(this.top(rel));
            let (outputs, mut edges) = (this.view(set, var), Edges::new());
            for step in this.view(rel, var).pieces() {
                let moves = this.moves(step.moves);
                let moved = moves.iter().map(|&(value, rest)| this.preimage(rest, outputs.at(value).keep));
                let moved = moved.collect::<Result<Rels>>()?;
                let moved = this.union_all(moved)?;
                for output in outputs.within(&step) {
                    let kept = this.preimage(step.keep, output.keep)?;
                    extend(&mut edges, output.low, this.union(moved, kept)?, MovesId::NONE);
                }
            }
            this.node(var, &edges)
        })
    }

    /// The packets that are in a set for some value of a variable.
    pub fn exists(&mut self, var: Var, set: Rel) -> Result<Rel> {
        self.quantify(Op::Or, var, set)
    }

    /// The packets that are in a set for every value of a variable.
    pub fn forall(&mut self, var: Var, set: Rel) -> Result<Rel> {
        self.quantify(Op::And, var, set)
    }

    fn quantify(&mut self, op: Op, var: Var, set: Rel) -> Result<Rel> {
        let top = self.top(set);
        if top > var {
            return Ok(set);
        }
        self.remembered((Task::Quantify(op), set, Rel(var.0)), |this| {
            let view = this.view(set, top);
            if top == var {
                return match op {
                    Op::Or => this.union_all(view.iter().map(|edge| edge.keep)),
                    _ => view.iter().try_fold(Rel::ID, |all, edge| this.and(all, edge.keep)),
                };
            }
            let mut edges = Edges::new();
            for edge in view.iter() {
                extend(&mut edges, edge.low, this.quantify(op, var, edge.keep)?, MovesId::NONE);
            }
            this.node(top, &edges)
        })
    }

    /// A member of a set that is not empty: one value after another, that in `liked` or else one near it.
    pub fn pick(&self, mut set: Rel, liked: &[u64]) -> Vec<u64> {
        let mut packet = liked.to_vec();
        while let Some(value) = packet.get_mut(self.top(set).0 as usize) {
            let view = self.view(set, self.top(set));
            let members = view.pieces().filter(|piece| !piece.is_empty());
            // The start of a range is a rounder number than its end.
            let within = |piece: Piece| {
                if *value > piece.high && piece.low > 0 {
                    piece.low
                } else {
                    (*value).clamp(piece.low, piece.high)
                }
            };
            let nearest = members.map(|piece| (within(piece), piece.keep));
            let Some(choice) = nearest.min_by_key(|&(other, _)| (other.abs_diff(*value), other < *value))
            else {
                break;
            };
            (*value, set) = choice;
        }
        packet
    }

    /// The set of just this packet.
    pub fn only(&mut self, packet: &[u64]) -> Result<Rel> {
        packet.iter().enumerate().try_rfold(Rel::ID, |rest, (var, &value)| {
            let test = self.equals(Var(var as u32), value)?;
            self.compose(test, rest)
        })
    }

    /// The values that a variable has in a set, as intervals that may overlap.
    pub fn values(&self, var: Var, set: Rel) -> Vec<(u64, u64)> {
        let (mut pending, mut seen, mut values) = (vec![set], rustc_hash::FxHashSet::default(), Vec::new());
        while let Some(set) = pending.pop() {
            let top = self.top(set).min(var);
            for piece in self.view(set, top).pieces().filter(|piece| !piece.is_empty()) {
                if top == var {
                    values.push((piece.low, piece.high));
                } else if seen.insert(piece.keep) {
                    pending.push(piece.keep);
                }
            }
        }
        values
    }
}
