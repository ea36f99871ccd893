//! Fetching a backup of a broker's data folder.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use bytes::Bytes;
use eddy_protocol::backup::Decoder;
use eddy_protocol::frame::{Command, Reply};
use tempfile::NamedTempFile;

use crate::admin::wrong_reply;
use crate::machine::Wake;
use crate::{Client, Error, Result};

/// How many parts are asked for ahead, so that a long link stays busy. A part has up to 64 KiB.
const PARTS_AHEAD: usize = 128;

/// A backup that is being fetched. Its bytes are what `eddy restore` reads.
///
/// ```
/// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
/// let bytes = client.backup().save("monday.eddy-backup").await?;
/// # Ok(()) }
/// ```
#[must_use = "nothing is fetched until `save` or `next` is called"]
pub struct Backup {
    client: Client,
    /// The number of the first command, once that has been answered. Later commands quote it, to say which backup they continue.
    first: Option<u64>,
    /// The numbers of the commands whose parts have yet to be returned.
    asked: VecDeque<u64>,
    decoder: Decoder,
}

impl Client {
    /// A backup of this client's broker, which goes on working meanwhile. It has the data folder as it was at the first
    /// read, and so every item that the broker had acknowledged by then and still kept.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.backup().save("monday.eddy-backup").await?;
    /// # Ok(()) }
    /// ```
    pub fn backup(&self) -> Backup {
        let (first, asked, decoder) = Default::default();
        Backup { client: self.clone(), first, asked, decoder }
    }
}

impl Backup {
    /// The next bytes, or `None` once all have been returned and their checksums were right. It can be cancelled without
    /// loss.
    ///
    /// ```
    /// # async fn example(mut backup: eddy_client::Backup) -> eddy_client::Result<()> {
    /// while let Some(bytes) = backup.next().await? {
    ///     println!("{} more bytes", bytes.len());
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the broker has no data folder, is making another backup or cannot read its disk, if the user lacks the
    /// rights, or if the connection is lost. The bytes so far are then of no use.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.decoder.has_ended() {
            return Ok(None);
        }
        let (handle, command) = (&self.client.handle, Command::Backup(self.first));
        while self.asked.len() < self.first.map_or(1, |_| PARTS_AHEAD) {
            let number = handle.until(Wake::All, |machine| machine.command("backup", &command));
            self.asked.push_back(number.await?);
        }
        let number = self.asked[0];
        let reply = handle.until(Wake::Answer, |machine| machine.poll_reply(number)).await?;
        let Reply::Bytes(bytes) = reply else { return Err(wrong_reply()) };
        handle.with(|machine| machine.forget_answer(number));
        self.first = self.first.or(self.asked.pop_front());

        self.decoder.push(&bytes);
        let unusable = |fault| Error::Unavailable(format!("the backup cannot be used: {fault}"));
        while self.decoder.next_entry().map_err(unusable)?.is_some() {}
        Ok(Some(bytes))
    }

    /// Writes it to a file that only its owner can read, and returns its size. Any file at `path` is replaced only once the
    /// new one is whole and synced.
    ///
    /// ```
    /// # async fn example(backup: eddy_client::Backup) -> eddy_client::Result<()> {
    /// println!("{} bytes", backup.save("monday.eddy-backup").await?);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`next`](Self::next), or if the file cannot be written. Nothing is left behind.
    pub async fn save(self, path: impl AsRef<Path>) -> Result<u64> {
        self.save_with_progress(path.as_ref(), |_| {}).await
    }

    /// As `save`, and calls a function with the size so far. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub async fn save_with_progress(
        mut self,
        path: &Path,
        mut progress: impl FnMut(u64),
    ) -> Result<u64> {
        let failed =
            |error: io::Error| Error::LocalFile(format!("{}: {}", path.display(), error.kind()));
        let target = std::path::absolute(path).map_err(failed)?;
        let folder = target.parent().unwrap_or(&target).to_owned();
        let draft = tempfile::Builder::new().prefix(".eddy-backup-").tempfile_in(&folder);
        let (mut draft, mut size) = (draft.map_err(failed)?, 0);
        while let Some(bytes) = self.next().await? {
            size += bytes.len() as u64;
            draft = off_thread(move || draft.write_all(&bytes).map(|()| draft))
                .await
                .map_err(failed)?;
            progress(size);
        }
        off_thread(move || keep(draft, &folder, &target)).await.map_err(failed)?;
        Ok(size)
    }
}

fn keep(draft: NamedTempFile, folder: &Path, path: &Path) -> io::Result<()> {
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}

async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

impl Drop for Backup {
    fn drop(&mut self) {
        let asked = &self.asked;
        self.client.handle.with(|machine| asked.iter().for_each(|&one| machine.forget_answer(one)));
    }
}

impl std::fmt::Debug for Backup {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Backup").finish_non_exhaustive()
    }
}
