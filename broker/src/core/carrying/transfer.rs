//! Passing a bundle over a link: an offer, then the bundle if it is wanted, then word that it is taken. The
//! sender gives up its copies only on that word, so a link that drops or a broker that dies loses nothing.

use std::collections::{BTreeMap, VecDeque};

use eddy_protocol::RequestId;
use eddy_protocol::frame::{Bundle, BundleKey, Capabilities, Extension, Transfer};

use super::forwarding::{self, Contact};
use super::table::{Held, Progress};
use super::{Carrying, CarryingMut};
use crate::core::cache::Passing;
use crate::core::ids::ConnectionId;
use crate::core::subscriptions::parse_peer_filter;
use crate::core::transport::{Lane, Outcome};

/// No more bundles are sent on a link while so many bytes of them are unanswered.
const WINDOW_BYTES: usize = 256 << 10;

/// A copy that has been given on so often stays where it is, unless that is next to its home.
const MOST_VISITED: usize = 256;

/// The bundles that a neighbour has said that it wants.
#[derive(Default)]
pub struct Outbound {
    waiting: VecDeque<BundleKey>,
    /// Those that are sent and unanswered, with their sizes.
    sent: BTreeMap<BundleKey, usize>,
}

impl Carrying {
    fn held_mut(&mut self, key: BundleKey) -> Option<&mut Held> {
        self.table.get_mut(key.id).filter(|held| held.bundle.key() == key)
    }

    /// Nobody knows whether what was last sent has arrived. A bundle's last copy is kept, so that it is not lost.
    /// Any others count as given, so that their number does not grow.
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
        let is_busy = held.links.values().any(|&progress| progress != Progress::Done);
        for (link, copies) in
            forwarding::choose(&held.bundle, &contacts, is_busy, &mut self.context.random)
        {
            self.carrying
                .table
                .get_mut(id)
                .map(|held| held.links.insert(link, Progress::Offered(copies)));
            self.send(link, Transfer::Offer(key));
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
            Transfer::Offer(key) => {
                self.send(from, self.refusal(key).unwrap_or(Transfer::Want(key)))
            }
            Transfer::Want(key) => {
                self.carrying.outbound.entry(from).or_default().waiting.push_back(key)
            }
            Transfer::Send(bundle) => self.take(from, *bundle)?,
            Transfer::Taken(key) => self.end_transfer(from, key, true),
            Transfer::Declined(key) => self.end_transfer(from, key, false),
            Transfer::Delivered(id) => {
                [false, true].into_iter().for_each(|is_answer| {
                    self.end_transfer(from, BundleKey { id, is_answer }, false)
                });
                // A home that has dropped a request says this too, but no other broker can know better than the home.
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
        self.send_wanted(from);
        Ok(())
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

    fn send_wanted(&mut self, link: ConnectionId) {
        while let Some(outbound) = self.carrying.outbound.get_mut(&link)
            && outbound.sent.values().sum::<usize>() < WINDOW_BYTES
            && let Some(key) = outbound.waiting.pop_front()
        {
            let Some(held) = self.carrying.held_mut(key) else { continue };
            let Some(&Progress::Offered(copies)) = held.links.get(&link) else { continue };
            held.links.insert(link, Progress::Sent(copies));
            let mut bundle = held.as_of(self.context.now.moment);
            bundle.visited.extend((copies == bundle.copies).then_some(self.context.id));
            (bundle.copies, bundle.hops) = (copies.max(1), bundle.hops.saturating_add(1));
            bundle.notes.is_redirected |= self.redirect(&bundle) == Some(link);
            self.carrying
                .outbound
                .entry(link)
                .or_default()
                .sent
                .insert(key, size_of::<Bundle>() + bundle.heap_bytes());
            self.overlay.count_traffic(link, |traffic| match key.is_answer {
                true => traffic.responses_sent += 1,
                false => traffic.requests_sent += 1,
            });
            self.transport.send_in(
                Lane::Answers,
                link,
                Extension::Transfer(Transfer::Send(Box::new(bundle))),
            );
        }
    }

    fn end_transfer(&mut self, link: ConnectionId, key: BundleKey, is_taken: bool) {
        self.carrying.outbound.get_mut(&link).map(|outbound| outbound.sent.remove(&key));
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

    /// Takes a bundle that a neighbour has sent, unless it is not wanted after all.
    fn take(&mut self, from: ConnectionId, mut bundle: Bundle) -> Outcome {
        let (key, is_home) = (bundle.key(), bundle.home == self.context.id);
        self.overlay.count_traffic(from, |traffic| match key.is_answer {
            true => traffic.responses_received += 1,
            false => traffic.requests_received += 1,
        });
        let is_forgotten = is_home && self.carrying.table.get(key.id).is_none();
        let is_too_long = !is_home && bundle.lifetime > self.context.settings.routing.longest_wait;
        let refusal = self.refusal(key).or(is_forgotten.then_some(Transfer::Delivered(key.id)));
        if let Some(refusal) = refusal.or(is_too_long.then_some(Transfer::Declined(key))) {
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
