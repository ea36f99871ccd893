//! What is to be placed, on what, and what a placement costs (thesis 4.3).

use crate::limits::MOST_PAIRS;
use crate::{Network, PlanError};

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

/// A placement problem: a network, the units to place on it, and each broker's capacity. Every unit
/// needs a copy somewhere, and no broker may hold more than its capacity.
#[derive(Clone, Debug)]
pub struct Problem {
    pub(crate) network: Network,
    pub(crate) units: Vec<Unit>,
    pub(crate) capacity: u64,
    /// How many brokers may hold copies.
    pub(crate) stores: usize,
    /// The brokers that those may be, in order.
    pub(crate) candidates: Vec<usize>,
    /// The fewest copies that a unit may have.
    pub(crate) copies: usize,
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
        let is_valid = |unit: &Unit| {
            let has_rates = unit.rates.len() == brokers && unit.rates.iter().all(|r| *r >= 0.0);
            // So that no cost overflows either.
            unit.size > 0 && has_rates && (unit.rate() * MOST_PAIRS as f64).is_finite()
        };
        if let Some(bad) = units.iter().position(|unit| !is_valid(unit)) {
            return Err(PlanError::BadUnit(bad));
        }
        let stores = stores.map_or(brokers, |stores| stores.min(brokers));
        let candidates = (0..brokers).collect();
        Self { network, units, capacity, stores, candidates, copies: 1 }.checked()
    }

    /// Lets only these brokers hold copies.
    ///
    /// # Errors
    ///
    /// If one is not in the network, or they have too little room.
    pub fn with_sites(self, sites: &[usize]) -> Result<Self, PlanError> {
        if let Some(&unknown) = sites.iter().find(|&&site| site >= self.brokers()) {
            return Err(PlanError::BadSite(unknown));
        }
        let candidates =
            Vec::from_iter((0..self.brokers()).filter(|broker| sites.contains(broker)));
        Self { stores: self.stores.min(candidates.len()), candidates, ..self }.checked()
    }

    /// Gives every unit at least so many copies, each at another broker. Zero counts as one.
    ///
    /// # Errors
    ///
    /// If there are too few stores or too little room for that.
    pub fn with_copies(self, copies: usize) -> Result<Self, PlanError> {
        Self { copies: copies.max(1), ..self }.checked()
    }

    fn checked(self) -> Result<Self, PlanError> {
        let Self { stores, capacity, copies, .. } = self;
        let one_each = self.units.iter().map(|unit| u64::from(unit.size)).sum::<u64>();
        let needed = one_each.saturating_mul(copies as u64);
        match needed <= capacity.saturating_mul(stores as u64) {
            _ if copies > stores.max(1) => Err(PlanError::TooFewStores { copies, stores }),
            false if copies == 1 => Err(PlanError::NoRoom { needed, stores, capacity }),
            false => {
                Err(PlanError::NoRoomForCopies { copies, needed, room: capacity * stores as u64 })
            }
            true => Ok(Self { capacity: capacity.min(one_each), ..self }),
        }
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

    /// The units, from the most requested to the least.
    pub(crate) fn by_rate(&self) -> Vec<usize> {
        descending(&Vec::from_iter(self.units.iter().map(Unit::rate)))
    }
}

/// The indexes of `values`, from that of the greatest to that of the least. Ties keep their order.
pub(crate) fn descending(values: &[f64]) -> Vec<usize> {
    let mut indexes = Vec::from_iter(0..values.len());
    indexes.sort_by(|&a, &b| values[b].total_cmp(&values[a]));
    indexes
}
