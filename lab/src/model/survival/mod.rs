//! How long an item stays in at least one cache (thesis 5.4), under the scheme SEL-PRT-SUB.
//!
//! Each item has its own subscribers at each broker, who come and go at random. A broker caches a
//! new item if it has a subscriber to it. A subscriber's arrival puts the item at the top of the cache,
//! after copying it from another broker if need be, and the last one's departure puts it at the bottom.

mod absorption;
mod chain;
mod simulation;

use std::time::Duration;

use indexmap::IndexMap;
use serde::Serialize;

use super::{ModelError, within};

/// The shares at which [`SurvivalOutcome::quantiles_s`] is given, in percent.
const PERCENTILES: [usize; 6] = [10, 25, 50, 75, 90, 99];

/// The parameters of the survival model.
#[derive(Clone, Copy, Debug)]
pub struct Survival {
    brokers: usize,
    cache: usize,
    /// The mean number of subscribers to an item at a broker: the thesis's ρ.
    intensity: f64,
    /// Items published a second: λb.
    rate: f64,
    /// The mean seconds that a subscriber stays: 1/μc.
    stay: f64,
}

/// How a result was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Method {
    /// The thesis's Markov chain, which follows one item and approximates all others.
    Chain,
    /// A seeded simulation of every item and subscriber, without a network.
    Simulation,
    /// Little's law alone. With several brokers it gives no mean.
    Bounds,
}

/// What the survival model predicts, as `eddy model survival --json` prints it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SurvivalOutcome {
    /// The mean over all items, with zero for each that no cache took.
    pub mean_s: Option<f64>,
    /// The mean over the items that a cache took.
    pub mean_cached_s: Option<f64>,
    /// Percentiles of the items that a cache took, with keys such as `p50`. Bounds give none.
    pub quantiles_s: IndexMap<String, f64>,
    /// The share of items that no cache takes.
    pub never_cached: f64,
    /// The least and the most that `mean_s` can be (thesis, equation 5.1).
    pub bounds_s: [f64; 2],
    /// How it was found.
    pub method: Method,
    /// Every percentile from the 1st to the 99th.
    #[serde(skip)]
    pub(super) percentiles: Vec<f64>,
}

/// How long cached items last, in seconds.
struct Lifetimes {
    mean: f64,
    /// From the 1st to the 99th.
    percentiles: Vec<f64>,
}

impl Survival {
    /// Each of the brokers caches `cache` items, and has a mean of `intensity` subscribers to each
    /// item, who stay for a mean of `stay`. `rate` items a second are published in all.
    ///
    /// # Errors
    ///
    /// If a parameter is out of its range.
    pub fn new(
        brokers: usize,
        cache: usize,
        intensity: f64,
        rate: f64,
        stay: Duration,
    ) -> Result<Self, ModelError> {
        Ok(Self {
            brokers: within("brokers", brokers, 1..=65_535)?,
            cache: within("cache", cache, 1..=1_000_000_000)?,
            intensity: within("intensity", intensity, 1e-6..=1e3)?,
            rate: within("rate", rate, 1e-9..=1e9)?,
            stay: within("stay, in seconds,", stay.as_secs_f64(), 1e-6..=1e9)?,
        })
    }

    /// Uses the simulation, or for one broker the chain, which is accurate only there. If that would
    /// take more than a few seconds, it gives the bounds.
    pub fn solve(&self) -> SurvivalOutcome {
        let methods =
            [Method::Chain, Method::Simulation].into_iter().skip(usize::from(self.brokers > 1));
        let mut outcomes = methods.filter_map(|method| self.solve_by(method).ok());
        outcomes.next().unwrap_or_else(|| self.outcome(Method::Bounds, None))
    }

    /// Uses one method.
    ///
    /// # Errors
    ///
    /// If that would take more than a few seconds.
    pub fn solve_by(&self, method: Method) -> Result<SurvivalOutcome, ModelError> {
        let too_large = |what| {
            ModelError(format!(
                "{what} would take too long for so many brokers, so large a cache or so few items a second"
            ))
        };
        let lifetimes = match method {
            Method::Chain => Some(chain::lifetimes(self).ok_or_else(|| too_large("the chain"))?),
            Method::Simulation => {
                Some(simulation::lifetimes(self).ok_or_else(|| too_large("the simulation"))?)
            }
            Method::Bounds => None,
        };
        Ok(self.outcome(method, lifetimes))
    }

    fn outcome(&self, method: Method, lifetimes: Option<Lifetimes>) -> SurvivalOutcome {
        let cached = self.cached_share();
        let [least, most] =
            [1, self.brokers].map(|caches| (caches * self.cache) as f64 / self.rate);
        // For one broker the bounds meet, and give the mean exactly.
        let mean_s = if self.brokers == 1 {
            Some(least)
        } else {
            lifetimes.as_ref().map(|lifetimes| lifetimes.mean * cached)
        };
        let percentiles = lifetimes.map(|lifetimes| lifetimes.percentiles).unwrap_or_default();
        let quantile =
            |percent: usize| Some((format!("p{percent}"), *percentiles.get(percent - 1)?));
        SurvivalOutcome {
            mean_s,
            mean_cached_s: mean_s.map(|mean| mean / cached),
            quantiles_s: PERCENTILES.into_iter().filter_map(quantile).collect(),
            never_cached: 1.0 - cached,
            bounds_s: [least, most],
            method,
            percentiles,
        }
    }

    /// How many subscribers to one item come to one broker in a second: λc.
    fn arrivals(&self) -> f64 {
        self.intensity / self.stay
    }

    /// The share of new items that at least one cache takes.
    fn cached_share(&self) -> f64 {
        -(-self.intensity * self.brokers as f64).exp_m1()
    }

    /// The chance that a broker has no subscriber to an item: π0.
    fn unsubscribed(&self) -> f64 {
        (-self.intensity).exp()
    }
}
