//! Writing a store: new items go on its end, each with its place and the time of its acceptance.

use std::time::Duration;

use eddy_protocol::{
    Batch, BatchHeader, ItemId, ItemRef, PublisherId, Selection, Timestamp, latest, seal,
};
use redb::{ReadableTable, Table, WriteTransaction};

use super::chunks::Appender;
use super::ids::Ids;
use super::keys::Keys;
use super::spans::{Span, Spans};
use super::tables::{Chunk, STORES, StoreTables, row};
use super::{Result, eviction, index, removal};
use crate::core::{Extent, Part, StoreId, StoreWrite};

/// Items share a span only if they were accepted within this time of each other.
const SPAN_DURATION: Duration = Duration::from_millis(10);

/// Evictions are kept for this many origins, whether or not the store still expects their items.
const MOST_UNEXPECTED: usize = 1024;

pub(super) fn extent(
    stores: &impl ReadableTable<u64, (&'static [u8], &'static [u8])>,
    id: StoreId,
) -> Result<Option<Extent>> {
    stores.get(id.0)?.map(|value| row(value.value().1)).transpose()
}

pub(super) fn remove_store(transaction: &WriteTransaction, id: StoreId) -> Result<()> {
    transaction.open_table(STORES)?.remove(id.0)?;
    StoreTables::of(id).delete(transaction)
}

pub(super) fn write(transaction: &WriteTransaction, write: &StoreWrite) -> Result<Extent> {
    let (tables, mut stores) = (StoreTables::of(write.id), transaction.open_table(STORES)?);
    let extent = match extent(&stores, write.id)? {
        Some(extent) if extent.serial == write.serial => return Ok(extent),
        Some(extent) => extent,
        None => {
            transaction.open_table(tables.runs())?;
            transaction.open_table(tables.pages())?;
            Extent::default()
        }
    };
    let open_keys = |name| Keys::open(transaction, &tables, name, &write.search_ends);
    let keys = latest::key_name(&write.row.spec.filter).map(open_keys).transpose()?;
    let winners = keys.as_ref().map(|keys| keys.winners(&write.parts)).transpose()?;
    let mut writer = Writer {
        ids: Ids(transaction.open_table(tables.ids())?),
        chunks: transaction.open_table(tables.chunks())?,
        appender: Appender::new(extent.numbers.end),
        spans: SpanWriter::new(Spans::open(transaction, &tables)?),
        extent: Extent { serial: write.serial, is_keyed: keys.is_some(), ..extent },
        keys,
        next_live_id: None,
    };
    for (number, part) in write.parts.iter().enumerate() {
        writer.add(part, winners.as_ref().map(|all| all[number]))?;
    }
    let Writer { mut chunks, mut appender, spans, mut extent, mut keys, .. } = writer;
    appender.flush(&mut chunks)?;
    let added = appender.end - std::mem::replace(&mut extent.numbers.end, appender.end);
    let (mut spans, earlier_ends) =
        (spans.finish()?, std::mem::replace(&mut extent.search_ends, write.search_ends.clone()));
    if let Some(keys) = &mut keys {
        removal::remove(&mut chunks, &mut spans, keys.take_obsolete(&earlier_ends)?)?;
    }
    let retracted = removal::find_retracted(
        (&chunks, &spans, &mut keys),
        &mut extent,
        &write.retractions,
        added,
    )?;
    index::drop_runs_with(transaction, &tables, &retracted)?;
    removal::remove(&mut chunks, &mut spans, retracted)?;
    eviction::evict((&mut chunks, &mut spans, &mut keys), &mut extent, write)?;
    // An origin that the store no longer keeps coverage for needs no record of its evictions either.
    if extent.evicted.ends().count() > write.row.expected.len().max(MOST_UNEXPECTED) {
        extent.evicted =
            extent.evicted.of_origins(|origin| write.row.expected.contains_key(&origin));
    }
    stores.insert(write.id.0, (&*seal(&write.row), &*seal(&extent)))?;
    Ok(extent)
}

struct Writer<'a> {
    ids: Ids<'a>,
    chunks: Table<'a, u64, Chunk>,
    appender: Appender,
    spans: SpanWriter<'a>,
    extent: Extent,
    keys: Option<Keys<'a>>,
    /// The id after the last part's run of ids, if that part came live.
    next_live_id: Option<ItemId>,
}

impl Writer<'_> {
    /// A last-value store takes only `winners`. Those are never repeats, so it keeps no ids.
    fn add(
        &mut self,
        Part { place, accepted, is_live, items }: &Part,
        winners: Option<Selection>,
    ) -> Result<()> {
        let (header, run) = place.unzip();
        let new = match winners {
            Some(winners) => winners,
            None => self.ids.take_new(run, items, self.appender.end + items.len() as u64)?,
        };
        // A span must not reach across positions that the store may be given later.
        let next =
            run.map(|run| ItemId { sequence: run.first.sequence + run.more + 1, ..run.first });
        let expected = std::mem::replace(&mut self.next_live_id, next.filter(|_| *is_live));
        if !is_live || expected != run.map(|run| run.first) {
            self.spans.close()?;
        }
        let accepted = match header.filter(|_| !is_live) {
            Some(header) => self.spans.spans.fit_time(header, *accepted)?,
            None => *accepted,
        };
        for (index, (item, encoded)) in items.iter().enumerate() {
            let is_repeat = !new.contains(index);
            if is_repeat && (header.is_none() || winners.is_some()) {
                continue;
            }
            // An unplaced item comes with no age, so its publication time has to stand in.
            let accepted = if header.is_some() { accepted } else { accepted.min(item.published) };
            self.spans.push(self.appender.end, &item, header, accepted, is_repeat)?;
            if let Some(keys) = &mut self.keys {
                keys.set(self.appender.end, (&item, encoded), header.is_none(), &mut self.extent)?;
            }
            self.appender.push(&mut self.chunks, encoded)?;
            if !is_repeat {
                self.extent.items += 1;
                self.extent.bytes += encoded.len() as u64;
                self.extent.unplaced_items += u64::from(header.is_none());
                self.extent.unplaced_added += u64::from(header.is_none());
            }
        }
        Ok(())
    }
}

/// Gathers items with consecutive numbers into spans.
pub(super) struct SpanWriter<'a> {
    spans: Spans<'a>,
    /// The span being filled, its publisher, and when its first item was accepted.
    open: Option<(Span, PublisherId, Timestamp)>,
}

impl<'a> SpanWriter<'a> {
    pub fn new(spans: Spans<'a>) -> Self {
        Self { spans, open: None }
    }

    /// `header` is that of the batch in which the item came.
    #[inline]
    pub fn push(
        &mut self,
        number: u64,
        item: &ItemRef<'_>,
        header: Option<BatchHeader>,
        accepted: Timestamp,
        is_repeat: bool,
    ) -> Result<()> {
        let header = header.map(|header| header.cut_at(header.position(item.id.sequence)));
        // One header must give the position of every item in a span.
        let numbering =
            |h: BatchHeader| (h.origin, h.upto.0.wrapping_sub(h.last), h.stint, h.resent);
        if let Some((span, publisher, began)) = &mut self.open
            && (*publisher, span.is_repeat) == (item.id.publisher, is_repeat)
            && span.header.map(numbering) == header.map(numbering)
            && (span.accepted..=*began + SPAN_DURATION).contains(&accepted)
            && span.numbers.end - span.numbers.start < Batch::MAX_ITEMS as u64
        {
            let (earliest, latest) = (*span.published.start(), *span.published.end());
            span.published = earliest.min(item.published)..=latest.max(item.published);
            (span.numbers.end, span.header, span.accepted) = (number + 1, header, accepted);
            return Ok(());
        }
        let published = item.published..=item.published;
        let span = Span { numbers: number..number + 1, header, accepted, published, is_repeat };
        self.close()?;
        self.open = Some((span, item.id.publisher, accepted));
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        self.open.take().map_or(Ok(()), |(span, ..)| self.spans.insert(&span))
    }

    pub fn finish(mut self) -> Result<Spans<'a>> {
        self.close()?;
        Ok(self.spans)
    }
}
