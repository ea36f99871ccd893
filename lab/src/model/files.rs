//! The trees that files are sent down (Katsaros, Xylomenos and Polyzos, section 4): the forwarding state that they
//! would take over Pastry, and the links that they cover in a topology.

use eddy_deploy::topology::Topology;
use serde::Serialize;

use super::paths::{Tree, count_brokers};
use super::{ModelError, within};

/// The size of one forwarding entry in the paper.
const ENTRY_BYTES: f64 = 32.0;

/// The values that a digit of a Pastry id has.
const DIGIT_VALUES: f64 = 16.0;

/// The trees of at most this many roots are averaged.
const MOST_ROOTS: usize = 64;

/// How many hosts want each file. Popularity follows a Mandelbrot-Zipf law, and all hosts want the most popular file.
#[derive(Clone, Debug)]
pub struct FileDemand {
    files: usize,
    hosts: usize,
    zipf: f64,
    plateau: f64,
}

/// What distributing files takes, as `eddy model files` prints it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FileTrees {
    /// How many downloads there are in all.
    pub downloads: f64,
    /// The forwarding entries at one broker over Pastry, with a tree for each piece: if links merge as much as they
    /// can, and if they merge in pairs.
    pub pastry_entries: [f64; 2],
    /// The memory for the mean of those.
    pub pastry_bytes: f64,
    /// In a topology: the links that a byte crosses for each download, if caches keep all that their clients fetch.
    pub multicast_hops: Option<f64>,
    /// The same if each download comes from the provider.
    pub unicast_hops: Option<f64>,
    #[serde(skip)]
    pub(super) by_file: Vec<f64>,
}

impl FileDemand {
    /// A usual exponent for files that are shared between peers.
    pub const USUAL_ZIPF: f64 = 0.7;
    /// A usual plateau for them.
    pub const USUAL_PLATEAU: f64 = 20.0;

    /// File k has the weight 1/(k + plateau)^zipf.
    ///
    /// # Errors
    ///
    /// If a number is out of its range.
    pub fn new(files: usize, hosts: usize, zipf: f64, plateau: f64) -> Result<Self, ModelError> {
        Ok(Self {
            files: within("files", files, 1..=100_000)?,
            hosts: within("hosts", hosts, 1..=10_000_000)?,
            zipf: within("zipf", zipf, 0.0..=10.0)?,
            plateau: within("plateau", plateau, 0.0..=1e6)?,
        })
    }

    pub(crate) fn hosts(&self) -> usize {
        self.hosts
    }

    /// How many hosts want each file, from the most popular (equation 7).
    pub(crate) fn downloads(&self) -> impl Iterator<Item = f64> {
        let share =
            |rank: usize| ((1.0 + self.plateau) / (rank as f64 + self.plateau)).powf(self.zipf);
        (1..=self.files).map(move |rank| self.hosts as f64 * share(rank))
    }

    /// For so many brokers, and files of so many pieces.
    ///
    /// # Errors
    ///
    /// If either is out of its range.
    pub fn over_pastry(&self, brokers: usize, pieces: u64) -> Result<FileTrees, ModelError> {
        let (brokers, pieces) = (
            within("brokers", brokers, 2..=10_000_000)? as f64,
            within("pieces", pieces, 1..=1 << 30)? as f64,
        );
        let entries = |merge: Merge| {
            pieces * self.downloads().map(|hosts| pastry_links(brokers, hosts, merge)).sum::<f64>()
                / brokers
        };
        let (pastry_entries, by_file) =
            ([Merge::Most, Merge::InPairs].map(entries), Vec::from_iter(self.downloads()));
        let pastry_bytes = ENTRY_BYTES * (pastry_entries[0] + pastry_entries[1]) / 2.0;
        Ok(FileTrees {
            downloads: by_file.iter().sum(),
            pastry_entries,
            pastry_bytes,
            multicast_hops: None,
            unicast_hops: None,
            by_file,
        })
    }

    /// The same for a topology's brokers, with the links that Eddy's trees cover there. Hosts and providers are at
    /// any broker with the same chance.
    ///
    /// # Errors
    ///
    /// If the topology has one broker or several parts.
    pub fn in_topology(&self, topology: &Topology, pieces: u64) -> Result<FileTrees, ModelError> {
        let brokers = count_brokers(topology)?;
        let outcome = self.over_pastry(brokers, pieces)?;
        let roots = (0..brokers).step_by(brokers.div_ceil(MOST_ROOTS));
        // For each number of brokers, how many links have that many beyond them, on average over the roots.
        let mut links = vec![0.0; brokers];
        let weight = 1.0 / roots.len() as f64;
        roots
            .flat_map(|root| Tree::toward(topology, root).subtree_sizes())
            .for_each(|size| links[size] += weight);
        let shares = || {
            (0..brokers)
                .filter(|&size| links[size] > 0.0)
                .map(|size| (size as f64 / brokers as f64, links[size]))
        };
        // A link is in a file's tree unless none of its hosts is beyond it.
        let covered = |hosts: &f64| {
            shares()
                .map(|(share, count)| count * (1.0 - (1.0 - share).powf(*hosts)).min(share * hosts))
                .sum::<f64>()
        };
        let multicast_hops =
            Some(outcome.by_file.iter().map(covered).sum::<f64>() / outcome.downloads);
        Ok(FileTrees {
            multicast_hops,
            unicast_hops: Some(shares().map(|(share, count)| share * count).sum()),
            ..outcome
        })
    }
}

#[derive(Clone, Copy)]
enum Merge {
    Most,
    InPairs,
}

/// The links of one tree with so many hosts (equations 1 to 5). A path takes a hop for each digit of an id, unless
/// that digit is right by chance. The paper's equation 1 has those two chances the wrong way round.
fn pastry_links(brokers: f64, hosts: f64, merge: Merge) -> f64 {
    let (digits, hop_chance) =
        (brokers.log(DIGIT_VALUES).ceil().max(1.0) as i32, 1.0 - 1.0 / DIGIT_VALUES);
    let share_at = |level: i32| {
        let ways: f64 =
            (0..level).map(|taken| f64::from(digits - taken) / f64::from(taken + 1)).product();
        ways * hop_chance.powi(level) * (1.0 - hop_chance).powi(digits - level)
    };
    let (mut total, mut below) = (0.0, 0.0);
    for level in (1..=digits).rev() {
        let merging =
            below * (1.0 - (1.0 - 1.0 / (brokers * share_at(level)).max(1.0)).powf(below));
        let merged = match merge {
            Merge::Most => (merging / 2.0).min(1.0),
            Merge::InPairs => merging / 2.0,
        };
        below = (below - merging + merged) * (1.0 - (hosts / brokers).min(1.0))
            + hosts.min(brokers) * share_at(level);
        total += below;
    }
    total
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::Xoshiro256PlusPlus;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// The links of one tree under prefix routing: each hop goes to any broker that shares more digits with the root.
    fn simulated_links(brokers: usize, hosts: usize, random: &mut Xoshiro256PlusPlus) -> usize {
        let ids = Vec::from_iter((0..brokers).map(|_| random.random::<u64>()));
        let shared = |broker: usize| (ids[broker] ^ ids[0]).leading_zeros() / 4;
        let mut on_tree = BTreeSet::from([0]);
        for _ in 0..hosts {
            let mut broker = random.random_range(0..brokers);
            while on_tree.insert(broker) {
                broker =
                    *Vec::from_iter((0..brokers).filter(|&next| shared(next) > shared(broker)))
                        .choose(random)
                        .unwrap();
            }
        }
        on_tree.len() - 1
    }

    #[test]
    fn the_model_of_pastrys_trees_is_near_a_simulation_of_prefix_routing() {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(1);
        for (brokers, hosts) in
            [(240, 20), (240, 1500), (1200, 20), (1200, 300), (1200, 1500), (2400, 1500)]
        {
            let simulated =
                (0..5).map(|_| simulated_links(brokers, hosts, random)).sum::<usize>() as f64 / 5.0;
            let [most, pairs] = [Merge::Most, Merge::InPairs]
                .map(|merge| pastry_links(brokers as f64, hosts as f64, merge));
            let ratio = (most + pairs) / 2.0 / simulated;
            assert!((1.0..1.4).contains(&ratio), "{brokers} brokers and {hosts} hosts: {ratio}");
        }
    }

    #[test]
    fn a_file_that_everybody_wants_crosses_each_link_of_a_line_once() {
        let line = Topology::load("line 4", "".as_ref(), 0).unwrap();
        let outcome = FileDemand::new(1, 1000, 0.0, 0.0).unwrap().in_topology(&line, 1).unwrap();
        assert!((outcome.multicast_hops.unwrap() * 1000.0 - 3.0).abs() < 1e-9);
        assert_eq!(outcome.unicast_hops, Some(1.25));
    }
}
