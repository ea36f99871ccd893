//! An item that is yet to be published.

use std::time::Duration;

use bytes::Bytes;
use eddy_filter::{Attributes, Value};
use eddy_protocol::{ItemId, ItemRef, Timestamp};
use serde::Serialize;

use crate::{Result, convert};

/// Something to publish: attributes, which filters look at, and a body, which they do not.
///
/// ```
/// use eddy_client::Item;
///
/// let item = Item::new().with("mag", 5.1).with("tags", ["felt", "offshore"]).body("details");
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Item {
    attributes: Attributes,
    body: Bytes,
    ttl_millis: u64,
    /// The time that it has to be delivered in, until that is turned into an attribute.
    pub(crate) deadline: Option<Duration>,
}

impl Item {
    /// An item with no attributes and no body.
    ///
    /// ```
    /// assert!(eddy_client::Item::new().attributes().view().is_empty());
    /// ```
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// An item whose attributes are the fields of a struct or a map.
    ///
    /// They flatten as JSON records do: nested structs with dots, sequences of single values to lists, and other
    /// sequences by index. `None` is left out. A struct or map that is empty, or whose keys are all numbers, also
    /// gets an empty list under its own name, by which it is told from nothing and from a sequence.
    /// [`Delivery::deserialize`](crate::Delivery::deserialize) is the way back.
    ///
    /// ```
    /// #[derive(serde::Serialize)]
    /// struct Quake { mag: f64, at: Place }
    /// #[derive(serde::Serialize)]
    /// struct Place { name: &'static str }
    ///
    /// let item = eddy_client::Item::serialize(&Quake { mag: 5.1, at: Place { name: "Crete" } })?;
    /// assert_eq!(item.attributes().get("at.name"), Some("Crete".into()));
    /// # Ok::<(), eddy_client::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the value has no named fields, or would not come back the same: two fields flatten to one name, an integer
    /// does not fit 64 signed bits, a float is not finite, a sequence ends with `None`, or a nested map's key has a dot.
    pub fn serialize(value: &impl Serialize) -> Result<Self> {
        convert::flatten(value).map(Self::from)
    }

    /// Sets an attribute, in place of any with the same name.
    ///
    /// ```
    /// let item = eddy_client::Item::new().with("depth", 10).with("depth", 12);
    /// assert_eq!(item.attributes().get("depth"), Some(12.into()));
    /// ```
    #[must_use]
    #[inline(always)]
    pub fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.attributes.set(name, value);
        self
    }

    /// Sets the body, which may be any bytes.
    ///
    /// ```
    /// let item = eddy_client::Item::new().body(vec![0xff, 0xd8]);
    /// ```
    #[must_use]
    #[inline]
    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    /// Sets how long caches may keep the item, rounded up to a whole millisecond. Subscribers get
    /// it whatever its age.
    ///
    /// ```
    /// let item = eddy_client::Item::new().ttl(std::time::Duration::from_secs(60));
    /// ```
    #[must_use]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl_millis = ttl.as_nanos().div_ceil(1_000_000).max(1).try_into().unwrap_or(u64::MAX);
        self
    }

    /// Sets how long after it is published the item may still be delivered. After that no subscriber, request or group
    /// gets it, from a buffer or a store either, and no gap is reported for it.
    ///
    /// The deadline travels as the attribute `eddy.deadline`, and goes by the brokers' clocks.
    ///
    /// ```
    /// let unlock = eddy_client::Item::new().with("do", "unlock").deadline(std::time::Duration::from_secs(30));
    /// ```
    #[must_use]
    pub fn deadline(mut self, time: Duration) -> Self {
        self.deadline = Some(time);
        self
    }

    /// Fixes its deadline, if it has one, by counting from a time. Caches need not keep it any longer.
    pub(crate) fn with_deadline_from(mut self, now: Timestamp) -> Self {
        let Some(time) = self.deadline.take() else { return self };
        let ttl = if self.ttl_millis == 0 {
            time
        } else {
            time.min(Duration::from_millis(self.ttl_millis))
        };
        self.with(ItemRef::DEADLINE, ((now + time).0 / 1000) as i64).ttl(ttl)
    }

    /// The attributes set so far.
    ///
    /// ```
    /// let item = eddy_client::Item::new().with("mag", 5.1);
    /// assert!(eddy_client::attr("mag").gt(5).matches(item.attributes()));
    /// ```
    #[inline]
    pub fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.attributes.view().as_bytes().len() + self.body.len()
    }

    #[inline]
    pub(crate) fn stamped(&self, id: ItemId, published: Timestamp) -> ItemRef<'_> {
        let Self { attributes, body, ttl_millis, .. } = self;
        ItemRef { id, published, ttl_millis: *ttl_millis, attributes: attributes.view(), body }
    }
}

/// An item that is published again keeps the deadline that its attributes hold.
impl From<Attributes> for Item {
    fn from(attributes: Attributes) -> Self {
        /// A deadline counts only beside a time to live. This one is a century, and so limits nothing.
        const LONG_TTL_MILLIS: u64 = 100 * 365 * 86_400_000;
        let ttl_millis = attributes.get(ItemRef::DEADLINE).map_or(0, |_| LONG_TTL_MILLIS);
        Self { attributes, ttl_millis, ..Self::default() }
    }
}
