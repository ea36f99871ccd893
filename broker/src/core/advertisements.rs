//! The advertisement table (thesis 3.3): for each filter that is stored anywhere, the nearest stores.
//!
//! Advertisements travel in link states, so this follows from the overlay alone. When a store goes,
//! or a path to it does, the next nearest takes over with no word from anyone.

use std::collections::BTreeMap;

use eddy_filter::Filter;
use eddy_protocol::BrokerId;
use eddy_protocol::frame::Advertisement;

/// Stores sort by how good they are to ask.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Offer {
    pub is_filling: bool,
    pub distance: u64,
    pub broker: BrokerId,
}

struct Entry {
    filter: Filter,
    offers: Vec<Offer>,
    /// Counts choices, so that stores which tie take turns.
    turn: usize,
}

#[derive(Default)]
pub(super) struct Advertisements(BTreeMap<String, Entry>);

impl Advertisements {
    /// Takes in all that the brokers within reach advertise, each with its distance.
    pub fn replace<'a>(&mut self, all: impl Iterator<Item = (BrokerId, u64, &'a Advertisement)>) {
        self.0.values_mut().for_each(|entry| entry.offers.clear());
        for (broker, distance, Advertisement { filter: text, is_filling }) in all {
            if !self.0.contains_key(text)
                && let Ok(filter) = Filter::parse_with(text, eddy_filter::Limits::WIDEST)
            {
                self.0.insert(text.clone(), Entry { filter, offers: Vec::new(), turn: 0 });
            }
            if let Some(entry) = self.0.get_mut(text) {
                entry.offers.push(Offer { is_filling: *is_filling, distance, broker });
            }
        }
        self.0.values_mut().for_each(|entry| entry.offers.sort_unstable());
        self.0.retain(|_, entry| !entry.offers.is_empty());
    }

    pub fn filters(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// The stored filters that overlap one: first those that cover it, and then the nearest.
    pub fn overlapping(&self, filter: &Filter) -> Vec<String> {
        let mut found: Vec<_> =
            self.0.iter().filter(|(_, entry)| entry.filter.overlaps(filter)).collect();
        found.sort_by_cached_key(|(_, entry)| {
            (!entry.filter.covers(filter), entry.offers[0].distance)
        });
        found.into_iter().map(|(text, _)| text.clone()).collect()
    }

    /// The best stores of a filter, which are all as good as each other.
    pub fn nearest(&self, filter: &str, except: Option<BrokerId>) -> Vec<Offer> {
        let offers = self.0.get(filter).into_iter().flat_map(|entry| &entry.offers);
        let offers = offers.filter(|offer| Some(offer.broker) != except);
        let best = offers.clone().next().map(|best| (best.is_filling, best.distance));
        offers
            .take_while(|offer| Some((offer.is_filling, offer.distance)) == best)
            .copied()
            .collect()
    }

    /// The one of those whose turn it is.
    pub fn choose(&mut self, filter: &str, except: Option<BrokerId>) -> Option<BrokerId> {
        let nearest = self.nearest(filter, except);
        let entry = self.0.get_mut(filter)?;
        entry.turn = entry.turn.wrapping_add(1);
        Some(nearest[entry.turn.checked_rem(nearest.len())?].broker)
    }
}
