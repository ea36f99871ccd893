//! One store: what it is, and the state of each of its four jobs.

use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::status::StoreStatus;
use eddy_protocol::{FilterDigest, Moment};

use super::backfill::Backfill;
use super::ingest::Ingest;
use super::migration::Migration;
use super::search::Searches;
use crate::Settings;
use crate::core::delivery::ConsumerId;
use crate::core::disk::{Extent, StoreLimits, StoreRow};
use crate::core::ids::ConnectionId;

pub struct Store {
    pub(super) filter: Filter,
    digest: FilterDigest,
    pub(super) consumer: ConsumerId,
    /// What is saved of it, apart from its items.
    pub(super) row: StoreRow,
    /// Its items, as of the last commit.
    pub(super) extent: Extent,
    pub(super) ingest: Ingest,
    pub(super) searches: Searches,
    pub(super) backfill: Backfill,
    pub(super) migration: Migration,
}

impl Store {
    /// `created` is `row.created`, by this run's monotonic clock.
    pub(super) fn new(
        settings: &Settings,
        (row, filter, consumer): (StoreRow, Filter, ConsumerId),
        created: Moment,
        now: Moment,
    ) -> Self {
        Self {
            digest: FilterDigest::of(filter.text()),
            filter,
            consumer,
            extent: Extent::default(),
            ingest: Ingest::new(now),
            searches: Searches::default(),
            backfill: Backfill::new(row.is_filled, now, created + settings.overlay.forget_after),
            migration: Migration::default(),
            row,
        }
    }

    pub fn filter(&self) -> &Filter {
        &self.filter
    }

    pub fn digest(&self) -> FilterDigest {
        self.digest
    }

    pub fn consumer(&self) -> ConsumerId {
        self.consumer
    }

    /// Its queue in the transport, by which it gets both deliveries and requests.
    pub fn queue(&self) -> ConnectionId {
        self.consumer.connection
    }

    pub fn bytes(&self) -> u64 {
        self.extent.bytes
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
            items: self.extent.numbers.end - self.extent.numbers.start,
            bytes: self.extent.bytes,
            max_bytes: limits.bytes,
            max_items: limits.items.filter(|&items| items < u64::MAX),
            max_age_seconds: limits
                .age
                .filter(|&age| age < Duration::MAX)
                .map(|age| age.as_secs_f64()),
            filling: self.is_backfilling(),
            gaps: self.row.gaps,
            requests: self.searches.begun(),
            examined: self.searches.examined(),
        }
    }
}
