//! What a [`Relay`](crate::relay::Relay) needs of its machine, since it keeps deliveries from it.

use std::task::Poll;

use eddy_protocol::frame::{FromApp, FromClient};
use eddy_protocol::{Cursor, ItemId, Moment, Secret};

use super::Machine;

impl Machine {
    /// Counts a delivery against the window.
    pub(crate) fn note_unread(&mut self, cost: usize, now: Moment) {
        self.output.charge(cost);
        self.plan_report(now);
    }

    /// Notes that an item was read, which frees so much of the window.
    #[inline]
    pub(crate) fn note_read(&mut self, cost: usize) {
        self.output.note_read();
        if cost > 0 {
            self.output.credit(cost);
        }
    }

    pub(crate) fn send_received(&mut self, cursors: Vec<Cursor>) {
        self.output.send_if_welcomed(FromClient::Received(cursors));
    }

    /// Gives later items the ids of another publisher, after a sequence number, once all earlier items are acknowledged.
    pub fn publish_as(&mut self, secret: Secret, after: u64, may_be_repeats: bool) -> Poll<()> {
        if !self.publisher.is_settled() {
            return Poll::Pending;
        }
        self.publisher
            .restart(ItemId { publisher: secret.publisher(), sequence: after }, may_be_repeats);
        self.output.send(FromApp::PublishAs(secret));
        Poll::Ready(())
    }
}
