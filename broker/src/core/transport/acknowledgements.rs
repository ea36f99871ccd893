//! Acknowledging a publisher's items, at once or a little later.
//!
//! For a publisher of single items, writing each acknowledgement costs as much as reading the item. So a client that is not
//! waiting for them may allow a delay. It then gets only the latest, along with the next frame that it is sent for another reason,
//! or else at the next tick.

use eddy_protocol::frame::{Capabilities, ToClient};

use super::Transport;
use crate::core::ids::ConnectionId;

impl Transport {
    /// Tells a publisher that its items up to a sequence number are accepted.
    pub fn acknowledge(&mut self, publisher: ConnectionId, sequence: u64) {
        match self.open.get_mut(&publisher) {
            Some(connection) if connection.capabilities.contains(Capabilities::DELAYED_ACKS) => {
                if connection.outbox.delayed_acknowledgement.replace(sequence).is_none() {
                    self.delayed_publishers.insert(publisher);
                }
            }
            _ => self.send(publisher, ToClient::Accepted(sequence)),
        }
    }

    /// A client has begun to wait for its acknowledgements.
    pub fn stop_delaying_acknowledgements(&mut self, id: ConnectionId) {
        if let Some(connection) = self.open.get_mut(&id) {
            connection.capabilities = connection.capabilities.without(Capabilities::DELAYED_ACKS);
        }
        self.send_delayed_acknowledgement(id);
    }

    pub fn send_delayed_acknowledgements(&mut self) {
        for id in std::mem::take(&mut self.delayed_publishers) {
            self.send_delayed_acknowledgement(id);
        }
    }

    fn send_delayed_acknowledgement(&mut self, id: ConnectionId) {
        self.open.entry(id).and_modify(|connection| connection.outbox.queue_acknowledgement());
        self.notify(id);
    }
}

#[cfg(test)]
mod tests {
    use eddy_protocol::{Frame, Moment};

    use super::*;
    use crate::Settings;
    use crate::core::actions::Action;

    fn connect(capabilities: Capabilities) -> (Transport, ConnectionId) {
        let mut transport = Transport::new(&Settings::default());
        let id = transport.accept(Moment(0), "client".into());
        transport.set_capabilities(id, capabilities);
        (transport, id)
    }

    /// What a driver would write, if it is told to.
    fn sent(transport: &mut Transport, id: ConnectionId) -> Vec<Frame> {
        let is_woken = matches!(transport.poll_action(), Some(Action::Transmit(_)));
        let frames = std::iter::from_fn(|| transport.poll_transmit(id, Moment(0)));
        let frames = Vec::from_iter(frames.map(|frame| frame.into_base()));
        assert_eq!(is_woken, !frames.is_empty());
        frames
    }

    fn accepted(sequence: u64) -> Frame {
        ToClient::Accepted(sequence).into()
    }

    #[test]
    fn a_client_of_the_first_release_is_answered_at_once() {
        let (mut transport, id) = connect(Capabilities::NONE);
        [1, 2].into_iter().for_each(|sequence| transport.acknowledge(id, sequence));
        assert_eq!(sent(&mut transport, id), [accepted(1), accepted(2)]);
    }

    #[test]
    fn the_latest_acknowledgement_leaves_at_a_tick_or_ahead_of_another_frame_or_when_asked_for() {
        let (mut transport, id) = connect(Capabilities::OWN);
        [1, 2].into_iter().for_each(|sequence| transport.acknowledge(id, sequence));
        assert_eq!(sent(&mut transport, id), []);
        transport.send_delayed_acknowledgements();
        assert_eq!(sent(&mut transport, id), [accepted(2)]);

        // Behind this frame, the client would count item 3 as refused.
        let refusal = ToClient::RefusedAll { upto: 4, reason: String::new() };
        transport.acknowledge(id, 3);
        transport.send(id, refusal.clone());
        assert_eq!(sent(&mut transport, id), [accepted(3), refusal.into()]);

        transport.acknowledge(id, 5);
        transport.stop_delaying_acknowledgements(id);
        transport.acknowledge(id, 6);
        assert_eq!(sent(&mut transport, id), [accepted(5), accepted(6)]);
    }

    #[test]
    fn a_closing_connection_gets_its_acknowledgement() {
        let (mut transport, id) = connect(Capabilities::OWN);
        transport.acknowledge(id, 1);
        assert_eq!(transport.open.get_mut(&id).unwrap().outbox.final_frames(), [accepted(1)]);
    }
}
