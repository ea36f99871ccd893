//! One LRU cache with a table of pending requests, by Che's approximation.
//!
//! The approximation is that an item leaves the cache a fixed *characteristic time* after its last
//! request. That time is the one at which the cache is just full. Requests are Poisson processes.

use super::popularity::Class;

/// What becomes of a request. The three chances add up to 1.
#[derive(Clone, Copy)]
pub(super) struct Fate {
    pub hit: f64,
    pub aggregated: f64,
    pub forwarded: f64,
}

pub(super) struct Cache {
    /// For each class of items.
    pub fates: Vec<Fate>,
    rates: Vec<f64>,
    characteristic_time: f64,
}

impl Fate {
    /// Equations 4.5 and 4.6, divided through by e^(λT), which would overflow.
    fn new(rate: f64, characteristic_time: f64, wait: f64) -> Self {
        let kept = if rate > 0.0 { -(-rate * characteristic_time).exp_m1() } else { 0.0 };
        let evicted = if kept < 0.5 { 1.0 - kept } else { (-rate * characteristic_time).exp() };
        let waiting = rate * wait * evicted;
        let total = 1.0 + waiting;
        Self { hit: kept / total, aggregated: waiting / total, forwarded: evicted / total }
    }
}

impl Cache {
    /// Each item of a class has that class's rate of requests, and its wait for an answer from above.
    pub fn new(size: u64, classes: &[Class], rates: &[f64], waits: &[f64]) -> Self {
        let fates = |time: f64| {
            rates.iter().zip(waits).map(move |(&rate, &wait)| Fate::new(rate, time, wait))
        };
        let held = |time: f64| {
            fates(time).zip(classes).map(|(fate, class)| class.items * fate.hit).sum::<f64>()
        };
        let (size, load) = (
            size as f64,
            rates.iter().zip(classes).map(|(rate, class)| rate * class.items).sum::<f64>(),
        );
        let characteristic_time = match size {
            0.0 => 0.0,
            _ if held(f64::INFINITY) <= size => f64::INFINITY,
            // Filling the cache takes at least `size` requests, which bounds the time from below.
            _ => root(|logarithm| held(logarithm.exp()) / size - 1.0, (size / load).ln()).exp(),
        };
        Self {
            fates: fates(characteristic_time).collect(),
            rates: rates.into(),
            characteristic_time,
        }
    }

    /// The mean time that it takes to answer a request (equation 4.9). One that is aggregated waits
    /// half as long as the one that it joins.
    pub fn response_time(&self, class: usize, wait: f64) -> f64 {
        let fate = Fate::new(self.rates[class], self.characteristic_time, wait);
        wait * (fate.forwarded + fate.aggregated / 2.0)
    }
}

/// Where a rising function crosses zero, at or above `from`. This is the Illinois method.
fn root(function: impl Fn(f64) -> f64, from: f64) -> f64 {
    let (mut one, mut other, mut stride) = ((from, function(from)), (from, f64::MIN), 0.5);
    while other.1 < 0.0 {
        stride *= 2.0;
        other = (from + stride, function(from + stride));
    }
    for _ in 0..200 {
        if other.1.abs() < 1e-11 || one.1 == other.1 {
            break;
        }
        let between = (one.0 * other.1 - other.0 * one.1) / (other.1 - one.1);
        let next = (between, function(between));
        one = if next.1 * other.1 < 0.0 { other } else { (one.0, one.1 / 2.0) };
        other = next;
    }
    other.0
}
