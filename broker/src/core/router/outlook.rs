//! From the managers' reports and the advertisements, to the change that this one would make.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use eddy_filter::Filter;
use eddy_placement::{Holding, Manager, Outlook};
use eddy_protocol::frame::{Keeping, Replica};
use eddy_protocol::{BrokerId, FilterDigest, Moment};

use crate::core::Core;
use crate::core::disk::StoreId;
use crate::core::management::Source;
use crate::core::overlay::Map;

pub(super) struct Change {
    pub gain: f32,
    pub coming: Vec<Wanted>,
    /// From the least worth.
    pub going: Vec<StoreId>,
}

/// A copy to fetch. It is to keep whatever any of the others would.
pub(super) struct Wanted {
    pub filter: Filter,
    pub keeping: Keeping,
    pub source: Source,
    /// Those that the source has yet to fill from, and so this copy too.
    pub awaited: Vec<BrokerId>,
}

/// All the copies of one filter together.
#[derive(Clone, Copy)]
struct Unit {
    bytes: u64,
    keeping: Keeping,
    since: Moment,
    own: Option<StoreId>,
}

impl Core {
    pub(super) fn best_change(&mut self) -> Option<Change> {
        let (settings, life) = (&self.settings.manager, self.now.moment.since(self.started));
        // A manager that has just started is yet to hear from the others.
        let manner =
            settings.algorithm.filter(|_| life > settings.interval && self.is_accepting())?;
        self.overlay.draw_map();
        let (map, units) = (self.overlay.map()?, self.units());
        let manager = Manager {
            manner,
            broker: map.number(self.id)?,
            capacity: settings.capacity as u64,
            margin: f64::from(settings.margin_percent) / 100.0,
            seconds: self.management.requests.seconds(life),
        };
        let outlooks = self.outlooks(map, &units);
        let replacement = manager.propose(&map.atlas, &outlooks)?;

        let wanted = |&place: &usize| {
            let (digest, Unit { keeping, since, .. }) = units[place];
            let filter = self.advertisements.filter(digest)?.clone();
            let (broker, copy) = self.largest_copy(digest)?;
            let source = Source { broker, since, is_filled: copy.is_filled };
            Some(Wanted { filter, keeping, source, awaited: copy.awaited.clone() })
        };
        let coming = Vec::from_iter(replacement.coming.iter().filter_map(wanted));
        let going = replacement.going.iter().filter_map(|&place| units[place].1.own).collect();
        Some(Change { gain: replacement.gain, coming, going })
    }

    /// Of several, the nearest. A smaller one has lower limits, or has missed items.
    fn largest_copy(&self, filter: FilterDigest) -> Option<(BrokerId, &Replica)> {
        self.other_copies(filter).min_by_key(|(_, copy)| Reverse(copy.bytes))
    }

    /// The copies at other managers that are ready, from the nearest.
    pub(super) fn other_copies(
        &self,
        filter: FilterDigest,
    ) -> impl Iterator<Item = (BrokerId, &Replica)> {
        self.advertisements.ready(filter).filter(|&at| at != self.id).filter_map(move |broker| {
            let replicas = &self.management.stocks.get(broker)?.replicas;
            Some((broker, replicas.iter().find(|copy| copy.filter == filter)?))
        })
    }

    /// The filters that this broker's manager has a copy of, or could fetch, in ascending order.
    fn units(&self) -> Vec<(FilterDigest, Unit)> {
        let mut units = BTreeMap::<FilterDigest, Unit>::new();
        let own = Vec::from_iter(self.stores.all.values().map(|store| self.replica(store)));
        for replica in self.management.replicas().chain(&own) {
            let (bytes, keeping) = (replica.bytes, replica.keeping);
            let since = self.now.moment - replica.standing;
            let unit =
                units.entry(replica.filter).or_insert(Unit { bytes, keeping, since, own: None });
            (unit.bytes, unit.since) = (unit.bytes.max(bytes), unit.since.min(since));
            unit.keeping = unit.keeping.widest(keeping);
        }
        for (&id, store) in &self.stores.all {
            match units.get_mut(&store.digest).filter(|_| store.is_managed()) {
                Some(unit) => (unit.own, unit.bytes) = (Some(id), store.extent.bytes),
                None => _ = units.remove(&store.digest),
            }
        }
        units.retain(|&digest, unit| unit.own.is_some() || self.may_fetch(digest));
        units.into_iter().collect()
    }

    /// A broker has one store for a filter, however that is spelled.
    fn may_fetch(&self, digest: FilterDigest) -> bool {
        let is_new = |filter| self.stores.of(filter).is_none();
        !self.management.setbacks.is_paused(digest, self.now.moment)
            && self.other_copies(digest).next().is_some()
            && self.advertisements.filter(digest).is_some_and(is_new)
    }

    fn outlooks(&self, map: &Map, units: &[(FilterDigest, Unit)]) -> Vec<Outlook> {
        let outlook = |(digest, unit): &(FilterDigest, Unit)| {
            let elsewhere = self.advertisements.ready(*digest).filter(|&broker| broker != self.id);
            let may_go = |id| {
                !self.management.setbacks.is_paused(*digest, self.now.moment)
                    && self.heir(id).is_some()
            };
            Outlook {
                size: self.slots(unit.bytes),
                rates: Vec::new(),
                elsewhere: elsewhere.filter_map(|broker| map.number(broker)).collect(),
                here: match unit.own {
                    None => Holding::Absent,
                    Some(id) if may_go(id) => Holding::Movable,
                    Some(_) => Holding::Fixed,
                },
            }
        };
        let mut outlooks = Vec::from_iter(units.iter().map(outlook));
        for (&broker, rates) in &self.management.demands {
            let Some(asker) = map.number(broker) else { continue };
            for (digest, rate) in rates.iter().filter(|(_, rate)| rate.is_normal() && *rate > 0.0) {
                if let Ok(place) = units.binary_search_by_key(digest, |(digest, _)| *digest) {
                    outlooks[place].rates.push((asker, (*rate).into()));
                }
            }
        }
        outlooks
    }

    pub(super) fn slots_taken(&self) -> u64 {
        let managed = self.stores.all.values().filter(|store| store.is_managed());
        managed.map(|store| self.slots(store.extent.bytes)).sum()
    }

    fn slots(&self, bytes: u64) -> u64 {
        let slot = self.settings.manager.slot_bytes.unwrap_or(self.settings.default_store_bytes());
        bytes.div_ceil(slot.max(1)).clamp(1, u32::MAX.into())
    }
}
