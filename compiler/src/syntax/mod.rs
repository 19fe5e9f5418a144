//! From the text of a `.kat` file to its syntax tree.

pub(crate) mod ast;
mod check;
mod earlier;
mod expression;
mod lexer;
mod literal;
mod parser;
mod topology;

pub(crate) use literal::Literal;
pub(crate) use parser::{parse_expression, parse_file};
