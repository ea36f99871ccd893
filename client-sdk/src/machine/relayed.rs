//! What a [`Relay`](crate::relay::Relay) needs of its machine, since it keeps deliveries from it.

use std::task::Poll;

use eddy_protocol::frame::{Extension, FromApp, FromClient};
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

    /// Makes the next item start a new batch.
    pub fn end_batch(&mut self) {
        self.publisher.end_batch();
    }

    /// Keeps the batches that go beyond a sequence number from the broker, or with `None` lets all go.
    pub fn hold_items_after(&mut self, sequence: Option<u64>) {
        self.publisher.held_after = sequence.unwrap_or(u64::MAX);
    }

    /// Starts a call whose [answer](Self::poll_answer) follows all the items that brokers have accepted by now.
    pub fn ask_barrier(&mut self) -> u64 {
        self.pending_calls.ask_once(|number| Extension::Barrier(number).into(), &mut self.output)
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
