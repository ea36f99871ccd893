//! Describing a store to add to a broker.

use std::time::Duration;

use eddy_filter::{Filter, ParseError};
use eddy_protocol::frame::StoreSpec;

use crate::into_filter::with_key;
use crate::{IntoFilter, Result};

/// A store: a filter whose items a broker keeps and advertises. At any of its limits, the oldest
/// items go. A limit that is not given is the broker's own `store.*` setting.
///
/// ```
/// # use std::time::Duration;
/// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
/// let week = Duration::from_secs(7 * 24 * 3600);
/// client.add_store(eddy_client::Store::new("mag >= 4.5").max_age(week)).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Store {
    filter: Result<Filter, ParseError>,
    limits: StoreSpec,
    key: Option<String>,
}

impl Store {
    /// A store of what matches a filter.
    ///
    /// ```
    /// let everything = eddy_client::Store::new("");
    /// ```
    pub fn new(filter: impl IntoFilter) -> Self {
        Self { filter: filter.into_filter(), limits: StoreSpec::default(), key: None }
    }

    /// Keeps only the latest item for each value of an attribute, and none that lacks it. The latest is the one that was
    /// published last, by its publisher's clock.
    ///
    /// ```
    /// let positions = eddy_client::Store::new("kind = 'position'").latest_by("veh");
    /// ```
    pub fn latest_by(mut self, key: &str) -> Self {
        self.key = Some(key.into());
        self
    }

    /// Keeps at most so many bytes of items.
    ///
    /// ```
    /// let logs = eddy_client::Store::new("kind = 'log'").max_bytes(1 << 30);
    /// ```
    pub fn max_bytes(mut self, bytes: u64) -> Self {
        self.limits.size = Some(bytes);
        self
    }

    /// Keeps at most so many items.
    ///
    /// ```
    /// let latest = eddy_client::Store::new("name = 'forecast'").max_items(1);
    /// ```
    pub fn max_items(mut self, items: u64) -> Self {
        self.limits.items = Some(items);
        self
    }

    /// Keeps items for this long after a broker accepted them.
    ///
    /// ```
    /// let today = eddy_client::Store::new("").max_age(std::time::Duration::from_secs(86_400));
    /// ```
    pub fn max_age(mut self, age: Duration) -> Self {
        self.limits.age = Some(age);
        self
    }

    pub(crate) fn into_spec(self) -> Result<StoreSpec> {
        Ok(StoreSpec {
            filter: with_key(self.filter?, self.key.as_deref())?.text().into(),
            ..self.limits
        })
    }
}
