//! Messages for one broker, which the brokers in between pass on. They may be lost while the
//! overlay changes, so their senders repeat them.

use eddy_protocol::BrokerId;
use eddy_protocol::frame::{
    Capabilities, Extension, Message, Peer, StreamFrame, StreamMessage, Unicast,
};

use super::Overlay;
use crate::core::ids::ConnectionId;
use crate::core::transport::{Lane, Transport};

impl Overlay {
    /// Sends a message to any broker. One to this broker itself comes back through
    /// [`pop_loopback`](Self::pop_loopback), so callers need no case for it.
    pub fn unicast(&mut self, transport: &mut Transport, to: BrokerId, message: Message) {
        let unicast = Unicast { from: self.own, to, hops: 0, message };
        match to == self.own {
            true => self.loopback.push_back(unicast),
            false => self.forward_unicast(transport, unicast),
        }
    }

    pub fn pop_loopback(&mut self) -> Option<Unicast> {
        self.loopback.pop_front()
    }

    pub fn has_loopback(&self) -> bool {
        !self.loopback.is_empty()
    }

    /// Returns a message that is for this broker, and forwards any other.
    pub fn receive_unicast(
        &mut self,
        transport: &mut Transport,
        unicast: Unicast,
    ) -> Option<Unicast> {
        if unicast.to == self.own {
            return Some(unicast);
        }
        // A message of a later version cannot be encoded again as what it was.
        if unicast.message != Message::Unknown {
            self.forward_unicast(transport, unicast);
        }
        None
    }

    fn forward_unicast(&mut self, transport: &mut Transport, unicast: Unicast) {
        let next = match unicast.message.follows_tree() {
            true => self.tree().toward(unicast.to),
            false => self.tree().shortcut_to(unicast.to),
        };
        let link = next.and_then(|next| self.link_to(next));
        let Some(link) = link.filter(|_| self.is_within_hop_limit(unicast.hops)) else { return };
        let lane = match unicast.message {
            Message::Slice(_) => Lane::Repairs,
            _ => Lane::Control,
        };

        transport.send_in(lane, link, Peer::Letter(Unicast { hops: unicast.hops + 1, ..unicast }));
    }

    /// The link on a shortest path to another broker.
    pub fn link_toward(&self, broker: BrokerId) -> Option<ConnectionId> {
        self.link_to(self.tree().shortcut_to(broker)?)
    }

    /// Sends a fetch stream's message to another broker.
    pub fn send_stream(&mut self, transport: &mut Transport, to: BrokerId, message: StreamMessage) {
        self.forward_stream(transport, StreamFrame { from: self.own, to, hops: 0, message });
    }

    /// Returns a stream's frame that is for this broker, and forwards any other.
    pub fn receive_stream(
        &mut self,
        transport: &mut Transport,
        link: ConnectionId,
        frame: StreamFrame,
    ) -> Option<StreamFrame> {
        if let StreamMessage::Stop(id) = frame.message {
            transport.drop_stream(link, (frame.from, id));
        }
        if frame.to == self.own {
            return Some(frame);
        }
        self.forward_stream(transport, frame);
        None
    }

    /// A broker of the first release knows no streams. Toward one, a pull becomes a plain fetch, and a first
    /// part becomes the answer to one.
    fn forward_stream(&mut self, transport: &mut Transport, frame: StreamFrame) {
        let StreamFrame { from, to, hops, .. } = frame;
        let Some(link) = self.link_toward(to).filter(|_| self.is_within_hop_limit(hops)) else {
            return;
        };
        if transport.supports(link, Capabilities::PATHS) {
            let lane = if matches!(frame.message, StreamMessage::Part(_)) {
                Lane::Repairs
            } else {
                Lane::Control
            };
            return transport.send_in(
                lane,
                link,
                Extension::Stream(Box::new(StreamFrame { hops: hops + 1, ..frame })),
            );
        }
        let message = match frame.message {
            StreamMessage::Pull { fetch, .. } => Message::Fetch(fetch),
            StreamMessage::Part(part) => {
                // The holder forgets the stream, so that a repeated pull starts it again.
                let stop = StreamFrame {
                    from: to,
                    to: from,
                    hops: 0,
                    message: StreamMessage::Stop(part.slice.id),
                };
                if from != self.own
                    && self
                        .link_toward(from)
                        .is_some_and(|back| transport.supports(back, Capabilities::PATHS))
                {
                    self.forward_stream(transport, stop);
                }
                if !part.is_first {
                    return;
                }
                Message::Slice(part.slice)
            }
            StreamMessage::Stop(_) => return,
        };
        self.forward_unicast(transport, Unicast { from, to, hops, message });
    }

    /// Whether the first link toward a broker can carry a stream's parts.
    pub fn streams_toward(&self, transport: &Transport, broker: BrokerId) -> bool {
        self.link_toward(broker).is_some_and(|link| transport.supports(link, Capabilities::PATHS))
    }
}
