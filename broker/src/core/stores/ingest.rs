//! Getting items into a store. They gather here until the next commit, and the store returns credit
//! only for what is committed. So a slow disk holds publishers back as a slow subscriber does.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::frame::{Deliveries, Identity, ToClient};
use eddy_protocol::{
    Batch, BrokerId, Cursor, Frame, IdRun, ItemId, Moment, PublisherId, RequestId,
};
use tracing::warn;

use super::migration::Check;
use super::{Store, Stores, StoresMut};
use crate::core::context::Context;
use crate::core::delivery::{Consumer, Update};
use crate::core::disk::{StoreId, StoreRow, StoreWrite, Written};
use crate::core::ids::StoreWaiter;

/// What may wait for a store's commits. One commit can take all of it.
pub const WINDOW_BYTES: usize = 8 << 20;

/// The most live items that a new store holds back for its first backfill.
const HELD_BACK_BYTES: usize = WINDOW_BYTES / 8;

/// Cursors that have moved past no matching item are worth a commit no more often than this.
const IDLE_COMMIT_INTERVAL: Duration = Duration::from_secs(1);

/// Beyond this many, the origins that have ended and the publishers' last batches are forgotten.
/// At worst that repeats a gap, or adds a row to the table of ids.
const MOST_REMEMBERED: usize = 4096;

/// What is to happen once a commit is done.
#[derive(Default)]
pub struct PostCommit {
    /// Credit to return for live items, and for each request's responses.
    credit: usize,
    request_credit: Vec<(RequestId, usize)>,
    cursors: Vec<Cursor>,
    waiters: Vec<StoreWaiter>,
    /// Searches that may start then.
    pub searches: Vec<RequestId>,
    /// Migrations whose items have all been compared by then.
    pub checks: Vec<Check>,
}

pub struct Ingest {
    is_subscribed: bool,
    /// A new store's live updates, and their size. They wait for its first backfill, so that its items
    /// are stored oldest first.
    held_back: Option<(Vec<Update>, usize)>,
    /// The items for the next commit. See [`StoreWrite`].
    batches: Vec<(Option<IdRun>, Batch)>,
    offered: Vec<Batch>,
    /// Each publisher's last batch: its origin, and the first and last sequence numbers so far of the
    /// connection that published it.
    last_batches: BTreeMap<PublisherId, (BrokerId, u64, u64)>,
    /// The clients that wait to hear that the store is ready.
    waiters: Vec<StoreWaiter>,
    /// The effects of the next commit, and of the one in flight.
    next: PostCommit,
    in_flight: Option<PostCommit>,
    /// Whether there is anything that must be in the next commit.
    is_dirty: bool,
    have_cursors_moved: bool,
    last_commit: Moment,
}

impl Ingest {
    pub fn new(now: Moment) -> Self {
        Self {
            is_subscribed: false,
            held_back: None,
            batches: Vec::new(),
            offered: Vec::new(),
            last_batches: BTreeMap::new(),
            waiters: Vec::new(),
            next: PostCommit::default(),
            in_flight: None,
            is_dirty: true,
            have_cursors_moved: false,
            last_commit: now,
        }
    }

    pub fn is_subscribed(&self) -> bool {
        self.is_subscribed
    }

    pub fn hold_back(&mut self) {
        self.held_back = Some(Default::default());
    }

    pub fn mark_dirty(&mut self) {
        self.is_dirty = true;
    }

    /// Adds items that a backfill has found.
    pub fn add_past(&mut self, request: RequestId, items: Batch) {
        self.next_commit().request_credit.push((request, items.cost()));
        self.batches.push((None, items));
    }

    /// Has the next commit check that the store has these items of one that wants to migrate here.
    pub fn check_offered(&mut self, request: RequestId, items: Batch) {
        self.next_commit().request_credit.push((request, items.cost()));
        self.offered.push(items);
    }

    /// The effects of the next commit, which is then sure to be made.
    pub fn next_commit(&mut self) -> &mut PostCommit {
        self.is_dirty = true;
        &mut self.next
    }

    /// The effects of the commit after which all that has come so far is stored, unless it is already.
    pub fn last_pending_commit(&mut self) -> Option<&mut PostCommit> {
        if self.is_dirty { Some(&mut self.next) } else { self.in_flight.as_mut() }
    }

    /// The effects of both the commit in flight and the next.
    pub fn pending_commits(&mut self) -> impl Iterator<Item = &mut PostCommit> {
        self.in_flight.iter_mut().chain([&mut self.next])
    }

    /// The items that have not been given to a commit yet.
    pub fn uncommitted(&self) -> impl Iterator<Item = &Batch> {
        self.batches.iter().map(|(_, items)| items)
    }

    pub fn add_waiter(&mut self, waiter: StoreWaiter) {
        self.waiters.push(waiter);
    }

    /// Takes every waiter, including those that a commit was going to answer.
    pub fn take_waiters(&mut self) -> Vec<StoreWaiter> {
        let mut all = std::mem::take(&mut self.waiters);
        self.pending_commits().for_each(|effects| all.append(&mut effects.waiters));
        all
    }

    fn add_live(&mut self, deliveries: Deliveries) {
        self.next.credit += deliveries.cost();
        let Deliveries { lot: header, items, .. } = deliveries;
        let Some(first) = items.first().map(|item| item.id) else { return };
        if self.last_batches.len() >= MOST_REMEMBERED {
            self.last_batches.clear();
        }
        // The items between two batches of one connection did not match the filter. So one run of ids
        // can span both, which keeps the store's table of ids small.
        let before =
            self.last_batches.insert(first.publisher, (header.origin, header.stint, header.last));
        let before =
            before.filter(|&(origin, start, _)| (origin, start) == (header.origin, header.stint));
        let sequence =
            before.map_or(first.sequence, |(.., last)| first.sequence.min(last.saturating_add(1)));
        let more = header.last.saturating_sub(sequence);
        self.batches.push((Some(IdRun { first: ItemId { sequence, ..first }, more }), items));
        self.is_dirty = true;
    }
}

impl Consumer for Store {
    fn subscribed(&mut self) {
        self.ingest.is_subscribed = true;
    }

    fn learn_origin(&mut self, identity: Identity) {
        let origins = &mut self.row.origins;
        if origins.len() < MOST_REMEMBERED && !origins.contains(&identity) {
            origins.push(identity);
        }
    }

    fn receive(&mut self, update: Update, now: Moment) {
        if let Some((updates, bytes)) = &mut self.ingest.held_back {
            let cost = if let Update::Batch(deliveries) = &update { deliveries.cost() } else { 0 };
            *bytes += cost.max(size_of::<Frame>());
            updates.push(update);
            if *bytes > HELD_BACK_BYTES {
                self.release_held_back(now);
            }
            return;
        }
        match update {
            Update::Batch(deliveries) => {
                let (origin, position) = (deliveries.lot.origin, deliveries.lot.upto);
                self.advance(Cursor { origin, position, ended: false });
                self.ingest.add_live(deliveries);
            }
            Update::Progress(cursors) => cursors.into_iter().for_each(|one| self.advance(one)),
            Update::Gap { loss, cursor } => {
                let filter = self.filter.text();
                warn!(filter, "a store has a gap, and asks the overlay again: {loss}");
                cursor.into_iter().for_each(|cursor| self.advance(cursor));
                self.row.gaps += 1;
                // No run of ids may span the gap, or the backfill would skip the lost items.
                self.ingest.last_batches.clear();
                self.backfill_again(now);
            }
        }
    }
}

impl Store {
    pub(super) fn release_held_back(&mut self, now: Moment) {
        let updates = self.ingest.held_back.take().into_iter().flat_map(|(updates, _)| updates);
        updates.for_each(|update| self.receive(update, now));
    }

    fn advance(&mut self, new: Cursor) {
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
        self.ingest.have_cursors_moved = true;
    }

    /// Its part of the next commit, if it needs one.
    fn take_write(&mut self, id: StoreId, context: &Context) -> Option<StoreWrite> {
        let (limits, now) = (self.limits(&context.settings), context.now);
        let (idle, ingest) = (now.moment.since(self.ingest.last_commit), &mut self.ingest);
        let may_have_aged = limits.age.is_some_and(|age| {
            !self.extent.numbers.is_empty() && idle >= (age / 10).min(Duration::from_secs(60))
        });
        let are_cursors_due = ingest.have_cursors_moved && idle >= IDLE_COMMIT_INTERVAL;
        if !(ingest.is_dirty || may_have_aged || are_cursors_due) {
            return None;
        }
        (ingest.is_dirty, ingest.have_cursors_moved, ingest.last_commit) =
            (false, false, now.moment);
        let cursors = self.row.cursors.clone();
        ingest.in_flight = Some(PostCommit { cursors, ..std::mem::take(&mut ingest.next) });
        Some(StoreWrite {
            id,
            row: StoreRow { is_fetching: self.backfill.has_source(), ..self.row.clone() },
            batches: std::mem::take(&mut ingest.batches),
            offered: std::mem::take(&mut ingest.offered),
            limits,
            now: now.wall,
        })
    }
}

impl Stores {
    /// The stores' part of the next commit.
    pub fn take_writes(&mut self, context: &Context) -> Vec<StoreWrite> {
        self.all.iter_mut().filter_map(|(&id, store)| store.take_write(id, context)).collect()
    }

    /// Has the next commit save every cursor that has moved, however recent the last commit is.
    pub fn save_cursors(&mut self) {
        for Store { ingest, .. } in self.all.values_mut() {
            ingest.is_dirty |= ingest.have_cursors_moved;
        }
    }
}

impl StoresMut<'_> {
    /// Carries out the effects of a commit that is done.
    pub fn committed(&mut self, id: StoreId, Written { extent, lacks_offered_item }: Written) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        store.extent = extent;
        if lacks_offered_item {
            store.migration.note_missing_items();
        }
        let Some(effects) = store.ingest.in_flight.take() else { return };
        let consumer = store.consumer;
        store.searches.start(effects.searches);
        for (client, number) in effects.waiters {
            self.transport.send(client, ToClient::StoresChanged(number, None));
        }
        self.delivery_mut().acknowledge(consumer, effects.credit, &effects.cursors);
        for (request, bytes) in effects.request_credit {
            self.requests.receive_credit(consumer.connection, request, bytes);
        }
        effects.checks.into_iter().for_each(|check| self.report_check(id, check, true));
    }

    /// Waiters hear of a failing disk at once, and of success after the backfill has been committed.
    pub(super) fn answer_waiters(&mut self, id: StoreId) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        if let Some(fault) = self.journal.commits().store_write_failure() {
            for (client, number) in store.ingest.take_waiters() {
                self.transport.send(client, ToClient::StoresChanged(number, Some(fault.into())));
            }
        } else if !store.is_backfilling() && !store.ingest.waiters.is_empty() {
            let mut waiters = std::mem::take(&mut store.ingest.waiters);
            store.ingest.next_commit().waiters.append(&mut waiters);
        }
    }
}
