//! Published items, from the call until the broker acknowledges them.

use std::collections::VecDeque;
use std::task::Poll;

use eddy_filter::{AttributesRef, Filter};
use eddy_protocol::frame::{FromClient, Welcome};
use eddy_protocol::{
    Batch, BatchBuilder, Frame, ItemError, ItemId, ItemRef, Limits, PublisherId, Timestamp, Window,
};

use crate::{Error, Item};

pub(super) struct Publisher {
    last: ItemId,
    last_published: Timestamp,
    /// The last sequence number that was accepted or refused, and how many of those were refused.
    acknowledged: u64,
    refused: u64,
    /// Items are encoded straight into this, and the driver takes it whenever it can send. So a
    /// batch is one item when the connection is idle, and grows by itself under load.
    filling: BatchBuilder,
    /// The batches that are not acknowledged, each with its last sequence number.
    batches: VecDeque<(u64, Batch)>,
    /// How many of `batches` have been sent on this connection.
    sent: usize,
    /// The last sequence number that was sent on an earlier connection.
    sent_before: u64,
    /// Items after this sequence number are not sent yet.
    pub held_after: u64,
    /// The total cost of `batches`.
    bytes: usize,
    most_bytes: usize,
    window: Window,
    /// What the client may publish, if not everything.
    allowed: Option<Filter>,
    refusal: Option<String>,
    /// The sequence numbers that were refused one by one, and are yet to be acknowledged.
    refusing: VecDeque<u64>,
    /// Whether its items would be sent again after a crash: from an outbox, or by a gateway's client.
    is_recoverable: bool,
    /// The id of the last item that was queued from there on this connection, unless a later one was skipped.
    run_end: Option<ItemId>,
}

impl Publisher {
    pub fn new(publisher: PublisherId, most_bytes: usize) -> Self {
        Self {
            last: ItemId { publisher, sequence: 0 },
            last_published: Timestamp::default(),
            acknowledged: 0,
            refused: 0,
            filling: BatchBuilder::default(),
            batches: VecDeque::new(),
            sent: 0,
            sent_before: 0,
            held_after: u64::MAX,
            bytes: 0,
            most_bytes,
            window: Window::default(),
            allowed: None,
            refusal: None,
            refusing: VecDeque::new(),
            is_recoverable: false,
            run_end: None,
        }
    }

    /// Numbers items as those of an idempotency key are numbered. Any of them may have been published before.
    pub fn start_idempotent(&mut self, publisher: PublisherId) {
        self.last = ItemId { publisher, sequence: ItemId::IDEMPOTENT_AFTER };
        (self.acknowledged, self.refused, self.sent_before) =
            (self.last.sequence, self.last.sequence, u64::MAX);
    }

    /// Takes its batches from an outbox, whose items are acknowledged up to one number and were sent up to another.
    pub fn start_after(&mut self, acknowledged: u64, sent: u64) {
        (self.last.sequence, self.acknowledged, self.refused) =
            (acknowledged, acknowledged, acknowledged);
        (self.sent_before, self.is_recoverable) = (sent, true);
    }

    /// Numbers items from another id on. All earlier ones must be acknowledged.
    pub fn restart(&mut self, after: ItemId, may_be_repeats: bool) {
        (self.last, self.last_published) = (after, Timestamp::default());
        self.start_after(after.sequence, if may_be_repeats { u64::MAX } else { 0 });
    }

    /// Whether a batch's ids follow on from those that have been queued on this connection.
    pub fn is_continued_by(&self, items: &Batch) -> bool {
        self.run_end
            .zip(items.first())
            .is_some_and(|(last, first)| first.id == ItemId { sequence: last.sequence + 1, ..last })
    }

    /// Why a broker with these limits would refuse an item, if it would.
    pub fn refusal_of(&self, item: &ItemRef<'_>, limits: &Limits) -> Option<String> {
        let checked = item
            .check(limits)
            .map_err(Error::from)
            .and_then(|()| self.check_rights(item.attributes));
        checked.err().map(|error| error.to_string())
    }

    /// Queues a batch from the outbox.
    pub fn push_batch(&mut self, items: Batch) {
        self.last = items.last().map_or(self.last, |last| last.id);
        (self.bytes, self.run_end) = (self.bytes + items.cost(), Some(self.last));
        self.batches.push_back((self.last.sequence, items));
    }

    /// Counts items from the outbox as refused, without sending them. All before them must be acknowledged.
    pub fn skip(&mut self, items: &Batch, reason: String) {
        self.last = items.last().map_or(self.last, |last| last.id);
        (self.acknowledged, self.refused, self.run_end) =
            (self.last.sequence, self.refused + items.len() as u64, None);
        self.refusal.get_or_insert(reason);
    }

    /// The unacknowledged item with a sequence number.
    pub fn find(&self, sequence: u64) -> Option<Batch> {
        let (_, items) = self.batches.iter().find(|(last, _)| sequence <= *last)?;
        Some(items.retain(|item| item.id.sequence == sequence))
    }

    /// Drops all that is not acknowledged, since the outbox has it.
    pub fn discard(&mut self) {
        self.rewind();
        self.batches.clear();
        (self.last.sequence, self.bytes, self.run_end) = (self.acknowledged, 0, None);
    }

    /// How many more bytes it takes, if that is worth reading from the outbox.
    pub fn room(&self) -> Option<usize> {
        (self.bytes <= self.most_bytes / 2).then(|| self.most_bytes - self.bytes)
    }

    /// The last sequence number that a crash would lose, unless it is acknowledged.
    pub fn last_in_memory_only(&self) -> u64 {
        if self.is_recoverable { 0 } else { self.last.sequence }
    }

    /// Goes back to the first batch, and remembers which have been sent.
    fn rewind(&mut self) {
        if let Some((last, _)) =
            std::mem::take(&mut self.sent).checked_sub(1).map(|n| &self.batches[n])
        {
            self.sent_before = self.sent_before.max(*last);
        }
    }

    /// Starts again on a new connection, from the first item that is not acknowledged. That fails
    /// if the broker has tighter limits than the one for which they were published.
    pub fn open(&mut self, welcome: &Welcome) -> Result<(), ItemError> {
        self.end_batch();
        self.batches
            .iter()
            .flat_map(|(_, batch)| batch.iter())
            .try_for_each(|(item, _)| item.check(&welcome.limits))?;
        self.rewind();
        self.window = Window::new(welcome.window);
        self.refusing.clear();
        self.allowed = match welcome.may_publish.as_deref() {
            None => Some(Filter::any([])),
            // A filter that this release cannot parse is left for the broker to enforce.
            // Only the broker checks a right that needs the item's time.
            Some(text) if text.to_ascii_uppercase().contains("PUBLISHED") => None,
            Some(text) => Filter::parse(text).ok().filter(|_| !text.is_empty()),
        };
        Ok(())
    }

    /// Fails unless the client's user may publish items with these attributes.
    #[inline]
    pub fn check_rights(&self, attributes: AttributesRef<'_>) -> Result<(), Error> {
        self.allowed
            .as_ref()
            .filter(|all| !all.matches(attributes))
            .map(forbidden)
            .map_or(Ok(()), Err)
    }

    /// Fails unless the broker would take an item.
    #[inline]
    pub fn check(&self, item: &Item, limits: &Limits) -> Result<(), Error> {
        item.stamped(self.last, self.last_published).check_size(limits)?;
        item.attributes().check(limits.attributes).map_err(ItemError::from)?;
        self.check_rights(item.attributes().view())
    }

    #[inline]
    pub fn push(
        &mut self,
        item: &Item,
        limits: &Limits,
        now: Timestamp,
    ) -> Poll<Result<ItemId, Error>> {
        let id = ItemId { sequence: self.last.sequence + 1, ..self.last };
        self.check(item, limits)?;
        // Histories sort by time, so a clock that is set back must not reorder a publisher's items.
        let item = item.stamped(id, now.max(self.last_published));
        if self.bytes + self.filling.size_bytes() >= self.most_bytes {
            return Poll::Pending;
        }
        self.filling.push(&item);
        (self.last, self.last_published) = (id, item.published);
        if self.filling.is_full() {
            self.seal();
        }
        Poll::Ready(Ok(id))
    }

    /// Makes the next item start a new batch.
    pub fn end_batch(&mut self) {
        if !self.filling.is_empty() {
            self.seal();
        }
    }

    fn seal(&mut self) {
        // The next batch is likely to be about as large.
        let room = self.filling.size_bytes().min(Batch::TARGET_BYTES) * 9 / 8;
        let batch =
            std::mem::replace(&mut self.filling, BatchBuilder::with_capacity(room)).finish();
        self.bytes += batch.cost();
        self.batches.push_back((self.last.sequence, batch));
    }

    /// Whether nothing waits to be sent.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.filling.is_empty() && self.sent == self.batches.len()
    }

    /// Whether everything is acknowledged.
    pub fn is_settled(&self) -> bool {
        self.acknowledged >= self.last.sequence
    }

    /// The next batch, cut to so many bytes if it has more than one item.
    pub fn poll_transmit(&mut self, frame_bytes: usize) -> Option<Frame> {
        let next = self.batches.get(self.sent).map_or(self.last.sequence, |(last, _)| *last);
        if self.is_idle() || !self.window.is_open() || next > self.held_after {
            return None;
        }
        if self.sent == self.batches.len() {
            self.seal();
        }
        let (last, first_part) = &mut self.batches[self.sent];
        if let Some(rest) = first_part.split_off(frame_bytes) {
            self.bytes += rest.cost() - rest.bytes().len();
            let rest = (*last, rest);
            *last -= rest.1.len() as u64;
            self.batches.insert(self.sent + 1, rest);
        }
        let (last, items) = self.batches[self.sent].clone();
        self.sent += 1;
        self.window.spend(items.cost());
        // A batch that is read again from an outbox may be cut elsewhere than it was the first time.
        let resent = last - (items.len() as u64) < self.sent_before;
        Some(FromClient::Publish { resent, items }.into())
    }

    pub fn receive_credit(&mut self, bytes: usize) {
        self.window.grant(bytes);
    }

    pub fn acknowledge(&mut self, sequence: u64) {
        while self.sent > 0
            && let Some((last, batch)) = self.batches.pop_front_if(|(last, _)| *last <= sequence)
        {
            self.acknowledged = last;
            self.sent -= 1;
            self.bytes -= batch.cost();
        }
        while self.refusing.pop_front_if(|refused| *refused <= self.acknowledged).is_some() {
            self.refused += 1;
        }
    }

    /// Keeps the first refusal for the next flush to report.
    pub fn refuse(&mut self, sequence: u64, reason: String) {
        self.refusing.push_back(sequence);
        self.refusal.get_or_insert(reason);
    }

    pub fn refuse_up_to(&mut self, sequence: u64, reason: String) {
        let accepted = self.accepted();
        self.acknowledge(sequence);
        self.refused = self.acknowledged - accepted;
        self.refusal.get_or_insert(reason);
    }

    #[inline]
    pub fn refusal(&self) -> Option<&String> {
        self.refusal.as_ref()
    }

    pub fn accepted(&self) -> u64 {
        self.acknowledged.saturating_sub(self.refused)
    }

    pub fn take_refusal(&mut self) -> Option<String> {
        self.refusal.take()
    }

    pub fn last_sequence(&self) -> u64 {
        self.last.sequence
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged
    }
}

#[cold]
fn forbidden(allowed: &Filter) -> Error {
    Error::Forbidden(match *allowed == Filter::any([]) {
        true => "this user may not publish".into(),
        false => format!("this user may publish only items with {allowed}"),
    })
}
