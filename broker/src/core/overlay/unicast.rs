//! Messages for one broker, which the brokers in between pass on. They may be lost while the
//! overlay changes, so their senders repeat them.

use eddy_protocol::BrokerId;
use eddy_protocol::frame::{Message, Peer, Unicast};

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
        from: ConnectionId,
        unicast: Unicast,
    ) -> Option<Unicast> {
        self.count_traffic(from, |traffic| traffic.repairs_received += repaired_items(&unicast));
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
            Message::Slice(_) => Lane::Answers,
            _ => Lane::Control,
        };
        self.count_traffic(link, |traffic| traffic.repairs_sent += repaired_items(&unicast));
        transport.send_in(lane, link, Peer::Letter(Unicast { hops: unicast.hops + 1, ..unicast }));
    }
}

fn repaired_items(unicast: &Unicast) -> u64 {
    let Message::Slice(slice) = &unicast.message else { return 0 };
    slice.entries.iter().map(|entry| entry.items.len() as u64).sum()
}
