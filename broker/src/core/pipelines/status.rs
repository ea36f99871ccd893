//! Reading every subsystem into a status.

use std::time::Duration;

use eddy_protocol::frame::ToClient;
use eddy_protocol::status::{CertificateDetails, Details, DiskDetails, LinkStatus, Status};

use crate::core::Core;
use crate::core::ids::ConnectionId;
use crate::core::transport::Lane;

impl Core {
    /// The broker's links, tables and cache, and the overlay as it sees it.
    pub fn status(&self) -> Status {
        let Self { context, overlay, requests, stores, .. } = self;
        let (settings, tree, name) = (&context.settings, overlay.tree(), |id| overlay.name_of(id));
        let mut brokers: Vec<_> = tree.members().map(name).collect();
        let mut tree_links: Vec<_> =
            tree.links().map(|(up, down)| (name(up), name(down))).collect();
        brokers.sort();
        tree_links.sort();
        Status {
            name: settings.name.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: context.now.moment.since(context.started).as_secs(),
            brokers,
            root: name(tree.root()),
            tree: tree_links,
            subscriptions: self.subscriptions.local().len().saturating_sub(stores.len()),
            pending_requests: requests.pending_count(),
            items_accepted: self.journal.items_accepted(),
            duplicates_dropped: requests.duplicates_dropped(),
            requests: requests.tally(),
            cache: self.cache.status(settings),
            journal: self.journal.status(),
            pending_repairs: self.delivery.pending_repairs(),
            origins: self.journal.origins().len(),
            sessions: self.delivery.status(&self.transport),
            stores: stores.iter().map(|(_, store)| store.status(settings)).collect(),
            advertisements: requests.advertisement_statuses(overlay),
            durable: context.is_durable(),
            disk_error: self.journal.commits().last_failure().map(String::from),
            refusals: self.transport.refusal_counts(),
            links: overlay.link_statuses(|link| self.link_status(link)),
            manager: context.is_manager().then(|| self.replicas.status(context, overlay, stores)),
            routes: settings.routing.is_cache_aware.then(|| requests.routes_status()),
        }
    }

    /// The parts of the status that [`Status`] has no fields for.
    pub fn details(&self) -> Details {
        let mut details = Details::default();
        details.stores = self.stores.iter().map(|(_, store)| store.details()).collect();
        details.absent = self.holders.absent_statuses(self.context.now.moment);
        details
            .absent
            .iter_mut()
            .for_each(|broker| broker.groups = self.groups.names_at(&broker.name));
        details.copies = self.journal.copy_details(&self.overlay);
        details.links = self.overlay.link_details(&self.transport);
        for (link, status) in
            details.links.iter_mut().zip(self.overlay.link_statuses(|_| LinkStatus::default()))
        {
            link.file_bytes_sent = self.files.bytes_sent_to(&status.peer);
        }
        details.files = self.files.details(&self.context);
        details.costly_sessions = self.subscriptions.local().costly_count(self.context.now.moment);
        details.carried = self.carrying.details();
        details.groups = self.groups.statuses(&self.context, &self.stores);
        (details.late_items, details.retractions) =
            (self.context.deadlines.dropped(), self.journal.retractions().set().all().len());
        details.shared_requests = self.requests.shared();
        details.behind_seconds =
            self.delivery.longest_wait(&self.transport, self.context.now.moment).as_secs();
        (details.gaps_sent, details.incomplete_answers) =
            (self.delivery.gaps_sent(), self.requests.incomplete_answers());
        (details.wills, details.disk, details.certificate) =
            (self.wills.len(), self.context.disk, self.context.certificate);
        details.routing_seconds = self.context.routing_time.as_secs_f64();
        let least = self.context.settings.manager.copies;
        let is_short = |digest| self.requests.advertisements().ready(digest).count() < least;
        let stores = self.stores.iter().filter(|_| least > 1 && self.context.is_manager());
        details.short_of_copies = stores.filter(|(_, store)| is_short(store.digest())).count();
        details.window_bytes =
            self.context.settings.flow.memory_bytes - self.transport.window_memory().free();
        details
    }

    /// Sets the parts of the details that only the driver knows.
    pub(crate) fn describe_host(
        &mut self,
        disk: Option<DiskDetails>,
        certificate: Option<CertificateDetails>,
    ) {
        (self.context.disk, self.context.certificate) = (disk, certificate);
    }

    /// Sets how long the driver has spent in the core, in all.
    pub(crate) fn set_routing_time(&mut self, time: Duration) {
        self.context.routing_time = time;
    }

    /// The part of `routing.buffer` that is in use. It is for the simulator, and may change in any release.
    #[doc(hidden)]
    pub fn carried_bytes(&self) -> usize {
        self.carrying.details().bytes
    }

    fn link_status(&self, link: ConnectionId) -> LinkStatus {
        let (filters_wanted, filters_sent, filters_received) = self.subscriptions.counts(link);
        let queued_bytes = self.transport.queued_bytes(link, Lane::Live);
        LinkStatus {
            filters_wanted,
            filters_sent,
            filters_received,
            queued_bytes,
            ..<_>::default()
        }
    }

    pub(in crate::core) fn send_status(&mut self, to: ConnectionId) {
        if let Err(reason) = self.check_status_right(to, "read the status") {
            return self.transport.send(to, ToClient::NoStatus(reason));
        }
        let mut status = self.status();
        // The session that asks is left out.
        status.sessions.attached -= 1;
        let json = self.details().merged_with(&status);
        self.transport.send(to, ToClient::Status(json.to_string()));
    }

    pub(in crate::core) fn send_demand(&mut self, to: ConnectionId, number: u64) {
        let json = self.check_status_right(to, "read the demand").map(|()| {
            serde_json::to_string(&self.requests.demand(&self.context))
                .expect("rates are plain data")
        });
        self.transport.send(to, ToClient::Demand(number, json));
    }

    pub(super) fn check_status_right(
        &mut self,
        client: ConnectionId,
        action: &str,
    ) -> Result<(), String> {
        self.transport.check_right(self.context.now.moment, client, |user| user.status, action)
    }
}
