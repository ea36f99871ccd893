//! Fetching the pieces that are wanted here (MultiCache, 2.3 and 2.4.1).
//!
//! A broker fetches a piece once, however many clients and links want it: from its own disk, or else from a child
//! that has it below, or else from its parent. The piece is in memory meanwhile, so whoever asks later gets the
//! blocks that they missed from there.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use eddy_protocol::Moment;
use eddy_protocol::file::{
    FileId, FileManifest, LARGEST_PIECE_BYTES, Piece, PieceCursor, PieceId, PiecePart,
};
use eddy_protocol::frame::{FileFrame, Want};
use rand::seq::IteratorRandom;
use tracing::{error, warn};

use super::{Caller, FilesMut};
use crate::core::disk::{FileTask, ReadFailure};
use crate::core::ids::ConnectionId;
use crate::core::transport::{Outcome, violation};

/// The memory for all pieces under way, and the part of it that one connection's requests may start. The first piece of
/// a further file may take as much again, so that a large download holds up no small one.
const MEMORY_BYTES: usize = 64 << 20;
const CONNECTION_BYTES: usize = 16 << 20;

/// Requests that wait for memory. A peer's is turned away after a while, since brokers that wait for each
/// other's memory would otherwise wait for ever.
const MOST_QUEUED: usize = 16 << 10;
const PEER_QUEUES_FOR: Duration = Duration::from_secs(2);

/// A whole piece that nobody waits for is *spare*. It stays in memory until its caches have had the time to tell the
/// tree of it, unless spare pieces take too much.
const LINGERS_FOR: Duration = Duration::from_secs(2);
const SPARE_BYTES: usize = 24 << 20;

/// A provider asks the caches for so many of its lost pieces in each interval.
const RESTORED_AT_ONCE: usize = 8;
const RESTORE_INTERVAL: Duration = Duration::from_secs(1);

/// The pause before a client's broker looks for a piece again.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq)]
enum Source {
    Disk,
    Link(ConnectionId),
    /// None was found, and the broker tries again at this time.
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
    /// The request that began it, and whose that was. It is nobody's if this broker has lost a piece that it provides.
    want: Want,
    begun_by: Option<ConnectionId>,
    source: Source,
    /// The links that were asked and could not give it, and whether any of those was only busy.
    tried: BTreeSet<ConnectionId>,
    was_busy: bool,
    /// When it was last asked for, or its source last sent any part of its file. Pieces wait their turn on a thin link.
    last_progress: Moment,
    /// Since when no source has been found for it.
    missing_since: Option<Moment>,
    /// Whether a client here wants it, so that it is to be cached, and whether that is under way.
    is_for_cache: bool,
    is_being_written: bool,
}

impl Transfer {
    fn new(want: Want, begun_by: Option<ConnectionId>, now: Moment) -> Self {
        let (piece, source) = (Piece::awaited(want.bytes as usize), Source::Retry(now));
        let (waiters, tried, was_busy, missing_since, is_being_written) = Default::default();
        let (last_progress, is_for_cache) = (now, begun_by.is_none());
        Self {
            piece,
            waiters,
            want,
            begun_by,
            source,
            tried,
            was_busy,
            last_progress,
            missing_since,
            is_for_cache,
            is_being_written,
        }
    }

    fn is_spare(&self) -> bool {
        self.waiters.is_empty() && self.piece.is_whole() && !self.is_being_written
    }
}

#[derive(Default)]
pub struct Transfers {
    all: BTreeMap<PieceId, Transfer>,
    queued: VecDeque<(Caller, Want, Moment)>,
    last_restore: Option<Moment>,
}

impl Transfers {
    pub fn get_mut(&mut self, id: PieceId) -> Option<&mut Transfer> {
        self.all.get_mut(&id)
    }

    pub fn note_written(&mut self, id: PieceId) {
        self.all.entry(id).and_modify(|transfer| transfer.is_being_written = false);
    }

    fn of_file(&mut self, file: FileId) -> impl Iterator<Item = &mut Transfer> {
        self.all
            .range_mut(PieceId { file, index: 0 }..=PieceId { file, index: u32::MAX })
            .map(|(_, one)| one)
    }

    /// Whether a connection may start a transfer. Spare pieces are dropped for that.
    fn make_room(&mut self, want: &Want, asker: Option<ConnectionId>) -> bool {
        let is_own = |one: &Transfer| !one.is_spare() && one.begun_by == asker;
        let is_first = !self.of_file(want.piece.file).any(|one| is_own(one));
        // Small pieces count as larger ones, which bounds their number.
        let cost = |bytes: usize| bytes.max(64 << 10);
        let total = |all: &BTreeMap<_, Transfer>, test: &dyn Fn(&Transfer) -> bool| {
            cost(want.bytes as usize)
                + all
                    .values()
                    .filter(|one| test(one))
                    .map(|one| cost(one.piece.bytes()))
                    .sum::<usize>()
        };
        let has_room = total(&self.all, &|one| !one.is_spare()) <= MEMORY_BYTES
            && total(&self.all, &is_own) <= CONNECTION_BYTES * if is_first { 2 } else { 1 };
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
        let Transfers { all, queued, .. } = &self.files.transfers;
        let joined = all.values().filter(|transfer| transfer.waiters.contains_key(&caller));
        joined.count() + queued.iter().filter(|(from, ..)| *from == caller).count()
    }

    /// Has each request that waits join a transfer, or start one if there is room.
    pub(super) fn admit_wants(&mut self) {
        let (mut full, now) = (BTreeSet::new(), self.context.now.moment);
        for (from, want, since) in std::mem::take(&mut self.files.transfers.queued) {
            let transfers = &mut self.files.transfers;
            if transfers.all.contains_key(&want.piece)
                || !full.contains(&(from.0, want.piece.file))
                    && transfers.make_room(&want, Some(from.0))
            {
                self.join(from, want);
            } else if since + PEER_QUEUES_FOR <= now && self.is_peer(from.0) {
                self.send(from, FileFrame::Busy(want.piece));
            } else {
                full.insert((from.0, want.piece.file));
                self.files.transfers.queued.push_back((from, want, since));
            }
        }
    }

    fn join(&mut self, from: Caller, want: Want) {
        let (id, now, is_client) = (want.piece, self.context.now.moment, !self.is_peer(from.0));
        let known = self.files.transfers.all.get(&id);
        // If the piece is to come from the asker, the two disagree about the tree, and each would wait for the other.
        let is_hopeless = |transfer: &Transfer| match transfer.source {
            Source::Link(link) => link == from.0,
            Source::Retry(_) => !is_client && transfer.missing_since.is_some(),
            Source::Disk | Source::Done(_) => false,
        };
        if known.is_some_and(is_hopeless) {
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
        let transfer = self
            .files
            .transfers
            .all
            .entry(id)
            .or_insert_with(|| Transfer::new(want, Some(from.0), now));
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
        let may_climb = transfer.begun_by.is_none()
            || transfer.waiters.values().any(|waiter| !waiter.is_descending);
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
        if told.is_empty() {
            self.files.transfers.all.remove(&id);
        }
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
        let behind =
            self.files.transfers.of_file(id.file).filter(|one| one.source == Source::Link(from));
        behind.for_each(|one| one.last_progress = now);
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
        let name = || record.map(|one| one.entry.manifest.text(FileManifest::NAME));
        let is_pinned = record.is_some_and(|record| record.entry.is_pinned);
        match &read {
            Err(ReadFailure::Damaged) if record.is_some() => {
                let remedy = if is_pinned {
                    "unless a cache has it, put the file again"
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
        match read.ok().filter(|piece| piece.bytes() == transfer.piece.bytes()) {
            Some(piece) => {
                (transfer.piece, transfer.source) = (piece, Source::Done(self.context.now.moment))
            }
            None => self.ask_next_link(id),
        }
    }

    /// Looks in the caches for some of the pieces that this broker provides, and has lost.
    pub(super) fn restore_lost_pieces(&mut self) {
        let (now, last) = (self.context.now.moment, &mut self.files.transfers.last_restore);
        if last.is_some_and(|last| now < last + RESTORE_INTERVAL) {
            return;
        }
        *last = Some(now);
        let lost = self.files.space.iter().flat_map(|(file, one)| {
            one.lost().map(move |index| (PieceId { file, index }, &one.entry.manifest))
        });
        let asker_zone = &self.context.settings.overlay.zone;
        let want = |(piece, manifest): (PieceId, &FileManifest)| {
            let (bytes, zone) = (manifest.bytes_of(piece.index) as u32, manifest.zone.clone());
            Want {
                piece,
                after: 0,
                bytes,
                zone,
                asker_zone: asker_zone.clone(),
                is_descending: false,
            }
        };
        for want in Vec::from_iter(
            lost.sample(&mut self.context.random, RESTORED_AT_ONCE).into_iter().map(want),
        ) {
            let (id, transfers) = (want.piece, &mut self.files.transfers);
            if let Some(transfer) = transfers.get_mut(id) {
                transfer.is_for_cache = true;
                self.cache_if_whole(id);
            } else if transfers.make_room(&want, None) {
                transfers.all.insert(id, Transfer::new(want, None, now));
                self.ask_next_link(id);
            }
        }
    }

    /// Drops the requests that pass a test, and the transfers that nobody wants any more.
    pub(super) fn stop_sending(&mut self, test: impl Fn(Caller, PieceId) -> bool) {
        let Transfers { all, queued, .. } = &mut self.files.transfers;
        queued.retain(|(from, want, _)| !test(*from, want.piece));
        all.iter_mut()
            .for_each(|(&id, transfer)| transfer.waiters.retain(|&waiter, _| !test(waiter, id)));
        self.files.sending.remove(test);
        for (id, unwanted) in Vec::from_iter(all.extract_if(.., |_, one| {
            one.waiters.is_empty() && one.begun_by.is_some() && !one.piece.is_whole()
        })) {
            if let Source::Link(link) = unwanted.source {
                self.send((link, 0), FileFrame::Cancel(id));
            }
        }
    }

    /// Forgets what memory has of a file that has been removed.
    pub(super) fn drop_spare_pieces(&mut self, file: FileId) {
        self.files
            .transfers
            .all
            .retain(|id, transfer| id.file != file || !transfer.waiters.is_empty());
    }

    /// Looks again for the pieces that were not found. A request may have gone in a circle while brokers disagreed about the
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
