//! The calls about files: searches, downloads and uploads. A broker forgets them when the connection ends, so each
//! is begun again on the next, from where it has got to.

mod download;
mod upload;

use std::collections::BTreeMap;
use std::ops::Range;
use std::task::{Poll, ready};

use eddy_filter::Filter;
use eddy_protocol::file::{FileEntry, Hash, Piece};
use eddy_protocol::frame::{Capabilities, Extension, FileFrame};

use self::download::Download;
use self::upload::Upload;
pub use self::upload::{FileDigest, UploadStep};
use super::output::{Output, lacks_feature};
use super::{Machine, Wake};
use crate::{Error, Item, Result};

/// The most bytes of all uploads that are sent and not yet stored. Brokers allow twice as many.
const MOST_UNSTORED_BYTES: usize = 16 << 20;

/// The answer to a search or a removal.
#[derive(Debug, Default)]
pub struct Found {
    /// The files, the latest first.
    pub entries: Vec<FileEntry>,
    /// Why some may be missing.
    pub lack: Option<String>,
}

enum Call {
    /// A `Find` or a `Remove`, what has come of it, and whether that is all.
    Search(FileFrame, Found, bool),
    Download(Download),
    Upload(Upload),
    Failed(Error),
}

/// Sends the frames of one call.
struct Sender<'a>(u64, &'a mut Output);

impl Sender<'_> {
    fn send(&mut self, frame: FileFrame) {
        self.1.send_if_welcomed(Extension::File(self.0, Box::new(frame)));
    }
}

impl Call {
    /// Tells the broker of the call.
    fn begin(&mut self, sender: &mut Sender<'_>) {
        match self {
            Self::Failed(_) | Self::Search(.., true) => {}
            _ if !sender.1.broker_capabilities.contains(Capabilities::FILES) => {
                *self = Self::Failed(Error::Refused(lacks_feature("files")))
            }
            Self::Search(question, found, _) => {
                *found = Found::default();
                sender.send(question.clone());
            }
            Self::Download(download) => download.begin(sender),
            Self::Upload(upload) => upload.begin(sender),
        }
    }

    fn receive(&mut self, frame: FileFrame, sender: &mut Sender<'_>) -> Result<()> {
        match (self, frame) {
            (Self::Failed(_), _) => {}
            (_, FileFrame::Refused(reason)) => return Err(Error::Refused(reason)),
            (Self::Search(_, found, _), FileFrame::Found(entries)) => {
                found.entries.extend(entries.into_iter().filter(|one| one.manifest.check().is_ok()))
            }
            (Self::Search(_, found, is_over), FileFrame::End(lack, _)) => {
                found.entries.sort_by_key(|entry| std::cmp::Reverse(entry.put_at));
                (found.lack, *is_over) = (lack, true);
                sender.1.wake(Wake::Answer);
            }
            (Self::Search(..), _) => {}
            (Self::Download(download), frame) => download.receive(frame, sender)?,
            (Self::Upload(upload), frame) => {
                upload.receive(frame);
                [Wake::Answer, Wake::Driver].into_iter().for_each(|wake| sender.1.wake(wake));
            }
        }
        Ok(())
    }
}

#[derive(Default)]
pub(super) struct FileCalls {
    open: BTreeMap<u64, Call>,
    last_number: u64,
    /// The upload that sent last, since they take turns.
    last_sender: u64,
}

impl FileCalls {
    fn add(&mut self, mut call: Call, output: &mut Output) -> u64 {
        self.last_number += 1;
        if output.is_welcomed {
            call.begin(&mut Sender(self.last_number, output));
        }
        self.open.insert(self.last_number, call);
        self.last_number
    }

    pub fn begin_again(&mut self, output: &mut Output) {
        self.open.iter_mut().for_each(|(&number, call)| call.begin(&mut Sender(number, output)));
    }

    pub fn receive(&mut self, number: u64, frame: FileFrame, output: &mut Output) {
        if let Some(call) = self.open.get_mut(&number)
            && let Err(error) = call.receive(frame, &mut Sender(number, output))
        {
            *call = Call::Failed(error);
            output.wake(Wake::Answer);
        }
    }

    /// The next part of an upload, of at most so many bytes.
    pub fn poll_transmit(&mut self, most_bytes: usize, output: &mut Output) -> Option<Extension> {
        let unstored =
            |call: &Call| if let Call::Upload(one) = call { one.unstored_bytes() } else { 0 };
        let has_room = self.open.values().map(unstored).sum::<usize>() < MOST_UNSTORED_BYTES;
        let mut next_part = |(&number, call): (&u64, &mut Call)| {
            let Call::Upload(upload) = call else { return None };
            Some((number, upload.next_part(most_bytes, has_room, output)?))
        };
        let (number, part) = (self.open.range_mut(self.last_sender + 1..).find_map(&mut next_part))
            .or_else(|| self.open.range_mut(..=self.last_sender).find_map(&mut next_part))?;
        self.last_sender = number;
        Some(Extension::File(number, Box::new(part)))
    }
}

impl Machine {
    /// Begins a search for files. This and the other calls about files return a number to poll by, which must be
    /// [closed](Self::close_file_call).
    pub fn find_files(&mut self, filter: &Filter) -> u64 {
        let search = Call::Search(FileFrame::Find(filter.text().into()), Found::default(), false);
        self.files.add(search, &mut self.output)
    }

    /// Fails unless the client's user may remove a file.
    pub fn check_removal(&self, entry: &FileEntry) -> Result<()> {
        self.publisher.check_rights(entry.manifest.attributes())
    }

    /// Begins to remove a file, which is answered as a search is.
    pub fn remove_file(&mut self, entry: &FileEntry) -> u64 {
        let question = FileFrame::Remove(entry.clone(), Default::default());
        self.files.add(Call::Search(question, Found::default(), false), &mut self.output)
    }

    /// Begins to fetch some of a file's pieces, in order. `present` has the hashes of what the app has in the place of
    /// piece 1 and those after it. A piece whose hash is right there is skipped.
    pub fn download(&mut self, entry: &FileEntry, pieces: Range<u32>, present: Vec<Hash>) -> u64 {
        let download = Download::new(entry.clone(), pieces, present);
        self.files.add(Call::Download(download), &mut self.output)
    }

    /// Begins to put a file. It returns the call's number, and the item to publish once the file is pinned.
    pub fn upload(&mut self, digest: &FileDigest, item: &Item) -> Poll<Result<(u64, Item)>> {
        let limits = ready!(self.welcome())?.limits;
        let (upload, announcement) = Upload::new(digest, item)?;
        self.publisher.check(&announcement, &limits)?;
        Poll::Ready(Ok((self.files.add(Call::Upload(upload), &mut self.output), announcement)))
    }

    fn poll_file_call<T>(
        &mut self,
        number: u64,
        poll: impl FnOnce(&mut Call, &mut Sender<'_>) -> Result<Option<T>>,
    ) -> Poll<Result<T>> {
        let Some(call) = self.files.open.get_mut(&number) else { return self.wait() };
        let result = match call {
            Call::Failed(error) => Err(error.clone()),
            _ => poll(call, &mut Sender(number, &mut self.output)),
        };
        let result = result.inspect_err(|error| *call = Call::Failed(error.clone()));
        result.transpose().map_or_else(|| self.wait(), Poll::Ready)
    }

    /// Ready once a search or a removal has ended.
    pub fn poll_found(&mut self, number: u64) -> Poll<Result<Found>> {
        self.poll_file_call(number, |call, _| match call {
            Call::Search(_, found, true) => Ok(Some(std::mem::take(found))),
            _ => Ok(None),
        })
    }

    /// A download's next piece with its index, checked against the manifest. It is `None` after the last.
    pub fn poll_piece(&mut self, number: u64) -> Poll<Result<Option<(u32, Piece)>>> {
        self.poll_file_call(number, |call, sender| match call {
            Call::Download(download) => download.take(sender),
            _ => Ok(None),
        })
    }

    /// What the app is to do or to know next about an upload.
    pub fn poll_upload(&mut self, number: u64) -> Poll<Result<UploadStep>> {
        self.poll_file_call(number, |call, _| match call {
            Call::Upload(upload) => Ok(upload.next_step()),
            _ => Ok(None),
        })
    }

    /// Gives an upload the piece that it has asked for. Returns whether that is what the digest was made from.
    pub fn supply_piece(&mut self, number: u64, index: u32, piece: Piece) -> bool {
        self.output.wake(Wake::Driver);
        match self.files.open.get_mut(&number) {
            Some(Call::Upload(upload)) => upload.supply(index, piece),
            _ => true,
        }
    }

    /// Ends a call about a file, whether it has finished or not.
    pub fn close_file_call(&mut self, number: u64) {
        self.files.open.remove(&number);
        Sender(number, &mut self.output).send(FileFrame::Close);
    }
}
