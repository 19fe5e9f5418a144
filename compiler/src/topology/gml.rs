//! Reads the nodes and edges of a GML file: keys, each followed by a value or by more keys in brackets.

use super::graph::{Edge, Graph, Node, malformed};
use crate::encoding::{QUOTES, closes, is_blank};
use crate::error::Result;
use crate::source::{SourceFile, Span};

pub(super) fn read(file: &SourceFile) -> Result<Graph> {
    let mut tokens = Tokens { file, position: 0 };
    let mut graph = Graph::default();
    let mut open: Vec<(&str, Span)> = Vec::new();
    // The plain values of the node or edge that is open.
    let mut attributes: Vec<(&str, &str)> = Vec::new();
    while let Some((key, span)) = tokens.next()? {
        if key == "]" {
            let (closed, span) = open.pop().ok_or_else(|| malformed(span, "this `]` closes nothing"))?;
            if matches!(open[..], [("graph", _)]) {
                add_item(&mut graph, closed, span, &std::mem::take(&mut attributes))?;
            }
            continue;
        }
        if !key.starts_with(|c: char| c.is_alphabetic() || c == '_') {
            return Err(malformed(span, format!("expected a GML key, found `{key}`")));
        }
        match tokens.next()? {
            Some(("[", _)) => open.push((key, span)),
            None | Some(("]", _)) => return Err(malformed(span, format!("`{key}` has no value"))),
            Some((value, _)) if open.len() == 2 => attributes.push((key, unquote(value))),
            Some(_) => {}
        }
        if open.len() < 2 {
            attributes.clear();
        }
    }
    open.pop().map_or(Ok(graph), |(key, span)| Err(malformed(span, format!("this `{key}` is never closed"))))
}

fn add_item(graph: &mut Graph, kind: &str, span: Span, attributes: &[(&str, &str)]) -> Result<()> {
    let find = |name: &str| attributes.iter().find(|(key, _)| *key == name).map(|(_, value)| unescape(value));
    let required =
        |name: &str| find(name).ok_or_else(|| malformed(span, format!("this `{kind}` has no `{name}`")));
    match kind {
        "node" => graph.nodes.push(Node { id: required("id")?, label: find("label"), span }),
        "edge" => {
            let others = attributes.iter().filter(|(key, _)| !matches!(*key, "source" | "target"));
            let attributes = others.map(|&(key, value)| (key.to_owned(), value.to_owned())).collect();
            graph.edges.push(Edge { ends: [required("source")?, required("target")?], attributes, span });
        }
        _ => {}
    }
    Ok(())
}

fn unquote(token: &str) -> &str {
    token.strip_prefix(QUOTES).and_then(|rest| rest.strip_suffix(QUOTES)).unwrap_or(token)
}

/// GML writes quotes, ampersands and letters outside ASCII as HTML does.
fn unescape(text: &str) -> String {
    html_escape::decode_html_entities(text).into_owned()
}

struct Tokens<'a> {
    file: &'a SourceFile,
    position: usize,
}

impl<'a> Tokens<'a> {
    fn next(&mut self) -> Result<Option<(&'a str, Span)>> {
        let mut rest = self.file.text[self.position..].trim_start_matches(is_blank);
        while rest.starts_with('#') {
            rest = rest.split_once('\n').map_or("", |(_, after)| after).trim_start_matches(is_blank);
        }
        let start = self.file.text.len() - rest.len();
        let length = match rest.chars().next() {
            None => return Ok(None),
            Some('[' | ']') => 1,
            Some(opening) if QUOTES.contains(&opening) => {
                let quote = self.file.span(start..start + opening.len_utf8());
                let closing = rest.char_indices().skip(1).find(|&(_, character)| closes(opening, character));
                let (at, closing) = closing.ok_or_else(|| malformed(quote, "this string is never closed"))?;
                at + closing.len_utf8()
            }
            Some(_) => rest.find(|c: char| is_blank(c) || "[]\"".contains(c)).unwrap_or(rest.len()),
        };
        self.position = start + length;
        Ok(Some((&rest[..length], self.file.span(start..self.position))))
    }
}
