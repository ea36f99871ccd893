//! A last-value store's table of keys, which says which item is the latest of each.
//!
//! The latest is the one with the highest [`SortKey`], so replicas agree whatever the order in which items reach them.
//! A search reads the store in steps, and would miss a key whose item is replaced on the way. So a superseded item stays,
//! uncounted, for as long as a search that began before that is under way.

use std::collections::hash_map::Entry;

use eddy_filter::sort_keys;
use eddy_protocol::frame::SortKey;
use eddy_protocol::{ItemId, ItemRef, PublisherId, Selection, Timestamp};
use foldhash::HashMap;
use redb::{ReadableTable, Table, WriteTransaction};

use super::Result;
use super::tables::{KeyValue, StoreTables};
use crate::core::{Extent, Part};

pub(super) struct Keys<'a> {
    /// The key attribute.
    name: String,
    latest: Table<'a, &'static [u8], KeyValue>,
    superseded: Table<'a, u64, u64>,
    search_ends: &'a [u64],
    /// The numbers of the items that nothing needs any more.
    obsolete: Vec<u64>,
}

impl<'a> Keys<'a> {
    pub fn open(
        transaction: &'a WriteTransaction,
        tables: &StoreTables,
        name: String,
        search_ends: &'a [u64],
    ) -> Result<Self> {
        let (latest, superseded) =
            (transaction.open_table(tables.keys())?, transaction.open_table(tables.superseded())?);
        Ok(Self { name, latest, superseded, search_ends, obsolete: Vec::new() })
    }

    /// For each of a write's parts, the items that are later than all others of their keys, there and in the store.
    pub fn winners(&self, parts: &[Part]) -> Result<Vec<Selection>> {
        let mut best = HashMap::<Vec<u8>, (SortKey, usize, usize)>::default();
        for (number, part) in parts.iter().enumerate() {
            for (index, (item, _)) in part.items.iter().enumerate() {
                let Some(key) = sort_keys::whole(item.attributes, &self.name) else { continue };
                let own = (SortKey::of(&item), number, index);
                match best.entry(key) {
                    Entry::Occupied(mut known) => _ = known.insert(own.max(*known.get())),
                    Entry::Vacant(new) => _ = new.insert(own),
                }
            }
        }
        let mut winners = vec![Selection::default(); parts.len()];
        for (key, (own, number, index)) in best {
            if self.latest.get(&*key)?.is_none_or(|stored| sort_key(stored.value()) < own) {
                winners[number].insert(index);
            }
        }
        Ok(winners)
    }

    /// Makes a winner the latest of its key, and takes the item that it supersedes out of the store's counts.
    pub fn set(
        &mut self,
        number: u64,
        (item, encoded): (&ItemRef<'_>, &[u8]),
        is_unplaced: bool,
        extent: &mut Extent,
    ) -> Result<()> {
        let key = sort_keys::whole(item.attributes, &self.name).unwrap_or_default();
        let row = (
            item.published.0,
            item.id.publisher.0,
            item.id.sequence,
            number,
            encoded.len() as u32,
            is_unplaced,
        );
        let Some((.., old, bytes, was_unplaced)) =
            self.latest.insert(&*key, row)?.map(|old| old.value())
        else {
            return Ok(());
        };
        extent.subtract(bytes as usize, was_unplaced);
        match is_needed(self.search_ends, old, number) {
            true => _ = self.superseded.insert(old, number)?,
            false => self.obsolete.push(old),
        }
        Ok(())
    }

    /// The superseded items that can be removed now. `earlier_ends` are those of the searches at the last write.
    pub fn take_obsolete(&mut self, earlier_ends: &[u64]) -> Result<Vec<u64>> {
        if earlier_ends.iter().any(|end| !self.search_ends.contains(end)) {
            self.superseded.retain(|old, new| {
                let is_needed = is_needed(self.search_ends, old, new);
                self.obsolete.extend((!is_needed).then_some(old));
                is_needed
            })?;
        }
        Ok(std::mem::take(&mut self.obsolete))
    }

    /// Forgets an item that is evicted or retracted. Returns whether it was its key's latest, and so was counted.
    pub fn forget(&mut self, number: u64, item: &ItemRef<'_>) -> Result<bool> {
        let is_latest = self.superseded.remove(number)?.is_none();
        if let Some(key) = sort_keys::whole(item.attributes, &self.name).filter(|_| is_latest) {
            self.latest.remove(&*key)?;
        }
        Ok(is_latest)
    }
}

/// Whether a search began between the arrival of an item and that of its successor.
fn is_needed(search_ends: &[u64], old: u64, new: u64) -> bool {
    search_ends.iter().any(|&end| old < end && end <= new)
}

fn sort_key((published, publisher, sequence, ..): KeyValue) -> SortKey {
    SortKey {
        published: Timestamp(published),
        id: ItemId { publisher: PublisherId(publisher), sequence },
    }
}
