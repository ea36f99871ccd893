//! What a subscription yields: items, and gaps where items may be missing.

use eddy_protocol::frame::{Close, Incomplete, Loss};
use serde::{Deserialize, Serialize};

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
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Gap {
    /// The history may lack items. Live items are not affected. This comes before a history that fits
    /// its [buffer](crate::Builder::history_buffer), and after a larger one.
    #[error("past items may be missing: {0}")]
    History(Incomplete),
    /// The client has ended, and the subscription with it: it gave up reconnecting, or its session
    /// was resumed elsewhere.
    #[error("later items are missing, since the connection to the broker has ended: {0}")]
    Closed(Close),
    /// The overlay cannot supply live items that were missed.
    #[error("{0}")]
    Lost(Loss),
    /// A publisher sent items again so long after the first time that they may or may not have been
    /// yielded. They are left out.
    #[error("items that a publisher sent again are left out, since they may be repeats")]
    Resent,
    /// The subscription filled the client's buffer, and was not read for its
    /// [`timeout`](crate::Builder::timeout) while the app waited on another.
    #[error("items were dropped, since this subscription was left unread and held up the others")]
    Unread,
    /// After a move or a reconnection, the broker would not take the subscription, which has ended.
    #[error(
        "later items are missing, since the broker no longer takes the subscription: {}",
        .0.replace(char::is_control, " ")
    )]
    Refused(String),
    /// A group may lack jobs, for this reason.
    #[error("jobs of the group may be missing, since {}", .0.replace(char::is_control, " "))]
    Group(String),
}

impl Gap {
    /// Merges the gap that directly follows this one into it, if one gap can stand for both.
    /// Returns whether it did.
    pub(crate) fn absorb(&mut self, next: &Self) -> bool {
        match (self, next) {
            (
                Self::Lost(Loss::Overflow { broker, at_most }),
                Self::Lost(Loss::Overflow { broker: same, at_most: more }),
            ) if broker == same => {
                *at_most = at_most.saturating_add(*more);
                true
            }
            (this, next) => this == next,
        }
    }
}
