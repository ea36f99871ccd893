//! Reading every table into one report.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::BrokerId;
use eddy_protocol::frame::ToClient;
use eddy_protocol::status::{
    AdvertisementStatus, CacheStatus, JournalStatus, LinkStatus, ManagerStatus, SessionsStatus,
    Status, StoreStatus,
};

use crate::core::connections::Lane;
use crate::core::stores::{Fill, Store};
use crate::core::{ConnectionId, Core};

impl Core {
    /// The broker's links, tables and cache, and the overlay as it sees it.
    pub fn status(&self) -> Status {
        let tree = self.overlay.tree();
        let name =
            |id: BrokerId| self.overlay.state(id).map(|s| s.name.clone()).unwrap_or_default();
        let mut brokers: Vec<_> = tree.members().map(name).collect();
        let mut branches: Vec<_> = tree.links().map(|(up, down)| (name(up), name(down))).collect();
        brokers.sort();
        branches.sort();
        let (buffered_items, buffered_bytes) = self.cache.buffer_size();
        let advertisements = self.advertisements.filters().map(|filter| {
            let nearest = self.advertisements.nearest(filter, None);
            let mut stores: Vec<_> = nearest.iter().map(|offer| name(offer.broker)).collect();
            stores.sort();
            AdvertisementStatus { filter: filter.into(), stores, distance: nearest[0].distance }
        });
        Status {
            name: self.settings.name.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: self.now.moment.since(self.started).as_secs(),
            brokers,
            root: name(tree.root()),
            tree: branches,
            subscriptions: self.subscriptions.local.len().saturating_sub(self.stores.all.len()),
            pending_requests: self.requests.len(),
            items_accepted: self.items_accepted,
            duplicates_dropped: self.duplicates_dropped,
            requests: self.requests.tally,
            cache: CacheStatus {
                items: self.cache.len(),
                bytes: self.cache.bytes(),
                policy: self.settings.cache_policy(),
                examined: self.cache.examined(),
                unindexed: self.cache.unindexed(),
                buffered_items,
                buffered_bytes,
            },
            journal: JournalStatus { items: self.journal.items(), bytes: self.journal.bytes() },
            pending_repairs: self.repairs.len(),
            origins: self.origins.len(),
            sessions: self.sessions_status(),
            stores: self.stores.all.values().map(|store| self.store_status(store)).collect(),
            advertisements: advertisements.collect(),
            durable: self.is_durable(),
            disk_error: self.commits.failure.as_ref().map(|(cause, _)| cause.clone()),
            refusals: self.refusals.by_name(),
            links: self.link_statuses(),
            manager: self.is_manager().then(|| ManagerStatus {
                algorithm: self.settings.manager_algorithm().into(),
                capacity: self.settings.manager.capacity as u64,
                used: self.slots_taken(),
                managers: self.management.managers().count(),
                chair: self.management.managers().next().map(name).unwrap_or_default(),
                moving: self.management.current.is_some(),
                fetched: self.management.fetched,
                dropped: self.management.dropped,
            }),
            routes: self.settings.routing.is_cache_aware.then(|| self.routes.status()),
        }
    }

    pub(super) fn send_status(&mut self, to: ConnectionId) {
        if let Err(reason) = self.check_right(to, |user| user.status, "read the status") {
            return self.connections.send(to, ToClient::NoStatus(reason));
        }
        let mut status = self.status();
        status.sessions.attached -= 1;
        let json = serde_json::to_string(&status).expect("a status is plain data");
        self.connections.send(to, ToClient::Status(json));
    }

    pub(super) fn send_demand(&mut self, to: ConnectionId, number: u64) {
        let json = self.check_right(to, |user| user.status, "read the demand").map(|()| {
            let rates = self.demand.rates(self.started, self.now.moment);
            serde_json::to_string(&rates).expect("rates are plain data")
        });
        self.connections.send(to, ToClient::Demand(number, json));
    }

    fn store_status(&self, store: &Store) -> StoreStatus {
        let limits = store.limits(&self.settings);
        StoreStatus {
            filter: store.filter.text().into(),
            items: store.extent.numbers.end - store.extent.numbers.start,
            bytes: store.extent.bytes,
            max_bytes: limits.bytes,
            max_items: limits.items.filter(|&items| items < u64::MAX),
            max_age_seconds: limits
                .age
                .filter(|&age| age < Duration::MAX)
                .map(|age| age.as_secs_f64()),
            filling: store.fill != Fill::Done,
            gaps: store.row.gaps,
            requests: store.requests,
            examined: store.examined,
        }
    }

    fn sessions_status(&self) -> SessionsStatus {
        let connections = || self.sessions.iter().filter_map(|(_, session)| session.connection);
        let attached = || connections().filter(|&id| !self.connections.is_internal(id));
        SessionsStatus {
            attached: attached().count(),
            detached: self.sessions.detached(),
            lagging: attached().filter(|&id| !self.connections.is_pacing(id)).count(),
            queued_batches: self.sessions.iter().map(|(_, s)| s.backlog.piece_count()).sum(),
            queued_bytes: self.sessions.iter().map(|(_, session)| session.backlog.bytes()).sum(),
        }
    }

    /// One entry for each peer, by name: links that were up, peers being dialled, links that are up.
    fn link_statuses(&self) -> Vec<LinkStatus> {
        let mut links = BTreeMap::<&String, LinkStatus>::new();
        for (name, link) in self.links.down() {
            let error = Some(link.reason.to_string());
            links
                .insert(name, LinkStatus { traffic: link.traffic, error, ..LinkStatus::default() });
        }
        for target in self.dialer.targets() {
            let name = match &target.reached {
                Some((id, _)) if *id == self.id => continue,
                Some((_, name)) => name,
                None => &target.address,
            };
            links.entry(name).or_default().error = target.error.as_ref().map(ToString::to_string);
        }
        for (connection, link) in self.links.up() {
            let (filters_wanted, filters_sent, filters_received) =
                self.subscriptions.counts(connection);
            let status = LinkStatus {
                up: true,
                tree: self.subscriptions.is_in_tree(connection),
                filters_wanted,
                filters_sent,
                filters_received,
                queued_bytes: self.connections.queued_bytes(connection, Lane::Live),
                traffic: link.traffic,
                ..LinkStatus::default()
            };
            links.insert(&link.name, status);
        }
        links.into_iter().map(|(name, link)| LinkStatus { peer: name.clone(), ..link }).collect()
    }
}
