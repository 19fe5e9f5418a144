//! Forwarding decision diagrams.
//!
//! A diagram maps packets to leaves. Each branch tests one [`Variable`] and cuts its values into intervals, so
//! a prefix, a range and a routing table are each a single node. A further edge takes the packets that lack the
//! field. Variables appear in one order along every path, and nodes are hash-consed, so equal ids mean equal
//! diagrams. This module knows nothing of what leaves mean, except for the three that it names.
//!
//! The store has a size limit. Once that is passed, every operation returns at once with a meaningless result,
//! and [`Diagrams::is_exhausted`] says so. That keeps `Result` out of every step of every recursion; whoever
//! takes a diagram out for use must ask.

mod combine;
mod sets;

use std::rc::Rc;
use std::time::Instant;

use rustc_hash::FxHashMap;

use crate::options::descend;
use crate::tables::ValueId;
use crate::term::Interner;
use crate::{Field, Pattern};
pub(crate) use combine::reduce;

/// A leaf's number. Its meaning is up to the user of the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LeafId(pub u32);

/// A diagram: a leaf, or a branch in a [`Diagrams`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Node(u32);

const BRANCH_BIT: u32 = 1 << 31;

impl Node {
    /// False, the empty set of packets, and the policy that drops.
    pub const NO: Self = Self(0);
    /// True, the set of all packets, and the policy that passes.
    pub const YES: Self = Self(1);
    /// No row has matched yet.
    pub const MISS: Self = Self(2);

    pub const fn from_leaf(leaf: LeafId) -> Self {
        Self(leaf.0)
    }

    pub const fn leaf(self) -> Option<LeafId> {
        if self.0 & BRANCH_BIT == 0 { Some(LeafId(self.0)) } else { None }
    }

    pub const fn from_bool(truth: bool) -> Self {
        if truth { Self::YES } else { Self::NO }
    }
}

/// A field or the answer to a question, or some of its bits. Questions come after all fields.
///
/// A mask that is no prefix would cut a field into too many intervals, so it is a variable of its own. The
/// store treats it as independent of the field. That can leave paths that no packet takes, which is harmless.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Variable {
    pub field: Field,
    /// Which question, if the field is [`Field::Answer`].
    pub question: Option<ValueId>,
    /// Only fields of up to 48 bits take such masks.
    pub mask: Option<u64>,
}

impl Variable {
    pub const fn whole(field: Field) -> Self {
        Self { field, question: None, mask: None }
    }

    pub const fn answer(question: ValueId) -> Self {
        Self { question: Some(question), ..Self::whole(Field::Answer) }
    }

    /// What it reads when the field has this value.
    pub fn read(self, value: u128) -> u128 {
        self.mask.map_or(value, |mask| value & u128::from(mask))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Branch {
    pub variable: Variable,
    /// For packets that lack the field. It is `NO` if every packet has it.
    pub absent: Node,
    /// The least value of each interval, ascending from 0.
    starts: Vec<u128>,
    children: Vec<Node>,
}

impl Branch {
    /// A branch with no intervals yet.
    pub fn new(variable: Variable, absent: Node) -> Self {
        let absent = if variable.field.is_optional() { absent } else { Node::NO };
        Self { variable, absent, starts: Vec::new(), children: Vec::new() }
    }

    /// A branch that leads to `rest`, except on these disjoint, ascending, inclusive ranges.
    pub fn sparse(
        variable: Variable,
        rest: Node,
        ranges: impl IntoIterator<Item = (u128, u128, Node)>,
    ) -> Self {
        let mut branch = Self::new(variable, rest);
        branch.push(0, rest);
        for (low, high, child) in ranges {
            branch.push(low, child);
            if high < variable.field.all_ones() {
                branch.push(high + 1, rest);
            }
        }
        branch
    }

    pub fn with_absent(self, absent: Node) -> Self {
        Self { absent: if self.variable.field.is_optional() { absent } else { Node::NO }, ..self }
    }

    pub fn interval_count(&self) -> usize {
        self.starts.len()
    }

    /// Makes the values from `start` on lead to `child`. Starts must not descend.
    pub fn push(&mut self, start: u128, child: Node) {
        if self.starts.last() == Some(&start) {
            self.starts.pop();
            self.children.pop();
        }
        if self.children.last() != Some(&child) {
            self.starts.push(start);
            self.children.push(child);
        }
    }

    pub fn child(&self, value: u128) -> Node {
        self.children[self.index_of(value)]
    }

    /// Each interval's inclusive bounds and child.
    pub fn intervals(&self) -> impl Iterator<Item = (u128, u128, Node)> + '_ {
        (0..self.starts.len()).map(|index| (self.starts[index], self.end(index), self.children[index]))
    }

    /// The child of every edge, the one for a lacking field included.
    pub fn successors(&self) -> impl Iterator<Item = Node> + '_ {
        self.children.iter().copied().chain(self.variable.field.is_optional().then_some(self.absent))
    }

    /// The same edges, with other children.
    pub fn map(&self, mut replace: impl FnMut(Node) -> Node) -> Self {
        let absent = if self.variable.field.is_optional() { replace(self.absent) } else { Node::NO };
        let mut mapped = Self::new(self.variable, absent);
        // Most tables alternate between entries and one default.
        let mut recent = [(self.absent, absent); 2];
        let mut known = usize::from(self.variable.field.is_optional());
        for (&start, &child) in self.starts.iter().zip(&self.children) {
            let pair = recent[..known].iter().copied().find(|pair| pair.0 == child);
            let pair = pair.unwrap_or_else(|| (child, replace(child)));
            if known == 0 || recent[0].0 != child {
                (recent, known) = ([pair, recent[0]], (known + 1).min(2));
            }
            mapped.push(start, pair.1);
        }
        mapped
    }

    fn index_of(&self, value: u128) -> usize {
        self.starts.partition_point(|&start| start <= value) - 1
    }

    fn end(&self, index: usize) -> u128 {
        self.starts.get(index + 1).map_or(self.variable.field.all_ones(), |next| next - 1)
    }

    /// The intervals that overlap `low..=high`, as their starts within it and their children.
    fn within(&self, low: u128, high: u128) -> impl Iterator<Item = (u128, Node)> + '_ {
        let indexes =
            (self.index_of(low)..self.starts.len()).take_while(move |&index| self.starts[index] <= high);
        indexes.map(move |index| (self.starts[index].max(low), self.children[index]))
    }

    /// The intervals on which both branches are constant: their bounds, and the child in each branch.
    pub fn joint<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (u128, u128, Node, Node)> + 'a {
        let (mut mine, mut theirs) = (0, 0);
        std::iter::from_fn(move || {
            let (a, b) = (*self.children.get(mine)?, other.children[theirs]);
            let (my_end, their_end) = (self.end(mine), other.end(theirs));
            let interval = (self.starts[mine].max(other.starts[theirs]), my_end.min(their_end), a, b);
            mine += usize::from(my_end <= their_end);
            theirs += usize::from(their_end <= my_end);
            Some(interval)
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Operation {
    Union,
    Or,
    Guard,
    Select,
    OrElse,
    Not,
    Minus,
}

/// The store that holds every branch.
pub(crate) struct Diagrams {
    branches: Interner<Rc<Branch>>,
    results: FxHashMap<(Operation, Node, Node), Node>,
    ordered: FxHashMap<Branch, Node>,
    size: usize,
    limit: usize,
    deadline: Option<Instant>,
}

impl Diagrams {
    pub fn new(limit: usize) -> Self {
        let limit = limit.min(BRANCH_BIT as usize - 1);
        Self {
            branches: Interner::default(),
            results: FxHashMap::default(),
            ordered: FxHashMap::default(),
            size: 0,
            limit,
            deadline: None,
        }
    }

    /// The same store, which is also exhausted soon after this time.
    pub fn until(self, deadline: Option<Instant>) -> Self {
        Self { deadline, ..self }
    }

    /// The number of edges and cached results.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Counts entries that are kept elsewhere, such as large leaves, towards the limit.
    pub fn charge(&mut self, entries: usize) {
        let before = self.size;
        self.size = before.saturating_add(entries);
        // The clock is read once in 65,536 entries.
        if (before ^ self.size) >> 16 != 0 && self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
        {
            self.limit = 0;
        }
    }

    /// How many more entries fit.
    pub fn room(&self) -> usize {
        self.limit.saturating_sub(self.size)
    }

    pub fn is_exhausted(&self) -> bool {
        self.size >= self.limit
    }

    pub fn branch(&self, node: Node) -> Option<Rc<Branch>> {
        self.peek(node).cloned()
    }

    fn peek(&self, node: Node) -> Option<&Rc<Branch>> {
        node.leaf().is_none().then(|| &self.branches[(node.0 & !BRANCH_BIT) as usize])
    }

    /// The variable that a diagram tests first.
    pub fn top(&self, node: Node) -> Option<Variable> {
        self.peek(node).map(|branch| branch.variable)
    }

    /// The earlier of the variables that two diagrams test first.
    pub fn joint_top(&self, a: Node, b: Node) -> Option<Variable> {
        self.top(a).into_iter().chain(self.top(b)).min()
    }

    /// A diagram as a branch on `variable`, which it must not test below its top.
    pub fn split(&self, node: Node, variable: Variable) -> Rc<Branch> {
        let own = self.branch(node).filter(|branch| branch.variable == variable);
        own.unwrap_or_else(|| Rc::new(Branch::sparse(variable, node, [])))
    }

    /// Stores a branch whose children test only later variables.
    pub fn insert(&mut self, mut branch: Branch) -> Node {
        if let [only] = branch.children[..]
            && (only == branch.absent || !branch.variable.field.is_optional())
        {
            return only;
        }
        let index = self.branches.get_index_of(&branch).unwrap_or_else(|| {
            // A branch takes as much memory again as a few of its edges.
            self.charge(branch.children.len() + 6);
            branch.starts.shrink_to_fit();
            branch.children.shrink_to_fit();
            self.branches.insert_full(Rc::new(branch)).0
        });
        Node(index as u32 | BRANCH_BIT)
    }

    /// Stores a branch whose children may test any variables, by moving those tests to where they belong.
    pub fn reorder(&mut self, branch: Branch) -> Node {
        let variable = branch.variable;
        match branch.successors().filter_map(|child| self.top(child)).min() {
            _ if self.is_exhausted() => Node::NO,
            Some(first) if first == variable => {
                let mut spliced = Branch::new(variable, self.split(branch.absent, variable).absent);
                for (low, high, child) in branch.intervals() {
                    match self.peek(child).filter(|inner| inner.variable == variable) {
                        Some(inner) => {
                            inner.within(low, high).for_each(|(start, child)| spliced.push(start, child))
                        }
                        None => spliced.push(low, child),
                    }
                }
                self.insert(spliced)
            }
            Some(first) if first < variable => {
                if let Some(&known) = self.ordered.get(&branch) {
                    return known;
                }
                let node = descend(|| self.hoist(&branch, first));
                self.charge(branch.children.len() + 4);
                self.ordered.insert(branch, node);
                node
            }
            _ => self.insert(branch),
        }
    }

    /// Puts the test on `first`, which some children make, above the branch.
    fn hoist(&mut self, branch: &Branch, first: Variable) -> Node {
        let testers =
            branch.successors().filter_map(|child| self.peek(child)).filter(|inner| inner.variable == first);
        let mut starts: Vec<u128> = testers.flat_map(|inner| inner.starts.iter().copied()).collect();
        starts.sort_unstable();
        starts.dedup();
        let mut given = |value: Option<u128>| {
            let narrowed = branch.map(|child| self.follow(child, first, value));
            self.reorder(narrowed)
        };
        let mut hoisted = Branch::new(first, if first.field.is_optional() { given(None) } else { Node::NO });
        starts.into_iter().for_each(|start| hoisted.push(start, given(Some(start))));
        self.insert(hoisted)
    }

    /// The diagram that is left when `variable`, which is not tested below the top, has this value.
    pub fn follow(&self, node: Node, variable: Variable, value: Option<u128>) -> Node {
        match self.peek(node).filter(|branch| branch.variable == variable) {
            Some(branch) => value.map_or(branch.absent, |value| branch.child(value)),
            None => node,
        }
    }

    /// The set of packets whose field matches.
    pub fn test(&mut self, field: Field, pattern: Pattern) -> Node {
        self.matching(Variable::whole(field), pattern)
    }

    /// The same for any variable without a mask.
    pub fn matching(&mut self, whole: Variable, pattern: Pattern) -> Node {
        let (variable, low, high) = match (pattern.as_range(whole.field), pattern) {
            (Some((low, high)), _) => (whole, low, high),
            (None, Pattern::Masked { value, mask }) => {
                (Variable { mask: Some(mask as u64), ..whole }, value, value)
            }
            (None, _) => {
                let present = self.matching(whole, Pattern::PRESENT);
                return self.not(present);
            }
        };
        self.insert(Branch::sparse(variable, Node::NO, [(low, high, Node::YES)]))
    }

    /// Every distinct node of a diagram, each before all of its children.
    pub fn nodes(&self, root: Node) -> Vec<Node> {
        let mut seen = Interner::from_iter([root]);
        let mut next = 0;
        while let Some(&node) = seen.get_index(next) {
            seen.extend(self.peek(node).into_iter().flat_map(|branch| branch.successors()));
            next += 1;
        }
        // A child is stored before its parent, and leaves have the least ids of all.
        let mut nodes: Vec<Node> = seen.into_iter().collect();
        nodes.sort_unstable_by(|a, b| b.cmp(a));
        nodes
    }
}
