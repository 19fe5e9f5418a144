//! The parser's state and its declarations. It descends recursively, with one token of look-ahead.

use super::ast::{Ast, CheckForm, Declaration, Definition, DefinitionKind, ExprId, ExprKind};
use super::lexer::{Lexer, Token, TokenKind, unquote};
use crate::Limits;
use crate::error::{ErrorKind, Problem, Result};
use crate::options::{Limit, descend};
use crate::source::{SourceFile, Span};
use crate::tables::Scope;

/// The only words that cannot be names. Every other keyword is one only where the grammar expects it.
pub(super) const RESERVED: [&str; 14] =
    ["if", "then", "else", "while", "do", "begin", "end", "for", "in", "let", "not", "and", "or", "filter"];

const DECLARATIONS: [&str; 11] = [
    "import", "topology", "let", "packet", "switch", "network", "policy", "check", "minimum", "maximum",
    "maxflow",
];

const DASH_HELP: &str = "`-` subtracts, within brackets; write a name as `core_1`, a range as `1..8`, a link as \
                         `a@1 -- b@1`, and a MAC address as `02:00:00:00:00:01`";

pub(crate) fn parse_file(file: &SourceFile, ast: &mut Ast, limits: &Limits) -> Result<Vec<Declaration>> {
    let mut parser = Parser::new(file, ast, limits)?;
    let mut declarations = Vec::new();
    while parser.token.kind != TokenKind::End {
        declarations.push(parser.declaration(declarations.last())?);
    }
    Ok(declarations)
}

/// Parses a whole file as expressions between commas.
pub(crate) fn parse_expression(file: &SourceFile, ast: &mut Ast, limits: &Limits) -> Result<Vec<ExprId>> {
    let mut parser = Parser::new(file, ast, limits)?;
    parser.separated("", Parser::expression)
}

pub(super) struct Parser<'a> {
    pub lexer: Lexer<'a>,
    pub token: Token<'a>,
    previous: Span,
    pub ast: &'a mut Ast,
    limits: &'a Limits,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn new(file: &'a SourceFile, ast: &'a mut Ast, limits: &'a Limits) -> Result<Self> {
        let mut lexer = Lexer::new(file);
        let token = lexer.next_token()?;
        Ok(Self { lexer, token, previous: token.span, ast, limits, depth: 0 })
    }

    pub fn advance(&mut self) -> Result<Token<'a>> {
        self.previous = self.token.span;
        Ok(std::mem::replace(&mut self.token, self.lexer.next_token()?))
    }

    /// The token after the current one.
    pub fn peek(&self) -> Result<Token<'a>> {
        self.lexer.clone().next_token()
    }

    pub fn accept(&mut self, text: &str) -> Result<bool> {
        let found = self.token.text == text;
        if found {
            self.advance()?;
        }
        Ok(found)
    }

    pub fn expect(&mut self, text: &'static str) -> Result<()> {
        if self.accept(text)? {
            return Ok(());
        }
        Err(self.expected(&format!("`{text}`"), &[text]))
    }

    /// An error at the current token, which may be a misspelling of one of `words`.
    pub fn expected(&self, what: &str, words: &[&str]) -> Problem {
        let found = match self.token.kind {
            TokenKind::End => "the end".to_owned(),
            _ => format!("`{}`", self.token.text),
        };
        let problem =
            Problem::new(ErrorKind::Syntax, format!("expected {what}, found {found}")).at(self.token.span);
        match (self.token.kind, self.token.text) {
            (TokenKind::Word, written) => problem.suggest(written, words.iter().copied()),
            (_, "-") => problem.help(DASH_HELP),
            (_, "/") if self.lexer.clone().next_token().is_ok_and(|next| matches!(next.text, "/" | "*")) => {
                problem.help("a comment starts with `#`")
            }
            _ => problem,
        }
    }

    /// From `start` to the last token taken.
    pub fn span_from(&self, start: Span) -> Span {
        start.to(self.previous)
    }

    /// Adds an expression that runs from `start` to the last token taken.
    pub fn finish(&mut self, start: Span, kind: ExprKind) -> ExprId {
        self.ast.add(kind, start.to(self.previous))
    }

    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth >= self.limits.nesting {
            return Err(self.limits.exceeded(Limit::Nesting).at(self.token.span));
        }
        self.depth += 1;
        let parsed = descend(|| parse(self));
        self.depth -= 1;
        parsed
    }

    /// Items between commas, up to and including `close`. A last comma is allowed.
    pub fn separated<T>(
        &mut self,
        close: &str,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.accept(close)? {
            items.push(item(self)?);
            if !self.accept(",")? && self.token.text != close {
                let what = if close.is_empty() { "`,`".to_owned() } else { format!("`,` or `{close}`") };
                return Err(self.expected(&what, &["and", "or"]));
            }
        }
        Ok(items)
    }

    pub fn name(&mut self) -> Result<Span> {
        if self.token.kind != TokenKind::Word || RESERVED.contains(&self.token.text) {
            return Err(self.expected("a name", &[]));
        }
        Ok(self.advance()?.span)
    }

    pub fn text(&mut self, what: &str) -> Result<String> {
        if self.token.kind != TokenKind::Text {
            return Err(self.expected(what, &[]));
        }
        Ok(unquote(self.advance()?.text))
    }

    fn declaration(&mut self, previous: Option<&Declaration>) -> Result<Declaration> {
        let start = self.token.span;
        let next = self.peek()?;
        match self.token.text {
            "import" => {
                self.advance()?;
                let path = self.text("a file name in quotes")?;
                Ok(Declaration::Import { path, span: start.to(self.previous) })
            }
            "topology" => {
                self.advance()?;
                let span = start.to(self.token.span);
                Ok(Declaration::Topology { source: self.topology()?, span })
            }
            "let" if next.kind != TokenKind::Local => {
                self.advance()?;
                self.definition().map(Declaration::Let)
            }
            "packet" | "switch" | "network" if next.text == "var" => {
                let kind = match self.advance()?.text {
                    "packet" => DefinitionKind::PacketVariable,
                    "switch" => DefinitionKind::Variable(Scope::Switch),
                    _ => DefinitionKind::Variable(Scope::Network),
                };
                self.advance()?;
                let name = self.name()?;
                self.expect("=")?;
                Ok(Declaration::Let(Definition { name, parameters: None, kind, body: self.value()? }))
            }
            "check" => self.check().map(Declaration::Check),
            "minimum" => self.question(CheckForm::Minimum).map(Declaration::Check),
            "maximum" => self.question(CheckForm::Maximum).map(Declaration::Check),
            "maxflow" => self.question(CheckForm::Maxflow).map(Declaration::Check),
            "policy" => {
                self.advance()?;
                self.expression().map(Declaration::Policy)
            }
            _ => self.bare_policy(previous, next),
        }
    }

    fn bare_policy(&mut self, previous: Option<&Declaration>, next: Token<'_>) -> Result<Declaration> {
        if matches!(previous, Some(Declaration::Policy(_) | Declaration::Let(_) | Declaration::Check(_))) {
            let words = [&DECLARATIONS[..], &["and", "or"]].concat();
            let problem = self.expected("`;`, `+` or a declaration", &[]);
            let problem = match previous {
                Some(Declaration::Let(_)) => {
                    problem.help("after a `let`, the policy starts with the word `policy`")
                }
                Some(Declaration::Check(_)) => self.expected("a declaration", &[]),
                _ => problem,
            };
            return Err(problem.suggest(self.token.text, words));
        }
        // No policy starts with two names in a row, so the first was meant to open a declaration.
        let is_name = |token: Token<'_>| token.kind == TokenKind::Word && !RESERVED.contains(&token.text);
        let opens_block = next.kind == TokenKind::Text || (next.text == "{" && self.token.text != "first");
        if is_name(self.token) && ((is_name(next) && !next.starts_line) || opens_block) {
            let words = [&DECLARATIONS[..], &RESERVED, &["first"]].concat();
            return Err(self.expected("a declaration or a policy", &words));
        }
        self.expression().map(Declaration::Policy)
    }

    fn definition(&mut self) -> Result<Definition> {
        let name = self.name()?;
        let parameters = if self.accept("(")? { Some(self.separated(")", Self::name)?) } else { None };
        self.expect("=")?;
        Ok(Definition { name, parameters, kind: DefinitionKind::Let, body: self.expression()? })
    }
}
