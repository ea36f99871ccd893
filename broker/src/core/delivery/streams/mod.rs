//! Fetch streams. A plain fetch is answered with one slice of items, so a long range would take a round trip
//! for each slice. In a stream the asker sends a *pull*, which names the range and gives credit, and the holder
//! sends slice after slice. Each slice, or each piece that a link cuts it into, travels as a *part*.
//!
//! Repair and replication do not know of this. They make a fetch at a time, and each is answered with the
//! parts of a stream that have arrived by then. Links cut parts to fit them, so on a thin link whatever
//! has crossed before a drop counts.

mod inbound;
mod outbound;

use eddy_protocol::frame::{StreamFrame, StreamMessage};

pub use self::inbound::Inbound;
pub use self::outbound::Outbound;
use super::DeliveryMut;

impl DeliveryMut<'_> {
    pub fn receive_stream(&mut self, StreamFrame { from, hops, message, .. }: StreamFrame) {
        match message {
            StreamMessage::Pull { fetch, received, limit } => {
                self.receive_pull(from, fetch, received, limit)
            }
            StreamMessage::Part(part) => self.receive_part(from, hops, part),
            StreamMessage::Stop(id) => self.delivery.outbound.stop(from, id),
        }
    }
}
