//! Splitting a budget of cache slots over the levels of a tree, for the fewest hops (equation 3.5).
//!
//! This is a pattern search. It moves some of the budget from one level to another for as long as
//! that helps, and then tries with half as much.

use std::collections::HashMap;

use rayon::prelude::*;

use super::{CacheTree, MOST_LEVELS, TreeOutcome};
use crate::model::{ModelError, within};

struct Search<'a> {
    tree: &'a CacheTree,
    /// How many caches each level has.
    caches: &'a [u64],
    budget: u64,
    /// The hops for each split that has been tried.
    tried: HashMap<Vec<u64>, f64>,
}

impl CacheTree {
    /// Solves the tree for the best sizes that it finds, given `budget` slots in all its caches together.
    ///
    /// # Errors
    ///
    /// If either number is out of its range.
    pub fn best_split(&self, levels: usize, budget: u64) -> Result<TreeOutcome, ModelError> {
        let (levels, budget) = (
            within("levels", levels, 1..=MOST_LEVELS)?,
            within("budget", budget, 0..=u64::MAX / 4)?,
        );
        let caches: Vec<_> =
            (0..levels as u32).rev().map(|height| self.arity.saturating_pow(height)).collect();
        let search = || Search { tree: self, caches: &caches, budget, tried: HashMap::new() };

        // The hops have several local minima, so it starts from each level having all.
        let all_at = |level: usize| search().spend(vec![0; levels], level);
        let found = (0..levels).into_par_iter().map(|level| search().improve(all_at(level)));
        let (_, best) = found
            .min_by(|one, other| one.0.total_cmp(&other.0).then(other.1.cmp(&one.1)))
            .expect("there is a level");

        let mut at_edge = vec![0; levels];
        at_edge[0] = budget / caches[0];
        Ok(TreeOutcome { edge_hops: Some(self.evaluate(&at_edge).hops), ..self.evaluate(&best) })
    }
}

impl Search<'_> {
    fn improve(&mut self, mut sizes: Vec<u64>) -> (f64, Vec<u64>) {
        /// Smaller moves than this share of the budget make no difference that could be measured.
        const FINEST: u64 = 4_096;
        let levels = sizes.len();
        let (mut hops, mut amount) = (self.hops(&sizes), self.budget / 2);
        while amount > self.budget / FINEST {
            let before = hops;
            for (from, to) in (0..levels * levels).map(|pair| (pair / levels, pair % levels)) {
                let mut next = sizes.clone();
                next[from] = next[from].saturating_sub(amount.div_ceil(self.caches[from]));
                let next = self.spend(next, to);
                let next_hops = self.hops(&next);
                if next_hops < hops - 1e-9 {
                    (hops, sizes) = (next_hops, next);
                }
            }
            if hops == before {
                amount /= 2;
            }
        }
        (hops, sizes)
    }

    /// Gives what is left of the budget to one level, and what that cannot use to those above it.
    fn spend(&self, mut sizes: Vec<u64>, level: usize) -> Vec<u64> {
        let mut left = self.budget
            - sizes.iter().zip(self.caches).map(|(size, caches)| size * caches).sum::<u64>();
        let items = self.tree.popularity.items();
        for level in level..sizes.len() {
            // No request gets past a level that holds everything.
            if sizes[..level].contains(&items) {
                break;
            }
            let more = (left / self.caches[level]).min(items - sizes[level]);
            sizes[level] += more;
            left -= more * self.caches[level];
        }
        sizes
    }

    fn hops(&mut self, sizes: &[u64]) -> f64 {
        *self.tried.entry(sizes.into()).or_insert_with(|| self.tree.evaluate(sizes).hops)
    }
}
