//! The rules of a table that asks a question.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use tagline_compiler::{Field, Pattern};

use crate::classify::RuleId;

/// Finds the rule for an answer.
#[derive(Debug)]
pub(crate) struct Scale {
    bands: Bands,
    unanswered: RuleId,
}

#[derive(Debug)]
enum Bands {
    /// Where each run of answers with the same rule starts, ascending from 0.
    Ranges(Vec<(u128, RuleId)>),
    /// Each rule's pattern, if it has one, and the first rule's id.
    Scattered(Vec<Option<Pattern>>, RuleId),
}

impl Scale {
    /// Numbers the rules from `first`. An answer that matches none gets the number after the last.
    pub fn new(patterns: Vec<Option<Pattern>>, first: RuleId) -> Self {
        let unanswered = scan(&patterns, first, None);
        let bands = ranges(&patterns, first).map_or(Bands::Scattered(patterns, first), Bands::Ranges);
        Self { bands, unanswered }
    }

    #[inline]
    pub fn find(&self, answer: Option<u128>) -> RuleId {
        answer.map_or(self.unanswered, |answer| self.band(answer).0)
    }

    /// An answer's rule, and answers around it that all have the same.
    #[inline]
    pub fn band(&self, answer: u128) -> (RuleId, RangeInclusive<u128>) {
        match &self.bands {
            Bands::Ranges(starts) => {
                let next = starts.partition_point(|&(start, _)| start <= answer);
                let (start, rule) = starts[next - 1];
                (rule, start..=starts.get(next).map_or(u128::MAX, |(start, _)| start - 1))
            }
            Bands::Scattered(patterns, first) => (scan(patterns, *first, Some(answer)), answer..=answer),
        }
    }
}

fn scan(patterns: &[Option<Pattern>], first: RuleId, answer: Option<u128>) -> RuleId {
    let fails = |pattern: &&Option<Pattern>| pattern.is_some_and(|pattern| !pattern.matches(answer));
    first + patterns.iter().take_while(fails).count() as RuleId
}

fn ranges(patterns: &[Option<Pattern>], first: RuleId) -> Option<Vec<(u128, RuleId)>> {
    let mut edges = vec![(0, first + patterns.len() as RuleId)];
    for (pattern, rule) in
        patterns.iter().zip(first..).filter(|(pattern, _)| **pattern != Some(Pattern::Absent))
    {
        let (low, high) = pattern.unwrap_or(Pattern::PRESENT).as_range(Field::Answer)?;
        edges.push((low, rule));
        edges.extend(high.checked_add(1).map(|past| (past, rule)));
    }
    edges.sort_unstable();
    let (mut open, mut starts) = (BTreeSet::new(), Vec::new());
    for together in edges.chunk_by(|a, b| a.0 == b.0) {
        for (_, rule) in together {
            if !open.remove(rule) {
                open.insert(*rule);
            }
        }
        starts.push((together[0].0, *open.first()?));
    }
    starts.dedup_by_key(|(_, rule)| *rule);
    Some(starts)
}
