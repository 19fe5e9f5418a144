//! Finds values that meet all that a guess requires, by mending the model's assignment one fault at a time.
//!
//! A requirement that the assignment breaks gives some literals that hold now and between them break it. One of
//! those must go, and each choice is tried. So a million stored keys, or ten thousand rules, cost nothing until
//! the assignment runs into one.

use std::collections::BTreeSet;

use super::guess::{Guess, Lookup, Stored};
use super::logic::{Among, Atom, Bindings, Fields, Formula, Literal, Number, ReadId, Term, World, matching};
use super::model::Model;
use super::questions::{Candidate, instance};
use super::{Inquiry, Work};
use crate::options::descend;
use crate::state::Row;
use crate::tables::{Condition, Operand, SearchId, Test};
use crate::{Field, Pattern};

/// A part of why a formula holds in an assignment, or of why it does not.
#[derive(Clone, Copy)]
pub enum Reason {
    Literal(Literal),
    /// A key has just the rows that it has.
    Read(ReadId),
}

/// Something that the assignment gets wrong.
enum Fault {
    /// These literals cannot all stay.
    Literals(Vec<Literal>),
    /// These literals make a look-up match a rule of another class, unless it is given an earlier rule.
    Rule { literals: Vec<Literal>, lookup: usize, rule: usize },
    /// A stored row must be chosen from those with its key.
    Unchosen { stored: usize, rows: Vec<Row> },
}

impl Fault {
    /// About how many ways there are to mend it.
    fn breadth(&self) -> usize {
        match self {
            Self::Literals(literals) => literals.len(),
            Self::Rule { literals, .. } => literals.len() + 2,
            Self::Unchosen { rows, .. } => rows.len(),
        }
    }
}

fn unsettled(model: &Model, literals: impl IntoIterator<Item = Literal>) -> Vec<Literal> {
    literals.into_iter().filter(|literal| model.decides(literal.atom).is_none()).collect()
}

impl Inquiry<'_> {
    /// The guess, unless it cannot be met even if stored rows whose keys are open are as it needs them.
    pub fn viable(&self, mut guess: Guess) -> Option<Guess> {
        if !guess.is_checked {
            let solved = self.mend(guess.clone(), false);
            // The next check then has only to mend what is new.
            guess.model.adopt(&solved?.model);
            guess.is_checked = true;
        }
        Some(guess)
    }

    /// The guess with an assignment that meets it, if there is one.
    pub fn solve(&self, guess: Guess) -> Option<Guess> {
        let mut guess = self.viable(guess)?;
        guess.model.scatter(self.work)?;
        self.mend(guess, true)
    }

    fn mend(&self, mut guess: Guess, scans: bool) -> Option<Guess> {
        self.work.spend(Work::BRANCH).then_some(())?;
        let next = |guess| descend(|| self.mend(guess, scans));
        let (literals, wrong_rule) = match self.narrowest_fault(&guess) {
            Some(Fault::Literals(literals)) => (literals, None),
            Some(Fault::Rule { literals, lookup, rule }) => (literals, Some((lookup, rule))),
            Some(Fault::Unchosen { stored, rows }) => {
                return (0..rows.len())
                    .find_map(|age| next(self.choose_row(&guess, stored, &rows[..=age])?));
            }
            None => {
                let unchosen = guess.stored.iter().find(|stored| scans && stored.read.is_none());
                let Some(stored) = unchosen else { return Some(guess) };
                return self.choose_key(&guess, stored, &next);
            }
        };
        for literal in literals {
            let mut without = guess.clone();
            if let Some(solved) = without.model.assume(!literal, self.work).and_then(|()| next(without)) {
                return Some(solved);
            }
            guess.model.assume(literal, self.work)?;
        }
        let (index, wrong) = wrong_rule?;
        let Lookup { table, copy, class, .. } = guess.lookups[index].clone();
        let mut rules = self.possible_rules(&guess.model, table, &copy, wrong).into_iter();
        rules.find_map(|rule| {
            (rule < wrong && self.outline.tables[table].class_of(rule) == class).then_some(())?;
            let mut guess = guess.branch(Formula::truth(true), self.work)?;
            self.give_rule(&mut guess, index, rule)?;
            next(guess)
        })
    }

    fn narrowest_fault(&self, guess: &Guess) -> Option<Fault> {
        let model = &guess.model;
        if let Some(literals) = model.clash() {
            return Some(Fault::Literals(unsettled(model, literals)));
        }
        let mut why = Vec::new();
        let formulas = guess.formulas.iter().filter_map(|formula| {
            why.clear();
            (!self.check(guess, formula, &mut why)).then(|| {
                let literals = why.iter().filter_map(|reason| match reason {
                    Reason::Literal(literal) => Some(*literal),
                    Reason::Read(_) => None,
                });
                Fault::Literals(unsettled(model, literals))
            })
        });
        let lookups = guess.lookups.iter().enumerate().filter_map(|(index, lookup)| {
            let rule = self.matched_rule(model, lookup);
            (self.outline.tables[lookup.table].class_of(rule) != lookup.class).then(|| {
                let literals = unsettled(model, self.conditions(lookup.table, rule, &lookup.copy));
                if lookup.has_rule {
                    Fault::Literals(literals)
                } else {
                    Fault::Rule { literals, lookup: index, rule }
                }
            })
        });
        let stored = guess.stored.iter().enumerate().filter_map(|(index, stored)| {
            let key = guess.fixed(self.key_of(stored)).filter(|_| stored.read.is_none())?;
            Some(Fault::Unchosen { stored: index, rows: self.rows_with(stored.relation, &key) })
        });
        let mut narrowest: Option<Fault> = None;
        for fault in stored.chain(formulas).chain(lookups) {
            if fault.breadth() <= 1 {
                return Some(fault);
            }
            narrowest = narrowest.filter(|other| other.breadth() <= fault.breadth()).or(Some(fault));
        }
        narrowest
    }

    /// Whether a formula holds in the assignment. Why it does not, or when recording why it does, is added to `why`.
    pub fn check(&self, guess: &Guess, formula: &Formula, why: &mut Vec<Reason>) -> bool {
        match formula {
            Formula::Literal(literal) => {
                self.work.spend(1);
                let truth = guess.model.satisfies(literal.atom);
                why.push(Reason::Literal(literal.atom.is(truth)));
                truth == literal.holds
            }
            Formula::All(parts) | Formula::Any(parts) => {
                let (start, is_all) = (why.len(), matches!(formula, Formula::All(_)));
                let decides = |part| self.decides(guess, part, !is_all, why, start);
                parts.iter().any(decides) != is_all
            }
            Formula::Lacks(search, bindings, among) => self.lacks(guess, (*search, bindings), *among, why),
        }
    }

    /// Whether a part has the truth that decides a whole. If so, it alone gives the reasons from `start` on.
    fn decides(
        &self,
        guess: &Guess,
        part: &Formula,
        truth: bool,
        why: &mut Vec<Reason>,
        start: usize,
    ) -> bool {
        let own = why.len();
        let mut check = || self.check(guess, part, why);
        let decides = truth == if let Formula::Literal(_) = part { check() } else { descend(check) };
        if decides {
            why.drain(start..own);
        }
        decides
    }

    fn lacks(
        &self,
        guess: &Guess,
        (id, bindings): (SearchId, &Bindings),
        among: Among,
        why: &mut Vec<Reason>,
    ) -> bool {
        let (search, start) = (&self.schema[id], why.len());
        let key: Vec<Term> = search.key.iter().map(|&operand| bindings.read(operand)).collect();
        if let Some(lacking) = key.iter().find(|&&term| guess.model.read(term).is_none()) {
            why.push(Reason::Literal(Atom::Has(lacking.presence).is(false)));
            return true;
        }
        let world = if let Among::World(world) = among { Some(world) } else { None };
        let event = self.event_row(search.relation).filter(|_| world == Some(World::With));
        let stored = guess
            .stored
            .iter()
            .filter(|stored| world.is_some() && stored.relation == search.relation && stored.read.is_none());
        let rows = event.into_iter().chain(stored.map(|stored| &stored.row)).map(Candidate::Row);
        let futures = guess.futures.iter().filter_map(|future| match among {
            Among::After(frame) if future.frame == frame || !future.is_placed => None,
            Among::After(frame) => {
                Some((Candidate::Packet(&future.packet), Some(Atom::Before(future.frame, frame))))
            }
            _ => Some((Candidate::Packet(&future.packet), None)),
        });
        for (candidate, excuse) in rows.map(|row| (row, None)).chain(futures) {
            if excuse.is_some_and(|excuse| guess.model.satisfies(excuse))
                || self.plainly_misses(&guess.model, (id, bindings), candidate)
            {
                continue;
            }
            self.work.spend(Work::CANDIDATE);
            if self.decides(guess, &self.misses(id, bindings, candidate, among), false, why, start) {
                why.extend(excuse.map(|excuse| Reason::Literal(excuse.is(false))));
                return false;
            }
        }
        if world.is_none() {
            return true;
        }
        let values: Vec<u128> = key.iter().map(|term| guess.model.sample(term.number)).collect();
        if !self.is_recording && self.facts(search.relation).with_key(&values).next().is_none() {
            return true;
        }
        let read = self.note_read(search.relation, key.iter().map(|term| term.number));
        why.push(Reason::Read(read));
        for (age, row) in self.facts(search.relation).with_key(&values).enumerate() {
            // Once the work is spent, no result is believed.
            if !self.work.spend(Work::CANDIDATE) {
                return false;
            }
            let row = self.schema[search.relation].terms(&row, read, age, &key);
            if self.plainly_misses(&guess.model, (id, bindings), Candidate::Row(&row)) {
                continue;
            }
            if self.decides(
                guess,
                &instance(&search.test, &bindings.at(&row), false, among),
                false,
                why,
                start,
            ) {
                let has_key = key
                    .iter()
                    .zip(values)
                    .flat_map(|(term, value)| [Atom::Has(term.presence), Atom::equals(term.number, value)]);
                why.splice(start..start, has_key.map(|atom| Reason::Literal(atom.is(true))));
                return false;
            }
        }
        true
    }

    /// Whether a search passes over a candidate in the assignment, if that needs neither reasons nor other searches.
    fn plainly_misses(
        &self,
        model: &Model,
        (id, bindings): (SearchId, &Bindings),
        candidate: Candidate<'_>,
    ) -> bool {
        let (search, row) = (&self.schema[id], candidate.earlier());
        let relation = &self.schema[search.relation];
        let read = |own_depth: usize, operand| {
            model.read(match operand {
                Operand::Earlier { depth, field } if depth as usize == own_depth => row.tested(field),
                _ => bindings.read(operand),
            })
        };
        let may_hold = |test: &Test, own_depth| test.holds(&|operand| read(own_depth, operand), &|_| true);
        let differs = |(&field, &given)| model.read(row.tested(field)) != model.read(bindings.read(given));
        self.work.spend(Work::ROW);
        !self.is_recording
            && (relation.key.iter().zip(&search.key).any(differs)
                || matches!(candidate, Candidate::Packet(_)) && !may_hold(&relation.filter, 0)
                || !may_hold(&search.test, bindings.rows.len()))
    }

    fn key_of<'s>(&self, stored: &'s Stored) -> impl Iterator<Item = Number> + use<'s> {
        stored.row.0[..self.schema[stored.relation].key.len()].iter().map(|(_, term)| term.number)
    }

    /// Takes a stored row to be the last of `rows`, which are the newest with its key.
    fn choose_row(&self, guess: &Guess, index: usize, rows: &[Row]) -> Option<Guess> {
        let stored = &guess.stored[index];
        let (relation, (chosen, newer)) = (&self.schema[stored.relation], rows.split_last()?);
        let read = self.note_read(stored.relation, self.key_of(stored));
        let key: Vec<Term> = stored.row.0[..relation.key.len()].iter().map(|&(_, term)| term).collect();
        let chosen = relation.terms(chosen, read, newer.len(), &key);
        let same = stored.row.0.iter().zip(chosen.0.iter()).map(|(&(_, guessed), &(_, found))| {
            if found == Term::NONE {
                Atom::Has(guessed.presence).is(false).into()
            } else {
                Formula::equal(guessed, found, true)
            }
        });
        let mut guess = guess.branch(Formula::all(same), self.work)?;
        guess.stored[index].read = Some(read);
        let Some((id, bindings)) = &stored.newest_for else { return Some(guess) };
        self.work.spend(newer.len() * Work::CANDIDATE);
        let passed_over = newer.iter().enumerate().map(|(age, row)| {
            let row = relation.terms(row, read, age, &key);
            instance(&self.schema[*id].test, &bindings.at(&row), false, Among::Futures)
        });
        guess.require(Formula::all(passed_over), self.work)
    }

    /// Tries each stored key for a row whose key nothing fixes.
    fn choose_key(
        &self,
        guess: &Guess,
        stored: &Stored,
        next: &dyn Fn(Guess) -> Option<Guess>,
    ) -> Option<Guess> {
        // Rows come in no fixed order, on which neither the work nor the result may depend.
        let facts = self.facts(stored.relation);
        self.round.allows(facts.len() <= self.round.scanned)?;
        self.work.spend(facts.len() * Work::CANDIDATE).then_some(())?;
        let may_be = |row: &Row| {
            stored.row.0.iter().zip(row.values()).all(|(&(_, term), value)| {
                let differs = |value| guess.model.decides(Atom::equals(term.number, value)) == Some(false);
                guess.model.decides(Atom::Has(term.presence)) != Some(value.is_none())
                    && !value.is_some_and(differs)
            })
        };
        let keys: BTreeSet<_> = facts.rows().filter(may_be).map(|row| row.key).collect();
        keys.into_iter().find_map(|key| {
            let key =
                self.key_of(stored).zip(key).map(|(number, value)| Atom::equals(number, value).is(true));
            next(guess.branch(Formula::all(key), self.work)?)
        })
    }

    /// The literals that hold if a copy meets a rule's conditions. Past the last rule there are none.
    pub fn conditions(&self, table: usize, rule: usize, copy: &Fields) -> impl Iterator<Item = Literal> {
        let conditions =
            self.switch.tables[table].rules.get(rule).into_iter().flat_map(|rule| &rule.conditions);
        conditions.flat_map(|condition| matching(copy[condition.field], condition.pattern))
    }

    /// The rule that a look-up matches in the assignment.
    pub fn matched_rule(&self, model: &Model, lookup: &Lookup) -> usize {
        let table = &self.switch.tables[lookup.table];
        self.work.spend(Work::CANDIDATE);
        let tree = self.outline.tables[lookup.table].tree(table);
        tree.first_match(&table.rules, &|field| {
            self.work.spend(1);
            model.read(lookup.copy[field])
        })
    }

    /// The rules that a copy may match if it matches none after `end`, ascending.
    pub fn possible_rules(&self, model: &Model, table: usize, copy: &Fields, mut end: usize) -> Vec<usize> {
        let mut known = [None; Field::COUNT];
        for &field in &self.outline.tables[table].tested {
            known[field as usize] = match model.decides(Atom::Has(copy[field].presence)) {
                Some(false) => Some(None),
                _ => model.fixed(copy[field].number).map(Some),
            };
        }
        // A field whose value is known may yet be lacking.
        let may_pass = |&Condition { field, pattern }: &Condition| {
            pattern == Pattern::Absent || known[field as usize].is_none_or(|value| pattern.matches(value))
        };
        let mut rules = Vec::new();
        let tree = self.outline.tables[table].tree(&self.switch.tables[table]);
        tree.visit(&|field| known[field as usize], &mut end, &mut |rule| {
            self.work.spend(1);
            if !self.switch.tables[table].rules[rule].conditions.iter().all(may_pass) {
                return false;
            }
            self.work.spend(Work::ROW);
            let mut is_sure = true;
            for literal in self.conditions(table, rule, copy) {
                match model.decides(literal.atom) {
                    Some(truth) if truth != literal.holds => return false,
                    truth => is_sure &= truth.is_some(),
                }
            }
            rules.push(rule);
            is_sure
        });
        rules.retain(|&rule| rule < end);
        rules.sort_unstable();
        rules.push(end);
        rules
    }

    /// Assumes that a look-up's copy meets a rule's conditions.
    pub fn give_rule(&self, guess: &mut Guess, lookup: usize, rule: usize) -> Option<()> {
        let lookup = &mut guess.lookups[lookup];
        lookup.has_rule = true;
        self.conditions(lookup.table, rule, &lookup.copy)
            .try_for_each(|literal| guess.model.assume(literal, self.work))
    }
}
