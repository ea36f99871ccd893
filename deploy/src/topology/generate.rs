//! Networks that are made from a word and a size, such as `ring 8` or `grid 4x4`.

use std::num::IntErrorKind;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::draft::{Draft, Edge, MOST_NODES};
use super::error::{TopologyError, TopologyErrorKind, excerpt};
use super::{Place, Topology, delay};

const EXAMPLES: [&str; 7] =
    ["line 3", "ring 8", "star 5", "grid 4x4", "torus 4x4", "tree 2x3", "waxman 30"];

/// Runs the generator that `spec` names, if it names one.
pub(super) fn run(spec: &str, seed: u64) -> Option<Result<Topology, TopologyError>> {
    let lower = spec.trim().to_lowercase();
    let (kind, size) = lower.split_once([' ', '\t', ':']).unwrap_or((&lower, ""));
    let example = EXAMPLES.into_iter().find(|example| example.split(' ').next() == Some(kind))?;
    // Such as "star wars.gml", which is better reported as a missing file.
    if size.contains(['.', '/']) {
        return None;
    }
    let numbers: Option<Vec<usize>> = size.split(['x', '×']).map(number).collect();
    let unusable = || TopologyErrorKind::BadGenerator { given: excerpt(spec), example }.into();
    let generated = numbers.and_then(|numbers| generate(kind, &numbers, seed));
    Some(generated.unwrap_or_else(|| Err(unusable())))
}

fn number(text: &str) -> Option<usize> {
    match text.trim().parse::<usize>() {
        Err(error) if *error.kind() == IntErrorKind::PosOverflow => Some(usize::MAX),
        parsed => parsed.ok(),
    }
}

fn generate(kind: &str, numbers: &[usize], seed: u64) -> Option<Result<Topology, TopologyError>> {
    Some(match (kind, numbers) {
        (_, [0, ..]) | ("grid" | "torus", [_, 0]) => return None,
        ("line", &[count]) => lattice(count, 1, Boundary::Open),
        ("ring", &[count]) => lattice(count, 1, Boundary::Wrapped),
        ("grid", &[width, height]) => lattice(width, height, Boundary::Open),
        ("torus", &[width, height]) => lattice(width, height, Boundary::Wrapped),
        ("star", &[count]) => tree(count - 1, 1),
        ("tree", &[children, depth]) => tree(children, depth),
        ("waxman", &[count]) => waxman(count, seed),
        _ => return None,
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Boundary {
    Open,
    Wrapped,
}

/// Numbers the nodes row by row.
fn lattice(width: usize, height: usize, boundary: Boundary) -> Result<Topology, TopologyError> {
    // With fewer than three in a row, the wrap-around link would repeat another or be a loop.
    let after = |position: usize, length: usize| {
        (position + 1 < length || (boundary == Boundary::Wrapped && length > 2))
            .then(|| (position + 1) % length)
    };
    let count = width.saturating_mul(height);
    let links = (0..count).flat_map(|node| {
        let (row, column) = (node / width, node % width);
        let right = after(column, width).map(|column| [node, row * width + column]);
        let below = after(row, height).map(|row| [node, row * width + column]);
        right.into_iter().chain(below)
    });
    assemble((0..count).map(|_| None), links)
}

/// Numbers the nodes level by level.
fn tree(children: usize, depth: usize) -> Result<Topology, TopologyError> {
    let add_level = |count: usize, _| count.saturating_mul(children).saturating_add(1);
    let count = (0..depth.min(MOST_NODES)).fold(1, add_level);
    assemble((0..count).map(|_| None), (1..count).map(|node| [(node - 1) / children, node]))
}

/// Waxman's model, grown a node at a time: each links to two earlier ones, and prefers the near.
/// Unlike a draw for every pair, this is always connected, and has the same degree at any size.
fn waxman(count: usize, seed: u64) -> Result<Topology, TopologyError> {
    const LINKS_PER_NODE: usize = 2;
    /// A link's chance falls by a factor of e over this distance, a seventh of the area's diagonal.
    const REACH_KILOMETRES: f64 = 450.0;

    if count > MOST_NODES {
        return Err(TopologyErrorKind::TooLarge { limit: MOST_NODES, what: "nodes" }.into());
    }
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let (mut places, mut links) = (Vec::<Place>::new(), Vec::new());
    for node in 0..count {
        // About 2,200 km each way.
        let (latitude, longitude) =
            (random.random_range(35.0..55.0), random.random_range(0.0..28.0));
        let place = Place { latitude, longitude };
        let first = links.len();
        while links.len() - first < LINKS_PER_NODE.min(node) {
            let other = random.random_range(0..node);
            let chance =
                (-delay::kilometres_between(place, places[other]) / REACH_KILOMETRES).exp();
            if random.random_bool(chance) && !links[first..].contains(&[other, node]) {
                links.push([other, node]);
            }
        }
        places.push(place);
    }
    assemble(places.into_iter().map(Some), links.into_iter())
}

/// Takes iterators, so that the limit on nodes stops an absurd size before it takes memory.
fn assemble(
    places: impl Iterator<Item = Option<Place>>,
    links: impl Iterator<Item = [usize; 2]>,
) -> Result<Topology, TopologyError> {
    let mut draft = Draft::default();
    for (node, place) in places.enumerate() {
        draft.add_node(&node.to_string(), Some(&format!("b{node}")), place)?;
    }
    for ends in links {
        let ends = ends.map(|end| end.to_string());
        draft.add_edge(Edge {
            ends,
            delay: None,
            capacity: Default::default(),
            is_directed: false,
            line: 0,
        })?;
    }
    draft.finish()
}
