//! What apps are built from, on real sockets.

mod calls;
mod filters;
mod groups;
mod latest;
mod outbox;
mod presence;
mod retract;
mod rights;

use std::time::Duration;

use crate::support::soon;

/// Asks until the answer passes a test, and returns that answer.
async fn eventually<T>(ask: impl AsyncFn() -> T, test: impl Fn(&T) -> bool) -> T {
    soon(async {
        loop {
            match ask().await {
                answer if test(&answer) => return answer,
                _ => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    })
    .await
}
