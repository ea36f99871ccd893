//! The bundles that a broker holds, and their limits.

use std::collections::{BTreeMap, BTreeSet};

use eddy_filter::Filter;
use eddy_protocol::frame::Bundle;
use eddy_protocol::status::CarriedDetails;
use eddy_protocol::{Moment, RequestId};

use crate::core::ids::ConnectionId;

/// Every bundle is looked at when a link comes up, so their number has a limit beside `routing.buffer`.
const MOST_BUNDLES: usize = 4096;

/// The limit on the ids of delivered requests. Beyond it, a late copy is carried as if nothing had been delivered.
const MOST_DELIVERED: usize = 16 << 10;

/// What a bundle takes in the tables here, apart from its filter, its item and its list of brokers.
const ENTRY_BYTES: usize = 512;

/// How far passing a bundle over one link has got. The number is how many of its copies this broker gives up if the
/// neighbour takes it. Under Epidemic that is none.
#[derive(Clone, Copy, PartialEq)]
pub enum Progress {
    Offered(u32),
    Sent(u32),
    /// The neighbour has it, or does not want it.
    Done,
}

pub struct Held {
    /// Its home keeps it even with no copies left, to know the answer when that comes. It then goes nowhere.
    pub bundle: Bundle,
    pub filter: Filter,
    pub expires: Moment,
    /// Whether this broker has been searched for it. A request goes no further until then.
    pub is_looked_up: bool,
    /// Whether a neighbour has taken a copy, so that dropping this one loses less.
    pub is_passed_on: bool,
    pub links: BTreeMap<ConnectionId, Progress>,
    /// At its home: the clients' requests that it is for.
    pub waiters: Vec<RequestId>,
}

impl Held {
    pub fn new(bundle: Bundle, filter: Filter, now: Moment) -> Self {
        let (expires, is_looked_up) = (now + bundle.lifetime, bundle.answer.is_some());
        let (links, waiters) = Default::default();
        Self { bundle, filter, expires, is_looked_up, is_passed_on: false, links, waiters }
    }

    /// The bundle as it is sent or saved at a time.
    pub fn as_of(&self, now: Moment) -> Bundle {
        Bundle { lifetime: self.expires.since(now), ..self.bundle.clone() }
    }

    fn bytes(&self) -> usize {
        ENTRY_BYTES + self.bundle.heap_bytes()
    }
}

#[derive(Default)]
pub struct Table {
    held: BTreeMap<RequestId, Held>,
    bytes: usize,
    /// The requests whose answers have reached home, until they would have expired.
    delivered: BTreeMap<RequestId, Moment>,
    /// The bundles that may have somewhere to go.
    due: BTreeSet<RequestId>,
    /// The durable bundles that have come, changed or gone since they were last saved.
    pub unsaved: BTreeSet<RequestId>,
    dropped: u64,
}

impl Table {
    pub fn len(&self) -> usize {
        self.held.len()
    }

    pub fn get(&self, id: RequestId) -> Option<&Held> {
        self.held.get(&id)
    }

    /// The bundle itself must change only by [`give_away`](Self::give_away).
    pub fn get_mut(&mut self, id: RequestId) -> Option<&mut Held> {
        self.held.get_mut(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (RequestId, &Held)> {
        self.held.iter().map(|(&id, held)| (id, held))
    }

    pub fn is_delivered(&self, id: RequestId) -> bool {
        self.delivered.contains_key(&id)
    }

    /// Holds a bundle, in the place of any with its id. For room it drops those for which `is_spare` holds, the
    /// soonest to expire first. If that would not be enough, it changes nothing and returns `false`.
    pub fn insert(
        &mut self,
        new: Held,
        most_bytes: usize,
        is_spare: impl Fn(&Held) -> bool,
    ) -> bool {
        let (id, replaced) = (new.bundle.id, self.held.get(&new.bundle.id));
        let mut bytes = self.bytes + new.bytes() - replaced.map_or(0, Held::bytes);
        let mut count = self.held.len() + usize::from(replaced.is_none());
        let (fits, mut victims) =
            (|bytes, count| bytes <= most_bytes && count <= MOST_BUNDLES, Vec::new());
        if !fits(bytes, count) {
            let mut spare =
                Vec::from_iter(self.iter().filter(|&(other, held)| other != id && is_spare(held)));
            spare.sort_by_key(|(_, held)| std::cmp::Reverse(held.expires));
            while !fits(bytes, count)
                && let Some((victim, held)) = spare.pop()
            {
                (bytes, count) = (bytes - held.bytes(), count - 1);
                victims.push(victim);
            }
        }
        if !fits(bytes, count) {
            self.note_dropped("routing.buffer is full");
            return false;
        }
        victims.iter().for_each(|_| self.note_dropped("routing.buffer was needed for another"));
        victims.into_iter().chain([id]).for_each(|old| _ = self.remove(old));
        self.bytes += new.bytes();
        self.unsaved.extend(new.bundle.is_durable.then_some(id));
        self.held.insert(id, new);
        self.due.insert(id);
        true
    }

    pub fn remove(&mut self, id: RequestId) -> Option<Held> {
        let held = self.held.remove(&id)?;
        self.bytes -= held.bytes();
        self.unsaved.extend(held.bundle.is_durable.then_some(id));
        Some(held)
    }

    /// Counts a bundle that is dropped or turned down. The log has the first, and then ever fewer.
    pub fn note_dropped(&mut self, reason: &str) {
        self.dropped += 1;
        if self.dropped.is_power_of_two() {
            tracing::warn!(
                so_far = self.dropped,
                "a request or an answer is not carried, since {reason}"
            );
        }
    }

    /// Takes copies off a bundle. Returns the bundle if those were its last.
    pub fn give_away(&mut self, id: RequestId, copies: u32) -> Option<&Held> {
        let held = self.held.get_mut(&id).filter(|_| copies > 0)?;
        held.bundle.copies = held.bundle.copies.saturating_sub(copies);
        self.unsaved.extend(held.bundle.is_durable.then_some(id));
        (held.bundle.copies == 0).then_some(held)
    }

    /// Removes a bundle whose answer has reached home, and remembers that.
    pub fn note_delivered(&mut self, id: RequestId) -> Option<Held> {
        let held = self.remove(id)?;
        if self.delivered.len() >= MOST_DELIVERED {
            self.delivered.pop_first();
        }
        self.delivered.insert(id, held.expires);
        Some(held)
    }

    /// Drops what has outlived its time, and returns the requests that waited for it.
    pub fn expire(&mut self, now: Moment) -> Vec<RequestId> {
        self.delivered.retain(|_, expires| now < *expires);
        let expired =
            Vec::from_iter(self.iter().filter(|(_, held)| held.expires <= now).map(|(id, _)| id));
        expired.into_iter().filter_map(|id| self.remove(id)).flat_map(|held| held.waiters).collect()
    }

    pub fn make_due(&mut self, id: RequestId) {
        self.due.insert(id);
    }

    pub fn make_all_due(&mut self) {
        self.due.extend(self.held.keys());
    }

    pub fn pop_due(&mut self) -> Option<RequestId> {
        self.due.pop_first()
    }

    pub fn details(&self) -> CarriedDetails {
        let mut details = CarriedDetails::default();
        details.answers = self.held.values().filter(|held| held.bundle.answer.is_some()).count();
        (details.requests, details.bytes, details.dropped) =
            (self.held.len() - details.answers, self.bytes, self.dropped);
        details
    }
}
