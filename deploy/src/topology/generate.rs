//! Networks that are made from a word and a size, such as `ring 8` or `grid 4x4`.

use std::f64::consts::TAU;
use std::iter;
use std::num::IntErrorKind;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::draft::{Draft, Edge, MOST_NODES};
use super::error::{TopologyError, TopologyErrorKind, excerpt};
use super::{Place, Topology, delay};

const EXAMPLES: [&str; 10] = [
    "line 3",
    "ring 8",
    "star 5",
    "grid 4x4",
    "torus 4x4",
    "tree 2x3",
    "waxman 30",
    "geometric 200 12",
    "rings 10 8",
    "transit-stub 2x3x4",
];

const TOO_MANY_NODES: TopologyErrorKind =
    TopologyErrorKind::TooLarge { limit: MOST_NODES, what: "nodes" };

/// Runs the generator that `spec` names, if it names one.
pub(super) fn run(spec: &str, seed: u64) -> Option<Result<Topology, TopologyError>> {
    let lower = spec.trim().to_lowercase();
    let (kind, size) = lower.split_once([' ', '\t', ':']).unwrap_or((&lower, ""));
    let example = EXAMPLES.into_iter().find(|example| example.split(' ').next() == Some(kind))?;
    let unusable = || TopologyErrorKind::BadGenerator { given: excerpt(spec), example }.into();
    let words: Vec<_> = size.split([' ', '\t', ':']).filter(|word| !word.is_empty()).collect();
    let generated = match (kind, &words[..]) {
        ("geometric", &[count, range]) => number(count)
            .filter(|&count| count > 0)
            .zip(range.parse().ok().filter(|&range: &f64| range > 0.0))
            .map(|(count, range)| geometric(count, range, seed)),
        ("rings", &[count, size]) => number(count)
            .zip(number(size))
            .and_then(|sizes| generate(kind, &<[_; 2]>::from(sizes), seed)),
        // Such as "star wars.gml", which is better reported as a missing file.
        _ if size.contains(['.', '/']) => return None,
        _ => (size.split(['x', '×']).map(number).collect::<Option<Vec<_>>>())
            .and_then(|numbers| generate(kind, &numbers, seed)),
    };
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
        (_, [0, ..]) | ("grid" | "torus" | "rings", [_, 0]) => return None,
        ("transit-stub", &[domains, transits, stubs]) if transits > 0 && stubs > 0 => {
            transit_stub([domains, transits, stubs], seed)
        }
        ("line", &[count]) => lattice(count, 1, Boundary::Open),
        ("ring", &[count]) => lattice(count, 1, Boundary::Wrapped),
        ("grid", &[width, height]) => lattice(width, height, Boundary::Open),
        ("torus", &[width, height]) => lattice(width, height, Boundary::Wrapped),
        ("star", &[count]) => tree(count - 1, 1),
        ("tree", &[children, depth]) => tree(children, depth),
        ("waxman", &[count]) => waxman(count, seed),
        ("rings", &[count, size]) => rings(count, size),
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
    assemble(cells(count, width), links)
}

/// The centres of `count` cells that fill the unit square row by row.
fn cells(count: usize, width: usize) -> impl Iterator<Item = Site> {
    let centre = |cell: usize, cells: usize| (cell as f64 + 0.5) / cells as f64;
    let height = count.div_ceil(width);
    (0..count)
        .map(move |node| Site::at([centre(node % width, width), centre(node / width, height)]))
}

/// A centre, and `count` rings of `size` nodes round it. Each node links to those beside it in its
/// ring, and to the one in the same direction in the next ring inwards.
fn rings(count: usize, size: usize) -> Result<Topology, TopologyError> {
    let in_rings = count.saturating_mul(size);
    let site = |index: usize| {
        let radius = 0.5 * (index / size + 1) as f64 / count as f64;
        let (sine, cosine) = (TAU * (index % size) as f64 / size as f64).sin_cos();
        Site::at([0.5 + radius * cosine, 0.5 + radius * sine])
    };
    let links = (0..in_rings).flat_map(|index| {
        let (node, position) = (index + 1, index % size);
        let has_next = position + 1 < size || size > 2;
        let next = has_next.then(|| [node, node - position + (position + 1) % size]);
        next.into_iter().chain([[node.saturating_sub(size), node]])
    });
    assemble(iter::once(Site::at([0.5; 2])).chain((0..in_rings).map(site)), links)
}

/// Nodes at random in a square, linked where they are within `range`. The side is 100, or 1 for a
/// range below 1. The nodes are drawn again until they are connected.
fn geometric(count: usize, range: f64, seed: u64) -> Result<Topology, TopologyError> {
    if count > MOST_NODES {
        return Err(TOO_MANY_NODES.into());
    }
    let range = if range < 1.0 { range } else { range / 100.0 };
    let attempts = (200_000 / count).clamp(1, 100);
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    for _ in 0..attempts {
        let mut points: Vec<[f64; 2]> = (0..count).map(|_| random.random()).collect();
        points.sort_by(|one, other| one[0].total_cmp(&other[0]));
        let points = &points;
        let links = (0..count).flat_map(|node| {
            let offset = move |other: usize, axis: usize| points[other][axis] - points[node][axis];
            (node + 1..count)
                .take_while(move |&other| offset(other, 0) <= range)
                .filter(move |&other| {
                    offset(other, 0).powi(2) + offset(other, 1).powi(2) <= range * range
                })
                .map(move |other| [node, other])
        });
        let topology = assemble(points.iter().copied().map(Site::at), links)?;
        if topology.components().len() == 1 {
            return Ok(topology);
        }
    }
    Err(TopologyErrorKind::NeverConnected(attempts).into())
}

/// Numbers the nodes level by level.
fn tree(children: usize, depth: usize) -> Result<Topology, TopologyError> {
    let add_level = |count: usize, _| count.saturating_mul(children).saturating_add(1);
    let count = (0..depth.min(MOST_NODES)).fold(1, add_level);
    assemble(cells(count, count.isqrt()), (1..count).map(|node| [(node - 1) / children, node]))
}

/// Waxman's model, grown a node at a time: each links to two earlier ones, and prefers the near.
/// Unlike a draw for every pair, this is always connected, and has the same degree at any size.
fn waxman(count: usize, seed: u64) -> Result<Topology, TopologyError> {
    const LINKS_PER_NODE: usize = 2;
    /// A link's chance falls by a factor of e over this distance, a seventh of the area's diagonal.
    const REACH_KILOMETRES: f64 = 450.0;

    if count > MOST_NODES {
        return Err(TOO_MANY_NODES.into());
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
    let site = |place: Place| Site {
        in_square: [place.longitude / 28.0, (place.latitude - 35.0) / 20.0],
        place: Some(place),
    };
    assemble(places.into_iter().map(site), links.into_iter())
}

/// The shape of GT-ITM (Zegura, Calvert and Bhattacharjee, 1996): transit domains that are linked to each other, and
/// a stub domain behind each of their nodes. The transit nodes are numbered first, and each domain is a zone.
fn transit_stub(
    [domains, transit_size, stub_size]: [usize; 3],
    seed: u64,
) -> Result<Topology, TopologyError> {
    let transits = domains.saturating_mul(transit_size);
    let count = transits.saturating_mul(stub_size.saturating_add(1));
    if count > MOST_NODES {
        return Err(TOO_MANY_NODES.into());
    }
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
    let (mut links, mut zones) = (Vec::new(), Vec::new());
    for ends in connected_graph(domains, random) {
        links.push(ends.map(|domain| domain * transit_size + random.random_range(0..transit_size)));
    }
    let transit_domains =
        (0..domains).map(|domain| (format!("transit{domain}"), transit_size, None));
    let stub_domains =
        (0..transits).map(|transit| (format!("stub{transit}"), stub_size, Some(transit)));
    for (zone, size, uplink) in transit_domains.chain(stub_domains) {
        let first = zones.len();
        links.extend(
            connected_graph(size, random).into_iter().map(|ends| ends.map(|end| first + end)),
        );
        links.extend(uplink.map(|transit| [transit, first]));
        zones.resize(first + size, zone);
    }
    Ok(Topology { zones, ..assemble(cells(count, count.isqrt()), links.into_iter())? })
}

/// A random tree in which every second node, on average, has one more link to an earlier one.
fn connected_graph(count: usize, random: &mut Xoshiro256PlusPlus) -> Vec<[usize; 2]> {
    let mut links = Vec::new();
    for node in 1..count {
        let [parent, other] = [(); 2].map(|()| random.random_range(0..node));
        links.push([parent, node]);
        links.extend((other != parent && random.random()).then_some([other, node]));
    }
    links
}

/// Where a generated node is.
struct Site {
    /// Its point in the unit square, for laying the network over a trace's area.
    in_square: [f64; 2],
    place: Option<Place>,
}

impl Site {
    fn at(in_square: [f64; 2]) -> Self {
        Self { in_square, place: None }
    }
}

/// Takes iterators, so that the limit on nodes stops an absurd size before it takes memory.
fn assemble(
    sites: impl Iterator<Item = Site>,
    links: impl Iterator<Item = [usize; 2]>,
) -> Result<Topology, TopologyError> {
    let (mut draft, mut sketch) = (Draft::default(), Vec::new());
    for (node, Site { in_square, place }) in sites.enumerate() {
        draft.add_node(&node.to_string(), Some(&format!("b{node}")), place)?;
        sketch.push(in_square);
    }
    for [one, other] in links {
        draft.add_edge(Edge::between([&one.to_string(), &other.to_string()], 0))?;
    }
    Ok(Topology { sketch, ..draft.finish()? })
}
