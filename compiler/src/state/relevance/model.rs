//! A conjunction of literals, kept together with one assignment that satisfies it.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::Work;
use super::logic::{Atom, Cell, FrameId, List, Literal, Number, Presence, Term};
use crate::field::carrier;
use crate::{Field, Pattern};

/// Patterns here are over whole numbers, whatever field they came from.
const WIDEST: Field = Field::Answer;

/// The numbers that have `value` under `mask`.
#[derive(Clone, Copy)]
struct Cube {
    value: u128,
    mask: u128,
}

impl Cube {
    const fn pattern(self) -> Pattern {
        Pattern::Masked { value: self.value, mask: self.mask }
    }

    /// A pattern that is a range may not meet it after all.
    fn may_meet(self, pattern: Pattern) -> bool {
        match pattern {
            Pattern::Masked { value, mask } => (value ^ self.value) & mask & self.mask == 0,
            Pattern::Range { low, high } => self.value <= high && low <= self.value | !self.mask,
            Pattern::Absent => false,
        }
    }

    /// A member that matches none of the patterns, and has the bits of `liking` where it can.
    fn member(self, excluded: &[Pattern], liking: u128, work: &Work) -> Option<u128> {
        let liked = self.value | liking & !self.mask;
        let excluded: Vec<Pattern> = excluded.iter().copied().filter(|&other| self.may_meet(other)).collect();
        let Some(obstacle) = excluded.iter().find(|other| other.matches(Some(liked))) else {
            return Some(liked);
        };
        if excluded.iter().any(|other| other.contains(self.pattern(), WIDEST)) || !work.spend(excluded.len())
        {
            return None;
        }
        let telling = if let Pattern::Masked { mask, .. } = obstacle { *mask } else { u128::MAX };
        let bit = 1 << (telling & !self.mask).checked_ilog2()?;
        [!liked & bit, liked & bit].into_iter().find_map(|half| {
            Self { value: self.value | half, mask: self.mask | bit }.member(&excluded, liking, work)
        })
    }
}

/// An unknown number. Those that are known to be equal form a tree, whose root speaks for all.
#[derive(Clone)]
struct Unknown {
    parent: u32,
    bits: u32,
    cube: Cube,
    excluded: List<Pattern>,
    /// The value that real frames most often have, if there is one.
    liking: Option<u128>,
    /// Its value in the assignment.
    sample: u128,
    /// The cell that first fixed it.
    source: Option<Cell>,
}

impl Unknown {
    const fn is_fixed(&self) -> bool {
        self.cube.mask == u128::MAX
    }

    fn resample(&mut self, work: &Work) -> Option<()> {
        let excluded: Vec<Pattern> = self.excluded.iter().copied().collect();
        work.spend(excluded.len()).then_some(())?;
        let liking = self.liking.unwrap_or_else(|| scatter((self.parent, excluded.len())));
        self.sample = self.cube.member(&excluded, liking, work)?;
        Some(())
    }
}

#[derive(Clone, Copy)]
struct Frame {
    /// The kinds that it may still be of.
    kinds: u16,
    /// One bit for each frame that must arrive before it.
    earlier: u128,
    /// The kinds that the assignment takes it to be of if it can, and its place there among frames that are not ordered.
    liked_kinds: u16,
    liked_place: u32,
}

/// What is assumed of the unknowns. After a failed assumption it is of no further use.
#[derive(Clone, Default)]
pub struct Model {
    unknowns: Vec<Unknown>,
    frames: Vec<Frame>,
    /// Unknowns that must differ. Only these may be at odds with the assignment: see [`Self::clash`].
    apart: List<(u32, u32)>,
}

/// A number that looks random, so that it is seldom a value that the policy or the facts single out.
fn scatter(seed: (u32, usize)) -> u128 {
    let half = |part: u8| u128::from(FxBuildHasher.hash_one(FxBuildHasher.hash_one((seed, part))));
    half(0) << 64 | half(1)
}

impl Model {
    /// The work is given up if there are too many.
    pub fn new_frame(&mut self, work: &Work) -> Option<FrameId> {
        let id = self.frames.len() as u32;
        if id == u128::BITS {
            work.give_up();
        }
        self.frames.push(Frame {
            kinds: carrier::ANY,
            earlier: 0,
            liked_kinds: carrier::ANY,
            liked_place: id,
        });
        work.spend(Work::BRANCH).then_some(FrameId(id))
    }

    fn frame(&self, id: FrameId) -> Frame {
        self.frames[id.0 as usize]
    }

    /// Orders the frames in the assignment.
    fn place(&self, id: FrameId) -> (u32, u32, u32) {
        (self.frame(id).earlier.count_ones(), self.frame(id).liked_place, id.0)
    }

    fn must_precede(&self, a: FrameId, b: FrameId) -> bool {
        self.frame(b).earlier >> a.0 & 1 == 1
    }

    /// A number of so many bits, which is taken to be `liking` until something speaks against that.
    pub fn new_unknown(&mut self, bits: u32, liking: Option<u128>) -> Number {
        let (parent, mask) = (self.unknowns.len() as u32, u128::MAX.unbounded_shl(bits));
        let sample = liking.unwrap_or_else(|| scatter((parent, 0))) & !mask;
        let cube = Cube { value: 0, mask };
        self.unknowns.push(Unknown {
            parent,
            bits,
            cube,
            excluded: List::default(),
            liking,
            sample,
            source: None,
        });
        Number::Unknown(parent)
    }

    /// Takes over the assignment of a model that was made from this one by assuming more.
    pub fn adopt(&mut self, narrower: &Self) {
        for (id, unknown) in (0..).zip(&mut self.unknowns) {
            unknown.sample = narrower.root(id).sample;
        }
        let ids = (0..self.frames.len() as u32).map(FrameId);
        for (id, frame) in ids.clone().zip(&mut self.frames) {
            let Frame { kinds, liked_kinds, .. } = narrower.frame(id);
            frame.liked_kinds = if kinds & liked_kinds == 0 { kinds } else { kinds & liked_kinds };
            frame.liked_place =
                ids.clone().filter(|&other| narrower.place(other) < narrower.place(id)).count() as u32;
        }
    }

    /// Forgets adopted values. One may equal a cell's without saying so, which would tie a witness to that value.
    pub fn scatter(&mut self, work: &Work) -> Option<()> {
        (0..).zip(&mut self.unknowns).try_for_each(|(id, unknown)| {
            if unknown.parent == id { unknown.resample(work) } else { Some(()) }
        })
    }

    /// What holds of each unknown by its width alone.
    pub fn widths(&self) -> impl Iterator<Item = Literal> {
        (0..).zip(&self.unknowns).map(|(id, unknown)| Atom::fits(Number::Unknown(id), unknown.bits).is(true))
    }

    fn root(&self, mut id: u32) -> &Unknown {
        while self.unknowns[id as usize].parent != id {
            id = self.unknowns[id as usize].parent;
        }
        &self.unknowns[id as usize]
    }

    /// A number as far as it is known: itself, what fixed it, or the root of its equals.
    pub fn resolve(&self, number: Number) -> Number {
        let Number::Unknown(id) = number else { return number };
        let root = self.root(id);
        if root.is_fixed() { Number::Known(root.sample, root.source) } else { Number::Unknown(root.parent) }
    }

    /// The only value that a number can have, if that is plain to see.
    pub fn fixed(&self, number: Number) -> Option<u128> {
        if let Number::Known(value, _) = self.resolve(number) { Some(value) } else { None }
    }

    /// A number's value in the assignment.
    pub fn sample(&self, number: Number) -> u128 {
        match number {
            Number::Known(value, _) => value,
            Number::Unknown(id) => self.root(id).sample,
        }
    }

    /// A term's value in the assignment.
    pub fn read(&self, term: Term) -> Option<u128> {
        self.satisfies(Atom::Has(term.presence)).then(|| self.sample(term.number))
    }

    /// Whether an atom holds in the assignment.
    pub fn satisfies(&self, atom: Atom) -> bool {
        match atom {
            Atom::Has(Presence::Known(has)) => has,
            Atom::Has(Presence::Kinds(frame, wanted)) => {
                // The kind with the fewest fields, which fewest searches find; but IPv4 rather than ARP.
                let Frame { kinds, liked_kinds, .. } = self.frame(frame);
                let kinds = if kinds & liked_kinds == 0 { kinds } else { kinds & liked_kinds };
                let kinds = if kinds == carrier::ARP { kinds } else { kinds & !carrier::ARP };
                wanted >> kinds.trailing_zeros() & 1 == 1
            }
            Atom::Matches(number, pattern) => pattern.matches(Some(self.sample(number))),
            Atom::Same(a, b) => self.sample(a) == self.sample(b),
            Atom::Before(a, b) => self.place(a) < self.place(b),
        }
    }

    /// An atom's truth in every assignment, if that is plain to see.
    pub fn decides(&self, atom: Atom) -> Option<bool> {
        match atom {
            Atom::Has(Presence::Known(has)) => Some(has),
            Atom::Has(Presence::Kinds(frame, wanted)) => {
                let kinds = self.frame(frame).kinds;
                (kinds & wanted == 0 || kinds & !wanted == 0).then_some(kinds & wanted != 0)
            }
            Atom::Matches(Number::Known(value, _), pattern) => Some(pattern.matches(Some(value))),
            Atom::Matches(Number::Unknown(id), pattern) => {
                let cube = self.root(id).cube;
                let meets = cube.may_meet(pattern);
                (!meets || pattern.contains(cube.pattern(), WIDEST)).then_some(meets)
            }
            Atom::Same(a, b) => match (self.resolve(a), self.resolve(b)) {
                (Number::Known(value, _), other) | (other, Number::Known(value, _)) => {
                    self.decides(Atom::Matches(other, Pattern::exact(WIDEST, value)))
                }
                (a, b) => (a == b).then_some(true),
            },
            Atom::Before(a, b) => {
                (self.must_precede(a, b) || self.must_precede(b, a)).then(|| self.must_precede(a, b))
            }
        }
    }

    /// Whether two terms are plainly the same in every assignment.
    pub fn identifies(&self, a: Term, b: Term) -> bool {
        let has = |term: Term| self.decides(Atom::Has(term.presence));
        (a.presence == b.presence || has(a).is_some() && has(a) == has(b))
            && self.decides(Atom::Same(a.number, b.number)) == Some(true)
    }

    /// Literals that hold in the assignment and put two unknowns together that must be apart.
    pub fn clash(&self) -> Option<[Literal; 2]> {
        let &(a, b) = self.apart.iter().find(|&&(a, b)| self.root(a).sample == self.root(b).sample)?;
        Some([a, b].map(|id| Atom::equals(Number::Unknown(id), self.root(id).sample).is(true)))
    }

    /// Adds a literal. `None` if it cannot hold.
    pub fn assume(&mut self, Literal { atom, holds }: Literal, work: &Work) -> Option<()> {
        if let Some(truth) = self.decides(atom) {
            return (truth == holds).then_some(());
        }
        match atom {
            Atom::Has(Presence::Kinds(frame, wanted)) => {
                self.frames[frame.0 as usize].kinds &= if holds { wanted } else { !wanted };
                Some(())
            }
            Atom::Before(a, b) => {
                let (first, second) = if holds { (a, b) } else { (b, a) };
                let earlier = self.frame(first).earlier | 1 << first.0;
                for (id, frame) in (0..).zip(&mut self.frames) {
                    if id == second.0 || frame.earlier >> second.0 & 1 == 1 {
                        frame.earlier |= earlier;
                    }
                }
                Some(())
            }
            Atom::Matches(Number::Unknown(id), pattern) => self.restrict(id, pattern, holds, work),
            Atom::Same(a, b) => match (self.resolve(a), self.resolve(b)) {
                (Number::Unknown(id), Number::Known(value, cell))
                | (Number::Known(value, cell), Number::Unknown(id)) => {
                    self.unknowns[id as usize].source = cell.filter(|_| holds);
                    self.restrict(id, Pattern::exact(WIDEST, value), holds, work)
                }
                (Number::Unknown(a), Number::Unknown(b)) if holds => self.merge(a.min(b), a.max(b), work),
                (Number::Unknown(a), Number::Unknown(b)) => {
                    self.apart.push((a, b));
                    Some(())
                }
                (Number::Known(..), Number::Known(..)) => unreachable!("that is decided"),
            },
            Atom::Has(Presence::Known(_)) | Atom::Matches(Number::Known(..), _) => {
                unreachable!("that is decided")
            }
        }
    }

    fn restrict(&mut self, id: u32, pattern: Pattern, holds: bool, work: &Work) -> Option<()> {
        let id = self.root(id).parent;
        let unknown = &mut self.unknowns[id as usize];
        if holds {
            let (value, mask) = pattern.fixed_bits(WIDEST);
            unknown.cube.may_meet(Pattern::Masked { value, mask }).then_some(())?;
            unknown.cube = Cube { value: unknown.cube.value | value, mask: unknown.cube.mask | mask };
            if let Pattern::Range { low, high } = pattern {
                let below = low.checked_sub(1).map(|high| Pattern::Range { low: 0, high });
                let above = high.checked_add(1).map(|low| Pattern::Range { low, high: u128::MAX });
                below.into_iter().chain(above).for_each(|outside| unknown.excluded.push(outside));
            }
        } else {
            unknown.excluded.push(pattern);
        }
        if pattern.matches(Some(unknown.sample)) == holds { Some(()) } else { unknown.resample(work) }
    }

    fn merge(&mut self, root: u32, other: u32, work: &Work) -> Option<()> {
        self.unknowns[other as usize].parent = root;
        if self.apart.iter().any(|&(a, b)| self.root(a).parent == self.root(b).parent) {
            return None;
        }
        let Unknown { cube, excluded, .. } = self.unknowns[other as usize].clone();
        self.restrict(root, cube.pattern(), true, work)?;
        excluded.iter().try_for_each(|&pattern| self.restrict(root, pattern, false, work))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn literals_on_one_number_are_satisfiable_exactly_when_some_value_meets_them() {
        let field = Field::VlanPcp;
        let masks = [(0, 1), (2, 2), (5, 5), (1, 5), (6, 7)].map(|(v, mask)| Pattern::masked(field, v, mask));
        let ranges = [(0, 2), (1, 6), (3, 4), (5, 7)].map(|(low, high)| Pattern::range(field, low, high));
        let tests: Vec<(Pattern, bool)> =
            masks.into_iter().chain(ranges).flat_map(|pattern| [(pattern, true), (pattern, false)]).collect();
        let count = tests.len();
        for choice in 0..count.pow(3) {
            let chosen = [1, count, count * count].map(|place| tests[choice / place % count]);
            let meets = |value| chosen.iter().all(|&(pattern, holds)| pattern.matches(Some(value)) == holds);
            let (mut model, work) = (Model::default(), Work::new(usize::MAX));
            // Each literal is put on an unknown of its own, and those are then made equal.
            let numbers = [3, 16, 128].map(|bits| model.new_unknown(bits, None));
            let own = chosen.iter().zip(numbers);
            let own = own.map(|(&(pattern, holds), number)| Atom::Matches(number, pattern).is(holds));
            let equal = numbers.map(|number| Atom::Same(number, numbers[0]).is(true));
            let is_satisfiable = own.chain(equal).all(|literal| model.assume(literal, &work).is_some());
            assert_eq!(is_satisfiable, (0..8).any(meets), "{chosen:?}");
            assert!(!is_satisfiable || meets(model.sample(numbers[2])), "{chosen:?}");
        }
    }
}
