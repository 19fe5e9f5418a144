//! What terms do to copies that each exist under a condition.

use std::collections::BTreeMap;

use super::Encoder;
use super::circuit::{Bit, Word};
use super::packet::Slot;
use super::truth::Copy;
use crate::check::Undecided;
use crate::options::descend;
use crate::term::{LocalSource, Side, Term, TermId};
use crate::topology::Routes;
use crate::{Field, Location, SwitchId};

const MOST_ROUNDS: usize = 32;

/// Each copy, with the condition under which it exists.
pub(super) type Copies = BTreeMap<Copy, Bit>;

/// What is left to run, last first: terms, each from one of its parts on.
pub(super) type Rest = Vec<(TermId, usize)>;

/// The handling of one arrival.
pub(super) struct Step {
    pub switch: SwitchId,
    pub arrival_port: Slot,
    pub rest: Rest,
    /// The copies that have reached a link of the policy, its two ends, and what they do beyond it.
    pub crossings: Vec<(Copies, Location, Location, Rest)>,
}

type Outcome = Result<Copies, Undecided>;

impl Encoder<'_> {
    pub fn add(&mut self, copies: &mut Copies, copy: Copy, exists: Bit) {
        if exists != Bit::FALSE {
            let known = copies.entry(copy).or_insert(Bit::FALSE);
            *known = self.circuit.any([*known, exists]);
        }
    }

    fn join(&mut self, copies: &mut Copies, more: Copies) {
        more.into_iter().for_each(|(copy, exists)| self.add(copies, copy, exists));
    }

    /// Changes each copy, and keeps it under the condition that `change` gives.
    pub fn each(
        &mut self,
        copies: Copies,
        mut change: impl FnMut(&mut Self, &mut Copy) -> Result<Bit, Undecided>,
    ) -> Outcome {
        let mut changed = Copies::new();
        for (mut copy, exists) in copies {
            let stays = change(self, &mut copy)?;
            let exists = self.circuit.all([exists, stays]);
            self.add(&mut changed, copy, exists);
        }
        Ok(changed)
    }

    pub fn record(&mut self, copies: Copies) -> Outcome {
        self.each(copies, |this, copy| {
            this.recorded(copy).map(|recorded| *copy = recorded).map(|()| Bit::TRUE)
        })
    }

    fn assign(&mut self, copy: &mut Copy, field: Field, value: &Slot) -> Bit {
        let word = self.circuit.choose_word(value.has, &value.word, &copy.fields[field].word);
        copy.fields = copy.fields.with(field, Slot { has: copy.fields[field].has, word });
        Bit::TRUE
    }

    pub fn resume(&mut self, rest: Rest, mut copies: Copies, step: &mut Step) -> Outcome {
        step.rest = rest;
        while let Some((term, from)) = step.rest.pop() {
            copies = self.apply_from(term, from, copies, step)?;
        }
        Ok(copies)
    }

    pub fn apply(&mut self, term: TermId, copies: Copies, step: &mut Step) -> Outcome {
        if copies.is_empty() { Ok(copies) } else { descend(|| self.apply_from(term, 0, copies, step)) }
    }

    fn apply_from(&mut self, term: TermId, from: usize, mut copies: Copies, step: &mut Step) -> Outcome {
        self.circuit.poll()?;
        let (core, mut results) = (self.cx.core, Copies::new());
        match core.terms[term] {
            Term::Filter(pred, _) => return self.each(copies, |this, copy| this.truth(pred, copy)),
            Term::Assign(field, value, _) => {
                return self
                    .each(copies, |this, copy| Ok(this.assign(copy, field, &Slot::known(Some(value)))));
            }
            Term::AssignFrom(field, past, source, _) => {
                let source = Side { of: Some(past), field: source };
                return self.each(copies, |this, copy| Ok(this.assign(copy, field, &copy.read(source))));
            }
            Term::SetLocal(local, source) => {
                return self.each(copies, |_, copy| {
                    let value = match source {
                        LocalSource::Nothing | LocalSource::Answer(_) => None,
                        LocalSource::Constant(value) => Some(Slot::known(Some(value))),
                        LocalSource::Field(field) => Some(copy.fields[field].clone()),
                        LocalSource::Local(other) => copy.locals.get(&other).cloned(),
                        LocalSource::Earlier(past, field) => Some(copy.read(Side { of: Some(past), field })),
                    };
                    copy.locals.remove(&local);
                    copy.locals.extend(value.map(|value| (local, value)));
                    Ok(Bit::TRUE)
                });
            }
            Term::Compute(counter, amount) => {
                return self.each(copies, |this, copy| {
                    copy.counters.insert(counter.id, this.amount(amount, copy));
                    Ok(Bit::TRUE)
                });
            }
            Term::Write(_) => return Ok(copies),
            Term::Recall(past, condition, body) => {
                let bound = self.each(copies, |this, copy| {
                    let (_, found) = this.latest(past, condition, copy, true)?;
                    copy.bound.insert(past.found(), found);
                    Ok(Bit::TRUE)
                })?;
                let finished = self.apply(body, bound, step)?;
                return self.each(finished, |_, copy| {
                    copy.bound.remove(&past.found());
                    Ok(Bit::TRUE)
                });
            }
            Term::Dup => return self.record(copies),
            Term::Slice(inner) => return self.apply(inner, copies, step),
            Term::Union(ref parts) => {
                for &part in parts.iter() {
                    let more = self.apply(part, copies.clone(), step)?;
                    self.join(&mut results, more);
                }
            }
            Term::Seq(ref parts) => {
                for (index, &part) in parts.iter().enumerate().skip(from) {
                    step.rest.push((term, index + 1));
                    copies = self.apply(part, copies, step)?;
                    step.rest.pop();
                }
                return Ok(copies);
            }
            Term::Star(body) => {
                step.rest.push((term, 0));
                results = self.repeat(body, copies, step)?;
                step.rest.pop();
            }
            Term::First(ref rows) => {
                for row in rows.iter() {
                    let mut taken = Copies::new();

                    for (copy, exists) in &mut copies {
                        let matches = self.truth(row.guard, copy)?;
                        taken.insert(copy.clone(), self.circuit.all([*exists, matches]));
                        *exists = self.circuit.all([*exists, !matches]);
                    }
                    taken.retain(|_, exists| *exists != Bit::FALSE);
                    copies.retain(|_, exists| *exists != Bit::FALSE);
                    let more = self.apply(row.body, taken, step)?;
                    self.join(&mut results, more);
                }
            }
            Term::Link(start, end, _) if start.switch == step.switch => {
                let there = self.each(copies, |this, copy| {
                    Ok(this.circuit.is(&copy.fields[Field::Port], start.port.0.into()))
                })?;
                step.crossings.push((there, start, end, step.rest.clone()));
            }
            Term::Link(..) => {}
            Term::Flood(_) => {
                for port in core.topology.flood_ports(step.switch, self.cx.options) {
                    let came_from_it = self.circuit.is(&step.arrival_port, port.0.into());
                    let more = self.sent(copies.clone(), port.0, |_, _| !came_from_it)?;
                    self.join(&mut results, more);
                }
            }
            Term::Route(weight, _) => {
                let routes = self
                    .routes
                    .entry(weight)
                    .or_insert_with(|| Routes::new(&core.topology, &core.terms, weight));
                for (address, port) in routes.at(step.switch).to_vec() {
                    let is_for_it = |this: &mut Self, copy: &Copy| {
                        this.circuit.is(&copy.fields[Field::Ip4Dst], address.into())
                    };
                    let more = self.sent(copies.clone(), port.0, is_for_it)?;
                    self.join(&mut results, more);
                }
            }
            _ => return Err(Undecided::new("the policy has a term that no switch can run")),
        }
        Ok(results)
    }

    /// The copies that pass a test, with this port.
    pub fn sent(&mut self, copies: Copies, port: u32, test: impl Fn(&mut Self, &Copy) -> Bit) -> Outcome {
        self.each(copies, |this, copy| {
            let passes = test(this, copy);
            copy.fields =
                copy.fields.with(Field::Port, Slot { has: Bit::TRUE, word: Word::constant(port.into()) });
            Ok(passes)
        })
    }

    /// `body*`, until a round can bring no copy that the earlier ones do not.
    fn repeat(&mut self, body: TermId, mut copies: Copies, step: &mut Step) -> Outcome {
        let mut results = Copies::new();
        for _ in 0..MOST_ROUNDS {
            self.join(&mut results, copies.clone());
            let next = self.apply(body, std::mem::take(&mut copies), step)?;
            for (copy, exists) in next {
                let known: Vec<Bit> = results
                    .iter()
                    .map(|(other, &exists)| {
                        let is_same = self.same(&copy, other);
                        self.circuit.all([exists, is_same])
                    })
                    .collect();
                let is_known = self.circuit.any(known);
                if self.circuit.probe(&[exists, !is_known])? {
                    copies.insert(copy, exists);
                }
            }
            if copies.is_empty() {
                return Ok(results);
            }
        }
        Err(Undecided::new(format!("a loop in one switch goes on for more than {MOST_ROUNDS} rounds")))
    }

    /// Whether two copies are equal in all that they have.
    pub fn same(&mut self, a: &Copy, b: &Copy) -> Bit {
        if a.counters != b.counters || a.bound != b.bound || !a.locals.keys().eq(b.locals.keys()) {
            return Bit::FALSE;
        }
        let fields = Field::ALL.iter().map(|&field| (&a.fields[field], &b.fields[field]));
        let mut each = Vec::new();
        for (a, b) in fields.chain(a.locals.values().zip(b.locals.values())).filter(|(a, b)| a != b) {
            let is_equal = self.circuit.equal(&a.word, &b.word);
            let has_it = self.circuit.all([b.has, is_equal]);
            each.push(self.circuit.choose(a.has, has_it, !b.has));
        }
        for (a, b) in a.records.values().zip(b.records.values()) {
            each.extend([(a.0, b.0), (a.1, b.1)].map(|(a, b)| self.circuit.choose(a, b, !b)));
        }
        self.circuit.all(each)
    }
}
