//! Fetching a file as a stream of bytes.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use eddy_protocol::file::{Hash, Piece};

use super::{FileInfo, OpenCall, Progress};
use crate::machine::Machine;
use crate::shared::Handle;
use crate::{Error, Result};

/// A file on its way. Several pieces are fetched at once, and each is checked before any of it is given out. It goes
/// on across a lost connection, and stops when it is dropped.
///
/// ```
/// # async fn example(client: eddy_client::Client, file: eddy_client::FileInfo) -> eddy_client::Result<()> {
/// let mut header = client.download(&file).range(0..512).on_progress(|done, all| eprintln!("{done} of {all}"));
/// while let Some(bytes) = header.next().await? {
///     println!("{bytes:?}");
/// }
/// # Ok(()) }
/// ```
#[must_use = "nothing is fetched until this is read or saved"]
pub struct Download {
    handle: Arc<Handle>,
    pub(super) file: FileInfo,
    pub(super) range: Range<u64>,
    pub(super) progress: Progress,
    pub(super) call: Option<OpenCall>,
    /// What the app has yet to read of the latest piece.
    blocks: VecDeque<Bytes>,
    /// The hash of the pieces so far, if the range is the whole file.
    whole: Option<Box<blake3::Hasher>>,
    failure: Option<Error>,
}

impl Download {
    pub(super) fn new(handle: Arc<Handle>, file: FileInfo) -> Self {
        let (call, blocks, failure) = Default::default();
        let (range, progress, whole) = (0..file.size(), Box::new(|_, _| {}), Some(Box::default()));
        Self { handle, file, range, progress, call, blocks, whole, failure }
    }

    /// Starts again, for these bytes only. A range that goes beyond the file's end is cut there.
    pub fn range(self, bytes: Range<u64>) -> Self {
        let (size, new) = (self.file.size(), Self::new(self.handle, self.file));
        let range = bytes.start.min(bytes.end).min(size)..bytes.end.min(size);
        Self {
            whole: new.whole.filter(|_| range == (0..size)),
            range,
            progress: self.progress,
            ..new
        }
    }

    /// Calls a function with the bytes that have come so far, and how many there are in all.
    pub fn on_progress(self, progress: impl FnMut(u64, u64) + Send + 'static) -> Self {
        Self { progress: Box::new(progress), ..self }
    }

    /// The next bytes, or `None` after the last. If it is cancelled, nothing is lost.
    ///
    /// # Errors
    ///
    /// If a piece cannot be had, the broker refuses, or the client has ended. The last bytes of a whole file are
    /// held back unless it has the hash that it was put with.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        while self.blocks.is_empty()
            && self.failure.is_none()
            && let Some((index, piece)) = self.next_piece(Vec::new).await?
        {
            let mut start = self.file.entry.manifest.start_of(index);
            for block in piece.blocks() {
                let within = |at: u64| at.saturating_sub(start).min(block.len() as u64) as usize;
                let wanted = block.slice(within(self.range.start)..within(self.range.end));
                self.blocks.extend(Some(wanted).filter(|bytes| !bytes.is_empty()));
                self.whole.iter_mut().for_each(|whole| _ = whole.update(block));
                start += block.len() as u64;
            }
            if let Some(whole) = self.whole.take_if(|_| start == self.file.size()) {
                self.failure = check_whole(&self.file, &whole).err();
            }
        }
        self.failure.clone().map_or_else(|| Ok(self.blocks.pop_front()), Err)
    }

    /// The next piece that overlaps the range. The first call begins the download, and gets from `present` the
    /// hashes of the pieces that need not come.
    pub(super) async fn next_piece(
        &mut self,
        present: impl FnOnce() -> Vec<Hash>,
    ) -> Result<Option<(u32, Piece)>> {
        let Self { handle, file, range, .. } = self;
        let piece_bytes = u64::from(file.entry.manifest.piece_bytes);
        let call = self.call.get_or_insert_with(|| {
            let pieces =
                1 + (range.start / piece_bytes) as u32..1 + range.end.div_ceil(piece_bytes) as u32;
            let number = handle.with(|machine| machine.download(&file.entry, pieces, present()));
            OpenCall { handle: handle.clone(), number }
        });
        let next = call.next(Machine::poll_piece).await?;
        let end = next
            .as_ref()
            .map_or(range.end, |(index, _)| range.end.min(u64::from(*index) * piece_bytes));
        (self.progress)(end - range.start, range.end - range.start);
        Ok(next)
    }
}

/// The manifest vouches for each piece, but a file's hash is only its publisher's word until it is checked.
pub(super) fn check_whole(file: &FileInfo, whole: &blake3::Hasher) -> Result<()> {
    let is_right = whole.finalize().to_hex().eq_ignore_ascii_case(file.hash());
    let wrong = || {
        Error::Unavailable(format!("{:?} does not have the hash that it was put with", file.name()))
    };
    is_right.then_some(()).ok_or_else(wrong)
}

impl fmt::Debug for Download {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Download")
            .field("name", &self.file.name())
            .field("range", &self.range)
            .finish_non_exhaustive()
    }
}
