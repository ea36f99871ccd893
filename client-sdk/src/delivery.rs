//! An item that has arrived, read in place from its encoding.

use std::any::Any;
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Weak;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use eddy_filter::{AttributesRef, Value};
use eddy_protocol::frame::Source;
use eddy_protocol::{Batch, ItemId, ItemRef, Timestamp};
use serde::de::DeserializeOwned;

use crate::{Result, convert};

/// An item from a subscription or a request.
///
/// It shares the buffer that it arrived in. To keep a few items of a busy stream for long, keep
/// copies of the parts that you need.
///
/// ```
/// fn describe(quake: &eddy_client::Delivery) -> String {
///     format!("{} from {}: {:?}", quake.id(), quake.source(), quake.get("mag"))
/// }
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Delivery {
    /// One item of a batch, which is checked when it is decoded.
    pub(crate) encoded: Bytes,
    pub(crate) source: Source,
    pub(crate) hops: u16,
    pub(crate) call: CallContext,
}

/// What only an item with a deadline needs, such as a call. It plays no part in comparing items.
#[derive(Clone, Default)]
pub(crate) struct CallContext {
    /// If this is false, the item need not be searched for a deadline.
    pub may_expire: bool,
    /// The handle of the client that got it, through which to reply.
    pub client: Option<Weak<dyn Any + Send + Sync>>,
}

impl CallContext {
    #[inline]
    pub fn new(may_expire: bool) -> Self {
        Self { may_expire, client: None }
    }
}

impl PartialEq for CallContext {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for CallContext {}

// The client's lock ignores poisoning, so a panic leaves nothing broken to be seen through the handle.
impl UnwindSafe for CallContext {}
impl RefUnwindSafe for CallContext {}

impl Delivery {
    /// Each item of a batch.
    pub(crate) fn all_of(items: &Batch, source: Source) -> impl Iterator<Item = Self> {
        let one = move |encoded| Self {
            encoded: items.bytes().slice_ref(encoded),
            source,
            hops: 0,
            call: CallContext::new(items.may_expire()),
        };
        items.encodings().map(one)
    }

    #[inline]
    pub(crate) fn deadline_time(&self) -> Option<Timestamp> {
        self.call.may_expire.then(|| self.item().deadline())?
    }

    /// The time from which it is no longer delivered, by the brokers' clocks, if it has a [deadline](crate::Item::deadline).
    ///
    /// ```
    /// # fn example(order: eddy_client::Delivery) {
    /// let is_urgent = order.deadline().is_some();
    /// # }
    /// ```
    #[inline]
    pub fn deadline(&self) -> Option<SystemTime> {
        self.deadline_time().map(Into::into)
    }

    #[inline]
    pub(crate) fn item(&self) -> ItemRef<'_> {
        ItemRef::take(&mut &self.encoded[..]).expect("a batch holds only well-formed items")
    }

    /// The item's id, which is the same everywhere: its publisher, and its sequence number.
    ///
    /// ```
    /// # fn example(item: eddy_client::Delivery) {
    /// println!("number {} of {}", item.id().sequence, item.id().publisher);
    /// # }
    /// ```
    #[inline]
    pub fn id(&self) -> ItemId {
        self.item().id
    }

    /// The value of an attribute, or `None` if it is absent.
    ///
    /// ```
    /// # fn example(item: eddy_client::Delivery) {
    /// let magnitude = item.get("mag").and_then(|value| value.as_f64());
    /// # }
    /// ```
    pub fn get(&self, name: &str) -> Option<Value> {
        self.attributes().get(name)
    }

    /// All the attributes.
    ///
    /// ```
    /// # fn example(item: eddy_client::Delivery) {
    /// for (name, value) in item.attributes().iter() {
    ///     println!("{name} = {value:?}");
    /// }
    /// # }
    /// ```
    #[inline]
    pub fn attributes(&self) -> AttributesRef<'_> {
        self.item().attributes
    }

    /// The attributes as a type of your own: the reverse of [`Item::serialize`](crate::Item::serialize).
    ///
    /// ```
    /// #[derive(serde::Deserialize)]
    /// struct Quake { mag: f64, place: Option<String> }
    ///
    /// # fn example(item: eddy_client::Delivery) -> eddy_client::Result<()> {
    /// let quake: Quake = item.deserialize()?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If an attribute that the type needs is absent or of another type.
    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T> {
        convert::restore(self.attributes())
    }

    /// The body, which is empty if the item has none.
    ///
    /// ```
    /// # fn example(item: eddy_client::Delivery) {
    /// println!("{}", String::from_utf8_lossy(item.body()));
    /// # }
    /// ```
    #[inline]
    pub fn body(&self) -> &[u8] {
        self.item().body
    }

    /// The size of its encoding. It is for Eddy's own gateways.
    #[doc(hidden)]
    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.encoded.len()
    }

    /// Some of its own bytes, such as its body, without a copy. It is for Eddy's own gateways.
    #[doc(hidden)]
    #[inline]
    pub fn share(&self, part: &[u8]) -> Bytes {
        self.encoded.slice_ref(part)
    }

    /// When it was published, by the publisher's clock.
    ///
    /// ```
    /// # fn example(item: eddy_client::Delivery) {
    /// let age = item.published().elapsed().unwrap_or_default();
    /// # }
    /// ```
    pub fn published(&self) -> SystemTime {
        self.item().published.into()
    }

    /// How long after its publication caches may keep it, if there is a limit.
    ///
    /// ```
    /// # fn example(item: eddy_client::Delivery) {
    /// let expires = item.ttl().and_then(|ttl| item.published().checked_add(ttl));
    /// # }
    /// ```
    pub fn ttl(&self) -> Option<Duration> {
        Some(self.item().ttl_millis).filter(|&millis| millis > 0).map(Duration::from_millis)
    }

    /// Whether it came straight from its publisher, or where it was held.
    ///
    /// ```
    /// # fn example(item: eddy_client::Delivery) {
    /// let is_live = item.source() == eddy_client::Source::Live;
    /// # }
    /// ```
    pub fn source(&self) -> Source {
        self.source
    }

    /// How many links between brokers it crossed on the way from that source.
    ///
    /// ```
    /// # fn example(item: eddy_client::Delivery) {
    /// let is_local = item.hops() == 0;
    /// # }
    /// ```
    pub fn hops(&self) -> u16 {
        self.hops
    }
}

impl fmt::Debug for Delivery {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Delivery")
            .field("id", &format_args!("{}", self.id()))
            .field("attributes", &self.attributes())
            .field("body", &self.share(self.body()))
            .field("source", &self.source)
            .field("hops", &self.hops)
            .finish()
    }
}
