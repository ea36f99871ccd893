//! Telling publishers why their items wait for a second copy.

use std::collections::BTreeSet;
use std::time::Duration;

use eddy_protocol::Moment;
use eddy_protocol::frame::Extension;
use tracing::{info, warn};

use crate::core::ids::ConnectionId;
use crate::core::transport::Transport;

/// A neighbour normally takes over within this time and a few round trips, and then nobody needs to hear of it.
const TELL_AFTER: Duration = Duration::from_millis(300);

#[derive(Default)]
pub struct Pause {
    since: Option<Moment>,
    reason: Option<String>,
    /// The publishers that have been given that reason.
    told: BTreeSet<ConnectionId>,
}

impl Pause {
    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    /// Notes that some publishers are waiting, and tells them once that has lasted.
    pub fn go_on(
        &mut self,
        transport: &mut Transport,
        (now, round_trip): (Moment, Duration),
        reason: String,
        publishers: impl Iterator<Item = ConnectionId>,
    ) {
        if now.since(*self.since.get_or_insert(now)) < TELL_AFTER + 3 * round_trip {
            return;
        }
        if self.reason.as_ref() != Some(&reason) {
            warn!("publishers are waiting, since {reason}");
            self.reason = Some(reason);
            self.told.clear();
        }
        self.told.retain(|&publisher| transport.role(publisher).is_some());
        for publisher in publishers.filter(|&publisher| self.told.insert(publisher)) {
            transport.send(publisher, Extension::Paused(self.reason.clone()));
        }
    }

    pub fn end(&mut self, transport: &mut Transport) {
        let Self { reason, told, .. } = std::mem::take(self);
        if reason.is_some() {
            info!("publishers are no longer waiting for a second copy");
        }
        told.into_iter().for_each(|publisher| transport.send(publisher, Extension::Paused(None)));
    }
}
