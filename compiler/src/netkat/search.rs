//! The forward and backward algorithms, which push sets of packets through an automaton.

use rustc_hash::FxHashMap;

use super::{Engine, Expr, Rel, Result, Var};
use crate::term::Interner;

/// A change from outside the term: once a member of `when` has been recorded, these variables may hold anything.
pub(crate) struct Jump {
    pub when: Rel,
    pub forgets: Vec<Var>,
}

/// One way through a term. A packet is a value for each variable.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Trace {
    pub input: Vec<u64>,
    /// The packet at each `dup`, and the one that goes on from there. They differ only by a [`Jump`].
    pub records: Vec<(Vec<u64>, Vec<u64>)>,
    pub output: Vec<u64>,
}

/// The packets with which each state is first reached after some number of records.
type Layer = Vec<(Expr, Rel)>;

/// Every packet with which each state has been reached.
type Visited = FxHashMap<Expr, Rel>;

impl Engine<'_> {
    /// A trace of a term from one of `inputs`, with as few records as any. Its values are near those in `liked`.
    pub fn shortest(
        &mut self,
        expr: Expr,
        inputs: Rel,
        jumps: &[Jump],
        liked: &[u64],
    ) -> Result<Option<Trace>> {
        let (mut layer, mut visited) = (vec![(expr, inputs)], Visited::from_iter([(expr, inputs)]));
        let mut earlier = Vec::new();
        while !layer.is_empty() {
            for &(state, packets) in &layer {
                let rel = self.output(state)?;
                let finishing = self.compose(packets, rel)?;
                if !finishing.is_empty() {
                    return self.retrace(&earlier, state, finishing, jumps, liked).map(Some);
                }
            }
            let next = self.advance(&layer, &mut visited, jumps)?;
            self.hold(size_of_val(&layer[..]))?;
            earlier.push(std::mem::replace(&mut layer, next));
        }
        Ok(None)
    }

    /// Whether a term has a trace, in which nothing jumps.
    pub fn accepts(&mut self, expr: Expr, trace: &Trace) -> Result<bool> {
        let (mut states, mut current) = (vec![expr], self.only(&trace.input)?);
        for (recorded, _) in &trace.records {
            let (recorded, mut reached) = (self.only(recorded)?, Interner::default());
            for state in states {
                for &(next, rel) in self.transitions(state)?.iter() {
                    reached.extend(self.relates(current, rel, recorded)?.then_some(next));
                }
            }
            (states, current) = (Vec::from_iter(reached), recorded);
        }
        let outputs = states.into_iter().map(|state| self.output(state)).collect::<Result<Vec<_>>>()?;
        let (rel, last) = (self.union_all(outputs)?, self.only(&trace.output)?);
        self.relates(current, rel, last)
    }

    fn relates(&mut self, inputs: Rel, rel: Rel, outputs: Rel) -> Result<bool> {
        let reached = self.image(inputs, rel)?;
        Ok(!self.and(reached, outputs)?.is_empty())
    }

    /// The last packets of a term's traces.
    pub fn forward(&mut self, expr: Expr) -> Result<Rel> {
        let mut outputs = Vec::new();
        for (state, packets) in self.visit(expr, Rel::ID, &[])? {
            let rel = self.output(state)?;
            outputs.push(self.image(packets, rel)?);
        }
        self.union_all(outputs)
    }

    /// The inputs, and every packet that a term records on them, whether or not it then finishes.
    pub fn recorded(&mut self, expr: Expr, inputs: Rel, jumps: &[Jump]) -> Result<Rel> {
        let visited = self.visit(expr, inputs, jumps)?;
        self.union_all(visited.into_values())
    }

    fn visit(&mut self, expr: Expr, inputs: Rel, jumps: &[Jump]) -> Result<Visited> {
        let (mut layer, mut visited) = (vec![(expr, inputs)], Visited::from_iter([(expr, inputs)]));
        while !layer.is_empty() {
            layer = self.advance(&layer, &mut visited, jumps)?;
        }
        Ok(visited)
    }

    fn advance(&mut self, layer: &Layer, visited: &mut Visited, jumps: &[Jump]) -> Result<Layer> {
        let mut arrivals = Vec::new();
        for &(state, packets) in layer {
            let transitions = self.transitions(state)?;
            self.spend(1 + transitions.len())?;
            for &(next, rel) in transitions.iter() {
                arrivals.extend(Some((next, self.image(packets, rel)?)).filter(|(_, set)| !set.is_empty()));
            }
        }
        arrivals.sort_unstable();
        let mut next = Layer::new();
        for group in arrivals.chunk_by(|a, b| a.0 == b.0) {
            let arrived = self.union_all(group.iter().map(|&(_, packets)| packets))?;
            let arrived = self.jump(arrived, jumps)?;
            let known = visited.entry(group[0].0).or_insert(Rel::EMPTY);
            let fresh = self.minus(arrived, *known)?;
            if !fresh.is_empty() {
                *known = self.union(*known, fresh)?;
                next.push((group[0].0, fresh));
            }
        }
        Ok(next)
    }

    /// The packets, and all that a jump can make of them. A jump can also be undone by one.
    fn jump(&mut self, packets: Rel, jumps: &[Jump]) -> Result<Rel> {
        jumps.iter().try_fold(packets, |all, jump| {
            let jumping = self.and(packets, jump.when)?;
            let landed = jump.forgets.iter().try_fold(jumping, |set, &var| self.exists(var, set))?;
            self.union(all, landed)
        })
    }

    /// Walks back through the layers, from a state that has an output, choosing one packet in each.
    fn retrace(
        &mut self,
        earlier: &[Layer],
        mut state: Expr,
        finishing: Rel,
        jumps: &[Jump],
        liked: &[u64],
    ) -> Result<Trace> {
        let lasts = self.preimage(finishing, Rel::ID)?;
        let mut packet = self.pick(lasts, liked);
        let outputs = self.only(&packet).and_then(|last| self.image(last, finishing))?;
        let (output, mut records) = (self.pick(outputs, &packet), Vec::new());
        for layer in earlier.iter().rev() {
            let sources = self.only(&packet).and_then(|resumed| self.jump(resumed, jumps))?;
            for &(before, packets) in layer {
                let transitions = self.transitions(before)?;
                let Some(&(_, rel)) = transitions.iter().find(|&&(next, _)| next == state) else { continue };
                let inputs = self.preimage(rel, sources).and_then(|inputs| self.and(inputs, packets))?;
                if !inputs.is_empty() {
                    let input = self.pick(inputs, liked);
                    let recorded = self.only(&input).and_then(|input| self.image(input, rel))?;
                    let recorded = self.and(recorded, sources)?;
                    records.push((self.pick(recorded, &packet), packet));
                    (state, packet) = (before, input);
                    break;
                }
            }
        }
        records.reverse();
        Ok(Trace { input: packet, records, output })
    }

    /// The first packets of a term's traces.
    pub fn backward(&mut self, expr: Expr) -> Result<Rel> {
        let states = self.states(expr)?;
        let outputs =
            states.iter().map(|&state| self.output(state).and_then(|rel| self.preimage(rel, Rel::ID)));
        let finishing = outputs.collect::<Result<Vec<_>>>()?;
        self.settle(&states, &finishing, finishing.clone())
    }

    /// The packets on which a term can go on recording for ever.
    pub fn endless(&mut self, expr: Expr) -> Result<Rel> {
        let states = self.states(expr)?;
        self.settle(&states, &vec![Rel::EMPTY; states.len()], vec![Rel::ID; states.len()])
    }

    /// Makes each state's set its `base` and what leads into the next states' sets, until none changes. Gives the first.
    fn settle(&mut self, states: &Interner<Expr>, base: &[Rel], mut sets: Vec<Rel>) -> Result<Rel> {
        let mut sources = vec![Vec::new(); states.len()];
        for (index, &state) in states.iter().enumerate() {
            for (next, _) in self.transitions(state)?.iter() {
                states.get_index_of(next).into_iter().for_each(|next| sources[next].push(index));
            }
        }
        let mut pending: Interner<usize> = (0..states.len()).collect();
        while let Some(index) = pending.pop() {
            let mut parts = vec![base[index]];
            for &(next, rel) in self.transitions(states[index])?.iter() {
                parts.push(
                    self.preimage(rel, states.get_index_of(&next).map_or(Rel::EMPTY, |next| sets[next]))?,
                );
            }
            self.spend(parts.len())?;
            let set = self.union_all(parts)?;
            if set != std::mem::replace(&mut sets[index], set) {
                pending.extend(&sources[index]);
            }
        }
        Ok(sets[0])
    }

    /// A term's automaton: itself, and then every state that transitions lead to.
    pub fn states(&mut self, expr: Expr) -> Result<Interner<Expr>> {
        let (mut states, mut done) = (Interner::from_iter([expr]), 0);
        while let Some(&state) = states.get_index(done) {
            states.extend(self.transitions(state)?.iter().map(|&(next, _)| next));
            done += 1;
        }
        Ok(states)
    }
}
