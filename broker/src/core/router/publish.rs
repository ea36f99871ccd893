//! The way of a publication: accept, match, forward, deliver, cache. Each step takes a whole batch.

use eddy_protocol::frame::{Deliveries, Peer, Publications, Source, ToClient};
use eddy_protocol::{Batch, Selection};
use foldhash::HashMap;

use super::{Outcome, violation};
use crate::core::sessions::SessionKey;
use crate::core::{ConnectionId, Core};

/// The parts of one batch. Each is cut once, and shared by all who want the same items.
struct Parts<'a> {
    whole: &'a Batch,
    cut: HashMap<Selection, Batch>,
}

impl Parts<'_> {
    fn select(&mut self, selection: Selection) -> Batch {
        if selection.len() == self.whole.len() {
            return self.whole.clone();
        }
        self.cut.entry(selection).or_insert_with(|| self.whole.select(&selection)).clone()
    }
}

impl Core {
    /// Items from one of this broker's own publishers.
    pub(super) fn accept_items(
        &mut self,
        from: ConnectionId,
        session: SessionKey,
        items: Batch,
    ) -> Outcome {
        self.connections.charge(from, items.cost())?;
        // What a stopping broker does not acknowledge, its publisher knows to be undelivered.
        let Some(session) = self.sessions.get(session).filter(|_| self.stop_by.is_none()) else {
            return Ok(());
        };
        let (publisher, limits) = (session.id.publisher(), self.settings.limits.client);
        let (mut valid, mut last_sequence) = (Selection::default(), 0);
        for (position, (item, _)) in items.iter().enumerate() {
            if item.id.publisher != publisher {
                return Err(violation("an item has another publisher's id"));
            }
            last_sequence = item.id.sequence;
            match item.check(&limits) {
                Ok(()) => valid.insert(position),
                Err(error) => {
                    let refusal =
                        ToClient::Refused { sequence: last_sequence, reason: error.to_string() };
                    self.connections.send(from, refusal);
                }
            }
        }
        let items = items.select(&valid);
        self.items_accepted += items.len() as u64;
        self.route(from, &Publications { origin: self.id, hops: 0, items });
        self.connections.send(from, ToClient::Accepted(last_sequence));
        self.connections.grant_credit(from);
        Ok(())
    }

    /// Items from another broker.
    pub(super) fn relay_items(
        &mut self,
        from: ConnectionId,
        publications: Publications,
    ) -> Outcome {
        self.connections.charge(from, publications.items.cost())?;
        self.refresh_tree();
        let Some(link) = self.links.get_mut(from) else { return Ok(()) };
        link.traffic.items_received += publications.items.len() as u64;
        if self.overlay.upstream(publications.origin) == Some(link.peer) {
            self.route(from, &publications);
        }
        self.connections.grant_credit(from);
        Ok(())
    }

    fn route(&mut self, from: ConnectionId, publications: &Publications) {
        let Publications { origin, hops, ref items } = *publications;
        let mut parts = Parts { whole: items, cut: HashMap::default() };

        let mut forwarded = Selection::default();
        for (link, selection) in self.subscriptions.match_links(items, from) {
            forwarded |= selection;
            let onward = Publications {
                origin,
                hops: hops.saturating_add(1),
                items: parts.select(selection),
            };
            self.connections.send_items(link, from, Peer::Publications(onward));
        }

        let matches = self.subscriptions.local.match_batch(items);
        for (session, mut targets) in matches.sessions {
            let Some(session) = self.sessions.get(session) else { continue };
            let mut wanted = Selection::default();
            targets.iter().for_each(|target| wanted |= target.items);
            targets.iter_mut().for_each(|target| target.items = target.items.within(&wanted));
            let deliveries =
                Deliveries { source: Source::Live, hops, targets, items: parts.select(wanted) };
            self.connections.send_items(session.connection, from, ToClient::Deliver(deliveries));
        }

        let placement = self.settings.cache.placement;
        for (position, (item, encoded)) in items.iter().enumerate() {
            let for_own_client = matches.wanted.contains(position);
            // An item that nobody wants is on no route, so not even NRT keeps it.
            let is_en_route = for_own_client || forwarded.contains(position);
            if is_en_route && placement.keeps(for_own_client) {
                self.cache.insert(&item, encoded, self.now);
            }
        }
    }
}
