//! The stores that a request could ask, and what each is meant to keep.

use eddy_filter::Filter;
use eddy_protocol::frame::Holding;
use eddy_protocol::{BrokerId, Coverage, FilterDigest, Moment, latest};

use super::{Plan, Reply};
use crate::core::requests::RequestsMut;
use crate::core::subscriptions::parse_peer_filter;

/// The known stores of one filter, from the best to ask.
pub struct Group {
    pub filter: Filter,
    pub stores: Vec<KnownStore>,
}

pub struct KnownStore {
    pub broker: BrokerId,
    /// Its broker's name, if that is out of reach.
    pub absent: Option<String>,
}

impl RequestsMut<'_> {
    /// The stored filters that overlap one: first those that cover it, and then the nearest.
    pub(super) fn groups(&self, filter: &Filter) -> Vec<Group> {
        let advertisements = &self.requests.advertisements;
        let group = |text: String| {
            let stores = advertisements
                .offers(&text)
                .iter()
                .map(|offer| KnownStore { broker: offer.broker, absent: None });
            Some(Group {
                filter: advertisements.filter(FilterDigest::of(&text))?.clone(),
                stores: stores.collect(),
            })
        };
        let mut groups =
            Vec::from_iter(advertisements.overlapping(filter).into_iter().filter_map(group));
        for (identity, stores) in self.holders.absent() {
            for stored in stores.iter().filter_map(|text| parse_peer_filter(text).ok()) {
                let store =
                    KnownStore { broker: identity.origin, absent: Some(identity.name.clone()) };
                match groups.iter_mut().find(|group| group.filter.text() == stored.text()) {
                    Some(group) => group.stores.push(store),
                    None if stored.overlaps(filter) => {
                        groups.push(Group { filter: stored, stores: vec![store] })
                    }
                    None => {}
                }
            }
        }
        // A last-value store has the answer to a request for last values ready. Any other has to be read through.
        groups.sort_by_cached_key(|group| {
            !(latest::split(group.filter.text()).is_some() && group.filter.covers(filter))
        });
        groups
    }

    /// The latest word on what a store has, and when that store was created.
    pub(super) fn holding_of<'a>(
        &'a self,
        plan: &'a Plan,
        broker: BrokerId,
        stored: &Filter,
    ) -> Option<(&'a Holding, Moment)> {
        let mut visits = plan
            .visits
            .iter()
            .rev()
            .filter(|one| one.broker == broker && one.store.as_deref() == Some(stored.text()));
        let replied = visits.find_map(|visit| match &visit.reply {
            Reply::Held(holding) => Some((&**holding, self.context.now.moment - holding.age)),
            _ => None,
        });
        let mut stated = self.holders.at(broker).filter(|one| one.holding.filter == stored.text());
        replied.or_else(|| stated.next().map(|one| (one.holding, one.created)))
    }

    /// All that the answer could need: what this broker had heard of, and what stores are known to have.
    pub(super) fn wanted(&self, plan: &Plan, groups: &[Group]) -> Coverage {
        let mut wanted = plan.extent();
        for Group { filter, stores } in groups {
            for (holding, _) in
                stores.iter().filter_map(|one| self.holding_of(plan, one.broker, filter))
            {
                wanted.unplaced.extend(&holding.held.unplaced);
                // A store may know of items that this broker has not heard of. Those count only if they cannot
                // be newer than the call: their origin is absent or unknown here. A history needs none of them,
                // since its subscription gets whatever lies beyond its start.
                let is_unheard = |origin| {
                    plan.history.is_none()
                        && (plan.stood.of(origin).is_empty()
                            || !self.overlay.tree().contains(origin))
                };
                wanted.add(&holding.held.of_origins(is_unheard));
                wanted.add(&holding.holes.of_origins(is_unheard));
            }
        }
        wanted
    }

    /// The part of `lacking` that a store is meant to keep: what it has, what it knows itself to lack, and
    /// whatever it has not yet heard of that was accepted since it was created. A store that has made no
    /// statement in this broker's run may have any of it.
    pub(super) fn meant_for(
        &self,
        plan: &Plan,
        broker: BrokerId,
        stored: &Filter,
        lacking: &Coverage,
    ) -> Coverage {
        let Some((Holding { held, holes, excused, .. }, created)) =
            self.holding_of(plan, broker, stored)
        else {
            return lacking.clone();
        };
        let origins = self.journal.origins();
        let is_expected = |id| {
            origins.get(id).is_some_and(|origin| {
                self.overlay.tree().contains(id)
                    || origin.absent_since().is_none_or(|since| {
                        origin.was_seen_after(created)
                            && !self.holders.is_forgotten(self.context, &origins.name_of(id), since)
                    })
            })
        };
        plan.extent()
            .of_origins(is_expected)
            .without(excused)
            .union(held)
            .union(holes)
            .intersection(lacking)
    }
}
