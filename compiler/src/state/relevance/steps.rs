//! Looks for a step of one switch that differs between the two worlds.

use indexmap::{IndexMap, IndexSet};
use rustc_hash::FxBuildHasher;

use super::guess::{Guess, Lookup};
use super::logic::{Atom, Fields, Formula, List, Number, Term, World};
use super::outline::Class;
use super::{Inquiry, Work};
use crate::Field;
use crate::options::descend;
use crate::tables::{Action, Next, ValueId, WriteId};

/// The rest of the search, which gives a solved guess if it succeeds.
type Then<'a, T> = &'a dyn Fn(Guess, T) -> Option<Guess>;

/// Which classes of rule are worth trying, by their actions.
type Wanted<'a> = &'a dyn Fn(&[Action]) -> bool;

/// One thing that a step does.
enum Effect {
    Output(Fields),
    Write(WriteId),
}

/// The table where the worlds part, and the copy that enters it in both.
struct Fork<'a> {
    table: usize,
    copy: Fields,
    /// The packet that the copy is made from.
    arrival: &'a Fields,
}

/// What is left to run of a step.
#[derive(Clone, Default)]
struct Agenda<'a> {
    actions: List<(&'a Action, Fields)>,
    /// Copies that meet again are run once.
    entered: List<(usize, Fields)>,
}

impl<'a> Inquiry<'a> {
    /// Futures and an arrival at this switch whose step differs between the worlds.
    pub fn find_difference(&self) -> Option<Guess> {
        let (guess, arrival) = self.arrival()?;
        self.outline.tables.iter().enumerate().find_map(|(table, outline)| {
            outline.relations.iter().find_map(|&relation| self.event_row(relation))?;
            let (mut guess, mut copy) = (guess.branch(Formula::truth(true), self.work)?, arrival.clone());
            for &field in &outline.assigned {
                copy[field].number = guess.model.new_unknown(field.bits(), None);
            }
            let fork = Fork { table, copy, arrival: &arrival };
            self.part_by_answer(&guess, &fork).or_else(|| self.part_by_recall(&guess, &fork))
        })
    }

    /// Any frame at any port of this switch, with a tag that it can have there.
    fn arrival(&self) -> Option<(Guess, Fields)> {
        let mut guess = Guess::default();
        let (_, mut fields) = guess.new_frame(self.work)?;
        fields[Field::Switch] = Term::constant(self.switch.id.0.into());
        let (port, tag) = (fields[Field::Port].number, fields[Field::Tag].number);
        let tagged = self.outline.tagged_in.iter().map(|(at, tags)| (Atom::equals(port, at.0.into()), tags));
        let untagged =
            tagged.clone().map(|(is_at, _)| is_at.is(false)).chain([Atom::equals(tag, 0).is(true)]);
        let tagged =
            tagged.map(|(is_at, tags)| Formula::all([is_at.is(true).into(), Formula::one_of(tag, tags)]));
        Some((guess.require(Formula::any(tagged.chain([Formula::all(untagged)])), self.work)?, fields))
    }

    /// The cases in which a value may differ between the worlds, with what it is in each.
    fn differing(&self, guess: &Guess, value: ValueId, copy: &Fields) -> Vec<(Guess, [Term; 2])> {
        let mut cases = Vec::new();
        let parting = self.parting(guess, value, copy).into_iter();
        for (guess, a) in parting.flat_map(|guess| self.value(guess, value, copy, World::Without)) {
            for (guess, b) in
                self.value(guess, value, copy, World::With).into_iter().filter(|case| case.1 != a)
            {
                let [has_a, has_b] = [a, b].map(|term| Atom::Has(term.presence).is(true));
                let only_one = [Formula::all([has_a, !has_b]), Formula::all([!has_a, has_b])];
                let differs = Formula::any(only_one.into_iter().chain([Formula::unequal(a, b)]));
                cases.extend(guess.require(differs, self.work).map(|guess| (guess, [a, b])));
            }
        }
        cases
    }

    /// The worlds part because the table's question has two answers, and one leads to an action of its own.
    fn part_by_answer(&self, guess: &Guess, fork: &Fork<'_>) -> Option<Guess> {
        let (question, outline) =
            (self.switch.tables[fork.table].question?, &self.outline.tables[fork.table]);
        self.differing(guess, question, &fork.copy).into_iter().find_map(|(guess, answers)| {
            let [without, with] = answers.map(|answer| answered(&fork.copy, answer));
            self.classify(guess, fork.table, without, &|_| true, &|guess, class| {
                let without = outline.actions(class);
                self.classify(guess, fork.table, with.clone(), &|with| with != without, &|guess, class| {
                    let sides = [(World::Without, without), (World::With, outline.actions(class))];
                    let own = sides.iter().flat_map(|&(world, actions)| {
                        let other = sides[world.other() as usize].1;
                        actions
                            .iter()
                            .filter(|action| !other.contains(action))
                            .map(move |action| (world, action))
                    });
                    self.pursue(&guess, fork, own)
                })
            })
        })
    }

    /// The worlds part because an action that both take recalls two values.
    fn part_by_recall(&self, guess: &Guess, fork: &Fork<'_>) -> Option<Guess> {
        let outline = &self.outline.tables[fork.table];
        let recalls = outline.all_actions().flat_map(|action| &action.recalls);
        let values: IndexSet<_, FxBuildHasher> = recalls.map(|recall| recall.value).collect();
        values.into_iter().find_map(|value| {
            let uses = |action: &&Action| action.recalls.iter().any(|recall| recall.value == value);
            self.differing(guess, value, &fork.copy).into_iter().find_map(|(guess, _)| {
                let wanted = |actions: &[Action]| actions.iter().any(|action| uses(&action));
                self.enter(guess, (fork.table, &fork.copy), World::Without, &wanted, &|guess, class| {
                    let actions = outline.actions(class).iter().filter(uses);
                    let own = actions.flat_map(|action| [(World::Without, action), (World::With, action)]);
                    self.pursue(&guess, fork, own)
                })
            })
        })
    }

    /// Follows each of these actions of the fork, in its world, to an effect that the other world's step lacks.
    fn pursue(
        &self,
        guess: &Guess,
        fork: &Fork<'_>,
        mut actions: impl Iterator<Item = (World, &'a Action)>,
    ) -> Option<Guess> {
        // The ways to the fork and the ways on from it are each tried alone first, so that one that is hopeless
        // is not found so again for every choice in the other.
        let leads = self.outline.leading_to(fork.table);
        let reach = |guess, world, then: Then<'_, ()>| {
            self.reach(guess, (0, fork.arrival), (fork, &leads), world, then)
        };
        let stop = |guess, ()| self.viable(guess);
        reach(guess.clone(), World::Without, &stop)?;
        actions.find_map(|(world, action)| {
            self.follow(guess.clone(), action, &fork.copy, world, &|guess, effect| {
                let avoid = |guess, from, then: Then<'_, ()>| {
                    self.avoid_in(guess, from, Agenda::default(), (world.other(), &effect), then)
                };
                avoid(guess.clone(), (fork.table, &fork.copy), &stop)?;
                reach(guess, world, &|guess, ()| {
                    avoid(guess, (0, fork.arrival), &|guess, ()| self.solve(guess))
                })
            })
        })
    }

    /// The ways in which a copy in a table becomes the one that enters the fork, by tables that lead there.
    fn reach(
        &self,
        guess: Guess,
        (table, copy): (usize, &Fields),
        goal @ (fork, leads): (&Fork<'_>, &[bool]),
        world: World,
        then: Then<'_, ()>,
    ) -> Option<Guess> {
        if table == fork.table {
            let assigned = self.outline.tables[table].assigned.iter();
            let same =
                assigned.map(|&field| Atom::Same(copy[field].number, fork.copy[field].number).is(true));
            return then(guess.require(Formula::all(same), self.work)?, ());
        }
        let wanted = |actions: &[Action]| actions.iter().any(|action| action.table_among(leads).is_some());
        self.enter(guess, (table, copy), world, &wanted, &|guess, class| {
            self.outline.tables[table].actions(class).iter().find_map(|action| {
                let next = action.table_among(leads)?;
                let mut cases = self.act(guess.clone(), action, copy, world).into_iter();
                cases.find_map(|(guess, copy)| self.reach(guess, (next, &copy), goal, world, then))
            })
        })
    }

    /// The effects that an action can lead to.
    fn follow(
        &self,
        guess: Guess,
        action: &Action,
        copy: &Fields,
        world: World,
        then: Then<'_, Effect>,
    ) -> Option<Guess> {
        self.act(guess, action, copy, world).into_iter().find_map(|(guess, copy)| match action.next {
            Next::Output => then(guess, Effect::Output(copy)),
            Next::Write(write) => then(guess, Effect::Write(write)),
            Next::Table(next) => {
                let table = next.0 as usize;
                self.enter(guess, (table, &copy), world, &|actions| !actions.is_empty(), &|guess, class| {
                    let mut actions = self.outline.tables[table].actions(class).iter();
                    actions.find_map(|action| self.follow(guess.clone(), action, &copy, world, then))
                })
            }
        })
    }

    /// The ways in which a copy in a table, and the agenda, run to their end in a world without an effect.
    fn avoid_in(
        &self,
        guess: Guess,
        (table, copy): (usize, &Fields),
        mut agenda: Agenda<'a>,
        shunned: (World, &Effect),
        then: Then<'_, ()>,
    ) -> Option<Guess> {
        if agenda.entered.iter().any(|(other, fields)| *other == table && fields == copy) {
            return self.avoid(guess, &agenda, shunned, then);
        }
        agenda.entered.push((table, copy.clone()));
        self.enter(guess, (table, copy), shunned.0, &|_| true, &|guess, class| {
            let (mut agenda, actions) = (agenda.clone(), self.outline.tables[table].actions(class).iter());
            // Effects come off the agenda first, as they may end the branch at once.
            let (later, sooner): (Vec<_>, Vec<_>) =
                actions.partition(|action| matches!(action.next, Next::Table(_)));
            later.into_iter().chain(sooner).for_each(|action| agenda.actions.push((action, copy.clone())));
            self.avoid(guess, &agenda, shunned, then)
        })
    }

    fn avoid(
        &self,
        guess: Guess,
        agenda: &Agenda<'a>,
        shunned @ (world, effect): (World, &Effect),
        then: Then<'_, ()>,
    ) -> Option<Guess> {
        let Some(((action, copy), rest)) = agenda.actions.split() else { return then(guess, ()) };
        let agenda = Agenda { actions: rest.clone(), entered: agenda.entered.clone() };
        self.work.spend(Work::CANDIDATE).then_some(())?;
        self.act(guess, action, copy, world).into_iter().find_map(|(guess, copy)| {
            let is_other = match (action.next, effect) {
                (Next::Table(next), _) => {
                    return self.avoid_in(guess, (next.0 as usize, &copy), agenda.clone(), shunned, then);
                }
                (Next::Output, Effect::Output(output)) => self.leave_apart(&copy, output),
                (Next::Write(write), Effect::Write(other)) => Formula::truth(write != *other),
                _ => Formula::truth(true),
            };
            descend(|| self.avoid(guess.require(is_other, self.work)?, &agenda, shunned, then))
        })
    }

    /// That two copies of one arrival are two outputs: they differ in destination, bytes, or tag on the wire.
    fn leave_apart(&self, a: &Fields, b: &Fields) -> Formula {
        let number = |field: Field| -> Number { a[field].number };
        Formula::any(Field::ALL.iter().filter(|&&field| a[field] != b[field]).map(|&field| {
            let shows = match field {
                Field::Tag => Formula::one_of(number(Field::Port), &self.outline.tagged_out),
                Field::VlanPcp => Atom::equals(number(Field::VlanId), Field::NO_VLAN).is(false).into(),
                _ => Formula::truth(true),
            };
            Formula::all([Formula::unequal(a[field], b[field]), shows])
        }))
    }

    /// The classes of rule that a copy can match once it has asked the table's question.
    fn enter(
        &self,
        guess: Guess,
        (table, copy): (usize, &Fields),
        world: World,
        wanted: Wanted<'_>,
        then: Then<'_, Class>,
    ) -> Option<Guess> {
        descend(|| {
            let Some(question) = self.switch.tables.get(table)?.question else {
                return self.classify(guess, table, copy.clone(), wanted, then);
            };
            let mut cases = self.value(guess, question, copy, world).into_iter();
            cases
                .find_map(|(guess, answer)| self.classify(guess, table, answered(copy, answer), wanted, then))
        })
    }

    /// The classes of rule that a copy can match. Which rule of the class it matches is left open.
    fn classify(
        &self,
        mut guess: Guess,
        table: usize,
        copy: Fields,
        wanted: Wanted<'_>,
        then: Then<'_, Class>,
    ) -> Option<Guess> {
        let outline = &self.outline.tables[table];
        let pairs = |other: &Lookup| -> Vec<_> {
            outline.tested.iter().map(|&field| (other.copy[field], copy[field])).collect()
        };
        let known = guess.lookups.iter().find(|other| {
            other.table == table && pairs(other).into_iter().all(|(a, b)| guess.model.identifies(a, b))
        });
        if let Some(other) = known.cloned() {
            guess.rely_on_sameness(pairs(&other).into_iter());
            wanted(outline.actions(other.class)).then_some(())?;
            return then(self.viable(guess)?, other.class);
        }
        // Each class, with its rule if it has only one.
        let mut classes = IndexMap::<Class, Option<usize>, FxBuildHasher>::default();
        for rule in self.possible_rules(&guess.model, table, &copy, self.switch.tables[table].rules.len()) {
            classes.entry(outline.class_of(rule)).and_modify(|only| *only = None).or_insert(Some(rule));
        }
        guess.is_checked &= classes.len() == 1;
        classes.into_iter().filter(|&(class, _)| wanted(outline.actions(class))).find_map(|(class, only)| {
            let mut guess = guess.branch(Formula::truth(true), self.work)?;
            let index = guess.lookups.len();
            guess.lookups.push(Lookup { table, copy: copy.clone(), class, has_rule: false });
            if let Some(rule) = only {
                self.give_rule(&mut guess, index, rule)?;
            }
            then(self.viable(guess)?, class)
        })
    }
}

fn answered(copy: &Fields, answer: Term) -> Fields {
    let mut copy = copy.clone();
    copy[Field::Answer] = answer;
    copy
}
