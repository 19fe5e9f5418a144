//! Boolean circuits, and a SAT solver that finds inputs for them.

use std::rc::Rc;
use std::time::Instant;

use batsat::{Callbacks, ClauseKind, Lit, Solver, SolverInterface, SolverOpts, lbool};
use rustc_hash::FxHashMap;

use crate::check::{Budget, Undecided};

/// The solver gives up after learning this many clauses, so that a check ends without `--timeout` too.
const MOST_CONFLICTS: u64 = 400_000;
/// The same for the steps that it takes on questions that arise while the circuit is built.
const MOST_PROBED: u64 = 30_000_000;
const BYTES_PER_LITERAL: usize = 64;

/// A wire: a variable, in all but the lowest bit, and whether it is negated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Bit(u32);

impl Bit {
    pub const FALSE: Self = Self(0);
    pub const TRUE: Self = Self(1);

    pub const fn constant(truth: bool) -> Self {
        Self(truth as u32)
    }
}

impl std::ops::Not for Bit {
    type Output = Self;

    fn not(self) -> Self {
        Self(self.0 ^ 1)
    }
}

/// A number, lowest bit first. The bits beyond its end are 0.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Word(Rc<[Bit]>);

impl Word {
    pub fn constant(value: u128) -> Self {
        Self((0..128 - value.leading_zeros()).map(|place| Bit::constant(value >> place & 1 == 1)).collect())
    }

    pub fn as_constant(&self) -> Option<u128> {
        self.0.iter().try_rfold(0, |value, &bit| (bit <= Bit::TRUE).then_some(value << 1 | u128::from(bit.0)))
    }

    pub fn bit(&self, place: usize) -> Bit {
        self.0.get(place).copied().unwrap_or(Bit::FALSE)
    }

    fn beside<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (Bit, Bit)> + 'a {
        (0..self.0.len().max(other.0.len())).map(|place| (self.bit(place), other.bit(place)))
    }
}

struct Patience {
    conflicts: u64,
    deadline: Option<Instant>,
}

impl Callbacks for Patience {
    fn on_new_clause(&mut self, _: &[Lit], kind: ClauseKind) {
        self.conflicts += u64::from(matches!(kind, ClauseKind::Learnt));
    }

    fn stop(&self) -> bool {
        self.conflicts > MOST_CONFLICTS || self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }
}

/// Equal gates are one, and constants are folded.
pub(super) struct Circuit<'a> {
    budget: &'a Budget<'a>,
    solver: Solver<Patience>,
    /// The solver's literal for each variable.
    variables: Vec<Lit>,
    conjunctions: FxHashMap<Box<[Bit]>, Bit>,
    choices: FxHashMap<[Bit; 3], Bit>,
    literals: usize,
    probed: u64,
}

impl<'a> Circuit<'a> {
    pub fn new(budget: &'a Budget<'a>) -> Self {
        let solver =
            Solver::new(SolverOpts::default(), Patience { conflicts: 0, deadline: budget.deadline() });
        let (conjunctions, choices) = Default::default();
        let mut circuit =
            Self { budget, solver, variables: Vec::new(), conjunctions, choices, literals: 0, probed: 0 };
        circuit.input();
        circuit.require([Bit::TRUE]);
        circuit
    }

    pub fn input(&mut self) -> Bit {
        self.variables.push(Lit::new(self.solver.new_var_default(), true));
        Bit(2 * (self.variables.len() as u32 - 1))
    }

    pub fn input_word(&mut self, bits: u32) -> Word {
        Word((0..bits).map(|_| self.input()).collect())
    }

    fn literal(&self, bit: Bit) -> Lit {
        let variable = self.variables[bit.0 as usize / 2];
        if bit.0 & 1 == 1 { !variable } else { variable }
    }

    /// From now on, one of these holds.
    pub fn require(&mut self, any: impl IntoIterator<Item = Bit>) {
        let mut clause: Vec<Lit> = any.into_iter().map(|bit| self.literal(bit)).collect();
        self.literals += clause.len();
        self.solver.add_clause_reuse(&mut clause);
    }

    pub fn all(&mut self, bits: impl IntoIterator<Item = Bit>) -> Bit {
        let mut bits: Vec<Bit> = bits.into_iter().filter(|&bit| bit != Bit::TRUE).collect();
        bits.sort_unstable();
        bits.dedup();
        match bits[..] {
            [] => return Bit::TRUE,
            [only] | [only @ Bit::FALSE, ..] => return only,
            _ if bits.windows(2).any(|pair| pair[0] == !pair[1]) => return Bit::FALSE,
            _ => {}
        }
        if let Some(&known) = self.conjunctions.get(&bits[..]) {
            return known;
        }
        let gate = self.input();
        bits.iter().for_each(|&bit| self.require([!gate, bit]));
        self.require(bits.iter().map(|&bit| !bit).chain([gate]));
        self.conjunctions.insert(bits.into(), gate);
        gate
    }

    pub fn any(&mut self, bits: impl IntoIterator<Item = Bit>) -> Bit {
        !self.all(bits.into_iter().map(|bit| !bit))
    }

    pub fn choose(&mut self, test: Bit, then: Bit, otherwise: Bit) -> Bit {
        if then == otherwise {
            return then;
        }
        if [test, then, otherwise].iter().any(|&bit| bit <= Bit::TRUE) {
            return match (test, then, otherwise) {
                (Bit::TRUE, ..) => then,
                (Bit::FALSE, ..) => otherwise,
                (_, Bit::TRUE, _) => self.any([test, otherwise]),
                (_, Bit::FALSE, _) => self.all([!test, otherwise]),
                (.., Bit::TRUE) => self.any([!test, then]),
                _ => self.all([test, then]),
            };
        }
        if let Some(&known) = self.choices.get(&[test, then, otherwise]) {
            return known;
        }
        let gate = self.input();
        for (test, chosen) in [(test, then), (!test, otherwise)] {
            self.require([!test, !chosen, gate]);
            self.require([!test, chosen, !gate]);
        }
        self.choices.insert([test, then, otherwise], gate);
        gate
    }

    pub fn choose_word(&mut self, test: Bit, then: &Word, otherwise: &Word) -> Word {
        let mut bits: Vec<Bit> =
            then.beside(otherwise).map(|(then, otherwise)| self.choose(test, then, otherwise)).collect();
        while bits.pop_if(|bit| *bit == Bit::FALSE).is_some() {}
        Word(bits.into())
    }

    pub fn equal(&mut self, a: &Word, b: &Word) -> Bit {
        let same =
            |(a, b): (Bit, Bit)| if a == b { Bit::TRUE } else { self.choose(a.min(b), a.max(b), !a.max(b)) };
        let each: Vec<Bit> = a.beside(b).map(same).collect();
        self.all(each)
    }

    /// `word` is at most a constant.
    pub fn at_most(&mut self, word: &Word, bound: u128) -> Bit {
        word.beside(&Word::constant(bound)).fold(Bit::TRUE, |below, (bit, bound)| match bound {
            Bit::TRUE => self.any([!bit, below]),
            _ => self.all([!bit, below]),
        })
    }

    pub fn poll(&self) -> Result<(), Undecided> {
        self.budget.poll(self.literals * BYTES_PER_LITERAL, || "searching the histories".to_owned())
    }

    /// Whether some inputs make all of these true. If so, [`Self::value`] reads under them.
    pub fn can_hold(&mut self, bits: &[Bit]) -> Result<bool, Undecided> {
        self.poll()?;
        if bits.contains(&Bit::FALSE) {
            return Ok(false);
        }
        let assumed: Vec<Lit> = bits.iter().map(|&bit| self.literal(bit)).collect();
        match self.solver.solve_limited(&assumed) {
            answer if answer == lbool::TRUE => Ok(true),
            answer if answer == lbool::FALSE => Ok(false),
            _ => self.poll().and(Err(too_hard())),
        }
    }

    /// The same, for one of the many small questions that keep the circuit from growing needlessly.
    pub fn probe(&mut self, bits: &[Bit]) -> Result<bool, Undecided> {
        let before = self.solver.num_propagations();
        let answer = self.can_hold(bits)?;
        self.probed += self.solver.num_propagations() - before;
        if self.probed > MOST_PROBED { Err(too_hard()) } else { Ok(answer) }
    }

    pub fn holds(&self, bit: Bit) -> bool {
        self.solver.value_lit(self.literal(bit)) == lbool::TRUE
    }

    pub fn value(&self, word: &Word) -> u128 {
        word.0.iter().rfold(0, |value, &bit| value << 1 | u128::from(self.holds(bit)))
    }
}

fn too_hard() -> Undecided {
    Undecided::new("the search of the histories is too hard")
}
