//! The writes that come before a point of a step, in the order in which they take effect.

use std::rc::Rc;

use crate::certify::logic::{Cases, Logic, Set, Value};
use crate::interpret::{Done, interleave};

type Sequence = Vec<Done<Value>>;

#[derive(Clone, PartialEq)]
pub(super) struct Writes {
    /// For each variable, its writes in each of some cases that leave nothing out.
    sequences: Vec<Rc<Cases<Sequence>>>,
    /// What those make of each variable.
    pub values: Vec<Value>,
}

impl Writes {
    pub fn new(logic: &Logic<'_>, variables: usize) -> Self {
        let unwritten = Rc::new(vec![(Set::ALL, Vec::new())]);
        let sequences = vec![unwritten; variables];
        Self { sequences, values: (0..variables).map(|index| logic.variable(index)).collect() }
    }

    fn replace(&mut self, logic: &Logic<'_>, variable: usize, cases: Cases<Sequence>) {
        let after = |writes: &Sequence| {
            writes
                .iter()
                .fold(logic.variable(variable), |old, write| logic.changed(old, write.change, write.amount))
        };
        self.values[variable] = logic.by_cases(cases.iter().map(|(set, writes)| (*set, after(writes))));
        self.sequences[variable] = Rc::new(cases);
    }

    /// Runs a write in `set`, and gives where it has run already.
    pub fn push(&mut self, logic: &Logic<'_>, set: Set, write: Done<Value>) -> Set {
        let variable = write.variable.0 as usize;
        let mut cases = self.sequences[variable].to_vec();
        let has_it = |writes: &Sequence| writes.iter().any(|other| other.site == write.site);
        let done = logic.any(cases.iter().filter(|(_, writes)| has_it(writes)).map(|&(set, _)| set));
        logic.split(
            &mut cases,
            |writes| if has_it(writes) { Set::NONE } else { set },
            |writes| writes.push(write),
        );
        self.replace(logic, variable, cases);
        logic.and(done, set)
    }

    /// Adds the writes of branches that each began with these.
    pub fn join(&mut self, logic: &Logic<'_>, branches: &[Self]) {
        for variable in 0..self.values.len() {
            let before = self.sequences[variable].clone();
            let afters = branches.iter().map(|branch| &branch.sequences[variable]);
            let afters = Vec::from_iter(afters.filter(|after| !Rc::ptr_eq(after, &before)));
            if afters.is_empty() {
                continue;
            }
            let mut joined = Vec::new();
            for (set, earlier) in before.iter() {
                let mut cases: Cases<Vec<Sequence>> = vec![(*set, Vec::new())];
                for (set, writes) in afters.iter().flat_map(|after| after.iter()) {
                    if let Some(own @ [_, ..]) = writes.strip_prefix(&earlier[..]) {
                        logic.split(&mut cases, |_| *set, |sides| sides.push(own.to_vec()));
                    }
                }
                joined.extend(
                    cases.into_iter().map(|(set, sides)| (set, [&earlier[..], &interleave(sides)].concat())),
                );
            }
            self.replace(logic, variable, joined);
        }
    }
}
