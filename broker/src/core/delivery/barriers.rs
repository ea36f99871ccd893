//! A client sends a *barrier* to learn when it has caught up. Its broker asks every origin for its position, and
//! answers once the client has been sent its items up to those. A subscription with an end time waits for that.

use std::collections::BTreeMap;

use eddy_protocol::frame::ToClient;
use eddy_protocol::{BrokerId, Position};

use super::DeliveryMut;
use crate::core::ids::ConnectionId;
use crate::core::transport::{Lane, Outcome, violation};

/// All that one connection waits for.
#[derive(Default)]
pub struct Barrier {
    numbers: Vec<u64>,
    /// The serial of the probes that ask the origins how far they have got, and their answers.
    serial: u64,
    ends: BTreeMap<BrokerId, Position>,
}

impl DeliveryMut<'_> {
    pub fn add_barrier(&mut self, from: ConnectionId, number: u64) -> Outcome {
        let barrier = self.delivery.barriers.entry(from).or_default();
        if barrier.numbers.len() > self.context.settings.limits.client.subscriptions {
            return Err(violation("it has more barriers than it may have subscriptions"));
        }
        barrier.numbers.push(number);
        barrier.serial = self.journal.origins_mut().probe_all();
        barrier.ends.clear();
        Ok(())
    }

    /// Runs at each tick.
    pub(super) fn review_barriers(&mut self) {
        for (connection, mut barrier) in std::mem::take(&mut self.delivery.barriers) {
            match self.has_passed(connection, &mut barrier) {
                Some(true) => {
                    for number in barrier.numbers {
                        self.transport.send_in(Lane::Live, connection, ToClient::Echo(number));
                    }
                }
                Some(false) => _ = self.delivery.barriers.insert(connection, barrier),
                None => {}
            }
        }
    }

    /// Whether the client has been sent all its items from before the barrier, or `None` if it has gone. An
    /// origin that is out of reach is waited for until it is given up, which puts a gap in the stream.
    fn has_passed(&self, connection: ConnectionId, barrier: &mut Barrier) -> Option<bool> {
        let session = self.delivery.sessions.get(self.transport.record(connection)?)?;
        let mut has_passed = session.is_running();
        for (id, origin) in self.journal.origins().iter() {
            let backlog = session.backlog.get(id);
            let next = backlog.and_then(|backlog| backlog.next());
            let end =
                origin.end().or(origin.has_answered(barrier.serial).then(|| origin.heard_upto()));
            has_passed &= match end {
                _ if origin.gone_since().is_some() => next.is_none(),
                None => !origin.is_announced() && backlog.is_none(),
                Some(end) => {
                    let end = *barrier.ends.entry(id).or_insert(end);
                    let is_reached =
                        backlog.is_none_or(|one| one.awaits_probe.is_none() || one.reached >= end);
                    is_reached && origin.upto() >= end && next.is_none_or(|next| next.after >= end)
                }
            };
        }
        Some(has_passed)
    }
}
