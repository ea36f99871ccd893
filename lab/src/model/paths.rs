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

/// Shortest paths in a topology, as `eddy model paths TOPOLOGY` prints them. Distance is in hops.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TopologyPaths {
    /// The mean length of a message's path. Every broker sends as many as any other.
    pub mean_hops: f64,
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
}

fn checked(locality: f64) -> Result<f64, ModelError> {
    within("locality", locality, 0.0..=100.0)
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
        let (locality, brokers) = (checked(locality)?, topology.nodes().len());
        if brokers == 1 || topology.components().len() > 1 {
            return Err(ModelError(
                "the topology needs two brokers or more, all in one part".into(),
            ));
        }
        let mut loads = vec![0.0; topology.links().len()];
        (0..brokers).for_each(|source| add_loads(topology, source, locality, &mut loads));
        let name = |node: usize| topology.nodes()[node].name.clone();
        let links = topology.links().iter().zip(&loads);
        let links = links.map(|(link, load)| LinkShare {
            between: link.ends.map(name),
            load: load / brokers as f64,
        });
        Ok(Self { mean_hops: loads.iter().sum::<f64>() / brokers as f64, links: links.collect() })
    }
}

/// Adds the share of one broker's messages that crosses each link. This is Brandes's algorithm.
fn add_loads(topology: &Topology, source: usize, locality: f64, loads: &mut [f64]) {
    let hops: Vec<_> = topology.hops_from(source).into_iter().flatten().collect();
    let mut nearest_first: Vec<_> = (0..hops.len()).filter(|&node| node != source).collect();
    nearest_first.sort_by_key(|&node| hops[node]);
    let hops = &hops;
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
    let weight = |node: usize| f64::from(hops[node]).powf(-locality);
    let total: f64 = nearest_first.iter().map(|&node| weight(node)).sum();
    let mut passing = vec![0.0; hops.len()];
    for &node in nearest_first.iter().rev() {
        let arriving = passing[node] + weight(node) / total;
        for other in before(node) {
            let share = arriving * (paths[other] - paths[node]).exp();
            passing[other] += share;
            topology.link_between(node, other).into_iter().for_each(|link| loads[link] += share);
        }
    }
}
