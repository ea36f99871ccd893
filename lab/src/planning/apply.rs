//! Making a running overlay's stores those of a plan. Every new copy is filled before any old one goes.

use std::collections::BTreeMap;

use eddy_client::{Client, Filter, Store};
use eddy_deploy::topology::Topology;
use eddy_filter::Limits;
use futures_util::future::try_join_all;

use super::names::Spellings;

/// What [`apply`] has done.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Applied {
    /// Stores that were not there before.
    pub added: usize,
    /// Stores of planned items, at brokers where the plan has none.
    pub removed: usize,
    /// The broker and filter of each store that the plan drops, but that was kept because it has
    /// more items than any planned copy.
    pub kept: Vec<(String, String)>,
    /// Whether a broker has a cache manager. Then nothing is removed, since a manager may be counting
    /// on any copy; they give up what is over their capacity.
    pub is_managed: bool,
}

/// Why a plan was not carried out, or not to its end. It is safe to apply it again.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ApplyError {
    /// The plan has stores for a broker that no client is at. Nothing has been changed.
    #[error("the plan has stores for {0:?}, but none of the addresses is that broker's")]
    NoAddress(String),
    /// A broker has failed or refused.
    #[error("at {0:?}: {1}")]
    Broker(String, Box<eddy_client::Error>),
}

/// `placement` has each node's items, as places in `filters`, and there is a client at each broker.
/// Stores with other filters are left alone.
///
/// # Errors
///
/// If a broker of the plan has no client, or one fails or refuses.
pub async fn apply(
    topology: &Topology,
    filters: &[Filter],
    placement: &[Vec<usize>],
    clients: &[Client],
) -> Result<Applied, ApplyError> {
    let filters = &respell(filters, clients).await?;
    let brokers = clients.iter().map(|client| (client.broker_name(), (client, Vec::new())));
    let mut brokers = BTreeMap::from_iter(brokers);
    for (node, items) in topology.nodes().iter().zip(placement).filter(|(_, all)| !all.is_empty()) {
        let missing = || ApplyError::NoAddress(node.name.clone());
        let (_, planned) = brokers.get_mut(&node.name).ok_or_else(missing)?;
        planned.extend(items.iter().map(|&item| &filters[item]));
    }
    let brokers = brokers.into_values().map(|(client, planned)| Broker { client, planned });
    let brokers = Vec::from_iter(brokers);

    let added = try_join_all(brokers.iter().map(Broker::add_planned)).await?.into_iter().sum();
    let mut applied = Applied { added, ..Applied::default() };
    for broker in &brokers {
        if check(broker.client, broker.client.status().await)?.manager.is_some() {
            return Ok(Applied { is_managed: true, ..applied });
        }
    }
    // The old copies are counted first, so that items which come meanwhile favour the new ones.
    let count = || try_join_all(brokers.iter().map(|broker| broker.count(filters)));
    let (before, after) = (count().await?, count().await?);
    for (broker, stores) in brokers.iter().zip(before) {
        for (item, filter) in filters.iter().enumerate() {
            if stores[item].is_none() || broker.planned.contains(&filter) {
                continue;
            }
            let mut copies =
                brokers.iter().zip(&after).filter(|(b, _)| b.planned.contains(&filter));
            if copies.any(|(_, copy)| copy[item] >= stores[item]) {
                check(broker.client, broker.client.remove_store(filter).await)?;
                applied.removed += 1;
            } else {
                applied.kept.push((broker.client.broker_name(), filter.text().into()));
            }
        }
    }
    Ok(applied)
}

/// Brokers take stores for copies of each other only if their filters are spelled alike. So a filter
/// that is stored already keeps the spelling that it has there.
async fn respell(filters: &[Filter], clients: &[Client]) -> Result<Vec<Filter>, ApplyError> {
    let mut spellings = Spellings::default();
    for client in clients {
        for (stored, _) in stores(client).await? {
            spellings.number(&stored);
        }
    }
    Ok(filters.iter().map(|filter| spellings.first(filter)).collect())
}

struct Broker<'a> {
    client: &'a Client,
    planned: Vec<&'a Filter>,
}

impl Broker<'_> {
    /// Adds the planned stores and waits for their backfill. Returns how many are new.
    async fn add_planned(&self) -> Result<usize, ApplyError> {
        let before = stores(self.client).await?.len();
        for &filter in &self.planned {
            check(self.client, self.client.add_store(Store::new(filter)).await)?;
        }
        Ok(stores(self.client).await?.len().saturating_sub(before))
    }

    /// For each filter, how many items its store here has, if there is one.
    async fn count(&self, filters: &[Filter]) -> Result<Vec<Option<u64>>, ApplyError> {
        let stores = stores(self.client).await?;
        let store_of = |filter| stores.iter().find(|(stored, _)| stored.is_equivalent(filter));
        Ok(filters.iter().map(|filter| Some(store_of(filter)?.1)).collect())
    }
}

/// Each store's filter at a broker, and how many items it has.
async fn stores(client: &Client) -> Result<Vec<(Filter, u64)>, ApplyError> {
    let stores = check(client, client.status().await)?.stores.into_iter();
    let parse = |text: &str| Filter::parse_with(text, Limits::WIDEST).ok();
    Ok(stores.filter_map(|store| Some((parse(&store.filter)?, store.items))).collect())
}

fn check<T>(client: &Client, result: eddy_client::Result<T>) -> Result<T, ApplyError> {
    result.map_err(|error| ApplyError::Broker(client.broker_name(), error.into()))
}
