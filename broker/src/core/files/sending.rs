//! Passing the blocks of pieces to those who wait for them, as fast as each connection takes them.
//!
//! A connection gets its pieces in the order in which it asked, as far as they have come. So on a thin link one is
//! finished before the next begins, and a drop wastes little.

use std::collections::{BTreeMap, VecDeque};

use eddy_protocol::file::PieceId;
use eddy_protocol::frame::{Extension, FileFrame};

use super::{Caller, FilesMut};
use crate::core::ids::ConnectionId;
use crate::core::transport::Lane;

/// Beyond this many peers' names, all their counts start again.
const MOST_NAMES: usize = 4096;

#[derive(Default)]
pub struct Sending {
    /// For each connection, the pieces that it waits for, each with its call's number.
    queues: BTreeMap<ConnectionId, VecDeque<(u64, PieceId)>>,
    bytes_sent: BTreeMap<String, u64>,
}

impl Sending {
    pub fn add(&mut self, (connection, number): Caller, piece: PieceId) {
        self.queues.entry(connection).or_default().push_back((number, piece));
    }

    pub fn remove(&mut self, test: impl Fn(Caller, PieceId) -> bool) {
        self.queues.retain(|&connection, queue| {
            queue.retain(|&(number, piece)| !test((connection, number), piece));
            !queue.is_empty()
        });
    }

    pub fn bytes_sent_to(&self, peer: &str) -> u64 {
        self.bytes_sent.get(peer).copied().unwrap_or(0)
    }
}

impl FilesMut<'_> {
    pub(super) fn send_pieces(&mut self) {
        let (Sending { queues, bytes_sent }, transfers) =
            (&mut self.files.sending, &mut self.files.transfers);
        queues.retain(|&to, queue| {
            let (most_bytes, mut sent) = (self.transport.frame_bytes(to), 0);
            queue.retain(|&(number, id)| {
                let Some(transfer) = transfers.get_mut(id) else { return false };
                let Some(waiter) = transfer.waiters.get_mut(&(to, number)) else { return false };
                while self.transport.has_room(to, Lane::Bulk)
                    && let Some(part) = transfer.piece.next_part(&mut waiter.cursor, most_bytes)
                {
                    sent += part.cost() as u64;
                    self.transport.send_in(
                        Lane::Bulk,
                        to,
                        Extension::File(number, Box::new(FileFrame::Part(id, part))),
                    );
                }
                let is_sent = transfer.piece.is_whole() && transfer.piece.is_sent(waiter.cursor);
                is_sent.then(|| transfer.waiters.remove(&(to, number))).is_none()
            });
            if let Some((_, peer)) = self.overlay.links().find(|&(link, _)| sent > 0 && link == to)
            {
                if bytes_sent.len() > MOST_NAMES {
                    bytes_sent.clear();
                }
                *bytes_sent.entry(peer.into()).or_default() += sent;
            }
            !queue.is_empty()
        });
    }
}
