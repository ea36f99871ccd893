//! Reading every subsystem into a status for a client, or a report for a dashboard.

use eddy_filter::Filter;
use eddy_protocol::frame::{Message, ToClient};
use eddy_protocol::report::{Covering, Detached, Report};
use eddy_protocol::status::{Details, LinkStatus, Status};
use eddy_protocol::{BrokerId, Now};

use crate::core::Core;
use crate::core::ids::ConnectionId;
use crate::core::transport::Lane;

/// How many of each list go into a report, and how much of each filter.
const SAMPLE: usize = 12;
const FILTER_CHARACTERS: usize = 160;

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
        let least = self.context.settings.manager.copies;
        let is_short = |digest| self.requests.advertisements().ready(digest).count() < least;
        let stores = self.stores.iter().filter(|_| least > 1 && self.context.is_manager());
        details.short_of_copies = stores.filter(|(_, store)| is_short(store.digest())).count();
        details.window_bytes =
            self.context.settings.flow.memory_bytes - self.transport.window_memory().free();
        details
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

    /// Asks every broker within reach for its report, unless that was done a moment ago.
    pub fn begin_survey(&mut self, now: Now) {
        self.begin(now);
        self.overlay.begin_survey(&mut self.transport, now.moment);
    }

    /// Whether every broker within reach has answered the last survey.
    pub fn is_survey_done(&self) -> bool {
        self.overlay.is_survey_done()
    }

    /// The latest report of each broker within reach.
    pub fn reports(&self) -> Vec<Report> {
        self.overlay.survey_reports()
    }

    pub(in crate::core) fn answer_survey(&mut self, asker: BrokerId) {
        let json = serde_json::to_string(&self.report()).expect("a report is plain data");
        self.overlay.unicast(&mut self.transport, asker, Message::Report(json));
    }

    fn report(&self) -> Report {
        let now = self.context.now.moment;
        let covering = self.overlay.links().filter_map(|(link, peer)| {
            let (before, after) = self.subscriptions.asked_of(link)?;
            Some(Covering { peer: peer.into(), before: sample(before), after: sample(after) })
        });
        let detached =
            self.delivery.detached().map(|(record, session, deadline, queued_batches)| {
                let filters =
                    sample(self.subscriptions.local().of(record).map(|(_, filter, _)| filter));
                let expires_in_seconds = deadline.since(now).as_secs();
                Detached { expires_in_seconds, session, filters, queued_batches }
            });
        // These are the same at every broker, and the one that asks has them.
        let (brokers, tree, advertisements) = Default::default();
        Report {
            status: Status { brokers, tree, advertisements, ..self.status() },
            uptime_millis: now.since(self.context.started).as_millis() as u64,
            covering: covering.collect(),
            detached: detached.take(SAMPLE).collect(),
        }
    }
}

pub(super) fn sample<'a>(filters: impl Iterator<Item = &'a Filter>) -> Vec<String> {
    let abridged = |filter: &Filter| match filter.text().char_indices().nth(FILTER_CHARACTERS) {
        Some((cut, _)) => format!("{}…", &filter.text()[..cut]),
        None => filter.text().into(),
    };
    let mut texts: Vec<_> = filters.take(SAMPLE).map(abridged).collect();
    texts.sort();
    texts
}
