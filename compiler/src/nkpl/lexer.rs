//! Splits NKPL into tokens.

use crate::encoding::{QUOTES, closes, is_blank};
use crate::error::{ErrorKind, Problem, Result};
use crate::netkat::Op;
use crate::source::{SourceFile, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token {
    /// A name or a keyword; the parser tells them apart.
    Word,
    /// A field, with its `@`.
    Field,
    Integer,
    /// A string, with its quotes.
    Text,
    Drop,
    Id,
    Dup,
    Equals,
    Differs,
    Gets,
    Not,
    Star,
    Question,
    Then,
    Join(Op),
    Open,
    Close,
    Equivalent,
    Inequivalent,
    In,
    Dots,
    End,
}

/// A place in a file, and the token that starts there.
#[derive(Clone, Copy)]
pub(super) struct Lexer<'a> {
    file: &'a SourceFile,
    pub token: Token,
    start: usize,
    end: usize,
    previous_end: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(file: &'a SourceFile) -> Result<Self> {
        let mut lexer = Self { file, token: Token::End, start: 0, end: 0, previous_end: 0 };
        lexer.advance()?;
        Ok(lexer)
    }

    pub fn text(&self) -> &'a str {
        &self.file.text[self.start..self.end]
    }

    /// The end is shown right after the last token, where something is missing.
    pub fn span(&self) -> Span {
        let is_end = self.token == Token::End;
        self.file.span(if is_end { self.previous_end..self.previous_end } else { self.start..self.end })
    }

    /// From an earlier token to the one before this.
    pub fn since(&self, first: Span) -> Span {
        first.to(self.file.span(self.previous_end..self.previous_end))
    }

    pub fn advance(&mut self) -> Result<()> {
        let mut rest = &self.file.text[self.end..];
        loop {
            rest = rest.trim_start_matches(is_blank);
            if !rest.starts_with("--") {
                break;
            }
            rest = &rest[rest.find('\n').unwrap_or(rest.len())..];
        }
        (self.previous_end, self.start) = (self.end, self.file.text.len() - rest.len());
        let (token, length) = classify(rest).map_err(|message| {
            let first = rest.chars().next().map_or(0, char::len_utf8);
            let problem =
                Problem::new(ErrorKind::Syntax, message).at(self.file.span(self.start..self.start + first));
            if self.file.is_guessed { problem.help("the file is not in UTF-8") } else { problem }
        })?;
        (self.token, self.end) = (token, self.start + length);
        Ok(())
    }
}

fn classify(rest: &str) -> Result<(Token, usize), String> {
    let Some(first) = rest.chars().next() else { return Ok((Token::End, 0)) };
    let after = &rest[first.len_utf8()..];
    let run =
        |token, is_part: fn(char) -> bool| Ok((token, rest.len() - after.trim_start_matches(is_part).len()));
    let token = match first {
        '@' if after.starts_with(continues_name) => return run(Token::Field, continues_name),
        '@' => return Err("a field's name must follow `@`".into()),
        'a'..='z' | 'A'..='Z' | '_' => return run(Token::Word, continues_name),
        '0'..='9' => return run(Token::Integer, |c| c.is_ascii_digit()),
        '-' if after.starts_with(|c: char| c.is_ascii_digit()) => {
            return run(Token::Integer, |c| c.is_ascii_digit());
        }
        '.' if after.starts_with('.') => return Ok((Token::Dots, 2)),
        _ if QUOTES.contains(&first) => {
            let mut line = rest.char_indices().skip(1).take_while(|&(_, character)| character != '\n');
            let closing = line.find(|&(_, character)| closes(first, character));
            return closing
                .map(|(at, quote)| (Token::Text, at + quote.len_utf8()))
                .ok_or_else(|| "this string is never closed".into());
        }
        '⊥' | '∅' => Token::Drop,
        '⊤' | 'ε' => Token::Id,
        'δ' => Token::Dup,
        '=' => Token::Equals,
        '≠' => Token::Differs,
        '←' => Token::Gets,
        '¬' => Token::Not,
        '⋆' | '*' => Token::Star,
        '?' => Token::Question,
        '⋅' | '·' | '∧' | ';' => Token::Then,
        '∪' | '∨' | '+' => Token::Join(Op::Or),
        '∩' => Token::Join(Op::And),
        '⊕' => Token::Join(Op::Xor),
        '∖' | '\\' => Token::Join(Op::Minus),
        '(' => Token::Open,
        ')' => Token::Close,
        '≡' => Token::Equivalent,
        '≢' => Token::Inequivalent,
        '∈' => Token::In,
        _ => return Err(format!("`{}` has no meaning in NKPL", first.escape_debug())),
    };
    Ok((token, first.len_utf8()))
}

fn continues_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '′' | '₀'..='₉')
}
