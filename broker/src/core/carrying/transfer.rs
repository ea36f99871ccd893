//! Passing a bundle over a link: an offer, then the bundle if it is wanted, then word that it is taken. The
//! sender gives up its copies only on that word, so a link that drops or a broker that dies loses nothing.

use std::collections::BTreeSet;

use eddy_protocol::frame::{Bundle, BundleKey, Capabilities, Extension, Transfer};
use eddy_protocol::{ItemId, RequestId};

use super::forwarding::{self, Contact};
use super::table::{Held, Progress};
use super::{Carrying, CarryingMut};
use crate::core::cache::Passing;
use crate::core::ids::ConnectionId;
use crate::core::subscriptions::parse_peer_filter;
use crate::core::transport::{Lane, Outcome};

/// A single copy that has moved so often moves no more, except for an answer's last step to its home.
const MOST_VISITED: usize = 256;

/// The bundles that a neighbour has said that it wants, each with the bytes of its item that are yet to be sent.
/// Those with the fewest go first, so that a large answer holds up no small one.
pub type Outbound = BTreeSet<(usize, BundleKey)>;

impl Carrying {
    fn held_mut(&mut self, key: BundleKey) -> Option<&mut Held> {
        self.table.get_mut(key.id).filter(|held| held.bundle.key() == key)
    }

    /// Ends the transfers on a link that has gone. Nobody knows whether a bundle that was sent has arrived. If it was
    /// this broker's last copy, the broker keeps it, so that it is not lost. If it was a share of several copies, that
    /// counts as given, so that there are never more than `routing.copies`.
    pub fn remove_link(&mut self, link: ConnectionId) {
        self.outbound.remove(&link);
        for id in Vec::from_iter(self.table.iter().map(|(id, _)| id)) {
            let Some(held) = self.table.get_mut(id) else { continue };
            if let Some(Progress::Sent(copies)) = held.links.remove(&link)
                && copies < held.bundle.copies
            {
                self.table.give_away(id, copies);
            }
        }
        self.table.make_all_due();
    }
}

impl CarryingMut<'_> {
    fn send(&mut self, link: ConnectionId, transfer: Transfer) {
        self.transport.send(link, Extension::Transfer(transfer));
    }

    /// Offers a bundle to the neighbours that its forwarding chooses.
    pub(super) fn offer(&mut self, id: RequestId) {
        let held =
            self.carrying.table.get(id).filter(|held| held.is_looked_up && held.bundle.copies > 0);
        let Some(held) = held else { return };
        let (contacts, key) = (self.contacts(held), held.bundle.key());
        let item = held
            .bundle
            .answer
            .as_ref()
            .and_then(|(_, item)| Some((item.first()?.id, item.bytes().len() as u32)));
        let is_busy = held.links.values().any(|&progress| progress != Progress::Done);
        for (link, copies) in
            forwarding::choose(&held.bundle, &contacts, is_busy, &mut self.context.random)
        {
            self.carrying
                .table
                .get_mut(id)
                .map(|held| held.links.insert(link, Progress::Offered(copies)));
            self.send(link, Transfer::Offer(key, item));
        }
    }

    /// The neighbours that a bundle could go to. An answer's destination is its home. A request's is a neighbour
    /// whose cache has an answer, or else any with a store that could.
    fn contacts(&self, Held { bundle, filter, links, .. }: &Held) -> Vec<Contact> {
        let (advertisements, redirect) = (self.requests.advertisements(), self.redirect(bundle));
        let destinations = match bundle.answer {
            Some(_) => vec![bundle.home],
            None => {
                let stores = advertisements.overlapping(filter);
                stores
                    .iter()
                    .flat_map(|store| advertisements.offers(store))
                    .map(|offer| offer.broker)
                    .collect()
            }
        };
        let contact = |(link, _)| {
            let peer = self.overlay.peer_of(link)?;
            let is_new = bundle.visited.len() < MOST_VISITED && !bundle.visited.contains(&peer);
            let may_go = is_new || bundle.answer.is_some() && peer == bundle.home;
            (may_go
                && !links.contains_key(&link)
                && self.transport.supports(link, Capabilities::CARRYING))
            .then(|| Contact {
                link,
                is_destination: Some(link) == redirect || destinations.contains(&peer),
            })
        };
        let mut contacts = Vec::from_iter(self.overlay.links().filter_map(contact));
        contacts.sort_by_key(|contact| Some(contact.link) != redirect);
        contacts
    }

    fn redirect(&self, bundle: &Bundle) -> Option<ConnectionId> {
        self.cache
            .redirect(&bundle.question.filter, bundle.notes)
            .filter(|_| bundle.answer.is_none())
    }

    pub fn receive(&mut self, from: ConnectionId, transfer: Transfer) -> Outcome {
        match transfer {
            Transfer::Offer(key, item) => {
                let reply = self.refusal(key).unwrap_or_else(|| self.want(key, item));
                self.send(from, reply);
            }
            Transfer::Want(key, received) => {
                let answer =
                    self.carrying.held_mut(key).and_then(|held| held.bundle.answer.as_ref());
                let left = answer
                    .map_or(0, |(_, item)| item.bytes().len().saturating_sub(received as usize));
                self.carrying.outbound.entry(from).or_default().insert((left, key));
            }
            Transfer::Part(id, start, bytes) => {
                self.carrying.parts.receive(id, start as usize, &bytes)
            }
            Transfer::Send(bundle, parted) => self.take(from, *bundle, parted)?,
            Transfer::Taken(key) => self.end_transfer(from, key, true),
            Transfer::Declined(key) => self.end_transfer(from, key, false),
            Transfer::Delivered(id) => {
                [false, true].into_iter().for_each(|is_answer| {
                    self.end_transfer(from, BundleKey { id, is_answer }, false)
                });
                // The home keeps its own bundle, since it knows best whether it still needs that.
                if self
                    .carrying
                    .table
                    .get(id)
                    .is_some_and(|held| held.bundle.home != self.context.id)
                {
                    self.finish(id, Some(from));
                }
            }
        }
        Ok(())
    }

    /// The reply to the offer of a bundle that is not here.
    fn want(&mut self, key: BundleKey, item: Option<(ItemId, u32)>) -> Transfer {
        let (Some((id, size)), most_bytes) = (item, self.context.settings.routing.buffer_bytes)
        else {
            return Transfer::Want(key, 0);
        };
        // The home needs no room for an answer that a client is waiting for.
        let is_awaited =
            self.carrying.table.get(key.id).is_some_and(|held| !held.waiters.is_empty());
        if size as usize > most_bytes && !is_awaited {
            self.carrying.table.note_dropped("it is larger than routing.buffer");
            return Transfer::Declined(key);
        }
        Transfer::Want(
            key,
            self.carrying.parts.expect(id, size as usize, most_bytes.max(size as usize)) as u32,
        )
    }

    /// Why a bundle is not wanted here, if it is not.
    fn refusal(&self, key: BundleKey) -> Option<Transfer> {
        let Some(Held { bundle, .. }) = self.carrying.table.get(key.id) else {
            return self.carrying.table.is_delivered(key.id).then_some(Transfer::Delivered(key.id));
        };
        match (bundle.answer.is_some(), key.is_answer) {
            (true, _) if bundle.home == self.context.id => Some(Transfer::Delivered(key.id)),
            (false, true) => None,
            _ => Some(Transfer::Declined(key)),
        }
    }

    /// Sends the bundles that a neighbour wants, as fast as its link takes them.
    pub(super) fn send_wanted(&mut self, link: ConnectionId) {
        while self.transport.has_room(link, Lane::Bulk)
            && let Some((left, key)) =
                self.carrying.outbound.get_mut(&link).and_then(Outbound::pop_first)
        {
            let Some(held) = self.carrying.held_mut(key) else { continue };
            let Some(&Progress::Offered(copies)) = held.links.get(&link) else { continue };
            let (mut bundle, most_bytes) =
                (held.as_of(self.context.now.moment), self.transport.frame_bytes(link));
            let mut parted = None;
            if let Some((_, item)) = bundle
                .answer
                .as_mut()
                .filter(|(_, item)| left < item.bytes().len() || left > most_bytes)
            {
                let item = std::mem::take(item);
                parted = item.first().map(|first| first.id);
                if let Some(id) = parted.filter(|_| left > 0) {
                    let (start, count) = (
                        item.bytes().len().saturating_sub(left),
                        left.min(most_bytes).min(item.bytes().len()),
                    );
                    let part =
                        Transfer::Part(id, start as u32, item.bytes().slice(start..start + count));
                    self.transport.send_in(Lane::Bulk, link, Extension::Transfer(part));
                    self.carrying.outbound.entry(link).or_default().insert((left - count, key));
                    continue;
                }
            }
            held.links.insert(link, Progress::Sent(copies));
            // A copy that leaves nothing behind must not come back, or it could go round for ever.
            bundle.visited.extend((copies == bundle.copies).then_some(self.context.id));
            (bundle.copies, bundle.hops) = (copies.max(1), bundle.hops.saturating_add(1));
            bundle.notes.is_redirected |= self.redirect(&bundle) == Some(link);

            self.overlay.count_traffic(link, |traffic| match key.is_answer {
                true => traffic.responses_sent += 1,
                false => traffic.requests_sent += 1,
            });
            self.transport.send_in(
                Lane::Bulk,
                link,
                Extension::Transfer(Transfer::Send(Box::new(bundle), parted)),
            );
        }
    }

    fn end_transfer(&mut self, link: ConnectionId, key: BundleKey, is_taken: bool) {
        let Some(held) = self.carrying.held_mut(key) else { return };
        let progress = held.links.insert(link, Progress::Done);
        if let (Some(Progress::Sent(copies)), true) = (progress, is_taken) {
            held.is_passed_on = true;
            let emptied = self.carrying.table.give_away(key.id, copies);
            if emptied.is_some_and(|held| held.bundle.home != self.context.id) {
                self.carrying.table.remove(key.id);
            }
        }
        self.carrying.table.make_due(key.id);
    }

    /// Puts an item that has come in parts back into its bundle. Returns whether the bundle is whole.
    fn restore_item(&mut self, bundle: &mut Bundle, parted: Option<ItemId>) -> bool {
        let Some((_, item)) = &mut bundle.answer else { return true };
        match parted {
            Some(id) => *item = self.carrying.parts.take(id).unwrap_or_default(),
            None => _ = item.first().map(|first| self.carrying.parts.remove(first.id)),
        }
        !item.is_empty()
    }

    /// Takes a bundle that a neighbour has sent, unless it is not wanted after all.
    fn take(&mut self, from: ConnectionId, mut bundle: Bundle, parted: Option<ItemId>) -> Outcome {
        let (key, is_home) = (bundle.key(), bundle.home == self.context.id);
        self.overlay.count_traffic(from, |traffic| match key.is_answer {
            true => traffic.responses_received += 1,
            false => traffic.requests_received += 1,
        });
        let is_forgotten = is_home && self.carrying.table.get(key.id).is_none();
        let is_too_long = !is_home && bundle.lifetime > self.context.settings.routing.longest_wait;
        let refusal = self.refusal(key).or(is_forgotten.then_some(Transfer::Delivered(key.id)));
        if is_too_long {
            self.carrying.table.note_dropped("it is to wait for longer than routing.longest_wait");
        }
        let is_whole = self.restore_item(&mut bundle, parted);
        if let Some(refusal) =
            refusal.or((is_too_long || !is_whole).then_some(Transfer::Declined(key)))
        {
            self.send(from, refusal);
            return Ok(());
        }
        if let Bundle { answer: Some((_, items)), question, hops, notes, .. } = &mut bundle {
            let (first, request_notes) = (Some(&question.filter[..]), Default::default());
            let passing =
                Passing { items, is_local: is_home, hops: *hops, first, request_notes, notes };
            self.cache.offer_responses(self.context, self.overlay, passing);
        }
        let (is_durable, filter) = (bundle.is_durable, parse_peer_filter(&bundle.question.filter)?);
        let reply = if is_home {
            self.deliver(bundle, Some(from)).then_some(Transfer::Delivered(key.id))
        } else {
            let held = Held {
                links: [(from, Progress::Done)].into(),
                ..Held::new(bundle, filter, self.context.now.moment)
            };
            self.hold(held).then_some(Transfer::Taken(key))
        };
        match reply {
            Some(reply) if is_durable && self.context.is_durable() => {
                self.carrying.saving.send_once_saved(from, reply)
            }
            reply => self.send(from, reply.unwrap_or(Transfer::Declined(key))),
        }
        Ok(())
    }
}
