//! Finds source lines for a rule that only drops. A leaf without copies has none, so its tests must tell.

use std::cell::OnceCell;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::compile::effect::merge_lines;
use crate::elaborate::Core;
use crate::tables::{Condition, SourceLine};
use crate::term::Pred;
use crate::{Field, Pattern};

const MOST_LINES_PER_TEST: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Trace {
    Whole(Pattern),
    /// The least value after which the test's result changes.
    Boundary(u128),
}

type Lines = SmallVec<[SourceLine; 2]>;

pub(super) struct TestLines<'a> {
    core: &'a Core,
    index: OnceCell<FxHashMap<(Field, Trace), Lines>>,
}

impl<'a> TestLines<'a> {
    pub fn new(core: &'a Core) -> Self {
        Self { core, index: OnceCell::new() }
    }

    /// The lines of the tests that gave rise to the last of these conditions that any test did.
    pub fn behind(&self, conditions: &[Condition]) -> Lines {
        let lines_of = |&Condition { field, pattern }: &Condition| {
            let index = self.index.get_or_init(|| self.build_index());
            let found = traces(field, pattern).filter_map(|trace| index.get(&(field, trace)));
            let most = if index.contains_key(&(field, Trace::Whole(pattern))) { 1 } else { 2 };
            merge_lines(found.take(most).flatten().copied())
        };
        conditions.iter().rev().map(lines_of).find(|lines| !lines.is_empty()).unwrap_or_default()
    }

    fn build_index(&self) -> FxHashMap<(Field, Trace), Lines> {
        let mut index = FxHashMap::<_, Lines>::default();
        for &(test, line) in &self.core.provenance.tests {
            let Pred::Test(field, pattern) = self.core.terms[test] else { continue };
            for trace in traces(field, pattern) {
                let lines = index.entry((field, trace)).or_default();
                if lines.len() < MOST_LINES_PER_TEST && lines.last() != Some(&line) {
                    lines.push(line);
                }
            }
        }
        index
    }
}

fn traces(field: Field, pattern: Pattern) -> impl Iterator<Item = Trace> {
    let bounds = pattern.as_range(field).into_iter().flat_map(|(low, high)| [low.wrapping_sub(1), high]);
    let inner = bounds.filter(move |&bound| bound < field.all_ones());
    [Trace::Whole(pattern)].into_iter().chain(inner.map(Trace::Boundary))
}
