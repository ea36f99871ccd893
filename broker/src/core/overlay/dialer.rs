//! The peers that this broker dials, and when to try each again.

use std::time::Duration;

use eddy_protocol::frame::Close;
use eddy_protocol::{BrokerId, Moment};
use rand::{Rng, RngExt};

use crate::core::ids::ConnectionId;

const FIRST_DELAY: Duration = Duration::from_millis(50);

/// Short, so that a link which comes up is in use within a second, with its handshake.
const LONGEST_DELAY: Duration = Duration::from_millis(400);

pub struct Target {
    pub address: String,
    /// The id and the name of the broker that last answered there.
    pub reached: Option<(BrokerId, String)>,
    /// Why the last attempt ended.
    pub error: Option<Close>,
    connection: Option<ConnectionId>,
    next_attempt: Moment,
    delay: Duration,
}

pub struct Dialer {
    targets: Vec<Target>,
}

impl Dialer {
    pub fn new(addresses: &[String]) -> Self {
        let mut dialer = Self { targets: Vec::new() };
        dialer.set_addresses(addresses);
        dialer
    }

    /// Replaces the list. Targets that are still on it keep their state.
    pub fn set_addresses(&mut self, addresses: &[String]) {
        self.targets.retain(|target| addresses.contains(&target.address));
        for address in addresses {
            if self.targets.iter().all(|target| target.address != *address) {
                self.targets.push(Target {
                    address: address.clone(),
                    reached: None,
                    error: None,
                    connection: None,
                    next_attempt: Moment::LONG_AGO,
                    delay: FIRST_DELAY,
                });
            }
        }
    }

    /// The connections to targets that are not among these.
    pub fn connections_not_in(&self, addresses: &[String]) -> Vec<ConnectionId> {
        let dropped = self.targets.iter().filter(|target| !addresses.contains(&target.address));
        dropped.filter_map(|target| target.connection).collect()
    }

    pub fn targets(&self) -> &[Target] {
        &self.targets
    }

    /// Dials each address that is due, unless whoever answered there needs no dialling: a broker
    /// that is linked by another connection, or this one.
    pub fn dial_due(
        &mut self,
        now: Moment,
        is_reached: impl Fn(BrokerId) -> bool,
        mut dial: impl FnMut(&str) -> ConnectionId,
    ) {
        for target in &mut self.targets {
            let needed = !target.reached.as_ref().is_some_and(|(id, _)| is_reached(*id));
            if needed && target.connection.is_none() && now >= target.next_attempt {
                target.connection = Some(dial(&target.address));
            }
        }
    }

    pub fn answered(&mut self, connection: ConnectionId, id: BrokerId, name: &str) {
        if let Some(target) = self.target(connection) {
            target.reached = Some((id, name.into()));
        }
    }

    pub fn linked(&mut self, connection: ConnectionId) {
        if let Some(target) = self.target(connection) {
            target.error = None;
            target.delay = FIRST_DELAY;
        }
    }

    /// If the connection was dialled, schedules the next attempt. Returns the address, and whether
    /// the reason differs from the last one and so is worth a warning.
    pub fn closed(
        &mut self,
        connection: ConnectionId,
        reason: &Close,
        now: Moment,
        random: &mut impl Rng,
    ) -> Option<(&str, bool)> {
        let target = self.target(connection)?;
        target.connection = None;
        // Jitter keeps brokers that lost the same peer from dialling it in step.
        target.next_attempt = now + target.delay.mul_f64(random.random_range(0.5..1.0));
        target.delay = (target.delay * 2).min(LONGEST_DELAY);
        let is_new_reason = target.error.replace(reason.clone()).as_ref() != Some(reason);
        Some((&target.address, is_new_reason))
    }

    fn target(&mut self, connection: ConnectionId) -> Option<&mut Target> {
        self.targets.iter_mut().find(|target| target.connection == Some(connection))
    }
}
