//! One store: what it is, what it holds, and the state of each of its jobs.

use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::Holding;
use eddy_protocol::status::{Hole, StoreDetails, StoreStatus};
use eddy_protocol::{Coverage, FilterDigest, Moment, RecordId, latest};

use super::backfill::Backfill;
use super::ingest::Ingest;
use super::migration::Migration;
use super::replication::Replication;
use super::search::Reads;
use crate::Settings;
use crate::core::delivery::ConsumerId;
use crate::core::disk::{Extent, StoreLimits, StoreRow};
use crate::core::ids::ConnectionId;

pub struct Store {
    pub(super) filter: Filter,
    digest: FilterDigest,
    /// The key attribute, if it keeps only last values.
    pub(super) key: Option<String>,
    /// How many groups read it.
    pub(super) groups: usize,
    pub(super) consumer: ConsumerId,
    /// `row.created`, by this run's monotonic clock.
    pub(super) created: Moment,
    /// What is saved of it, apart from its items.
    pub(super) row: StoreRow,
    /// Its items, and what it had received, as of the last commit.
    pub(super) extent: Extent,
    pub(super) committed: Coverage,
    pub(super) ingest: Ingest,
    pub(super) reads: Reads,
    pub(super) replication: Replication,
    pub(super) backfill: Backfill,
    pub(super) migration: Migration,
}

impl Store {
    /// A store that is new in this run has no extent.
    pub(super) fn new(
        (row, extent): (StoreRow, Option<Extent>),
        (filter, consumer): (Filter, ConsumerId),
        created: Moment,
        now: Moment,
    ) -> Self {
        let is_new = extent.is_none();
        let extent = extent.unwrap_or_default();
        Self {
            digest: FilterDigest::of(filter.text()),
            key: latest::key_name(filter.text()),
            groups: 0,
            filter,
            consumer,
            created,
            committed: row.received.clone(),
            ingest: Ingest::new(extent.serial, now),
            reads: Reads::default(),
            replication: Replication::new(is_new),
            backfill: Backfill::new(!row.is_filled),
            migration: Migration::default(),
            extent,
            row,
        }
    }

    pub fn filter(&self) -> &Filter {
        &self.filter
    }

    pub fn digest(&self) -> FilterDigest {
        self.digest
    }

    /// The number by which fetches name it.
    pub(super) fn holder_id(&self) -> RecordId {
        RecordId(self.digest.0)
    }

    /// Its queue in the transport, by which it gets both deliveries and requests.
    pub fn queue(&self) -> ConnectionId {
        self.consumer.connection
    }

    pub fn bytes(&self) -> u64 {
        self.extent.bytes
    }

    /// Whether it is copying past items from others, or is about to.
    pub fn is_filling(&self) -> bool {
        !self.row.is_filled || self.replication.is_busy() || self.backfill.is_busy()
    }

    /// Whether it waits for something that will not touch it when it happens.
    pub(super) fn is_waiting(&self) -> bool {
        self.is_filling()
            || self.reads.is_busy()
            || self.ingest.is_waiting()
            || self.migration.is_busy()
    }

    /// What it has received, as far as the storage has the items.
    pub(super) fn stored(&self) -> &Coverage {
        if self.ingest.has_uncommitted_items() { &self.committed } else { &self.row.received }
    }

    /// The ranges that it would take, if anybody had them.
    pub(super) fn unfilled(&self) -> Coverage {
        self.expected().without(&self.row.received).without(&self.extent.evicted)
    }

    fn expected(&self) -> Coverage {
        Coverage::up_to(self.row.expected.iter().map(|(&origin, &upto)| (origin, upto)))
    }

    /// The ranges that it is meant to keep, and lacks.
    pub(super) fn holes(&self) -> Coverage {
        self.unfilled().without(&self.row.waived)
    }

    /// What it has, if it had received `received` and has since come to have `extent`.
    pub(super) fn holding(&self, received: &Coverage, extent: &Extent, now: Moment) -> Holding {
        let held = extent.held(received, self.row.own_set);
        let excused = self.row.waived.clone().union(&extent.evicted).union(received).without(&held);
        let holes = self.expected().without(&held).without(&excused);
        let names = holes.ends().filter_map(|(id, _)| Some((id, self.row.names.get(&id)?.clone())));
        Holding {
            id: self.holder_id(),
            filter: self.filter.text().into(),
            names: names.collect(),
            holes,
            held,
            excused,
            evicted_origins: extent.evicted.ends().map(|(origin, _)| origin).collect(),
            evicted_until: extent.evicted_until,
            age: now.since(self.created),
            copy_of: None,
        }
    }

    /// Its own limits, or where it has none the broker's.
    pub(super) fn limits(&self, settings: &Settings) -> StoreLimits {
        let (own, default) = (&self.row.spec, &settings.store);
        StoreLimits {
            bytes: own.size.unwrap_or(settings.default_store_bytes()),
            items: own.items.or(default.items),
            age: own.age.or(default.age),
        }
    }

    pub fn status(&self, settings: &Settings) -> StoreStatus {
        let limits = self.limits(settings);
        StoreStatus {
            filter: self.filter.text().into(),
            items: self.extent.items,
            bytes: self.extent.bytes,
            max_bytes: limits.bytes,
            max_items: limits.items.filter(|&items| items < u64::MAX),
            max_age_seconds: limits
                .age
                .filter(|&age| age < Duration::MAX)
                .map(|age| age.as_secs_f64()),
            filling: self.is_filling() || self.ingest.has_uncommitted_news(),
            gaps: self.row.gaps,
            requests: self.reads.requests(),
            examined: self.reads.examined(),
        }
    }

    pub fn details(&self) -> StoreDetails {
        let mut details = StoreDetails::default();
        details.latest_by.clone_from(&self.key);
        for (origin, range) in self.holes().ranges() {
            let mut hole = Hole::default();
            hole.broker =
                self.row.names.get(&origin).cloned().unwrap_or_else(|| origin.to_string());
            (hole.after, hole.upto) = (range.start.0, range.end.0);
            details.holes.push(hole);
        }
        details
    }
}
