//! What a packet remembers besides its headers.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::elaborate::Core;
use crate::term::{Interner, LabelId, LocalId, LocalSource, Pred, PredId, Term, TermId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct StateId(u32);

impl StateId {
    /// The state of a packet that has just come from a host, before its first record.
    pub const INITIAL: Self = Self(0);
}

/// One remembered truth value of a temporal formula.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Bit(pub u32);

pub(super) type Labels = SmallVec<[LabelId; 2]>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct State {
    /// The bits that are true, ascending.
    bits: SmallVec<[Bit; 4]>,
    /// The variables that have a value, ascending.
    locals: Vec<(LocalId, u128)>,
    /// Where the packet resumes, ascending. Only a packet on a link has any.
    pub labels: Labels,
}

impl State {
    pub fn bit(&self, bit: Bit) -> bool {
        self.bits.binary_search(&bit).is_ok()
    }

    pub fn true_bits(&self) -> impl Iterator<Item = Bit> + '_ {
        self.bits.iter().copied()
    }

    pub fn set_bit(&mut self, bit: Bit, truth: bool) {
        match (self.bits.binary_search(&bit), truth) {
            (Ok(index), false) => drop(self.bits.remove(index)),
            (Err(index), true) => self.bits.insert(index, bit),
            _ => {}
        }
    }

    /// The state with some of its bits and variables forgotten.
    pub fn without(&self, bits: impl Fn(Bit) -> bool, locals: impl Fn(LocalId) -> bool) -> Self {
        let mut rest = self.clone();
        rest.bits.retain(|bit| !bits(*bit));
        rest.locals.retain(|(local, _)| !locals(*local));
        rest
    }

    pub fn local(&self, local: LocalId) -> Option<u128> {
        self.locals.iter().find(|(id, _)| *id == local).map(|&(_, value)| value)
    }

    pub fn set_local(&mut self, local: LocalId, value: Option<u128>) {
        self.locals.retain(|(id, _)| *id != local);
        self.locals.extend(value.map(|value| (local, value)));
        self.locals.sort_unstable();
    }
}

pub(super) struct States(Interner<State>);

impl States {
    pub fn new() -> Self {
        Self(Interner::from_iter([State::default()]))
    }

    /// The state that `change` makes of this one.
    pub fn changed(&mut self, id: StateId, change: impl FnOnce(&mut State)) -> StateId {
        let mut state = self[id].clone();
        change(&mut state);
        StateId(self.0.insert_full(state).0 as u32)
    }

    pub fn with_labels(&mut self, id: StateId, labels: &[LabelId]) -> StateId {
        if self[id].labels[..] == *labels {
            id
        } else {
            self.changed(id, |state| state.labels = labels.into())
        }
    }
}

impl std::ops::Index<StateId> for States {
    type Output = State;

    fn index(&self, id: StateId) -> &State {
        &self.0[id.0 as usize]
    }
}

/// For each local variable, the values at which the result of some test on it changes.
pub(super) fn local_boundaries(
    core: &Core,
    options: &crate::Options,
    terms: &[TermId],
    preds: &[PredId],
) -> FxHashMap<LocalId, Vec<u128>> {
    let mut boundaries: FxHashMap<LocalId, Vec<u128>> = FxHashMap::default();
    let mut add = |local, low: u128, high: u128| {
        boundaries.entry(local).or_default().extend([low, high.wrapping_add(1)])
    };
    for switch in core.topology.switches.values() {
        switch.ports.iter().for_each(|port| add(LocalId::ARRIVAL, port.0.into(), port.0.into()));
    }
    for port in options.flood_ports.iter().chain(options.live_ports.iter().map(|at| &at.port)) {
        add(LocalId::ARRIVAL, port.0.into(), port.0.into());
    }
    for &pred in preds {
        if let Pred::Local(local, low, high) = core.terms[pred] {
            add(local, low, high);
        }
    }
    let copies = terms.iter().filter_map(|&term| match core.terms[term] {
        Term::SetLocal(to, LocalSource::Local(from)) => Some((from, to)),
        _ => None,
    });
    let copies: Vec<(LocalId, LocalId)> = copies.collect();
    // A test on a copy tells the original's values apart too.
    let mut has_grown = true;
    while std::mem::take(&mut has_grown) {
        for &(from, to) in copies.iter().rev() {
            let inherited = boundaries.get(&to).cloned().unwrap_or_default();
            let own = boundaries.entry(from).or_default();
            let missing: Vec<u128> = inherited.into_iter().filter(|value| !own.contains(value)).collect();
            has_grown |= !missing.is_empty();
            own.extend(missing);
        }
    }
    for values in boundaries.values_mut() {
        values.sort_unstable();
        values.dedup();
    }
    boundaries
}
