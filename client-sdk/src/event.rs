//! What a subscription yields: items, and word of items that may be missing.

use eddy_protocol::frame::{Close, Incomplete};

use crate::Delivery;

/// The next thing on a subscription.
///
/// ```
/// use eddy_client::Event;
///
/// fn handle(event: Event) {
///     match event {
///         Event::Item(item) => println!("{item:?}"),
///         Event::Gap(gap) => eprintln!("{gap}"),
///     }
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// An item that matches the filter.
    Item(Delivery),
    /// Matching items may be missing here.
    Gap(Gap),
}

impl Event {
    /// The item, or the gap as an error.
    ///
    /// ```
    /// # async fn example(mut quakes: eddy_client::Subscription) -> Result<(), eddy_client::Gap> {
    /// while let Some(event) = quakes.next().await {
    ///     println!("{:?}", event.into_item()?);
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the event is a gap.
    #[inline]
    pub fn into_item(self) -> Result<Delivery, Gap> {
        match self {
            Self::Item(item) => Ok(item),
            Self::Gap(gap) => Err(gap),
        }
    }
}

/// What may be missing from a subscription, and why.
///
/// ```
/// use eddy_client::{Gap, Incomplete};
///
/// let gap = Gap::History(Incomplete::TimedOut);
/// assert!(gap.to_string().starts_with("past items may be missing"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Gap {
    /// The request for the history did not finish. Live items are not affected.
    #[error("past items may be missing: {0}")]
    History(Incomplete),
    /// The connection has ended, and the subscription with it.
    #[error("later items are missing, since the connection to the broker has ended: {0}")]
    Closed(Close),
}
