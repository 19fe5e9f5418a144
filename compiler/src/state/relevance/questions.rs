//! The ways in which a question can be answered, each with the packets that make it so.

use std::rc::Rc;

use super::Inquiry;
use super::guess::{Found, Future, Guess};
use super::logic::{Among, Atom, Bindings, Earlier, Fields, Formula, Term, World};
use crate::options::descend;
use crate::tables::{Action, SearchId, Test, Value, ValueId};

/// Alternatives, which between them leave out no case.
pub type Cases<T> = Vec<(Guess, T)>;

/// Which outcomes of a search are wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcomes {
    All,
    /// Those that differ between the worlds.
    Parting,
}

/// An earlier packet that a search may find.
#[derive(Clone, Copy)]
pub enum Candidate<'a> {
    /// A row of the search's relation.
    Row(&'a Earlier),
    /// A whole packet, which makes a row only if it passes the relation's filter.
    Packet(&'a Earlier),
}

impl Candidate<'_> {
    pub const fn earlier(&self) -> &Earlier {
        let (Self::Row(earlier) | Self::Packet(earlier)) = self;
        earlier
    }
}

/// That a test holds, or that it does not. A search that must find something is left to [`Inquiry::satisfy`].
pub fn instance(test: &Test, bindings: &Bindings, holds: bool, among: Among) -> Formula {
    let each = |parts: &[Test], is_all| {
        Formula::join(is_all, parts.iter().map(|part| descend(|| instance(part, bindings, holds, among))))
    };
    match test {
        Test::Matches(operand, pattern) => Formula::matches(bindings.read(*operand), *pattern, holds),
        Test::Equal(a, b) => Formula::equal(bindings.read(*a), bindings.read(*b), holds),
        Test::Not(inner) => instance(inner, bindings, !holds, among),
        Test::All(parts) => each(parts, holds),
        Test::Any(parts) => each(parts, !holds),
        Test::Seen(_) if holds => Formula::truth(true),
        Test::Seen(search) => Formula::Lacks(*search, bindings.clone(), among),
    }
}

impl Inquiry<'_> {
    /// That a candidate makes a row with the search's key, or that it does not.
    fn has_key(&self, id: SearchId, bindings: &Bindings, candidate: Candidate<'_>, holds: bool) -> Formula {
        let (search, row) = (&self.schema[id], candidate.earlier());
        let relation = &self.schema[search.relation];
        let key = relation.key.iter().zip(&search.key);
        let key = key.map(|(&field, &given)| Formula::equal(row.tested(field), bindings.read(given), holds));
        let filter = matches!(candidate, Candidate::Packet(_))
            .then(|| instance(&relation.filter, &Bindings::default().at(row), holds, Among::Futures));
        Formula::join(holds, key.chain(filter))
    }

    /// That a search passes over a candidate.
    pub fn misses(
        &self,
        id: SearchId,
        bindings: &Bindings,
        candidate: Candidate<'_>,
        among: Among,
    ) -> Formula {
        let fails = instance(&self.schema[id].test, &bindings.at(candidate.earlier()), false, among);
        Formula::any([self.has_key(id, bindings, candidate, false), fails])
    }

    /// The ways in which a search accepts a candidate.
    fn accept(
        &self,
        guess: Guess,
        (id, bindings): (SearchId, &Bindings),
        candidate: Candidate<'_>,
        world: World,
    ) -> Vec<Guess> {
        let Some(guess) = guess.require(self.has_key(id, bindings, candidate, true), self.work) else {
            return Vec::new();
        };
        self.satisfy(guess, &self.schema[id].test, &bindings.at(candidate.earlier()), world)
    }

    /// The ways in which a test holds.
    fn satisfy(&self, guess: Guess, test: &Test, bindings: &Bindings, world: World) -> Vec<Guess> {
        let part = |guess, part| descend(|| self.satisfy(guess, part, bindings, world));
        match test {
            Test::Seen(search) => self.find(&guess, (*search, bindings), world),
            Test::All(parts) if !test.searches().is_empty() => {
                parts.iter().fold(vec![guess], |ways, next| {
                    ways.into_iter().flat_map(|guess| part(guess, next)).collect()
                })
            }
            Test::Any(parts) if !test.searches().is_empty() => {
                let ways = parts.iter().filter_map(|next| Some(part(self.fork(&guess)?, next)));
                ways.flatten().collect()
            }
            _ => {
                Vec::from_iter(guess.require(instance(test, bindings, true, Among::World(world)), self.work))
            }
        }
    }

    fn fork(&self, guess: &Guess) -> Option<Guess> {
        guess.branch(Formula::truth(true), self.work)
    }

    fn new_future(&self, guess: &Guess, is_placed: bool) -> Option<(Guess, Future)> {
        self.round.allows(guess.futures.len() < self.round.futures)?;
        self.fork(guess)?.new_future(is_placed, self.switches, self.work)
    }

    /// The ways in which a search finds the event.
    fn find_event(&self, guess: &Guess, search: (SearchId, &Bindings)) -> Vec<Guess> {
        let event = self.event_row(self.schema[search.0].relation);
        let ways = event
            .and_then(|row| Some(self.accept(self.fork(guess)?, search, Candidate::Row(row), World::With)));
        ways.unwrap_or_default()
    }

    /// The ways in which a search finds a stored row.
    fn find_stored(
        &self,
        guess: &Guess,
        search: (SearchId, &Bindings),
        world: World,
        is_newest: bool,
    ) -> Cases<Earlier> {
        let relation = self.schema[search.0].relation;
        let guess = Some(guess).filter(|_| !self.facts(relation).is_empty());
        let Some(mut guess) = guess.and_then(|guess| self.fork(guess)) else { return Vec::new() };
        let newest_for = is_newest.then(|| (search.0, search.1.clone()));
        let Some(row) = guess.new_stored((relation, &self.schema[relation]), newest_for, self.work) else {
            return Vec::new();
        };
        let ways = self.accept(guess, search, Candidate::Row(&row), world);
        ways.into_iter().map(|guess| (guess, row.clone())).collect()
    }

    /// The ways in which a search finds something.
    ///
    /// No future that is already guessed need be tried: a copy of it that arrives before all others does as well.
    fn find(&self, guess: &Guess, search: (SearchId, &Bindings), world: World) -> Vec<Guess> {
        let mut ways = if world == World::With { self.find_event(guess, search) } else { Vec::new() };
        if let Some((guess, future)) = self.new_future(guess, false) {
            ways.extend(self.accept(guess, search, Candidate::Packet(&future.packet), world));
        }
        ways.extend(self.find_stored(guess, search, world, false).into_iter().map(|(guess, _)| guess));
        ways
    }

    fn seen(
        &self,
        guess: &Guess,
        search @ (id, bindings): (SearchId, &Bindings),
        wanted: Outcomes,
    ) -> Cases<Found> {
        let lacking =
            |world| guess.branch(Formula::Lacks(id, bindings.clone(), Among::World(world)), self.work);
        let is_nested = !self.schema[id].test.searches().is_empty();
        let only_with = match lacking(World::Without) {
            Some(guess) if is_nested => self.find(&guess, search, World::With),
            Some(guess) => self.find_event(&guess, search),
            None => Vec::new(),
        };
        let mut ways = vec![(only_with, [false, true])];
        if wanted == Outcomes::All {
            ways.push((Vec::from_iter(lacking(World::With)), [false, false]));
            ways.push((self.find(guess, search, World::Without), [true, true]));
        }
        let cases =
            |(ways, seen): (Vec<Guess>, _)| ways.into_iter().map(move |guess| (guess, Found::Seen(seen)));
        ways.into_iter().flat_map(cases).collect()
    }

    /// The ways in which the newest packet that a search finds is a future.
    fn latest_future(&self, guess: &Guess, search @ (id, bindings): (SearchId, &Bindings)) -> Cases<Found> {
        let mut cases = Vec::new();
        let placed = guess.futures.iter().filter(|future| future.is_placed);
        let old = placed.filter_map(|future| Some((self.fork(guess)?, future.clone())));
        for (mut guess, future) in self.new_future(guess, true).into_iter().chain(old) {
            guess.defer(Formula::Lacks(id, bindings.clone(), Among::After(future.frame)));
            let found = Found::Latest([Some(future.packet.clone()), Some(future.packet.clone())]);
            let ways = self.accept(guess, search, Candidate::Packet(&future.packet), World::Without);
            cases.extend(ways.into_iter().map(|guess| (guess, found.clone())));
        }
        cases
    }

    fn latest(
        &self,
        guess: &Guess,
        search @ (id, bindings): (SearchId, &Bindings),
        wanted: Outcomes,
    ) -> Cases<Found> {
        let lacks = |among| Formula::Lacks(id, bindings.clone(), among);
        let event = self.event_row(self.schema[id].relation);
        // When no future is found, the event is, or else what is found without it.
        let past = |guess: Guess, stored: Option<Earlier>| {
            let found = self.find_event(&guess, search).into_iter();
            let found = found.map(|guess| (guess, Found::Latest([stored.clone(), event.cloned()])));
            if wanted == Outcomes::Parting {
                return found.collect();
            }
            let missed = event.map(|row| self.misses(id, bindings, Candidate::Row(row), Among::Futures));
            let missed = guess.require(Formula::all(missed), self.work);
            let missed = missed.map(|guess| (guess, Found::Latest([stored.clone(), stored.clone()])));
            found.chain(missed).collect::<Vec<_>>()
        };
        let none_stored = guess.branch(lacks(Among::World(World::Without)), self.work);
        let mut cases = none_stored.map_or_else(Vec::new, |guess| past(guess, None));
        if wanted == Outcomes::All {
            cases.extend(self.latest_future(guess, search));
        }
        for (mut guess, row) in self.find_stored(guess, search, World::Without, true) {
            guess.defer(lacks(Among::Futures));
            cases.extend(past(guess, Some(row)));
        }
        cases
    }

    /// What a search comes to in both worlds. It is guessed only once for the same arguments.
    fn search(
        &self,
        mut guess: Guess,
        id: SearchId,
        arguments: Rc<[Term]>,
        wanted: Outcomes,
    ) -> Cases<Found> {
        let pairs =
            |other: &Rc<[Term]>| other.iter().copied().zip(arguments.iter().copied()).collect::<Vec<_>>();
        let known = guess.found.iter().find(|(search, other, _)| {
            *search == id && pairs(other).into_iter().all(|(a, b)| guess.model.identifies(a, b))
        });
        if let Some((_, other, found)) = known.cloned() {
            guess.rely_on_sameness(pairs(&other).into_iter());
            return vec![(guess, found)];
        }
        let search = (id, &Bindings { arguments: arguments.clone(), rows: Vec::new() });
        let is_ordered = self.schema[self.schema[id].relation].is_ordered;
        let mut cases =
            if is_ordered { self.latest(&guess, search, wanted) } else { self.seen(&guess, search, wanted) };
        for (guess, found) in &mut cases {
            guess.found.push((id, arguments.clone(), found.clone()));
        }
        cases
    }

    /// Cases that include all in which a value differs between the worlds. Few others are made up, where it is a
    /// search whose arguments are the copy's fields.
    pub fn parting(&self, guess: &Guess, id: ValueId, copy: &Fields) -> Vec<Guess> {
        let field = |&part: &ValueId| {
            if let Value::Field(field) = self.schema[part] { Some(copy[field]) } else { None }
        };
        if let Value::Seen(search, parts) | Value::Latest(search, parts, _) = &self.schema[id]
            && let Some(arguments) = parts.iter().map(field).collect()
        {
            let cases = self.search(guess.clone(), *search, arguments, Outcomes::Parting);
            return cases.into_iter().map(|(guess, _)| guess).collect();
        }
        vec![guess.clone()]
    }

    /// What a value can be for a copy.
    pub fn value(&self, guess: Guess, id: ValueId, copy: &Fields, world: World) -> Cases<Term> {
        let value = &self.schema[id];
        let mut partial = if self.work.spend(1) { vec![(guess, Vec::new())] } else { Vec::new() };
        for part in value.parts() {
            let extend = |(guess, terms): (Guess, Vec<Term>)| {
                let cases = descend(|| self.value(guess, part, copy, world)).into_iter();
                // Cases multiply from part to part, so those that cannot be are dropped here.
                let is_field = matches!(self.schema[part], Value::Field(_));
                let cases = cases.filter_map(move |(guess, term)| {
                    Some((if is_field { guess } else { self.viable(guess)? }, term))
                });
                cases.map(move |(guess, term)| (guess, [&terms[..], &[term]].concat()))
            };
            partial = partial.into_iter().flat_map(extend).collect();
        }
        partial
            .into_iter()
            .flat_map(|(guess, parts)| self.combine(guess, value, &parts, copy, world))
            .collect()
    }

    /// What a value can be, given its parts.
    fn combine(
        &self,
        guess: Guess,
        value: &Value,
        parts: &[Term],
        copy: &Fields,
        world: World,
    ) -> Cases<Term> {
        let has = |term: Term, holds| Formula::from(Atom::Has(term.presence).is(holds));
        let cases = match *value {
            Value::Constant(value) => return vec![(guess, Term::constant(value))],
            Value::Field(field) => return vec![(guess, copy[field])],
            Value::Seen(id, _) | Value::Latest(id, ..) => {
                let answer = |found| match (found, value) {
                    (Found::Seen(seen), _) => Term::constant(seen[world as usize].into()),
                    (Found::Latest(rows), Value::Latest(.., field)) => {
                        rows[world as usize].as_ref().map_or(Term::NONE, |row| row.recalled(*field))
                    }
                    (Found::Latest(rows), _) => Term::constant(rows[world as usize].is_some().into()),
                };
                let cases = self.search(guess, id, parts.into(), Outcomes::All);
                return cases.into_iter().map(|(guess, found)| (guess, answer(found))).collect();
            }
            Value::Assigned(field, _) => {
                vec![(has(copy[field], true), parts[0]), (has(copy[field], false), Term::NONE)]
            }
            Value::Equal(..) => vec![
                (Formula::equal(parts[0], parts[1], true), Term::constant(1)),
                (Formula::unequal(parts[0], parts[1]), Term::constant(0)),
                (Formula::any([has(parts[0], false), has(parts[1], false)]), Term::NONE),
            ],
            Value::Length | Value::Variable(..) | Value::Apply(..) | Value::Compare(..) => {
                self.work.give_up();
                Vec::new()
            }
        };
        cases.into_iter().filter_map(|(when, term)| Some((guess.branch(when, self.work)?, term))).collect()
    }

    /// What an action can make of a copy.
    pub fn act(&self, guess: Guess, action: &Action, copy: &Fields, world: World) -> Cases<Fields> {
        let mut changed = copy.clone();
        for assignment in &action.assignments {
            changed[assignment.field].number = Term::constant(assignment.value).number;
        }
        action.recalls.iter().fold(vec![(guess, changed)], |partial, recall| {
            let mut cases = Vec::new();
            for (guess, unchanged) in partial {
                for (guess, term) in self.value(guess, recall.value, copy, world) {
                    let (has, fits) =
                        (Atom::Has(term.presence), Atom::fits(term.number, recall.field.bits()));
                    if guess.model.decides(fits) != Some(true) {
                        // Terms cannot say that a number is cut to the field's width.
                        self.work.give_up();
                    }
                    let mut changed = unchanged.clone();
                    changed[recall.field].number = term.number;
                    let recalled = guess.branch(Formula::all([has.is(true), fits.is(true)]), self.work);
                    cases.extend(recalled.map(|guess| (guess, changed)));
                    cases.extend(
                        guess.require(has.is(false), self.work).map(|guess| (guess, unchanged.clone())),
                    );
                }
            }
            cases
        })
    }
}
