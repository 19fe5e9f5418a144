//! Reads a script in one pass, which also resolves its names. A `for` reads its body once for each round.

use std::path::{Path, PathBuf};

use rustc_hash::{FxHashMap, FxHashSet};

use super::lexer::{Lexer, Token};
use super::syntax::{Action, Node, NodeId, Parts, Round, Statement, Syntax, encode};
use crate::Limits;
use crate::error::{ErrorKind, Problem, Result};
use crate::netkat::{Op, Var};
use crate::options::{Limit, descend};
use crate::source::{SourceFile, Sources, Span};

const STATEMENTS: [&str; 5] = ["check", "import", "for", "print", "graphviz"];
const OPERATORS: [&str; 5] = ["forward", "backward", "exists", "forall", "rangesum"];

#[derive(Clone, Copy)]
enum Value {
    Integer(i64),
    Term(NodeId),
}

/// What all the files of a script share.
struct Shared<'a> {
    sources: &'a mut Sources,
    limits: &'a Limits,
    syntax: Syntax,
    names: FxHashMap<Box<str>, Value>,
    read: FxHashSet<PathBuf>,
    round: Option<Round>,
    /// Whether this is the body of a loop with no rounds, which is read only to find its end and its errors.
    is_idle: bool,
    depth: usize,
    steps: usize,
}

pub(super) fn parse(
    file: &SourceFile,
    path: &Path,
    sources: &mut Sources,
    limits: &Limits,
) -> Result<Syntax> {
    let mut shared = Shared {
        sources,
        limits,
        syntax: Syntax::default(),
        names: FxHashMap::default(),
        read: FxHashSet::default(),
        round: None,
        is_idle: false,
        depth: 0,
        steps: 0,
    };
    shared.is_first_visit(path);
    shared.include(file, path)?;
    shared.syntax.order_fields();
    Ok(shared.syntax)
}

impl Shared<'_> {
    fn is_first_visit(&mut self, path: &Path) -> bool {
        self.read.insert(path.canonicalize().unwrap_or_else(|_| path.to_owned()))
    }

    fn include(&mut self, file: &SourceFile, path: &Path) -> Result<()> {
        let mut parser = Parser { lexer: Lexer::new(file)?, path, shared: self };
        while parser.lexer.token != Token::End {
            parser.statement()?;
        }
        Ok(())
    }

    fn spend(&mut self, steps: usize, span: Span) -> Result<()> {
        self.steps = self.steps.saturating_add(steps);
        let most = self.limits.terms.min(u32::MAX as usize / 4);
        if self.steps > most { Err(self.limits.exceeded(Limit::Terms).at(span)) } else { Ok(()) }
    }
}

struct Parser<'a, 'b> {
    lexer: Lexer<'a>,
    path: &'a Path,
    shared: &'a mut Shared<'b>,
}

impl<'a> Parser<'a, '_> {
    fn expected(&self, what: &str) -> Problem {
        let found = match self.lexer.token {
            Token::End => "the end of the file".to_owned(),
            _ => format!("`{}`", self.lexer.text()),
        };
        Problem::new(ErrorKind::Syntax, format!("expected {what}, found {found}")).at(self.lexer.span())
    }

    fn eat(&mut self, token: Token) -> Result<bool> {
        if self.lexer.token != token {
            return Ok(false);
        }
        self.lexer.advance().map(|()| true)
    }

    fn eat_word(&mut self, word: &str) -> Result<bool> {
        Ok(self.lexer.text() == word && self.eat(Token::Word)?)
    }

    fn expect(&mut self, token: Token, what: &str) -> Result<(&'a str, Span)> {
        let found = (self.lexer.text(), self.lexer.span());
        if self.eat(token)? { Ok(found) } else { Err(self.expected(what)) }
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.shared.depth >= self.shared.limits.nesting {
            return Err(self.shared.limits.exceeded(Limit::Nesting).at(self.lexer.span()));
        }
        self.shared.depth += 1;
        let result = descend(|| read(self));
        self.shared.depth -= 1;
        result
    }

    fn add(&mut self, node: Node) -> Result<NodeId> {
        self.shared.spend(1, self.lexer.span())?;
        Ok(self.shared.syntax.add(node))
    }

    fn statement(&mut self) -> Result<()> {
        let (word, start) = self.expect(Token::Word, "a statement")?;
        self.shared.spend(1, start)?;
        let action = match word {
            _ if self.eat(Token::Equals)? => {
                let value = self.value()?;
                return self.bind(word, start, value).map(drop);
            }
            "import" => return self.import(start),
            "for" => return self.nested(Self::repeat),
            "check" => {
                let left = self.term()?;
                let are_equal = self.eat(Token::Equivalent)?;
                if !are_equal {
                    self.expect(Token::Inequivalent, "`≡` or `≢`")?;
                }
                Action::Check(left, are_equal, self.term()?)
            }
            "print" => match self.value()? {
                Value::Integer(integer) => Action::PrintInteger(integer),
                Value::Term(term) => Action::Print(term),
            },
            "graphviz" => Action::Draw(self.string("a name in quotes")?.1, self.term()?),
            _ => {
                let problem = Problem::new(
                    ErrorKind::Syntax,
                    format!("`{word}` starts no statement, and no `=` follows"),
                );
                return Err(problem.at(start).suggest(word, STATEMENTS));
            }
        };
        let statement = Statement { action, span: self.lexer.since(start), round: self.shared.round };
        self.shared.syntax.statements.extend((!self.shared.is_idle).then_some(statement));
        Ok(())
    }

    /// Gives back what the name stood for before.
    fn bind(&mut self, name: &str, span: Span, value: Value) -> Result<Option<Value>> {
        if OPERATORS.contains(&name) {
            return Err(Problem::new(ErrorKind::Syntax, format!("`{name}` is a keyword")).at(span));
        }
        Ok(if self.shared.is_idle { None } else { self.shared.names.insert(name.into(), value) })
    }

    fn string(&mut self, what: &str) -> Result<(&'a str, Span)> {
        let (text, span) = self.expect(Token::Text, what)?;
        let [opening, closing] =
            [text.chars().next(), text.chars().next_back()].map(|quote| quote.map_or(0, char::len_utf8));
        let inside = Span { start: span.start + opening as u32, end: span.end - closing as u32 };
        Ok((&text[opening..text.len() - closing], inside))
    }

    fn import(&mut self, start: Span) -> Result<()> {
        let (name, _) = self.string("a file's name in quotes")?;
        let (path, span) = (self.path.parent().unwrap_or(Path::new("")).join(name), self.lexer.since(start));
        if self.shared.is_idle || !self.shared.is_first_visit(&path) {
            return Ok(());
        }
        let file = self.shared.sources.read(&path, Some(span))?;
        self.nested(|this| this.shared.include(&file, &path))
    }

    fn repeat(&mut self) -> Result<()> {
        let (name, name_span) = self.expect(Token::Word, "a name")?;
        if !self.eat_word("in")? {
            self.expect(Token::In, "`∈`")?;
        }
        let start = self.lexer.span();
        let (low, high) = self.range()?;
        let was_idle = self.shared.is_idle;
        let is_idle = was_idle || low > high;
        let high = if is_idle { low } else { high };
        self.shared.spend(high.abs_diff(low).try_into().unwrap_or(usize::MAX), self.lexer.since(start))?;
        if !self.eat_word("do")? {
            return Err(self.expected("`do`"));
        }
        let (body, outer, shadowed) = (self.lexer, self.shared.round, self.shared.names.get(name).copied());
        for integer in low..=high {
            (self.lexer, self.shared.is_idle) = (body, false);
            self.bind(name, name_span, Value::Integer(integer))?;
            self.shared.is_idle = is_idle;
            self.shared.round = Some(Round(self.shared.syntax.rounds.len()));
            self.shared.syntax.rounds.push((name_span, integer, outer));
            self.statement()?;
        }
        (self.shared.round, self.shared.is_idle) = (outer, was_idle);
        self.shared.names.remove(name);
        self.shared.names.extend(shadowed.map(|value| (name.into(), value)));
        Ok(())
    }

    fn range(&mut self) -> Result<(i64, i64)> {
        let low = self.integer()?;
        self.expect(Token::Dots, "`..`")?;
        Ok((low, self.integer()?))
    }

    fn lookup(&self, name: &str, span: Span) -> Result<Value> {
        self.shared.names.get(name).copied().ok_or_else(|| {
            let problem = Problem::new(ErrorKind::Name, format!("`{name}` is not defined")).at(span);
            problem.suggest(name, self.shared.names.keys().map(|name| &**name).chain(OPERATORS))
        })
    }

    fn integer(&mut self) -> Result<i64> {
        let (text, span) = (self.lexer.text(), self.lexer.span());
        let mistyped = |message: String| Problem::new(ErrorKind::Type, message).at(span);
        if self.eat(Token::Word)? {
            return match self.lookup(text, span)? {
                Value::Integer(integer) => Ok(integer),
                Value::Term(_) => {
                    Err(mistyped(format!("`{text}` is an expression, and an integer is needed")))
                }
            };
        }
        self.expect(Token::Integer, "an integer")?;
        let integer = text.parse().ok().filter(|integer| (-i64::MAX..i64::MAX).contains(integer));
        integer.ok_or_else(|| mistyped(format!("an integer must lie in {}..{}", -i64::MAX, i64::MAX - 1)))
    }

    fn value(&mut self) -> Result<Value> {
        let names_integer = matches!(self.shared.names.get(self.lexer.text()), Some(Value::Integer(_)));
        if names_integer || self.lexer.token == Token::Integer {
            self.integer().map(Value::Integer)
        } else {
            self.term().map(Value::Term)
        }
    }

    fn term(&mut self) -> Result<NodeId> {
        self.list(Token::Join(Op::Or), Node::Union, Self::joined)
    }

    fn list(
        &mut self,
        separator: Token,
        make: fn(Parts) -> Node,
        read: impl Fn(&mut Self) -> Result<NodeId>,
    ) -> Result<NodeId> {
        let first = read(self)?;
        if self.lexer.token != separator {
            return Ok(first);
        }
        let mut parts = Parts::from_slice(&[first]);
        while self.eat(separator)? {
            parts.push(read(self)?);
        }
        self.shared.spend(parts.len(), self.lexer.span())?;
        self.add(make(parts))
    }

    fn joined(&mut self) -> Result<NodeId> {
        let mut left = self.list(Token::Then, Node::Seq, Self::factor)?;
        while let token @ Token::Join(op @ (Op::And | Op::Minus | Op::Xor)) = self.lexer.token {
            self.eat(token)?;
            let right = self.list(Token::Then, Node::Seq, Self::factor)?;
            left = self.add(Node::Join(op, left, right))?;
        }
        Ok(left)
    }

    fn factor(&mut self) -> Result<NodeId> {
        let mut term = self.atom()?;
        loop {
            if self.eat(Token::Star)? {
                term = self.add(Node::Star(term))?;
            } else if self.eat(Token::Question)? {
                self.shared.spend(1, self.lexer.span())?;
            } else {
                return Ok(term);
            }
        }
    }

    fn atom(&mut self) -> Result<NodeId> {
        let (token, text, start) = (self.lexer.token, self.lexer.text(), self.lexer.span());
        if !matches!(
            token,
            Token::Drop | Token::Id | Token::Dup | Token::Field | Token::Not | Token::Open | Token::Word
        ) {
            return Err(self.expected("an expression"));
        }
        self.lexer.advance()?;
        let node = match token {
            Token::Drop => Node::Drop,
            Token::Id => Node::Id,
            Token::Dup => Node::Dup,
            Token::Field => self.on_field(&text[1..])?,
            Token::Not => {
                let inner = self.nested(Self::atom)?;
                if !self.shared.syntax.is_test(inner) {
                    let problem = Problem::new(
                        ErrorKind::Type,
                        "only a test can be negated, and this assigns or has `δ`",
                    );
                    return Err(problem.at(self.lexer.since(start)));
                }
                Node::Not(inner)
            }
            Token::Open => {
                let inner = self.nested(Self::term)?;
                self.expect(Token::Close, "`)`").map_err(|problem| problem.also(start, "to close this"))?;
                self.shared.spend(1, start)?;
                return Ok(inner);
            }
            _ => match text {
                "forward" => Node::Forward(self.nested(Self::term)?),
                "backward" => Node::Backward(self.nested(Self::term)?),
                "exists" => Node::Exists(self.field()?, self.nested(Self::term)?),
                "forall" => Node::Forall(self.field()?, self.nested(Self::term)?),
                "rangesum" => match (self.field()?, self.range()?) {
                    (field, (low, high)) if low <= high => Node::Between(field, encode(low), encode(high)),
                    _ => Node::Drop,
                },
                _ => {
                    let Value::Term(term) = self.lookup(text, start)? else {
                        let message = format!("`{text}` is an integer, and an expression is needed");
                        return Err(Problem::new(ErrorKind::Type, message).at(start));
                    };
                    return Ok(term);
                }
            },
        };
        self.add(node)
    }

    fn on_field(&mut self, name: &str) -> Result<Node> {
        let (field, operator) = (self.shared.syntax.field(name), self.lexer.token);
        if !matches!(operator, Token::Equals | Token::Differs | Token::Gets) {
            return Err(self.expected("`=`, `≠` or `←`"));
        }
        self.lexer.advance()?;
        let value = encode(self.integer()?);
        Ok(match operator {
            Token::Equals => Node::Between(field, value, value),
            Token::Differs => Node::Not(self.add(Node::Between(field, value, value))?),
            _ => Node::Assign(field, value),
        })
    }

    /// A field after a keyword, where its `@` may be left out.
    fn field(&mut self) -> Result<Var> {
        let token = if self.lexer.token == Token::Word { Token::Word } else { Token::Field };
        let (name, _) = self.expect(token, "a field")?;
        Ok(self.shared.syntax.field(name.trim_start_matches('@')))
    }
}
