//! Taking a file from a client. Its room is set aside first, and it is pinned once all its pieces are on the
//! disk. The pieces of a put that is cut short stay as cached ones, so the next put sends only the rest.
//! The pieces that are here already are read first, so that a put also mends a damaged file.

use std::collections::BTreeSet;

use eddy_protocol::Timestamp;
use eddy_protocol::file::{FileEntry, FileId, FileManifest, Piece, PieceId, PiecePart};
use eddy_protocol::frame::FileFrame;
use tracing::info;

use super::calls::Call;
use super::{Caller, FilesMut};
use crate::core::disk::{FileChange, FileTask};
use crate::core::transport::{Outcome, violation};

/// The most bytes that one client's puts may have sent, and not yet had `Stored` for.
const MOST_UNWRITTEN_BYTES: usize = 32 << 20;

pub struct Upload {
    pub file: FileId,
    manifest: FileManifest,
    /// The pieces that are not on the disk yet, and those of them that the client has sent.
    needed: BTreeSet<u32>,
    sent: BTreeSet<u32>,
    arriving: Option<(u32, Piece)>,
    /// The pieces from earlier that are yet to be read back. The last is being read.
    unchecked: Vec<u32>,
}

impl Upload {
    fn unwritten_bytes(&self) -> usize {
        self.sent
            .iter()
            .chain(self.arriving.as_ref().map(|(index, _)| index))
            .map(|&index| self.manifest.bytes_of(index))
            .sum()
    }
}

impl FilesMut<'_> {
    pub(super) fn begin_upload(
        &mut self,
        from: Caller,
        manifest: FileManifest,
    ) -> Result<(), String> {
        let settings = &self.context.settings;
        let manifest = FileManifest {
            provider: settings.name.clone(),
            zone: settings.overlay.zone.clone(),
            ..manifest
        };
        self.check(from, &manifest, |user| &user.publish, "publish that file")?;
        // The time stays zero until the file is pinned, and a file without one is not listed.
        self.files
            .space
            .reserve(FileEntry { manifest: manifest.clone(), ..FileEntry::default() })?;
        let file = manifest.id();
        let needed = BTreeSet::from_iter(0..manifest.pieces());
        let unchecked = needed
            .iter()
            .copied()
            .filter(|&index| self.files.space.has(PieceId { file, index }))
            .collect();
        let upload =
            Upload { file, manifest, needed, sent: BTreeSet::new(), arriving: None, unchecked };
        self.files.calls.insert(from, Call::Upload(Box::new(upload)));
        self.check_next_piece(from);
        Ok(())
    }

    fn uploads_of(&self, file: FileId) -> Vec<Caller> {
        let is_its_upload =
            |call: &Call| matches!(call, Call::Upload(upload) if upload.file == file);
        self.files
            .calls
            .iter()
            .filter(|(_, call)| is_its_upload(call))
            .map(|(&caller, _)| caller)
            .collect()
    }

    /// Has the next piece from earlier read. After the last, it tells the client which pieces to send.
    fn check_next_piece(&mut self, caller: Caller) {
        let Some(Call::Upload(upload)) = self.files.calls.get_mut(&caller) else { return };
        let file = upload.file;
        if let Some(&index) = upload.unchecked.last() {
            return self.start(FileTask::Read(PieceId { file, index }));
        }
        upload.needed.retain(|&index| !self.files.space.has(PieceId { file, index }));
        let needs =
            FileFrame::Needs(upload.manifest.clone(), upload.needed.iter().copied().collect());
        self.send(caller, needs);
        self.pin_if_whole(caller);
    }

    /// A piece has been read, and has been dropped if it was damaged.
    pub(super) fn continue_checks(&mut self, id: PieceId) {
        for caller in self.uploads_of(id.file) {
            if let Some(Call::Upload(upload)) = self.files.calls.get_mut(&caller)
                && upload.unchecked.pop_if(|index| *index == id.index).is_some()
            {
                self.check_next_piece(caller);
            }
        }
    }

    pub(super) fn receive_upload(&mut self, from: Caller, id: PieceId, part: PiecePart) -> Outcome {
        let own = self.files.calls.range((from.0, 0)..=(from.0, u64::MAX));
        let unwritten = own
            .map(|(_, call)| if let Call::Upload(one) = call { one.unwritten_bytes() } else { 0 });
        if matches!(part, PiecePart::Hashes(_)) && unwritten.sum::<usize>() > MOST_UNWRITTEN_BYTES {
            return Err(violation("too many pieces were sent before the earlier ones were stored"));
        }
        let Some(Call::Upload(upload)) = self.files.calls.get_mut(&from) else { return Ok(()) };
        // Another put of the same file may have brought the piece meanwhile.
        if !upload.needed.contains(&id.index) {
            return Ok(());
        }
        upload.arriving.take_if(|(index, _)| *index != id.index);
        let (_, piece) = upload
            .arriving
            .get_or_insert_with(|| (id.index, Piece::awaited(upload.manifest.bytes_of(id.index))));
        if piece.receive(part).is_err() {
            self.fail_call(from, format!("piece {} was damaged on its way", id.index));
        } else if let Some((index, piece)) = upload.arriving.take_if(|(_, piece)| piece.is_whole())
        {
            upload.sent.insert(index);
            self.files.space.write(
                PieceId { file: upload.file, index },
                piece,
                self.context.now.moment,
            );
        }
        Ok(())
    }

    fn pin_if_whole(&mut self, caller: Caller) {
        if let Some(Call::Upload(upload)) = self.files.calls.get(&caller)
            && upload.needed.is_empty()
        {
            // The put must count as later than any that was removed, even if the clock has been set back.
            let removed = self.files.tombstones.removed_up_to(upload.file).unwrap_or_default();
            let put_at = self.context.now.wall.max(Timestamp(removed.0.saturating_add(1)));
            let entry = FileEntry { manifest: upload.manifest.clone(), put_at, is_pinned: true };
            self.files.space.pin(upload.file, entry);
        }
    }

    /// The disk has made a change, or has failed to.
    pub(super) fn continue_uploads(&mut self, change: &FileChange, result: Result<(), String>) {
        let (&FileChange::Save(file, _) | &FileChange::Write(PieceId { file, .. }, _)) = change
        else {
            return;
        };
        for caller in self.uploads_of(file) {
            let Some(Call::Upload(upload)) = self.files.calls.get_mut(&caller) else { continue };
            match (change, &result) {
                (_, Err(cause)) => {
                    self.fail_call(caller, format!("it cannot write to its data folder: {cause}"))
                }
                (FileChange::Write(id, _), _)
                    if self.files.space.has(*id) && upload.needed.remove(&id.index) =>
                {
                    upload.sent.remove(&id.index);
                    self.send(caller, FileFrame::Stored(id.index));
                    self.pin_if_whole(caller);
                }
                (FileChange::Save(_, entry), _) if entry.is_pinned && upload.needed.is_empty() => {
                    info!(
                        file = entry.manifest.text(FileManifest::NAME),
                        bytes = entry.manifest.size,
                        "providing a file"
                    );
                    self.close_call(caller);
                    self.tell_parents(file);
                    self.send(caller, FileFrame::Pinned(entry.clone()));
                }
                _ => {}
            }
        }
    }
}
