//! Getting items into a store. They gather here until the next commit, and the store returns credit
//! only for what is committed. So a slow disk holds publishers back as a slow subscriber does.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::frame::ToClient;
use eddy_protocol::{
    Batch, BatchHeader, BrokerId, Coverage, Cursor, IdRun, ItemId, Moment, Position, PublisherId,
    RequestId, Timestamp,
};

use super::search::Read;
use super::{Store, Stores, StoresMut};
use crate::core::context::Context;
use crate::core::delivery::{Consumer, Update};
use crate::core::disk::{Extent, Part, RetractionSet, StoreId, StoreRow, StoreWrite};
use crate::core::events::InboundMigration;
use crate::core::ids::{PositionRange, StoreWaiter};
use crate::core::journal::Journal;

/// What may wait for a store's commits. One commit can take all of it.
pub const WINDOW_BYTES: usize = 8 << 20;

/// Coverage that has grown past no matching item is worth a commit no more often than this.
const IDLE_COMMIT_INTERVAL: Duration = Duration::from_secs(1);

/// Beyond this many, the publishers' last batches are forgotten. That only adds rows to the table of ids.
const MOST_PUBLISHERS: usize = 4096;

/// What is to happen once a commit is done.
#[derive(Default)]
pub struct PostCommit {
    /// Credit to return for live items, and for a backfill's responses.
    credit: usize,
    request_credit: Vec<(RequestId, usize)>,
    cursors: Vec<Cursor>,
    /// What the store has received by then, and the size of the commit's items.
    received: Coverage,
    bytes: usize,
    waiters: Vec<StoreWaiter>,
    /// Whether the store's coverage changes by more than live items, so that other brokers should hear.
    pub is_news: bool,
    /// Reads that may start then.
    pub reads: Vec<Read>,
    /// Whether a backfill has all its items stored by then.
    pub ends_backfill: bool,
    /// Migrations to this store that it has caught up with by then.
    pub migrations: Vec<InboundMigration>,
}

pub struct Ingest {
    is_subscribed: bool,
    /// How far each origin's live stream has come.
    live: BTreeMap<BrokerId, Position>,
    /// The items for the next commit.
    parts: Vec<Part>,
    last_batches: BTreeMap<PublisherId, BatchHeader>,
    /// The clients that wait to hear that the store is ready.
    waiters: Vec<StoreWaiter>,
    /// The effects of the next commit, and of the one in flight.
    next: PostCommit,
    in_flight: Option<PostCommit>,
    /// Whether there is anything that must be in the next commit.
    is_dirty: bool,
    has_coverage_grown: bool,
    last_commit: Moment,
    last_serial: u64,
}

impl Ingest {
    pub fn new(last_serial: u64, now: Moment) -> Self {
        Self {
            is_subscribed: false,
            live: BTreeMap::new(),
            parts: Vec::new(),
            last_batches: BTreeMap::new(),
            waiters: Vec::new(),
            next: PostCommit::default(),
            in_flight: None,
            is_dirty: true,
            has_coverage_grown: false,
            last_commit: now,
            last_serial,
        }
    }

    pub fn is_subscribed(&self) -> bool {
        self.is_subscribed
    }

    pub fn live_upto(&self, origin: BrokerId) -> Position {
        self.live.get(&origin).copied().unwrap_or_default()
    }

    /// Whether it needs a commit, or has a client to answer.
    pub fn is_waiting(&self) -> bool {
        self.is_dirty || !self.waiters.is_empty()
    }

    pub fn mark_dirty(&mut self) {
        self.is_dirty = true;
    }

    fn uncommitted(&self) -> impl Iterator<Item = &PostCommit> {
        self.in_flight.iter().chain([&self.next])
    }

    pub fn has_uncommitted_items(&self) -> bool {
        self.uncommitted().any(|commit| commit.bytes > 0)
    }

    pub fn has_uncommitted_news(&self) -> bool {
        self.uncommitted().any(|commit| commit.is_news)
    }

    /// Whether more past items may be fetched before the next commit.
    pub fn has_room(&self) -> bool {
        self.next.bytes < WINDOW_BYTES / 2
    }

    /// Adds unplaced items that a backfill has found.
    pub fn add_unplaced(&mut self, request: RequestId, items: Batch, now: Timestamp) {
        self.next.request_credit.push((request, items.cost()));
        self.push(Part { place: None, accepted: now, is_live: false, items });
    }

    fn push(&mut self, part: Part) {
        self.next_commit().bytes += part.items.cost();
        self.parts.push(part);
    }

    /// The effects of the next commit, which is then sure to be made.
    pub fn next_commit(&mut self) -> &mut PostCommit {
        self.is_dirty = true;
        &mut self.next
    }

    /// The effects of the commit after which all items so far are stored, unless they are already.
    pub fn last_commit_with_items(&mut self) -> Option<&mut PostCommit> {
        self.in_flight.iter_mut().chain([&mut self.next]).rfind(|commit| commit.bytes > 0)
    }

    pub fn commit_in_flight(&mut self) -> Option<&mut PostCommit> {
        self.in_flight.as_mut()
    }

    /// The effects of both the commit in flight and the next.
    pub fn pending_commits(&mut self) -> impl Iterator<Item = &mut PostCommit> {
        self.in_flight.iter_mut().chain([&mut self.next])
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
}

impl Consumer for Store {
    fn receive(&mut self, update: Update, now: Timestamp) {
        match update {
            Update::Subscribed => self.ingest.is_subscribed = true,
            Update::Batch(deliveries) => {
                self.ingest.next_commit().credit += deliveries.cost();
                let header = deliveries.lot;
                let range = self.advance(header.origin, header.upto);
                self.add(header.origin, range, [(header, now, deliveries.items)], true);
            }
            Update::Progress(cursors) => {
                for Cursor { origin, position, .. } in cursors {
                    let range = self.advance(origin, position);
                    self.add(origin, range, [], true);
                }
            }
            Update::Hole(Cursor { origin, position, .. }) => {
                self.advance(origin, position);
                self.ingest.has_coverage_grown = true;
                self.expect(origin, position);
            }
        }
    }
}

impl Store {
    /// Moves an origin's live stream on, and returns the range that it has passed.
    fn advance(&mut self, origin: BrokerId, upto: Position) -> PositionRange {
        let live = self.ingest.live.entry(origin).or_default();
        self.row.expected.entry(origin).or_default();
        std::mem::replace(live, upto.max(*live))..upto
    }

    /// Takes all that matches in a range of an origin's positions. Each batch has its acceptance time.
    pub(super) fn add(
        &mut self,
        origin: BrokerId,
        range: PositionRange,
        batches: impl IntoIterator<Item = (BatchHeader, Timestamp, Batch)>,
        is_live: bool,
    ) {
        let (received, mut after) = (&mut self.row.received, range.start);
        for (header, accepted, mut items) in batches {
            if received.of(origin).end() > after {
                items = items.retain(|item| {
                    let position = header.position(item.id.sequence);
                    !received.of(origin).contains(&(position.minus(1)..position))
                });
            }
            received.insert(
                origin,
                std::mem::replace(&mut after, header.upto)..header.upto.min(range.end),
            );
            let Some(first) = items.first().map(|item| item.id) else { continue };
            if self.ingest.last_batches.len() >= MOST_PUBLISHERS {
                self.ingest.last_batches.clear();
            }
            // The items between two batches of one connection did not match the filter. So one run of ids
            // can span both, which keeps the store's table of ids small.
            let before =
                self.ingest.last_batches.insert(first.publisher, header).filter(|before| {
                    (before.origin, before.stint) == (origin, header.stint)
                        && before.last < first.sequence
                        && received.of(origin).contains(&(before.upto..header.upto))
                });
            let sequence = before.map_or(first.sequence, |before| before.last + 1);
            let ids = IdRun {
                first: ItemId { sequence, ..first },
                more: header.last.saturating_sub(sequence),
            };
            self.ingest.push(Part { place: Some((header, ids)), accepted, is_live, items });
        }
        self.ingest.has_coverage_grown |= !range.is_empty();
        received.insert(origin, range);
    }

    /// Its part of the next commit, if it needs one.
    fn take_write(
        &mut self,
        id: StoreId,
        context: &Context,
        journal: &Journal,
    ) -> Option<StoreWrite> {
        let retractions = journal.retractions().rows_after(self.extent.retracted_upto, context);
        let search_ends = if self.key.is_some() { self.reads.search_ends() } else { Vec::new() };
        let has_items_to_remove = !retractions.is_empty()
            || self.extent.search_ends.iter().any(|end| !search_ends.contains(end));
        let (limits, now) = (self.limits(&context.settings), context.now);
        let (idle, ingest) = (now.moment.since(self.ingest.last_commit), &mut self.ingest);
        let may_have_aged = limits.age.is_some_and(|age| {
            !self.extent.numbers.is_empty() && idle >= (age / 10).min(Duration::from_secs(60))
        });
        let is_coverage_due = ingest.has_coverage_grown && idle >= IDLE_COMMIT_INTERVAL;
        if !(ingest.is_dirty || may_have_aged || is_coverage_due || has_items_to_remove) {
            return None;
        }
        (ingest.is_dirty, ingest.has_coverage_grown, ingest.last_commit) =
            (false, false, now.moment);
        let cursors = ingest.live.iter().map(|(&origin, &position)| Cursor {
            origin,
            position,
            ended: false,
        });
        let (cursors, received) = (cursors.collect(), self.row.received.clone());
        ingest.in_flight =
            Some(PostCommit { cursors, received, ..std::mem::take(&mut ingest.next) });
        ingest.last_serial += 1;
        let row = StoreRow { is_fetching: self.migration.source().is_some(), ..self.row.clone() };
        let (serial, mut parts) = (ingest.last_serial, std::mem::take(&mut ingest.parts));
        parts
            .iter_mut()
            .for_each(|part| leave_out_retracted(part, journal.retractions().set(), context));
        Some(StoreWrite { id, serial, row, parts, limits, now: now.wall, retractions, search_ends })
    }
}

fn leave_out_retracted(part: &mut Part, retractions: &RetractionSet<Moment>, context: &Context) {
    let Part { place, accepted, items, .. } = part;
    let kept = match place {
        Some((header, _)) => retractions.without(items, *header, context.moment_at(*accepted)),
        // An unplaced item comes with no age, so its publication time has to stand in.
        None => Some(items.retain(|item| {
            !retractions.removes(item, None, context.moment_at(item.published.min(*accepted)))
        })),
    };
    kept.into_iter().for_each(|kept| *items = kept);
}

impl Stores {
    /// The stores' part of the next commit.
    pub fn take_writes(&mut self, context: &Context, journal: &Journal) -> Vec<StoreWrite> {
        self.all
            .active()
            .into_iter()
            .filter_map(|id| self.all.get_mut(&id)?.take_write(id, context, journal))
            .collect()
    }

    /// Has the next commit save all coverage that has grown, however recent the last commit is.
    pub fn save_coverage(&mut self) {
        for Store { ingest, .. } in self.all.values_mut() {
            ingest.is_dirty |= ingest.has_coverage_grown;
        }
    }

    /// An origin was given up so long ago that no stream of it is open any more.
    pub fn origin_forgotten(&mut self, origin: BrokerId) {
        for store in self.all.values_mut() {
            store.ingest.live.remove(&origin);
            store.row.lost_origins.remove(&origin);
        }
    }
}

impl StoresMut<'_> {
    /// Carries out the effects of a commit that is done.
    pub fn committed(&mut self, id: StoreId, extent: Extent) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        store.extent = extent;
        let Some(effects) = store.ingest.in_flight.take() else { return };
        store.committed = effects.received;
        store.reads.start(effects.reads);
        store.replication.note_room();
        self.stores.has_news |= effects.is_news;
        if effects.ends_backfill {
            store.finish_backfill(&mut self.context.random);
        }
        let consumer = store.consumer;
        for (client, number) in effects.waiters {
            self.transport.send(client, ToClient::StoresChanged(number, None));
        }
        self.delivery_mut().acknowledge(consumer, effects.credit, &effects.cursors);
        for (request, bytes) in effects.request_credit {
            self.requests.receive_credit(consumer.connection, request, bytes);
        }
        effects.migrations.into_iter().for_each(|one| self.report_check(id, one, true));
    }

    /// Waiters hear of a failing disk at once, and of success once the store has filled and committed.
    pub(super) fn answer_waiters(&mut self, id: StoreId) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        if let Some(fault) = self.journal.commits().store_write_failure() {
            for (client, number) in store.ingest.take_waiters() {
                self.transport.send(client, ToClient::StoresChanged(number, Some(fault.into())));
            }
        } else if !store.ingest.waiters.is_empty() && !store.is_filling() {
            let mut waiters = std::mem::take(&mut store.ingest.waiters);
            store.ingest.next_commit().waiters.append(&mut waiters);
        }
    }
}
