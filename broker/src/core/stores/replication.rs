//! Fetching the ranges that a store lacks, from journals and from the stores whose filters cover its
//! own. This is how a new store gets the past, how any store catches up, and how replicas converge.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_protocol::frame::{Fetch, Slice};
use eddy_protocol::{BrokerId, Coverage, Moment, Position, Ranges};

use super::{Store, Stores, StoresMut};
use crate::core::disk::StoreId;
use crate::core::holders::{Holder, Lacks, Stated};
use crate::core::ids::{ConnectionId, PositionRange};
use crate::core::journal::is_doubtful;

/// Another store is read from its newest items back, in windows of positions that start at this size and
/// grow. So a small store stops once it is full, and does not copy all of a large one. Each window costs a
/// round trip, so a large store starts with as many items as it has room for. While it has none to go by, it
/// takes them to be of `LARGE_ITEM_BYTES`.
const FIRST_WINDOW: u64 = 4096;
const LARGE_ITEM_BYTES: u64 = 2048;

/// While a store has holes it asks everybody again, after a pause that doubles between these.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// A broker can drop out of the tree for a moment while links come up. So a store that was being read
/// counts as gone only if it is still out of reach after this time.
const TREE_SETTLES_WITHIN: Duration = Duration::from_millis(300);

pub struct Replication {
    /// Whether the store has just been created, and has yet to waive what was accepted before that.
    is_new: bool,
    /// Whether the store knows where its live stream starts.
    has_started: bool,
    /// Whether there may be something to fetch, and the revision of the holders' tables at the last look.
    is_due: bool,
    revision: u64,
    /// The origins for which there is somebody to ask.
    wanted: BTreeSet<BrokerId>,
    /// For each origin that is being fetched, the start of the range that the fetch is a window of.
    fetches: BTreeMap<BrokerId, Position>,
    windows: BTreeMap<BrokerId, u64>,
    lacks: Lacks,
    /// The ranges that were waived on the guess that their origin went before the store was created. They
    /// become holes again if another broker turns out to have reached that origin later.
    pub(super) presumed_old: Coverage,
    /// When another store went out of reach while it was being read.
    cut_short: Option<Moment>,
    retry_at: Moment,
    pause: Duration,
}

impl Replication {
    pub fn new(is_new: bool) -> Self {
        let (wanted, fetches, windows, lacks, presumed_old) = Default::default();
        let (retry_at, pause) = (Moment::NEVER, SHORTEST_PAUSE);
        Self {
            is_new,
            has_started: false,
            is_due: true,
            revision: 0,
            wanted,
            fetches,
            windows,
            lacks,
            presumed_old,
            cut_short: None,
            retry_at,
            pause,
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.has_started || self.is_due || !self.wanted.is_empty() || self.cut_short.is_some()
    }

    pub fn make_due(&mut self) {
        self.is_due = true;
    }

    /// A commit has made room for more.
    pub fn note_room(&mut self) {
        self.is_due |= !self.wanted.is_empty();
    }
}

impl Stores {
    /// Whether a store has yet to fetch some of an origin's items.
    pub fn is_fetching(&self, origin: BrokerId) -> bool {
        self.all.values().any(|Store { replication: own, .. }| {
            !own.has_started || own.is_due || own.wanted.contains(&origin)
        })
    }
}

impl StoresMut<'_> {
    /// Starts a fetch for each origin of which the store lacks something that somebody may have.
    pub(super) fn replicate(&mut self, id: StoreId) {
        let (now, revision) = (self.context.now.moment, self.holders.revision());
        if !self.start_replication(id) {
            return;
        }
        let Some(Store { replication: own, .. }) = self.stores.all.get_mut(&id) else { return };
        let has_news = own.revision != revision || now >= own.retry_at;
        if has_news && own.fetches.is_empty() {
            own.lacks.keep_journals();
            own.lacks.retain_origins(|origin| self.journal.origins().get(origin).is_some());
            (own.revision, own.retry_at, own.is_due) = (revision, Moment::NEVER, true);
        }
        let is_idle = !own.is_due && own.wanted.is_empty();
        if own.cut_short.take_if(|at| is_idle && *at + TREE_SETTLES_WITHIN <= now).is_some() {
            return self.note_cut_short(id);
        }
        // Another store may have left room for a fetch.
        let waits_for_turn =
            own.wanted.len() > own.fetches.len() && self.delivery.has_room_for_consumer_fetch();
        if !(own.is_due || waits_for_turn && self.stores.all[&id].ingest.has_room()) {
            return;
        }
        self.learn_positions(id);
        let store = &self.stores.all[&id];
        let mut covering = self.holders.within_reach(self.overlay.tree());
        let itself = Holder { broker: self.context.id, id: Some(store.holder_id()) };
        covering.retain(|one| one.holder != itself && one.filter.covers(&store.filter));
        let unfilled = store.unfilled();
        let idle =
            unfilled.ends().filter(|(origin, _)| !store.replication.fetches.contains_key(origin));
        let sources = idle.map(|(origin, _)| {
            (origin, self.source_for(store, origin, unfilled.of(origin), &covering))
        });
        let (sources, mut wanted) = (
            Vec::from_iter(sources),
            BTreeSet::from_iter(store.replication.fetches.keys().copied()),
        );
        for (origin, source) in sources {
            match source {
                Some((holder, range)) => {
                    wanted.insert(origin);
                    self.begin_fetch(id, holder, origin, range);
                }
                None => self.give_up_on(id, origin),
            }
        }

        let Some(store) = self.stores.all.get_mut(&id) else { return };
        let has_holes = wanted.is_empty() && !store.holes().is_empty();
        let own = &mut store.replication;
        if has_holes && own.retry_at == Moment::NEVER {
            (own.retry_at, own.pause) = (now + own.pause, (own.pause * 2).min(LONGEST_PAUSE));
        }
        if wanted.is_empty() {
            own.windows.clear();
            own.pause = if has_holes { own.pause } else { SHORTEST_PAUSE };
            store.backfill.make_due();
        }
        (own.wanted, own.is_due) = (wanted, false);
    }

    /// Notes where the store's live stream starts, once every origin within reach has said. Returns
    /// whether that is known.
    fn start_replication(&mut self, id: StoreId) -> bool {
        let Some(store) = self.stores.all.get_mut(&id) else { return false };
        if store.replication.has_started {
            return true;
        }
        // A new store need not keep what was accepted before it. That is noted at once: by the time that its
        // live stream starts, the positions include later items, which it must keep.
        if std::mem::take(&mut store.replication.is_new) {
            for (origin, upto) in self.journal.positions(self.context) {
                store.waive(origin, Position::START..upto);
            }
        }
        if !store.ingest.is_subscribed()
            || self.delivery.is_starting(
                store.consumer,
                self.journal.origins(),
                self.overlay.tree(),
            )
        {
            return false;
        }
        for (origin, upto) in self.journal.positions(self.context) {
            store.expect(origin, upto);
        }
        store.replication.has_started = true;
        true
    }

    /// Whom to ask for which of an origin's unfilled ranges: the nearest that is known to have any, and
    /// then the stores whose statements may be too old to say.
    fn source_for(
        &self,
        store: &Store,
        origin: BrokerId,
        unfilled: &Ranges,
        covering: &[Stated<'_>],
    ) -> Option<(Holder, PositionRange)> {
        let (tree, lacks) = (self.overlay.tree(), &store.replication.lacks);
        let journal = Holder::journal(origin);
        // A journal drops its oldest items first, so they are fetched first.
        let from_journal = lacks.worth_asking(journal, origin, unfilled.clone()).iter().next();
        let from_journal = from_journal.filter(|_| tree.contains(origin));
        // A journal that is asked for a position that it has dropped replies with the last one that it has
        // dropped, and that item's age. If that item is older than this store, so are all the others, and
        // they can be waived. A fetch of the first position alone gets that reply, and moves no items.
        if from_journal.as_ref().is_some_and(|range| {
            range.start == Position::START && !store.row.waived.of(origin).contains(range)
        }) {
            return Some((journal, Position::START..Position(1)));
        }
        let last_of = |stated: &Stated<'_>, ranges| {
            Some((
                stated.holder,
                lacks.worth_asking(stated.holder, origin, ranges).iter().next_back()?,
            ))
        };
        let stated = covering
            .iter()
            .find_map(|one| last_of(one, unfilled.intersection(one.holding.held.of(origin))));
        let known = from_journal.map(|range| (journal, range)).into_iter().chain(stated);
        known.min_by_key(|(holder, _)| tree.distance_to(holder.broker)).or_else(|| {
            let owed = if store.row.is_filled {
                unfilled.without(store.row.waived.of(origin))
            } else {
                unfilled.clone()
            };
            covering.iter().filter(|one| one.is_store()).find_map(|one| last_of(one, owed.clone()))
        })
    }

    /// Does nothing if there is no room. The store then tries again when there is.
    fn begin_fetch(&mut self, id: StoreId, holder: Holder, origin: BrokerId, range: PositionRange) {
        let has_turn = self.delivery.has_room_for_consumer_fetch();
        let Some(store) =
            self.stores.all.get_mut(&id).filter(|store| has_turn && store.ingest.has_room())
        else {
            return;
        };
        let is_stated = self
            .holders
            .get(holder)
            .is_some_and(|one| one.holding.held.of(origin).contains(&range));
        let limits = store.limits(&self.context.settings);
        let item_bytes =
            store.extent.bytes.checked_div(store.extent.items).unwrap_or(LARGE_ITEM_BYTES);
        let room = (limits.bytes.saturating_sub(store.extent.bytes) / item_bytes.max(1))
            .min(limits.items.unwrap_or(u64::MAX));
        let first = if limits.age.is_some() { FIRST_WINDOW } else { room.max(FIRST_WINDOW) };
        let after = match is_stated {
            true => range
                .start
                .max(range.end.minus(*store.replication.windows.entry(origin).or_insert(first))),
            false => range.start,
        };
        store.replication.fetches.insert(origin, range.start);
        let (consumer, filters) = (store.consumer, Some(vec![store.filter.text().into()]));
        let fetch = Fetch {
            id: 0,
            origin,
            after,
            upto: range.end,
            record: holder.id,
            not_before: None,
            filters,
        };
        self.delivery_mut().fetch_for(consumer, holder.broker, fetch);
    }

    /// Takes in the answer to a fetch. There is none if the broker that was asked has gone out of reach.
    pub fn fetched(
        &mut self,
        queue: ConnectionId,
        from: BrokerId,
        fetch: &Fetch,
        slice: Option<Slice>,
    ) {
        let (origin, now) = (fetch.origin, self.context.now);
        let Some(store) = self.stores.all.find_mut(|store| store.queue() == queue) else {
            return;
        };
        let Some(start) = store.replication.fetches.remove(&origin) else { return };
        store.replication.is_due = true;
        if slice.is_none() && fetch.record.is_some() {
            store.replication.cut_short = Some(now.moment);
        }
        let Some(Slice { missing, upto, entries, .. }) = slice else { return };
        let mut range = fetch.after..upto.min(fetch.upto);
        if let Some(missing) = missing {
            // A journal never gets back what it has dropped, so all that it reports as missing is noted. Another
            // store may still be filling, so its report counts only for the range that was asked.
            let lack = start..if fetch.record.is_some() {
                missing.upto.min(fetch.upto)
            } else {
                missing.upto
            };
            store.replication.lacks.note(
                Holder { broker: from, id: fetch.record },
                origin,
                lack.clone(),
            );
            if now.moment - missing.age <= store.created
                || fetch.record.is_none() && is_doubtful(&missing)
            {
                store.waive(origin, lack);
            }
            range.start = range.start.max(missing.upto);
        } else if start < fetch.after {
            // The window's own start was picked by subtraction, and may be a position that was never used: they
            // jump by millions when an origin restarts. If it were recorded, the next fetch would end there, and
            // the origin would take that as proof of a lost item (see `journal::skipped`). So the range counts
            // from its first item. An empty window is probably within such a jump, and so grows much faster.
            let first = entries.first().map(|entry| entry.lot.start_of(&entry.items));
            range.start = first.unwrap_or(range.end);
            let window = store.replication.windows.entry(origin).or_insert(FIRST_WINDOW);
            *window = window.saturating_mul(if first.is_some() { 4 } else { 1024 });
        }
        if !range.is_empty() {
            store.migration.cancel_outbound();
            store.ingest.next_commit().is_news = true;
            let batches =
                entries.into_iter().map(|entry| (entry.lot, now.wall - entry.age, entry.items));
            store.add(origin, range, batches, false);
        }
    }
}
