//! A complete tree of LRU caches, with requests at its leaves and the source above its root
//! (Dabirmoghaddam, chapters 3 and 4). Every cache on a response's way keeps the item.

mod che;
mod popularity;
mod split;

use std::time::Duration;

use serde::Serialize;

use self::che::Cache;
pub use self::popularity::Popularity;
use super::{ModelError, within};

const MOST_LEVELS: usize = 16;

/// The parameters of a tree of caches, apart from their sizes.
#[derive(Clone, Debug)]
pub struct CacheTree {
    pub(super) popularity: Popularity,
    arity: u64,
    /// Requests a second at one edge cache.
    rate: f64,
    /// The seconds to cross one link and back. With none, no requests are aggregated.
    round_trip: f64,
}

/// What the model of a tree predicts, as `eddy model cache --json` prints it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TreeOutcome {
    /// How many items one cache of each level holds, from the edge up.
    pub sizes: Vec<u64>,
    /// From the edge up.
    pub levels: Vec<Level>,
    /// The share of all requests that reach the source.
    pub source: f64,
    /// The mean number of links that a request crosses, counting the client's own.
    pub hops: f64,
    /// The mean number of links between the place where a request is aggregated and the source,
    /// over all requests.
    pub hops_saved: f64,
    /// For the best split of a budget: the hops if the edge had it all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub edge_hops: Option<f64>,
}

/// One level of the tree.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Level {
    /// The share of all requests that its caches answer.
    pub hit: f64,
    /// The share of all requests that join an identical one there.
    pub aggregated: f64,
    /// The mean number of entries in the table of pending requests, at one of its caches.
    pub pending: f64,
    /// For each class of items, the share of its requests that this level answers.
    #[serde(skip)]
    pub(super) hit_by_class: Vec<f64>,
}

impl CacheTree {
    /// Each cache above the edge has `arity` children.
    ///
    /// # Errors
    ///
    /// If the arity is out of its range.
    pub fn new(popularity: Popularity, arity: u64) -> Result<Self, ModelError> {
        Ok(Self {
            popularity,
            arity: within("arity", arity, 1..=1_000_000)?,
            rate: 1.0,
            round_trip: 0.0,
        })
    }

    /// Makes answers take time, so that requests are aggregated while they wait. Each edge cache gets
    /// `rate` requests a second, and each link has this round trip.
    ///
    /// # Errors
    ///
    /// If either is out of its range.
    pub fn with_load(self, rate: f64, round_trip: Duration) -> Result<Self, ModelError> {
        let round_trip =
            within("the round trip, in seconds,", round_trip.as_secs_f64(), 0.0..=1e6)?;
        Ok(Self { rate: within("rate", rate, 1e-9..=1e12)?, round_trip, ..self })
    }

    /// Solves the tree whose caches have these sizes, from the edge up (algorithm 4.1).
    ///
    /// # Errors
    ///
    /// If there are no levels, or too many.
    pub fn solve(&self, sizes: &[u64]) -> Result<TreeOutcome, ModelError> {
        within("the number of levels", sizes.len(), 1..=MOST_LEVELS)?;
        Ok(self.evaluate(sizes))
    }

    fn evaluate(&self, sizes: &[u64]) -> TreeOutcome {
        const MOST_ROUNDS: usize = 200;
        let classes = &self.popularity.classes;
        // A cache's waits depend on the level above, whose load depends on it in turn. At first
        // every answer is taken to come from the source.
        let to_source =
            |level: usize| vec![(sizes.len() - level) as f64 * self.round_trip; classes.len()];
        let mut waits: Vec<_> = (0..sizes.len()).map(to_source).collect();
        let mut caches = self.load_upwards(sizes, &waits);
        for _ in (0..MOST_ROUNDS).take_while(|_| self.round_trip > 0.0) {
            let mut change = 0.0_f64;
            for level in (1..sizes.len()).rev() {
                for (class, _) in classes.iter().enumerate() {
                    let wait =
                        self.round_trip + caches[level].response_time(class, waits[level][class]);
                    change = change.max((wait / waits[level - 1][class] - 1.0).abs());
                    waits[level - 1][class] = wait;
                }
            }
            caches = self.load_upwards(sizes, &waits);
            if change < 1e-6 {
                break;
            }
        }
        self.summarise(sizes, &caches)
    }

    /// One cache of each level, given how long each waits for each class of items.
    fn load_upwards(&self, sizes: &[u64], waits: &[Vec<f64>]) -> Vec<Cache> {
        let classes = &self.popularity.classes;
        let mut rates: Vec<_> = classes.iter().map(|class| class.share * self.rate).collect();
        let next_level = |(&size, waits): (&u64, &Vec<f64>)| {
            let cache = Cache::new(size, classes, &rates, waits);
            rates
                .iter_mut()
                .zip(&cache.fates)
                .for_each(|(rate, fate)| *rate *= fate.forwarded * self.arity as f64);
            cache
        };
        sizes.iter().zip(waits).map(next_level).collect()
    }

    fn summarise(&self, sizes: &[u64], caches: &[Cache]) -> TreeOutcome {
        let classes = &self.popularity.classes;
        // For each class, the share of its requests that reach the level in hand.
        let mut reaching = vec![1.0; classes.len()];
        let (mut levels, mut hops, mut hops_saved, mut source) = (Vec::new(), 1.0, 0.0, 0.0);
        for (number, cache) in caches.iter().enumerate() {
            let mut level =
                Level { hit: 0.0, aggregated: 0.0, pending: 0.0, hit_by_class: Vec::new() };
            source = 0.0;
            for ((class, fate), reaching) in classes.iter().zip(&cache.fates).zip(&mut reaching) {
                let share = class.items * class.share * *reaching;
                level.hit += share * fate.hit;
                level.aggregated += share * fate.aggregated;
                // A request is aggregated just when it finds its item pending.
                level.pending += class.items * fate.aggregated;
                level.hit_by_class.push(*reaching * fate.hit);
                source += share * fate.forwarded;
                *reaching *= fate.forwarded;
            }
            hops += source;
            hops_saved += level.aggregated * (caches.len() - number) as f64;
            levels.push(level);
        }
        TreeOutcome { sizes: sizes.into(), levels, source, hops, hops_saved, edge_hops: None }
    }
}
