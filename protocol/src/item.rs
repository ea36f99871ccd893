//! An item's encoding. The publisher writes it once, and everyone else reads it in place.

use std::time::Duration;

use eddy_filter::{AttributesError, AttributesRef, varint};
use serde::{Deserialize, Serialize};

use crate::{ItemId, PublisherId, Timestamp};

/// An item, borrowing its attributes and body.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ItemRef<'a> {
    /// Its publisher and sequence number.
    pub id: ItemId,
    /// When it was published, by the publisher's clock.
    pub published: Timestamp,
    /// How long caches may keep it, in milliseconds. Zero sets no limit.
    pub ttl_millis: u64,
    /// The attributes, which filters match on.
    pub attributes: AttributesRef<'a>,
    /// The payload, which brokers do not interpret.
    pub body: &'a [u8],
}

impl<'a> ItemRef<'a> {
    /// Takes one item off the front of `input`. `None` if there is no well-formed one.
    // Most callers want one field or two, and inlining drops the rest.
    #[inline(always)]
    pub fn take(input: &mut &'a [u8]) -> Option<Self> {
        let mut fields = varint::take_slice(input)?;
        let publisher = PublisherId(take_fixed(&mut fields)?);
        let sequence = take_fixed(&mut fields)?;
        let published = take_fixed(&mut fields)?;
        Some(Self {
            id: ItemId { publisher, sequence },
            published: Timestamp(published),
            ttl_millis: varint::take(&mut fields)?,
            attributes: AttributesRef::from_bytes(varint::take_slice(&mut fields)?)
                .published_at(published),
            body: fields,
        })
    }

    /// Appends the item's encoding.
    #[inline(always)]
    pub fn encode(&self, out: &mut Vec<u8>) {
        let attributes = self.attributes.as_bytes();
        let varints = varint_bytes(self.ttl_millis) + varint_bytes(attributes.len() as u64);
        varint::put(out, (3 * size_of::<u64>() + varints + self.content_bytes()) as u64);
        let fixed = [self.id.publisher.0, self.id.sequence, self.published.0];
        out.extend_from_slice(fixed.map(u64::to_le_bytes).as_flattened());
        varint::put(out, self.ttl_millis);
        varint::put_slice(out, attributes);
        out.extend_from_slice(self.body);
    }

    /// The size that limits apply to: attributes and body.
    #[inline]
    pub fn content_bytes(&self) -> usize {
        self.attributes.as_bytes().len() + self.body.len()
    }

    /// When its time to live runs out, if it has one.
    #[inline]
    pub fn expires(&self) -> Option<Timestamp> {
        (self.ttl_millis > 0).then(|| self.published + Duration::from_millis(self.ttl_millis))
    }

    /// Whether its time to live has run out at `now`.
    #[inline]
    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.expires().is_some_and(|expires| expires <= now)
    }

    /// The attribute that holds an item's deadline, in milliseconds since 1970 by the brokers' clocks. It counts only
    /// if the item has a time to live too, so that other items need not be searched for it.
    #[doc(hidden)]
    pub const DEADLINE: &'static str = "eddy.deadline";

    /// The time from which it may not be delivered, if there is one. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    #[inline]
    pub fn deadline(&self) -> Option<Timestamp> {
        let millis =
            (self.ttl_millis > 0).then(|| self.attributes.get(Self::DEADLINE))??.as_i64()?;
        Some(Timestamp((millis.max(0) as u64).saturating_mul(1000)))
    }

    /// Whether its deadline has passed. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    #[inline]
    pub fn is_late(&self, now: Timestamp) -> bool {
        self.deadline().is_some_and(|deadline| deadline <= now)
    }

    /// Checks that a broker with these limits accepts the item.
    #[inline]
    pub fn check(&self, limits: &Limits) -> Result<(), ItemError> {
        self.check_size(limits)?;
        Ok(self.attributes.check(limits.attributes)?)
    }

    /// The part of [`check`](Self::check) that does not read the attributes.
    #[inline]
    pub fn check_size(&self, limits: &Limits) -> Result<(), ItemError> {
        match (self.content_bytes(), limits.item_bytes) {
            (bytes, limit) if bytes > limit => Err(ItemError::TooLarge { bytes, limit }),
            _ => Ok(()),
        }
    }
}

#[inline]
fn take_fixed(input: &mut &[u8]) -> Option<u64> {
    let (bytes, rest) = input.split_first_chunk()?;
    *input = rest;
    Some(u64::from_le_bytes(*bytes))
}

#[inline]
fn varint_bytes(value: u64) -> usize {
    (value | 1).ilog2() as usize / 7 + 1
}

/// Why an item cannot be published.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ItemError {
    /// Its attributes and body together are over the broker's limit.
    #[error(
        "the item is {bytes} bytes and the broker takes at most {limit}; \
         split it, or raise the broker's limits.item_size"
    )]
    TooLarge {
        /// The item's size.
        bytes: usize,
        /// The most that is allowed.
        limit: usize,
    },
    /// Something is wrong with its attributes.
    #[error(transparent)]
    Attributes(#[from] AttributesError),
}

/// What a broker accepts from a client. Clients are told, so that they can fail at the call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    /// The size of an item's attributes and body together.
    pub item_bytes: usize,
    /// Attributes in an item.
    pub attributes: usize,
    /// The length of a filter's text.
    pub filter_bytes: usize,
    /// How deeply a filter nests.
    pub filter_nesting: usize,
    /// Subscriptions of one client.
    pub subscriptions: usize,
    /// Open requests of one client.
    pub requests: usize,
}

impl Limits {
    /// The most that [`item_bytes`](Self::item_bytes) may be set to. Every broker passes on items
    /// up to this size, whatever it accepts from its own clients.
    pub const LARGEST_ITEM_BYTES: usize = 64 << 20;

    /// The limits on a filter.
    pub fn filter(&self) -> eddy_filter::Limits {
        eddy_filter::Limits { bytes: self.filter_bytes, nesting: self.filter_nesting }
    }
}

impl Default for Limits {
    fn default() -> Self {
        let filter = eddy_filter::Limits::default();
        Self {
            item_bytes: 1 << 20,
            attributes: 1024,
            filter_bytes: filter.bytes,
            filter_nesting: filter.nesting,
            subscriptions: 200_000,
            requests: 1024,
        }
    }
}
