//! What can go wrong in a call.

use eddy_filter::ParseError;
use eddy_protocol::ItemError;
use eddy_protocol::frame::{Close, CloseCode};

/// A result whose error is the SDK's.
///
/// ```
/// async fn announce(client: &eddy_client::Client) -> eddy_client::Result<()> {
///     client.publish(eddy_client::Item::new().with("up", true)).await?;
///     client.flush().await
/// }
/// ```
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
///
/// ```no_run
/// # use eddy_client::Error;
/// # async fn example(client: eddy_client::Client) {
/// match client.subscribe("mag >").await {
///     Err(Error::Filter(error)) => eprintln!("{error}"), // with a caret under the place
///     Err(other) => eprintln!("cannot subscribe: {other}"),
///     Ok(subscription) => drop(subscription),
/// }
/// # }
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No broker could be reached.
    #[error("cannot connect to a broker: {}", list(.attempts))]
    Connect {
        /// Each address that was tried, and what happened there.
        attempts: Vec<(String, Close)>,
    },
    /// The client has ended: the app closed it, it gave up reconnecting, or its session was resumed
    /// elsewhere.
    #[error("the connection to the broker has ended: {0}")]
    Closed(Close),
    /// The text is not a filter, or is over the broker's limits.
    #[error(transparent)]
    Filter(#[from] ParseError),
    /// The item cannot be published.
    #[error(transparent)]
    Item(#[from] ItemError),
    /// The broker would not take a subscription, a request, an item or a token.
    #[error("the broker refused: {}", escaped(.0))]
    Refused(String),
    /// The item is not among those that the client's user may publish.
    #[error("{}", escaped(.0))]
    Forbidden(String),
    /// A value cannot be turned into attributes, or attributes into a value.
    #[error("cannot convert: {0}")]
    Convert(String),
    /// The options of a request or a history contradict each other, a text is not a cursor, or a file
    /// cannot have such a name or size.
    #[error("{0}")]
    Invalid(String),
    /// A file cannot be fetched, since no broker within reach has a sound copy of some piece.
    #[error("{}", escaped(.0))]
    Unavailable(String),
    /// A file on this machine cannot be read or written, or has changed while it was being put. Or the outbox is full.
    #[error("{}", escaped(.0))]
    LocalFile(String),
    /// No client within reach subscribes to a call, and no group with members takes it.
    #[error("nobody within reach subscribes to this call")]
    NoSubscriber,
    /// A call had no reply by its deadline, or a group's home did not answer. It may have taken effect all the same.
    #[error("no reply came in time")]
    TimedOut,
}

fn list(attempts: &[(String, Close)]) -> String {
    let each = attempts.iter().map(|(address, why)| format!("{}: {why}", address.escape_debug()));
    each.collect::<Vec<_>>().join("; ")
}

/// A broker's message, wrapped so that it prints with its control characters escaped.
fn escaped(reason: &str) -> Close {
    Close::new(CloseCode::Unknown, reason)
}
