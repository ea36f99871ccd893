//! The Markov chain of thesis 5.4.2 and 5.4.3, with the corrections that `docs/models.md` lists.
//!
//! A state is the slots of one item in the caches that hold it, where slot 1 is the top. Brokers are
//! alike, so the slots are kept sorted, which leaves far fewer states than the thesis has. An item is
//! *alive* at a broker while it has a subscriber there.

use indexmap::IndexSet;

use super::absorption::{self, Transition};
use super::{Lifetimes, Survival};

const MOST_TRANSITIONS: usize = 500_000;

/// A publication can push any subset of an item's copies down, so the work doubles with each broker.
const MOST_BROKERS: usize = 12;

type Slots = Vec<usize>;

struct Chain<'a> {
    model: &'a Survival,
    /// How often an item that is alive loses its last subscriber: μd.
    degradation: f64,
    /// For each slot, the chance that its item is alive.
    alive: Vec<f64>,
    /// For each slot, the mean number of alive items above it: E[U].
    alive_above: Vec<f64>,
}

/// Returns `None` if the chain is too large.
pub(super) fn lifetimes(model: &Survival) -> Option<Lifetimes> {
    if model.brokers > MOST_BROKERS || model.cache > MOST_TRANSITIONS {
        return None;
    }
    let chain = Chain::new(model);
    // A new item starts at the top of each cache that takes it.
    let mut states: IndexSet<Slots> = (1..=model.brokers).map(|copies| vec![1; copies]).collect();
    let (taken, missed) = (-(-model.intensity).exp_m1(), model.unsubscribed());
    let start = (1..=model.brokers).scan(1.0, |ways, copies| {
        *ways *= (model.brokers + 1 - copies) as f64 / copies as f64;
        Some(*ways * taken.powi(copies as i32) * missed.powi((model.brokers - copies) as i32))
    });
    let start: Vec<_> = start.collect();

    let (mut transitions, mut from) = (Vec::new(), 0);
    while let Some(slots) = states.get_index(from) {
        for (mut next, rate) in chain.moves(&slots.clone()) {
            next.retain(|&slot| slot <= model.cache);
            next.sort_unstable();
            let to = (!next.is_empty()).then(|| states.insert_full(next).0);
            if to != Some(from) && rate > 0.0 {
                transitions.push(Transition { from, to, rate });
            }
        }
        if transitions.len() > MOST_TRANSITIONS {
            return None;
        }
        from += 1;
    }
    absorption::lifetimes(states.len(), &start, &transitions)
}

impl<'a> Chain<'a> {
    fn new(model: &'a Survival) -> Self {
        let (arrivals, cache) = (model.arrivals(), model.cache);
        let degradation = (arrivals / model.intensity.exp_m1()).max(f64::MIN_POSITIVE);
        let new_items = model.rate * -(-model.intensity).exp_m1();
        // The number of alive items is a birth-death process. These are the logarithms of its weights, ψ.
        let mut weights = vec![0.0];
        for count in 0..cache {
            let births = (cache - count) as f64 * arrivals + new_items;
            weights.push(weights[count] + births.ln() - ((count + 1) as f64 * degradation).ln());
        }
        let heaviest = weights.iter().copied().fold(f64::MIN, f64::max);
        let mut alive: Vec<_> = weights.iter().map(|weight| (weight - heaviest).exp()).collect();
        // Alive items are above the others, so a slot's is alive if there are at least that many.
        (0..cache).rev().for_each(|slot| alive[slot] += alive[slot + 1]);
        let total = alive[0];
        alive.iter_mut().for_each(|chance| *chance /= total);
        let mut alive_above = vec![0.0; cache + 1];
        (2..=cache).for_each(|slot| alive_above[slot] = alive_above[slot - 1] + alive[slot - 1]);
        Self { model, degradation, alive, alive_above }
    }

    /// Each state that can follow, with its rate. A slot beyond the cache's last means eviction.
    fn moves(&self, slots: &Slots) -> Vec<(Slots, f64)> {
        let Survival { brokers, cache, rate, .. } = *self.model;
        let (arrivals, unsubscribed, copies) =
            (self.model.arrivals(), self.model.unsubscribed(), slots.len());
        // Other items are taken to have as many copies as this one.
        let elsewhere = (cache * (brokers - copies) / copies) as f64;
        let copied_in = elsewhere * (1.0 - unsubscribed.powi(copies as i32)) * arrivals;

        let mut moves = Vec::new();
        for (copy, &slot) in slots.iter().enumerate() {
            let changes = [
                (slot + 1, (cache - slot) as f64 * arrivals + copied_in),
                (1, arrivals),
                (cache, self.alive[slot] * self.degradation),
                ((slot - 1).max(1), self.alive_above[slot] * self.degradation),
            ];
            moves.extend(changes.map(|(to, rate)| {
                let mut next = slots.clone();
                next[copy] = to;
                (next, rate)
            }));
        }
        // A request reaches only the brokers where the item is alive.
        let unreachable: f64 = slots.iter().map(|&slot| 1.0 - self.alive[slot]).product();
        if copies < brokers {
            moves.push((
                [&slots[..], &[1]].concat(),
                (brokers - copies) as f64 * (1.0 - unreachable) * arrivals,
            ));
        }
        for subset in 1_usize..1 << copies {
            let next = slots.iter().enumerate().map(|(copy, slot)| slot + (subset >> copy & 1));
            let pushed = subset.count_ones() as i32;
            let chance =
                (1.0 - unsubscribed).powi(pushed) * unsubscribed.powi(copies as i32 - pushed);
            moves.push((next.collect(), rate * chance));
        }
        moves
    }
}
