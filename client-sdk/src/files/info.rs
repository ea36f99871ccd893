//! What is known of files before they are fetched.

use std::ops::Deref;
use std::time::SystemTime;

use eddy_protocol::file::{FileEntry, FileManifest};
use serde::ser::{Serialize, SerializeStruct, Serializer};

use crate::AttributesRef;
use crate::machine::Found;

/// A file that has been put. It serializes as `eddy files` prints it.
///
/// ```
/// # fn example(file: eddy_client::FileInfo) {
/// println!("{} has {} bytes, and the hash {}", file.name(), file.size(), file.hash());
/// println!("{:?}, put at {} on {:?}", file.attributes(), file.provider(), file.put_at());
/// # }
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct FileInfo {
    pub(super) entry: FileEntry,
    name: String,
    hash: String,
}

impl FileInfo {
    pub(super) fn new(entry: FileEntry) -> Self {
        let [name, hash] =
            [FileManifest::NAME, FileManifest::HASH].map(|one| entry.manifest.text(one));
        Self { entry, name, hash }
    }

    /// Its name. That is any text that its publisher chose, such as `../x`, so do not use it as a path.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        self.entry.manifest.size
    }

    /// The BLAKE3 hash of its bytes in hexadecimal, as `b3sum` prints it.
    pub fn hash(&self) -> &str {
        &self.hash
    }

    /// Its publisher's attributes, with `file.name`, `file.size` and `file.hash`.
    pub fn attributes(&self) -> AttributesRef<'_> {
        self.entry.manifest.attributes()
    }

    /// The name of the broker that it was put at.
    pub fn provider(&self) -> &str {
        &self.entry.manifest.provider
    }

    /// Whether its provider answered that it has it. If not, only caches have it, and they may lack some pieces.
    pub fn is_provided(&self) -> bool {
        self.entry.is_pinned
    }

    /// When it was last put, by its provider's clock.
    pub fn put_at(&self) -> SystemTime {
        self.entry.put_at.into()
    }
}

impl Serialize for FileInfo {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut line = to.serialize_struct("FileInfo", 7)?;
        line.serialize_field("name", self.name())?;
        line.serialize_field("size", &self.size())?;
        line.serialize_field("hash", self.hash())?;
        line.serialize_field(
            "put_at",
            &humantime::format_rfc3339_millis(self.put_at()).to_string(),
        )?;
        line.serialize_field("provider", self.provider())?;
        line.serialize_field("provided", &self.is_provided())?;
        line.serialize_field("attributes", &self.attributes())?;
        line.end()
    }
}

/// Files, the latest first. It dereferences to a slice of them.
///
/// ```
/// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
/// let files = client.files("").await?;
/// if let Some(reason) = files.incomplete() {
///     eprintln!("there may be more than these {}: {reason}", files.len());
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct FileList {
    files: Vec<FileInfo>,
    incomplete: Option<String>,
}

impl FileList {
    pub(super) fn new(Found { entries, lack }: Found) -> Self {
        Self { files: entries.into_iter().map(FileInfo::new).collect(), incomplete: lack }
    }

    /// Why some brokers were not asked, if any were not. They may have other files, or later ones of the same name.
    pub fn incomplete(&self) -> Option<&str> {
        self.incomplete.as_deref()
    }
}

impl Deref for FileList {
    type Target = [FileInfo];

    fn deref(&self) -> &[FileInfo] {
        &self.files
    }
}
