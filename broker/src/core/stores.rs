//! This broker's stores (thesis 3.3).
//!
//! A store is a client within the broker, on a connection that has no socket. It subscribes, gets
//! repairs, resumes from its cursors and holds publishers back as any subscriber does, and returns
//! credit only for what is committed. Toward requests it is one more branch.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Deliveries, Identity, Keeping, Request};
use eddy_protocol::{
    Batch, BrokerId, Cursor, FilterDigest, Frame, IdRun, ItemId, Moment, Now, PublisherId,
    RecordId, RequestId, Window,
};

use super::ConnectionId;
use super::disk::{Extent, Search, StoreId, StoreLimits, StoreRow, StoreWrite};
use crate::Settings;

/// Cursors that have moved past nothing wanted are worth a commit no more often than this.
const IDLE_COMMIT_INTERVAL: Duration = Duration::from_secs(1);

/// Beyond this many, the origins that have ended and the publishers' last batches are forgotten.
/// That can only repeat a gap, or cost a row.
const MOST_REMEMBERED: usize = 4096;

/// How a store stands with asking the overlay for what it already holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fill {
    Due {
        at: Moment,
        failures: u32,
    },
    /// With `again`, there is already a reason for another.
    Asking {
        request: RequestId,
        failures: u32,
        again: bool,
    },
    Done,
}

/// A request's search of a store.
pub(super) struct Hunt {
    pub search: Search,
    pub window: Window,
    /// Whether it is for a store that is filling, which must not wait for another to be full.
    pub fills: bool,
    /// While the disk is failing: the batches that the store had not been able to write.
    pub unwritten: Vec<Batch>,
}

/// A store's wait to be taken over by another broker's.
#[derive(Clone, Copy)]
pub(super) struct Departure {
    pub heir: BrokerId,
    pub serial: u64,
    /// When the heir was last seen to be at work on it.
    pub heard: Moment,
    pub is_accepted: bool,
}

/// Another broker's store that this one is taking over, and that broker's number for it.
#[derive(Clone, Copy)]
pub(super) struct Legacy {
    pub from: BrokerId,
    pub serial: u64,
    /// What it would keep.
    pub keeping: Keeping,
    /// This store's `shortfalls` when it began to check the other's items.
    pub shortfalls: u64,
}

/// What a store is to say once a commit is done.
#[derive(Default)]
pub(super) struct Promises {
    pub credit: usize,
    pub fill_credit: Vec<(RequestId, usize)>,
    pub cursors: Vec<Cursor>,
    /// Searches that may start then.
    pub hunts: Vec<RequestId>,
    pub sponsors: Vec<(ConnectionId, u64)>,
    pub legacies: Vec<Legacy>,
}

pub(super) struct Store {
    pub row: StoreRow,
    pub filter: Filter,
    pub digest: FilterDigest,
    pub connection: ConnectionId,
    pub record: RecordId,
    pub extent: Extent,
    pub is_subscribed: bool,
    pub fill: Fill,
    /// Live frames that wait for a new store's first fill, so that its items stand in the order of
    /// their age, and their cost.
    pub early: Option<(Vec<Frame>, usize)>,
    /// Whether a manager must leave it where it is.
    pub is_pinned: bool,
    pub departure: Option<Departure>,
    /// The requests by which it checks that it has what leaving stores do.
    pub intakes: BTreeMap<RequestId, Legacy>,
    /// How many commits have found that it has not.
    pub shortfalls: u64,
    /// For a manager's new copy: the broker that it is fetched from.
    pub source: Option<BrokerId>,
    /// Until this time, a new store fills again whenever more brokers come within reach.
    pub young_until: Moment,
    /// The clients that wait to hear that it is ready, each with its own number for that.
    pub sponsors: Vec<(ConnectionId, u64)>,
    pub hunts: BTreeMap<RequestId, Hunt>,
    /// Those that wait for it to catch up, and those that can take a step.
    pub gated: Vec<RequestId>,
    pub ready: VecDeque<RequestId>,
    pub requests: u64,
    pub examined: u64,
    pub next: Promises,
    pub committing: Option<Promises>,
    /// Whether the next commit cannot wait.
    pub is_dirty: bool,
    has_moved: bool,
    committed: Moment,
    batches: Vec<(Option<IdRun>, Batch)>,
    offered: Vec<Batch>,
    /// Each publisher's last batch: its origin, its stint and its last sequence number.
    stints: BTreeMap<PublisherId, (BrokerId, u64, u64)>,
}

impl Store {
    pub fn new(
        row: StoreRow,
        filter: Filter,
        connection: ConnectionId,
        record: RecordId,
        now: Moment,
    ) -> Self {
        Self {
            fill: if row.is_filled { Fill::Done } else { Fill::Due { at: now, failures: 0 } },
            early: None,
            is_pinned: false,
            departure: None,
            intakes: BTreeMap::new(),
            shortfalls: 0,
            source: None,
            row,
            digest: FilterDigest::of(filter.text()),
            filter,
            connection,
            record,
            extent: Extent::default(),
            is_subscribed: false,
            young_until: Moment::LONG_AGO,
            sponsors: Vec::new(),
            hunts: BTreeMap::new(),
            gated: Vec::new(),
            ready: VecDeque::new(),
            requests: 0,
            examined: 0,
            next: Promises::default(),
            committing: None,
            is_dirty: true,
            has_moved: false,
            committed: now,
            batches: Vec::new(),
            offered: Vec::new(),
            stints: BTreeMap::new(),
        }
    }

    pub fn limits(&self, settings: &Settings) -> StoreLimits {
        let (own, default) = (&self.row.spec, &settings.store);
        StoreLimits {
            bytes: own.size.unwrap_or(settings.default_store_bytes()),
            items: own.items.or(default.items),
            age: own.age.or(default.age),
        }
    }

    pub fn receive(&mut self, deliveries: Deliveries) {
        self.next.credit += deliveries.cost();
        let Deliveries { lot, items, .. } = deliveries;
        self.advance(Cursor { origin: lot.origin, position: lot.upto, ended: false });
        let Some(first) = items.first().map(|item| item.id) else { return };
        if self.stints.len() >= MOST_REMEMBERED {
            self.stints.clear();
        }
        // What lies between two batches of one stint did not match, so one run of ids covers both.
        let before = self.stints.insert(first.publisher, (lot.origin, lot.stint, lot.last));
        let before =
            before.filter(|&(origin, stint, _)| (origin, stint) == (lot.origin, lot.stint));
        let sequence =
            before.map_or(first.sequence, |(.., last)| first.sequence.min(last.saturating_add(1)));
        let vouched =
            IdRun { first: ItemId { sequence, ..first }, more: lot.last.saturating_sub(sequence) };
        self.batches.push((Some(vouched), items));
        self.is_dirty = true;
    }

    pub fn receive_past(&mut self, request: RequestId, items: Batch) {
        self.next.fill_credit.push((request, items.cost()));
        match self.intakes.contains_key(&request) {
            true => self.offered.push(items),
            false => self.batches.push((None, items)),
        }
        self.is_dirty = true;
    }

    /// Whether it takes of the manager's capacity, and is its to give up.
    pub fn is_managed(&self) -> bool {
        !self.is_pinned && self.departure.is_none()
    }

    /// A user has asked for it, so it stays whatever a manager was doing with it.
    pub fn claim(&mut self) {
        (self.departure, self.source, self.is_dirty) = (None, None, true);
    }

    /// Notes a gap. Another store, or a cache, may have what is missing.
    pub fn note_gap(&mut self, now: Moment) {
        self.row.gaps += 1;
        self.stints.clear();
        self.fill_again(now);
    }

    /// An heir would not get what this brings, so a store that was leaving stays.
    pub fn fill_again(&mut self, now: Moment) {
        (self.row.is_filled, self.is_dirty, self.departure) = (false, true, None);
        match &mut self.fill {
            Fill::Asking { again, .. } => *again = true,
            Fill::Done => self.fill = Fill::Due { at: now, failures: 0 },
            Fill::Due { .. } => {}
        }
    }

    pub fn advance(&mut self, new: Cursor) {
        let cursors = &mut self.row.cursors;
        match cursors.binary_search_by_key(&new.origin, |cursor| cursor.origin) {
            Ok(at) => {
                cursors[at] = Cursor { position: cursors[at].position.max(new.position), ..new }
            }
            Err(at) => cursors.insert(at, new),
        }
        if cursors.len() > MOST_REMEMBERED {
            cursors.retain(|cursor| !cursor.ended);
        }
        if new.ended {
            self.row.origins.retain(|identity| identity.origin != new.origin);
        }
        self.has_moved = true;
    }

    pub fn introduce(&mut self, identity: Identity) {
        let origins = &mut self.row.origins;
        if origins.len() < MOST_REMEMBERED && !origins.contains(&identity) {
            origins.push(identity);
        }
    }

    pub fn begin_hunt(&mut self, search: Search, fills: bool) {
        self.requests += 1;
        self.gated.push(search.request);
        self.hunts.insert(
            search.request,
            Hunt {
                search,
                window: Window::new(Request::WINDOW_BYTES),
                fills,
                unwritten: Vec::new(),
            },
        );
    }

    /// Lets searches go ahead that cannot wait for a commit, with what that would have written.
    pub fn hunt_unwritten(&mut self, requests: Vec<RequestId>, stuck: &[StoreWrite]) {
        for request in requests {
            let Some(hunt) = self.hunts.get_mut(&request) else { continue };
            let stuck = stuck.iter().filter(|write| write.id == hunt.search.store);
            let batches = stuck.flat_map(|write| &write.batches).chain(&self.batches);
            hunt.unwritten = batches.map(|(_, items)| items.clone()).collect();
            self.ready.push_back(request);
        }
    }

    /// All who wait to hear of it, whether or not a commit was to tell them.
    pub fn take_sponsors(&mut self) -> Vec<(ConnectionId, u64)> {
        let promised = self.committing.iter_mut().chain([&mut self.next]);
        self.sponsors
            .drain(..)
            .chain(promised.flat_map(|promises| promises.sponsors.drain(..)))
            .collect()
    }

    pub fn has_unsaved_cursors(&self) -> bool {
        self.has_moved
    }

    /// Its part of the next commit, if it has one.
    pub fn take_write(&mut self, id: StoreId, settings: &Settings, now: Now) -> Option<StoreWrite> {
        let (limits, idle) = (self.limits(settings), now.moment.since(self.committed));
        let may_have_aged = limits.age.is_some_and(|age| {
            !self.extent.numbers.is_empty() && idle >= (age / 10).min(Duration::from_secs(60))
        });
        if !(self.is_dirty || may_have_aged || self.has_moved && idle >= IDLE_COMMIT_INTERVAL) {
            return None;
        }
        (self.is_dirty, self.has_moved, self.committed) = (false, false, now.moment);
        let cursors = self.row.cursors.clone();
        self.committing = Some(Promises { cursors, ..std::mem::take(&mut self.next) });
        let (batches, offered) =
            (std::mem::take(&mut self.batches), std::mem::take(&mut self.offered));
        let row = StoreRow { is_fetching: self.source.is_some(), ..self.row.clone() };
        Some(StoreWrite { id, row, batches, offered, limits, now: now.wall })
    }
}

#[derive(Default)]
pub(super) struct Stores {
    pub all: BTreeMap<StoreId, Store>,
    pub last_id: u64,
    /// Most brokers never have one, and are spared their upkeep.
    pub has_had_any: bool,
    /// How many steps of searches the driver is working on.
    pub searching: usize,
}

impl Stores {
    pub fn named(&self, filter: &str) -> Option<StoreId> {
        self.all.iter().find(|(_, store)| store.filter.text() == filter).map(|(&id, _)| id)
    }

    /// The store of a filter, however that is spelled.
    pub fn of(&self, filter: &Filter) -> Option<StoreId> {
        let is_same = |store: &Store| store.filter.is_equivalent(filter);
        self.named(filter.text())
            .or_else(|| Some(*self.all.iter().find(|(_, store)| is_same(store))?.0))
    }

    pub fn on(&self, connection: ConnectionId) -> Option<StoreId> {
        self.all.iter().find(|(_, store)| store.connection == connection).map(|(&id, _)| id)
    }
}
