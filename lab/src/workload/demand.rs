//! Who wants what (thesis 4.7): Zipf popularity over topics, with an exponent for each region.

use std::collections::BTreeMap;

use eddy_client::{Filter, attr};
use eddy_deploy::topology::Topology;
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

/// The attribute that holds an item's topic, a number from 1.
pub(crate) const TOPIC: &str = "topic";

pub(crate) struct Demand {
    pub topics: usize,
    /// One for each region. A negative one makes the last topic the most popular.
    pub exponents: Vec<f64>,
    /// Whether the weights fall as squares instead (Gagliardi, 3.4).
    pub is_quadratic: bool,
    /// If only the odd topics are wanted 1, and if only the even ones 0.
    pub parity: Option<usize>,
    /// The Zipf exponent of the regions' sizes.
    pub locality: f64,
    /// The brokers whose clients have this demand, in ascending order.
    pub places: Vec<usize>,
}

/// A demand whose regions have been drawn.
pub(super) struct Popularity {
    /// For each region, the topics' weights added up one by one. The greatest weight is 1.
    cumulative: Vec<Vec<f64>>,
    /// Each broker's region.
    pub regions: Vec<usize>,
    filters: BTreeMap<usize, Filter>,
}

impl Demand {
    pub(super) fn draw(&self, topology: &Topology, random: &mut impl Rng) -> Popularity {
        let cumulative = self.exponents.iter().map(|&exponent| self.cumulative_weights(exponent));
        let regions = self.draw_regions(topology, random);
        Popularity { cumulative: cumulative.collect(), regions, filters: BTreeMap::new() }
    }

    fn cumulative_weights(&self, exponent: f64) -> Vec<f64> {
        let weight = |(zipf, topic): (f64, usize)| match self.parity {
            Some(parity) if topic % 2 != parity => 0.0,
            _ if self.is_quadratic => {
                ((self.topics + 1 - topic) as f64 / self.topics as f64).powi(2)
            }
            _ => zipf,
        };
        added_up(zipf(self.topics, exponent).zip(1..).map(weight))
    }

    /// Each region in turn is a random broker and those nearest to it that are not yet taken.
    fn draw_regions(&self, topology: &Topology, random: &mut impl Rng) -> Vec<usize> {
        let (mut regions, mut free) = (vec![0; topology.nodes().len()], self.places.clone());
        let sizes = added_up(zipf(self.exponents.len(), self.locality));
        let (whole, brokers) = (sizes[sizes.len() - 1], free.len());
        for (region, so_far) in sizes.into_iter().enumerate() {
            let Some(&centre) = free.choose(random) else { break };
            let hops = topology.hops_from(centre);
            free.sort_by_key(|&broker| (hops[broker].unwrap_or(u32::MAX), broker));
            let left_after = brokers - (brokers as f64 * so_far / whole).round() as usize;
            free.drain(..free.len() - left_after).for_each(|broker| regions[broker] = region);
        }
        regions
    }
}

impl Popularity {
    /// The demand at a broker, in units of that for its most popular topic.
    pub fn total_weight(&self, broker: usize) -> f64 {
        self.cumulative[self.regions[broker]].last().copied().unwrap_or(0.0)
    }

    pub fn pick(&self, broker: usize, random: &mut impl Rng) -> usize {
        let point = random.random_range(0.0..self.total_weight(broker));
        1 + self.cumulative[self.regions[broker]].partition_point(|&upto| upto <= point)
    }

    pub fn filter(&mut self, topic: usize) -> Filter {
        self.filters.entry(topic).or_insert_with(|| attr(TOPIC).eq(topic as i64)).clone()
    }
}

fn zipf(count: usize, exponent: f64) -> impl Iterator<Item = f64> {
    let rank = move |place| if exponent < 0.0 { count - place } else { place + 1 };
    (0..count).map(move |place| (rank(place) as f64).powf(-exponent.abs()))
}

fn added_up(weights: impl Iterator<Item = f64>) -> Vec<f64> {
    let add = |sum: &mut f64, weight| {
        *sum += weight;
        Some(*sum)
    };
    weights.scan(0.0, add).collect()
}
