//! Watching a client's connection come and go.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_core::Stream;

use crate::ConnectionEvent;
use crate::machine::Wake;
use crate::shared::Shared;

/// A [`Stream`] of a client's connection events. It does not keep the client open.
///
/// ```
/// # async fn example(client: eddy_client::Client) {
/// let mut events = client.events();
/// while let Some(event) = events.next().await {
///     eprintln!("{event}");
/// }
/// # }
/// ```
pub struct ConnectionEvents {
    pub(crate) shared: Arc<Shared>,
    pub(crate) next: u64,
}

impl ConnectionEvents {
    /// The next event, or `None` after [`Closed`](ConnectionEvent::Closed).
    ///
    /// ```
    /// # async fn example(mut events: eddy_client::ConnectionEvents) {
    /// println!("{:?}", events.next().await);
    /// # }
    /// ```
    pub async fn next(&mut self) -> Option<ConnectionEvent> {
        poll_fn(|context| Pin::new(&mut *self).poll_next(context)).await
    }
}

impl Stream for ConnectionEvents {
    type Item = ConnectionEvent;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { shared, next } = &mut *self;
        shared.poll(context, Wake::All, |machine| machine.poll_connection_event(next))
    }
}

impl fmt::Debug for ConnectionEvents {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("ConnectionEvents").finish_non_exhaustive()
    }
}
