//! Derives a relation and a search from the condition of a `seen` or `latest`.
//!
//! Each conjunct of the condition goes where it is cheapest. One that ignores the earlier packet is tested before
//! the search. One that reads nothing else filters what the relation keeps. An equality with something known is
//! part of the key. Only what is left is tested on each row.

use std::collections::BTreeMap;

use super::mentions::Uses;
use super::{Call, Lowering};
use crate::error::Result;
use crate::options::descend;
use crate::tables::{Column, Operand, Relation, RelationId, Search, SearchId, Test, Value, ValueId};
use crate::term::{Interner, PastId, Pred, PredId, Side};
use crate::{Field, Pattern};

/// Each of these doubles the number of questions.
const MOST_CONDITIONS: usize = 8;
const MOST_TESTS: usize = 1_000_000;
const MOST_DEPTH: usize = 48;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Argument {
    Value(ValueId),
    /// The truth of something that is no field of any packet, such as a temporal formula.
    Condition(PredId),
}

/// The searches around the test that is being made.
#[derive(Default)]
struct Within {
    /// The packet of each, outermost first.
    pasts: Vec<PastId>,
    is_latest: bool,
    arguments: Interner<Argument>,
    tests: usize,
    depth: usize,
}

impl Within {
    fn argument(&mut self, argument: Argument) -> Operand {
        Operand::Argument(self.arguments.insert_full(argument).0 as u32)
    }
}

impl Lowering<'_> {
    /// What must hold for any packet to satisfy the condition, and then the call to make in each of some
    /// disjoint cases.
    pub(super) fn cases(
        &mut self,
        past: PastId,
        condition: PredId,
        is_latest: bool,
    ) -> Result<(PredId, Vec<(PredId, Call)>)> {
        let (past, condition) = if is_latest { (past, condition) } else { self.keyed_first(past, condition) };
        let (own, others) = self.split(past, condition)?;
        let precondition = self.core.terms.pred(Pred::And(others.into()));
        let precondition = self.pred(precondition)?;
        let mut within = Within { is_latest, ..Within::default() };
        let recalled = if is_latest { self.columns_recalled(past) } else { Vec::new() };
        let search = self.search(past, own, recalled, &mut within)?;

        let mut cases = vec![(Vec::new(), Vec::new())];
        for argument in within.arguments {
            let choices = match argument {
                Argument::Value(value) => vec![(None, value)],
                Argument::Condition(_) if cases.len() == 1 << MOST_CONDITIONS => {
                    let message = format!(
                        "this formula mixes in more than {MOST_CONDITIONS} conditions that are not about fields"
                    );
                    return Err(self.refuse(past, message).help("test them outside it"));
                }
                Argument::Condition(pred) => {
                    let holds = self.pred(pred)?;
                    let both = [(self.core.terms.not(holds), 0), (holds, 1)];
                    both.map(|(pred, truth)| {
                        (Some(pred), self.core.terms.symbols.value(Value::Constant(truth)))
                    })
                    .into()
                }
            };
            let extended = cases.iter().flat_map(|(tests, arguments): &(Vec<PredId>, Vec<ValueId>)| {
                choices.iter().map(move |&(test, value)| {
                    (tests.iter().copied().chain(test).collect(), [arguments, &[value][..]].concat())
                })
            });
            cases = extended.collect();
        }
        let each = cases
            .into_iter()
            .map(|(tests, arguments)| (self.core.terms.pred(Pred::And(tests.into())), (search, arguments)));
        Ok((precondition, each.collect()))
    }

    /// In `seen(y, z: ...)`, starts with a packet that the current one gives a key for.
    fn keyed_first(&mut self, past: PastId, condition: PredId) -> (PastId, PredId) {
        let (mut pasts, mut matrix) = (vec![past], condition);
        while let Pred::Seen(inner, below) = self.core.terms[matrix] {
            pasts.push(inner);
            matrix = below;
        }
        let (conjuncts, mut order) = (self.flatten(matrix), Vec::new());
        while !pasts.is_empty() {
            let is_known = |side: Side| side.of.is_none_or(|other| !pasts.contains(&other));
            let has_key = |&past: &PastId| {
                conjuncts
                    .iter()
                    .any(|&part| self.equality(past, part).is_some_and(|(_, other)| is_known(other)))
            };
            order.push(pasts.remove(pasts.iter().position(has_key).unwrap_or(0)));
        }
        let wrap = |inner, &past: &PastId| self.core.terms.pred(Pred::Seen(past, inner));
        (order[0], order[1..].iter().rev().fold(matrix, wrap))
    }

    fn flatten(&self, pred: PredId) -> Vec<PredId> {
        let (mut pending, mut visited, mut conjuncts) = (vec![pred], Interner::default(), Vec::new());
        while let Some(next) = pending.pop() {
            match &self.core.terms[next] {
                _ if next == PredId::TRUE || !visited.insert(next) => {}
                Pred::And(parts) => pending.extend(parts.iter().rev()),
                _ => conjuncts.push(next),
            }
        }
        conjuncts
    }

    /// The conjuncts that mention the packet, and the others. Those of an inner `seen` move out of it if they can.
    fn split(&mut self, past: PastId, condition: PredId) -> Result<(Vec<PredId>, Vec<PredId>)> {
        let mut conjuncts = Vec::new();
        for conjunct in self.flatten(condition) {
            let Pred::Seen(inner, below) = self.core.terms[conjunct] else {
                conjuncts.push(conjunct);
                continue;
            };
            let (own, others) = descend(|| self.split(inner, below))?;
            let own = self.core.terms.pred(Pred::And(own.into()));
            conjuncts.extend(others.into_iter().chain([self.core.terms.pred(Pred::Seen(inner, own))]));
        }
        Ok(conjuncts
            .into_iter()
            .partition(|&part| self.mentions.of_pred(&self.core.terms, part).contains(&past)))
    }

    /// The field of the packet that a conjunct equates with something else, and that thing.
    fn equality(&self, past: PastId, conjunct: PredId) -> Option<(Field, Side)> {
        let Pred::Same(a, b, true) = self.core.terms[conjunct] else { return None };
        let (own, other) = if a.of == Some(past) { (a, b) } else { (b, a) };
        (own.of == Some(past) && other.of != Some(past)).then_some((own.field, other))
    }

    fn search(
        &mut self,
        past: PastId,
        conjuncts: Vec<PredId>,
        recalled: Vec<Column>,
        within: &mut Within,
    ) -> Result<SearchId> {
        let (mut filter, mut key, mut rest) = (Vec::new(), BTreeMap::new(), Vec::new());
        for conjunct in conjuncts {
            match self.equality(past, conjunct) {
                Some((field, other)) if !key.contains_key(&field) => drop(key.insert(field, other)),
                _ if self.reads_only(past, conjunct) => filter.push(conjunct),
                _ => rest.push(conjunct),
            }
        }
        let mut tested = Uses::within(&self.core.terms, &rest).columns(past);
        tested.retain(|column| !key.contains_key(&column.field));
        let relation = Relation {
            past: self.core.provenance.pasts[past.0 as usize].0,
            filter: self
                .tests(&filter, true, &mut Within { pasts: vec![past], ..Within::default() })
                .map(Test::All)?,
            key: key.keys().copied().collect(),
            tested,
            is_ordered: within.is_latest,
            recalled,
        };
        let key = key.into_values().map(|other| self.operand(other, within)).collect();
        within.pasts.push(past);
        let test = self.tests(&rest, true, within).map(Test::All)?;
        within.pasts.pop();
        let relation = RelationId(self.found.relations.insert_full(relation).0 as u32);
        Ok(SearchId(self.found.searches.insert_full(Search { relation, key, test }).0 as u32))
    }

    /// Whether a predicate reads nothing but fields of this packet.
    fn reads_only(&self, past: PastId, root: PredId) -> bool {
        let (mut visited, mut next) = (Interner::from_iter([root]), 0);
        while let Some(&pred) = visited.get_index(next) {
            match &self.core.terms[pred] {
                Pred::Earlier(of, ..) if *of == past => {}
                Pred::Same(a, b, _) if (a.of, b.of) == (Some(past), Some(past)) => {}
                whole @ (Pred::Constant(_) | Pred::Not(_) | Pred::And(_) | Pred::Or(_)) => {
                    visited.extend(whole.parts())
                }
                _ => return false,
            }
            next += 1;
        }
        true
    }

    fn operand(&mut self, side: Side, within: &mut Within) -> Operand {
        match within.pasts.iter().position(|&past| Some(past) == side.of) {
            Some(depth) => Operand::Earlier { depth: depth as u32, field: side.field },
            None => within.argument(Argument::Value(self.value(side))),
        }
    }

    fn tests(&mut self, preds: &[PredId], is_wanted: bool, within: &mut Within) -> Result<Vec<Test>> {
        (within.depth, within.tests) = (within.depth + 1, within.tests + preds.len());
        if within.depth > MOST_DEPTH || within.tests > MOST_TESTS {
            let message = format!("this formula has more than {MOST_TESTS} tests, or {MOST_DEPTH} levels");
            return Err(self.refuse(within.pasts[0], message));
        }
        let tests = preds.iter().map(|&pred| self.test(pred, is_wanted, within)).collect();
        within.depth -= 1;
        tests
    }

    /// The test that a predicate has the wanted truth. Negations go down to the atoms.
    fn test(&mut self, mut pred: PredId, mut is_wanted: bool, within: &mut Within) -> Result<Test> {
        while let Pred::Not(inner) = self.core.terms[pred] {
            (pred, is_wanted) = (inner, !is_wanted);
        }
        let mentioned = self.mentions.of_pred(&self.core.terms, pred);
        let searched = within.pasts.iter().copied().find(|past| mentioned.contains(past));
        let atom = match (self.core.terms[pred].clone(), searched) {
            (Pred::Constant(truth), _) => {
                return Ok(if truth == is_wanted { Test::TRUE } else { Test::Any(Vec::new()) });
            }
            (ref whole @ (Pred::And(ref parts) | Pred::Or(ref parts)), _) => {
                let tests = self.tests(parts, is_wanted, within)?;
                return Ok(if matches!(whole, Pred::And(_)) == is_wanted {
                    Test::All(tests)
                } else {
                    Test::Any(tests)
                });
            }
            (Pred::Test(field, pattern), _) => {
                Test::Matches(self.operand(Side { of: None, field }, within), pattern)
            }
            (Pred::Earlier(past, field, pattern), _) => {
                Test::Matches(self.operand(Side { of: Some(past), field }, within), pattern)
            }
            (Pred::Same(a, b, are_equal), _) => {
                let (a, b) = (self.operand(a, within), self.operand(b, within));
                let has = |operand| Test::Matches(operand, Pattern::PRESENT);
                let differ = || Test::All(vec![has(a), has(b), Test::Not(Box::new(Test::Equal(a, b)))]);
                if are_equal { Test::Equal(a, b) } else { differ() }
            }
            (_, None) => {
                Test::Matches(within.argument(Argument::Condition(pred)), Pattern::exact(Field::Answer, 1))
            }
            (Pred::Seen(past, condition), _) if is_wanted && !within.is_latest => {
                let (own, others) = self.split(past, condition)?;
                let mut tests = self.tests(&others, true, within)?;
                tests.push(Test::Seen(self.search(past, own, Vec::new(), within)?));
                return Ok(if tests.len() == 1 { tests.remove(0) } else { Test::All(tests) });
            }
            (Pred::Seen(inner, _) | Pred::Latest(inner, ..), Some(outer)) => {
                let problem = self.refuse(
                    inner,
                    "this search depends on each candidate of another, in a way that needs the whole history",
                );
                let help = "within `seen`, only `seen` without `not` may use the outer packet; in `latest(y: a, b)`, `b` may";
                return Err(problem
                    .also(self.core.provenance.pasts[outer.0 as usize].1, "the other")
                    .help(help));
            }
            (_, Some(past)) => return Err(self.past_in_temporal(past)),
        };
        Ok(if is_wanted { atom } else { Test::Not(Box::new(atom)) })
    }
}
