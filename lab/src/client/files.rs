//! Putting, fetching and removing files, and recording how that went.

use std::sync::Arc;
use std::task::{Poll, ready};

use bytes::Bytes;
use eddy_client::machine::{FileDigest, UploadStep};
use eddy_client::{Error, Item, Result, attr};
use eddy_protocol::file::{BLOCK_BYTES, FileManifest, Piece};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

use super::record::{FileOutcome, FileTransfer};
use super::{Call, Client, Context, Publication};

#[derive(Clone, Debug)]
pub(crate) enum FileCall {
    Put(Arc<Content>),
    /// Fetches the latest file with a name.
    Get(String),
    /// Removes the latest file with a name.
    Remove(String),
}

/// A file whose bytes follow from a seed, so that none need be kept.
#[derive(Debug)]
pub(crate) struct Content {
    pub name: String,
    pub size: u64,
    pub seed: u64,
}

impl Content {
    /// Its bytes from the start of a block, cut at its end.
    fn bytes(&self, start: u64, count: usize) -> Bytes {
        let mut bytes = vec![0; self.size.saturating_sub(start).min(count as u64) as usize];
        for (block, number) in bytes.chunks_mut(BLOCK_BYTES).zip(start / BLOCK_BYTES as u64..) {
            Xoshiro256PlusPlus::seed_from_u64(self.seed.rotate_left(32) ^ number).fill_bytes(block);
        }
        bytes.into()
    }

    fn piece(&self, manifest: &FileManifest, index: u32) -> Bytes {
        self.bytes(manifest.start_of(index), manifest.bytes_of(index))
    }

    /// Its attributes, but for its hash.
    pub fn item(&self) -> Item {
        Item::new()
            .with(FileManifest::NAME, self.name.as_str())
            .with(FileManifest::SIZE, self.size as i64)
    }
}

/// A call about a file that is under way.
pub(super) struct OpenTransfer {
    /// The machine's number for its present stage.
    number: u64,
    /// Its index in the record.
    index: usize,
    stage: Stage,
}

enum Stage {
    /// With the item to publish afterwards.
    Uploading(Arc<Content>, FileManifest, Item),
    Finding,
    Removing,
    /// With the puts of its name whose bytes it has had so far, as indices in the record.
    Downloading(Vec<usize>),
}

impl FileCall {
    pub fn name(&self) -> &str {
        match self {
            Self::Put(content) => &content.name,
            Self::Get(name) | Self::Remove(name) => name,
        }
    }
}

impl Client {
    pub(super) fn begin_transfer(
        &mut self,
        call: &FileCall,
        context: &mut Context<'_>,
    ) -> Poll<Result<()>> {
        let (number, stage) = match call {
            FileCall::Put(content) => {
                let mut digest = FileDigest::new(content.size)?;
                let manifest = digest.manifest().clone();
                (1..manifest.pieces())
                    .for_each(|index| digest.add(&content.piece(&manifest, index)));
                let (number, announcement) = ready!(self.machine.upload(&digest, &content.item()))?;
                (number, Stage::Uploading(content.clone(), manifest, announcement))
            }
            _ => {
                (self.machine.find_files(&attr(FileManifest::NAME).eq(call.name())), Stage::Finding)
            }
        };
        let transfers = &mut context.record.transfers;
        self.transfers.push(OpenTransfer { number, index: transfers.len(), stage });
        let (client, began) = (self.number, context.time);
        transfers.push(FileTransfer {
            client,
            call: call.clone(),
            began,
            bytes: 0,
            found: None,
            ended: None,
            abandoned: None,
        });
        Poll::Ready(Ok(()))
    }

    pub(super) fn continue_transfers(&mut self, context: &mut Context<'_>) {
        for mut open in std::mem::take(&mut self.transfers) {
            match self.advance(&mut open, context) {
                Poll::Pending => self.transfers.push(open),
                Poll::Ready(outcome) => {
                    self.machine.close_file_call(open.number);
                    let outcome = outcome
                        .unwrap_or_else(|error: Error| FileOutcome::Failed(error.to_string()));
                    context.record.transfers[open.index].ended =
                        Some((context.time, self.broker(), outcome));
                }
            }
        }
    }

    fn advance(
        &mut self,
        open: &mut OpenTransfer,
        context: &mut Context<'_>,
    ) -> Poll<Result<FileOutcome>> {
        let transfers = &mut context.record.transfers;
        loop {
            match &mut open.stage {
                Stage::Uploading(content, manifest, announcement) => {
                    match ready!(self.machine.poll_upload(open.number))? {
                        UploadStep::Read(index) => {
                            self.machine.supply_piece(
                                open.number,
                                index,
                                Piece::of(&content.piece(manifest, index)),
                            );
                        }
                        UploadStep::Stored(bytes) => transfers[open.index].bytes = bytes,
                        UploadStep::Pinned(_) => {
                            self.calls.push_front(Call::Publish(Publication::new(
                                announcement.clone(),
                                0,
                                None,
                            )));
                            return Poll::Ready(Ok(FileOutcome::Done));
                        }
                    }
                }
                Stage::Finding => {
                    let found = ready!(self.machine.poll_found(open.number))?;
                    let Some(latest) = found.entries.first() else {
                        let is_certain = found.lack.is_none();
                        return Poll::Ready(Ok(FileOutcome::NotFound { is_certain }));
                    };
                    self.machine.close_file_call(open.number);
                    transfers[open.index].found = Some((latest.manifest.id(), latest.put_at));
                    let call = &transfers[open.index].call;
                    let is_candidate = |&put: &usize| {
                        transfers[put].content().is_some_and(|one| one.name == call.name())
                    };
                    (open.number, open.stage) = match call {
                        FileCall::Remove(_) => (self.machine.remove_file(latest), Stage::Removing),
                        _ => (
                            self.machine.download(latest, 1..latest.manifest.pieces(), Vec::new()),
                            Stage::Downloading((0..transfers.len()).filter(is_candidate).collect()),
                        ),
                    };
                }
                Stage::Removing => {
                    return self.machine.poll_found(open.number).map_ok(|_| FileOutcome::Done);
                }
                Stage::Downloading(puts) => {
                    let (next, start) = (
                        ready!(self.machine.poll_piece(open.number))?,
                        transfers[open.index].bytes,
                    );
                    let Some(bytes) = next.map(|(_, piece)| piece.blocks().concat()) else {
                        puts.retain(|&put| {
                            transfers[put].content().is_some_and(|one| one.size == start)
                        });
                        return Poll::Ready(Ok(FileOutcome::Fetched { put: puts.last().copied() }));
                    };
                    puts.retain(|&put| {
                        transfers[put]
                            .content()
                            .is_some_and(|one| one.bytes(start, bytes.len()) == bytes)
                    });
                    transfers[open.index].bytes += bytes.len() as u64;
                }
            }
        }
    }

    pub(super) fn abandon_transfers(&mut self, context: &mut Context<'_>) {
        for open in std::mem::take(&mut self.transfers) {
            self.machine.close_file_call(open.number);
            context.record.transfers[open.index].abandoned = Some(context.time);
        }
    }
}
