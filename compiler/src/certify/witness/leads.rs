//! Packets that may bring about the state which a doubt needs. They are guesses, which trials then test.

use std::collections::BTreeSet;

use super::trace::Trail;
use super::{Detective, Probe};
use crate::Field;
use crate::certify::explore::Visit;
use crate::certify::logic::{Bit, Fields, Number, Owner, Point, Search, Set, candidate_of};
use crate::tables::Past;
use crate::term::Interner;

/// How many packets are tried that write variables, and how many that ask.
const MOST_PROBES: usize = 24;

/// Among how many places an earlier packet's is chosen.
const MOST_EVENTS: usize = 64;

impl Detective<'_> {
    /// For each search that must succeed on a trail, packets that it would find. Those that they need come first.
    pub(super) fn findings(&self, visits: &[Visit], trail: &Trail, depth: usize) -> Vec<Probe> {
        let (logic, mut probes) = (self.logic, Vec::new());
        for (visit, point) in &trail.steps {
            let each = visits[*visit].searches.iter().enumerate();
            let asked = each.filter(|(_, search)| logic.contains(search.own, point));
            let (found, unfound): (Vec<_>, Vec<_>) =
                asked.partition(|&(index, _)| point.0.contains(&Bit::finds(index)));
            let avoiding = |searches: &[(usize, &Search)]| {
                let single = searches.iter().filter(|(_, search)| search.candidates == 1);
                Vec::from_iter(single.map(|(_, search)| !self.candidates_at(search.formula, point)))
            };
            for &(index, search) in &found {
                let mut formula = self.candidates_at(search.formula, point);
                for candidate in (0..search.candidates).map(Owner::candidate) {
                    let like_found = Field::ALL
                        .iter()
                        .map(|&field| self.like(candidate, Owner::found(index), field, point));
                    let wishes = Vec::from_iter(
                        avoiding(&unfound).into_iter().chain(like_found).chain(avoiding(&found)),
                    );
                    let Some((earlier, rest)) = self.event(visits, formula, candidate, &wishes) else {
                        continue;
                    };
                    probes.extend(
                        depth
                            .checked_sub(1)
                            .into_iter()
                            .flat_map(|depth| self.findings(visits, &earlier, depth)),
                    );
                    probes.push(earlier.probe);
                    formula = rest;
                }
            }
        }
        probes
    }

    /// The candidates that satisfy a formula at a point.
    fn candidates_at(&self, formula: Set, point: &Point) -> Set {
        self.logic.substitute(formula, Bit::END, |bit| match candidate_of(bit) {
            Some(_) => self.logic.bit(bit),
            None => Set::of(point.0.contains(&bit)),
        })
    }

    /// Where a candidate has what the point says of a found packet's field, unless that is nothing.
    fn like(&self, candidate: Owner, found: Owner, field: Field, point: &Point) -> Set {
        let (logic, reading) = (self.logic, self.logic.field(candidate, field));
        let number = logic.number_at(logic.word(found, field), point);
        let is_there = logic.contains(logic.has(found, field), point);
        if is_there && (number != 0 || field.is_optional()) {
            logic.and(reading.present, logic.is(reading.value, number))
        } else {
            Set::ALL
        }
    }

    /// A packet that puts such a candidate into the history, and what is then left of the formula.
    fn event(
        &self,
        visits: &[Visit],
        formula: Set,
        candidate: Owner,
        wishes: &[Set],
    ) -> Option<(Trail, Set)> {
        let logic = self.logic;
        let bits = wishes.iter().chain([&formula]).flat_map(|&set| logic.support(set, Bit::END));
        let used = BTreeSet::from_iter(bits.filter_map(Bit::field));
        let events = visits.iter().enumerate().flat_map(|(index, visit)| {
            let deliveries = visit.deliveries.iter().map(|(&fields, &set)| (Past::Deliveries, fields, set));
            let arrival = (Past::Arrivals, logic.arrival(visit.switch, visit.port), visit.set);
            [arrival].into_iter().chain(deliveries).map(move |event| (index, event))
        });
        let goals = events.filter_map(|(visit, (past, fields, set))| {
            let mut goal = logic.all([set, formula, self.is_event(candidate, past, &fields, &used)]);
            let missed = logic.is_real(goal).then(|| {
                Vec::from_iter(wishes.iter().map(|&wish| {
                    let is_granted = logic.is_real(logic.and(goal, wish));
                    goal = if is_granted { logic.and(goal, wish) } else { goal };
                    !is_granted
                }))
            })?;
            Some((missed, visit, goal))
        });
        let (_, visit, goal) = goals.take(MOST_EVENTS).min()?;
        let trail = self.trace(visits, visit, goal)?;
        let rest = logic.substitute(formula, Bit::END, |bit| match bit.owner() == Some(candidate) {
            true => Set::of(trail.steps[0].1.0.contains(&bit)),
            false => logic.bit(bit),
        });
        Some((trail, rest))
    }

    /// Where a candidate is this packet, in the fields that are used.
    fn is_event(&self, candidate: Owner, past: Past, fields: &Fields, used: &BTreeSet<Field>) -> Set {
        let logic = self.logic;
        let each = used.iter().map(|&field| {
            let (own, given) = (logic.field(candidate, field), logic.read(fields, field));
            logic.and(logic.alike(own.present, given.present), logic.equal(own.value, given.value))
        });
        let kinds =
            [Past::Arrivals, Past::Deliveries].map(|kind| logic.bit(candidate.is_in(kind)).is(kind == past));
        logic.all(each.chain(kinds))
    }

    /// Packets whose searches would find the arrival at which a trail ends.
    pub(super) fn askers(&self, visits: &[Visit], trail: &Trail) -> Vec<Probe> {
        let (logic, (visit, point), candidate) = (self.logic, &trail.steps[0], Owner::candidate(0));
        let arrival = logic.arrival(visits[*visit].switch, visits[*visit].port);
        let each = Field::ALL.iter().map(|&field| {
            let (own, known) = (logic.field(candidate, field), logic.as_constant(arrival[field]));
            let number = known.unwrap_or_else(|| logic.number_at(logic.word(Owner::NOW, field), point));
            let is_there = logic.contains(logic.has(Owner::NOW, field), point);
            logic.and(own.present.is(is_there), logic.is(own.value, number))
        });
        let is_it = logic.all(each);
        let searches = visits
            .iter()
            .enumerate()
            .flat_map(|(index, visit)| visit.searches.iter().map(move |search| (index, search)));
        let trails = searches.filter_map(|(index, search)| {
            self.trace(visits, index, logic.all([visits[index].set, search.formula, is_it]))
        });
        trails.take(MOST_PROBES).map(|trail| trail.probe).collect()
    }

    /// Packets that write variables, each after those that it needs.
    pub(super) fn writers(&self, visits: &[Visit]) -> Vec<Probe> {
        let goals = visits
            .iter()
            .enumerate()
            .flat_map(|(index, visit)| visit.writes.iter().map(move |&set| (index, set)));
        let trails = Interner::from_iter(goals)
            .into_iter()
            .filter_map(|(visit, goal)| self.trace(visits, visit, goal));
        let each = trails
            .take(MOST_PROBES)
            .flat_map(|trail| [self.findings(visits, &trail, 0), vec![trail.probe]].concat());
        each.collect()
    }

    /// The frame lengths that would take a sum of lengths straight to what a trail needs.
    pub(super) fn shortfalls(&self, trail: &Trail) -> Vec<u128> {
        let variables = self.task.core.variables.iter().enumerate();
        let each = variables.flat_map(|(index, variable)| {
            let needed = trail
                .steps
                .iter()
                .map(move |(_, point)| self.logic.number_at(Number::Variable(index).word(), point));
            needed.map(|needed| needed.abs_diff(variable.initial.into()))
        });
        each.collect()
    }
}
