//! The origin's side: choosing a neighbour, sending it the journal, and letting batches through the
//! gate as it acknowledges them.
//!
//! The origin cannot know what subscribers still lack, so a neighbour that takes over gets all of the
//! journal that it does not have yet, before any new batch.

use std::collections::{BTreeMap, VecDeque};

use eddy_protocol::frame::{Capabilities, CopyList, CopyPart, Entry, Extension};
use eddy_protocol::{BrokerId, Moment, Position, ReceiveWindow, RecordId};
use rand::RngExt;
use tracing::info;

use super::pause::Pause;
use crate::core::events::Event;
use crate::core::ids::ConnectionId;
use crate::core::journal::gate::{Passed, SecondCopy};
use crate::core::journal::{Journal, JournalMut};
use crate::core::transport::Lane;

/// A part is closed at this size, so that the neighbour takes in one while the next is on its way.
const PART_BYTES: usize = 128 << 10;

/// The neighbour that is sent the copy.
struct Target {
    link: ConnectionId,
    broker: BrokerId,
    sent: Position,
    /// The end and the size of each part that it has not acknowledged.
    in_flight: VecDeque<(Position, usize)>,
    in_flight_bytes: usize,
    /// Whether its copy has caught up with the journal.
    is_whole: bool,
    /// How much more than `flow.queue` may be on its way. The origin sizes this, since it holds the batches.
    window: ReceiveWindow,
}

#[derive(Default)]
pub struct Sender {
    pub gate: SecondCopy,
    pub(super) pause: Pause,
    /// The neighbours that can keep a copy, each with the id that the list gives it.
    neighbours: BTreeMap<ConnectionId, (BrokerId, RecordId)>,
    target: Option<Target>,
    /// How many lists this run has flooded.
    revision: u64,
    is_list_due: bool,
}

impl Sender {
    pub fn whole_at(&self) -> Option<BrokerId> {
        self.target.as_ref().filter(|target| target.is_whole).map(|target| target.broker)
    }

    /// Whether any batches wait for the acknowledgement of a neighbour that is there to give it.
    pub fn is_copying(&self) -> bool {
        self.target.is_some() && self.gate.has_exiting()
    }

    pub fn connection_closed(&mut self, connection: ConnectionId) {
        self.gate.remove_entering(connection);
        self.is_list_due |= self.neighbours.remove(&connection).is_some();
        self.target.take_if(|target| target.link == connection);
    }
}

impl Journal {
    /// The part of the journal that follows a position, if there is one.
    fn part_after(&self, sent: Position, most_bytes: usize, now: Moment) -> Option<CopyPart> {
        let (missing, whole_upto) = self.missing_after(sent, now);
        let after = missing.map_or(sent, |missing| missing.upto);
        // The positions that a run has skipped are covered too, though no batch ends there.
        let (mut upto, mut entries, mut bytes) = (after.max(self.ring.upto()), Vec::new(), 0);
        for (header, accepted, items) in self.read(after, Moment::LONG_AGO) {
            if header.upto > whole_upto {
                break;
            }
            bytes += items.cost();
            entries.push(Entry { lot: header, age: now.since(accepted), items });
            upto = upto.max(header.upto);
            if bytes >= most_bytes {
                upto = header.upto;
                break;
            }
        }
        let upto = upto.min(whole_upto);
        (sent < upto).then_some(CopyPart { range: after..upto, entries })
    }
}

impl JournalMut<'_> {
    pub(super) fn add_neighbour(&mut self, link: ConnectionId) {
        if let Some(sender) = &mut self.journal.sender
            && let Some(broker) = self.overlay.peer_of(link)
            && self.transport.supports(link, Capabilities::COPIES)
        {
            // The high bit keeps it apart from the numbers of the neighbour's own records.
            let id = RecordId(self.context.random.random::<u64>() | 1 << 63);
            sender.neighbours.insert(link, (broker, id));
            sender.is_list_due = true;
        }
    }

    /// Lets waiting batches into the gate, and sends the neighbour what its window has room for.
    pub fn send_copies(&mut self) {
        if self.journal.sender.is_none() || !self.journal.is_origin() {
            return;
        }
        self.flood_own_list();
        let target = self.journal.sender.as_ref().and_then(|it| it.target.as_ref());
        let window =
            self.context.settings.flow.queue_bytes + target.map_or(0, |it| it.window.growth());
        let part_bytes = target.map_or(0, |it| self.transport.frame_bytes(it.link).min(PART_BYTES));
        let now = self.context.now.moment;
        while let Some(sender) = self.journal.sender.as_mut().filter(|it| it.whole_at().is_some())
            && let Some(submission) = sender.gate.pop_entry(window)
        {
            if let Some(passed) = self.journal.gate.offer(submission) {
                let batch = self.journal.number(self.context, passed);
                self.pass(Passed::Accepted(batch));
            }
        }
        while let Some(target) = self.journal.sender.as_ref().and_then(|it| it.target.as_ref())
            && target.in_flight_bytes < window
            && let Some(part) = self.journal.part_after(target.sent, part_bytes, now)
            && let Some(target) = self.journal.sender.as_mut().and_then(|it| it.target.as_mut())
        {
            let bytes = part.entries.iter().map(|entry| entry.items.cost()).sum();
            target.sent = part.range.end;
            target.in_flight.push_back((target.sent, bytes));
            target.in_flight_bytes += bytes;
            self.transport.send_in(Lane::Repairs, target.link, Extension::CopyPart(part));
        }
    }

    fn flood_own_list(&mut self) {
        let Some(sender) = self.journal.sender.as_mut().filter(|it| it.is_list_due) else { return };
        (sender.revision, sender.is_list_due) = (sender.revision + 1, false);
        let list = CopyList {
            origin: self.context.id,
            run: self.context.run_start,
            revision: sender.revision,
            upto: self.journal.ring.upto(),
            neighbours: sender.neighbours.values().copied().collect(),
            whole_at: sender.whole_at(),
        };
        self.flood_list(None, list);
    }

    /// A neighbour says where its copy ends. All answer each list, so the one that takes over is the
    /// first to answer, which is likely the nearest.
    pub fn receive_copied(&mut self, from: ConnectionId, upto: Position) {
        let Journal { sender: Some(sender), numbered, ring, skipped, .. } = self.journal else {
            return;
        };
        let Some(&(broker, _)) = sender.neighbours.get(&from) else { return };
        skipped.note_used(upto);
        // A copy that is ahead of the journal has other items at those positions, and starts again.
        let upto = if upto <= *numbered { upto } else { Position::START };
        let target = sender.target.get_or_insert_with(|| Target {
            link: from,
            broker,
            sent: upto,
            in_flight: VecDeque::new(),
            in_flight_bytes: 0,
            is_whole: false,
            window: ReceiveWindow::new(self.context.settings.flow.queue_bytes),
        });
        if target.link != from {
            return;
        }
        while let Some((_, bytes)) = target.in_flight.pop_front_if(|(end, _)| *end <= upto) {
            target.in_flight_bytes -= bytes;
            target.window.receive(bytes, self.transport.round_trip(from), self.context.now.moment);
            target.window.pass_on(bytes, self.transport.window_memory());
            target.window.take_credit();
        }
        if !target.is_whole && upto >= ring.upto() {
            info!(broker = self.overlay.name_of(broker), "a neighbour has a copy of the journal");
            (target.is_whole, sender.is_list_due) = (true, true);
            sender.pause.end(self.transport);
        }
        self.release_copied(upto);
    }

    /// Takes a batch that the broker's memory or disk has accepted, or the refusal of one. With a second
    /// copy, either waits here for the neighbour's acknowledgement of all that came before.
    pub(in crate::core::journal) fn pass(&mut self, passed: Passed) {
        let Some(sender) = &mut self.journal.sender else { return self.release(passed) };
        sender.gate.push_exit(passed, self.context.now.moment);
        // A refusal with nothing ahead of it need not wait.
        self.release_copied(Position::START);
    }

    fn release_copied(&mut self, upto: Position) {
        while let Some(passed) = self.journal.sender.as_mut().and_then(|it| it.gate.pop_exit(upto))
        {
            self.release(passed);
        }
    }

    fn release(&mut self, passed: Passed) {
        self.context.raise(match passed {
            Passed::Accepted(batch) => Event::Accepted(batch),
            Passed::Refused { publisher, upto, reason } => {
                Event::Refused { publisher, upto, reason }
            }
        });
    }

    /// Runs at each tick. It tells publishers why they wait, if no neighbour has a whole copy.
    pub fn review_pause(&mut self) {
        let Some(sender) = &mut self.journal.sender else { return };
        let is_open = |publisher: &_| self.transport.role(*publisher).is_some();
        let waiting = sender.gate.publishers().take_while(|_| sender.whole_at().is_none());
        let waiting = Vec::from_iter(waiting.filter(is_open));
        if waiting.is_empty() {
            return sender.pause.end(self.transport);
        }
        let cause = match &sender.target {
            Some(target) => {
                format!("is still copying its journal to {:?}", self.overlay.name_of(target.broker))
            }
            None if self.overlay.links().next().is_none() => "no neighbour".into(),
            None => "no neighbour that keeps copies: they are of an earlier release, have \
                     journal.size = 0, or do not answer"
                .into(),
        };
        let reason =
            format!("broker {:?} has journal.copies = 2, and {cause}", self.context.settings.name);
        let round_trip =
            self.overlay.links().filter_map(|(link, _)| self.transport.round_trip(link)).max();
        sender.pause.go_on(
            self.transport,
            (self.context.now.moment, round_trip.unwrap_or_default()),
            reason,
            waiting.into_iter(),
        );
    }
}
