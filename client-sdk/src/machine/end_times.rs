//! Ending the subscriptions that have an end time.
//!
//! Items from before that time may still be on their way when it passes. So a stream ends only once the
//! broker has answered a barrier, which follows all of them. A subscription that begins after its end time
//! needs none, since its history has all that brokers within reach had accepted. For it, and at a broker of
//! the first release, the broker has only to answer echoes with no item in between.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_protocol::frame::{Capabilities, Extension, FromClient};
use eddy_protocol::{Moment, Now, SubscriptionId, Timestamp};

use super::Wake;
use super::output::Output;
use super::pending_calls::PendingCalls;

/// The time that items get to reach the client's broker, after the end time or after a resume.
const GRACE: Duration = Duration::from_secs(1);

/// The first echo can overtake items for which the broker has only just got credit.
const QUIET_ECHOES: u8 = 2;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Before(Moment),
    Passed,
    /// It waits for the answer to this call.
    AtBarrier(u64),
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
pub(super) struct EndTimes {
    stages: BTreeMap<SubscriptionId, Stage>,
    /// The subscriptions that began after their end times, on this connection.
    already_past: BTreeSet<SubscriptionId>,
}

impl Stage {
    fn call(self) -> Option<u64> {
        match self {
            Self::AtBarrier(call) | Self::Echoing { call, .. } => Some(call),
            _ => None,
        }
    }
}

impl EndTimes {
    pub fn insert(&mut self, id: SubscriptionId, until: Timestamp, now: Now) {
        self.stages.insert(id, Stage::Before(now.moment + (until + GRACE).since(now.wall)));
        self.already_past.extend((until <= now.wall).then_some(id));
    }

    pub fn remove(&mut self, id: SubscriptionId, calls: &mut PendingCalls) {
        self.already_past.remove(&id);
        if let Some(call) = self.stages.remove(&id).and_then(Stage::call) {
            calls.forget(call);
        }
    }

    pub fn next_deadline(&self) -> Moment {
        let deadline =
            |stage: &Stage| if let Stage::Before(at) = stage { *at } else { Moment::NEVER };
        self.stages.values().map(deadline).min().unwrap_or(Moment::NEVER)
    }

    pub fn handle_timeout(&mut self, now: Moment, output: &mut Output) {
        for (&id, stage) in &mut self.stages {
            if matches!(*stage, Stage::Before(at) if at <= now) {
                *stage = Stage::Passed;
                output.wake(Wake::Subscription(id));
            }
        }
    }

    /// Gives the broker time to fetch what the session has missed.
    pub fn handle_resumed(&mut self, now: Moment, calls: &mut PendingCalls) {
        self.already_past.clear();
        for stage in self.stages.values_mut().filter(|stage| **stage != Stage::Over) {
            if let Some(call) = stage.call() {
                calls.forget(call);
            }
            let at = if let Stage::Before(at) = *stage { at } else { now };
            *stage = Stage::Before(at.max(now + GRACE));
        }
    }

    pub fn handle_echo(&self, number: u64, output: &mut Output) {
        if let Some((&id, _)) = self.stages.iter().find(|(_, stage)| stage.call() == Some(number)) {
            output.wake(Wake::Subscription(id));
        }
    }

    pub fn is_over(&self, id: SubscriptionId) -> bool {
        self.stages.get(&id) == Some(&Stage::Over)
    }

    /// Moves a subscription toward its end. The app has read all of its `arrivals` batches.
    pub fn advance(
        &mut self,
        id: SubscriptionId,
        arrivals: u64,
        calls: &mut PendingCalls,
        output: &mut Output,
    ) {
        let Some(stage) = self.stages.get_mut(&id) else { return };
        let takes_barrier = output.broker_capabilities.contains(Capabilities::PATHS)
            && !self.already_past.contains(&id);
        let quiet = match *stage {
            Stage::Passed if takes_barrier => {
                *stage = Stage::AtBarrier(
                    calls.ask_once(|number| Extension::Barrier(number).into(), output),
                );
                return;
            }
            // If the connection is lost first, the resume starts over.
            Stage::AtBarrier(call) if calls.get(call).is_some_and(Result::is_ok) => {
                calls.forget(call);
                QUIET_ECHOES
            }
            Stage::Passed => 0,
            Stage::Echoing { call, arrivals: earlier, quiet } if calls.get(call).is_some() => {
                calls.forget(call);
                if arrivals == earlier { quiet + 1 } else { 0 }
            }
            _ => return,
        };
        *stage = match quiet {
            QUIET_ECHOES => Stage::Over,
            _ => Stage::Echoing { call: calls.ask(FromClient::Echo, output), arrivals, quiet },
        };
    }
}
