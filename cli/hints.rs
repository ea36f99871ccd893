//! Hints on filters that are unlikely to be what was meant.

use std::time::Duration;

use eddy_client::{Builder, Filter, Hints};
use tokio::task::JoinHandle;

use crate::terminal::note;

/// How long a subscription has had no item before a sample is taken, and how long that may take.
const QUIET_FOR: Duration = Duration::from_secs(1);
const SAMPLE_WAIT: Duration = Duration::from_secs(10);

pub fn note_all(hints: impl IntoIterator<Item = String>) {
    hints.into_iter().for_each(|hint| note(format_args!("hint: {hint}")));
}

/// Notes the hints that a sample of items adds to those of the filter's text, unless the task is aborted first.
pub fn sample_later(builder: Builder, filter: Filter) -> JoinHandle<Option<()>> {
    tokio::spawn(async move {
        tokio::time::sleep(QUIET_FOR).await;
        // A client of its own keeps the sample out of the subscriber's session.
        let found = builder.connect().await.ok()?.hints(&filter, SAMPLE_WAIT).await.ok()?;
        let known = Hints::new(&filter).list();
        note_all(found.into_iter().filter(|hint| !known.contains(hint)));
        Some(())
    })
}
