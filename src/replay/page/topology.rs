//! The network as a weather map, in SVG: each half of a link shows what the node at its end sent. Where the
//! other node sent nothing, it takes the whole link.
//!
//! Where there is room, nodes are boxes and links have arrows and counts. Otherwise nodes are dots, and as many of
//! the busiest are named as can be without overlap. Everything has its figures in a tooltip.

use std::cmp::Reverse;
use std::fmt::{self, Display, Formatter};

use super::graph::{Graph, Node};
use super::layout::{Point, lay_out};
use super::markup::{Text, brief, counted};
use crate::measures::{Traffic, shortened};

/// Sizes in pixels.
const WIDTH: f64 = 1120.0;
const MOST_HEIGHT: f64 = 860.0;
const MARGIN: Point = Point { x: 76.0, y: 32.0 };
const USUAL_EDGE: f64 = 190.0;
const BOX_HEIGHT: f64 = 26.0;
/// Boxes need this much between any two nodes, and this long an edge for its two counts.
const ROOM_FOR_BOXES: f64 = 60.0;
const EDGE_FOR_BOXES: f64 = 105.0;
const CHARACTER: Point = Point { x: 6.8, y: 13.0 };

const LONGEST_NAME: usize = 18;
/// With more nodes than this, names keep their distance.
const FEW_NODES: usize = 70;
/// The style sheet has a colour for each level of traffic, and for idle links at level 0.
const LEVELS: usize = 5;

pub struct Map<'a> {
    graph: &'a Graph,
    points: Vec<Point>,
    height: f64,
    has_boxes: bool,
    /// How large dots and lines are, up to 1.
    weight: f64,
    /// The least and the most packets on a half that was used.
    range: (u64, u64),
}

impl<'a> Map<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        let mut points = lay_out(graph.nodes.len(), graph.edges.keys().copied());
        // Traffic reads from left to right.
        if graph.nodes.iter().zip(&points).map(|(node, point)| node.entered as f64 * point.x).sum::<f64>()
            > 0.0
        {
            points.iter_mut().for_each(|point| point.x = -point.x);
        }
        let corner = |pick: fn(f64, f64) -> f64| {
            points
                .iter()
                .fold(Point::default(), |so_far, p| Point { x: pick(so_far.x, p.x), y: pick(so_far.y, p.y) })
        };
        let (origin, size) = (corner(f64::min), corner(f64::max) - corner(f64::min));
        let apart = |(a, b): (usize, usize)| (points[a] - points[b]).length();
        let closest =
            (0..points.len()).flat_map(|a| (0..a).map(move |b| (a, b))).map(apart).fold(1.0, f64::min);
        let shortest_edge = graph.edges.keys().copied().map(apart).fold(1.0, f64::min);
        let fitting = ((WIDTH - 2.0 * MARGIN.x) / size.x).min((MOST_HEIGHT - 2.0 * MARGIN.y) / size.y);
        let scale = fitting.min(USUAL_EDGE.max(1.5 * ROOM_FOR_BOXES / closest));
        let offset = Point { x: (WIDTH - size.x * scale) / 2.0, y: MARGIN.y };
        let used = || graph.edges.values().flatten().map(|half| half.packets).filter(|&packets| packets > 0);
        Self {
            graph,
            points: points.iter().map(|&point| (point - origin) * scale + offset).collect(),
            height: size.y * scale + 2.0 * MARGIN.y,
            has_boxes: closest * scale >= ROOM_FOR_BOXES && shortest_edge * scale >= EDGE_FOR_BOXES,
            weight: (scale / 70.0).clamp(0.42, 1.0),
            range: (used().min().unwrap_or(1), used().max().unwrap_or(1)),
        }
    }

    /// The scale is logarithmic, and spans at least a factor of ten, so that small differences look small.
    fn level(&self, packets: u64) -> usize {
        let most = self.range.1 as f64;
        let least = (self.range.0 as f64).min(most / 10.0);
        match packets {
            0 => 0,
            _ => (1 + ((packets as f64 / least).ln() / (most / least).ln() * LEVELS as f64) as usize)
                .min(LEVELS),
        }
    }

    /// Each half of each link: its sender, its receiver and its traffic. The busiest come last, and so lie on top.
    fn halves(&self) -> Vec<(usize, usize, Traffic)> {
        let both =
            self.graph.edges.iter().flat_map(|(&(a, b), &[there, back])| [(a, b, there), (b, a, back)]);
        let mut halves = Vec::from_iter(both);
        halves.sort_by_key(|(_, _, traffic)| traffic.packets);
        halves
    }

    /// Where the line from one node to another comes out of the first.
    fn border(&self, from: usize, to: usize) -> Point {
        let way = self.points[to] - self.points[from];
        let size = self.size(&self.graph.nodes[from]);
        self.points[from] + way * (size.x / 2.0 / way.x.abs()).min(size.y / 2.0 / way.y.abs()).min(0.4)
    }

    /// Where the half that a node sends on starts and ends.
    fn span(&self, from: usize, to: usize) -> (Point, Point) {
        let (start, end) = (self.border(from, to), self.border(to, from));
        let both = self.graph.edges[&(from.min(to), from.max(to))];
        let (there, back) = (both[usize::from(from > to)], both[usize::from(from < to)]);
        (start, if back.packets == 0 && there.packets > 0 { end } else { (start + end) * 0.5 })
    }

    fn write_half(&self, f: &mut Formatter<'_>, (from, to, traffic): (usize, usize, Traffic)) -> fmt::Result {
        let (level, [sender, receiver]) =
            (self.level(traffic.packets), [from, to].map(|node| &self.graph.nodes[node]));
        let width = if level == 0 { 0.6 + self.weight } else { (1.5 + level as f64) * self.weight };
        let (start, mut end) = (self.points[from], self.span(from, to).1);
        let (packets, bytes) = (counted(traffic.packets, "packet"), counted(traffic.bytes, "byte"));
        write!(
            f,
            "<g class=\"link level{level}\"><title>{} → {}: {packets}, {bytes}</title>",
            Text(&sender.name),
            Text(&receiver.name)
        )?;
        if level > 0 && self.weight == 1.0 {
            let along = (end - start) * ((4.0 + width) / (end - start).length());
            let (base, across) = (end - along * 1.2, Point { x: -along.y, y: along.x } * 0.7);
            write!(f, "<path d=\"M{}L{}L{}z\"/>", pair(end), pair(base + across), pair(base - across))?;
            end = base + along * 0.1;
        }
        writeln!(
            f,
            "<path class=\"line\" d=\"M{}L{}\" stroke-width=\"{width:.1}\"/></g>",
            pair(start),
            pair(end)
        )
    }

    /// A half's count lies beside it, on the right as its packets go.
    fn write_count(
        &self,
        f: &mut Formatter<'_>,
        (from, to, traffic): (usize, usize, Traffic),
    ) -> fmt::Result {
        let ((start, end), text) = (self.span(from, to), brief(traffic.packets));
        let (along, size) = ((end - start) * (1.0 / (end - start).length()), text_size(&text));
        let clearance = 6.0 + (along.y.abs() * size.x + along.x.abs() * size.y) / 2.0;
        let place = start + (end - start) * 0.55 + Point { x: -along.y, y: along.x } * clearance;
        write_text(f, "count", place, &text)
    }

    fn size(&self, node: &Node) -> Point {
        let diameter = match node {
            _ if self.has_boxes => {
                return Point { x: text_size(&shortened(&node.name, LONGEST_NAME)).x + 18.0, y: BOX_HEIGHT };
            }
            Node { is_host: true, .. } => 9.0,
            Node { entered: 1.., .. } => 17.0,
            _ => 11.0,
        };
        Point { x: diameter, y: diameter } * self.weight
    }

    fn write_node(&self, f: &mut Formatter<'_>, node: &Node, centre: Point) -> fmt::Result {
        let class = match node {
            Node { is_host: true, .. } => "host",
            Node { entered: 1.., .. } => "switch entry",
            Node { arrived: 0, .. } => "switch idle",
            _ => "switch",
        };
        write!(
            f,
            "<g class=\"{class}\"><title>{}: {} arrived</title>",
            Text(&node.name),
            counted(node.arrived, "packet")
        )?;
        let size = self.size(node);
        let (Point { x, y }, rounding) =
            (centre - size * 0.5, if node.is_host == self.has_boxes { size.y / 2.0 } else { size.y / 6.0 });
        write!(
            f,
            "<rect x=\"{x:.1}\" y=\"{y:.1}\" width=\"{:.1}\" height=\"{:.1}\" rx=\"{rounding:.1}\"/>",
            size.x, size.y
        )?;
        if self.has_boxes {
            write_text(f, "inside", centre, &shortened(&node.name, LONGEST_NAME))?;
        }
        writeln!(f, "</g>")
    }

    /// Puts each name on the side of its dot where it hides the least, unless it would touch another name or dot.
    fn write_names(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut nodes = Vec::from_iter(self.graph.nodes.iter().zip(&self.points));
        nodes.sort_by_key(|(node, _)| (node.is_host, node.entered == 0, Reverse(node.arrived)));
        // The busiest tend to lie in a row, and would take all the names.
        let spacing = if nodes.len() > FEW_NODES { Point { x: 40.0, y: 40.0 } } else { Point::default() };
        let dot = |&(node, &centre): &(&Node, &Point)| (centre, self.size(node));
        let mut taken = Vec::from_iter(nodes.iter().map(dot));
        let on_links = self.graph.edges.keys().flat_map(|&(a, b)| {
            (1..12).map(move |step| {
                self.points[a] + (self.points[b] - self.points[a]) * (f64::from(step) / 12.0)
            })
        });
        let on_links = Vec::from_iter(on_links.map(|point| (point, Point::default())));
        for (node, &centre) in nodes {
            let name = shortened(&node.name, LONGEST_NAME);
            let (size, gap) = (text_size(&name), self.size(node).x / 2.0 + 2.0);
            let touches = |place: Point, others: &[(Point, Point)]| {
                let is_near =
                    |apart: Point, both: Point| apart.x.abs() * 2.0 < both.x && apart.y.abs() * 2.0 < both.y;
                others.iter().filter(|&&(other, its_size)| is_near(place - other, size + its_size)).count()
            };
            let sides = [(0, -1), (0, 1), (1, 0), (-1, 0), (1, -1), (-1, -1), (1, 1), (-1, 1)].map(
                |(x, y): (i8, i8)| {
                    let gap = if x * y == 0 { gap } else { gap * 0.8 };
                    centre
                        + Point {
                            x: f64::from(x) * (size.x / 2.0 + gap),
                            y: f64::from(y) * (size.y / 2.0 + gap),
                        }
                },
            );
            let is_free = |place: &Point| {
                touches(*place, &taken) == 0 && (place.x - WIDTH / 2.0).abs() * 2.0 < WIDTH - size.x
            };
            if let Some(place) =
                sides.into_iter().filter(is_free).min_by_key(|&place| touches(place, &on_links))
            {
                write_text(f, "name", place, &name)?;
                taken.push((place, size + spacing));
            }
        }
        Ok(())
    }

    fn write_legend(&self, f: &mut Formatter<'_>, halves: &[(usize, usize, Traffic)]) -> fmt::Result {
        f.write_str("<p class=\"legend\"><span>Packets each way</span>")?;
        for same in halves.chunk_by(|a, b| self.level(a.2.packets) == self.level(b.2.packets)) {
            let (least, most) = (same[0].2.packets, same[same.len() - 1].2.packets);
            let up_to =
                if brief(least) == brief(most) { String::new() } else { format!("–{}", brief(most)) };
            write!(f, "<span><i class=\"level{}\"></i>{}{up_to}</span>", self.level(least), brief(least))?;
        }
        writeln!(f, "<span><i class=\"entry\"></i>where captures enter</span></p>")
    }
}

impl Display for Map<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let halves = self.halves();
        writeln!(
            f,
            "<svg viewBox=\"0 0 {WIDTH} {:.0}\" role=\"img\" aria-label=\"The topology\">",
            self.height
        )?;
        halves.iter().try_for_each(|&half| self.write_half(f, half))?;
        self.graph
            .nodes
            .iter()
            .zip(&self.points)
            .try_for_each(|(node, &centre)| self.write_node(f, node, centre))?;
        if self.has_boxes {
            halves
                .iter()
                .filter(|half| half.2.packets > 0)
                .try_for_each(|&half| self.write_count(f, half))?;
        } else {
            self.write_names(f)?;
        }
        writeln!(f, "</svg>")?;
        self.write_legend(f, &halves)
    }
}

fn text_size(text: &str) -> Point {
    // From here on, most characters are East Asian and twice as wide.
    let columns = text.chars().map(|character| if character < '\u{2e80}' { 1.0 } else { 2.0 });
    Point { x: columns.sum::<f64>() * CHARACTER.x, y: CHARACTER.y }
}

fn write_text(f: &mut Formatter<'_>, class: &str, Point { x, y }: Point, text: &str) -> fmt::Result {
    write!(f, "<text class=\"{class}\" x=\"{x:.1}\" y=\"{y:.1}\">{}</text>", Text(text))
}

fn pair(Point { x, y }: Point) -> String {
    format!("{x:.1} {y:.1}")
}
