//! Errors and warnings, and how they are shown with their source.

use std::fmt;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

use crate::source::{Sources, Span};

const LONGEST_TYPED_NAME: usize = 100;

/// What sort of thing is wrong with a program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A file cannot be read.
    Io,
    /// The text does not follow the grammar.
    Syntax,
    /// A name is not defined.
    Name,
    /// A value or term does not fit where it stands.
    Type,
    /// The topology contradicts itself, or lacks something that the policy needs.
    Topology,
    /// One of the [`Limits`](crate::Limits), or the size of the tag, is exceeded.
    Limit,
}

/// Why a program was refused. It displays as a full report, with file, line, column and source.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{report}")]
pub struct Error {
    kind: ErrorKind,
    report: String,
}

impl Error {
    /// What sort of thing is wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

/// Something in a program that is allowed, but is probably a mistake. It displays like an [`Error`].
#[derive(Clone, Debug)]
pub struct Warning {
    report: String,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.report)
    }
}

pub(crate) type Result<T, E = Problem> = std::result::Result<T, E>;

/// An error or warning that has not met its source text yet.
#[derive(Debug)]
pub(crate) struct Problem(Box<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    span: Option<Span>,
    related: Vec<(Span, String)>,
    help: Option<String>,
}

impl Problem {
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details { kind, message: message.into(), span: None, related: Vec::new(), help: None }))
    }

    pub fn wrong_count(name: &str, wanted: usize, given: usize, span: Span) -> Self {
        let noun = if wanted == 1 { "argument" } else { "arguments" };
        Self::new(ErrorKind::Type, format!("`{name}` takes {wanted} {noun}, but is given {given}")).at(span)
    }

    /// Says where the problem is, unless that is known already.
    pub fn at(mut self, span: impl Into<Option<Span>>) -> Self {
        self.0.span = self.0.span.or(span.into());
        self
    }

    /// Points at another place that has to do with it. A few are enough.
    pub fn also(mut self, span: Span, label: impl Into<String>) -> Self {
        if self.0.related.len() < 5 {
            self.0.related.push((span, label.into()));
        }
        self
    }

    /// Puts what it leads to before the message.
    pub fn within(mut self, consequence: &str) -> Self {
        self.0.message = format!("{consequence}: {}", self.0.message);
        self
    }

    pub fn is_limit(&self) -> bool {
        self.0.kind == ErrorKind::Limit
    }

    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.0.help = Some(help.into());
        self
    }

    /// Offers the candidate that is spelled most like `written`, if any is close.
    pub fn suggest<'a>(self, written: &str, candidates: impl IntoIterator<Item = &'a str>) -> Self {
        // The distance takes time in the square of the length.
        if written.len() > LONGEST_TYPED_NAME {
            return self;
        }
        let written = written.to_lowercase();
        let tolerance = written.chars().count().div_ceil(3);
        let nearest = candidates
            .into_iter()
            .filter(|name| name.len().abs_diff(written.len()) <= tolerance)
            .map(|name| (strsim::osa_distance(&written, &name.to_lowercase()), name))
            .min();
        match nearest {
            Some((distance, name)) if distance <= tolerance && distance < written.len() => {
                self.help(format!("did you mean `{name}`?"))
            }
            _ => self,
        }
    }

    pub fn into_error(self, sources: &Sources) -> Error {
        Error { kind: self.0.kind, report: self.0.render(Level::ERROR, sources) }
    }

    pub fn into_warning(self, sources: &Sources) -> Warning {
        Warning { report: self.0.render(Level::WARNING, sources) }
    }
}

impl Details {
    fn render(&self, level: Level<'_>, sources: &Sources) -> String {
        let primary = self.span.map(|span| (span, AnnotationKind::Primary, None));
        let related =
            self.related.iter().map(|(span, label)| (*span, AnnotationKind::Context, Some(label.as_str())));
        let snippets = primary.into_iter().chain(related).map(|(span, kind, label)| {
            let line = sources.line(span);
            let file = sources.file(line.file);
            let range = file.line_range(line.line);
            let within_line = |offset: u32| ((offset - file.base) as usize).min(range.end) - range.start;
            Snippet::source(&file.text[range.clone()])
                .path(&file.name)
                .line_start(line.line as usize)
                .annotation(kind.span(within_line(span.start)..within_line(span.end)).label(label))
        });
        let help = self.help.iter().map(|help| Level::HELP.message(help));
        Renderer::plain().render(&[level.primary_title(&self.message).elements(snippets).elements(help)])
    }
}
