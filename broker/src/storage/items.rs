//! Writing a store: new items go on its end, each once, and the oldest go as its retention policies say.

use std::time::Duration;

use eddy_protocol::{Batch, IdRun, IdSet, ItemId, Selection, seal};
use redb::{ReadableTable, Table, WriteTransaction};

use super::Result;
use super::tables::{Chunk, STORE_FLAGS, STORES, StoreFlags, StoreTables, batch, row};
use crate::core::retention::{self, Removal, Retention, Size};
use crate::core::{Extent, StoreId, StoreWrite, Written};

/// A chunk stays within a 16 KiB page, so that finding one item reads little else.
const CHUNK_BYTES: usize = 16_000;

/// An offered item that is no older than this may still be on its way here, and so belongs on the end.
const IN_TRANSIT: Duration = Duration::from_secs(2);

pub(super) fn extent(
    stores: &impl ReadableTable<u64, (&'static [u8], &'static [u8])>,
    id: StoreId,
) -> Result<Option<Extent>> {
    stores.get(id.0)?.map(|value| row(value.value().1)).transpose()
}

pub(super) fn remove_store(transaction: &WriteTransaction, id: StoreId) -> Result<()> {
    let tables = StoreTables::of(id);
    transaction.open_table(STORES)?.remove(id.0)?;
    transaction.open_table(STORE_FLAGS)?.remove(id.0)?;
    transaction.delete_table(tables.chunks())?;
    transaction.delete_table(tables.ids())?;
    transaction.delete_table(tables.runs())?;
    transaction.delete_table(tables.pages())?;
    Ok(())
}

pub(super) fn write(transaction: &WriteTransaction, write: &StoreWrite) -> Result<Written> {
    let (tables, mut stores) = (StoreTables::of(write.id), transaction.open_table(STORES)?);
    let known = extent(&stores, write.id)?;
    if known.is_none() {
        transaction.open_table(tables.runs())?;
        transaction.open_table(tables.pages())?;
    }
    let mut ids = Ids(transaction.open_table(tables.ids())?);
    let chunks = transaction.open_table(tables.chunks())?;
    let mut flags_table = transaction.open_table(STORE_FLAGS)?;
    let before = StoreFlags::of(&flags_table, write.id)?;
    let extent = Extent { evicted_under: before.evicted_under, ..known.unwrap_or_default() };
    let mut writer = StoreWriter {
        chunks,
        extent,
        policies: retention::policies(write),
        open: Vec::new(),
        count: 0,
    };
    for (covered, items) in &write.batches {
        let beyond = writer.extent.numbers.end + items.len() as u64;
        let new = ids.take_new(*covered, items, beyond)?;
        match covered {
            Some(_) => writer.append(&new)?,
            None => writer.append_past(&new, write)?,
        }
    }
    let mut lacks_offered_item = false;
    for items in &write.offered {
        lacks_offered_item |= writer.check_offer(&mut ids, items, write)?;
    }
    writer.close_chunk()?;
    writer.trim(write)?;
    let flags = StoreFlags {
        is_fetching: write.row.is_fetching,
        awaited: write.row.awaited.clone(),
        evicted_under: writer.extent.evicted_under,
    };
    if flags != before {
        flags_table.insert(write.id.0, &*seal(&flags))?;
    }
    stores.insert(write.id.0, (&*seal(&write.row), &*seal(&writer.extent)))?;
    Ok(Written { extent: writer.extent, lacks_offered_item })
}

struct StoreWriter<'a> {
    chunks: Table<'a, u64, Chunk>,
    extent: Extent,
    policies: Vec<Box<dyn Retention>>,
    /// The chunk being filled, and how many items it has.
    open: Vec<u8>,
    count: u32,
}

impl StoreWriter<'_> {
    fn append(&mut self, items: &Batch) -> Result<()> {
        for encoded in items.encodings() {
            if self.open.len() + encoded.len() > CHUNK_BYTES
                || self.count as usize == Batch::MAX_ITEMS
            {
                self.close_chunk()?;
            }
            self.open.extend_from_slice(encoded);
            self.count += 1;
            self.extent.numbers.end += 1;
            self.extent.bytes += encoded.len() as u64;
        }
        Ok(())
    }

    fn append_past(&mut self, items: &Batch, write: &StoreWrite) -> Result<()> {
        let kept = self.worth_keeping(items)?;
        if kept.len() < items.len() {
            self.extent.evicted_under = Some(write.limits);
        }
        self.append(&kept)
    }

    /// Compares a migrating store's items with this one's. Recent items that it lacks are added. Returns
    /// whether it lacks an older one that its limits would keep. That is not added, since on the end it
    /// would pass for the latest, and outlast later ones.
    fn check_offer(
        &mut self,
        ids: &mut Ids<'_>,
        items: &Batch,
        write: &StoreWrite,
    ) -> Result<bool> {
        let (mut recent, mut older) = (Selection::default(), Selection::default());
        for (place, (item, _)) in items.iter().enumerate() {
            if !ids.contains(item.id)? {
                let is_recent = item.published + IN_TRANSIT >= write.now;
                if is_recent { &mut recent } else { &mut older }.insert(place);
            }
        }
        let beyond = self.extent.numbers.end + items.len() as u64;
        self.append_past(&ids.take_new(None, &items.select(&recent), beyond)?, write)?;
        Ok(!self.worth_keeping(&items.select(&older))?.is_empty())
    }

    fn size(&self) -> Size {
        Size {
            items: self.extent.numbers.end - self.extent.numbers.start,
            bytes: self.extent.bytes,
        }
    }

    fn is_over_capacity(&self, items: u64, bytes: u64) -> bool {
        self.policies.iter().any(|policy| policy.is_over_capacity(Size { items, bytes }))
    }

    /// Items from a backfill come in any order, and must not push out ones that were published later.
    fn worth_keeping(&mut self, items: &Batch) -> Result<Batch> {
        let Size { items: mut count, mut bytes } = self.size();
        if !self.is_over_capacity(count + items.len() as u64, bytes + items.bytes().len() as u64) {
            return Ok(items.clone());
        }
        self.close_chunk()?;
        let first = self.chunks.first()?.map(|(_, chunk)| batch(chunk.value().1)).transpose()?;
        let next_to_go = first.and_then(|first| Some(first.first()?.published));
        let mut kept = Selection::default();
        for (place, (item, encoded)) in
            items.iter().enumerate().collect::<Vec<_>>().into_iter().rev()
        {
            if Some(item.published) >= next_to_go
                || !self.is_over_capacity(count + 1, bytes + encoded.len() as u64)
            {
                kept.insert(place);
                (count, bytes) = (count + 1, bytes + encoded.len() as u64);
            }
        }
        Ok(items.select(&kept))
    }

    fn close_chunk(&mut self) -> Result<()> {
        if self.count > 0 {
            self.chunks
                .insert(self.extent.numbers.end, (std::mem::take(&mut self.count), &*self.open))?;
            self.open.clear();
        }
        Ok(())
    }

    fn trim(&mut self, write: &StoreWrite) -> Result<()> {
        loop {
            let first =
                self.chunks.first()?.map(|(end, chunk)| (end.value(), batch(chunk.value().1)));
            let Some((end, items)) = first else { return Ok(()) };
            let (items, mut cut) = (items?, 0);
            for (item, encoded) in items.iter() {
                match self.policies.iter().find_map(|policy| policy.check(&item, self.size())) {
                    Some(Removal::Evicted) => self.extent.evicted_under = Some(write.limits),
                    Some(Removal::Obsolete) => {}
                    None => break,
                }
                cut += encoded.len();
                self.extent.numbers.start += 1;
                self.extent.bytes -= encoded.len() as u64;
            }
            match (end - self.extent.numbers.start) as u32 {
                0 => _ = self.chunks.remove(end)?,
                _ if cut == 0 => return Ok(()),
                left => return Ok(_ = self.chunks.insert(end, (left, &items.bytes()[cut..]))?),
            }
        }
    }
}

/// The ids that a store has dealt with. Its runs neither overlap nor touch.
struct Ids<'a>(Table<'a, (u64, u64), (u64, u64)>);

impl Ids<'_> {
    fn contains(&self, ItemId { publisher, sequence }: ItemId) -> Result<bool> {
        let run = self.0.range((publisher.0, 0)..=(publisher.0, sequence))?.next_back();
        Ok(run.transpose()?.is_some_and(|(_, value)| value.value().0 >= sequence))
    }

    /// Those of `items` that are new. All then count as dealt with.
    fn take_new(&mut self, covered: Option<IdRun>, items: &Batch, beyond: u64) -> Result<Batch> {
        let runs = covered.map_or_else(|| runs_of(items), |run| vec![run]);
        let mut known = IdSet::default();
        for run in runs {
            known.extend(self.add(run, beyond)?);
        }
        // A journal has an item twice if its publisher sent it twice, and so may a backfill's batch.
        let may_repeat = covered.is_none() || !known.is_empty();
        Ok(if may_repeat { items.retain(|item| known.insert(item.id)) } else { items.clone() })
    }

    /// Adds a run, and returns the parts of it that were there already.
    fn add(&mut self, IdRun { first, more }: IdRun, beyond: u64) -> Result<Vec<IdRun>> {
        let (publisher, new) =
            (first.publisher.0, (first.sequence, first.sequence.saturating_add(more)));
        let mut neighbours = Vec::new();
        for entry in self.0.range((publisher, 0)..=(publisher, new.1.saturating_add(1)))?.rev() {
            let (key, value) = entry?;
            if value.value().0.saturating_add(1) < new.0 {
                break;
            }
            neighbours.push((key.value().1, value.value().0));
        }
        let mut joined = new;
        for &(start, last) in &neighbours {
            joined = (joined.0.min(start), joined.1.max(last));
            self.0.remove((publisher, start))?;
        }
        self.0.insert((publisher, joined.0), (joined.1, beyond))?;
        let overlap = |(start, last): (u64, u64)| {
            let sequence = start.max(new.0);
            Some(IdRun {
                first: ItemId { sequence, ..first },
                more: last.min(new.1).checked_sub(sequence)?,
            })
        };
        Ok(neighbours.into_iter().filter_map(overlap).collect())
    }
}

fn runs_of(items: &Batch) -> Vec<IdRun> {
    let mut ids = IdSet::default();
    items.iter().for_each(|(item, _)| _ = ids.insert(item.id));
    ids.runs().collect()
}
