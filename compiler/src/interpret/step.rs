//! What terms mean: what each does to the set of copies of one arrival, and to the variables.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::history::{Done, interleave};
use super::truth::{Bound, Locals, Moment, Record, Scene};
use super::watch::{MOST_COPIES, Notes};
use super::{History, Interpreter};
use crate::options::descend;
use crate::tables::{Destination, VariableId};
use crate::term::{LocalId, LocalSource, Side, Term, TermId};
use crate::{Field, Headers, Location};

/// What tells copies apart. A copy's records count only by what can be learnt of them, so that `dup*` ends.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Identity {
    pub headers: Headers,
    pub locals: Locals,
    pub bound: Bound,
    pub memory: Rc<[bool]>,
}

impl Identity {
    pub fn destination(&self) -> Destination {
        Destination::from_value(self.headers.get(Field::Port).unwrap_or(0))
    }
}

/// Each copy, with its newest record.
pub(super) type Copies = BTreeMap<Identity, Option<Rc<Record>>>;

/// What is left to run, last first: terms, each from one of its parts on.
pub(super) type Rest = Vec<(TermId, usize)>;

/// Copies that have reached a link.
pub(super) struct Crossing {
    pub copies: Copies,
    pub to: Location,
    /// What they do there.
    pub rest: Rest,
    /// The writes that came before the link.
    pub writes: Vec<Done>,
}

/// The handling of one arrival.
pub(super) struct Step<'a> {
    pub interpreter: &'a Interpreter<'a>,
    pub history: &'a History,
    pub at: Location,
    pub length: u64,
    pub rest: Rest,
    /// The writes that come before the term that is being run, in the order in which they take effect.
    pub writes: Vec<Done>,
    pub crossings: Vec<Crossing>,
    /// Only a watched run keeps them.
    pub notes: Option<&'a mut Notes>,
}

impl Step<'_> {
    pub fn moment(&self) -> Moment {
        let declared = (0..).map(VariableId).zip(&self.interpreter.core.variables);
        let mut variables: Vec<u64> =
            declared.map(|(id, variable)| self.history.variable(id, variable, self.at.switch)).collect();
        for write in &self.writes {
            let value = &mut variables[write.variable.0 as usize];
            *value = write.change.apply(*value, write.amount);
        }
        Moment { packets: self.history.packets.len(), variables, length: self.length }
    }

    pub fn read<T>(
        &self,
        copy: &Identity,
        newest: &Option<Rc<Record>>,
        read: impl FnOnce(Scene<'_>) -> T,
    ) -> T {
        let Identity { headers, locals, bound, .. } = copy;
        let (core, history, moment) = (self.interpreter.core, self.history, &self.moment());
        let has_recalled = self.notes.as_ref().map(|notes| &notes.has_recalled);
        read(Scene { core, history, moment, headers, locals, bound, newest: newest.as_deref(), has_recalled })
    }

    /// Runs branches that each read the variables as they are now, and joins their copies and their writes.
    pub fn side_by_side<T>(
        &mut self,
        branches: impl IntoIterator<Item = T>,
        mut run: impl FnMut(&mut Self, T) -> Copies,
    ) -> Copies {
        let (before, mut results, mut written) = (self.writes.len(), Copies::new(), Vec::new());
        for branch in branches {
            results.extend(run(self, branch));
            written.extend((self.writes.len() > before).then(|| self.writes.split_off(before)));
        }
        self.writes.extend(interleave(written));
        results
    }

    pub fn resume(&mut self, rest: Rest, mut copies: Copies) -> Copies {
        self.rest = rest;
        while let Some((term, from)) = self.rest.pop() {
            copies = self.apply_from(term, from, copies);
        }
        copies
    }

    pub fn apply(&mut self, term: TermId, copies: Copies) -> Copies {
        if copies.is_empty() {
            copies
        } else {
            descend(|| self.noting(|this| this.apply_from(term, 0, copies)))
        }
    }

    fn apply_from(&mut self, term: TermId, from: usize, mut copies: Copies) -> Copies {
        let Interpreter { core, options, routes, .. } = self.interpreter;
        self.note(core.terms[term].line());
        match core.terms[term] {
            Term::Filter(pred, _) => {
                copies.retain(|copy, newest| self.read(copy, newest, |scene| scene.holds(pred)));
                copies
            }
            Term::Assign(field, value, _) => self.assign(copies, field, |_| Some(value)),
            Term::AssignFrom(field, past, source, _) => {
                self.assign(copies, field, |scene| scene.read(Side { of: Some(past), field: source }))
            }
            Term::SetLocal(local, source) => self.set_local(copies, local, |scene| match source {
                LocalSource::Nothing | LocalSource::Answer(_) => None,
                LocalSource::Constant(value) => Some(value),
                LocalSource::Field(field) => scene.headers.get(field),
                LocalSource::Local(other) => scene.locals.get(&other).copied(),
                LocalSource::Earlier(past, field) => scene.read(Side { of: Some(past), field }),
            }),
            // A variable that is back at its first value is as if it had never been assigned.
            Term::Compute(counter, amount) => self.set_local(copies, counter.id, |scene| {
                Some(scene.amount(amount)).filter(|&value| value != counter.initial).map(u128::from)
            }),
            Term::Write(write) => {
                if let Some((copy, newest)) = copies.first_key_value() {
                    let amount = self.read(copy, newest, |scene| scene.amount(write.amount));
                    self.writes.push(Done {
                        site: write.site,
                        variable: write.variable,
                        change: write.change,
                        amount,
                    });
                }
                copies
            }
            Term::Recall(past, condition, body) => {
                let bound = self.changed(copies, |scene, copy| {
                    copy.bound.extend(scene.latest(past, condition).map(|place| (past.found(), place)));
                });
                let finished = self.apply(body, bound);
                self.changed(finished, |_, copy| copy.bound.retain(|&name, _| name != past.found()))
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
                let mut by_row: BTreeMap<usize, Copies> = BTreeMap::new();
                for (copy, newest) in copies {
                    let row =
                        self.read(&copy, &newest, |scene| rows.iter().position(|row| scene.holds(row.guard)));
                    row.into_iter().for_each(|row| {
                        drop(by_row.entry(row).or_default().insert(copy.clone(), newest.clone()))
                    });
                }
                self.side_by_side(by_row, |this, (row, copies)| {
                    this.noting(|this| {
                        this.note(rows[row].line);
                        this.apply(rows[row].body, copies)
                    })
                })
            }
            Term::Link(from, to, _) => {
                copies.retain(|copy, _| {
                    from.switch == self.at.switch && copy.destination() == Destination::Port(from.port)
                });
                if !copies.is_empty() {
                    self.crossings.push(Crossing {
                        copies,
                        to,
                        rest: self.rest.clone(),
                        writes: self.writes.clone(),
                    });
                }
                Copies::new()
            }
            Term::Flood(_) => {
                let ports = core.topology.flood_ports(self.at.switch, options).into_iter();
                let others = ports.filter(|&port| port != self.at.port);
                others
                    .flat_map(|port| self.assign(copies.clone(), Field::Port, |_| Some(port.0.into())))
                    .collect()
            }
            Term::Route(weight, _) => {
                let port_for = |headers: &Headers| {
                    let mut routes = routes[&weight].at(self.at.switch).iter();
                    let route = routes.find(|route| headers.get(Field::Ip4Dst) == Some(route.0.into()));
                    route.map(|(_, port)| u128::from(port.0))
                };
                copies.retain(|copy, _| port_for(&copy.headers).is_some());
                self.assign(copies, Field::Port, |scene| port_for(scene.headers))
            }
            Term::Network(_) | Term::Ends(_) => unreachable!("a policy that holds these is refused"),
            Term::Fetch(..)
            | Term::Close(..)
            | Term::After(..)
            | Term::RouteAt(..)
            | Term::Output
            | Term::Cross(..)
            | Term::Jump(_)
            | Term::Leave(_) => {
                unreachable!("only the compiler makes these, in its own copy of the terms")
            }
        }
    }

    /// `body*`. Each round runs on the copies of the round before, and sees its writes.
    fn repeat(&mut self, body: TermId, mut copies: Copies) -> Copies {
        let (mut results, mut rounds) = (Copies::new(), BTreeSet::new());
        let may_write = self.interpreter.core.terms.facts(body).has_write;
        while !copies.is_empty() && rounds.insert((self.writes.len(), Vec::from_iter(copies.keys().cloned())))
        {
            results.extend(copies.clone());
            if let Some(notes) = self.notes.as_mut().filter(|_| results.len() > MOST_COPIES) {
                notes.is_cut = true;
                break;
            }
            copies = self.apply(body, copies);
            // The compiler refuses a policy that repeats a write, and this must end on it too.
            let mut sites = BTreeSet::new();
            self.writes.retain(|write| sites.insert(write.site));
            copies.retain(|copy, _| may_write || !results.contains_key(copy));
        }
        results
    }

    pub fn record(&self, copies: Copies) -> Copies {
        let recorded = copies.into_iter().map(|(copy, previous)| {
            let (headers, locals, moment) = (copy.headers, copy.locals.clone(), self.moment());
            let record = Record { headers, locals, moment, previous, known: Default::default() };
            let formulas = self.interpreter.memorable.iter();
            let memory =
                self.read(&copy, &None, |scene| formulas.map(|&pred| scene.held(pred, &record)).collect());
            (Identity { memory, ..copy }, Some(Rc::new(record)))
        });
        recorded.collect()
    }

    fn changed(&self, copies: Copies, change: impl Fn(Scene<'_>, &mut Identity)) -> Copies {
        let each = copies.into_iter().map(|(copy, newest)| {
            let mut changed = copy.clone();
            self.read(&copy, &newest, |scene| change(scene, &mut changed));
            (changed, newest)
        });
        each.collect()
    }

    fn assign(&self, copies: Copies, field: Field, value: impl Fn(Scene<'_>) -> Option<u128>) -> Copies {
        self.changed(copies, |scene, copy| {
            value(scene).into_iter().for_each(|value| copy.headers.assign(field, value))
        })
    }

    fn set_local(&self, copies: Copies, local: LocalId, value: impl Fn(Scene<'_>) -> Option<u128>) -> Copies {
        self.changed(copies, |scene, copy| {
            copy.locals.remove(&local);
            copy.locals.extend(value(scene).map(|value| (local, value)));
        })
    }
}
