//! Sets of assignments to bits, as reduced ordered binary decision diagrams with complemented edges.
//!
//! Equal sets have equal handles. No operation returns an error: once the budget is spent they all give nonsense
//! at once, and [`Sets::check`] fails from then on. So it must be asked before any result is believed.

use std::cell::RefCell;
use std::ops::Not;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::check::{Budget, Undecided};

/// An unknown bit. Diagrams test the least first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bit(pub u32);

/// A node's index, and in the lowest bit whether it is complemented.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Set(u32);

impl Set {
    pub const ALL: Self = Self(0);
    pub const NONE: Self = Self(1);

    pub const fn of(truth: bool) -> Self {
        if truth { Self::ALL } else { Self::NONE }
    }

    pub const fn is_empty(self) -> bool {
        self.0 == Self::NONE.0
    }

    /// Itself or its complement.
    pub fn is(self, truth: bool) -> Self {
        if truth { self } else { !self }
    }
}

impl Not for Set {
    type Output = Self;

    fn not(self) -> Self {
        Self(self.0 ^ 1)
    }
}

/// One assignment: the bits that are true.
#[derive(Clone, Debug, Default)]
pub struct Point(pub FxHashSet<Bit>);

/// A bit, and the sets where it is false and true. The second is never complemented.
type Node = [u32; 3];

const LEAF: u32 = u32::MAX;
const FIRST_SLOTS: usize = 1 << 12;
const STEPS_BETWEEN_POLLS: u32 = 1 << 14;
const MOST_NODES: usize = 1 << 30;

pub struct Sets<'a>(RefCell<Store<'a>>);

struct Store<'a> {
    nodes: Vec<Node>,
    /// An open hash table of indexes into `nodes`, where 0 is a free slot.
    unique: Vec<u32>,
    /// Recent intersections: both operands, and the result.
    recent: Vec<[u32; 3]>,
    budget: &'a Budget<'a>,
    steps: u32,
    bytes_elsewhere: usize,
    doing: String,
    is_stopped: bool,
    reason: String,
}

const fn slot(a: u32, b: u32, c: u32, slots: usize) -> usize {
    let mixed = ((a as u64) << 32 | b as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ mixed >> 32 ^ c as u64).wrapping_mul(0xd6e8_feb8_6659_fd93);
    (mixed >> 32) as usize & (slots - 1)
}

impl Store<'_> {
    fn stop(&mut self, Undecided(reason): Undecided) {
        if !self.is_stopped {
            (self.is_stopped, self.reason) = (true, reason);
        }
    }

    fn step(&mut self) {
        self.steps += 1;
        if self.steps >= STEPS_BETWEEN_POLLS {
            self.poll();
        }
    }

    fn poll(&mut self) {
        self.steps = 0;
        let bytes = 12 * (self.nodes.capacity() + self.recent.len()) + 4 * self.unique.len();
        let bytes = if self.nodes.len() > MOST_NODES { usize::MAX } else { bytes + self.bytes_elsewhere };
        if let Err(reason) = self.budget.poll(bytes, || self.doing.clone()) {
            self.stop(reason);
        }
    }

    fn node(&mut self, bit: u32, low: u32, high: u32) -> u32 {
        if low == high {
            return low;
        }
        let flip = high & 1;
        let (low, high) = (low ^ flip, high ^ flip);
        let slots = self.unique.len();
        let mut place = slot(low, high, bit, slots);
        while let index @ 1.. = self.unique[place] {
            let known = self.nodes[index as usize];
            if known[0] == bit && known[1] == low && known[2] == high {
                return index << 1 | flip;
            }
            place = (place + 1) & (slots - 1);
        }
        let index = self.nodes.len() as u32;
        self.unique[place] = index;
        self.nodes.push([bit, low, high]);
        if self.nodes.len() * 2 > slots {
            self.grow();
        }
        index << 1 | flip
    }

    fn grow(&mut self) {
        let slots = self.unique.len() * 2;
        (self.unique, self.recent) = (vec![0; slots], vec![[0; 3]; slots / 4]);
        for (index, &[bit, low, high]) in self.nodes.iter().enumerate().skip(1) {
            let mut place = slot(low, high, bit, slots);
            while self.unique[place] != 0 {
                place = (place + 1) & (slots - 1);
            }
            self.unique[place] = index as u32;
        }
        self.poll();
    }

    fn open(&self, set: u32) -> Node {
        let [bit, low, high] = self.nodes[(set >> 1) as usize];
        [bit, low ^ (set & 1), high ^ (set & 1)]
    }

    /// The first bit of either set, and both sets where it is false and where it is true.
    fn open_both(&self, a: u32, b: u32) -> (u32, [u32; 2], [u32; 2]) {
        let ([first, a0, a1], [second, b0, b1]) = (self.open(a), self.open(b));
        if first < second {
            (first, [a0, b], [a1, b])
        } else if second < first {
            (second, [a, b0], [a, b1])
        } else {
            (first, [a0, b0], [a1, b1])
        }
    }

    /// The intersection, if it takes no work. `a` is the lesser handle.
    fn known(&self, a: u32, b: u32) -> Option<u32> {
        if a == Set::ALL.0 || a == b {
            return Some(b);
        }
        if a == Set::NONE.0 || a ^ b == 1 || self.is_stopped {
            return Some(Set::NONE.0);
        }
        let [first, second, both] = self.recent[slot(a, b, 0, self.recent.len())];
        if first == a && second == b { Some(both) } else { None }
    }

    fn remember(&mut self, a: u32, b: u32, both: u32) {
        let place = slot(a, b, 0, self.recent.len());
        self.recent[place] = [a, b, both];
        self.step();
    }

    fn and(&mut self, a: u32, b: u32) -> u32 {
        let (a, b) = if a < b { (a, b) } else { (b, a) };
        if let Some(both) = self.known(a, b) {
            return both;
        }
        let (bit, low, high) = self.open_both(a, b);
        let (low, high) = (self.and(low[0], low[1]), self.and(high[0], high[1]));
        let both = self.node(bit, low, high);
        self.remember(a, b, both);
        both
    }

    fn meets(&mut self, a: u32, b: u32) -> bool {
        let (a, b) = if a < b { (a, b) } else { (b, a) };
        if let Some(both) = self.known(a, b) {
            return both != Set::NONE.0;
        }
        let (_, low, high) = self.open_both(a, b);
        let meets = self.meets(low[0], low[1]) || self.meets(high[0], high[1]);
        if !meets {
            self.remember(a, b, Set::NONE.0);
        }
        meets
    }
}

impl<'a> Sets<'a> {
    pub fn new(budget: &'a Budget<'a>) -> Self {
        Self(RefCell::new(Store {
            nodes: vec![[LEAF, 0, 0]],
            unique: vec![0; FIRST_SLOTS],
            recent: vec![[0; 3]; FIRST_SLOTS],
            budget,
            steps: STEPS_BETWEEN_POLLS,
            bytes_elsewhere: 0,
            doing: String::new(),
            is_stopped: false,
            reason: String::new(),
        }))
    }

    /// Fails if any result so far may be nonsense.
    pub fn check(&self) -> Result<(), Undecided> {
        let mut store = self.0.borrow_mut();
        store.step();
        if store.is_stopped { Err(Undecided::new(&store.reason)) } else { Ok(()) }
    }

    /// Gives up for good.
    pub fn stop(&self, reason: &str) {
        self.0.borrow_mut().stop(Undecided::new(reason));
    }

    /// Counts memory that is held outside the diagrams.
    pub fn charge(&self, bytes: usize) {
        self.0.borrow_mut().bytes_elsewhere += bytes;
    }

    /// Says what is being done, and looks at the clock.
    pub fn report(&self, doing: String) -> Result<(), Undecided> {
        self.0.borrow_mut().doing = doing;
        self.0.borrow_mut().poll();
        self.check()
    }

    /// Where the bit is true.
    pub fn bit(&self, bit: Bit) -> Set {
        Set(self.0.borrow_mut().node(bit.0, Set::NONE.0, Set::ALL.0))
    }

    /// The first bit that a set depends on, and the set where that is false and true.
    pub fn open(&self, set: Set) -> Option<(Bit, Set, Set)> {
        let [bit, low, high] = self.0.borrow().open(set.0);
        if bit == LEAF { None } else { Some((Bit(bit), Set(low), Set(high))) }
    }

    pub fn and(&self, a: Set, b: Set) -> Set {
        Set(self.0.borrow_mut().and(a.0, b.0))
    }

    pub fn meets(&self, a: Set, b: Set) -> bool {
        self.0.borrow_mut().meets(a.0, b.0)
    }

    pub fn or(&self, a: Set, b: Set) -> Set {
        !self.and(!a, !b)
    }

    pub fn choose(&self, test: Set, then: Set, otherwise: Set) -> Set {
        self.or(self.and(test, then), self.and(!test, otherwise))
    }

    /// Where both hold or neither does.
    pub fn alike(&self, a: Set, b: Set) -> Set {
        self.choose(a, b, !b)
    }

    /// The intersection. It takes no more parts after an empty one.
    pub fn all(&self, parts: impl IntoIterator<Item = Set>) -> Set {
        let mut kept = SmallVec::<[(Bit, Set); 8]>::new();
        for part in parts {
            match self.open(part) {
                Some((bit, ..)) => kept.push((bit, part)),
                None if part.is_empty() => return part,
                None => {}
            }
        }
        // From the bottom up, parts about different bits are each copied once.
        kept.sort_unstable();
        kept.iter().rfold(Set::ALL, |below, &(_, part)| self.and(part, below))
    }

    pub fn any(&self, parts: impl IntoIterator<Item = Set>) -> Set {
        !self.all(parts.into_iter().map(Not::not))
    }

    /// Where some values of the chosen bits make the set hold.
    pub fn exists(&self, set: Set, is_chosen: impl Fn(Bit) -> bool) -> Set {
        self.rebuild(set, Bit(LEAF), &mut FxHashMap::default(), &|bit, low, high| match is_chosen(bit) {
            true => self.or(low, high),
            false => Set(self.0.borrow_mut().node(bit.0, low.0, high.0)),
        })
    }

    /// The set with each bit before `end` replaced by a condition.
    pub fn substitute(&self, set: Set, end: Bit, condition: impl Fn(Bit) -> Set) -> Set {
        self.rebuild(set, end, &mut FxHashMap::default(), &|bit, low, high| {
            self.choose(condition(bit), high, low)
        })
    }

    pub fn rename(&self, set: Set, name: impl Fn(Bit) -> Bit) -> Set {
        self.substitute(set, Bit(LEAF), |bit| self.bit(name(bit)))
    }

    fn rebuild(
        &self,
        set: Set,
        end: Bit,
        done: &mut FxHashMap<Set, Set>,
        join: &dyn Fn(Bit, Set, Set) -> Set,
    ) -> Set {
        let Some((bit, low, high)) = self.open(set).filter(|node| node.0 < end) else { return set };
        if let Some(&known) = done.get(&set) {
            return known;
        }
        let rebuilt = join(bit, self.rebuild(low, end, done, join), self.rebuild(high, end, done, join));
        done.insert(set, rebuilt);
        rebuilt
    }

    /// The bits before `end` that a set depends on, ascending.
    pub fn support(&self, set: Set, end: Bit) -> Vec<Bit> {
        let (mut pending, mut visited, mut bits) = (vec![set], FxHashSet::default(), Vec::new());
        while let Some(set) = pending.pop() {
            if let Some((bit, low, high)) = self.open(set).filter(|node| node.0 < end)
                && visited.insert(set.0 >> 1)
            {
                bits.push(bit);
                pending.extend([low, high]);
            }
        }
        bits.sort_unstable();
        bits.dedup();
        bits
    }

    /// The least point of an intersection.
    pub fn least(&self, a: Set, b: Set) -> Option<Point> {
        let (mut store, mut point, mut both) = (self.0.borrow_mut(), Point::default(), [a.0, b.0]);
        if !store.meets(a.0, b.0) {
            return None;
        }
        while let (bit, low, high) = store.open_both(both[0], both[1])
            && bit != LEAF
        {
            both = low;
            if !store.meets(low[0], low[1]) {
                both = high;
                point.0.insert(Bit(bit));
            }
        }
        Some(point)
    }

    pub fn contains(&self, mut set: Set, point: &Point) -> bool {
        while let Some((bit, low, high)) = self.open(set) {
            set = if point.0.contains(&bit) { high } else { low };
        }
        set == Set::ALL
    }
}
