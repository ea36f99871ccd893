//! A change of filter: one subscription takes over from another at a *cut*, which is a position of each origin.
//!
//! The cut is fixed as a history's start is. The client takes the old subscription's items up to it and the new one's
//! beyond it, so each item is judged by exactly one filter. It ends the old one once its cursors have passed the cut.

use eddy_protocol::SubscriptionId;
use eddy_protocol::frame::ToApp;

use super::DeliveryMut;
use crate::core::ids::Subscriber;
use crate::core::journal::Origin;
use crate::core::transport::{Outcome, violation};

/// What a new subscription waits for.
pub struct Switch {
    old: SubscriptionId,
    /// The serial of the probes that follow its filter to the origins.
    serial: u64,
}

impl DeliveryMut<'_> {
    pub fn begin_switch(&mut self, new: Subscriber, old: SubscriptionId) -> Outcome {
        if !self.subscriptions.local().contains(new) {
            return Err(violation(format!("there is no subscription {}", new.1)));
        }
        let serial = self.journal.origins_mut().probe_all();
        self.delivery.switches.insert(new, Switch { old, serial });
        Ok(())
    }

    /// Fixes the cuts for which every origin within reach has answered.
    pub fn finish_switches(&mut self) {
        for (new @ (record, id), switch) in std::mem::take(&mut self.delivery.switches) {
            let connection = self.delivery.connection_of(record);
            let Some(connection) = connection.filter(|_| self.subscriptions.local().contains(new))
            else {
                continue;
            };
            let is_awaited = |(id, origin): (_, &Origin)| {
                self.overlay.tree().contains(id) && !origin.has_answered(switch.serial)
            };
            if self.journal.origins().iter().any(is_awaited) {
                self.delivery.switches.insert(new, switch);
                continue;
            }
            let cut = self.history_start(new, switch.serial);
            // An origin that is out of reach may have accepted items beyond the cut before the new subscription was made.
            if let Some(since) = self.subscriptions.local().owed_since((record, switch.old)) {
                self.subscriptions.confirm(new, since);
            }
            self.transport.send(connection, ToApp::Switched(id, cut));
        }
    }
}
