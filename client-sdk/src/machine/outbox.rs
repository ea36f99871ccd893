//! The outbox: published items go to disk first, and from there to the broker.
//!
//! The machine does no I/O. It gives its driver one [`OutboxTask`] at a time, which is one transaction.
//!
//! Each run of the app publishes under a new secret, so that a copied or restored outbox never uses an id twice. Sequence
//! numbers continue from run to run, and so order the batches on disk.

use std::collections::VecDeque;
use std::task::Poll;

use eddy_protocol::frame::{Close, CloseCode, FromApp};
use eddy_protocol::{Batch, BatchBuilder, ItemId, Limits, Secret, Timestamp};

use super::{Machine, State, Wake};
use crate::{Error, Item, Result};

/// A batch, and the secret of its publisher.
pub type StoredBatch = (Secret, Batch);

/// What an outbox holds when it is opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct OutboxState {
    /// The last sequence number that has been acknowledged.
    pub removed: u64,
    /// The last that may have been sent.
    pub sent: u64,
    /// The last that has been used.
    pub last: u64,
    /// When its last item was published.
    pub last_published: Timestamp,
    /// The size of its items.
    pub bytes: u64,
}

/// One transaction on an outbox's disk, whose parts are done in this order.
#[derive(Debug, Default)]
pub struct OutboxTask {
    /// Items that brokers do not take, each with the reason. They are to be kept for the user.
    pub refused: Vec<(Batch, String)>,
    /// Batches to add.
    pub append: Vec<StoredBatch>,
    /// The batches that end at or before this sequence number are to be removed.
    pub remove_upto: u64,
    /// The batches that end after this sequence number are to be read, up to about so many bytes, and noted as sent.
    pub take: Option<(u64, usize)>,
}

pub(super) struct Outbox {
    secret: Secret,
    last: ItemId,
    last_published: Timestamp,
    filling: BatchBuilder,
    /// The parts of the next task so far, and the size of its batches.
    next: OutboxTask,
    next_bytes: usize,
    /// While a task runs: the last sequence number that it saves, and the one beyond which it reads batches.
    running: Option<(u64, u64)>,
    /// The last sequence numbers that are on disk, that have been read from there, and that have been removed.
    saved: u64,
    taken: u64,
    removed: u64,
    /// The batches that have been read, and are yet to be passed to the publisher.
    loaded: VecDeque<StoredBatch>,
    bytes: u64,
    most_bytes: u64,
}

impl Outbox {
    pub fn last_sequence(&self) -> u64 {
        self.last.sequence
    }

    /// Whether the disk knows of all that has been published, refused and acknowledged.
    pub fn is_saved(&self, acknowledged: u64) -> bool {
        self.running.is_none() && self.saved == self.last.sequence && self.removed == acknowledged
    }

    fn seal(&mut self) {
        if !self.filling.is_empty() {
            self.next_bytes += self.filling.size_bytes();
            self.next.append.push((self.secret, std::mem::take(&mut self.filling).finish()));
        }
    }
}

impl Machine {
    /// Publishes through an outbox from now on. Call it before the first connection, with a random secret.
    pub fn open_outbox(&mut self, state: OutboxState, secret: Secret, most_bytes: u64) {
        let OutboxState { removed, sent, last, last_published, bytes } = state;
        self.publisher.start_after(removed, sent);
        let (filling, next, next_bytes, running, loaded) = Default::default();
        let (saved, taken, last) =
            (last, removed, ItemId { publisher: secret.publisher(), sequence: last });
        self.outbox = Some(Box::new(Outbox {
            secret,
            last,
            last_published,
            filling,
            next,
            next_bytes,
            running,
            saved,
            taken,
            removed,
            loaded,
            bytes,
            most_bytes,
        }));
    }

    /// Queues an item for the disk, if there is room.
    pub(super) fn push_to_outbox(
        &mut self,
        item: &Item,
        limits: &Limits,
        now: Timestamp,
    ) -> Poll<Result<ItemId>> {
        self.publisher.check(item, limits)?;
        let outbox = self.outbox.as_mut().expect("the caller has checked");
        let queued = outbox.next_bytes + outbox.filling.size_bytes();
        if outbox.bytes >= outbox.most_bytes && self.is_offline {
            let reason = format!(
                "the outbox is full, with {} bytes of items, and no broker is taking them",
                outbox.bytes
            );
            return Poll::Ready(Err(Error::LocalFile(reason)));
        } else if outbox.bytes >= outbox.most_bytes || queued >= self.options.publish_bytes {
            return Poll::Pending;
        }
        outbox.last.sequence += 1;
        // The first item of a run must sort after the last of the run before, whose publisher differs.
        let is_first = outbox.last.sequence == outbox.saved + 1 && outbox.filling.is_empty();
        outbox.last_published = now.max(Timestamp(outbox.last_published.0 + u64::from(is_first)));
        outbox.filling.push(&item.stamped(outbox.last, outbox.last_published));
        if outbox.filling.is_full() {
            outbox.seal();
        }
        if queued == 0 {
            self.output.wake(Wake::Outbox);
        }
        Poll::Ready(Ok(outbox.last))
    }

    /// Ready once the items up to `sequence` are on disk, or at once if there is no outbox.
    pub fn poll_saved(&self, sequence: u64) -> Poll<Result<()>> {
        match &self.outbox {
            Some(outbox) if outbox.saved < sequence => self.wait(),
            _ => Poll::Ready(Ok(())),
        }
    }

    /// How many items are on disk or on their way there, and not acknowledged.
    pub fn waiting_in_outbox(&self) -> Option<u64> {
        Some(self.outbox.as_ref()?.last.sequence - self.publisher.acknowledged())
    }

    /// The next transaction, or `None` once the client has ended. [`Wake::Outbox`] says when to ask again.
    pub fn poll_outbox_task(&mut self) -> Poll<Option<OutboxTask>> {
        let Some(outbox) = self.outbox.as_mut().filter(|_| !matches!(self.state, State::Closed(_)))
        else {
            return Poll::Ready(None);
        };
        let has_unread = self.output.is_welcomed
            && outbox.loaded.is_empty()
            && outbox.taken < outbox.last.sequence;
        let take = self.publisher.room().filter(|_| has_unread).map(|bytes| (outbox.taken, bytes));
        let acknowledged = self.publisher.acknowledged();
        if outbox.running.is_some() || take.is_none() && outbox.is_saved(acknowledged) {
            return Poll::Pending;
        }
        outbox.seal();
        (outbox.running, outbox.removed, outbox.next_bytes) =
            (Some((outbox.last.sequence, outbox.taken)), acknowledged, 0);
        self.output.wake(Wake::Publishers);
        Poll::Ready(Some(OutboxTask {
            remove_upto: acknowledged,
            take,
            ..std::mem::take(&mut outbox.next)
        }))
    }

    /// A transaction is over. It gives the batches that it has read and the size of all on disk, or why it failed.
    pub fn handle_outbox_done(&mut self, outcome: Result<(Vec<StoredBatch>, u64), String>) {
        let Some((outbox, (saved, read_after))) = self
            .outbox
            .as_mut()
            .and_then(|outbox| outbox.running.take().map(|task| (outbox, task)))
        else {
            return;
        };
        let (read, bytes) = match outcome {
            Ok(done) => done,
            Err(reason) => return self.end(Close::new(CloseCode::Broken, reason)),
        };
        (outbox.saved, outbox.bytes) = (saved, bytes);
        self.output.wake(Wake::Outbox);
        self.output.wake(Wake::Publishers);
        if outbox.taken == read_after && self.output.is_welcomed {
            for (secret, items) in read {
                let unacknowledged = items.retain(|item| item.id.sequence > read_after);
                outbox.taken = items.last().map_or(outbox.taken, |last| last.id.sequence);
                outbox.loaded.push_back((secret, unacknowledged));
            }
        }
        self.feed_publisher();
        self.leave_if_done();
    }

    /// Passes on the batches that have been read, and sets aside the items that this broker would not take.
    pub(super) fn feed_publisher(&mut self) {
        let (Some(outbox), Some(welcome), publisher) =
            (&mut self.outbox, &self.welcome, &mut self.publisher)
        else {
            return;
        };
        while let Some((secret, mut items)) = outbox.loaded.pop_front() {
            let refusal = items.iter().enumerate().find_map(|(index, (item, _))| {
                Some((index, publisher.refusal_of(&item, &welcome.limits)?))
            });
            let count = refusal.as_ref().map_or(items.len(), |&(index, _)| index.max(1));
            let refusal = refusal.filter(|&(index, _)| index == 0).map(|(_, reason)| reason);
            // On one connection the ids must be consecutive. A batch that breaks the sequence waits until all before it is acknowledged.
            let continues_run = refusal.is_none() && publisher.is_continued_by(&items);
            if !continues_run && !publisher.is_settled() {
                outbox.loaded.push_front((secret, items));
                break;
            }
            items
                .split_off_after(count)
                .into_iter()
                .for_each(|rest| outbox.loaded.push_front((secret, rest)));
            match refusal {
                Some(reason) => {
                    publisher.skip(&items, reason.clone());
                    outbox.next.refused.push((items, reason));
                }
                None if continues_run => publisher.push_batch(items),
                None => {
                    self.output.send(FromApp::PublishAs(secret));
                    publisher.push_batch(items);
                }
            }
        }
        self.output.wake(Wake::Driver);
        self.output.wake(Wake::Outbox);
    }

    /// Keeps an item that the broker has refused, if it came from an outbox.
    pub(super) fn set_refused_item_aside(&mut self, sequence: u64, reason: &str) {
        if let Some((outbox, item)) =
            self.outbox.as_mut().and_then(|outbox| Some((outbox, self.publisher.find(sequence)?)))
        {
            outbox.next.refused.push((item, reason.into()));
        }
    }

    /// The connection has ended. What it has not got acknowledged is read from disk again, and checked anew.
    pub(super) fn rewind_outbox(&mut self) {
        if let Some(outbox) = &mut self.outbox {
            self.publisher.discard();
            outbox.taken = self.publisher.acknowledged();
            outbox.loaded.clear();
        }
    }
}
