//! The syntax tree. Predicates, policies and values share one kind of expression, since `let` and
//! parameters can stand for any of them. Nodes live in an arena, so that depth costs no stack to drop.

use std::ops::Index;

use super::Literal;
use crate::amount::Operator;
use crate::source::Span;
use crate::tables::{Past, Scope};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ExprId(u32);

/// Literals are wide and expressions are many, so literals are kept apart.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LiteralId(u32);

#[derive(Debug)]
pub(crate) struct Expr {
    pub kind: ExprKind,
    pub span: Span,
}

#[derive(Debug)]
pub(crate) enum ExprKind {
    /// The name is the text of the span.
    Name,
    /// A backquoted name, which is the text of the span.
    Local,
    Literal(LiteralId),
    Text(Box<str>),
    /// The function's name, then its arguments.
    Call(Box<[ExprId]>),
    Unary(Unary, ExprId),
    Binary(Binary, ExprId, ExprId),
    List(List, Box<[ExprId]>),
    /// `first { .. }`, and also a chain of `if .. else if`, whose last row has no condition.
    First(Box<[Row]>),
    For {
        name: ExprId,
        values: ExprId,
        body: ExprId,
    },
    Bind {
        is_mutable: bool,
        local: ExprId,
        value: ExprId,
        body: ExprId,
    },
    /// `y.f`
    Member(ExprId, ExprId),
    Seen(Box<[Binder]>, ExprId),
    Latest {
        binder: Binder,
        condition: ExprId,
        then: Option<ExprId>,
    },
}

/// The name of an earlier packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Binder {
    pub name: ExprId,
    pub past: Past,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unary {
    Not,
    Filter,
    Star,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Binary {
    /// `=` and `in`.
    Equal,
    NotEqual,
    Assign,
    /// `=>`
    Link,
    While,
    /// `switch@port`
    At,
    /// `address/prefix` or `value/mask`
    Mask,
    Range,
    Arithmetic(Operator),
    /// `+=` and `-=`.
    Update(Operator),
    Compare(Comparison),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Comparison {
    Less,
    AtMost,
    Greater,
    AtLeast,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum List {
    Union,
    Sequence,
    Or,
    And,
    Set,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Row {
    pub condition: Option<ExprId>,
    pub body: ExprId,
}

#[derive(Debug)]
pub(crate) enum Declaration {
    Import { path: String, span: Span },
    Topology { source: TopologySource, span: Span },
    Let(Definition),
    Policy(ExprId),
    Check(Check),
}

/// A `check`, or a question such as `minimum`.
#[derive(Debug)]
pub(crate) struct Check {
    pub form: CheckForm,
    pub is_negated: bool,
    /// As many as the form takes. A question has its variable, then `from` and `to`.
    pub arguments: Vec<ExprId>,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CheckForm {
    Equal,
    Subset,
    Empty,
    Isolated,
    Reach,
    Waypoint,
    Delivers,
    Loopfree,
    Minimum,
    Maximum,
    Maxflow,
}

#[derive(Debug)]
pub(crate) struct Definition {
    pub name: Span,
    /// `None` for a constant.
    pub parameters: Option<Vec<Span>>,
    pub kind: DefinitionKind,
    /// For a variable, its first value.
    pub body: ExprId,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum DefinitionKind {
    Let,
    PacketVariable,
    Variable(Scope),
}

#[derive(Debug)]
pub(crate) enum TopologySource {
    Inline(Vec<TopologyItem>),
    /// A graph file, and the block for each of its links.
    File(String, Option<ExprId>),
}

#[derive(Debug)]
pub(crate) enum TopologyItem {
    Switch { name: ExprId, id: Option<ExprId>, ports: Option<ExprId> },
    Host { name: Span, ip: Option<ExprId>, mac: Option<ExprId> },
    Link { from: ExprId, to: ExprId, is_two_way: bool, block: Option<ExprId> },
}

/// The expressions of every file.
#[derive(Debug, Default)]
pub(crate) struct Ast {
    expressions: Vec<Expr>,
    literals: Vec<Literal>,
    /// The first decimal number whose leading zero suggests another base.
    pub padded_number: Option<Span>,
}

impl Ast {
    pub fn add(&mut self, kind: ExprKind, span: Span) -> ExprId {
        self.expressions.push(Expr { kind, span });
        ExprId(self.expressions.len() as u32 - 1)
    }

    pub fn add_literal(&mut self, literal: Literal, span: Span) -> ExprId {
        self.literals.push(literal);
        self.add(ExprKind::Literal(LiteralId(self.literals.len() as u32 - 1)), span)
    }
}

impl Index<ExprId> for Ast {
    type Output = Expr;

    fn index(&self, id: ExprId) -> &Expr {
        &self.expressions[id.0 as usize]
    }
}

impl Index<LiteralId> for Ast {
    type Output = Literal;

    fn index(&self, id: LiteralId) -> &Literal {
        &self.literals[id.0 as usize]
    }
}
