//! Which items a store expects, and what it makes of those that nobody can give it.
//!
//! A range that was gone before the store was created is *waived*: the store is not meant to keep it.
//! Any other stays a hole until somebody has it, the store's limits pass it, or an operator gives it up.

use eddy_protocol::{BrokerId, Coverage, Moment, Position};
use rand::RngExt;
use tracing::warn;

use super::{Store, StoresMut};
use crate::core::disk::StoreId;
use crate::core::holders::Holder;
use crate::core::ids::PositionRange;

/// The most origins that a store keeps coverage for. Each run of a broker without a data folder is one.
const MOST_ORIGINS: usize = 4096;

impl Store {
    /// Notes that an origin's items go at least this far.
    pub(super) fn expect(&mut self, origin: BrokerId, upto: Position) {
        let expected = self.row.expected.entry(origin).or_default();
        if *expected < upto {
            *expected = upto;
            self.replication.make_due();
        }
    }

    pub(super) fn waive(&mut self, origin: BrokerId, range: PositionRange) {
        if !self.row.waived.of(origin).contains(&range) {
            self.row.waived.insert(origin, range);
            self.ingest.next_commit().is_news = true;
        }
    }

    /// Counts a gap, and has caches and the stores at brokers of the first release asked again. Those do not
    /// say what they hold, so they may have the missing items.
    pub(super) fn count_gap(&mut self, what: std::fmt::Arguments<'_>) {
        warn!(filter = self.filter.text(), "a store has a gap: {what}");
        self.row.gaps += 1;
        self.row.copied.clear();
        self.backfill.ask_caches();
        self.ingest.next_commit().is_news = true;
    }
}

impl StoresMut<'_> {
    /// Has a store expect all that this broker, or any holder, knows of the origins that are out of reach.
    /// The others' items come live, or leave a hole in its stream.
    pub(super) fn learn_positions(&mut self, id: StoreId) {
        let (origins, tree) = (self.journal.origins(), self.overlay.tree());
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        store.row.lost_origins.retain(|&origin| !tree.contains(origin));
        // Take back the waivers of the absent origins that turn out to have outlived the store's creation. An
        // origin that is back needs no guess, since its journal says how old its items are.
        let was_seen = |id| {
            !tree.contains(id) && origins.get(id).is_some_and(|it| it.was_seen_after(store.created))
        };
        let presumed = std::mem::take(&mut store.replication.presumed_old);
        let may_be_owed = presumed.of_origins(was_seen);
        store.replication.presumed_old =
            presumed.of_origins(|id| !tree.contains(id) && !was_seen(id));
        if !may_be_owed.is_empty() {
            store.row.waived = std::mem::take(&mut store.row.waived).without(&may_be_owed);
            store.ingest.next_commit().is_news = true;
        }
        let stated = self.holders.all().filter(|one| one.filter.overlaps(&store.filter));
        let stated = Vec::from_iter(stated.flat_map(|one| one.holding.held.ends()));
        for (origin, upto) in self.journal.positions(self.context).chain(stated) {
            let is_known =
                origins.get(origin).is_some() || store.row.expected.contains_key(&origin);
            // A broker whose data folder is from before its first item can be within reach without being
            // an origin. Nothing comes live from it then.
            let is_live = tree.contains(origin) && origins.get(origin).is_some();
            if !is_live && (is_known || store.row.expected.len() < MOST_ORIGINS / 2) {
                store.expect(origin, upto);
            }
        }
        // Items from a data folder of format 1 have no positions. Their store lists the ranges that they came
        // from as `excused`, and gives the items by backfill. Nobody can ever supply those ranges, so this store
        // waives them too. A store that has evicted items is left out, since `excused` also lists those.
        let itself = Holder { broker: self.context.id, id: Some(store.holder_id()) };
        for one in self
            .holders
            .all()
            .filter(|one| one.holder != itself && !one.holding.held.unplaced.is_empty())
        {
            if one.created <= store.created
                && one.holding.evicted_until.is_none()
                && one.filter.covers(&store.filter)
            {
                let unplaced = store.holes().intersection(&one.holding.excused);
                unplaced.ranges().for_each(|(origin, range)| store.waive(origin, range));
            }
        }
        for (origin, _) in
            origins.iter().filter(|(origin, _)| store.row.expected.contains_key(origin))
        {
            // A name that is known must not give way to a bare id.
            let name = self.holders.name_of(origins, origin);
            if name != origin.to_string() || !store.row.names.contains_key(&origin) {
                store.row.names.insert(origin, name);
            }
        }
        if store.row.expected.len() > MOST_ORIGINS {
            self.drop_forgotten_origins(id);
        }
    }

    /// Drops the coverage of the origins that this broker has forgotten. Their items count as unplaced.
    fn drop_forgotten_origins(&mut self, id: StoreId) {
        let Some(Store { row, ingest, .. }) = self.stores.all.get_mut(&id) else { return };
        let is_known = |origin| self.journal.origins().get(origin).is_some();
        row.expected.retain(|&origin, _| is_known(origin));
        row.names.retain(|&origin, _| is_known(origin));
        for coverage in [&mut row.received, &mut row.waived, &mut row.lost] {
            *coverage = coverage.clone().without(&coverage.of_origins(|origin| !is_known(origin)));
        }
        row.own_set = self.context.random.random();
        row.received.unplaced.insert(row.own_set);
        ingest.next_commit().is_news = true;
    }

    /// Decides what becomes of an origin's holes, now that nobody within reach can fill them.
    ///
    /// They are waived if the origin went before the store was created, an operator has forgotten it, or
    /// nobody knows its name. They count as a gap if the origin itself has been asked, or given up.
    /// Otherwise they just wait for it.
    pub(super) fn give_up_on(&mut self, id: StoreId, origin: BrokerId) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        let new = store.holes().of_origins(|one| one == origin).without(&store.row.lost);
        if new.is_empty() {
            return;
        }
        let (known, name) =
            (self.journal.origins().get(origin), store.row.names.get(&origin).cloned());
        let is_within_reach = self.overlay.tree().contains(origin);
        let absent_since =
            known.and_then(|known| known.absent_since()).filter(|_| !is_within_reach);
        let is_waived = match (&name, absent_since) {
            (Some(name), Some(since)) if self.holders.is_forgotten(self.context, name, since) => {
                true
            }
            (Some(_), Some(_)) if !known.is_some_and(|one| one.was_seen_after(store.created)) => {
                store.replication.presumed_old.add(&new);
                true
            }
            (name, _) => name.is_none(),
        };
        if is_waived {
            new.ranges().for_each(|(_, range)| store.waive(origin, range));
        } else if is_within_reach || known.is_some_and(|known| known.gone_since().is_some()) {
            store.row.lost.add(&new);
            store.row.last_loss = self.context.now.wall;
            store.count_gap(format_args!(
                "nobody within reach has some items of broker {:?}",
                name.unwrap_or_default()
            ));
        }
    }

    /// Counts a gap if an absent store may have items that were accepted before this one was created, and
    /// that nobody within reach has. Its statement may be too old to show them.
    pub(super) fn note_cut_short(&mut self, id: StoreId) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        let lacking = store.unfilled().intersection(&store.row.waived);
        let mut absent =
            self.holders.all().filter(|one| !self.overlay.tree().contains(one.holder.broker));
        if absent.any(|one| {
            one.filter.covers(&store.filter)
                && !lacking.clone().without(&one.holding.excused).is_empty()
        }) {
            store.count_gap(format_args!(
                "another went out of reach, and is asked again when it is back"
            ));
        }
    }

    /// A broker that starts on a restored folder has its stores waive the time since the backup, before any peer can say
    /// that it accepted items then. Once one has said so, the stores are meant to keep those items after all.
    pub fn expect_own_lost_items(&mut self) {
        for (range, ended) in self.journal.take_newly_lost() {
            let mut lost = Coverage::default();
            lost.insert(self.context.id, range);
            for store in self.stores.all.values_mut().filter(|store| store.created < ended) {
                store.row.waived = std::mem::take(&mut store.row.waived).without(&lost);
                store.replication.make_due();
                store.ingest.next_commit().is_news = true;
            }
        }
    }

    /// An origin has been given up. Unless it stopped cleanly, nobody knows what its last items were.
    pub fn origin_lost(&mut self, id: BrokerId) {
        let origins = self.journal.origins();
        let Some(origin) = origins.get(id) else { return };
        for store in self.stores.all.values_mut() {
            store.replication.make_due();
            let is_concerned = origin.is_announced() && origin.was_seen_after(store.created);
            // After a restart this broker hears of the loss again, and only then of the journal's copies.
            let is_news =
                is_concerned && !origin.has_stopped() && store.row.lost_origins.insert(id);
            if is_news {
                store.ingest.mark_dirty();
            }
            if is_news && origin.end().is_none() {
                store.count_gap(format_args!(
                    "the last items of broker {:?} may be missing",
                    origins.name_of(id)
                ));
            }
        }
    }

    /// Waives the holes in the items of the broker with a name, as an operator ordered at the time `given`.
    pub fn broker_forgotten(&mut self, name: &str, given: Moment) {
        let (given, tree) = (self.context.wall_at(given), self.overlay.tree());
        // An order that comes late must not waive what was lost after it.
        for store in self.stores.all.values_mut().filter(|store| store.row.last_loss <= given) {
            let holes = store
                .holes()
                .of_origins(|id| store.row.names.get(&id).is_some_and(|own| own == name));
            let being_fetched = holes.of_origins(|id| tree.contains(id)).without(&store.row.lost);
            holes
                .without(&being_fetched)
                .ranges()
                .for_each(|(origin, range)| store.waive(origin, range));
        }
    }

    /// Makes a store meant to keep all that another is, since it is to take that one's place.
    pub(super) fn inherit(&mut self, id: StoreId, held: &Coverage, holes: &Coverage) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        let meant = held.clone().union(holes);
        meant.ends().for_each(|(origin, upto)| store.expect(origin, upto));
        store.row.waived = std::mem::take(&mut store.row.waived).without(&meant);
        store.replication.make_due();
        store.ingest.next_commit().is_news = true;
    }
}
