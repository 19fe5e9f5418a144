//! Places a graph's nodes so that their distances on the page are close to those in hops.
//!
//! It is stress minimization by stochastic gradient descent, after Zheng, Pawar and Goodman. Time and memory grow
//! with the square of the number of nodes.

use std::collections::VecDeque;
use std::f64::consts::{PI, TAU};
use std::ops::{Add, Mul, Sub};

const ROUNDS: u32 = 30;
/// In the last round, neighbours move this share of the way to their right distance.
const LAST_STEP: f64 = 0.02;
/// Stress would put more leaves than this around their node in several rings, one behind the other.
const FEW_LEAVES: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point {
    pub x: f64,
    pub y: f64,
}

impl Point {
    pub fn length(self) -> f64 {
        (self.x * self.x + self.y * self.y).sqrt()
    }
}

impl Add for Point {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { x: self.x + other.x, y: self.y + other.y }
    }
}

impl Sub for Point {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { x: self.x - other.x, y: self.y - other.y }
    }
}

impl Mul<f64> for Point {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { x: self.x * factor, y: self.y * factor }
    }
}

/// A place for each node, the same on every run. An edge is about 1 long, and the drawing is wider than it is high.
pub fn lay_out(nodes: usize, edges: impl Iterator<Item = (usize, usize)>) -> Vec<Point> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut points = Vec::from_iter((0..nodes).map(|_| Point { x: random.f64(), y: random.f64() }));
    let mut neighbours = vec![Vec::new(); nodes];
    for (a, b) in edges {
        neighbours[a].push(b);
        neighbours[b].push(a);
    }
    let mut pairs = distances(&neighbours);
    let first_step = pairs.iter().fold(1.0, |most: f64, &(_, _, hops)| most.max(hops * hops));
    for round in 0..ROUNDS {
        let step = first_step * (LAST_STEP / first_step).powf(f64::from(round) / f64::from(ROUNDS - 1));
        random.shuffle(&mut pairs);
        for &(a, b, hops) in &pairs {
            let apart = points[a] - points[b];
            let length = apart.length().max(1e-9);
            let shift = apart * ((step / (hops * hops)).min(1.0) * (length - hops) / (2.0 * length));
            (points[a], points[b]) = (points[a] - shift, points[b] + shift);
        }
    }
    lay_flat(&mut points);
    (0..nodes).for_each(|hub| fan_out(hub, &neighbours, &mut points));
    points
}

/// Each pair of nodes, with the hops between them. Parts that are not joined lie just beside each other.
fn distances(neighbours: &[Vec<usize>]) -> Vec<(usize, usize, f64)> {
    let nodes = neighbours.len();
    let hops = Vec::from_iter((0..nodes).map(|start| hops_from(start, neighbours)));
    let reach = Vec::from_iter(
        hops.iter().map(|row| row.iter().flatten().max().map_or(0.0, |&most| f64::from(most))),
    );
    let pairs = (0..nodes).flat_map(|a| (0..a).map(move |b| (a, b)));
    pairs.map(|(a, b)| (a, b, hops[a][b].map_or(1.0 + (reach[a] + reach[b]) / 2.0, f64::from))).collect()
}

fn hops_from(start: usize, neighbours: &[Vec<usize>]) -> Vec<Option<u32>> {
    let (mut hops, mut queue) = (vec![None; neighbours.len()], VecDeque::from([(start, 0)]));
    hops[start] = Some(0);
    while let Some((node, so_far)) = queue.pop_front() {
        for &next in &neighbours[node] {
            if hops[next].is_none() {
                hops[next] = Some(so_far + 1);
                queue.push_back((next, so_far + 1));
            }
        }
    }
    hops
}

/// Turns the points about their centre until their principal axis is level.
fn lay_flat(points: &mut [Point]) {
    let centre =
        points.iter().fold(Point::default(), |sum, &point| sum + point) * (1.0 / points.len() as f64);
    let sum = |term: fn(Point) -> f64| points.iter().map(|&point| term(point - centre)).sum::<f64>();
    let (sin, cos) = (sum(|p| 2.0 * p.x * p.y).atan2(sum(|p| p.x * p.x - p.y * p.y)) / 2.0).sin_cos();
    for point in points {
        let Point { x, y } = *point - centre;
        *point = Point { x: x * cos + y * sin, y: y * cos - x * sin };
    }
}

/// Puts a node's leaves on an arc, clockwise in their order, in the widest gap between its other edges.
fn fan_out(hub: usize, neighbours: &[Vec<usize>], points: &mut [Point]) {
    let (mut leaves, others): (Vec<usize>, Vec<_>) =
        neighbours[hub].iter().partition(|&&node| neighbours[node].len() == 1);
    if leaves.len() <= if others.is_empty() { 1 } else { FEW_LEAVES } {
        return;
    }
    leaves.sort_unstable();
    let (centre, count) = (points[hub], leaves.len() as f64);
    let mut angles =
        Vec::from_iter(others.iter().map(|&node| points[node] - centre).map(|way| way.y.atan2(way.x)));
    angles.sort_by(f64::total_cmp);
    angles.extend(angles.first().map(|first| first + TAU));
    let (first, step) = match angles.windows(2).max_by(|a, b| (a[1] - a[0]).total_cmp(&(b[1] - b[0]))) {
        // A fifth of the gap stays free on each side.
        Some(&[from, to]) => (from + (to - from) * 0.2, (to - from) * 0.6 / (count - 1.0)),
        _ => (PI, TAU / count),
    };
    let radius = leaves.iter().map(|&leaf| (points[leaf] - centre).length()).sum::<f64>() / count;
    for (index, leaf) in leaves.into_iter().enumerate() {
        let (y, x) = (first + step * index as f64).sin_cos();
        points[leaf] = centre + Point { x, y } * radius;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chain_is_a_level_line_of_even_steps() {
        let points = lay_out(12, (1..12).map(|node| (node - 1, node)));
        for pair in points.windows(2) {
            assert!(((pair[0] - pair[1]).length() - 1.0).abs() < 0.05, "{points:?}");
        }
        assert!((points[0].x - points[11].x).abs() > 10.5, "{points:?}");
    }

    #[test]
    fn a_stars_leaves_form_one_ring_in_their_order() {
        let points = lay_out(25, (1..25).map(|leaf| (0, leaf)));
        let radius = (points[1] - points[0]).length();
        for pair in points[1..].windows(2) {
            assert!(((pair[1] - points[0]).length() - radius).abs() < 1e-9, "{points:?}");
            assert!(((pair[1] - pair[0]).length() / radius - TAU / 24.0).abs() < 0.01, "{points:?}");
        }
    }

    #[test]
    fn nodes_without_edges_stay_apart() {
        assert_eq!(lay_out(1, [].into_iter()), [Point::default()]);
        let points = lay_out(6, [(0, 1)].into_iter());
        assert!((0..6).all(|a| (0..a).all(|b| (points[a] - points[b]).length() > 0.4)), "{points:?}");
    }
}
