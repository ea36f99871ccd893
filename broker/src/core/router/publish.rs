//! The way of a publication: check, commit, journal, match, forward, deliver, cache. Each step takes a
//! whole batch.

use eddy_protocol::frame::{Peer, Publications, Source, ToClient};
use eddy_protocol::{
    Batch, BrokerId, ItemRef, Limits, Lot, Position, RecordId, Refusal, Selection, Trail,
};

use super::deliver::Parts;
use super::{Outcome, violation};
use crate::core::connections::Lane;
use crate::core::subscriptions::Matches;
use crate::core::{ConnectionId, Core};
use crate::settings::User;

/// A publisher's batch that has been checked, and is yet to be numbered.
pub(in crate::core) struct Submission {
    pub from: ConnectionId,
    stint: u64,
    first: u64,
    pub last: u64,
    resent: bool,
    /// Those of its items that were not refused.
    items: Batch,
}

impl Core {
    /// Items from one of this broker's own publishers.
    pub(super) fn check_items(
        &mut self,
        from: ConnectionId,
        record: RecordId,
        resent: bool,
        items: &Batch,
    ) -> Outcome {
        self.connections.charge(from, items.cost())?;
        // What a stopping broker does not acknowledge, its publisher sends again elsewhere.
        let session = self.sessions.get_mut(record).filter(|_| self.stop_by.is_none());
        let (Some(session), Some(first)) = (session, items.first()) else { return Ok(()) };
        let first = first.id.sequence;
        let (stint, last) = session.stint.get_or_insert((first, first.wrapping_sub(1)));
        let (mut valid, mut refused) = (Selection::default(), Vec::new());
        let user = self.connections.user(from).map(|user| &**user);
        for (position, (item, _)) in items.iter().enumerate() {
            if item.id.publisher != session.publisher {
                return Err(violation("an item has another publisher's id"));
            }
            if last.checked_add(1) != Some(item.id.sequence) {
                return Err(violation("items must be numbered consecutively, from 1 or later"));
            }
            *last = item.id.sequence;
            match check_item(&item, &self.settings.limits.client, user) {
                Ok(()) => valid.insert(position),
                Err(refusal) => refused.push((*last, refusal)),
            }
        }
        let (stint, last, items) = (*stint, *last, items.select(&valid));
        for (sequence, (kind, reason)) in refused {
            let reason = self.refuse(from, kind, reason);
            self.connections.send(from, ToClient::Refused { sequence, reason });
        }
        self.submit(Submission { from, stint, first, last, resent, items });
        Ok(())
    }

    pub(super) fn number(&mut self, submission: Submission) -> (Lot, Batch) {
        let Submission { stint, first, last, resent, items, .. } = submission;
        self.commits.numbered = self.commits.numbered.plus(last - first + 1);
        (Lot { origin: self.id, upto: self.commits.numbered, last, stint, resent }, items)
    }

    pub(super) fn accept_items(&mut self, from: ConnectionId, lot: Lot, items: Batch) {
        self.journal.append(lot, &items, self.now.moment);
        self.items_accepted += items.len() as u64;
        self.route(from, &Publications { lot, trail: Trail::default(), hops: 0, items });
        self.connections.send(from, ToClient::Accepted(lot.last));
        self.connections.grant_credit(from);
    }

    /// Items from another broker.
    pub(super) fn relay_items(
        &mut self,
        from: ConnectionId,
        publications: Publications,
    ) -> Outcome {
        let Publications { lot, trail, ref items, .. } = publications;
        self.connections.charge(from, items.cost())?;
        if let Some(link) = self.links.get_mut(from) {
            link.traffic.items_received += items.len() as u64;
        }
        if let Some(trail) = self.take_in(from, lot.origin, lot.upto, trail) {
            self.route(from, &Publications { trail, ..publications });
        }
        self.connections.grant_credit(from);
        Ok(())
    }

    /// The trail of a frame that has come in, unless the tree leads to its origin another way.
    pub(super) fn take_in(
        &mut self,
        from: ConnectionId,
        id: BrokerId,
        upto: Position,
        trail: Trail,
    ) -> Option<Trail> {
        self.refresh_tree();
        let link = self.links.get_mut(from)?;
        let origin = self.origins.meet(id, self.now.moment);
        if self.overlay.upstream(id) != Some(link.peer) {
            origin.drop_on(from, upto);
            return None;
        }
        Some(origin.extend(trail, from, link.stamp))
    }

    fn route(&mut self, from: ConnectionId, publications: &Publications) {
        let Publications { lot, trail, hops, ref items } = *publications;
        let mut parts = Parts::new(lot, Source::Live, hops, items, self.now.moment);
        let forwarded = self.forward(from, trail, &mut parts);

        let Matches { sessions, wanted } = self.subscriptions.local.match_batch(items, None);
        if self.advance_origin(lot.origin, lot.upto, trail) {
            self.deliver_live(from, sessions, &mut parts);
        }

        let placement = self.settings.cache.placement;
        for (position, (item, encoded)) in items.iter().enumerate() {
            let for_own_client = wanted.contains(position);
            // An item that nobody wants is on no route, so not even NRT keeps it.
            let is_en_route = for_own_client || forwarded.contains(position);
            if is_en_route && placement.keeps(for_own_client) {
                self.cache.insert(&item, encoded, self.now);
            }
        }
    }

    /// Sends each tree link the items that are wanted behind it, and returns all that are.
    fn forward(&mut self, from: ConnectionId, trail: Trail, parts: &mut Parts<'_>) -> Selection {
        let (lot, hops) = (parts.lot, parts.hops.saturating_add(1));
        let origin = self.origins.meet(lot.origin, self.now.moment);
        let mut forwarded = Selection::default();
        for (link, selection) in self.subscriptions.match_links(parts.whole, from) {
            forwarded |= selection;
            let items = parts.select(selection);
            self.connections.feed(link, from, items.cost(), self.now.moment);
            if self.connections.is_shedding(link) {
                // The trail of the next frame shows the hole, and those behind the link repair it.
                origin.drop_on(link, lot.upto);
                continue;
            }
            let trail = origin.extend(trail, link, self.links.stamp(link));
            let onward = Publications { lot, trail, hops, items };
            self.connections.send_in(Lane::Live, link, Peer::Publications(onward));
        }
        forwarded
    }
}

#[inline]
fn check_item(
    item: &ItemRef<'_>,
    limits: &Limits,
    user: Option<&User>,
) -> Result<(), (Refusal, String)> {
    item.check(limits).map_err(|error| (Refusal::Limit, error.to_string()))?;
    let may = |user: &&User| user.publish.as_ref().is_some_and(|all| all.matches(item.attributes));
    match user.filter(|user| !may(user)) {
        Some(user) => Err((Refusal::Rights, user.may_not("publish that item"))),
        None => Ok(()),
    }
}
