//! Passing the blocks of pieces to those who wait for them, as fast as each connection takes them.
//!
//! Files take turns on a connection. Each file's pieces go in the order in which they were asked for, as far as they
//! have come. So on a thin link one is finished before the next begins, and a drop wastes little.

use std::collections::{BTreeMap, VecDeque};

use eddy_protocol::file::{PieceId, PiecePart};
use eddy_protocol::frame::{Extension, FileFrame};

use super::transfers::Transfers;
use super::{Caller, FilesMut};
use crate::core::ids::ConnectionId;
use crate::core::transport::Lane;

/// Beyond this many peers' names, all their counts start again.
const MOST_NAMES: usize = 4096;

/// The pieces of one file that a connection waits for, each with its call's number.
type Waiting = Vec<(u64, PieceId)>;

#[derive(Default)]
pub struct Sending {
    /// For each connection, the files that it waits for. The next to have its turn is at the front.
    queues: BTreeMap<ConnectionId, VecDeque<Waiting>>,
    bytes_sent: BTreeMap<String, u64>,
}

impl Sending {
    pub fn add(&mut self, (connection, number): Caller, piece: PieceId) {
        let queue = self.queues.entry(connection).or_default();
        match queue.iter_mut().find(|waiting| waiting[0].1.file == piece.file) {
            Some(waiting) => waiting.push((number, piece)),
            None => queue.push_back(vec![(number, piece)]),
        }
    }

    pub fn remove(&mut self, test: impl Fn(Caller, PieceId) -> bool) {
        self.queues.retain(|&connection, queue| {
            queue.retain_mut(|waiting| {
                waiting.retain(|&(number, piece)| !test((connection, number), piece));
                !waiting.is_empty()
            });
            !queue.is_empty()
        });
    }

    pub fn bytes_sent_to(&self, peer: &str) -> u64 {
        self.bytes_sent.get(peer).copied().unwrap_or(0)
    }
}

/// The next part of the first piece that has one. A piece stops waiting with its last part.
fn next_part(
    waiting: &mut Waiting,
    transfers: &mut Transfers,
    to: ConnectionId,
    most_bytes: usize,
) -> Option<(u64, PieceId, PiecePart)> {
    for (place, &(number, id)) in waiting.iter().enumerate() {
        if let Some(transfer) = transfers.get_mut(id)
            && let Some(waiter) = transfer.waiters.get_mut(&(to, number))
            && let Some(part) = transfer.piece.next_part(&mut waiter.cursor, most_bytes)
        {
            if transfer.piece.is_sent(waiter.cursor) {
                transfer.waiters.remove(&(to, number));
                waiting.remove(place);
            }
            return Some((number, id, part));
        }
    }
    None
}

impl FilesMut<'_> {
    pub(super) fn send_pieces(&mut self) {
        let (Sending { queues, bytes_sent }, transfers) =
            (&mut self.files.sending, &mut self.files.transfers);
        queues.retain(|&to, queue| {
            let (most_bytes, mut sent, mut idle_turns) = (self.transport.frame_bytes(to), 0, 0);
            while idle_turns < queue.len()
                && self.transport.has_room(to, Lane::Bulk)
                && let Some(mut waiting) = queue.pop_front()
            {
                idle_turns += 1;
                if let Some((number, id, part)) = next_part(&mut waiting, transfers, to, most_bytes)
                {
                    (sent, idle_turns) = (sent + part.cost() as u64, 0);
                    self.transport.send_in(
                        Lane::Bulk,
                        to,
                        Extension::File(number, Box::new(FileFrame::Part(id, part))),
                    );
                }
                queue.extend(Some(waiting).filter(|waiting| !waiting.is_empty()));
            }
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
