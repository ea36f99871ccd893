//! Messages about apps for one broker. They take a shortest path, as unicast messages do, and may be lost in the same
//! way. They do not cross a broker of the first release.

use eddy_protocol::BrokerId;
use eddy_protocol::frame::{AppPeer, Routed, RoutedMessage, ToApp};

use super::Overlay;
use crate::core::transport::{Lane, Transport};

impl Overlay {
    /// Sends a message to any broker. One to this broker itself comes back through [`pop_routed`](Self::pop_routed).
    pub fn route(&mut self, transport: &mut Transport, to: BrokerId, message: RoutedMessage) {
        if let Some(own) =
            self.receive_routed(transport, Routed { from: self.own, to, hops: 0, message })
        {
            self.routed_here.push_back(own);
        }
    }

    pub fn pop_routed(&mut self) -> Option<Routed> {
        self.routed_here.pop_front()
    }

    /// Returns a message that is for this broker, and forwards any other.
    pub fn receive_routed(&self, transport: &mut Transport, routed: Routed) -> Option<Routed> {
        if routed.to == self.own {
            return Some(routed);
        }
        let link = self.link_toward(routed.to).filter(|_| self.is_within_hop_limit(routed.hops))?;
        let lane = match &routed.message {
            RoutedMessage::ToClient(_, frame) => lane_of(frame),
            _ => Lane::Control,
        };
        transport.send_in(lane, link, AppPeer::Routed(Routed { hops: routed.hops + 1, ..routed }));
        None
    }
}

/// All frames for a group's member share the lane of its jobs, so that they keep their order.
pub fn lane_of(frame: &ToApp) -> Lane {
    match matches!(frame, ToApp::Member(..)) || frame.items().is_some() {
        true => Lane::Answers,
        false => Lane::Control,
    }
}
