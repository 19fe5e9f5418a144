//! Arithmetic on variables and the frame's length, over single values or whole ranges of them.

use tagline_compiler::Operator;

use super::CellId;

#[derive(Debug)]
pub(crate) enum Amount {
    Constant(u128),
    Length,
    Cell(CellId),
    Apply(Operator, Box<[Amount; 2]>),
    Compare(Box<[Amount; 2]>),
}

impl Amount {
    /// The least and the greatest value, given those of each cell and of the length.
    pub fn bounds(&self, cell: &impl Fn(CellId) -> [u64; 2], length: [u64; 2]) -> [u128; 2] {
        let both = |[a, b]: &[Self; 2]| (a.bounds(cell, length), b.bounds(cell, length));
        match self {
            Self::Constant(value) => [*value; 2],
            Self::Length => length.map(u128::from),
            Self::Cell(id) => cell(*id).map(u128::from),
            Self::Apply(operator, parts) => {
                let (left, mut right) = both(parts);
                if matches!(operator, Operator::Subtract | Operator::Divide) {
                    right.reverse();
                }
                [0, 1].map(|end| operator.apply(left[end], right[end], u64::MAX.into()))
            }
            Self::Compare(parts) => {
                let (left, right) = both(parts);
                [0, 1].map(|end| (left[end].cmp(&right[1 - end]) as i8 + 1) as u128)
            }
        }
    }

    /// Its value, given each cell's.
    pub fn value(&self, cells: &[u64], length: u32) -> u128 {
        self.bounds(&|cell| [cells[cell]; 2], [length.into(); 2])[0]
    }

    /// Calls `visit` with each constant, cell and length in it.
    pub fn for_each_leaf(&self, visit: &mut impl FnMut(&Self)) {
        match self {
            Self::Apply(_, parts) | Self::Compare(parts) => {
                parts.iter().for_each(|part| part.for_each_leaf(visit))
            }
            leaf => visit(leaf),
        }
    }
}
