//! What is to be placed, on what, and what a placement costs (thesis 4.3).

use crate::Network;

/// The most brokers times units. Each such pair takes some tens of bytes.
const MOST_PAIRS: usize = 20_000_000;

/// Something that is copied whole.
#[derive(Clone, Debug, PartialEq)]
pub struct Unit {
    /// The room that a copy takes.
    pub size: u32,
    /// How often each broker's clients ask for it.
    pub rates: Vec<f64>,
}

impl Unit {
    pub(crate) fn rate(&self) -> f64 {
        self.rates.iter().sum()
    }
}

/// Every unit needs a copy somewhere, and no broker may hold more than its capacity.
#[derive(Clone, Debug)]
pub struct Problem {
    pub(crate) network: Network,
    pub(crate) units: Vec<Unit>,
    pub(crate) capacity: u64,
    /// How many brokers may hold copies.
    pub(crate) stores: usize,
}

/// Why there is no plan.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PlanError {
    /// There are no brokers, or too many.
    #[error("a plan takes 1 to {} brokers, not {}", Network::MOST_BROKERS, .0)]
    Brokers(usize),
    /// The network is in parts.
    #[error("some brokers have no path between them; plan each part of the topology by itself")]
    Disconnected,
    /// There are too many units for so many brokers.
    #[error("brokers times items is over {MOST_PAIRS}; group the items into fewer filters")]
    TooLarge,
    /// The unit with this number has no size, or lacks a finite rate of zero or more at each broker.
    #[error("item {0} needs a size above zero, and a finite rate of zero or more at each broker")]
    BadUnit(usize),
    /// One copy of each unit is more than there is room for.
    #[error(
        "one copy of each item takes room for {needed}, but {stores} stores with a capacity of \
         {capacity} have room for only {}",
        *stores as u64 * capacity
    )]
    NoRoom {
        /// The units' sizes together.
        needed: u64,
        /// How many brokers may hold copies.
        stores: usize,
        /// The room at each.
        capacity: u64,
    },
    /// There is room in all, but it was not found in pieces of the right sizes.
    #[error("the items' sizes do not pack into stores with a capacity of {0}; raise the capacity")]
    DoesNotPack(u64),
}

impl Problem {
    /// The most brokers times units that a problem may have.
    pub const MOST_PAIRS: usize = MOST_PAIRS;

    /// With `stores`, only so many brokers may hold copies, and a plan also chooses which.
    ///
    /// # Errors
    ///
    /// If a unit is malformed, or the units are too many for the room or for a plan.
    pub fn new(
        network: Network,
        units: Vec<Unit>,
        capacity: u64,
        stores: Option<usize>,
    ) -> Result<Self, PlanError> {
        let brokers = network.brokers();
        if brokers * units.len() > MOST_PAIRS {
            return Err(PlanError::TooLarge);
        }
        let is_sound = |unit: &Unit| {
            let has_rates = unit.rates.len() == brokers && unit.rates.iter().all(|r| *r >= 0.0);
            // So that no cost overflows either.
            unit.size > 0 && has_rates && (unit.rate() * MOST_PAIRS as f64).is_finite()
        };
        if let Some(bad) = units.iter().position(|unit| !is_sound(unit)) {
            return Err(PlanError::BadUnit(bad));
        }
        let stores = stores.map_or(brokers, |stores| stores.min(brokers));
        let needed = units.iter().map(|unit| u64::from(unit.size)).sum::<u64>();
        if needed > capacity.saturating_mul(stores as u64) {
            return Err(PlanError::NoRoom { needed, stores, capacity });
        }
        Ok(Self { network, units, capacity: capacity.min(needed), stores })
    }

    /// Each rate times its hops to the nearest copy, summed. `placement` has each broker's units.
    /// It is infinite if a unit has no copy.
    ///
    /// # Panics
    ///
    /// If it names a broker or unit that the problem does not have.
    pub fn cost(&self, placement: &[Vec<usize>]) -> f64 {
        let mut copies = vec![Vec::new(); self.units.len()];
        for (broker, held) in placement.iter().enumerate() {
            held.iter().for_each(|&unit| copies[unit].push(broker));
        }
        let mut cost = 0.0;
        for (unit, copies) in self.units.iter().zip(&copies) {
            for (asker, rate) in unit.rates.iter().enumerate() {
                let hops = copies.iter().map(|&copy| self.network.hops(asker, copy)).min();
                cost += hops.map_or(f64::INFINITY, |hops| rate * f64::from(hops));
            }
        }
        cost
    }

    /// All the rates together.
    pub fn rate(&self) -> f64 {
        self.units.iter().map(Unit::rate).sum()
    }

    pub(crate) fn brokers(&self) -> usize {
        self.network.brokers()
    }

    #[inline]
    pub(crate) fn size(&self, unit: usize) -> u64 {
        self.units[unit].size.into()
    }

    /// The units, from the most asked for.
    pub(crate) fn by_rate(&self) -> Vec<usize> {
        descending(&Vec::from_iter(self.units.iter().map(Unit::rate)))
    }
}

/// The places of some figures, from the greatest. Ties keep their order.
pub(crate) fn descending(figures: &[f64]) -> Vec<usize> {
    let mut places = Vec::from_iter(0..figures.len());
    places.sort_by(|&a, &b| figures[b].total_cmp(&figures[a]));
    places
}
