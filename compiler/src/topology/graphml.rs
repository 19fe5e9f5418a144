//! Reads the nodes and edges of a GraphML file.

use roxmltree::{Document, Node as Element, ParsingOptions};

use super::graph::{Edge, Graph, Node, malformed};
use crate::encoding::{QUOTES, is_blank};
use crate::error::Result;
use crate::source::SourceFile;

pub(super) fn read(file: &SourceFile) -> Result<Graph> {
    let text = file.text.trim_start_matches(is_blank);
    let skipped = file.text.len() - text.len();
    let text = text.trim_end_matches(is_blank);
    let options = ParsingOptions { allow_dtd: true, ..ParsingOptions::default() };
    let document = Document::parse_with_options(text, options).map_err(|error| {
        let line_start: usize =
            text.split_inclusive('\n').take(error.pos().row as usize - 1).map(str::len).sum();
        let column = text[line_start..].char_indices().nth(error.pos().col as usize - 1);
        let at = skipped + line_start + column.map_or(0, |(offset, _)| offset);
        let problem = malformed(file.span(at..at), format!("this is not well-formed XML: {error}"));
        let line = text[line_start..].lines().next().unwrap_or_default();
        match (line.contains(&QUOTES[1..]), line.contains('\u{a0}')) {
            (true, _) => problem.help("this line has curly quotes, and XML takes straight ones"),
            (_, true) => problem.help("this line has a no-break space, and XML takes plain ones"),
            _ => problem,
        }
    })?;
    let span =
        |element: Element<'_, '_>| file.span(skipped + element.range().start..skipped + element.range().end);
    let required = |element: Element<'_, '_>, name: &str| {
        let missing =
            || malformed(span(element), format!("this `{}` has no `{name}`", element.tag_name().name()));
        element.attribute(name).map(str::to_owned).ok_or_else(missing)
    };
    let root = document.root_element();
    if !root.has_tag_name("graphml") {
        return Err(malformed(span(root), "this XML is not GraphML"));
    }
    let label_key = root
        .children()
        .find(|key| key.attribute("attr.name") == Some("label") && key.attribute("for") == Some("node"))
        .and_then(|key| key.attribute("id"));
    let is_for_edges = |key: &Element<'_, '_>| {
        key.has_tag_name("key") && matches!(key.attribute("for"), None | Some("edge" | "all"))
    };
    let edge_keys: Vec<_> = root.children().filter(is_for_edges).collect();
    let mut graph = Graph::default();
    for element in root.descendants() {
        match element.tag_name().name() {
            "node" => {
                let label =
                    element.children().find(|data| label_key.is_some() && data.attribute("key") == label_key);
                let label = label.and_then(|data| data.text()).map(str::to_owned);
                graph.nodes.push(Node { id: required(element, "id")?, label, span: span(element) });
            }
            "edge" => {
                let ends = [required(element, "source")?, required(element, "target")?];
                let attributes = edge_keys.iter().filter_map(|key| {
                    let own = element.children().find(|data| {
                        data.has_tag_name("data") && data.attribute("key") == key.attribute("id")
                    });
                    let value = own.or_else(|| key.children().find(|child| child.has_tag_name("default")))?;
                    Some((key.attribute("attr.name")?.to_owned(), value.text()?.to_owned()))
                });
                graph.edges.push(Edge { ends, attributes: attributes.collect(), span: span(element) });
            }
            "hyperedge" => {
                return Err(malformed(span(element), "a link has two ends, so it cannot be a hyperedge"));
            }
            _ => {}
        }
    }
    Ok(graph)
}
