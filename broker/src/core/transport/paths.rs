//! Measuring each connection's path, and what the flows on it learn from that.

use std::time::Duration;

use eddy_protocol::frame::{AnyFrame, Capabilities, Extension, Timing};
use eddy_protocol::{Moment, Path, WindowMemory};

use super::{Connection, Transport};
use crate::core::ids::ConnectionId;

impl Connection {
    pub(super) fn round_trip(&self) -> Option<Duration> {
        self.path.as_ref()?.round_trip()
    }
}

impl Transport {
    /// Starts to measure a connection whose handshake is done, if the other end answers timing frames.
    /// Otherwise its frames keep their sizes, and its windows do too.
    pub fn begin_measuring(&mut self, id: ConnectionId, now: Moment) {
        if self.supports(id, Capabilities::PATHS) {
            let mut path = Box::new(Path::new(now));
            // It goes ahead of the control frames that follow a handshake, since it is to meet no queue.
            path.poll_timing(now)
                .into_iter()
                .for_each(|timing| self.send(id, Extension::Timing(timing)));
            self.open.entry(id).and_modify(|connection| connection.path = Some(path));
        }
    }

    pub fn receive_timing(&mut self, id: ConnectionId, timing: &Timing, now: Moment) {
        if let Some(path) = self.open.get_mut(&id).and_then(|connection| connection.path.as_mut()) {
            path.receive(timing, now);
            self.notify(id);
        }
    }

    pub(super) fn path(&self, id: ConnectionId) -> Option<&Path> {
        self.open.get(&id)?.path.as_deref()
    }

    pub fn round_trip(&self, id: ConnectionId) -> Option<Duration> {
        self.open.get(&id)?.round_trip()
    }

    /// How many bytes of items a frame on a connection should have at most.
    pub fn frame_bytes(&self, id: ConnectionId) -> usize {
        self.path(id).map_or(usize::MAX, Path::frame_bytes)
    }

    /// What all of this broker's windows may grow by: `flow.memory`.
    pub fn window_memory(&self) -> &WindowMemory {
        &self.window_memory
    }

    /// Counts a frame that has come over a link.
    pub fn count_received(&mut self, id: ConnectionId, frame: &AnyFrame) {
        if let Some(link) =
            self.open.get_mut(&id).filter(|one| one.role == super::ConnectionRole::Peer)
        {
            link.bytes[1] += frame.wire_bytes() as u64;
        }
    }

    /// The bytes that a link has sent and received.
    pub fn bytes(&self, id: ConnectionId) -> [u64; 2] {
        self.open.get(&id).map_or([0; 2], |connection| connection.bytes)
    }
}
