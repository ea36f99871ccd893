//! Which brokers there are, and which of them are linked, from a file or a generator.
//!
//! Every source fills in a draft, which checks it, merges its edges and names its brokers.

pub(crate) mod capacity;
mod delay;
mod draft;
mod error;
mod formats;
mod generate;
mod names;
mod shape;
mod spec;
#[doc(hidden)]
pub mod traces;

use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

pub use capacity::Capacity;
pub use error::{TopologyError, TopologyErrorKind};

/// The delay of a link that has none in its file, and lacks coordinates at either end.
pub const DEFAULT_DELAY: Duration = Duration::from_millis(1);

/// An undirected network of at least one node, with no parallel links and no self-loops.
///
/// A node is referred to by its index in [`nodes`](Self::nodes). Methods panic on any other index.
#[derive(Clone, Debug)]
pub struct Topology {
    nodes: Vec<Node>,
    links: Vec<Link>,
    /// One for each link.
    capacities: Vec<Capacity>,
    neighbours: Vec<Vec<usize>>,
    parallel_edges: usize,
    self_loops: usize,
    warnings: Vec<String>,
    trace: Option<Trace>,
    /// Where a generator's nodes lie in a unit square. It is empty for a file.
    sketch: Vec<[f64; 2]>,
    /// Each node's zone, if a generator gives them any.
    pub(crate) zones: Vec<String>,
    /// Computed on first use, since it takes a search from every node.
    metrics: OnceLock<shape::Metrics>,
}

/// One broker.
#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    /// What the file's edges call it.
    pub id: String,
    /// Its label in the file, trimmed. Several nodes may have the same.
    pub label: Option<String>,
    /// The broker's name: the label if that is unique, else `label (id)`, else the id. It is
    /// unique, has 1 to 255 bytes, and has no control characters and no space at either end.
    pub name: String,
    /// Where it is, if that is known.
    pub place: Option<Place>,
}

/// A point on the Earth.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    /// Degrees north, from -90 to 90.
    pub latitude: f64,
    /// Degrees east, from -180 to 180.
    pub longitude: f64,
}

impl Place {
    /// Returns `None` if either number is out of its range.
    fn new(latitude: f64, longitude: f64) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then_some(Self { latitude, longitude })
    }
}

/// A connection between two brokers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    /// The indices of its nodes, the lower first.
    pub ends: [usize; 2],
    /// The time to cross it one way. It may be zero.
    pub delay: Duration,
    /// Where the delay comes from.
    pub delay_source: DelaySource,
}

/// Where the delay of a [`Link`] comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DelaySource {
    /// The file states it.
    File,
    /// It is the time that light in fibre takes along the great circle between the ends.
    Coordinates,
    /// Nothing is known, so it is [`DEFAULT_DELAY`].
    Default,
}

/// When the links are up, in a topology that comes from a trace of contacts or positions.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trace {
    /// In the order of their starts. Those of one link do not overlap.
    pub contacts: Vec<Contact>,
    /// The time of the last thing that the trace records.
    pub length: Duration,
    /// How many positions the file has. A trace of contacts has none.
    pub fixes: usize,
}

/// A span of time in which two nodes can reach each other.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Contact {
    /// An index in [`Topology::links`].
    pub link: usize,
    /// It may be empty. A contact that never ends lasts until [`Duration::MAX`].
    pub during: Range<Duration>,
}

impl Topology {
    /// Reads the file that `spec` names, relative to `folder`. If there is no such file, `spec` is
    /// a generator, or one of `F nearest K`, `contacts F [scale S]` and
    /// `positions F range D [scale S]`. Only `waxman` and `geometric` use the seed.
    ///
    /// ```
    /// use eddy_deploy::topology::Topology;
    ///
    /// let ring = Topology::load("ring 8", ".".as_ref(), 0)?;
    /// assert_eq!(ring.neighbours(ring.find("b0")?), [1, 7]);
    /// # Ok::<(), eddy_deploy::topology::TopologyError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If `spec` is neither, or if the file cannot be read, is malformed or is too large.
    pub fn load(spec: &str, folder: &Path, seed: u64) -> Result<Self, TopologyError> {
        let path = folder.join(spec);
        if !path.is_file()
            && let Some(loaded) = spec::load(spec, folder).or_else(|| generate::run(spec, seed))
        {
            return loaded;
        }
        formats::read(&path).map_err(|error| error.in_file(&path))
    }

    /// The nodes, in the order in which the file brings them up.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The links, in the order of their ends.
    pub fn links(&self) -> &[Link] {
        &self.links
    }

    /// The rate and the loss that the file states for a link, given by its index in [`links`](Self::links).
    pub fn capacity(&self, link: usize) -> Capacity {
        self.capacities[link]
    }

    /// The nodes that have a link to this one, ascending.
    pub fn neighbours(&self, node: usize) -> &[usize] {
        &self.neighbours[node]
    }

    /// The index in [`links`](Self::links) of the link between two nodes, given in either order.
    pub fn link_between(&self, a: usize, b: usize) -> Option<usize> {
        self.links.binary_search_by_key(&[a.min(b), a.max(b)], |link| link.ends).ok()
    }

    /// How many edges were merged into an earlier one between the same two nodes. In a directed
    /// file, the way back does not count.
    pub fn parallel_edges(&self) -> usize {
        self.parallel_edges
    }

    /// How many edges were dropped because they lead from a node to itself.
    pub fn self_loops(&self) -> usize {
        self.self_loops
    }

    /// When the links are up, if they are not up all the time.
    pub fn trace(&self) -> Option<&Trace> {
        self.trace.as_ref()
    }

    /// What was guessed or ignored, and whether the network is disconnected. Each is one line
    /// that is safe to show in a terminal, and does not name the file.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
