//! Ending the subscriptions that have an end time.
//!
//! Items from before that time may still wait at the broker when it passes, so a stream ends only
//! once the broker has answered echoes with no item in between.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::frame::FromClient;
use eddy_protocol::{Moment, Now, SubscriptionId, Timestamp};

use super::Wake;
use super::outbox::Outbox;
use super::pending_calls::PendingCalls;

/// The time that items get to reach the client's broker, after the end time or after a resume.
const GRACE: Duration = Duration::from_secs(1);

/// The first echo can overtake items for which the broker has only just got credit.
const QUIET_ECHOES: u8 = 2;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Before(Moment),
    Passed,
    Echoing {
        call: u64,
        /// How many batches had arrived when the call was made.
        arrivals: u64,
        /// How many echoes before it came with no batch in between.
        quiet: u8,
    },
    Over,
}

#[derive(Default)]
pub(super) struct EndTimes(BTreeMap<SubscriptionId, Stage>);

impl EndTimes {
    pub fn insert(&mut self, id: SubscriptionId, until: Timestamp, now: Now) {
        self.0.insert(id, Stage::Before(now.moment + (until + GRACE).since(now.wall)));
    }

    pub fn remove(&mut self, id: SubscriptionId, calls: &mut PendingCalls) {
        if let Some(Stage::Echoing { call, .. }) = self.0.remove(&id) {
            calls.forget(call);
        }
    }

    pub fn next_deadline(&self) -> Moment {
        let deadline =
            |stage: &Stage| if let Stage::Before(at) = stage { *at } else { Moment::NEVER };
        self.0.values().map(deadline).min().unwrap_or(Moment::NEVER)
    }

    pub fn handle_timeout(&mut self, now: Moment, outbox: &mut Outbox) {
        for (&id, stage) in &mut self.0 {
            if matches!(*stage, Stage::Before(at) if at <= now) {
                *stage = Stage::Passed;
                outbox.wake(Wake::Subscription(id));
            }
        }
    }

    /// Gives the broker time to fetch what the session has missed.
    pub fn handle_resumed(&mut self, now: Moment, calls: &mut PendingCalls) {
        for stage in self.0.values_mut().filter(|stage| **stage != Stage::Over) {
            if let Stage::Echoing { call, .. } = *stage {
                calls.forget(call);
            }
            let at = if let Stage::Before(at) = *stage { at } else { now };
            *stage = Stage::Before(at.max(now + GRACE));
        }
    }

    pub fn handle_echo(&self, number: u64, outbox: &mut Outbox) {
        let is_asker =
            |stage: &Stage| matches!(stage, Stage::Echoing { call, .. } if *call == number);
        if let Some((&id, _)) = self.0.iter().find(|(_, stage)| is_asker(stage)) {
            outbox.wake(Wake::Subscription(id));
        }
    }

    pub fn is_over(&self, id: SubscriptionId) -> bool {
        self.0.get(&id) == Some(&Stage::Over)
    }

    /// Moves a subscription toward its end. The app has read all of its `arrivals` batches.
    pub fn advance(
        &mut self,
        id: SubscriptionId,
        arrivals: u64,
        calls: &mut PendingCalls,
        outbox: &mut Outbox,
    ) {
        let Some(stage) = self.0.get_mut(&id) else { return };
        let quiet = match *stage {
            Stage::Passed => 0,
            Stage::Echoing { call, arrivals: earlier, quiet } if calls.get(call).is_some() => {
                calls.forget(call);
                if arrivals == earlier { quiet + 1 } else { 0 }
            }
            _ => return,
        };
        *stage = match quiet {
            QUIET_ECHOES => Stage::Over,
            _ => Stage::Echoing { call: calls.ask(FromClient::Echo, outbox), arrivals, quiet },
        };
    }
}
