//! The tables of format 2. A row that is bytes here is a struct of `core::disk`, sealed.

use eddy_protocol::{Batch, seal, unseal};
use redb::{Key, ReadableTable, TableDefinition, TableHandle, Value, WriteTransaction};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Result, StorageError};
use crate::core::StoreId;

/// `run`, `file`, `floor`, `skipped`, `origins` and `brokers`.
pub(super) const METADATA: TableDefinition<&str, &[u8]> = TableDefinition::new("facts");

/// The batch's last sequence number, the first of its publisher's connection, whether it was resent,
/// when it was accepted, and its items.
pub(super) type JournalValue = (u64, u64, bool, u64, &'static [u8]);

/// By the position of each batch's last item.
pub(super) const JOURNAL: TableDefinition<u64, JournalValue> = TableDefinition::new("journal");

pub(super) const SESSIONS: TableDefinition<u64, &[u8]> = TableDefinition::new("sessions");

/// The batches in the sessions' buffer.
pub(super) const BUFFERED: TableDefinition<u64, &[u8]> = TableDefinition::new("parcels");

/// The requests and answers that the broker carries.
pub(super) const BUNDLES: TableDefinition<u64, &[u8]> = TableDefinition::new("bundles");

/// By their serials.
pub(super) const RETRACTIONS: TableDefinition<u64, &[u8]> = TableDefinition::new("retractions");
/// By their ids.
pub(super) const GROUPS: TableDefinition<u64, &[u8]> = TableDefinition::new("groups");
/// By their group's id and their number.
pub(super) const FAILED_JOBS: TableDefinition<(u64, u64), &[u8]> =
    TableDefinition::new("groups/failed");
/// Each store's row, and its extent.
pub(super) const STORES: TableDefinition<u64, (&[u8], &[u8])> = TableDefinition::new("store/rows");

pub(super) fn create(transaction: &WriteTransaction) -> Result<()> {
    transaction.open_table(METADATA)?;
    transaction.open_table(JOURNAL)?;
    transaction.open_table(SESSIONS)?;
    transaction.open_table(BUFFERED)?;
    transaction.open_table(STORES)?;
    Ok(())
}

pub(super) type Chunk = (u32, &'static [u8]);
pub(super) type PageKey = (u64, &'static [u8], u32);
/// How many items a span has, when they were accepted, their earliest and latest publication times,
/// whether they are repeats, and the fields of their batch header.
pub(super) type SpanValue = (u32, u64, u64, u64, bool, Option<(u64, u64, u64, u64, bool)>);
/// A span's class, its earliest publication time, and the number after its last item.
pub(super) type TimeKey = (u8, u64, u64);

/// A key's latest item: its publication time, publisher and sequence number, its number in the store, its size, and
/// whether it is unplaced.
pub(super) type KeyValue = (u64, u64, u64, u64, u32, bool);

/// The names of one store's own tables.
pub(super) struct StoreTables([String; 10]);

impl StoreTables {
    pub fn of(StoreId(id): StoreId) -> Self {
        let names = [
            "chunks",
            "ids",
            "runs",
            "pages",
            "spans",
            "places",
            "ages",
            "times",
            "keys",
            "superseded",
        ];
        Self(names.map(|table| format!("store/{id}/{table}")))
    }

    pub fn delete(&self, transaction: &WriteTransaction) -> Result<()> {
        transaction.delete_table(self.chunks())?;
        transaction.delete_table(self.ids())?;
        transaction.delete_table(self.runs())?;
        transaction.delete_table(self.pages())?;
        transaction.delete_table(self.keys())?;
        transaction.delete_table(self.superseded())?;
        self.delete_spans(transaction)
    }

    pub fn delete_spans(&self, transaction: &WriteTransaction) -> Result<()> {
        transaction.delete_table(self.spans())?;
        transaction.delete_table(self.places())?;
        transaction.delete_table(self.ages())?;
        transaction.delete_table(self.times())?;
        Ok(())
    }

    /// By the number after their last item: how many items, and the items.
    pub fn chunks(&self) -> TableDefinition<'_, u64, Chunk> {
        self.table(0)
    }

    /// The runs of ids that it has dealt with, by publisher and first sequence number: the last
    /// sequence number, and a number beyond those of their items.
    pub fn ids(&self) -> TableDefinition<'_, (u64, u64), (u64, u64)> {
        self.table(1)
    }

    /// The ranges of numbers that have an index, from start to end.
    pub fn runs(&self) -> TableDefinition<'_, u64, u64> {
        self.table(2)
    }

    /// The pages of those indexes, by the run's start and the page's last entry.
    pub fn pages(&self) -> TableDefinition<'_, PageKey, &'static [u8]> {
        self.table(3)
    }

    /// By the number after their last item, as the next three name them too.
    pub fn spans(&self) -> TableDefinition<'_, u64, SpanValue> {
        self.table(4)
    }

    /// The spans that have a place, by their origin and their last position.
    pub fn places(&self) -> TableDefinition<'_, (u64, u64), u64> {
        self.table(5)
    }

    /// Each span's acceptance time, and the span.
    pub fn ages(&self) -> TableDefinition<'_, (u64, u64), ()> {
        self.table(6)
    }

    /// Each span's latest publication time.
    pub fn times(&self) -> TableDefinition<'_, TimeKey, u64> {
        self.table(7)
    }

    /// In a last-value store: each key's latest item.
    pub fn keys(&self) -> TableDefinition<'_, &'static [u8], KeyValue> {
        self.table(8)
    }

    /// In a last-value store: the numbers of the items that are kept only for searches under way, each with the number
    /// of the item that superseded it.
    pub fn superseded(&self) -> TableDefinition<'_, u64, u64> {
        self.table(9)
    }

    fn table<K: Key, V: Value>(&self, number: usize) -> TableDefinition<'_, K, V> {
        TableDefinition::new(&self.0[number])
    }
}

/// Something to do with a table of any types.
pub(super) trait Visitor {
    fn visit<K: Key + 'static, V: Value + 'static>(
        self,
        table: TableDefinition<K, V>,
    ) -> Result<()>;
}

/// Calls a visitor with the definition of the table that has a name. Backups find their tables here, so every table must
/// be listed.
pub(super) fn visit(name: &str, visitor: impl Visitor) -> Result<()> {
    macro_rules! try_each {
        ($($table:expr),+) => {$(
            if $table.name() == name {
                return visitor.visit($table);
            }
        )+};
    }
    try_each!(
        METADATA,
        JOURNAL,
        SESSIONS,
        BUFFERED,
        BUNDLES,
        RETRACTIONS,
        GROUPS,
        FAILED_JOBS,
        STORES
    );
    if let Some(id) = name.split('/').nth(1).and_then(|id| id.parse().ok()) {
        let own = StoreTables::of(StoreId(id));
        try_each!(own.chunks(), own.ids(), own.runs(), own.pages(), own.spans());
        try_each!(own.places(), own.ages(), own.times(), own.keys(), own.superseded());
    }
    Err(StorageError::Damaged(format!("it has an unknown table {name:?}")))
}

pub(super) fn row<T: DeserializeOwned>(sealed: &[u8]) -> Result<T> {
    unseal(sealed).ok_or_else(|| StorageError::Damaged("a row cannot be read".into()))
}

pub(super) fn batch(items: &[u8]) -> Result<Batch> {
    Batch::parse(items.to_vec().into())
        .ok_or_else(|| StorageError::Damaged("items cannot be read".into()))
}

pub(super) fn read_rows<T: DeserializeOwned>(
    transaction: &WriteTransaction,
    table: TableDefinition<u64, &[u8]>,
) -> Result<Vec<(u64, Option<T>)>> {
    let mut rows = Vec::new();
    for entry in transaction.open_table(table)?.iter()? {
        let (key, sealed) = entry?;
        rows.push((key.value(), Some(row(sealed.value())?)));
    }
    Ok(rows)
}

/// `None` removes a row.
pub(super) fn write_rows(
    transaction: &WriteTransaction,
    table: TableDefinition<u64, &[u8]>,
    rows: &[(u64, Option<impl Serialize>)],
) -> Result<()> {
    let mut table = transaction.open_table(table)?;
    for (key, row) in rows {
        match row {
            Some(row) => table.insert(key, &*seal(row))?,
            None => table.remove(key)?,
        };
    }
    Ok(())
}
