//! One download: several pieces asked for at once, and handed to the app in order.

use std::collections::VecDeque;
use std::ops::Range;

use eddy_protocol::file::{FileEntry, FileId, FileManifest, Hash, Piece, PieceId};
use eddy_protocol::frame::{FileFrame, Want};

use super::{Sender, Wake};
use crate::{Error, Result};

/// A download's *window* is how many pieces it has under way. That starts small, and grows by one with each piece
/// that the app takes, so a download on a thin link ties up little of the brokers' memory.
const FIRST_WINDOW: usize = 4;
const LARGEST_WINDOW: usize = 32;
const LARGEST_WINDOW_BYTES: usize = 16 << 20;

pub(super) struct Download {
    entry: FileEntry,
    file: FileId,
    /// The right hash of each piece from piece 1 on, once piece 0 has brought them.
    hashes: Option<Vec<Hash>>,
    /// The hashes of what the app already has in those pieces' places.
    present: Vec<Hash>,
    unasked: Range<u32>,
    asked: VecDeque<(u32, Piece)>,
    window: usize,
}

impl Download {
    pub fn new(entry: FileEntry, unasked: Range<u32>, present: Vec<Hash>) -> Self {
        let (file, list) = (entry.manifest.id(), Piece::awaited(entry.manifest.bytes_of(0)));
        Self {
            entry,
            file,
            hashes: None,
            present,
            unasked,
            asked: [(0, list)].into(),
            window: FIRST_WINDOW,
        }
    }

    pub fn begin(&mut self, sender: &mut Sender<'_>) {
        sender.send(FileFrame::Open(self.entry.clone()));
        for (index, piece) in self.asked.iter().filter(|(_, piece)| !piece.is_whole()) {
            sender.send(self.want(*index, piece));
        }
        self.ask_more(sender);
    }

    fn want(&self, index: u32, piece: &Piece) -> FileFrame {
        let (bytes, zone, asker_zone, is_descending) = Default::default();
        let (piece, after) = (PieceId { file: self.file, index }, piece.received() as u32);
        FileFrame::Want(Want { piece, after, bytes, zone, asker_zone, is_descending })
    }

    fn ask_more(&mut self, sender: &mut Sender<'_>) {
        // Nothing can be skipped until the list of hashes has come.
        let may_ask = self.present.is_empty() || self.hashes.is_some();
        while may_ask
            && self.asked.len() < self.window
            && let Some(index) = self.unasked.next()
        {
            if self
                .present
                .get(index as usize - 1)
                .is_none_or(|own| Some(own) != self.hash_of(index))
            {
                let piece = Piece::awaited(self.entry.manifest.bytes_of(index));
                sender.send(self.want(index, &piece));
                self.asked.push_back((index, piece));
            }
        }
    }

    fn hash_of(&self, index: u32) -> Option<&Hash> {
        match index {
            0 => Some(&self.entry.manifest.list_hash),
            _ => self.hashes.as_ref()?.get(index as usize - 1),
        }
    }

    pub fn receive(&mut self, frame: FileFrame, sender: &mut Sender<'_>) -> Result<()> {
        let (FileFrame::Part(id, _) | FileFrame::Missing(id) | FileFrame::Busy(id)) = frame else {
            return Ok(());
        };
        let Some(at) = self.asked.iter().position(|(index, _)| *index == id.index) else {
            return Ok(());
        };
        match frame {
            FileFrame::Part(_, part) => {
                self.asked[at].1.receive(part).map_err(|_| self.damaged(id.index))?;
                if at == 0 && self.asked[at].1.is_whole() {
                    sender.1.wake(Wake::Answer);
                }
            }
            FileFrame::Busy(_) => sender.send(self.want(id.index, &self.asked[at].1)),
            _ => {
                let manifest = &self.entry.manifest;
                return Err(Error::Unavailable(format!(
                    "no broker within reach has piece {} of {:?}, which was put at broker {:?}",
                    id.index,
                    manifest.text(FileManifest::NAME),
                    manifest.provider,
                )));
            }
        }
        Ok(())
    }

    fn damaged(&self, index: u32) -> Error {
        let name = self.entry.manifest.text(FileManifest::NAME);
        Error::Unavailable(format!("piece {index} of {name:?} does not match its hash"))
    }

    /// The next piece for the app, or `Some(None)` after the last.
    pub fn take(&mut self, sender: &mut Sender<'_>) -> Result<Option<Option<(u32, Piece)>>> {
        while let Some((index, piece)) = self.asked.pop_front_if(|(_, piece)| piece.is_whole()) {
            if piece.hash().as_ref() != self.hash_of(index) {
                return Err(self.damaged(index));
            }
            self.hashes.get_or_insert_with(|| piece.blocks().concat().as_chunks().0.into());
            let largest = LARGEST_WINDOW_BYTES / self.entry.manifest.piece_bytes as usize;
            self.window = (self.window + 1).min(largest).min(LARGEST_WINDOW);
            self.ask_more(sender);
            if index > 0 {
                return Ok(Some(Some((index, piece))));
            }
        }
        Ok(self.asked.is_empty().then_some(None))
    }
}
