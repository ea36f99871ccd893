//! Fetching the pieces that are wanted here (MultiCache, 2.3 and 2.4.1).
//!
//! A broker fetches a piece once, however many clients and links want it: from its own disk, or else from a child
//! that has it below, or else from its parent. The piece is in memory meanwhile, so whoever asks later gets the
//! blocks that they missed from there.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use eddy_protocol::Moment;
use eddy_protocol::file::{LARGEST_PIECE_BYTES, Piece, PieceCursor, PieceId, PiecePart};
use eddy_protocol::frame::{FileFrame, Want};
use tracing::{error, warn};

use super::{Caller, FilesMut};
use crate::core::disk::{FileTask, ReadFailure};
use crate::core::ids::ConnectionId;
use crate::core::transport::{Outcome, violation};

/// The memory for all pieces under way, and the part of it that one connection's requests may start.
const MEMORY_BYTES: usize = 64 << 20;
const CONNECTION_BYTES: usize = 16 << 20;

/// Requests that wait for memory. A peer's is turned away after a while, since brokers that wait for each
/// other's memory would otherwise wait for ever.
const MOST_QUEUED: usize = 16 << 10;
const PEER_QUEUES_FOR: Duration = Duration::from_secs(2);

/// A whole piece stays in memory for this long, until its caches have told the tree of it. Such *spare* pieces take
/// at most so many bytes.
const SPARE_BYTES: usize = 24 << 20;
const LINGERS_FOR: Duration = Duration::from_secs(2);

/// The pause before a client's broker looks for a piece again.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq)]
enum Source {
    Disk,
    Link(ConnectionId),
    /// None was found, and the search is repeated at this time.
    Retry(Moment),
    /// The piece has been whole since this time.
    Done(Moment),
}

pub struct Waiter {
    pub cursor: PieceCursor,
    is_descending: bool,
}

pub struct Transfer {
    pub piece: Piece,
    pub waiters: BTreeMap<Caller, Waiter>,
    /// The request that began it, and whose that was.
    want: Want,
    begun_by: ConnectionId,
    source: Source,
    /// The links that have not had it, and whether any of those was only busy.
    tried: BTreeSet<ConnectionId>,
    was_busy: bool,
    /// When some of it last came, or it was last asked for.
    last_progress: Moment,
    /// Since when every search for it has failed.
    missing_since: Option<Moment>,
    /// Whether a client here wants it, so that it is to be cached, and whether that is under way.
    is_for_cache: bool,
    is_being_written: bool,
}

impl Transfer {
    fn is_spare(&self) -> bool {
        self.waiters.is_empty() && !self.is_being_written
    }
}

#[derive(Default)]
pub struct Transfers {
    all: BTreeMap<PieceId, Transfer>,
    queued: VecDeque<(Caller, Want, Moment)>,
}

impl Transfers {
    pub fn get_mut(&mut self, id: PieceId) -> Option<&mut Transfer> {
        self.all.get_mut(&id)
    }

    pub fn note_written(&mut self, id: PieceId) {
        self.all.entry(id).and_modify(|transfer| transfer.is_being_written = false);
    }

    /// Whether a connection may start a transfer of so many bytes. Spare pieces are dropped for that.
    fn make_room(&mut self, bytes: usize, asker: ConnectionId) -> bool {
        // Small pieces count as larger ones, which bounds their number.
        let cost = |bytes: usize| bytes.max(64 << 10);
        let total = |all: &BTreeMap<_, Transfer>, test: &dyn Fn(&Transfer) -> bool| {
            cost(bytes)
                + all
                    .values()
                    .filter(|one| test(one))
                    .map(|one| cost(one.piece.bytes()))
                    .sum::<usize>()
        };
        let has_room = total(&self.all, &|one| !one.is_spare()) <= MEMORY_BYTES
            && total(&self.all, &|one| !one.is_spare() && one.begun_by == asker)
                <= CONNECTION_BYTES;
        while has_room
            && (total(&self.all, &|_| true) > MEMORY_BYTES
                || total(&self.all, &Transfer::is_spare) > SPARE_BYTES)
        {
            let oldest = self
                .all
                .iter()
                .filter(|(_, one)| one.is_spare())
                .min_by_key(|(_, one)| one.last_progress);
            let Some((&oldest, _)) = oldest else { break };
            self.all.remove(&oldest);
        }
        has_room
    }
}

impl FilesMut<'_> {
    fn is_peer(&self, connection: ConnectionId) -> bool {
        self.overlay.peer_of(connection).is_some()
    }

    pub(super) fn receive_want(&mut self, from: Caller, want: Want) -> Outcome {
        if want.bytes as usize > LARGEST_PIECE_BYTES {
            return Err(violation("a piece is too large"));
        }
        match self.files.transfers.queued.len() < MOST_QUEUED {
            true => self.files.transfers.queued.push_back((from, want, self.context.now.moment)),
            false => self.send(from, FileFrame::Busy(want.piece)),
        }
        Ok(())
    }

    /// How many pieces a caller has asked for, and not had.
    pub(super) fn count_wanted(&self, caller: Caller) -> usize {
        let Transfers { all, queued } = &self.files.transfers;
        let joined = all.values().filter(|transfer| transfer.waiters.contains_key(&caller));
        joined.count() + queued.iter().filter(|(from, ..)| *from == caller).count()
    }

    /// Has each request that waits join a transfer, or start one if there is room.
    pub(super) fn admit_wants(&mut self) {
        let (mut full, now) = (BTreeSet::new(), self.context.now.moment);
        for (from, want, since) in std::mem::take(&mut self.files.transfers.queued) {
            let transfers = &mut self.files.transfers;
            if transfers.all.contains_key(&want.piece)
                || !full.contains(&from.0) && transfers.make_room(want.bytes as usize, from.0)
            {
                self.join(from, want);
            } else if since + PEER_QUEUES_FOR <= now && self.is_peer(from.0) {
                self.send(from, FileFrame::Busy(want.piece));
            } else {
                full.insert(from.0);
                self.files.transfers.queued.push_back((from, want, since));
            }
        }
    }

    fn join(&mut self, from: Caller, want: Want) {
        let (id, now, is_client) = (want.piece, self.context.now.moment, !self.is_peer(from.0));
        let known = self.files.transfers.all.get(&id);
        // The two ends of a link disagree about the tree, and each would wait for the other.
        if known.is_some_and(|transfer| transfer.source == Source::Link(from.0)) {
            return self.send(from, FileFrame::Missing(id));
        }
        let (is_new, waiter) = (
            known.is_none(),
            Waiter {
                cursor: PieceCursor::after(want.after as usize),
                is_descending: want.is_descending,
            },
        );
        self.count_hit(&want, is_client);
        let transfer = self.files.transfers.all.entry(id).or_insert_with(|| Transfer {
            piece: Piece::awaited(want.bytes as usize),
            waiters: BTreeMap::new(),
            want,
            begun_by: from.0,
            source: Source::Retry(now),
            tried: BTreeSet::new(),
            was_busy: false,
            last_progress: now,
            missing_since: None,
            is_for_cache: false,
            is_being_written: false,
        });
        transfer.is_for_cache |= is_client;
        if transfer.waiters.insert(from, waiter).is_none() {
            self.files.sending.add(from, id);
        }
        match is_new {
            true => self.find_source(id),
            false => self.cache_if_whole(id),
        }
    }

    fn count_hit(&mut self, want: &Want, is_client: bool) {
        let is_from_zone = want.asker_zone == self.context.settings.overlay.zone;
        let record =
            self.files.space.get(want.piece.file).filter(|record| record.has(want.piece.index));
        let (is_hit, tally) =
            (record.is_some_and(|record| !record.entry.is_pinned), &mut self.files.tally);
        tally.requests += u64::from(is_client);
        tally.hits += u64::from(is_hit);
        tally.zone_hits += u64::from(is_hit && is_from_zone);
        self.files.space.note_use(want.piece, is_from_zone && !is_client);
    }

    /// Asks the next place that may have a piece.
    fn find_source(&mut self, id: PieceId) {
        if self.files.space.has(id) {
            self.files
                .transfers
                .all
                .entry(id)
                .and_modify(|transfer| transfer.source = Source::Disk);
            return self.start(FileTask::Read(id));
        }
        self.ask_next_link(id);
    }

    fn ask_next_link(&mut self, id: PieceId) {
        let Some(transfer) = self.files.transfers.all.get(&id) else { return };
        let mut closed = transfer.tried.clone();
        closed.extend(transfer.waiters.keys().map(|&(connection, _)| connection));
        let may_climb = transfer.waiters.values().any(|waiter| !waiter.is_descending);
        let want = Want { after: transfer.piece.received() as u32, ..transfer.want.clone() };
        let child = self.child_with(id, |link| !closed.contains(&link));
        let parent =
            || self.parent_for(id, &want.zone).filter(|link| may_climb && !closed.contains(link));
        let Some(link) = child.or_else(parent) else { return self.give_up(id) };
        if let Some(transfer) = self.files.transfers.get_mut(id) {
            (transfer.source, transfer.last_progress) =
                (Source::Link(link), self.context.now.moment);
        }
        self.send((link, 0), FileFrame::Want(Want { is_descending: child.is_some(), ..want }));
    }

    /// No place has had a piece. Peers are told so at once. For clients it is looked for again and again, since
    /// the trees take a moment to mend, until it has been missing for `request.timeout`.
    fn give_up(&mut self, id: PieceId) {
        let (now, timeout) = (self.context.now.moment, self.context.settings.request.timeout);
        let Some(transfer) = self.files.transfers.all.get_mut(&id) else { return };
        let was_busy = std::mem::take(&mut transfer.was_busy);
        transfer.missing_since = transfer.missing_since.or(Some(now)).filter(|_| !was_busy);
        (transfer.source, transfer.tried) = (Source::Retry(now + RETRY_PAUSE), BTreeSet::new());
        let is_overdue = transfer.missing_since.is_some_and(|since| since + timeout <= now);
        let mut told = Vec::from_iter(transfer.waiters.keys().copied());
        told.retain(|&(connection, _)| is_overdue || self.is_peer(connection));
        for &waiter in &told {
            self.send(waiter, if was_busy { FileFrame::Busy(id) } else { FileFrame::Missing(id) });
        }
        self.stop_sending(|waiter, piece| piece == id && told.contains(&waiter));
    }

    /// A link has said that it lacks a piece, or that it is busy.
    pub(super) fn try_elsewhere(&mut self, link: ConnectionId, id: PieceId, is_busy: bool) {
        if let Some(transfer) =
            self.files.transfers.all.get_mut(&id).filter(|one| one.source == Source::Link(link))
        {
            transfer.tried.insert(link);
            transfer.was_busy |= is_busy;
            self.ask_next_link(id);
        }
    }

    /// A link has gone, so the pieces that were coming over it must come another way.
    pub(super) fn leave_source(&mut self, link: ConnectionId) {
        let cut =
            self.files.transfers.all.iter().filter(|(_, one)| one.source == Source::Link(link));
        for id in Vec::from_iter(cut.map(|(&id, _)| id)) {
            self.try_elsewhere(link, id, true);
        }
    }

    pub(super) fn receive_part(&mut self, from: ConnectionId, id: PieceId, part: PiecePart) {
        let now = self.context.now.moment;
        let Some(transfer) =
            self.files.transfers.all.get_mut(&id).filter(|one| one.source == Source::Link(from))
        else {
            return;
        };
        if transfer.piece.receive(part).is_err() {
            warn!(file = %id.file, piece = id.index, "a peer has sent a damaged block");
            self.send((from, 0), FileFrame::Cancel(id));
            return self.try_elsewhere(from, id, false);
        }
        (transfer.last_progress, transfer.missing_since) = (now, None);
        if transfer.piece.is_whole() {
            transfer.source = Source::Done(now);
            self.cache_if_whole(id);
        }
    }

    fn cache_if_whole(&mut self, id: PieceId) {
        if let Some(transfer) = self
            .files
            .transfers
            .all
            .get_mut(&id)
            .filter(|one| one.is_for_cache && one.piece.is_whole())
        {
            transfer.is_being_written |=
                self.files.space.write(id, transfer.piece.clone(), self.context.now.moment);
        }
    }

    pub(super) fn finish_read(&mut self, id: PieceId, read: Result<Piece, ReadFailure>) {
        let record = self.files.space.get(id.file).filter(|record| record.has(id.index));
        let name =
            || record.map(|one| one.entry.manifest.text(eddy_protocol::file::FileManifest::NAME));
        let is_pinned = record.is_some_and(|record| record.entry.is_pinned);
        match &read {
            Err(ReadFailure::Damaged) if record.is_some() => {
                let remedy = if is_pinned {
                    "put the file again"
                } else {
                    "it is fetched again when it is wanted"
                };
                error!(
                    file = name(),
                    piece = id.index,
                    "dropped a piece that is damaged on the disk; {remedy}"
                );
                self.files.space.delete(id);
            }
            Err(ReadFailure::Refused(cause)) => {
                warn!(file = name(), "cannot read a piece: {cause}")
            }
            _ => {}
        }
        let Some(transfer) =
            self.files.transfers.all.get_mut(&id).filter(|one| one.source == Source::Disk)
        else {
            return;
        };
        // A provider that has lost a piece takes it back from a cache, if it can.
        transfer.is_for_cache |= is_pinned;
        match read.ok().filter(|piece| piece.bytes() == transfer.piece.bytes()) {
            Some(piece) => {
                (transfer.piece, transfer.source) = (piece, Source::Done(self.context.now.moment))
            }
            None => self.ask_next_link(id),
        }
    }

    /// Drops the requests that pass a test, and the transfers that nobody wants any more.
    pub(super) fn stop_sending(&mut self, test: impl Fn(Caller, PieceId) -> bool) {
        let Transfers { all, queued } = &mut self.files.transfers;
        queued.retain(|(from, want, _)| !test(*from, want.piece));
        all.iter_mut()
            .for_each(|(&id, transfer)| transfer.waiters.retain(|&waiter, _| !test(waiter, id)));
        self.files.sending.remove(test);
        for (id, unwanted) in Vec::from_iter(
            all.extract_if(.., |_, one| one.waiters.is_empty() && !one.piece.is_whole()),
        ) {
            if let Source::Link(link) = unwanted.source {
                self.send((link, 0), FileFrame::Cancel(id));
            }
        }
    }

    /// Forgets what memory has of a file that has been removed.
    pub(super) fn drop_spare_pieces(&mut self, file: eddy_protocol::file::FileId) {
        self.files
            .transfers
            .all
            .retain(|id, transfer| id.file != file || !transfer.waiters.is_empty());
    }

    /// Repeats the searches that are due. A request may have gone in a circle while brokers disagreed about the
    /// tree. So one that has had nothing is made anew when the tree changes, and after `request.timeout`.
    pub(super) fn review_transfers(&mut self, has_tree_changed: bool) {
        let (now, timeout) = (self.context.now.moment, self.context.settings.request.timeout);
        let all = &mut self.files.transfers.all;
        all.retain(|_, one| {
            !one.is_spare() || !matches!(one.source, Source::Done(at) if at + LINGERS_FOR <= now)
        });
        for id in Vec::from_iter(all.keys().copied()) {
            let Some(transfer) = self.files.transfers.all.get_mut(&id) else { continue };
            let is_stalled = has_tree_changed && transfer.piece.hash().is_none()
                || transfer.last_progress + timeout <= now;
            match transfer.source {
                Source::Retry(at) if at <= now => self.find_source(id),
                Source::Link(link) if is_stalled => {
                    transfer.tried.clear();
                    self.send((link, 0), FileFrame::Cancel(id));
                    self.find_source(id);
                }
                _ => {}
            }
        }
    }
}
