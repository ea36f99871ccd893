//! A bundle at its home: made from a client's request, and ended by the answer.
//!
//! The bundle of a request that was told to wait outlasts the client's connection, and so does its answer. The
//! next request for the same thing takes it over. Filters are narrowed to their users' rights before that, so
//! nobody gets an answer that they could not have asked for.

use eddy_protocol::RequestId;
use eddy_protocol::frame::{
    Bundle, Extension, Forwarding, Incomplete, PathNotes, Responses, Transfer,
};
use rand::RngExt;

use super::table::Held;
use super::{CarryingMut, forwarding};
use crate::core::ids::ConnectionId;

impl CarryingMut<'_> {
    /// Has a client's request carried.
    pub fn carry(&mut self, waiter: RequestId) {
        let Some((question, filter, wait)) = self.requests.begin_carrying(waiter) else { return };
        let (own, now) = (self.context.id, self.context.now.moment);
        self.context.has_pending_work = true;
        let is_same = |bundle: &Bundle| {
            bundle.is_durable && bundle.home == own && bundle.question == question
        };
        let same =
            self.carrying.table.iter().find(|(_, held)| wait.is_explicit && is_same(&held.bundle));
        if let Some(id) = same.map(|(id, _)| id)
            && let Some(held) = self.carrying.table.get_mut(id)
        {
            held.waiters.retain(|&other| self.requests.is_awaited(other));
            held.waiters.push(waiter);
            if let Some(answer) = held.bundle.answer.is_some().then(|| held.bundle.clone()) {
                self.deliver(answer, None);
            }
            return;
        }
        let forwarding = self.context.settings.routing.forwarding().unwrap_or(Forwarding::Epidemic);
        let bundle = Bundle {
            id: RequestId(self.context.random.random()),
            home: own,
            question,
            answer: None,
            forwarding,
            copies: forwarding::first_copies(forwarding),
            lifetime: wait.until.since(now),
            is_durable: wait.is_explicit,
            hops: 0,
            visited: Vec::new(),
            notes: PathNotes::default(),
        };
        if !self.hold(Held { waiters: vec![waiter], ..Held::new(bundle, filter, now) }) {
            let reason = "it has no room to carry another request (routing.buffer)";
            self.requests_mut().end(waiter, Some(Incomplete::Refused(reason.into())));
        }
    }

    /// Holds a bundle if there is room, or can be made. A bundle is spare once a neighbour has a copy, or at its
    /// home once no client waits for it.
    pub(super) fn hold(&mut self, held: Held) -> bool {
        let (id, needs_lookup, own) = (held.bundle.id, !held.is_looked_up, self.context.id);
        let is_spare = |other: &Held| match other.bundle.home == own {
            true => !other.waiters.iter().any(|&waiter| self.requests.is_awaited(waiter)),
            false => other.is_passed_on,
        };
        let is_held =
            self.carrying.table.insert(held, self.context.settings.routing.buffer_bytes, is_spare);
        if is_held && needs_lookup {
            self.carrying.lookups.add(id);
        }
        is_held
    }

    /// Gives an answer to the clients that wait for it, or else keeps it for the next. Returns whether it did
    /// either.
    pub(super) fn deliver(&mut self, answer: Bundle, from: Option<ConnectionId>) -> bool {
        let (id, now) = (answer.id, self.context.now.moment);
        let Some((held, (source, items))) = self.carrying.table.get(id).zip(answer.answer.clone())
        else {
            return false;
        };
        let mut waiters = held.waiters.clone();
        waiters.retain(|&waiter| self.requests.is_awaited(waiter));
        if waiters.is_empty() && answer.is_durable {
            let (filter, lifetime) =
                (held.filter.clone(), answer.lifetime.min(held.expires.since(now)));
            return self.hold(Held::new(Bundle { copies: 0, lifetime, ..answer }, filter, now));
        }
        for waiter in waiters {
            let responses = Responses { source, hops: answer.hops, items: items.clone() };
            self.requests_mut().answer_carried(waiter, responses);
        }
        self.finish(id, from);
        true
    }

    /// Drops a bundle whose answer has reached home, and tells the neighbours that may have a copy.
    pub(super) fn finish(&mut self, id: RequestId, from: Option<ConnectionId>) {
        let links = self
            .carrying
            .table
            .note_delivered(id)
            .into_iter()
            .flat_map(|held| held.links.into_keys());
        for link in links.filter(|&link| Some(link) != from) {
            self.transport.send(link, Extension::Transfer(Transfer::Delivered(id)));
        }
        self.context.has_pending_work = true;
    }
}
