//! How requests are shared among items.

use crate::model::{ModelError, within};

/// Each item up to this rank is a class by itself.
const SINGLE_ITEMS: u64 = 200;

/// A later class has as many items as its first rank divided by this, which is 2% of that rank.
const RANKS_PER_WIDTH: u64 = 50;

/// The popularity of a catalogue of items.
#[derive(Clone, Debug)]
pub struct Popularity {
    /// From the most popular on.
    pub(in crate::model) classes: Vec<Class>,
}

/// Items of neighbouring ranks, which are taken to be equally popular. With these, a hundred million
/// items take under a thousand sums.
#[derive(Clone, Copy, Debug)]
pub(in crate::model) struct Class {
    pub first_rank: u64,
    pub items: f64,
    /// The share of all requests that each of its items has.
    pub share: f64,
}

impl Popularity {
    /// Item k has the weight 1/k^`exponent`.
    ///
    /// # Errors
    ///
    /// If either is out of its range.
    pub fn zipf(items: u64, exponent: f64) -> Result<Self, ModelError> {
        let (items, exponent) =
            (within("items", items, 1..=1_000_000_000_000)?, within("zipf", exponent, 0.0..=10.0)?);
        let mut classes = Vec::new();
        let mut first_rank = 1;
        while first_rank <= items {
            let width = if first_rank <= SINGLE_ITEMS { 1 } else { first_rank / RANKS_PER_WIDTH };
            let width = width.min(items + 1 - first_rank);
            let middle = first_rank as f64 + (width - 1) as f64 / 2.0;
            classes.push(Class { first_rank, items: width as f64, share: middle.powf(-exponent) });
            first_rank += width;
        }
        Ok(Self::normalised(classes))
    }

    /// Each item has its own weight, such as its rate of requests. Their order does not matter.
    ///
    /// # Errors
    ///
    /// If a weight is negative or not finite, or if none is above zero.
    pub fn from_weights(mut weights: Vec<f64>) -> Result<Self, ModelError> {
        /// The weights in one class are within this share of its first.
        const SPREAD: f64 = 0.01;
        weights
            .iter()
            .try_for_each(|&weight| within("an item's rate", weight, 0.0..=1e18).map(drop))?;
        weights.retain(|&weight| weight > 0.0);
        weights.sort_by(|one, other| other.total_cmp(one));
        let (mut classes, mut rest) = (Vec::new(), &weights[..]);
        while let Some(&first) = rest.first() {
            let first_rank = (weights.len() - rest.len()) as u64 + 1;
            let alike = rest.partition_point(|&weight| weight >= first * (1.0 - SPREAD));
            let (class, later) = rest.split_at(if first_rank <= SINGLE_ITEMS { 1 } else { alike });
            let items = class.len() as f64;
            classes.push(Class { first_rank, items, share: class.iter().sum::<f64>() / items });
            rest = later;
        }
        match classes.is_empty() {
            true => Err(ModelError("no item has a rate above zero".into())),
            false => Ok(Self::normalised(classes)),
        }
    }

    fn normalised(mut classes: Vec<Class>) -> Self {
        let total: f64 = classes.iter().map(|class| class.items * class.share).sum();
        classes.iter_mut().for_each(|class| class.share /= total);
        Self { classes }
    }

    pub(super) fn items(&self) -> u64 {
        self.classes.last().map_or(0, |last| last.first_rank + last.items as u64 - 1)
    }
}
