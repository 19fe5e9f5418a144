//! Lays out the trees of a group of rules.

use rustc_hash::FxHashMap;

use super::cut::{Cutter, Member};
use super::sieve::Mesh;
use super::{LEAF_SIZE, Leaf, Link, Step};
use crate::classify::{Group, NO_RULE, Row};
use crate::cpu::Bounds;
use crate::cpu::on_huge_pages;

/// Below this depth, rules that no window tells apart quickly are scanned instead.
const MAX_DEPTH: usize = 48;

/// The root, the children of all nodes, and the leaves.
pub(super) fn build(group: &Group, bounds: &[Bounds]) -> (Step, Box<[Step]>, Box<[Leaf]>) {
    let end = Link { step: Step::END, best: NO_RULE };
    let mut builder = Builder {
        cutter: Cutter::new(group),
        children: Vec::new(),
        rows: group.rows,
        bounds,
        leaves: vec![Leaf { mesh: Mesh::new([]), next: end }],
    };
    let root = builder.tree(&Member::all(group.rows.len()), end, 0);
    (root.step, on_huge_pages(builder.children), on_huge_pages(builder.leaves))
}

struct Builder<'a> {
    rows: &'a [Row<'a>],
    bounds: &'a [Bounds],
    cutter: Cutter,
    children: Vec<Step>,
    leaves: Vec<Leaf>,
}

impl Builder<'_> {
    /// A search of `members`, which ascend, that goes on to `next`.
    fn tree(&mut self, members: &[Member], next: Link, depth: usize) -> Link {
        let Some(first) = members.first() else { return next };
        let cut =
            if members.len() > LEAF_SIZE && depth < MAX_DEPTH { self.cutter.choose(members) } else { None };
        let Some(cut) = cut else { return self.chain(members, next) };

        let (mut placed, mut set_aside) = (Vec::new(), Vec::new());
        for &member in members {
            match self.cutter.place(member, cut) {
                Some((member, children)) => placed.extend(children.map(|child| (child, member))),
                None => set_aside.push(member),
            }
        }
        let next = self.tree(&set_aside, next, depth + 1);
        placed.sort_by_key(|&(child, _)| child);
        let (numbers, placed): (Vec<u16>, Vec<Member>) = placed.into_iter().unzip();

        let index = self.children.len();
        self.children.resize(index + usize::from(cut.mask) + 1, next.step);
        let mut built: FxHashMap<&[Member], Step> = FxHashMap::default();
        let mut rest = &placed[..];
        for run in numbers.chunk_by(|a, b| a == b) {
            let own;
            (own, rest) = rest.split_at(run.len());
            let step = *built.entry(own).or_insert_with(|| self.tree(own, next, depth + 1).step);
            self.children[index + usize::from(run[0])] = step;
        }
        let step =
            Step { index: index as u32, mask: cut.mask, word: self.cutter.word(cut), shift: cut.shift };
        Link { step, best: self.rows[first.entry as usize].id.min(next.best) }
    }

    /// Leaves that hold `members` in order.
    fn chain(&mut self, members: &[Member], next: Link) -> Link {
        members.chunks(LEAF_SIZE).rfold(next, |next, members| {
            let rule =
                |member: &Member| (self.rows[member.entry as usize].id, self.bounds[member.entry as usize]);
            let (mesh, best) = (Mesh::new(members.iter().map(rule)), rule(&members[0]).0.min(next.best));
            self.leaves.push(Leaf { mesh, next });
            Link { step: Step::leaf(self.leaves.len() as u32 - 1), best }
        })
    }
}
