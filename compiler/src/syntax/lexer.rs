//! Splits source text into tokens.

use super::literal::{self, Literal};
use crate::encoding::{QUOTES, closes, is_blank};
use crate::error::{ErrorKind, Problem, Result};
use crate::source::{SourceFile, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TokenKind {
    /// A name or a keyword; the parser tells them apart.
    Word,
    /// A local variable, with its backquote.
    Local,
    Literal(Literal),
    /// A string, with its quotes.
    Text,
    Symbol,
    End,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token<'a> {
    pub kind: TokenKind,
    pub text: &'a str,
    pub span: Span,
    pub starts_line: bool,
}

const PAIRS: [&str; 10] = [":=", "!=", "=>", "->", "--", "..", "+=", "-=", "<=", ">="];
const SINGLES: &str = "=+;*(){},@/-<>:.";

#[derive(Clone)]
pub(super) struct Lexer<'a> {
    file: &'a SourceFile,
    position: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(file: &'a SourceFile) -> Self {
        Self { file, position: 0 }
    }

    pub fn next_token(&mut self) -> Result<Token<'a>> {
        let previous_end = self.position;
        self.skip_blanks()?;
        let starts_line = self.file.text[previous_end..self.position].contains('\n');
        let (kind, length) = self.classify()?;
        // The end is shown right after the last token, where something is missing.
        let start = if kind == TokenKind::End { previous_end } else { self.position };
        self.position += length;
        let range = start..start + length;
        Ok(Token { kind, text: &self.file.text[range.clone()], span: self.file.span(range), starts_line })
    }

    fn rest(&self) -> &'a str {
        &self.file.text[self.position..]
    }

    fn error(&self, length: usize, message: impl Into<String>) -> Problem {
        Problem::new(ErrorKind::Syntax, message).at(self.file.span(self.position..self.position + length))
    }

    fn skip_blanks(&mut self) -> Result<()> {
        loop {
            let rest = self.rest().trim_start_matches(is_blank);
            self.position = self.file.text.len() - rest.len();
            if rest.starts_with('#') {
                self.position += rest.find('\n').unwrap_or(rest.len());
            } else if rest.starts_with("(*") {
                self.position +=
                    comment_length(rest).ok_or_else(|| self.error(2, "this comment is never closed"))?;
            } else {
                return Ok(());
            }
        }
    }

    fn classify(&self) -> Result<(TokenKind, usize)> {
        let rest = self.rest();
        let Some(first) = rest.chars().next() else { return Ok((TokenKind::End, 0)) };
        if (first.is_ascii_hexdigit() || rest.starts_with("::"))
            && let Some((literal, length)) =
                literal::scan(rest).map_err(|(why, length)| self.error(length, why))?
        {
            Ok((TokenKind::Literal(literal), length))
        } else if first.is_alphabetic() || first == '_' {
            Ok((TokenKind::Word, self.unambiguous(name_length(rest))?))
        } else if first == '`' && name_length(&rest[1..]) > 0 {
            Ok((TokenKind::Local, 1 + name_length(&rest[1..])))
        } else if QUOTES.contains(&first) {
            Ok((TokenKind::Text, self.text_length(first)?))
        } else if PAIRS.iter().any(|pair| rest.starts_with(pair)) {
            Ok((TokenKind::Symbol, 2))
        } else if SINGLES.contains(first) {
            Ok((TokenKind::Symbol, 1))
        } else {
            Err(self.stray(first))
        }
    }

    fn text_length(&self, opening: char) -> Result<usize> {
        let mut characters = self.rest().char_indices().skip(1);
        while let Some((at, character)) = characters.next().filter(|&(_, character)| character != '\n') {
            if closes(opening, character) {
                let inside = &self.rest()[opening.len_utf8()..at];
                return self.unambiguous_text(inside, at + character.len_utf8());
            } else if character == '\\' {
                characters.next();
            }
        }
        let problem = self.error(opening.len_utf8(), "this string is not closed on its line");
        let line = self.rest()[opening.len_utf8()..].lines().next().unwrap_or_default();
        Err(match line.contains(&QUOTES[1..]) {
            true => problem.help("it opens with a straight quote, so a curly one does not close it"),
            false => problem,
        })
    }

    fn unambiguous(&self, length: usize) -> Result<usize> {
        self.unambiguous_text(&self.rest()[..length], length)
    }

    /// A guessed encoding is harmless in comments, but would put wrong letters in a name.
    fn unambiguous_text(&self, text: &str, length: usize) -> Result<usize> {
        if self.file.is_guessed && !text.is_ascii() {
            let message = "the file is not in UTF-8 or UTF-16, so the letters here cannot be read for sure";
            return Err(self.error(length, message).help("save the file as UTF-8"));
        }
        Ok(length)
    }

    fn stray(&self, character: char) -> Problem {
        let message = format!("unexpected character {character:?} (U+{:04X})", u32::from(character));
        let problem = self.error(character.len_utf8(), message);
        match character {
            '\u{2010}'..='\u{2015}' | '\u{2212}' => {
                problem.help("this is a typographic dash; write `-`, `--` or `->`")
            }
            '\u{2192}' => problem.help("write an arrow as `->`"),
            '\u{2026}' => problem.help("write a range with two full stops, as in `1..8`"),
            '\'' | '\u{2018}' | '\u{2019}' | '\u{ab}' | '\u{bb}' => {
                problem.help("strings take double quotes")
            }
            '[' => problem.help("a set is written `{80, 443}`, and an IPv6 address takes no brackets"),
            '&' => problem.help("write `and`"),
            '|' => problem.help("write `or` between predicates, and `+` between policies"),
            '!' | '~' => problem.help("write `not`"),
            '\u{1b}' => problem.help("this starts a terminal's colour code; copy the text without colours"),
            '\0' => problem.help("this does not look like a text file"),
            _ => problem,
        }
    }
}

fn name_length(text: &str) -> usize {
    text.find(|c: char| !(c.is_alphanumeric() || c == '_')).unwrap_or(text.len())
}

fn comment_length(text: &str) -> Option<usize> {
    let (mut at, mut depth) = (0, 0_usize);
    loop {
        match text.as_bytes().get(at..at + 2)? {
            b"(*" => (at, depth) = (at + 2, depth + 1),
            b"*)" if depth == 1 => return Some(at + 2),
            b"*)" => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
}

/// What a string token says. A backslash protects a quote or a backslash, and otherwise stands for itself.
pub(super) fn unquote(token: &str) -> String {
    let mut inside = token.chars();
    inside.next();
    inside.next_back();
    let mut inside = inside.peekable();
    let mut text = String::new();
    while let Some(character) = inside.next() {
        let escaped = inside.next_if(|&next| character == '\\' && (next == '"' || next == '\\'));
        text.push(escaped.unwrap_or(character));
    }
    text
}
