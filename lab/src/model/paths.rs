//! How far messages travel when people mostly talk to those near them (Dabirmoghaddam, chapter 2).
//!
//! A node picks another at the distance d with a weight of 1/d^α, where α is the *locality*.

use eddy_deploy::topology::Topology;
use serde::Serialize;

use super::{ModelError, within};

/// How much nearer to its destination a hop to a random nearer node takes a message, in radio ranges:
/// from far away, and on the last hops.
const PROGRESS: [f64; 2] = [0.424, 0.357];

/// Paths among nodes that are spread evenly over a plane, as `eddy model paths --range` prints them.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PlanePaths {
    /// The mean distance to a destination, in radio ranges.
    pub mean_distance: f64,
    /// The least and the most hops that this takes, if each goes to a random nearer node (theorem 2.1).
    pub greedy_hops: [f64; 2],
    /// Whether the mean stays finite however large the network grows (theorem 2.2).
    pub scalable: bool,
    #[serde(skip)]
    pub(super) range: f64,
}

/// Paths in a topology, as `eddy model paths TOPOLOGY` prints them. Distance is in hops.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TopologyPaths {
    /// The mean length of a message's shortest path. Every broker sends as many as any other.
    pub mean_hops: f64,
    /// The same along a tree of shortest paths to the centre, such as the one that live items follow.
    pub tree_mean_hops: f64,
    /// Each link, in the topology's order.
    pub links: Vec<LinkShare>,
}

/// The load of one link.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LinkShare {
    /// The names of its brokers.
    pub between: [String; 2],
    /// The share of all messages that cross it. A message takes any shortest path with the same chance.
    pub load: f64,
    /// The same if messages follow the tree. Where several trees are possible, an overlay may pick another.
    pub tree_load: f64,
}

fn checked(locality: f64) -> Result<f64, ModelError> {
    within("locality", locality, 0.0..=100.0)
}

/// Refuses a topology in which some broker has no other to reach.
pub(super) fn count_brokers(topology: &Topology) -> Result<usize, ModelError> {
    let brokers =
        Some(topology.nodes().len()).filter(|&count| count > 1 && topology.components().len() == 1);
    brokers
        .ok_or_else(|| ModelError("the topology needs two brokers or more, all in one part".into()))
}

impl PlanePaths {
    /// Destinations are from 1 to `range` radio ranges away.
    ///
    /// # Errors
    ///
    /// If either number is out of its range.
    pub fn new(locality: f64, range: f64) -> Result<Self, ModelError> {
        let (locality, range) = (checked(locality)?, within("range", range, 1.0..=1e15)?);
        // The integral of x^(power − 1) from 1 to the range. The density of distances goes as x^(1 − α).
        let integral = |power: f64| {
            if power == 0.0 { range.ln() } else { (power * range.ln()).exp_m1() / power }
        };
        let mean_distance =
            if range == 1.0 { 1.0 } else { integral(3.0 - locality) / integral(2.0 - locality) };
        Ok(Self {
            mean_distance,
            greedy_hops: PROGRESS.map(|progress| mean_distance / progress),
            scalable: locality > 3.0,
            range,
        })
    }
}

impl TopologyPaths {
    /// # Errors
    ///
    /// If the locality is out of its range, or the topology has one broker or several parts.
    pub fn new(locality: f64, topology: &Topology) -> Result<Self, ModelError> {
        let (locality, brokers) = (checked(locality)?, count_brokers(topology)?);
        let (tree, links) = (Tree::toward(topology, topology.centres()[0]), topology.links());
        let (mut loads, mut tree_loads) = (vec![0.0; links.len()], vec![0.0; links.len()]);
        for source in 0..brokers {
            let hops: Vec<_> = topology.hops_from(source).into_iter().flatten().collect();
            let weight =
                |&hops: &u32| if hops == 0 { 0.0 } else { f64::from(hops).powf(-locality) };
            let total = brokers as f64 * hops.iter().map(weight).sum::<f64>();
            let shares = Vec::from_iter(hops.iter().map(|hops| weight(hops) / total));
            add_loads(topology, &hops, &shares, &mut loads);
            tree.add_loads(source, shares, &mut tree_loads);
        }
        let name = |node: usize| topology.nodes()[node].name.clone();
        let links = links.iter().zip(loads.iter().zip(&tree_loads));
        let links = links.map(|(link, (&load, &tree_load))| LinkShare {
            between: link.ends.map(name),
            load,
            tree_load,
        });
        Ok(Self {
            mean_hops: loads.iter().sum(),
            tree_mean_hops: tree_loads.iter().sum(),
            links: links.collect(),
        })
    }
}

/// Every node but the one with no hops, from the nearest on.
fn nearest_first(hops: &[u32]) -> Vec<usize> {
    let mut nodes: Vec<_> = (0..hops.len()).filter(|&node| hops[node] > 0).collect();
    nodes.sort_by_key(|&node| hops[node]);
    nodes
}

/// A tree of shortest paths to a root: each other node, its parent and their link, from the leaves up.
pub(super) struct Tree(Vec<(usize, usize, usize)>);

impl Tree {
    pub fn toward(topology: &Topology, root: usize) -> Self {
        let hops: Vec<_> = topology.hops_from(root).into_iter().flatten().collect();
        let branch = |node: usize| {
            let parent =
                *topology.neighbours(node).iter().find(|&&other| hops[other] < hops[node])?;
            Some((node, parent, topology.link_between(node, parent)?))
        };
        Self(nearest_first(&hops).into_iter().rev().filter_map(branch).collect())
    }

    /// For each link, how many nodes are on its far side from the root.
    pub fn subtree_sizes(&self) -> Vec<usize> {
        let mut sizes = vec![1; self.0.len() + 1];
        self.0.iter().for_each(|&(node, parent, _)| sizes[parent] += sizes[node]);
        self.0.iter().map(|&(node, ..)| sizes[node]).collect()
    }

    /// Adds the load of one broker's messages, of which each node receives its share.
    fn add_loads(&self, source: usize, mut shares: Vec<f64>, loads: &mut [f64]) {
        // With what it sends taken from the source, a subtree's sum is what crosses the link above it.
        shares[source] = -shares.iter().sum::<f64>();
        for &(node, parent, link) in &self.0 {
            loads[link] += shares[node].abs();
            shares[parent] += shares[node];
        }
    }
}

/// Adds the load of one broker's messages along shortest paths, given each node's hops from it and
/// the share that each receives. This is Brandes's algorithm.
fn add_loads(topology: &Topology, hops: &[u32], shares: &[f64], loads: &mut [f64]) {
    let nearest_first = nearest_first(hops);
    let before = |node: usize| {
        topology.neighbours(node).iter().copied().filter(move |&other| hops[other] < hops[node])
    };

    // The logarithm of the number of shortest paths, since the number overflows in a large grid.
    let mut paths = vec![0.0; hops.len()];
    for &node in &nearest_first {
        let most = before(node).map(|other| paths[other]).fold(0.0, f64::max);
        paths[node] =
            most + before(node).map(|other| (paths[other] - most).exp()).sum::<f64>().ln();
    }

    let mut passing = vec![0.0; hops.len()];
    for &node in nearest_first.iter().rev() {
        let arriving = passing[node] + shares[node];
        for other in before(node) {
            let share = arriving * (paths[other] - paths[node]).exp();
            passing[other] += share;
            topology.link_between(node, other).into_iter().for_each(|link| loads[link] += share);
        }
    }
}
