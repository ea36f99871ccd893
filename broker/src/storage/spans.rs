//! What a store knows of its items besides their bytes.
//!
//! A *span* is up to a batch of items with consecutive numbers, which came from one publisher at about
//! one time. Three indexes list the spans: by place, by acceptance time, and by publication time.

use std::ops::{Range, RangeInclusive};

use eddy_protocol::{BatchHeader, BrokerId, Position, Timestamp};
use redb::{ReadableTable, Table, WriteTransaction};

use super::Result;
use super::chunks::damaged;
use super::tables::{SpanValue, StoreTables, TimeKey};

/// Spans are indexed by their earliest publication time within *classes* of how long they last. So a
/// search knows how far back to look in each class, and one long span does not slow it for all.
pub(super) const CLASSES: RangeInclusive<u8> = 0..=32;

/// The most microseconds between two publication times in a span of a class.
pub(super) fn class_width(class: u8) -> u64 {
    1u64.checked_shl(2 * u32::from(class)).map_or(u64::MAX, |beyond| beyond - 1)
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Span {
    pub numbers: Range<u64>,
    /// A header that ends with the span's last item. Unplaced items have none.
    pub header: Option<BatchHeader>,
    pub accepted: Timestamp,
    pub published: RangeInclusive<Timestamp>,
    /// Whether the store had these items already, under another place or under none. A publisher that
    /// sends an item twice gives it two places, and the store must be able to serve it for each.
    pub is_repeat: bool,
}

impl Span {
    /// The span that holds a number, or else the next.
    pub fn at(spans: &impl ReadableTable<u64, SpanValue>, number: u64) -> Result<Self> {
        let (end, value) = spans.range(number + 1..)?.next().ok_or_else(damaged)??;
        let (count, accepted, earliest, latest, is_repeat, place) = value.value();
        let header = place.map(|(origin, upto, last, stint, resent)| BatchHeader {
            origin: BrokerId(origin),
            upto: Position(upto),
            last,
            stint,
            resent,
        });
        Ok(Self {
            numbers: end.value() - u64::from(count)..end.value(),
            header,
            accepted: Timestamp(accepted),
            published: Timestamp(earliest)..=Timestamp(latest),
            is_repeat,
        })
    }

    /// The span that an index lists by the number after its last item.
    pub fn ending(spans: &impl ReadableTable<u64, SpanValue>, end: u64) -> Result<Self> {
        Self::at(spans, end.saturating_sub(1))
    }

    fn value(&self) -> SpanValue {
        let count = (self.numbers.end - self.numbers.start) as u32;
        let place = self.header.map(|h| (h.origin.0, h.upto.0, h.last, h.stint, h.resent));
        let (earliest, latest) = (self.published.start().0, self.published.end().0);
        (count, self.accepted.0, earliest, latest, self.is_repeat, place)
    }

    fn time_key(&self) -> TimeKey {
        let (earliest, latest) = (self.published.start().0, self.published.end().0);
        let bits = u64::BITS - (latest - earliest).leading_zeros();
        (bits.div_ceil(2) as u8, earliest, self.numbers.end)
    }
}

/// A store's spans and their indexes, for writing.
pub(super) struct Spans<'a> {
    pub spans: Table<'a, u64, SpanValue>,
    pub ages: Table<'a, (u64, u64), ()>,
    places: Table<'a, (u64, u64), u64>,
    times: Table<'a, TimeKey, u64>,
}

impl<'a> Spans<'a> {
    pub fn open(transaction: &'a WriteTransaction, tables: &StoreTables) -> Result<Self> {
        Ok(Self {
            spans: transaction.open_table(tables.spans())?,
            ages: transaction.open_table(tables.ages())?,
            places: transaction.open_table(tables.places())?,
            times: transaction.open_table(tables.times())?,
        })
    }

    pub fn insert(&mut self, span: &Span) -> Result<()> {
        let end = span.numbers.end;
        self.spans.insert(end, span.value())?;
        self.ages.insert((span.accepted.0, end), ())?;
        self.times.insert(span.time_key(), span.published.end().0)?;
        if let Some(header) = span.header {
            self.places.insert((header.origin.0, header.upto.0), end)?;
        }
        Ok(())
    }

    /// Takes the items before a number off the front of a span.
    pub fn cut(&mut self, span: &Span, start: u64) -> Result<()> {
        let end = span.numbers.end;
        if start < end {
            self.spans.insert(end, Span { numbers: start..end, ..span.clone() }.value())?;
            return Ok(());
        }
        self.spans.remove(end)?;
        self.ages.remove((span.accepted.0, end))?;
        self.times.remove(span.time_key())?;
        if let Some(header) = span.header {
            self.places.remove((header.origin.0, header.upto.0))?;
        }
        Ok(())
    }

    /// Moves an acceptance time between those of its neighbours in the origin's order. The times that
    /// holders pass on are late by however long they travelled, and eviction must follow positions.
    pub fn fit_time(&self, header: BatchHeader, mut accepted: Timestamp) -> Result<Timestamp> {
        let (origin, upto) = (header.origin.0, header.upto.0);
        if let Some((_, end)) =
            self.places.range((origin, 0)..(origin, upto))?.next_back().transpose()?
        {
            accepted = accepted.max(Span::ending(&self.spans, end.value())?.accepted);
        }
        if let Some((_, end)) =
            self.places.range((origin, upto)..=(origin, u64::MAX))?.next().transpose()?
        {
            let next = Span::ending(&self.spans, end.value())?.accepted;
            accepted = accepted.min(Timestamp(next.0.saturating_sub(1)));
        }
        Ok(accepted)
    }
}
