//! What each term does to the copies of an unknown arrival. It follows `interpret::step`, arm by arm.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::truth::Scene;
use super::writes::Writes;
use super::{Copy, Crossing, Past, Rest, Source};
use crate::certify::logic::{Cases, Fields, Reading, Set, Value};
use crate::interpret::Done;
use crate::options::descend;
use crate::term::{LocalId, LocalSource, Pred, Side, Term, TermId, Write};
use crate::{Field, Location, Operator, SwitchId};

/// How many rounds a `*` may take, and how many of those may search for something new.
const MOST_ROUNDS: usize = 1 << 16;
const MOST_SEARCHING_ROUNDS: usize = 16;

/// Each copy, and the arrivals that have it.
pub(super) type Copies = BTreeMap<Copy, Set>;

pub(super) struct Step<'a, 'b> {
    pub source: &'a Source<'b>,
    pub switch: SwitchId,
    pub arrival: Fields,
    pub rest: Rest,
    pub writes: Writes,
    pub crossings: Vec<Crossing>,
    /// Where a write is repeated or is brought two values, which the language refuses.
    pub clashes: Set,
}

impl<'b> Step<'_, 'b> {
    fn scene<'a>(&'a self, copy: &'a Copy) -> Scene<'a, 'b> {
        Scene::new(self.source, copy, &self.writes.values)
    }

    /// Replaces each copy by others, each in some of its set.
    fn each(&self, copies: Copies, change: impl Fn(&Copy) -> Cases<Copy>) -> Copies {
        let (logic, mut results) = (self.source.logic, Copies::new());
        for (copy, set) in copies {
            for (within, changed) in change(&copy) {
                logic.add(&mut results, changed, logic.and(set, within));
            }
        }
        results
    }

    fn keep(&self, mut copies: Copies, test: impl Fn(&Copy) -> Set) -> Copies {
        copies.retain(|copy, set| {
            *set = self.source.logic.and(*set, test(copy));
            !set.is_empty()
        });
        copies
    }

    fn assigned(&self, copy: &Copy, field: Field, to: Reading) -> Cases<Copy> {
        let each = self.source.logic.assign(copy.fields, field, to).into_iter();
        each.map(|(set, fields)| (set, Copy { fields, ..copy.clone() })).collect()
    }

    pub fn side_by_side<T>(
        &mut self,
        branches: impl IntoIterator<Item = T>,
        mut run: impl FnMut(&mut Self, T) -> Copies,
    ) -> Copies {
        let (logic, before) = (self.source.logic, self.writes.clone());
        let (mut results, mut written) = (Copies::new(), Vec::new());
        for branch in branches {
            run(self, branch).into_iter().for_each(|(copy, set)| logic.add(&mut results, copy, set));
            if self.writes != before {
                written.push(std::mem::replace(&mut self.writes, before.clone()));
            }
        }
        self.writes = before;
        self.writes.join(logic, &written);
        results
    }

    pub fn resume(&mut self, rest: Rest, mut copies: Copies) -> Copies {
        self.rest = rest;
        while let Some((term, from)) = self.rest.pop() {
            copies = self.apply_from(term, from, copies);
        }
        copies
    }

    fn apply(&mut self, term: TermId, copies: Copies) -> Copies {
        if copies.is_empty() || self.source.logic.check().is_err() {
            return Copies::new();
        }
        descend(|| self.apply_from(term, 0, copies))
    }

    fn apply_from(&mut self, term: TermId, from: usize, mut copies: Copies) -> Copies {
        let source @ Source { core, logic, .. } = self.source;
        match core.terms[term] {
            Term::Filter(pred, _) => self.keep(copies, |copy| self.scene(copy).holds(pred)),
            Term::Assign(field, value, _) => {
                self.each(copies, |copy| self.assigned(copy, field, logic.constant(value).always()))
            }
            Term::AssignFrom(field, past, from, _) => self.each(copies, |copy| {
                self.assigned(copy, field, self.scene(copy).read(Side { of: Some(past), field: from }))
            }),
            Term::SetLocal(local, from) => self.each(copies, |copy| self.with_local(copy, local, from)),
            Term::Compute(counter, amount) => self.each(copies, |copy| {
                let ceiling = source.survey.ceiling(counter);
                let each =
                    logic.cases(self.scene(copy).amount(amount)).into_iter().map(|(set, mut value)| {
                        if ceiling == 0 || logic.as_constant(value).is_some() {
                            value = logic.apply(Operator::Min, value, logic.constant(ceiling));
                        }
                        let mut copy = copy.clone();
                        copy.past.counters.insert(counter, value);
                        if logic.as_constant(value) == Some(counter.initial.min(ceiling).into()) {
                            copy.past.counters.remove(&counter);
                        }
                        (set, copy)
                    });
                each.collect()
            }),
            Term::Write(write) => {
                self.write(write, &copies);
                copies
            }
            Term::Recall(past, condition, body) => {
                let bound = self.each(copies, |copy| {
                    let mut bound = copy.clone();
                    bound.found.insert(past.found(), self.scene(copy).latest(past, condition));
                    vec![(Set::ALL, bound)]
                });
                let finished = self.apply(body, bound);
                self.each(finished, |copy| {
                    let mut free = copy.clone();
                    free.found.remove(&past.found());
                    vec![(Set::ALL, free)]
                })
            }
            Term::Dup => self.record(copies),
            Term::Slice(inner) => self.apply(inner, copies),
            Term::Union(ref parts) => {
                self.side_by_side(&parts[..], |this, &part| this.apply(part, copies.clone()))
            }
            Term::Seq(ref parts) => {
                for (index, &part) in parts.iter().enumerate().skip(from) {
                    self.rest.push((term, index + 1));
                    copies = self.apply(part, copies);
                    self.rest.pop();
                }
                copies
            }
            Term::Star(body) => {
                self.rest.push((term, 0));
                let results = self.repeat(body, copies);
                self.rest.pop();
                results
            }
            Term::First(ref rows) => {
                let mut by_body: BTreeMap<TermId, Copies> = BTreeMap::new();
                for (copy, set) in copies {
                    for &(wins, body) in source.winners(term, rows, &copy, &self.scene(&copy)).iter() {
                        logic.add(by_body.entry(body).or_default(), copy.clone(), logic.and(set, wins));
                    }
                }
                self.side_by_side(by_body, |this, (body, copies)| this.apply(body, copies))
            }
            Term::Link(from, to, _) => {
                if from.switch == self.switch {
                    self.cross(&copies, from, Some((to, self.rest.clone())));
                }
                Copies::new()
            }
            Term::Flood(_) => {
                let ports = core.topology.flood_ports(self.switch, source.options);
                let ways = ports.iter().map(|port| (!logic.is(self.arrival[Field::Port], port.0), port.0));
                let ways = Vec::from_iter(ways);
                self.each(copies, |copy| self.sent_to(copy, &ways))
            }
            Term::Route(weight, _) => self.each(copies, |copy| {
                self.sent_to(copy, &source.routes(self.switch, weight, copy.fields[Field::Ip4Dst]))
            }),
            _ => unreachable!("a policy has no such term; only checks and the compiler's own terms do"),
        }
    }

    fn sent_to(&self, copy: &Copy, ports: &[(Set, u32)]) -> Cases<Copy> {
        let each = ports.iter().map(|&(set, port)| {
            let mut copy = copy.clone();
            copy.fields[Field::Port] = self.source.logic.constant(port);
            (set, copy)
        });
        each.collect()
    }

    /// A local variable is only ever tested against ranges, so it keeps just the start of its range.
    fn with_local(&self, copy: &Copy, local: LocalId, from: LocalSource) -> Cases<Copy> {
        let (logic, starts) = (self.source.logic, self.source.survey.starts(local));
        let constant = |&value: &u128| logic.constant(value).always();
        let Reading { present, value } = match from {
            LocalSource::Nothing | LocalSource::Answer(_) => Reading::MISSING,
            LocalSource::Constant(value) => constant(&value),
            LocalSource::Field(field) => logic.read(&copy.fields, field),
            LocalSource::Local(other) => copy.past.locals.get(&other).map_or(Reading::MISSING, constant),
            LocalSource::Earlier(past, field) => self.scene(copy).read(Side { of: Some(past), field }),
        };
        let ranges = logic.cases(logic.range_start(value, &starts)).into_iter();
        let values = ranges.map(|(set, start)| (logic.and(set, present), logic.as_constant(start)));
        let each = values.chain([(!present, None)]).map(|(set, value)| {
            let mut copy = copy.clone();
            copy.past.locals.remove(&local);
            copy.past.locals.extend(value.map(|value| (local, value)));
            (set, copy)
        });
        each.collect()
    }

    fn write(&mut self, Write { site, variable, change, amount, .. }: Write, copies: &Copies) {
        let (logic, mut amounts) = (self.source.logic, BTreeMap::new());
        copies.iter().for_each(|(copy, &set)| logic.add(&mut amounts, self.scene(copy).amount(amount), set));
        let (mut reached, mut cases) = (Set::NONE, Cases::<Value>::new());
        for (amount, set) in amounts {
            for &(other, first) in cases.iter().filter(|(other, _)| logic.meets(set, *other)) {
                self.clashes = logic.or(self.clashes, logic.all([set, other, !logic.equal(amount, first)]));
            }
            cases.push((logic.and(set, !reached), amount));
            reached = logic.or(reached, set);
        }
        for (set, amount) in cases {
            let repeated = self.writes.push(logic, set, Done { site, variable, change, amount });
            self.clashes = logic.or(self.clashes, repeated);
        }
    }

    /// `body*`. Each round runs on the copies of the round before, and sees its writes.
    fn repeat(&mut self, body: TermId, mut copies: Copies) -> Copies {
        let Source { core, logic, .. } = self.source;
        let (mut results, mut since_write) = (Copies::new(), BTreeSet::new());
        let (may_write, mut searching_rounds) = (core.terms.facts(body).has_write, 0);
        for round in 0.. {
            if copies.is_empty() || may_write && !since_write.insert(copies.clone()) {
                break;
            }
            if round == MOST_ROUNDS || searching_rounds == MOST_SEARCHING_ROUNDS {
                logic.stop("a loop in the policy does not settle");
            }
            copies.iter().for_each(|(copy, &set)| logic.add(&mut results, copy.clone(), set));
            let (writes, searches) = (self.writes.clone(), logic.search_count());
            copies = self.apply(body, copies);
            searching_rounds += usize::from(logic.search_count() > searches);
            if self.writes != writes {
                since_write.clear();
            }
            if !may_write {
                copies = self.keep(copies, |copy| !self.among(copy, &results));
            }
        }
        results
    }

    /// Where a copy is one of these, though its packet variables may be written otherwise.
    fn among(&self, copy: &Copy, others: &Copies) -> Set {
        let logic = self.source.logic;
        if copy.past.counters.values().all(|&value| logic.as_constant(value).is_some()) {
            return others.get(copy).copied().unwrap_or(Set::NONE);
        }
        let alike =
            others.iter().filter(|(other, _)| (other.fields, &other.found) == (copy.fields, &copy.found));
        logic.any(alike.map(|(other, &set)| logic.and(set, copy.past.same(&other.past, logic))))
    }

    pub fn record(&self, copies: Copies) -> Copies {
        let Source { core, logic, survey, .. } = self.source;
        let mut results = Copies::new();
        for (old, set) in copies {
            let blank = Past { memory: Vec::new(), ..old.past.clone() };
            let mut cases = vec![(set, Copy { fields: old.fields, past: blank, found: BTreeMap::new() })];
            for &pred in &survey.memorable {
                let holds = |new: &Copy| match core.terms[pred] {
                    Pred::Last(inner) => Set::of(old.past.remembers(inner)),
                    Pred::Since(kept, began) if old.past.remembers(pred) => {
                        logic.any([kept, began].into_iter().map(|part| self.scene(new).holds(part)))
                    }
                    Pred::Since(_, began) => self.scene(new).holds(began),
                    _ => self.scene(new).holds(pred),
                };
                logic.split(&mut cases, holds, |new| new.past.memory.push(pred));
            }
            for (set, new) in cases {
                logic.add(&mut results, Copy { found: old.found.clone(), ..new }, set);
            }
        }
        results
    }

    /// Takes the copies that are at a link through its block, and onto the wire.
    pub fn cross(&mut self, copies: &Copies, from: Location, resumes: Option<(Location, Rest)>) {
        let Source { core, logic, .. } = self.source;
        let mut there = Copies::new();
        for (copy, &set) in copies {
            let set = logic.and(set, logic.is(copy.fields[Field::Port], from.port.0));
            if !set.is_empty() {
                self.sent_to(copy, &[(set, from.port.0)])
                    .into_iter()
                    .for_each(|(set, copy)| logic.add(&mut there, copy, set));
            }
        }
        let resumes = resumes.map(Rc::new);
        for (Copy { fields, past, .. }, set) in self.apply(core.topology.block(from), self.record(there)) {
            let (port, fields, resumes) = (from.port, logic.written(fields), resumes.clone());
            self.crossings.push(Crossing { port, fields, past, resumes, set });
        }
    }
}
