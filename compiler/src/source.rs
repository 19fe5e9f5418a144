//! Source files, and finding the line of a byte.

use std::path::Path;

use crate::encoding;
use crate::error::{ErrorKind, Problem, Result};
use crate::tables::SourceLine;

/// A range of bytes. All files share one range of offsets, so a span also says which file it is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    pub fn to(self, last: Self) -> Self {
        Self { start: self.start, end: last.end }
    }
}

#[derive(Debug)]
pub(crate) struct SourceFile {
    pub name: String,
    pub text: String,
    /// The offset of the first byte.
    pub base: u32,
    /// Whether the bytes were in no Unicode encoding, so that what lies outside ASCII is a guess.
    pub is_guessed: bool,
    line_starts: Vec<u32>,
}

impl SourceFile {
    /// The span of these bytes of the text.
    pub fn span(&self, range: std::ops::Range<usize>) -> Span {
        Span { start: self.base + range.start as u32, end: self.base + range.end as u32 }
    }

    /// Where a line (from 1) lies in the text, without its newline.
    pub fn line_range(&self, line: u32) -> std::ops::Range<usize> {
        let start = self.line_starts[line as usize - 1] as usize;
        start..self.line_starts.get(line as usize).map_or(self.text.len(), |&next| next as usize - 1)
    }
}

/// Every file that a program was read from.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sources {
    files: Vec<std::sync::Arc<SourceFile>>,
}

impl Sources {
    pub fn read(&mut self, path: &Path, named_at: Option<Span>) -> Result<std::sync::Arc<SourceFile>> {
        let name = path.display().to_string();
        let bytes = encoding::read(path).map_err(|error| {
            Problem::new(ErrorKind::Io, format!("cannot read {name}: {error}")).at(named_at)
        })?;
        let (text, is_guessed) = encoding::decode(&bytes);
        self.add(name, text.into_owned(), is_guessed)
    }

    pub fn add(
        &mut self,
        name: String,
        text: String,
        is_guessed: bool,
    ) -> Result<std::sync::Arc<SourceFile>> {
        let text = if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text };
        // One spare offset after each file gives its end a place to be pointed at.
        let base = self.files.last().map_or(0, |last| last.base + last.text.len() as u32 + 1);
        if u64::from(base) + text.len() as u64 >= u64::from(u32::MAX) {
            return Err(Problem::new(ErrorKind::Limit, format!("{name} takes the source past 4 GiB")));
        }
        let after_newlines = text.match_indices('\n').map(|(offset, _)| offset as u32 + 1);
        let line_starts = std::iter::once(0).chain(after_newlines).collect();
        Ok(self.files.push_mut(SourceFile { name, text, base, is_guessed, line_starts }.into()).clone())
    }

    pub fn file(&self, index: u32) -> &SourceFile {
        &self.files[index as usize]
    }

    pub fn has(&self, line: SourceLine) -> bool {
        self.files
            .get(line.file as usize)
            .is_some_and(|file| (1..=file.line_starts.len()).contains(&(line.line as usize)))
    }

    pub fn names(&self) -> Vec<String> {
        self.files.iter().map(|file| file.name.clone()).collect()
    }

    fn index_of(&self, span: Span) -> u32 {
        self.files.partition_point(|file| file.base <= span.start) as u32 - 1
    }

    pub fn text(&self, span: Span) -> &str {
        let file = self.file(self.index_of(span));
        &file.text[(span.start - file.base) as usize..(span.end - file.base) as usize]
    }

    /// The line on which a span starts.
    pub fn line(&self, span: Span) -> SourceLine {
        let index = self.index_of(span);
        let file = self.file(index);
        let line = file.line_starts.partition_point(|&start| start <= span.start - file.base);
        SourceLine { file: index, line: line as u32 }
    }

    /// A line's text, without the white space around it.
    pub fn span_of(&self, line: SourceLine) -> Span {
        let file = self.file(line.file);
        let range = file.line_range(line.line);
        let text = &file.text[range.clone()];
        let start = range.end - text.trim_start().len();
        file.span(start..start + text.trim().len())
    }
}
