//! Clients' calls about files, and the rights that each needs.
//!
//! A file's attributes decide: whoever may publish such an item may put and remove the file, and whoever may
//! receive one may list and fetch it. A client asks for pieces only of a file that it has opened.

use std::collections::BTreeSet;

use eddy_filter::Filter;
use eddy_protocol::Refusal;
use eddy_protocol::file::{FileEntry, FileId, FileManifest};
use eddy_protocol::frame::{FileFrame, Want};

use super::uploads::Upload;
use super::{Caller, FilesMut};
use crate::core::transport::{Outcome, violation};
use crate::settings::User;

/// The most calls about files that one client has open, and the most pieces that each asks for at once.
const MOST_CALLS: usize = 64;
const MOST_WANTED: usize = 64;

const REMOVED: &str = "the file has been removed";

pub enum Call {
    Download(FileId),
    Upload(Box<Upload>),
    Search,
}

impl FilesMut<'_> {
    /// A search needs `absent`, the names of the brokers that are out of reach.
    pub fn receive_from_client(
        &mut self,
        from: Caller,
        frame: FileFrame,
        absent: &BTreeSet<String>,
    ) -> Outcome {
        let begun = match (frame, self.files.calls.get(&from)) {
            (FileFrame::Want(want), Some(&Call::Download(file))) if want.piece.file == file => {
                return self.want(from, want);
            }
            (FileFrame::Part(piece, part), Some(Call::Upload(_))) => {
                return self.receive_upload(from, piece, part);
            }
            (FileFrame::Close, _) => {
                self.close_call(from);
                return Ok(());
            }
            // These may have been on their way when the call failed.
            (FileFrame::Want(_) | FileFrame::Part(..), None) => return Ok(()),
            (_, None)
                if self.files.calls.range((from.0, 0)..=(from.0, u64::MAX)).count()
                    >= MOST_CALLS =>
            {
                let reason = format!("{MOST_CALLS} calls about files are open already");
                Err(self.transport.refuse(self.context.now.moment, from.0, Refusal::Limit, reason))
            }
            (FileFrame::Open(entry), None) => self.open(from, entry),
            (FileFrame::Put(manifest), None) => self.begin_upload(from, manifest),
            (FileFrame::Find(text), None) => {
                let permitted = self.transport.permitted_filter(self.context, from.0, &text);
                permitted.map(|filter| {
                    self.begin_search(from, FileFrame::Find(filter.text().into()), absent)
                })
            }
            (FileFrame::Remove(entry, _), None) => {
                let permitted =
                    self.check(from, &entry.manifest, |user| &user.publish, "remove that file");
                permitted.map(|()| {
                    self.begin_search(from, FileFrame::Remove(entry, self.context.now.wall), absent)
                })
            }
            _ => return Err(violation("that frame does not belong to this call about a file")),
        };
        begun.unwrap_or_else(|reason| self.send(from, FileFrame::Refused(reason)));
        Ok(())
    }

    /// Fails unless a manifest is well formed, and its attributes match one of the caller's rights.
    pub(super) fn check(
        &mut self,
        (client, _): Caller,
        manifest: &FileManifest,
        right: fn(&User) -> &Option<Filter>,
        action: &str,
    ) -> Result<(), String> {
        manifest.check()?;
        let may = |user: &&User| {
            right(user).as_ref().is_some_and(|all| all.matches(manifest.attributes()))
        };
        match self.transport.user(client).filter(|user| !may(user)).map(|user| user.may_not(action))
        {
            Some(reason) => {
                Err(self.transport.refuse(self.context.now.moment, client, Refusal::Rights, reason))
            }
            None => Ok(()),
        }
    }

    fn open(&mut self, from: Caller, entry: FileEntry) -> Result<(), String> {
        self.check(from, &entry.manifest, |user| &user.receive, "receive that file")?;
        let id = entry.manifest.id();
        if self.files.tombstones.removed_up_to(id) >= Some(entry.put_at) {
            return Err(REMOVED.into());
        }
        self.files.space.open(entry)?.downloads += 1;
        self.files.calls.insert(from, Call::Download(id));
        Ok(())
    }

    fn want(&mut self, from: Caller, want: Want) -> Outcome {
        let Some(manifest) = self.files.space.get(want.piece.file).map(|one| &one.entry.manifest)
        else {
            return Ok(());
        };
        if want.piece.index >= manifest.pieces() || self.count_wanted(from) >= MOST_WANTED {
            return Err(violation(
                "a client has asked for a piece that its file lacks, or for too many at once",
            ));
        }
        let (bytes, zone) = (manifest.bytes_of(want.piece.index) as u32, manifest.zone.clone());
        let asker_zone = self.context.settings.overlay.zone.clone();
        self.receive_want(from, Want { bytes, zone, asker_zone, is_descending: false, ..want })
    }

    pub(super) fn close_call(&mut self, caller: Caller) {
        match self.files.calls.remove(&caller) {
            Some(Call::Download(file)) => {
                self.stop_sending(|waiter, _| waiter == caller);
                self.files.space.release(file, |record| record.downloads -= 1);
            }
            Some(Call::Upload(upload)) => {
                self.files.space.release(upload.file, |record| record.uploads -= 1)
            }
            Some(Call::Search) | None => {}
        }
    }

    pub(super) fn fail_call(&mut self, caller: Caller, reason: String) {
        self.close_call(caller);
        self.send(caller, FileFrame::Refused(reason));
    }

    /// Drops all that is here of a file, and fails the calls that were using it.
    pub(super) fn remove_file(&mut self, file: FileId) -> Option<FileEntry> {
        let entry = self.files.space.get(file).map(|record| record.entry.clone());
        let uses_it = |call: &Call| match call {
            Call::Download(own) => *own == file,
            Call::Upload(upload) => upload.file == file,
            Call::Search => false,
        };
        for caller in Vec::from_iter(
            self.files.calls.iter().filter(|(_, call)| uses_it(call)).map(|(&one, _)| one),
        ) {
            self.fail_call(caller, REMOVED.into());
        }
        self.files.space.remove(file);
        self.drop_spare_pieces(file);
        entry
    }
}
