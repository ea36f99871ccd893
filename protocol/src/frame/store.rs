//! Messages about stores. A *store* is a permanent subscription at a broker, which keeps the
//! matching items and is advertised to the overlay.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::BrokerId;

/// What a store keeps. A limit that is not given is the broker's own `store.*` setting.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StoreSpec {
    /// The filter's text. It also names the store: a broker has one for each text.
    pub filter: String,
    /// The most bytes of items.
    pub size: Option<u64>,
    /// The most items.
    pub items: Option<u64>,
    /// How long after their acceptance items are kept.
    pub age: Option<Duration>,
}

/// A change to a broker's stores.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum StoreChange {
    /// Adds a store, or sets the limits of the one with that filter.
    Add(StoreSpec),
    /// Removes the store with this filter, and its items.
    Remove(String),
}

/// The entry in a broker's link state that announces one of its stores.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Advertisement {
    /// The store's filter.
    pub filter: String,
    /// Whether the store is backfilling or migrating away, so that requests should prefer any other
    /// store of the filter.
    pub is_filling: bool,
}

/// The path that a request is to take to one store, chosen by the broker that sends it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SourceRoute {
    /// The brokers that are still to come, the store's own last.
    pub route: Vec<BrokerId>,
    /// The store's filter.
    pub store: String,
}
