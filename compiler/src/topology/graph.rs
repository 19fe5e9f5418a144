//! Turns the nodes and edges of a graph file into a topology.

use std::net::Ipv4Addr;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Topology, gml, graphml};
use crate::encoding::is_blank;
use crate::error::{ErrorKind, Problem, Result};
use crate::source::{SourceFile, Span};
use crate::{Location, SwitchId};

const HOST_PORT: u32 = 1;
const HOST_NETWORK: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 0);

#[derive(Debug, Default)]
pub(super) struct Graph {
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
}

#[derive(Debug)]
pub(super) struct Node {
    pub id: String,
    pub label: Option<String>,
    pub span: Span,
}

#[derive(Debug)]
pub(super) struct Edge {
    pub ends: [String; 2],
    /// Its other keys, with their values as written.
    pub attributes: Vec<(String, String)>,
    pub span: Span,
}

/// A link of a graph file.
#[derive(Debug)]
pub(crate) struct GraphLink {
    pub ends: [Location; 2],
    pub attributes: Attributes,
}

#[derive(Clone, Debug)]
pub(crate) struct Attributes {
    /// Those that any link of the file has.
    pub names: Rc<FxHashSet<String>>,
    /// Those of this link that are numbers.
    pub values: FxHashMap<String, u64>,
    pub span: Span,
}

/// A number that is not negative, rounded.
fn natural(text: &str) -> Option<u64> {
    let rounded = || {
        text.trim().parse::<f64>().ok().filter(|number| *number >= 0.0).map(|number| number.round() as u64)
    };
    text.trim().parse().ok().or_else(rounded)
}

pub(super) fn malformed(span: Span, message: impl Into<String>) -> Problem {
    Problem::new(ErrorKind::Syntax, message).at(span)
}

impl Topology {
    /// Reads GraphML or GML, whichever the content is.
    pub fn from_graph_file(file: &SourceFile) -> Result<(Self, Vec<GraphLink>)> {
        let is_xml = file.text.trim_start_matches(is_blank).starts_with('<');
        let graph = if is_xml { graphml::read(file)? } else { gml::read(file)? };
        if graph.nodes.is_empty() {
            return Err(Problem::new(ErrorKind::Topology, format!("{} has no nodes", file.name)));
        }
        let mut topology = Self::default();
        let mut indexes = FxHashMap::default();
        for (index, node) in graph.nodes.iter().enumerate() {
            if let Some(first) = indexes.insert(node.id.as_str(), index) {
                let message = format!("two nodes have the id `{}`", node.id);
                return Err(super::repeated(message, node.span, graph.nodes[first].span));
            }
            topology.add_node(index as u32 + 1, node)?;
        }
        let index_of = |id: &str, span| {
            let unknown = || Problem::new(ErrorKind::Topology, format!("no node has the id `{id}`")).at(span);
            indexes.get(id).copied().ok_or_else(unknown)
        };
        // Sorted, the ends of the edges give each switch's ports: by neighbour, then in file order.
        let mut ends = Vec::new();
        for (index, edge) in graph.edges.iter().enumerate() {
            let (a, b) = (index_of(&edge.ends[0], edge.span)?, index_of(&edge.ends[1], edge.span)?);
            ends.extend([(a, b, index, 0), (b, a, index, 1)]);
        }
        ends.sort_unstable();
        let mut places = vec![[Location::new(0, 0); 2]; graph.edges.len()];
        for at_one_node in ends.chunk_by(|a, b| a.0 == b.0) {
            for (port, &(node, _, edge, side)) in (HOST_PORT + 1..).zip(at_one_node) {
                places[edge][side] = Location::new(node as u64 + 1, port);
            }
        }
        let names = graph.edges.iter().flat_map(|edge| &edge.attributes).filter(|(name, _)| name != "id");
        let names: Rc<FxHashSet<_>> = Rc::new(names.map(|(name, _)| name.clone()).collect());
        let mut links = Vec::new();
        for ([a, b], edge) in places.into_iter().zip(&graph.edges) {
            topology.join((a, edge.span), (b, edge.span))?;
            let known = edge.attributes.iter().filter(|(name, _)| names.contains(name));
            let values = known.filter_map(|(name, text)| Some((name.clone(), natural(text)?))).collect();
            let attributes = Attributes { names: Rc::clone(&names), values, span: edge.span };
            links.push(GraphLink { ends: [a, b], attributes });
        }
        Ok((topology, links))
    }

    fn add_node(&mut self, number: u32, node: &Node) -> Result<()> {
        self.declare_switch(SwitchId(number.into()), None, node.span)?.label.clone_from(&node.label);
        let ip = Ipv4Addr::from_bits(HOST_NETWORK.to_bits() + number);
        let host = self.declare_host(&format!("h{number}"), Some(ip), None, node.span)?;
        self.attach(host, Location::new(number.into(), HOST_PORT), node.span)
    }
}
