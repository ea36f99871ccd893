//! The ways in which planning can fail.

use crate::limits::{MOST_BROKERS, MOST_PAIRS};

/// Why there is no plan.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PlanError {
    /// There are no brokers, or too many.
    #[error("a plan takes 1 to {} brokers, not {}", MOST_BROKERS, .0)]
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
    /// The copies that each unit must have are more than there is room for.
    #[error(
        "{copies} copies of each item take room for {needed}, but the stores have room for only {room}"
    )]
    NoRoomForCopies {
        /// How many each unit must have.
        copies: usize,
        /// Their sizes together.
        needed: u64,
        /// The room at all stores together.
        room: u64,
    },
    /// Each copy of a unit needs a broker of its own.
    #[error("{copies} copies of each item need as many stores, but there may be only {stores}")]
    TooFewStores {
        /// How many each unit must have.
        copies: usize,
        /// How many brokers may hold copies.
        stores: usize,
    },
    /// The network has no broker with this number.
    #[error("there is no broker {0} to be a site")]
    BadSite(usize),
    /// There is room in all, but it was not found in pieces of the right sizes.
    #[error("the items' sizes do not pack into stores with a capacity of {0}; raise the capacity")]
    DoesNotPack(u64),
}
