//! Stores: brokers that subscribe for good, keep what matches, and say so.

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
    /// How long after their publication items are kept.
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

/// A broker's word, in its link state, that it has a store.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Advertisement {
    /// The store's filter.
    pub filter: String,
    /// Whether it is still filling itself, so that any other store of the filter is better.
    pub is_filling: bool,
}

/// The way to one store.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SourceRoute {
    /// The brokers that are still to come, the store's own last.
    pub route: Vec<BrokerId>,
    /// The store's filter.
    pub store: String,
}
