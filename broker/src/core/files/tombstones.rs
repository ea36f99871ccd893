//! Which files have been removed. Every broker keeps the latest tombstones, and peers compare theirs when they link.
//! So a cache or a provider that was away during a removal drops the file when it is back.

use std::collections::BTreeMap;

use eddy_protocol::Timestamp;
use eddy_protocol::file::{FileEntry, FileId, Tombstone};
use eddy_protocol::frame::{Extension, FileFrame};

use super::FilesMut;
use crate::core::ids::ConnectionId;
use crate::core::transport::Lane;

const MOST_TOMBSTONES: usize = 1024;

#[derive(Default)]
pub struct Tombstones(BTreeMap<FileId, Tombstone>);

impl Tombstones {
    /// Returns whether it is news, and is kept.
    pub fn add(&mut self, new: Tombstone) -> bool {
        let rank = |one: &Tombstone| (one.put_at, one.removed_at);
        if self.0.get(&new.file).is_some_and(|known| rank(known) >= rank(&new)) {
            return false;
        }
        self.0.insert(new.file, new);
        if self.0.len() > MOST_TOMBSTONES
            && let Some(oldest) =
                self.0.values().min_by_key(|one| one.removed_at).map(|one| one.file)
        {
            self.0.remove(&oldest);
        }
        self.0.contains_key(&new.file)
    }

    /// The time of a file's latest put that has been removed.
    pub fn removed_up_to(&self, file: FileId) -> Option<Timestamp> {
        self.0.get(&file).map(|tombstone| tombstone.put_at)
    }

    fn digest(&self) -> u128 {
        self.0.values().fold(0, |digest, one| {
            digest ^ one.file.0.wrapping_mul(2 * u128::from(one.put_at.0) + 1)
        })
    }

    fn all(&self) -> Vec<Tombstone> {
        self.0.values().copied().collect()
    }
}

impl FilesMut<'_> {
    pub(super) fn offer_tombstones(&mut self, link: ConnectionId) {
        if !self.files.tombstones.0.is_empty() {
            self.send((link, 0), FileFrame::TombstoneDigest(self.files.tombstones.digest()));
        }
    }

    pub(super) fn compare_tombstones(&mut self, link: ConnectionId, digest: u128) {
        if digest != self.files.tombstones.digest() {
            self.send_tombstones(link, self.files.tombstones.all(), true);
        }
    }

    fn send_tombstones(
        &mut self,
        link: ConnectionId,
        tombstones: Vec<Tombstone>,
        wants_reply: bool,
    ) {
        let frame = Box::new(FileFrame::Tombstones(tombstones, wants_reply));
        self.transport.send_in(Lane::Answers, link, Extension::File(0, frame));
    }

    pub(super) fn receive_tombstones(
        &mut self,
        from: ConnectionId,
        tombstones: Vec<Tombstone>,
        wants_reply: bool,
    ) {
        if wants_reply {
            self.send_tombstones(from, self.files.tombstones.all(), false);
        }
        self.apply_tombstones(from, tombstones);
    }

    /// Drops the files that tombstones are for, and returns them. The tombstones that are news are saved, and flooded.
    pub(super) fn apply_tombstones(
        &mut self,
        from: ConnectionId,
        mut tombstones: Vec<Tombstone>,
    ) -> Vec<FileEntry> {
        let mut dropped = Vec::new();
        for &Tombstone { file, put_at, .. } in &tombstones {
            // A put that is under way is later than the removal.
            let record =
                self.files.space.get(file).filter(|one| one.entry.is_pinned || one.uploads == 0);
            if record.is_some_and(|one| one.entry.put_at <= put_at) {
                dropped.extend(self.remove_file(file));
            }
        }
        tombstones.retain(|&one| self.files.tombstones.add(one));
        if !tombstones.is_empty() {
            self.files.space.save_tombstones(self.files.tombstones.all());
            for link in Vec::from_iter(
                self.overlay.links().map(|(link, _)| link).filter(|&link| link != from),
            ) {
                self.send_tombstones(link, tombstones.clone(), false);
            }
        }
        dropped
    }
}
