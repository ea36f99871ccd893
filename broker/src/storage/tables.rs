//! The tables of format 1. A row that is bytes here is a struct of `core::disk`, sealed.

use std::collections::BTreeSet;

use eddy_protocol::{Batch, BrokerId, unseal};
use redb::{Key, ReadableTable, TableDefinition, Value, WriteTransaction};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Result, StorageError};
use crate::core::{StoreId, StoreLimits};

/// `run`, `file`, `floor`, `skipped` and `origins`.
pub(super) const METADATA: TableDefinition<&str, &[u8]> = TableDefinition::new("facts");

/// The batch's last sequence number, the first of its publisher's connection, whether it was resent,
/// when it was accepted, and its items.
type JournalValue = (u64, u64, bool, u64, &'static [u8]);

/// By the position of each batch's last item.
pub(super) const JOURNAL: TableDefinition<u64, JournalValue> = TableDefinition::new("journal");

pub(super) const SESSIONS: TableDefinition<u64, &[u8]> = TableDefinition::new("sessions");

/// The batches in the sessions' buffer.
pub(super) const BUFFERED: TableDefinition<u64, &[u8]> = TableDefinition::new("parcels");

/// Each store's row, and its extent.
pub(super) const STORES: TableDefinition<u64, (&[u8], &[u8])> = TableDefinition::new("stores");

/// The [`StoreFlags`] of each store that has any set. The table itself may be missing.
pub(super) const STORE_FLAGS: TableDefinition<u64, &[u8]> = TableDefinition::new("marks");

/// The reasons why a store may lack items. `StoreRow` and `Extent` describe the fields.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(super) struct StoreFlags {
    pub is_fetching: bool,
    pub awaited: BTreeSet<BrokerId>,
    pub evicted_under: Option<StoreLimits>,
}

impl StoreFlags {
    pub fn of(flags_table: &impl ReadableTable<u64, &'static [u8]>, id: StoreId) -> Result<Self> {
        flags_table.get(id.0)?.map_or(Ok(Self::default()), |sealed| row(sealed.value()))
    }
}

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

/// The names of one store's own tables.
pub(super) struct StoreTables([String; 4]);

impl StoreTables {
    pub fn of(StoreId(id): StoreId) -> Self {
        Self(["chunks", "ids", "runs", "pages"].map(|table| format!("store/{id}/{table}")))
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

    fn table<K: Key, V: Value>(&self, number: usize) -> TableDefinition<'_, K, V> {
        TableDefinition::new(&self.0[number])
    }
}

pub(super) fn row<T: DeserializeOwned>(sealed: &[u8]) -> Result<T> {
    unseal(sealed).ok_or_else(|| StorageError::Damaged("a row cannot be read".into()))
}

pub(super) fn batch(items: &[u8]) -> Result<Batch> {
    Batch::parse(items.to_vec().into())
        .ok_or_else(|| StorageError::Damaged("items cannot be read".into()))
}
