//! Large files (Katsaros, Xylomenos and Polyzos, "MultiCache"). `docs/files.md` has the whole picture.
//!
//! - `space` accounts for the pieces that are here, and `replacement` is the hook that says which go first.
//! - `calls` checks what clients ask, `uploads` takes their puts, and `search` finds and removes files.
//!   `tombstones` tells brokers that were away of removals.
//! - `zones` and `trees` work out each piece's rendezvous tree, and which pieces are cached below this broker.
//! - `transfers` fetches each wanted piece once, and `sending` passes it to all who wait for it.

mod calls;
mod replacement;
mod search;
mod sending;
mod space;
mod tombstones;
mod transfers;
mod trees;
mod uploads;
mod zones;

use std::collections::BTreeMap;

use eddy_protocol::frame::{Extension, FileFrame};
use eddy_protocol::status::FileDetails;

use self::calls::Call;
use self::search::Search;
use self::sending::Sending;
use self::space::Space;
use self::tombstones::Tombstones;
use self::transfers::Transfers;
use self::trees::Trees;
use self::zones::Zones;
use super::actions::AnyAction;
use super::context::Context;
use super::disk::{FileChange, FileOutcome, FileTask, SavedFiles};
use super::ids::ConnectionId;
use super::overlay::Overlay;
use super::transport::{Outcome, Transport, violation};

/// A connection, and the number that its frames about one call have.
type Caller = (ConnectionId, u64);

pub struct Files {
    space: Space,
    zones: Zones,
    trees: Trees,
    tombstones: Tombstones,
    transfers: Transfers,
    sending: Sending,
    calls: BTreeMap<Caller, Call>,
    searches: BTreeMap<u64, Search>,
    /// Only the counts in it are kept up to date.
    tally: FileDetails,
}

/// Files, with the subsystems that they use.
pub struct FilesMut<'a> {
    pub files: &'a mut Files,
    pub context: &'a mut Context,
    pub transport: &'a mut Transport,
    pub overlay: &'a mut Overlay,
}

impl Files {
    pub fn new(context: &Context) -> Self {
        let (trees, tombstones, transfers, sending, calls, searches, tally) = Default::default();
        let (space, zones) = (Space::new(&context.settings), Zones::new(context));
        Self { space, zones, trees, tombstones, transfers, sending, calls, searches, tally }
    }

    pub fn restore(&mut self, saved: SavedFiles) {
        saved.tombstones.into_iter().for_each(|one| _ = self.tombstones.add(one));
        self.space.restore(saved.files);
    }

    /// The overlay has changed, and so may every tree have.
    pub fn overlay_changed(&mut self) {
        self.trees.forget_parents();
    }

    pub fn details(&self, context: &Context) -> FileDetails {
        let mut details = self.tally.clone();
        details.zone.clone_from(&context.settings.overlay.zone);
        self.space.describe(&mut details);
        details
    }

    /// The bytes of pieces that have been sent to the peer with a name.
    pub fn bytes_sent_to(&self, peer: &str) -> u64 {
        self.sending.bytes_sent_to(peer)
    }
}

impl FilesMut<'_> {
    fn send(&mut self, (to, number): Caller, frame: FileFrame) {
        self.transport.send(to, Extension::File(number, Box::new(frame)));
    }

    fn start(&mut self, task: FileTask) {
        self.context.storage_actions.push_back(AnyAction::Files(task));
    }

    /// Tells a new peer of the zones and the removals.
    pub fn greet(&mut self, link: ConnectionId) {
        self.send_zones(link);
        self.offer_tombstones(link);
    }

    pub fn receive_from_peer(&mut self, from: Caller, frame: FileFrame) -> Outcome {
        match frame {
            FileFrame::Want(want) => self.receive_want(from, want)?,
            FileFrame::Cancel(piece) => {
                self.stop_sending(|waiter, own| (waiter, own) == (from, piece))
            }
            FileFrame::Part(piece, part) => self.receive_part(from.0, piece, part),
            FileFrame::Missing(piece) => self.try_elsewhere(from.0, piece, false),
            FileFrame::Busy(piece) => self.try_elsewhere(from.0, piece, true),
            FileFrame::Find(_) | FileFrame::Remove(..) => self.continue_search(from, frame)?,
            FileFrame::Found(entries) => self.receive_found(from, entries),
            FileFrame::End(lack, answered) => self.end_branch(from, lack, answered),
            FileFrame::Cached(cached) => self.files.trees.receive(from.0, cached),
            FileFrame::Zone(broker, revision, zone) => {
                self.receive_zone(from.0, broker, revision, zone)?
            }
            FileFrame::TombstoneDigest(digest) => self.compare_tombstones(from.0, digest),
            FileFrame::Tombstones(tombstones, wants_reply) => {
                self.receive_tombstones(from.0, tombstones, wants_reply)
            }
            _ => return Err(violation("that frame about a file does not belong on a link")),
        }
        Ok(())
    }

    pub fn finish_task(&mut self, outcome: FileOutcome) {
        match outcome {
            FileOutcome::Read(id, piece) => {
                self.finish_read(id, piece);
                self.continue_checks(id);
            }
            FileOutcome::Changed(changes) => {
                self.files.space.finish_changes(&changes);
                for (change, result) in changes {
                    if let FileChange::Write(id, _) = change {
                        self.files.transfers.note_written(id);
                    }
                    self.continue_uploads(&change, result);
                }
            }
        }
    }

    pub fn connection_closed(&mut self, connection: ConnectionId) {
        let own = self.files.calls.range((connection, 0)..=(connection, u64::MAX));
        Vec::from_iter(own.map(|(&caller, _)| caller))
            .into_iter()
            .for_each(|one| self.close_call(one));
        self.stop_sending(|(to, _), _| to == connection);
        self.files.trees.remove_link(connection);
        self.leave_source(connection);
        self.end_branches_on(connection);
    }

    /// Starts the transfers that there is room for, sends what has come, and has the disk make its changes.
    pub fn run(&mut self) {
        self.pass_updates_on();
        self.send_pieces();
        self.admit_wants();
        self.send_pieces();
        if let Some(changes) = self.files.space.take_changes() {
            self.start(FileTask::Change(changes));
        }
    }

    /// Runs at each tick.
    pub fn review(&mut self) {
        self.files.zones.forget_absent(self.overlay);
        self.files.space.delete_left(self.context.now.moment);
        let has_tree_changed = self.update_trees();
        self.review_transfers(has_tree_changed);
        self.restore_lost_pieces();
        self.time_searches_out();
    }
}
