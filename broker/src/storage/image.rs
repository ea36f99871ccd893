//! Storage in memory that can be copied and looked into. This is plumbing for the simulator, and may
//! change in any release.

use std::sync::Arc;

use eddy_protocol::{ItemId, seal};
use redb::backends::InMemoryBackend;
use redb::{BackendError, ReadableDatabase, ReadableTable, StorageBackend};

use super::chunks::Reader;
use super::folder::FileId;
use super::spans::Span;
use super::tables::{METADATA, STORES, StoreTables, row};
use super::{Result, Storage};
use crate::core::{Commit, StoreId, StoreRow};

/// The bytes of a database in memory. They stand for a data folder.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct Image(Arc<InMemoryBackend>);

impl Image {
    /// Storage that reads and writes these bytes. Only one may be open at a time.
    pub fn open(&self) -> Storage {
        Storage::with_backend(Self(self.0.clone()))
    }

    /// A copy of the bytes, which the next run recognises as a copy, as it does a copied folder.
    ///
    /// # Errors
    ///
    /// If the storage shrinks meanwhile.
    pub fn back_up(&self) -> Result<Self> {
        let copy = self.copy().map_err(redb::StorageError::from)?;
        copy.open().write(|transaction| {
            let elsewhere = seal(&Some(FileId::default()));
            transaction.open_table(METADATA)?.insert("file", &*elsewhere)?;
            Ok(())
        })?;
        Ok(copy)
    }

    fn copy(&self) -> Result<Self, BackendError> {
        let (copy, length) = (Self::default(), self.len()?);
        let mut bytes = vec![0; length as usize];
        self.read(0, &mut bytes)?;
        copy.set_len(length)?;
        copy.write(0, &bytes)?;
        Ok(copy)
    }
}

impl StorageBackend for Image {
    fn len(&self) -> Result<u64, BackendError> {
        self.0.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.read(offset, out)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.0.set_len(length)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.write(offset, data)
    }
}

impl Commit {
    /// The items that it gives to stores without a place, as a backfill from caches does.
    #[doc(hidden)]
    pub fn unplaced_ids(&self) -> Vec<ItemId> {
        let parts = self.stores.iter().flat_map(|write| &write.parts);
        let unplaced = parts.filter(|part| part.place.is_none());
        unplaced.flat_map(|part| part.items.iter().map(|(item, _)| item.id)).collect()
    }
}

impl Storage {
    /// Each store's filter, and the ids of all its items.
    ///
    /// # Errors
    ///
    /// If a store cannot be read.
    #[doc(hidden)]
    pub fn stored_ids(&self) -> Result<Vec<(String, Vec<ItemId>)>> {
        self.with_database(|database| {
            let (transaction, mut stores) = (database.begin_read()?, Vec::new());
            for entry in transaction.open_table(STORES)?.iter()? {
                let (id, value) = entry?;
                let (store, tables) =
                    (row::<StoreRow>(value.value().0)?, StoreTables::of(StoreId(id.value())));
                let (chunks, spans) = (
                    transaction.open_table(tables.chunks())?,
                    transaction.open_table(tables.spans())?,
                );
                let (mut reader, mut ids) = (Reader::new(&chunks), Vec::new());
                for entry in spans.iter()? {
                    for number in Span::ending(&spans, entry?.0.value())?.numbers {
                        ids.extend(reader.item(number)?.map(|(item, _)| item.id));
                    }
                }
                ids.sort_unstable();
                ids.dedup();
                stores.push((store.spec.filter, ids));
            }
            Ok(stores)
        })
    }
}
