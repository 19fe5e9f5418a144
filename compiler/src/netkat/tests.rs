//! The engine against brute force, on random terms over three variables with four values.
//!
//! The terms name only 0, 1 and 2, so 3 stands for every other value.

use std::collections::BTreeSet;

use tagline_testkit::{Rng, seeds};

use super::*;

type Packet = [u64; 3];
/// The records, and then the output.
type Traces = BTreeSet<Vec<Packet>>;

/// Brute force follows traces with at most this many records.
const MOST_RECORDS: usize = 2;

#[derive(Debug)]
enum Term {
    Between(usize, u64, u64),
    Assign(usize, u64),
    Dup,
    Seq(Box<[Term; 2]>),
    Join(Op, Box<[Term; 2]>),
    Star(Box<Term>),
}

fn random(rng: &mut Rng, depth: u32, has_dup: bool) -> Term {
    let pair = |rng: &mut Rng| Box::new([(); 2].map(|()| random(rng, depth - 1, has_dup)));
    match rng.u32(if depth == 0 { 0..5 } else { 3..16 }) {
        0 | 1 => {
            let low = rng.u64(0..3);
            Term::Between(rng.usize(0..3), low, [low, 2, u64::MAX][rng.usize(0..3)])
        }
        4 if has_dup => Term::Dup,
        2..=4 => Term::Assign(rng.usize(0..3), rng.u64(0..3)),
        5..=8 => Term::Seq(pair(rng)),
        9..=11 => Term::Join(Op::Or, pair(rng)),
        12 | 13 => Term::Join([Op::And, Op::Minus, Op::Xor][rng.usize(0..3)], pair(rng)),
        _ => Term::Star(random(rng, depth - 1, has_dup).into()),
    }
}

fn packets() -> impl Iterator<Item = Packet> {
    (0..64).map(|number| [number / 16, number / 4 % 4, number % 4])
}

impl Term {
    fn traces(&self, mut packet: Packet) -> Traces {
        match self {
            Self::Between(var, low, high) => {
                (*low..=*high).contains(&packet[*var]).then(|| vec![packet]).into_iter().collect()
            }
            Self::Assign(var, value) => {
                packet[*var] = *value;
                [vec![packet]].into()
            }
            Self::Dup => [vec![packet, packet]].into(),
            Self::Seq(parts) => parts[1].after(&parts[0].traces(packet)),
            Self::Join(op, parts) => {
                let (a, b) = (&parts[0].traces(packet), &parts[1].traces(packet));
                match op {
                    Op::Or => a | b,
                    Op::And => a & b,
                    Op::Minus => a - b,
                    Op::Xor => a ^ b,
                }
            }
            Self::Star(body) => {
                let (mut all, mut newest) = (Traces::new(), Traces::from([vec![packet]]));
                while !newest.is_empty() {
                    all.extend(newest.clone());
                    newest = &body.after(&newest) - &all;
                }
                all
            }
        }
    }

    fn after(&self, starts: &Traces) -> Traces {
        let each = starts.iter().flat_map(|start| {
            let (&last, records) = start.split_last().unwrap();
            self.traces(last).into_iter().map(move |rest| [records, &rest].concat())
        });
        each.filter(|trace| trace.len() <= MOST_RECORDS + 1).collect()
    }

    fn build(&self, engine: &mut Engine<'_>) -> Result<Expr> {
        match self {
            &Self::Between(var, low, high) => {
                engine.between(Var(var as u32), low, high).and_then(|rel| engine.leaf(rel))
            }
            &Self::Assign(var, value) => {
                engine.assign(Var(var as u32), value).and_then(|rel| engine.leaf(rel))
            }
            Self::Dup => Ok(Expr::DUP),
            Self::Seq(parts) => {
                let parts = [parts[0].build(engine)?, parts[1].build(engine)?];
                engine.sequence(&parts)
            }
            Self::Join(op, parts) => {
                let (a, b) = (parts[0].build(engine)?, parts[1].build(engine)?);
                engine.combine(*op, a, b)
            }
            Self::Star(body) => body.build(engine).and_then(|body| engine.star(body)),
        }
    }
}

fn members(engine: &Engine<'_>, set: Rel) -> BTreeSet<Packet> {
    packets().filter(|packet| !set.is_empty() && engine.pick(set, packet) == packet).collect()
}

#[test]
fn relations_have_equal_ids_exactly_when_they_are_equal() -> Result<()> {
    let budget = Budget::default();
    let (mut engine, mut ids, mut meanings) =
        (Engine::new(&budget), FxHashMap::default(), FxHashMap::default());
    for seed in seeds(400) {
        let term = random(&mut Rng::with_seed(seed), 1 + seed as u32 % 4, false);
        let (expr, meaning) =
            (term.build(&mut engine)?, Vec::from_iter(packets().map(|input| term.traces(input))));
        assert_eq!(*ids.entry(meaning.clone()).or_insert(expr), expr, "{term:?}");
        assert_eq!(*meanings.entry(expr).or_insert(meaning.clone()), meaning, "{term:?}");
        let (inputs, outputs) = (engine.backward(expr)?, engine.forward(expr)?);
        assert_eq!(
            members(&engine, outputs),
            meaning.iter().flatten().map(|trace| trace[0]).collect(),
            "{term:?}"
        );
        assert_eq!(
            members(&engine, inputs),
            packets().filter(|&input| !term.traces(input).is_empty()).collect()
        );
    }
    Ok(())
}

#[test]
fn the_searches_agree_with_brute_force() -> Result<()> {
    let (budget, mut lengths) = (Budget::default(), BTreeSet::new());
    for seed in seeds(300) {
        let (mut rng, mut engine) = (Rng::with_seed(seed), Engine::new(&budget));
        let [a, b] = [(); 2].map(|()| random(&mut rng, 3, true));
        let term = if rng.bool() { Term::Join(Op::Minus, [a, b].into()) } else { Term::Seq([a, b].into()) };
        let expr = term.build(&mut engine)?;
        let all = Vec::from_iter(
            packets().flat_map(|input| term.traces(input).into_iter().map(move |rest| (input, rest))),
        );
        let found = engine.shortest(expr, Rel::ID, &[], &[0; 3])?;
        let length = found.as_ref().map(|trace| trace.records.len()).filter(|&length| length <= MOST_RECORDS);
        assert_eq!(length, all.iter().map(|(_, trace)| trace.len() - 1).min(), "seed {seed}: {term:?}");
        lengths.insert(length);

        let (inputs, outputs) = (engine.backward(expr)?, engine.forward(expr)?);
        assert_eq!(
            (inputs.is_empty(), outputs.is_empty()),
            (found.is_none(), found.is_none()),
            "seed {seed}"
        );
        let (inputs, outputs) = (members(&engine, inputs), members(&engine, outputs));
        assert!(
            all.iter().all(|(input, rest)| inputs.contains(input) && outputs.contains(&rest[rest.len() - 1]))
        );

        let Some(trace) = found.filter(|_| length.is_some()) else { continue };
        let packet = |values: &Vec<u64>| Packet::try_from(&values[..]).unwrap();
        let rest = trace.records.iter().map(|(recorded, _)| recorded).chain([&trace.output]).map(packet);
        assert!(term.traces(packet(&trace.input)).contains(&Vec::from_iter(rest)), "seed {seed}: {trace:?}");
        assert!(engine.accepts(expr, &trace)?, "seed {seed}");
    }
    assert_eq!(lengths.len(), MOST_RECORDS + 2, "the terms are too alike");
    Ok(())
}
