//! A topology while it is read or generated. Limits and rules that hold for every source are here.

use std::collections::{BTreeMap, HashMap};
use std::sync::OnceLock;
use std::time::Duration;

use super::capacity::{Capacity, Quantity};
use super::error::{TopologyError, TopologyErrorKind, excerpt};
use super::{DEFAULT_DELAY, DelaySource, Link, Node, Place, Topology, delay, names};

pub(super) const MOST_NODES: usize = 65_535;
const MOST_EDGES: usize = 1_000_000;
/// A file that repeats a fault on every line should not fill the screen.
const MOST_WARNINGS: usize = 10;

#[derive(Default)]
pub(super) struct Draft {
    nodes: Vec<Node>,
    index_of_id: HashMap<String, usize>,
    edges: Vec<Edge>,
    warnings: Vec<String>,
}

/// An edge as its source gives it. Its ends are ids, since a node may come after its edges.
pub(super) struct Edge {
    pub ends: [String; 2],
    pub delay: Option<Duration>,
    pub capacity: Capacity,
    pub is_directed: bool,
    pub line: usize,
}

impl Edge {
    /// An undirected edge of which only the ends are known.
    pub fn between(ends: [&str; 2], line: usize) -> Self {
        let ends = ends.map(str::to_owned);
        Self { ends, delay: None, capacity: Capacity::default(), is_directed: false, line }
    }
}

/// All the edges between two nodes.
#[derive(Default)]
struct ParallelEdges {
    least_delay: Option<Duration>,
    capacity: Capacity,
    /// Whether an edge leads up from the lower node, and whether one leads down to it.
    is_covered: [bool; 2],
}

impl Draft {
    pub fn add_node(
        &mut self,
        id: &str,
        label: Option<&str>,
        place: Option<Place>,
    ) -> Result<(), TopologyErrorKind> {
        if self.nodes.len() == MOST_NODES {
            return Err(TopologyErrorKind::TooLarge { limit: MOST_NODES, what: "nodes" });
        }
        if self.index_of_id.insert(id.to_owned(), self.nodes.len()).is_some() {
            return Err(TopologyErrorKind::RepeatedId(excerpt(id)));
        }
        let label = label.map(names::tidy).filter(|label| !label.is_empty());
        self.nodes.push(Node { id: id.to_owned(), label, name: String::new(), place });
        Ok(())
    }

    /// Adds a node unless it is there, for the formats in which only edges name nodes.
    pub fn mention_node(&mut self, id: &str, label: Option<&str>) -> Result<(), TopologyErrorKind> {
        if self.index_of_id.contains_key(id) { Ok(()) } else { self.add_node(id, label, None) }
    }

    pub fn add_edge(&mut self, edge: Edge) -> Result<(), TopologyErrorKind> {
        if self.edges.len() == MOST_EDGES {
            return Err(TopologyErrorKind::TooLarge { limit: MOST_EDGES, what: "edges" });
        }
        self.edges.push(edge);
        Ok(())
    }

    /// Makes all edges so far directed, for a file that may say so after them.
    pub fn direct_edges(&mut self) {
        self.edges.iter_mut().for_each(|edge| edge.is_directed = true);
    }

    pub fn warn(&mut self, warning: impl Into<String>) {
        let warning = warning.into();
        if self.warnings.contains(&warning) {
            return;
        }
        if self.warnings.len() < MOST_WARNINGS {
            self.warnings.push(warning);
        } else if self.warnings.len() == MOST_WARNINGS {
            self.warnings.push("further warnings about the file are not shown".to_owned());
        }
    }

    /// The warnings so far, for a source that makes no topology.
    pub fn into_warnings(self) -> Vec<String> {
        self.warnings
    }

    /// Reads a value into an edge's capacity, if its name stands for a rate or a loss. Such names are common,
    /// and so one that cannot be read is only ignored.
    pub fn read_capacity(&mut self, capacity: &mut Capacity, name: &str, value: &str, line: usize) {
        if let Some((quantity, unit)) = Quantity::named(name)
            && !value.is_empty()
            && let Err(cause) = capacity.read(quantity, value, &unit)
        {
            self.warn(format!("line {line}: {:?} is ignored: {cause}", excerpt(name)));
        }
    }

    pub fn finish(mut self) -> Result<Topology, TopologyError> {
        if self.nodes.is_empty() {
            return Err(TopologyErrorKind::NoNodes.into());
        }
        let mut by_ends = BTreeMap::<[usize; 2], ParallelEdges>::new();
        let (mut parallel_edges, mut self_loops) = (0, 0);
        for edge in &self.edges {
            let [from, to] = [self.end(edge, 0)?, self.end(edge, 1)?];
            if from == to {
                self_loops += 1;
                continue;
            }
            let parallel = by_ends.entry([from.min(to), from.max(to)]).or_default();
            let way = usize::from(from > to);
            parallel_edges += usize::from(parallel.is_covered[way]);
            parallel.is_covered[way] = true;
            parallel.is_covered[1 - way] |= !edge.is_directed;
            parallel.least_delay = parallel.least_delay.into_iter().chain(edge.delay).min();
            parallel.capacity = parallel.capacity.or_faster(edge.capacity);
        }
        if by_ends.values().any(|parallel| parallel.is_covered.contains(&false)) {
            self.warn(
                "some edges lead one way only, but each is read as a link in both directions",
            );
        }

        let links: Vec<_> =
            by_ends.iter().map(|(&ends, parallel)| self.link(ends, parallel.least_delay)).collect();
        // The links are in order, so each list comes out ascending.
        let mut neighbours = vec![Vec::new(); self.nodes.len()];
        for &Link { ends: [lower, higher], .. } in &links {
            neighbours[lower].push(higher);
            neighbours[higher].push(lower);
        }
        let Self { mut nodes, warnings, .. } = self;
        names::assign(&mut nodes);
        let metrics = OnceLock::new();
        let capacities = by_ends.values().map(|parallel| parallel.capacity).collect();
        let mut topology = Topology {
            nodes,
            links,
            capacities,
            neighbours,
            parallel_edges,
            self_loops,
            warnings,
            trace: None,
            sketch: Vec::new(),
            zones: Vec::new(),
            metrics,
        };
        topology.warnings.extend(topology.disconnection());
        Ok(topology)
    }

    fn end(&self, edge: &Edge, which: usize) -> Result<usize, TopologyError> {
        let id = &edge.ends[which];
        let unknown = || TopologyErrorKind::UnknownEnd(excerpt(id)).on_line(edge.line);
        self.index_of_id.get(id).copied().ok_or_else(unknown)
    }

    fn link(&self, ends: [usize; 2], stated: Option<Duration>) -> Link {
        let (delay, delay_source) = match (stated, ends.map(|end| self.nodes[end].place)) {
            (Some(delay), _) => (delay, DelaySource::File),
            (_, [Some(one), Some(other)]) => (delay::between(one, other), DelaySource::Coordinates),
            _ => (DEFAULT_DELAY, DelaySource::Default),
        };
        Link { ends, delay, delay_source }
    }
}
