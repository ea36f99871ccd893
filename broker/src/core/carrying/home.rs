//! A bundle at its home: made from a client's request, and ended by the answer.
//!
//! The bundle of a request that was told to wait outlasts the client's connection. If the answer comes while no
//! client waits, it is kept for the next waiting request that its item matches. A request's filter has been narrowed
//! to its user's rights, so nobody gets an item in this way that they may not have.

use eddy_filter::Filter;
use eddy_protocol::RequestId;
use eddy_protocol::frame::{
    Bundle, Extension, Forwarding, Incomplete, PathNotes, Question, Responses, Transfer,
};
use rand::RngExt;

use super::table::Held;
use super::{CarryingMut, forwarding};
use crate::core::ids::ConnectionId;

/// Whether a bundle is an answer whose item a request could be given.
fn answers(bundle: &Bundle, question: &Question, filter: &Filter) -> bool {
    bundle.answer.as_ref().and_then(|(_, items)| items.first()).is_some_and(|item| {
        filter.matches(item.attributes)
            && Some(item.published) >= question.since
            && question.until.is_none_or(|until| item.published < until)
    })
}

impl CarryingMut<'_> {
    /// Has a client's request carried.
    pub fn carry(&mut self, waiter: RequestId) {
        let Some((question, filter, wait)) = self.requests.begin_carrying(waiter) else { return };
        let (own, now) = (self.context.id, self.context.now.moment);
        self.context.has_pending_work = true;
        let forwarding = self.context.settings.routing.forwarding().unwrap_or(Forwarding::Epidemic);
        // An earlier bundle stands in for a new one only if it has all its copies and nearly as long to live.
        let is_as_good = |held: &Held| {
            held.bundle.question == question
                && held.bundle.copies == forwarding::first_copies(forwarding)
                && held.expires.since(now) >= wait.until.since(now) / 8 * 7
        };
        let earlier =
            (self.waiting_at_home().find(|(_, held)| answers(&held.bundle, &question, &filter)))
                .or_else(|| self.waiting_at_home().find(|(_, held)| is_as_good(held)));
        if let Some(id) = earlier.map(|(id, _)| id).filter(|_| wait.is_explicit)
            && let Some(held) = self.carrying.table.get_mut(id)
        {
            held.waiters.retain(|&other| self.requests.is_awaited(other));
            held.waiters.push(waiter);
            if let Some(answer) = held.bundle.answer.is_some().then(|| held.bundle.clone()) {
                self.deliver(answer, None);
            }
            return;
        }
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

    /// This broker's own bundles, of the requests that were told to wait.
    fn waiting_at_home(&self) -> impl Iterator<Item = (RequestId, &Held)> {
        self.carrying
            .table
            .iter()
            .filter(|(_, held)| held.bundle.is_durable && held.bundle.home == self.context.id)
    }

    /// Holds a bundle if there is room, or room can be made. Another broker's bundle may be dropped for that once it
    /// has been passed on. One of this broker's own may be if it has neither an answer nor a client that waits.
    pub(super) fn hold(&mut self, held: Held) -> bool {
        let (id, needs_lookup, own) = (held.bundle.id, !held.is_looked_up, self.context.id);
        let is_spare = |other: &Held| match other.bundle.home == own {
            true => {
                other.bundle.answer.is_none()
                    && !other.waiters.iter().any(|&waiter| self.requests.is_awaited(waiter))
            }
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
        // The same question may have been sent more than once, and one answer does for all.
        let is_repeat = |&(other, own): &(_, &Held)| {
            answer.is_durable
                && other != id
                && own.bundle.answer.is_none()
                && own.bundle.question == answer.question
        };
        let repeats = Vec::from_iter(self.waiting_at_home().filter(is_repeat));
        let mut waiters = Vec::from_iter(
            repeats.iter().map(|(_, own)| *own).chain([held]).flat_map(|own| own.waiters.clone()),
        );
        let repeats = Vec::from_iter(repeats.into_iter().map(|(other, _)| other));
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
        repeats.into_iter().for_each(|other| self.finish(other, None));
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
