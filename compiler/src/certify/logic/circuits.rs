//! Values bit by bit. A list of bits has the lowest first, and zeros past its end.

use std::rc::Rc;

use super::values::{GREATEST, Shape};
use super::{Logic, Number, Set, Value, Word};
use crate::Operator;
use crate::options::descend;

/// A product or quotient has diagrams as wide as its constant. With a greater one, it is taken to be any number.
const GREATEST_FACTOR: u128 = 64;

const WIDTH: usize = 64;

fn at(bits: &[Set], index: usize) -> Set {
    bits.get(index).copied().unwrap_or(Set::NONE)
}

fn pairs<'a>(a: &'a [Set], b: &'a [Set]) -> impl Iterator<Item = (Set, Set)> + 'a {
    (0..a.len().max(b.len())).map(|index| (at(a, index), at(b, index)))
}

impl Logic<'_> {
    pub(super) fn bits(&self, value: Value) -> Rc<[Set]> {
        if let Some(known) = self.values.borrow().bits.get(&value) {
            return known.clone();
        }
        let width = 128 - self.bounds(value).1.leading_zeros() as usize;
        let mut bits = descend(|| match self.shape(value) {
            Shape::Constant(number) => (0..width).map(|index| Set::of(number >> index & 1 == 1)).collect(),
            Shape::Unknown(word) => self.bits_of_word(word),
            Shape::Low(_, whole) => self.bits(whole).to_vec(),
            Shape::Apply(operator, a, b) => self.work_out(operator, a, b).unwrap_or_else(|| self.opaque()),
            Shape::Cases(cases) => {
                let bit =
                    |index| cases.iter().map(move |&(set, part)| self.and(set, at(&self.bits(part), index)));
                (0..width).map(|index| self.any(bit(index))).collect()
            }
        });
        bits.truncate(width);
        self.charge(64 + 4 * width);
        self.values.borrow_mut().bits.entry(value).or_insert(bits.into()).clone()
    }

    fn bits_of_word(&self, word: Word) -> Vec<Set> {
        let is_untagged = if word.is_vlan { self.bit(word.bit(12)) } else { Set::NONE };
        let own = |index| if word.is_vlan && index >= 12 { Set::NONE } else { self.bit(word.bit(index)) };
        (0..word.width).map(|index| self.or(is_untagged, own(index))).collect()
    }

    fn opaque(&self) -> Vec<Set> {
        let index = self.values.borrow().opaque;
        self.values.borrow_mut().opaque += 1;
        if index >= Number::MOST {
            self.stop("there are too many products and quotients");
        }
        self.bits_of_word(Number::Opaque(index).word())
    }

    fn work_out(&self, operator: Operator, a: Value, b: Value) -> Option<Vec<Set>> {
        if self.bounds(a).1.max(self.bounds(b).1) > GREATEST {
            return None;
        }
        let factor = self.as_constant(b).filter(|factor| (1..=GREATEST_FACTOR).contains(factor));
        let (a, b) = (self.bits(a), self.bits(b));
        let mut bits = match operator {
            Operator::Add => self.sum(&a, &b),
            Operator::Subtract => self.select(self.is_below(&a, &b), &[], &self.difference(&a, &b)),
            Operator::Min => self.select(self.is_below(&a, &b), &a, &b),
            Operator::Max => self.select(self.is_below(&a, &b), &b, &a),
            Operator::Multiply => self.product(&a, factor?),
            Operator::Divide => factor.map(|_| self.quotient(&a, &b))?,
        };
        let overflows = self.any(bits.split_off(WIDTH.min(bits.len())));
        Some(bits.into_iter().map(|bit| self.or(bit, overflows)).collect())
    }

    fn select(&self, test: Set, then: &[Set], otherwise: &[Set]) -> Vec<Set> {
        pairs(then, otherwise).map(|(a, b)| self.choose(test, a, b)).collect()
    }

    fn sum(&self, a: &[Set], b: &[Set]) -> Vec<Set> {
        let (mut bits, mut carry) = (Vec::new(), Set::NONE);
        for (a, b) in pairs(a, b) {
            let are_alike = self.alike(a, b);
            bits.push(self.alike(are_alike, carry));
            carry = self.choose(are_alike, a, carry);
        }
        bits.push(carry);
        bits
    }

    /// Right only where `a` is not below `b`.
    fn difference(&self, a: &[Set], b: &[Set]) -> Vec<Set> {
        let (flipped, b): (Vec<Set>, Vec<Set>) = pairs(a, b).map(|(a, b)| (!a, b)).unzip();
        self.sum(&flipped, &b)[..b.len()].iter().map(|&bit| !bit).collect()
    }

    fn product(&self, a: &[Set], factor: u128) -> Vec<Set> {
        let shifts = (0..WIDTH).filter(|shift| factor >> shift & 1 == 1);
        shifts.fold(Vec::new(), |sum, shift| self.sum(&sum, &[&vec![Set::NONE; shift], a].concat()))
    }

    fn quotient(&self, a: &[Set], divisor: &[Set]) -> Vec<Set> {
        let (mut bits, mut remainder) = (vec![Set::NONE; a.len()], Vec::new());
        for index in (0..a.len()).rev() {
            remainder.insert(0, a[index]);
            bits[index] = !self.is_below(&remainder, divisor);
            remainder = self.select(bits[index], &self.difference(&remainder, divisor), &remainder);
            remainder.truncate(divisor.len());
        }
        bits
    }

    pub(super) fn is_below(&self, a: &[Set], b: &[Set]) -> Set {
        pairs(a, b).fold(Set::NONE, |lower, (a, b)| self.choose(self.alike(a, b), lower, b))
    }

    pub(super) fn are_alike(&self, a: &[Set], b: &[Set]) -> Set {
        pairs(a, b).fold(Set::ALL, |lower, (a, b)| self.and(self.alike(a, b), lower))
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Layout, Point};
    use super::*;
    use crate::check::Budget;

    const NUMBERS: [u64; 8] = [0, 1, 2, 7, 64, 1000, u64::MAX / 3, u64::MAX];

    #[test]
    fn bits_and_comparisons_agree_with_arithmetic() {
        use Operator::*;
        let budget = Budget::default();
        let logic = Logic::new(Layout::new([]), &budget);
        let words = [0, 1].map(|index| Number::Variable(index).word());
        let [x, y] = words.map(|word| logic.unknown(word));
        for (a, b) in NUMBERS.into_iter().flat_map(|a| NUMBERS.map(|b| (a, b))) {
            let ones =
                |word: Word, n: u64| (0..64).filter(move |i| n >> i & 1 == 1).map(move |i| word.bit(i));
            let point = Point(ones(words[0], a).chain(ones(words[1], b)).collect());
            let mut trials = vec![(Subtract, logic.constant(a), y)];
            trials.extend([Add, Subtract, Min, Max].map(|operator| (operator, x, y)));
            trials.extend([Add, Subtract, Multiply, Divide].map(|operator| (operator, x, logic.constant(b))));
            for (operator, left, right) in trials {
                let (value, wanted) = (logic.apply(operator, left, right), operator.saturating(a, b));
                if !matches!(operator, Multiply | Divide) || b <= 7 {
                    assert!(
                        logic.contains(logic.are_alike_at(value, wanted), &point),
                        "{a} {operator:?} {b}"
                    );
                }
                for bound in
                    [wanted, wanted.saturating_add(1)].into_iter().filter(|_| left != x || right != y)
                {
                    let is_less = logic.contains(logic.less(value, logic.constant(bound)), &point);
                    assert_eq!(is_less, wanted < bound, "{a} {operator:?} {b} < {bound}");
                }
            }
        }
    }

    impl Logic<'_> {
        fn are_alike_at(&self, value: Value, number: u64) -> Set {
            self.are_alike(&self.bits(value), &self.bits(self.constant(number)))
        }
    }
}
