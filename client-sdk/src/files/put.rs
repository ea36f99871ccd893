//! Putting a file from this machine's disk.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use eddy_protocol::file::{FileManifest, Piece};
use tokio::task::spawn_blocking;

use super::{FileInfo, OpenCall, Progress, finished};
use crate::machine::{FileDigest, Machine, UploadStep, Wake};
use crate::{Client, Error, Item, Result, Value};

pub(super) enum Source {
    Path(PathBuf),
    Open(File),
}

/// A call to [`Client::put`], which is made when it is awaited.
///
/// ```
/// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
/// let put = client.put("build/out.bin").name("firmware.bin").with("board", "rev-c");
/// put.on_progress(|done, all| eprintln!("{done} of {all} bytes")).await?;
/// # Ok(()) }
/// ```
#[must_use = "nothing is put until this is awaited"]
pub struct Put {
    client: Client,
    source: Source,
    name: String,
    item: Item,
    progress: Progress,
}

impl Put {
    pub(super) fn new(client: Client, source: Source, name: &str) -> Self {
        Self { client, source, name: name.into(), item: Item::new(), progress: Box::new(|_, _| {}) }
    }

    /// Sets the name to find it by. The default is the last part of its path.
    pub fn name(self, name: &str) -> Self {
        Self { name: name.into(), ..self }
    }

    /// Sets an attribute, for filters and rights. Names that start with `file.` are Eddy's own, and are refused.
    pub fn with(self, name: &str, value: impl Into<Value>) -> Self {
        Self { item: self.item.with(name, value), ..self }
    }

    /// Calls a function with the bytes that the broker has so far, and the file's size.
    pub fn on_progress(self, progress: impl FnMut(u64, u64) + Send + 'static) -> Self {
        Self { progress: Box::new(progress), ..self }
    }

    async fn run(self) -> Result<FileInfo> {
        let Self { client, source, name, item, mut progress } = self;
        if let Some((own, _)) =
            item.attributes().view().iter().find(|(key, _)| key.starts_with("file."))
        {
            return Err(Error::Invalid(format!(
                "{own:?} cannot be given: names that start with `file.` are Eddy's own"
            )));
        } else if blake3::Hash::from_hex(&name).is_ok() {
            return Err(Error::Invalid(
                "a name of 64 hexadecimal digits would be taken for a hash".into(),
            ));
        }
        let item = item.with(FileManifest::NAME, name.as_str());
        let (file, digest) = finished(spawn_blocking(move || {
            let file = LocalFile::open(source, &name)?;
            file.digest().map(|digest| (Arc::new(file), digest))
        }))
        .await?;
        let begin = |machine: &mut Machine| machine.upload(&digest, &item);
        let (number, announcement) = client.handle.until(Wake::All, begin).await?;
        let (call, manifest) = (
            OpenCall { handle: client.handle.clone(), number },
            Arc::new(digest.manifest().clone()),
        );
        let entry = loop {
            match call.next(Machine::poll_upload).await? {
                UploadStep::Read(index) => {
                    let (own, manifest) = (file.clone(), manifest.clone());
                    let read = move || own.read(&manifest, index).map(|bytes| Piece::of(&bytes));
                    let piece = finished(spawn_blocking(read)).await?;
                    if !client.handle.with(|machine| machine.supply_piece(number, index, piece)) {
                        return Err(file.changed());
                    }
                }
                UploadStep::Stored(bytes) => progress(bytes, manifest.size),
                UploadStep::Pinned(entry) => break *entry,
            }
        };
        client.publish(announcement).await?;
        client.flush().await?;
        Ok(FileInfo::new(entry))
    }
}

impl IntoFuture for Put {
    type Output = Result<FileInfo>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

impl fmt::Debug for Put {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Put").field("name", &self.name).finish_non_exhaustive()
    }
}

/// A file that is being put. All its methods block.
struct LocalFile {
    file: File,
    /// What errors call it.
    label: String,
    /// Its size, and when it was last written, as they were when it was opened.
    state: (u64, Option<SystemTime>),
}

impl LocalFile {
    fn open(source: Source, name: &str) -> Result<Self> {
        let (label, file) = match source {
            Source::Path(path) => (path.display().to_string(), File::open(path)),
            Source::Open(file) => (name.into(), Ok(file)),
        };
        let opened = file.and_then(rereadable).and_then(|file| Ok((state_of(&file)?, file)));
        let (state, file) =
            opened.map_err(|error| Error::LocalFile(format!("cannot read {label}: {error}")))?;
        Ok(Self { file, label, state })
    }

    fn changed(&self) -> Error {
        Error::LocalFile(format!(
            "{} changed while it was being put; put it again once it is finished",
            self.label
        ))
    }

    /// Reads a piece, and fails if the file has been written to since it was opened.
    fn read(&self, manifest: &FileManifest, index: u32) -> Result<Bytes> {
        let (mut file, mut bytes) = (&self.file, vec![0; manifest.bytes_of(index)]);
        let read = file
            .seek(SeekFrom::Start(manifest.start_of(index)))
            .and_then(|_| file.read_exact(&mut bytes));
        match read.and_then(|()| state_of(file)) {
            Ok(state) if state == self.state => Ok(bytes.into()),
            Err(error) if error.kind() != ErrorKind::UnexpectedEof => {
                Err(Error::LocalFile(format!("cannot read {}: {error}", self.label)))
            }
            _ => Err(self.changed()),
        }
    }

    fn digest(&self) -> Result<FileDigest> {
        let mut digest = FileDigest::new(self.state.0)?;
        for index in 1..digest.manifest().pieces() {
            digest.add(&self.read(digest.manifest(), index)?);
        }
        Ok(digest)
    }
}

fn state_of(file: &File) -> io::Result<(u64, Option<SystemTime>)> {
    file.metadata().map(|metadata| (metadata.len(), metadata.modified().ok()))
}

/// The file, or else a copy that can be read twice. The files of `/proc` are copied too, since they claim to be empty.
fn rereadable(mut file: File) -> io::Result<File> {
    let metadata = file.metadata()?;
    if metadata.is_file() && metadata.len() > 0 {
        return Ok(file);
    }
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut file, &mut copy).map(|_| copy)
}
