//! The grammar of policies, predicates and values, from the loosest operator to the tightest.

use super::ast::{Binary, Comparison, ExprId, ExprKind, List, Row, Unary};
use super::lexer::TokenKind;
use super::parser::{Parser, RESERVED};
use crate::amount::Operator;
use crate::error::Result;

type Level<'a> = fn(&mut Parser<'a>) -> Result<ExprId>;

impl<'a> Parser<'a> {
    pub fn expression(&mut self) -> Result<ExprId> {
        self.nested(|parser| parser.chain("+", List::Union, Self::sequence))
    }

    fn sequence(&mut self) -> Result<ExprId> {
        self.chain(";", List::Sequence, Self::term)
    }

    /// Operands between one operator, as a flat list: a long chain is not a deep tree.
    fn chain(&mut self, operator: &str, list: List, operand: Level<'a>) -> Result<ExprId> {
        let start = self.token.span;
        let first = operand(self)?;
        if self.token.text != operator {
            return Ok(first);
        }
        let mut operands = vec![first];
        while self.accept(operator)? {
            operands.push(operand(self)?);
        }
        Ok(self.finish(start, ExprKind::List(list, operands.into())))
    }

    /// A policy with no `;` or `+` of its own, except in the body of a local variable.
    fn term(&mut self) -> Result<ExprId> {
        let start = self.token.span;
        let kind = match self.token.text {
            "if" => self.conditional()?,
            "while" => {
                self.advance()?;
                let condition = self.expression()?;
                ExprKind::Binary(Binary::While, condition, self.loop_body()?)
            }
            "for" => {
                self.advance()?;
                let name = self.name()?;
                let name = self.ast.add(ExprKind::Name, name);
                self.expect("in")?;
                ExprKind::For { name, values: self.value()?, body: self.loop_body()? }
            }
            "let" | "var" if self.peek()?.kind == TokenKind::Local => {
                let is_mutable = self.advance()?.text == "var";
                let local = self.atom()?;
                self.expect(":=")?;
                let value = self.value()?;
                self.expect("in")?;
                ExprKind::Bind { is_mutable, local, value, body: self.expression()? }
            }
            _ => return self.starred(),
        };
        Ok(self.finish(start, kind))
    }

    fn loop_body(&mut self) -> Result<ExprId> {
        self.expect("do")?;
        self.nested(Self::term)
    }

    fn conditional(&mut self) -> Result<ExprKind> {
        let mut rows = Vec::new();
        while self.accept("if")? {
            let condition = Some(self.expression()?);
            self.expect("then")?;
            rows.push(Row { condition, body: self.expression()? });
            self.expect("else")?;
        }
        rows.push(Row { condition: None, body: self.nested(Self::term)? });
        Ok(ExprKind::First(rows.into()))
    }

    fn starred(&mut self) -> Result<ExprId> {
        let start = self.token.span;
        let is_filter = self.accept("filter")?;
        let mut operand =
            self.chain("or", List::Or, |parser| parser.chain("and", List::And, Self::negation))?;
        if is_filter {
            operand = self.finish(start, ExprKind::Unary(Unary::Filter, operand));
        }
        if self.token.text == "*" {
            while self.accept("*")? {}
            operand = self.finish(start, ExprKind::Unary(Unary::Star, operand));
        }
        Ok(operand)
    }

    fn negation(&mut self) -> Result<ExprId> {
        let start = self.token.span;
        if !self.accept("not")? {
            return self.primary();
        }
        let operand = self.nested(Self::negation)?;
        Ok(self.finish(start, ExprKind::Unary(Unary::Not, operand)))
    }

    fn primary(&mut self) -> Result<ExprId> {
        let start = self.token.span;
        match self.token.text {
            "(" => self.enclosed(")", Self::expression),
            "begin" => self.enclosed("end", Self::expression),
            "first" if self.peek()?.text == "{" => {
                self.advance()?;
                self.advance()?;
                let rows = self.separated("}", Self::row)?;
                Ok(self.finish(start, ExprKind::First(rows.into())))
            }
            _ => self.relation(),
        }
    }

    fn enclosed(&mut self, close: &'static str, inside: Level<'a>) -> Result<ExprId> {
        let open = self.advance()?.span;
        let inner = inside(self)?;
        self.expect(close).map_err(|problem| problem.also(open, "opened here"))?;
        Ok(inner)
    }

    fn row(&mut self) -> Result<Row> {
        let condition = Some(self.expression()?);
        self.expect("->")?;
        Ok(Row { condition, body: self.expression()? })
    }

    fn relation(&mut self) -> Result<ExprId> {
        let start = self.token.span;
        let left = self.value()?;
        let operator = match self.token.text {
            "=" | "in" => Binary::Equal,
            "!=" => Binary::NotEqual,
            ":=" => Binary::Assign,
            "=>" => Binary::Link,
            "+=" => Binary::Update(Operator::Add),
            "-=" => Binary::Update(Operator::Subtract),
            "<" => Binary::Compare(Comparison::Less),
            "<=" => Binary::Compare(Comparison::AtMost),
            ">" => Binary::Compare(Comparison::Greater),
            ">=" => Binary::Compare(Comparison::AtLeast),
            _ => return Ok(left),
        };
        if self.advance()?.text == "=" && self.token.text == "=" {
            return Err(self.expected("a value", &[]).help("a test is written with one `=`"));
        }
        let right = self.value()?;
        Ok(self.finish(start, ExprKind::Binary(operator, left, right)))
    }

    pub fn value(&mut self) -> Result<ExprId> {
        let start = self.token.span;
        let left = self.atom()?;
        let operator = match self.token.text {
            "@" => Binary::At,
            "/" => Binary::Mask,
            ".." => Binary::Range,
            _ => return Ok(left),
        };
        self.advance()?;
        let right = self.atom()?;
        Ok(self.finish(start, ExprKind::Binary(operator, left, right)))
    }

    pub fn atom(&mut self) -> Result<ExprId> {
        let start = self.token.span;
        let kind = match self.token.kind {
            TokenKind::Literal(literal) => {
                if literal.may_mean_another_base(self.advance()?.text) {
                    self.ast.padded_number.get_or_insert(start);
                }
                return Ok(self.ast.add_literal(literal, start));
            }
            TokenKind::Text => ExprKind::Text(self.text("a string")?.into()),
            TokenKind::Local => self.advance().map(|_| ExprKind::Local)?,
            TokenKind::Word if !RESERVED.contains(&self.token.text) => self.name_or_call()?,
            _ if self.token.text == "(" => return self.enclosed(")", |parser| parser.nested(Self::sum)),
            _ if self.token.text == "{" => {
                self.advance()?;
                ExprKind::List(List::Set, self.separated("}", |parser| parser.nested(Self::value))?.into())
            }
            _ => return Err(self.expected("a policy, a predicate or a value", &[])),
        };
        Ok(self.finish(start, kind))
    }

    fn name_or_call(&mut self) -> Result<ExprKind> {
        let super::lexer::Token { text, span: name, .. } = self.advance()?;
        if self.accept(".")? {
            let field = self.name()?;
            return Ok(ExprKind::Member(
                self.ast.add(ExprKind::Name, name),
                self.ast.add(ExprKind::Name, field),
            ));
        }
        if !self.accept("(")? {
            return Ok(ExprKind::Name);
        }
        if matches!(text, "seen" | "latest")
            && let Some(formula) = self.about_earlier_packets(text)?
        {
            return Ok(formula);
        }
        let is_numeric = matches!(text, "min" | "max" | "default");
        let argument: Level<'a> =
            if is_numeric { |parser| parser.nested(Self::sum) } else { Self::expression };
        let mut parts = self.separated(")", argument)?;
        parts.insert(0, self.ast.add(ExprKind::Name, name));
        Ok(ExprKind::Call(parts.into()))
    }

    fn sum(&mut self) -> Result<ExprId> {
        self.arithmetic([("+", Operator::Add), ("-", Operator::Subtract)], |parser| {
            parser.arithmetic([("*", Operator::Multiply), ("/", Operator::Divide)], Self::atom)
        })
    }

    fn arithmetic(&mut self, operators: [(&str, Operator); 2], operand: Level<'a>) -> Result<ExprId> {
        let start = self.token.span;
        let mut left = operand(self)?;
        while let Some(&(_, operator)) = operators.iter().find(|(text, _)| *text == self.token.text) {
            self.advance()?;
            let right = operand(self)?;
            left = self.finish(start, ExprKind::Binary(Binary::Arithmetic(operator), left, right));
        }
        Ok(left)
    }
}
