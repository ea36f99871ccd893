//! The pieces that are at this broker, within `files.size`. Those of the files that it provides are pinned.
//!
//! A cached piece *leaves* before it is deleted: the tree is told that it is gone, and for a moment it still
//! answers the requests that were on their way. A share of the space is kept free for that.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use eddy_protocol::Moment;
use eddy_protocol::file::{FileEntry, FileId, FileManifest, Piece, PieceId, Tombstone};
use eddy_protocol::status::FileDetails;
use tracing::warn;

use super::replacement::{self, Policy, Uses};
use crate::Settings;
use crate::core::disk::FileChange;

/// The most files that a broker has any part of.
pub const MOST_FILES: usize = 16 << 10;

/// Long enough for a cache update to climb a tree, and a request to come down it.
const LEAVING_TAKES: Duration = Duration::from_secs(1);

/// One part in `FREE_SHARE` of the room for caching is kept free, but no more than `MOST_FREE_BYTES`.
const FREE_SHARE: u64 = 16;
const MOST_FREE_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Unwritten,
    Held,
    Leaving,
}

pub struct Record {
    pub entry: FileEntry,
    /// How many clients are putting it, and how many are fetching it. While any are, the record stays.
    pub uploads: usize,
    pub downloads: usize,
    pieces: BTreeMap<u32, (State, Uses)>,
    bytes: u64,
    last_use: u64,
    /// Whether the disk has its manifest, or is about to.
    is_saved: bool,
}

impl Record {
    fn is_reserved(&self) -> bool {
        self.entry.is_pinned || self.uploads > 0
    }

    /// Whether a piece can be read.
    pub fn has(&self, index: u32) -> bool {
        self.pieces.get(&index).is_some_and(|&(state, _)| state != State::Unwritten)
    }

    /// The pieces that are lost, if it is pinned.
    pub fn lost(&self) -> impl Iterator<Item = u32> {
        let pieces = self.entry.manifest.pieces();
        let is_short = self.entry.is_pinned && self.pieces.len() < pieces as usize;
        (0..if is_short { pieces } else { 0 }).filter(|index| !self.pieces.contains_key(index))
    }

    /// The pieces that other brokers may be sent here for.
    pub fn offered(&self) -> impl Iterator<Item = u32> {
        self.pieces.iter().filter(|(_, (state, _))| *state == State::Held).map(|(&index, _)| index)
    }
}

pub struct Space {
    records: BTreeMap<FileId, Record>,
    most_bytes: u64,
    policy: Policy,
    /// Counts uses, to order them.
    clock: u64,
    leaving: VecDeque<(Moment, PieceId)>,
    changes: Vec<FileChange>,
    is_changing: bool,
    /// The files whose offered pieces have changed since the trees were last told.
    pub changed: BTreeSet<FileId>,
}

impl Space {
    pub fn new(settings: &Settings) -> Self {
        let (records, clock, leaving, changes, is_changing, changed) = Default::default();
        let (most_bytes, policy) =
            (settings.file_bytes(), replacement::policy(settings.files.replacement));
        Self { records, most_bytes, policy, clock, leaving, changes, is_changing, changed }
    }

    pub fn restore(&mut self, files: Vec<(FileEntry, Vec<u32>)>) {
        for (entry, pieces) in files {
            let (id, bytes) = (
                entry.manifest.id(),
                pieces.iter().map(|&one| entry.manifest.bytes_of(one) as u64).sum(),
            );
            let pieces =
                pieces.into_iter().map(|index| (index, (State::Held, Uses::default()))).collect();
            let record = Record {
                entry,
                uploads: 0,
                downloads: 0,
                pieces,
                bytes,
                last_use: 0,
                is_saved: true,
            };
            if let pieces @ 1.. = record.lost().count() {
                let file = record.entry.manifest.text(FileManifest::NAME);
                warn!(
                    file,
                    pieces,
                    "pieces of a file are gone from the disk; unless a cache has them, put it again"
                );
            }
            self.records.insert(id, record);
            self.changed.insert(id);
        }
        if self.pinned_bytes() > self.most_bytes {
            warn!(
                bytes = self.pinned_bytes(),
                "the files that were put here exceed files.size, so no more fit"
            );
        }
        self.make_room(0);
    }

    pub fn get(&self, id: FileId) -> Option<&Record> {
        self.records.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (FileId, &Record)> {
        self.records.iter().map(|(&id, record)| (id, record))
    }

    pub fn has(&self, id: PieceId) -> bool {
        self.get(id.file).is_some_and(|record| record.has(id.index))
    }

    /// A file's record, which is made if there is none. The caller must count an upload or a download in it, and
    /// later [release](Self::release) that.
    pub fn open(&mut self, entry: FileEntry) -> Result<&mut Record, String> {
        let id = entry.manifest.id();
        if self.records.len() >= MOST_FILES && !self.records.contains_key(&id) {
            let spare = self.iter().filter(|(_, one)| !one.is_reserved() && one.downloads == 0);
            let (oldest, _) = spare
                .min_by_key(|(_, one)| one.last_use)
                .ok_or(format!("it has {MOST_FILES} files already"))?;
            self.remove(oldest);
        }
        let (put_at, entry, pieces) =
            (entry.put_at, FileEntry { is_pinned: false, ..entry }, BTreeMap::new());
        let new = Record {
            entry,
            uploads: 0,
            downloads: 0,
            pieces,
            bytes: 0,
            last_use: self.clock,
            is_saved: false,
        };
        let record = self.records.entry(id).or_insert(new);
        if !record.entry.is_pinned {
            record.entry.put_at = record.entry.put_at.max(put_at);
        }
        Ok(record)
    }

    /// Takes an upload or a download off a record, and drops the record if nothing is left of it.
    pub fn release(&mut self, id: FileId, take_off: impl FnOnce(&mut Record)) {
        let Some(record) = self.records.get_mut(&id) else { return };
        take_off(record);
        if !record.is_reserved() && record.downloads == 0 && record.pieces.is_empty() {
            self.remove(id);
        }
    }

    fn pinned_bytes(&self) -> u64 {
        self.records
            .values()
            .filter(|one| one.is_reserved())
            .map(|one| one.entry.manifest.total_bytes())
            .sum()
    }

    fn cached_bytes(&self) -> u64 {
        self.records.values().filter(|one| !one.is_reserved()).map(|one| one.bytes).sum()
    }

    /// Sets room aside for all of a file that is being put, and deletes cached pieces for that.
    pub fn reserve(&mut self, entry: FileEntry) -> Result<(), String> {
        let (id, bytes) = (entry.manifest.id(), entry.manifest.total_bytes());
        let free = self.most_bytes.saturating_sub(self.pinned_bytes());
        if bytes > free && !self.get(id).is_some_and(Record::is_reserved) {
            let [bytes, free] = [bytes, free].map(bytesize::ByteSize);
            return Err(format!(
                "the file needs {bytes}, and only {free} of files.size is not pinned"
            ));
        }
        let record = self.open(entry)?;
        record.uploads += 1;
        record
            .pieces
            .values_mut()
            .filter(|(state, _)| *state == State::Leaving)
            .for_each(|one| one.0 = State::Held);
        self.changed.insert(id);
        self.make_room(0);
        Ok(())
    }

    /// Has the disk note that a file is pinned. The record says so once that is done.
    pub fn pin(&mut self, id: FileId, entry: FileEntry) {
        self.changes.push(FileChange::Save(id, entry));
    }

    pub fn save_tombstones(&mut self, all: Vec<Tombstone>) {
        self.changes.retain(|change| !matches!(change, FileChange::Tombstones(_)));
        self.changes.push(FileChange::Tombstones(all));
    }

    /// Writes a piece, if its file has a record and it fits. Returns whether it will be written.
    pub fn write(&mut self, id: PieceId, piece: Piece, now: Moment) -> bool {
        let Some(record) =
            self.records.get(&id.file).filter(|one| !one.pieces.contains_key(&id.index))
        else {
            return false;
        };
        let bytes = piece.bytes() as u64;
        if !record.is_reserved() && !self.make_room(bytes) {
            return false;
        }
        let Some(record) = self.records.get_mut(&id.file) else { return false };
        if !std::mem::replace(&mut record.is_saved, true) {
            self.changes.push(FileChange::Save(id.file, record.entry.clone()));
        }
        self.changes.push(FileChange::Write(id, piece));
        self.clock += 1;
        record
            .pieces
            .insert(id.index, (State::Unwritten, Uses { last: self.clock, ..Uses::default() }));
        (record.bytes, record.last_use) = (record.bytes + bytes, self.clock);
        self.begin_leaving(now);
        true
    }

    /// Notes that a piece has answered a request, and whether that was another broker's in this zone.
    pub fn note_use(&mut self, id: PieceId, is_zone_hit: bool) {
        self.clock += 1;
        let Some(record) = self.records.get_mut(&id.file) else { return };
        record.last_use = self.clock;
        record.pieces.entry(id.index).and_modify(|(_, uses)| uses.note(self.clock, is_zone_hit));
    }

    /// Cached pieces that are not leaving, of at least so many bytes, in the order in which they are to go.
    fn victims(&self, mut bytes: u64) -> Vec<PieceId> {
        let mut ranked = Vec::new();
        for (file, record) in self.iter().filter(|(_, record)| bytes > 0 && !record.is_reserved()) {
            let staying = record.pieces.iter().filter(|(_, (state, _))| *state != State::Leaving);
            ranked.extend(staying.map(|(&index, &(_, uses))| {
                let bytes = record.entry.manifest.bytes_of(index) as u64;
                std::cmp::Reverse((
                    (self.policy)(uses, record.last_use),
                    PieceId { file, index },
                    bytes,
                ))
            }));
        }
        let (mut ranked, mut victims) = (std::collections::BinaryHeap::from(ranked), Vec::new());
        while bytes > 0
            && let Some(std::cmp::Reverse((_, id, own))) = ranked.pop()
        {
            bytes = bytes.saturating_sub(own);
            victims.push(id);
        }
        victims
    }

    fn begin_leaving(&mut self, now: Moment) {
        let room = self.most_bytes.saturating_sub(self.pinned_bytes());
        let bytes_of = |id: PieceId| {
            self.get(id.file).map_or(0, |one| one.entry.manifest.bytes_of(id.index) as u64)
        };
        let leaving: u64 = self.leaving.iter().map(|&(_, id)| bytes_of(id)).sum();
        let free = (room / FREE_SHARE).min(MOST_FREE_BYTES);
        let excess = self.cached_bytes().saturating_sub(room - free + leaving);
        // Choosing victims ranks every piece, so several go at once.
        for id in self.victims(if excess > 0 { excess.max(free / 4) } else { 0 }) {
            let slot =
                self.records.get_mut(&id.file).and_then(|record| record.pieces.get_mut(&id.index));
            if let Some((state @ State::Held, _)) = slot {
                *state = State::Leaving;
                self.leaving.push_back((now + LEAVING_TAKES, id));
                self.changed.insert(id.file);
            }
        }
    }

    /// Deletes cached pieces at once until so many more bytes fit, and says whether they can.
    fn make_room(&mut self, bytes: u64) -> bool {
        let room = self.most_bytes.saturating_sub(self.pinned_bytes());
        let Some(room) = room.checked_sub(bytes) else { return false };
        while self.cached_bytes() > room
            && let Some((_, id)) = self.leaving.pop_front()
        {
            self.delete_if_leaving(id);
        }
        self.victims(self.cached_bytes().saturating_sub(room))
            .into_iter()
            .for_each(|id| self.delete(id));
        true
    }

    /// Deletes the pieces that have had their time to leave.
    pub fn delete_left(&mut self, now: Moment) {
        while let Some((_, id)) = self.leaving.pop_front_if(|(gone, _)| *gone <= now) {
            self.delete_if_leaving(id);
        }
    }

    fn delete_if_leaving(&mut self, id: PieceId) {
        if self
            .get(id.file)
            .and_then(|one| one.pieces.get(&id.index))
            .is_some_and(|one| one.0 == State::Leaving)
        {
            self.delete(id);
        }
    }

    pub fn delete(&mut self, id: PieceId) {
        let Some(record) = self.records.get_mut(&id.file) else { return };
        if record.pieces.remove(&id.index).is_some() {
            record.bytes -= record.entry.manifest.bytes_of(id.index) as u64;
            self.changes.push(FileChange::Delete(id));
            self.changed.insert(id.file);
            self.release(id.file, |_| {});
        }
    }

    pub fn remove(&mut self, id: FileId) -> Option<FileEntry> {
        let record = self.records.remove(&id)?;
        self.changes.extend(record.is_saved.then_some(FileChange::Remove(id)));
        self.changed.insert(id);
        Some(record.entry)
    }

    /// The changes for the disk to make next, unless it is making some.
    pub fn take_changes(&mut self) -> Option<Vec<FileChange>> {
        let is_due = !self.is_changing && !self.changes.is_empty();
        self.is_changing |= is_due;
        is_due.then(|| std::mem::take(&mut self.changes))
    }

    pub fn finish_changes(&mut self, changes: &[(FileChange, Result<(), String>)]) {
        self.is_changing = false;
        if let Some(cause) = changes.iter().find_map(|(_, result)| result.as_ref().err()) {
            warn!("cannot write or delete pieces of files: {cause}");
        }
        for (change, result) in changes {
            match (change, result) {
                (FileChange::Write(id, _), Err(_)) => self.delete(*id),
                // A piece that was deleted and written again meanwhile must wait for its later write.
                (FileChange::Write(id, _), Ok(())) if !self.is_to_be_written(*id) => {
                    let slot = self
                        .records
                        .get_mut(&id.file)
                        .and_then(|one| one.pieces.get_mut(&id.index));
                    slot.into_iter()
                        .filter(|one| one.0 == State::Unwritten)
                        .for_each(|one| one.0 = State::Held);
                    self.changed.insert(id.file);
                }
                (FileChange::Save(id, entry), _) if let Some(record) = self.records.get_mut(id) => {
                    match result {
                        Ok(())
                            if entry.is_pinned
                                && !self.changes.contains(&FileChange::Remove(*id)) =>
                        {
                            record.entry = entry.clone()
                        }
                        Err(_) if !entry.is_pinned => record.is_saved = false,
                        _ => {}
                    }
                }
                _ => {}
            }
        }
    }

    fn is_to_be_written(&self, piece: PieceId) -> bool {
        self.changes.iter().any(|change| matches!(change, FileChange::Write(id, _) if *id == piece))
    }

    pub fn describe(&self, details: &mut FileDetails) {
        let provided = || self.records.values().filter(|record| record.entry.is_pinned);
        let lacking = provided().flat_map(Record::lost).count() as u64;
        (details.provided, details.lacking_pieces) = (provided().count(), lacking);
        (details.pinned_bytes, details.cached_bytes) = (self.pinned_bytes(), self.cached_bytes());
        details.max_bytes = self.most_bytes;
    }
}
