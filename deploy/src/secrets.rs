//! Writing files that only their owner may read.

use std::io::{self, Write};
use std::path::Path;

use crate::error::DeployError;

/// Replaces a file in one step, with one that only its owner can read.
pub fn write_secret(path: &Path, text: &str) -> Result<(), DeployError> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    let write = || {
        let folder = folder.unwrap_or(Path::new("."));
        std::fs::create_dir_all(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(path).map(drop).map_err(|failed| failed.error)
    };
    write().map_err(|error: io::Error| DeployError::in_file(path, error.kind()))
}
