//! Random terms over two fields, and their histories by brute force.

use std::collections::BTreeSet;
use std::fmt;

use tagline_compiler::check::Verdict;
use tagline_compiler::{Field, Packet};
use tagline_testkit::{Rng, seeds};

use super::outcomes;

/// The terms name only 1 and 2, so 3 stands for every other value. A packet may lack the second field.
pub const FIELDS: [&str; 2] = ["port", "dstPort"];
const MOST_RECORDS: usize = 2;

type Headers = [Option<u8>; 2];
/// The records, oldest first, and then the packet as it is now.
type History = Vec<Headers>;

#[derive(Clone)]
pub enum Pred {
    Test(usize, u8),
    Not(Box<Pred>),
    And(Box<[Pred; 2]>),
    Last(Box<Pred>),
    Since(Box<[Pred; 2]>),
}

#[derive(Clone)]
pub enum Term {
    Filter(Pred),
    Assign(usize, u8),
    Dup,
    Union(Box<[Term; 2]>),
    Seq(Box<[Term; 2]>),
    Star(Box<Term>),
}

impl Pred {
    pub fn random(rng: &mut Rng, depth: u8, is_temporal: bool) -> Self {
        let kind = if depth == 0 { 0 } else { rng.u8(..if is_temporal { 5 } else { 3 }) };
        let mut part = || Self::random(rng, depth - 1, is_temporal);
        match kind {
            1 => Self::Not(part().into()),
            2 => Self::And([part(), part()].into()),
            3 => Self::Last(part().into()),
            4 => Self::Since([part(), part()].into()),
            _ => Self::Test(rng.usize(..2), rng.u8(1..=2)),
        }
    }

    fn holds(&self, records: &[Headers], now: Headers) -> bool {
        let held = |pred: &Self, at: usize| pred.holds(&records[..=at], records[at]);
        match self {
            Self::Test(field, value) => now[*field] == Some(*value),
            Self::Not(inner) => !inner.holds(records, now),
            Self::And(parts) => parts.iter().all(|part| part.holds(records, now)),
            Self::Last(inner) => records.len() > 1 && held(inner, records.len() - 2),
            Self::Since(parts) => (0..records.len())
                .any(|at| held(&parts[1], at) && (at + 1..records.len()).all(|later| held(&parts[0], later))),
        }
    }
}

impl Term {
    pub fn random(rng: &mut Rng, depth: u8, is_temporal: bool) -> Self {
        let kind = rng.u8(if depth == 0 { 0..5 } else { 4..12 });
        let mut part = || Self::random(rng, depth - 1, is_temporal);
        match kind {
            0 | 1 => Self::Filter(Pred::random(rng, 1, is_temporal)),
            2 | 3 => Self::Assign(rng.usize(..2), rng.u8(1..=2)),
            4 => Self::Dup,
            5..=7 => Self::Union([part(), part()].into()),
            8..=10 => Self::Seq([part(), part()].into()),
            _ => Self::Star(part().into()),
        }
    }

    /// The same term with one small part replaced, which often leaves its meaning as it was.
    fn changed(&self, rng: &mut Rng, is_temporal: bool) -> Self {
        let mut changed = self.clone();
        match &mut changed {
            Self::Union(parts) | Self::Seq(parts) if rng.u8(..4) == 0 => parts.swap(0, 1),
            Self::Union(parts) | Self::Seq(parts) => {
                let part = &mut parts[rng.usize(..2)];
                *part = part.changed(rng, is_temporal);
            }
            Self::Star(body) => **body = body.changed(rng, is_temporal),
            _ => changed = Self::random(rng, 0, is_temporal),
        }
        changed
    }

    fn run(&self, inputs: &BTreeSet<History>, longest: usize) -> BTreeSet<History> {
        let each = inputs.iter().map(|history| (&history[..history.len() - 1], history[history.len() - 1]));
        match self {
            Self::Filter(pred) => each
                .filter(|&(records, now)| pred.holds(records, now))
                .map(|(records, now)| [records, &[now]].concat())
                .collect(),
            Self::Assign(field, value) => {
                let assigned = each.map(|(records, mut now)| {
                    now[*field] = now[*field].and(Some(*value));
                    [records, &[now]].concat()
                });
                assigned.collect()
            }
            Self::Dup => each
                .map(|(records, now)| [records, &[now, now]].concat())
                .filter(|all| all.len() <= longest)
                .collect(),
            Self::Union(parts) => &parts[0].run(inputs, longest) | &parts[1].run(inputs, longest),
            Self::Seq(parts) => parts[1].run(&parts[0].run(inputs, longest), longest),
            Self::Star(body) => {
                let more = inputs | &body.run(inputs, longest);
                if more == *inputs { more } else { self.run(&more, longest) }
            }
        }
    }
}

impl fmt::Display for Pred {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Test(field, value) => write!(f, "{} = {value}", FIELDS[*field]),
            Self::Not(inner) => write!(f, "(not {inner})"),
            Self::And(parts) => write!(f, "({} and {})", parts[0], parts[1]),
            Self::Last(inner) => write!(f, "last({inner})"),
            Self::Since(parts) => write!(f, "since({}, {})", parts[0], parts[1]),
        }
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Filter(pred) => write!(f, "({pred})"),
            Self::Assign(field, value) => write!(f, "({} := {value})", FIELDS[*field]),
            Self::Dup => f.write_str("dup"),
            Self::Union(parts) => write!(f, "({} + {})", parts[0], parts[1]),
            Self::Seq(parts) => write!(f, "({}; {})", parts[0], parts[1]),
            Self::Star(body) => write!(f, "({body}*)"),
        }
    }
}

/// Every packet, just recorded, and if asked also after one earlier record.
fn inputs(has_past: bool) -> Vec<History> {
    let packets =
        || (1..=3).flat_map(|port| [None, Some(1), Some(2), Some(3)].map(|other| [Some(port), other]));
    let pasts =
        |now: Headers| packets().filter(move |past| has_past && past[1].is_some() == now[1].is_some());
    packets()
        .flat_map(|now| pasts(now).map(move |past| vec![past, now, now]).chain([vec![now, now]]))
        .collect()
}

#[test]
fn equal_subset_and_empty_agree_with_brute_force() {
    let mut verdicts = BTreeSet::new();
    for seed in seeds(150) {
        let (mut rng, is_temporal) = (Rng::with_seed(seed), seed % 3 == 0);
        let p = Term::random(&mut rng, 2 + seed as u8 % 2, is_temporal);
        let q = p.changed(&mut rng, is_temporal);
        let text = format!("check equal({p}, {q})\ncheck subset({p}, {q})\ncheck empty({p})");
        // For each input, the histories that break each of the three claims.
        let broken = Vec::from_iter(inputs(is_temporal).into_iter().map(|input| {
            let [p, q] = [&p, &q].map(|term| term.run(&[input.clone()].into(), input.len() + MOST_RECORDS));
            (input, [&p ^ &q, &p - &q, p])
        }));
        for (claim, outcome) in outcomes(&text).into_iter().enumerate() {
            verdicts.insert((claim, outcome.verdict == Verdict::Holds));
            let shortest = broken
                .iter()
                .flat_map(|(_, histories)| &histories[claim])
                .map(|history| history.len() - 2)
                .min();
            if outcome.verdict == Verdict::Holds {
                assert_eq!(shortest, None, "seed {seed}: {outcome:?}");
                continue;
            }
            assert_eq!(outcome.verdict, Verdict::Fails, "seed {seed}: {outcome:?}");
            let witness = &outcome.evidence[0].packets[0];
            let (records, past) = (
                witness.path.len() - 1,
                witness.path.iter().filter(|hop| hop.text.contains("earlier")).count(),
            );
            assert!(shortest.is_none_or(|shortest| records <= shortest), "seed {seed}: {outcome:?}");
            if past <= 1 && records - past <= MOST_RECORDS {
                let small = |value: u128| if matches!(value, 1 | 2) { value as u8 } else { 3 };
                let sent = [
                    Some(witness.at.port.0.into()),
                    Packet::parse(&witness.frame).headers().get(Field::DstPort),
                ];
                let mut own = broken.iter().filter(|(input, _)| {
                    input.len() == 2 + past && input[past] == sent.map(|value| value.map(small))
                });
                let is_shown = own.any(|(_, histories)| {
                    histories[claim].iter().any(|history| history.len() == records + 2)
                });
                assert!(is_shown, "seed {seed}: {outcome:?}");
            }
        }
    }
    assert_eq!(verdicts.len(), 6, "each claim should both hold and fail");
}
