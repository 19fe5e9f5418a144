//! Packet variables, by listing the values that they take.
//!
//! The lists are found by turns. A side is translated for the values known so far, and a search shows which values
//! its packets then get. Once those are all in the lists, the translation is exact.

use std::collections::{BTreeMap, BTreeSet};

use super::{Hidden, Shown, Style, Translator, Workshop, jumps};
use crate::amount::{Amount, AmountId, Counter, Order, Part};
use crate::check::Undecided;
use crate::check::algebra::survey::Side;
use crate::check::algebra::wording::counter_name;
use crate::elaborate::Core;
use crate::netkat::{Expr, Rel, Result, Var};

const MOST_VALUES: usize = 1024;
/// What a tangled side is given for `length`. Nothing is proved from it.
const USUAL_LENGTH: u64 = 60;

pub(crate) type Values = BTreeMap<Counter, BTreeSet<u64>>;

/// A value for each of some packet variables.
type Case = Vec<(Counter, u64)>;

/// For each of a side's packet variables, values that include all that it takes.
pub(crate) fn discover(shop: &mut Workshop<'_>, side: &Side<'_>) -> Result<Values> {
    let mut values: Values =
        side.counters.keys().map(|&counter| (counter, [counter.initial].into())).collect();
    let mut is_complete = values.is_empty();
    while !is_complete {
        let style = Style { shown: Shown::Links, has_events: side.state.has_questions };
        let mut translator =
            Translator { records_counters: true, ..Translator::new(shop, side, &values, style) };
        let expr = translator.side()?;
        let vars =
            Vec::from_iter(side.counters.keys().map(|&counter| (counter, translator.counter_var(counter))));
        let hidden = (Var::FIRST_HIDDEN.0..).take(translator.hidden.len());
        let Workshop { engine, layout, .. } = shop;
        let mut inputs = layout.real(engine)?;
        for var in hidden {
            inputs = engine.equals(Var(var), 0).and_then(|test| engine.and(inputs, test))?;
        }
        let reached = jumps(engine, layout).and_then(|jumps| engine.recorded(expr, inputs, &jumps))?;
        is_complete = true;
        for (counter, var) in vars {
            let held = engine
                .values(var, reached)
                .into_iter()
                .flat_map(|(low, high)| (low..=high).take(MOST_VALUES + 1));
            let taken = BTreeSet::from_iter(held.map(|value| value ^ counter.initial));
            if taken.len() > MOST_VALUES {
                let name = counter_name(side.cx, counter);
                return Err(Undecided(format!(
                    "the packet variable `{name}` takes more than {MOST_VALUES} values"
                )));
            }
            let known = values.entry(counter).or_default();
            let fresh = Vec::from_iter(taken.difference(known).copied());
            is_complete &= fresh.is_empty();
            known.extend(&fresh);
            guess_ahead(side, counter, fresh, known, taken.len());
        }
    }
    Ok(values)
}

/// Adds up to `most` values that may follow from the fresh ones, so that a long count needs few turns.
fn guess_ahead(
    side: &Side<'_>,
    counter: Counter,
    mut fresh: Vec<u64>,
    known: &mut BTreeSet<u64>,
    most: usize,
) {
    let (enough, mut done) = ((known.len() + most).min(MOST_VALUES + 1), 0);
    while let Some(&value) = fresh.get(done).filter(|_| known.len() < enough) {
        let next =
            side.counters[&counter].iter().map(|&amount| work_out(side.cx.core, amount, &[(counter, value)]));
        fresh.extend(next.filter(|&next| known.insert(next)));
        done += 1;
    }
}

fn work_out(core: &Core, amount: AmountId, case: &[(Counter, u64)]) -> u64 {
    core.terms.amounts.fold(amount, |part| match part {
        Part::Constant(value) => value,
        Part::Variable(counter) => {
            case.iter().find(|(other, _)| *other == counter).map_or(counter.initial, |own| own.1)
        }
        Part::Shared(variable) => core.variables[variable.0 as usize].initial,
        Part::Length => USUAL_LENGTH,
        Part::Apply(operator, left, right) => operator.saturating(left, right),
    })
}

impl Translator<'_, '_> {
    fn counter_var(&mut self, counter: Counter) -> Var {
        self.layout.counters.get(&counter).copied().unwrap_or_else(|| self.var(Hidden::Local(counter.id)))
    }

    /// The union, over every value of the variables that some expressions read, of what `then` makes of it.
    fn by_case(&mut self, read: &[AmountId], then: &dyn Fn(&mut Self, &Case) -> Result<Rel>) -> Result<Rel> {
        let amounts = &self.side.cx.core.terms.amounts;
        let parts = read.iter().flat_map(|&amount| amounts.parts(amount));
        let counter = |part| if let Amount::Variable(counter) = amounts[part] { Some(counter) } else { None };
        self.extend_case(
            &Vec::from_iter(BTreeSet::from_iter(parts.filter_map(counter))),
            &mut Case::new(),
            then,
        )
    }

    fn extend_case(
        &mut self,
        counters: &[Counter],
        case: &mut Case,
        then: &dyn Fn(&mut Self, &Case) -> Result<Rel>,
    ) -> Result<Rel> {
        let Some((&counter, rest)) = counters.split_first() else { return then(self, case) };
        let (var, mut each) = (self.counter_var(counter), Vec::new());
        for &value in &self.values[&counter] {
            case.push((counter, value));
            let result = crate::options::descend(|| self.extend_case(rest, case, then))?;
            case.pop();
            each.push(
                self.engine
                    .equals(var, value ^ counter.initial)
                    .and_then(|test| self.engine.compose(test, result))?,
            );
        }
        self.engine.union_all(each)
    }

    pub(super) fn compare(&mut self, left: AmountId, order: Order, right: AmountId) -> Result<Rel> {
        let core = self.side.cx.core;
        self.by_case(&[left, right], &|_, case| {
            let holds = order.holds(work_out(core, left, case), work_out(core, right, case));
            Ok(if holds { Rel::ID } else { Rel::EMPTY })
        })
    }

    pub(super) fn compute(&mut self, counter: Counter, amount: AmountId) -> Result<Expr> {
        if !self.side.counters.contains_key(&counter) {
            return Ok(Expr::ID);
        }
        let (core, var) = (self.side.cx.core, self.counter_var(counter));
        let rel = self.by_case(&[amount], &|this, case| {
            this.engine.assign(var, work_out(core, amount, case) ^ counter.initial)
        })?;
        self.engine.after(rel, if self.records_counters { Expr::DUP } else { Expr::ID })
    }
}
