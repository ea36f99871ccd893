//! Large files: putting, finding, fetching and removing them.

mod download;
mod info;
mod put;
mod save;

use std::path::Path;
use std::sync::Arc;
use std::task::Poll;

use eddy_protocol::file::FileManifest;

pub use self::download::Download;
pub use self::info::{FileInfo, FileList};
pub use self::put::Put;
use self::put::Source;
use crate::machine::{Machine, Wake};
use crate::shared::Handle;
use crate::{Client, Error, IntoFilter, Result, attr};

/// Told how many bytes are done, and how many there are in all.
type Progress = Box<dyn FnMut(u64, u64) + Send>;

/// One of the machine's calls about a file. It is closed when this is dropped.
struct OpenCall {
    handle: Arc<Handle>,
    number: u64,
}

impl OpenCall {
    async fn next<T>(&self, poll: fn(&mut Machine, u64) -> Poll<Result<T>>) -> Result<T> {
        self.handle.until(Wake::Answer, |machine| poll(machine, self.number)).await
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        self.handle.with(|machine| machine.close_file_call(self.number));
    }
}

/// Waits for work on the disk, which runs on one of tokio's threads for blocking calls.
async fn finished<T>(work: tokio::task::JoinHandle<Result<T>>) -> Result<T> {
    work.await.unwrap_or_else(|error| Err(Error::LocalFile(error.to_string())))
}

impl Client {
    /// Puts a file at the client's broker, which keeps it until it is [removed](Self::remove_files), and then
    /// publishes an item with its attributes. After a lost connection, only the pieces that the broker lacks are sent.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let file = client.put("build/firmware.bin").with("board", "rev-c").await?;
    /// println!("{} has the hash {}", file.name(), file.hash());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the file cannot be read or changes meanwhile, the user may not publish such an item, or the broker has no
    /// room for it.
    pub fn put(&self, path: impl AsRef<Path>) -> Put {
        let name = path.as_ref().file_name().unwrap_or_default().to_string_lossy();
        Put::new(self.clone(), Source::Path(path.as_ref().into()), &name)
    }

    /// Like [`put`](Self::put), for a file that is open. A pipe is first copied to a temporary file.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client, open: std::fs::File) -> eddy_client::Result<()> {
    /// client.put_open("maps/harbour.tiles", open).await?;
    /// # Ok(()) }
    /// ```
    pub fn put_open(&self, name: &str, file: std::fs::File) -> Put {
        Put::new(self.clone(), Source::Open(file), name)
    }

    /// The files whose attributes match a filter, the latest first.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// for file in client.files("board = 'rev-c' AND file.size > 0").await?.iter() {
    ///     println!("{} bytes in {}", file.size(), file.name());
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the filter is bad, the broker refuses, or the client has ended.
    pub async fn files(&self, filter: impl IntoFilter) -> Result<FileList> {
        let filter = filter.into_filter()?;
        self.finish_search(self.handle.with(|machine| machine.find_files(&filter))).await
    }

    /// The files with a name, the latest first. A name of 64 hexadecimal digits is taken as a hash instead.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// if let Some(latest) = client.files_named("firmware.bin").await?.first() {
    ///     client.download(latest).save("firmware.bin").await?;
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`files`](Self::files).
    pub async fn files_named(&self, name: &str) -> Result<FileList> {
        let filter = match blake3::Hash::from_hex(name) {
            Ok(hash) => attr(FileManifest::HASH).eq(hash.to_hex().as_str()),
            Err(_) => attr(FileManifest::NAME).eq(name),
        };
        self.files(filter).await
    }

    /// Fetches a file from the nearest brokers that have its pieces. Nothing is asked for until it is read or saved.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client, file: eddy_client::FileInfo) -> eddy_client::Result<()> {
    /// client.download(&file).save("firmware.bin").await?;
    /// # Ok(()) }
    /// ```
    pub fn download(&self, file: &FileInfo) -> Download {
        Download::new(self.handle.clone(), file.clone())
    }

    /// Removes files from their providers and from every cache. If some brokers were out of reach, it returns why.
    /// Those drop the files when they are back.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// if let Some((_latest, older)) = client.files_named("firmware.bin").await?.split_first() {
    ///     client.remove_files(older).await?;
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the client has ended. If the user may not publish an item with some file's attributes, none is removed.
    pub async fn remove_files(&self, files: &[FileInfo]) -> Result<Option<String>> {
        for file in files {
            self.handle.with(|machine| machine.check_removal(&file.entry)).map_err(|error| {
                Error::Forbidden(format!(
                    "nothing was removed, because of the file with the hash {}: {error}",
                    file.hash()
                ))
            })?;
        }
        let mut incomplete = None;
        for file in files {
            let removed = self
                .finish_search(self.handle.with(|machine| machine.remove_file(&file.entry)))
                .await?;
            incomplete = incomplete.or(removed.incomplete().map(String::from));
        }
        Ok(incomplete)
    }

    async fn finish_search(&self, number: u64) -> Result<FileList> {
        let found =
            OpenCall { handle: self.handle.clone(), number }.next(Machine::poll_found).await?;
        Ok(FileList::new(found))
    }
}
