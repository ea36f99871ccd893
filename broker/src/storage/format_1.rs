//! Migrating a data folder from format 1, whose stores kept neither places nor acceptance times.
//!
//! The items stay where they are. One transaction adds format 2's tables beside format 1's, then the
//! format file changes, and then another transaction deletes the old tables. After a crash before the
//! format file changes, the folder is still of format 1 to any release, and the migration starts again.

use std::collections::BTreeSet;
use std::ops::Range;

use eddy_protocol::frame::{Identity, StoreSpec};
use eddy_protocol::{BrokerId, Coverage, Cursor, Timestamp, seal};
use redb::{ReadTransaction, ReadableTable, TableDefinition, TableHandle, WriteTransaction};
use serde::Deserialize;

use super::Result;
use super::items::SpanWriter;
use super::spans::Spans;
use super::tables::{STORES, StoreTables, batch, row};
use crate::core::{Extent, StoreId, StoreLimits, StoreRow};

const OLD_STORES: TableDefinition<u64, (&[u8], &[u8])> = TableDefinition::new("stores");
const OLD_FLAGS: TableDefinition<u64, &[u8]> = TableDefinition::new("marks");

#[derive(Deserialize)]
struct OldRow {
    spec: StoreSpec,
    created: Timestamp,
    cursors: Vec<Cursor>,
    origins: Vec<Identity>,
    is_filled: bool,
    gaps: u64,
}

/// The range of a store's numbers, and its bytes.
type OldExtent = (Range<u64>, u64);

/// Whether a manager was fetching the store, the brokers that it had yet to backfill from, and the
/// limits under which it last evicted an item.
type OldFlags = (bool, BTreeSet<BrokerId>, Option<StoreLimits>);

/// Writes format 2's tables, in place of any that an earlier attempt has left.
pub(super) fn add_new_tables(transaction: &WriteTransaction, now: Timestamp) -> Result<()> {
    let mut stores = transaction.open_table(STORES)?;
    while let Some(id) = stores.pop_first()?.map(|(id, _)| StoreId(id.value())) {
        StoreTables::of(id).delete_spans(transaction)?;
    }
    let flags = transaction.open_table(OLD_FLAGS)?;
    for entry in transaction.open_table(OLD_STORES)?.iter()? {
        let (id, value) = entry?;
        let (id, (old, extent)) = (id.value(), value.value());
        let (old, (numbers, bytes)): (OldRow, OldExtent) = (row(old)?, row(extent)?);
        let flags = flags.get(id)?.map(|sealed| row::<OldFlags>(sealed.value())).transpose()?;
        let (is_fetching, _, evicted_under) = flags.unwrap_or_default();
        add_spans(transaction, &StoreTables::of(StoreId(id)), now)?;

        let items = numbers.end - numbers.start;
        let positions = || old.cursors.iter().map(|cursor| (cursor.origin, cursor.position));
        // A store that has dropped items must not fetch them again, and cannot tell which those were.
        let evicted = Coverage::up_to(positions().filter(|_| numbers.start > 0));
        let extent = Extent {
            numbers,
            items,
            bytes,
            unplaced_items: items,
            evicted,
            evicted_under,
            ..Extent::default()
        };
        // Stores that have different items must name them differently.
        let own_set = id ^ now.0.rotate_left(32) ^ old.created.0;
        let mut received = Coverage::default();
        received.unplaced.extend((items > 0).then_some(own_set));
        let ended = old.cursors.iter().filter(|cursor| cursor.ended);
        let row = StoreRow {
            expected: positions().collect(),
            waived: Coverage::up_to(positions()),
            lost_origins: ended.map(|cursor| cursor.origin).collect(),
            names: old.origins.into_iter().map(|one| (one.origin, one.name)).collect(),
            spec: old.spec,
            created: old.created,
            is_filled: old.is_filled,
            gaps: old.gaps,
            is_fetching,
            received,
            own_set,
            ..StoreRow::default()
        };
        stores.insert(id, (&*seal(&row), &*seal(&extent)))?;
    }
    Ok(())
}

/// Gives a store's items spans. An item counts as accepted when it was published, but no earlier than
/// the one before it, so the store goes on evicting them in the order of their arrival.
fn add_spans(transaction: &WriteTransaction, tables: &StoreTables, now: Timestamp) -> Result<()> {
    let (mut spans, mut accepted) = (SpanWriter::new(Spans::open(transaction, tables)?), None);
    for entry in transaction.open_table(tables.chunks())?.iter()? {
        let (end, chunk) = entry?;
        let (count, items) = chunk.value();
        for (number, (item, _)) in (end.value() - u64::from(count)..).zip(batch(items)?.iter()) {
            accepted = accepted.max(Some(item.published).filter(|&published| published <= now));
            spans.push(number, &item, None, accepted.unwrap_or(now), false)?;
        }
    }
    spans.finish().map(drop)
}

pub(super) fn has_old_tables(transaction: &ReadTransaction) -> Result<bool> {
    Ok(transaction.list_tables()?.any(|table| table.name() == OLD_STORES.name()))
}

pub(super) fn delete_old_tables(transaction: &WriteTransaction) -> Result<()> {
    transaction.delete_table(OLD_STORES)?;
    transaction.delete_table(OLD_FLAGS)?;
    Ok(())
}
