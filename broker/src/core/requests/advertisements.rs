//! The advertisement table (thesis 3.3): for each filter that is stored anywhere, the nearest stores.
//!
//! Advertisements travel in link states, so this follows from the overlay alone. When a store goes,
//! or a path to it does, the next nearest takes over without any further message.

use std::collections::{BTreeMap, BTreeSet};

use eddy_filter::{Filter, FilterIndex};
use eddy_protocol::frame::Advertisement;
use eddy_protocol::{BrokerId, FilterDigest};

/// One broker's store of a filter. The best one to ask sorts first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offer {
    pub is_filling: bool,
    pub distance: u64,
    pub broker: BrokerId,
}

struct Entry {
    digest: FilterDigest,
    offers: Vec<Offer>,
    /// Counts choices, so that stores which tie take turns.
    turn: usize,
}

#[derive(Default)]
pub struct Advertisements {
    entries: BTreeMap<String, Entry>,
    index: FilterIndex<FilterDigest>,
}

impl Advertisements {
    /// Takes in all that the brokers within reach advertise, each with its distance.
    pub fn replace<'a>(&mut self, all: impl Iterator<Item = (BrokerId, u64, &'a Advertisement)>) {
        self.entries.values_mut().for_each(|entry| entry.offers.clear());
        for (broker, distance, Advertisement { filter: text, is_filling }) in all {
            let offer = Offer { is_filling: *is_filling, distance, broker };
            if let Some(entry) = self.entries.get_mut(text) {
                entry.offers.push(offer);
            } else if let Ok(filter) = Filter::parse_with(text, eddy_filter::Limits::WIDEST) {
                let digest = FilterDigest::of(text);
                self.entries.insert(text.clone(), Entry { digest, offers: vec![offer], turn: 0 });
                self.index.insert(digest, filter);
            }
        }
        self.entries.values_mut().for_each(|entry| entry.offers.sort_unstable());
        for (_, gone) in self.entries.extract_if(.., |_, entry| entry.offers.is_empty()) {
            self.index.remove(gone.digest);
        }
    }

    pub fn filters(&self) -> impl Iterator<Item = &str> {
        self.entries.keys().map(String::as_str)
    }

    pub fn filter(&self, digest: FilterDigest) -> Option<&Filter> {
        self.index.get(digest)
    }

    /// The stores of a filter, from the best to ask.
    pub fn offers(&self, filter: &str) -> &[Offer] {
        self.entries.get(filter).map_or(&[], |entry| &entry.offers)
    }

    /// The brokers whose stores of a filter are neither backfilling nor migrating, nearest first.
    pub fn ready(&self, digest: FilterDigest) -> impl Iterator<Item = BrokerId> {
        let offers = self.filter(digest).into_iter().flat_map(|filter| self.offers(filter.text()));
        offers.take_while(|offer| !offer.is_filling).map(|offer| offer.broker)
    }

    /// The stored filters that overlap one: first those that cover it, and then the nearest.
    pub fn overlapping(&self, filter: &Filter) -> Vec<String> {
        let ranked = self.index.overlapping(filter).into_iter().filter_map(|digest| {
            let stored = self.filter(digest)?;
            let distance = self.offers(stored.text()).first()?.distance;
            Some((!stored.covers(filter), distance, stored.text()))
        });
        BTreeSet::from_iter(ranked).into_iter().map(|(.., text)| text.into()).collect()
    }

    /// The best stores of a filter, which are all as good as each other.
    pub fn nearest(&self, filter: &str, except: Option<BrokerId>) -> Vec<Offer> {
        let offers = self.offers(filter).iter().filter(|offer| Some(offer.broker) != except);
        let best = offers.clone().next().map(|best| (best.is_filling, best.distance));
        offers
            .take_while(|offer| Some((offer.is_filling, offer.distance)) == best)
            .copied()
            .collect()
    }

    /// Picks one of the [`nearest`](Self::nearest) stores, taking them in turn.
    pub fn choose(&mut self, filter: &str, except: Option<BrokerId>) -> Option<BrokerId> {
        let nearest = self.nearest(filter, except);
        let entry = self.entries.get_mut(filter)?;
        entry.turn = entry.turn.wrapping_add(1);
        Some(nearest[entry.turn.checked_rem(nearest.len())?].broker)
    }
}
