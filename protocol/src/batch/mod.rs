//! Items travel in batches: their encodings end to end, in one shared buffer.

mod selection;

use std::fmt;

use bytes::{Bytes, BytesMut};
use eddy_filter::varint;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

pub use self::selection::Selection;
use crate::ItemRef;

/// Up to [`MAX_ITEMS`](Self::MAX_ITEMS) well-formed items. Cloning shares the bytes.
#[derive(Clone, Default)]
pub struct Batch {
    bytes: Bytes,
    count: u32,
    may_expire: bool,
}

impl PartialEq for Batch {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

impl Eq for Batch {}

impl Batch {
    /// Enough to spread a frame's cost thinly, and few enough for a [`Selection`] to fill one
    /// cache line.
    pub const MAX_ITEMS: usize = 512;

    /// A batch is closed once it reaches this size, so that none holds up a connection for long.
    /// With its last item it then mostly fits a 64 KiB page on disk.
    pub const TARGET_BYTES: usize = 60 << 10;

    /// Checks that `bytes` are whole items, and not too many.
    pub fn parse(bytes: Bytes) -> Option<Self> {
        let (mut rest, mut count, mut may_expire) = (&bytes[..], 0, false);
        while !rest.is_empty() && count < Self::MAX_ITEMS {
            may_expire |= ItemRef::take(&mut rest)?.ttl_millis > 0;
            count += 1;
        }
        rest.is_empty().then_some(Self { bytes, count: count as u32, may_expire })
    }

    /// False only if none of its items has a time to live, and so none has a deadline. This is plumbing between
    /// Eddy's own crates.
    #[doc(hidden)]
    #[inline]
    pub fn may_expire(&self) -> bool {
        self.may_expire
    }

    /// How many items it holds.
    pub fn len(&self) -> usize {
        self.count as usize
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The items' encodings, end to end.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The credit that the batch uses in a [`Window`](crate::Window): its bytes, plus an allowance
    /// for the frame around them.
    pub fn cost(&self) -> usize {
        const FRAME_BYTES: usize = 128;
        FRAME_BYTES + self.bytes.len()
    }

    /// Each item, with its encoding.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (ItemRef<'_>, &[u8])> {
        Items(&self.bytes)
    }

    /// The first item.
    pub fn first(&self) -> Option<ItemRef<'_>> {
        ItemRef::take(&mut &self.bytes[..])
    }

    /// The last item.
    pub fn last(&self) -> Option<ItemRef<'_>> {
        ItemRef::take(&mut self.encodings().last()?)
    }

    /// Each item's encoding.
    #[inline]
    pub fn encodings(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[..];
        std::iter::from_fn(move || {
            let start = rest;
            varint::take_slice(&mut rest)?;
            Some(&start[..start.len() - rest.len()])
        })
    }

    /// The selected items. When that is all of them, nothing is copied.
    #[must_use]
    pub fn select(&self, selection: &Selection) -> Self {
        if *selection == Selection::first(self.len()) {
            return self.clone();
        }
        self.gather(|| {
            let all = self.encodings().enumerate();
            all.filter(|(position, _)| selection.contains(*position)).map(|(_, encoded)| encoded)
        })
    }

    /// As `select`, but given this batch's `encodings` it reads only the selected items. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    #[must_use]
    pub fn select_among(&self, encodings: &[&[u8]], selection: &Selection) -> Self {
        self.gather(|| selection.iter().map_while(|position| encodings.get(position).copied()))
    }

    /// Appends some of another batch's `encodings`, which must not take it beyond [`MAX_ITEMS`](Self::MAX_ITEMS). Its own bytes are
    /// copied only if they are shared. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    #[inline]
    pub fn extend_from<'a>(&mut self, other: &Self, encodings: impl Iterator<Item = &'a [u8]>) {
        let mut bytes = BytesMut::from(std::mem::take(&mut self.bytes));
        for encoded in encodings {
            bytes.extend_from_slice(encoded);
            self.count += 1;
        }
        debug_assert!(self.len() <= Self::MAX_ITEMS);
        (self.bytes, self.may_expire) = (bytes.freeze(), self.may_expire || other.may_expire);
    }

    fn gather<'a, I: Iterator<Item = &'a [u8]>>(&self, selected: impl Fn() -> I) -> Self {
        let mut builder = BatchBuilder::with_capacity(selected().map(<[u8]>::len).sum());
        selected().for_each(|encoded| builder.push_encoded(encoded));
        Self { may_expire: self.may_expire, ..builder.finish() }
    }

    /// Keeps the first items, up to so many bytes but at least one, and returns the rest, if there is any.
    /// Nothing is copied.
    #[doc(hidden)]
    #[inline]
    pub fn split_off(&mut self, bytes: usize) -> Option<Self> {
        if self.bytes.len() <= bytes {
            return None;
        }
        let ends = self.encodings().scan(0, |end, encoded| {
            *end += encoded.len();
            Some(*end)
        });
        let count = ends.take_while(|&end| end <= bytes).count();
        self.split_off_after(count.max(1))
    }

    /// Keeps so many items, and returns the rest, if there is any. Nothing is copied.
    #[doc(hidden)]
    pub fn split_off_after(&mut self, count: usize) -> Option<Self> {
        let left = self.len().checked_sub(count).filter(|&left| left > 0)?;
        let end = self.encodings().take(count).map(<[u8]>::len).sum();
        self.count = count as u32;
        Some(Self { bytes: self.bytes.split_off(end), count: left as u32, ..*self })
    }

    /// The indexes of the items for which `keep` returns true.
    pub fn selection(&self, mut keep: impl FnMut(&ItemRef<'_>) -> bool) -> Selection {
        let kept = self.iter().enumerate().filter(|(_, (item, _))| keep(item));
        kept.map(|(position, _)| position).collect()
    }

    /// The items for which `keep` returns true.
    #[must_use]
    pub fn retain(&self, keep: impl FnMut(&ItemRef<'_>) -> bool) -> Self {
        self.select(&self.selection(keep))
    }
}

/// The items that are yet to be read.
struct Items<'a>(&'a [u8]);

impl<'a> Iterator for Items<'a> {
    type Item = (ItemRef<'a>, &'a [u8]);

    // Without inlining, every field of the item would be returned through memory.
    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let start = self.0;
        let item = ItemRef::take(&mut self.0)?;
        Some((item, &start[..start.len() - self.0.len()]))
    }
}

/// For the frames that hold several batches among their fields, and so copy them.
impl Serialize for Batch {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(&self.bytes)
    }
}

impl<'de> Deserialize<'de> for Batch {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Self::parse(Bytes::copy_from_slice(Deserialize::deserialize(from)?))
            .ok_or_else(|| de::Error::custom("its items are not well formed"))
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.iter().map(|(item, _)| item.id.to_string())).finish()
    }
}

/// A batch being filled. The caller finishes it once [`is_full`](Self::is_full) says so.
#[derive(Debug, Default)]
pub struct BatchBuilder {
    bytes: Vec<u8>,
    count: usize,
    may_expire: bool,
}

impl BatchBuilder {
    /// An empty batch with room for so many bytes.
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), ..Self::default() }
    }

    /// Encodes an item into the batch.
    #[inline]
    pub fn push(&mut self, item: &ItemRef<'_>) {
        item.encode(&mut self.bytes);
        self.may_expire |= item.ttl_millis > 0;
        self.count += 1;
    }

    /// Adds one item that is already encoded.
    #[inline]
    pub fn push_encoded(&mut self, encoded: &[u8]) {
        self.bytes.extend_from_slice(encoded);
        self.may_expire = true;
        self.count += 1;
    }

    /// How many bytes it holds so far.
    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Whether it holds no item yet.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Whether the batch has reached its limit on items, or its target size.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.count == Batch::MAX_ITEMS || self.bytes.len() >= Batch::TARGET_BYTES
    }

    /// The finished batch. It gives back spare room, since queues count only what a batch holds.
    pub fn finish(self) -> Batch {
        debug_assert!(self.count <= Batch::MAX_ITEMS);
        let Self { bytes, count, may_expire } = self;
        Batch { bytes: bytes.into_boxed_slice().into(), count: count as u32, may_expire }
    }
}
