//! The file in which `eddy sub --session` keeps its token.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use eddy_client::Token;

use crate::outcome::{Outcome, Stop};

pub struct SessionFile(PathBuf);

impl SessionFile {
    pub fn new(path: &Path) -> Self {
        // Saving replaces the file, which must not replace a link to it.
        Self(path.canonicalize().unwrap_or_else(|_| path.into()))
    }

    /// The session in the file. One that is absent or empty has none yet.
    pub fn load(&self) -> Outcome<Option<Token>> {
        let bad = |problem| Stop::bad_input(format_args!("{}: {problem}", self.0.display()));
        let mut bytes = Vec::new();
        match std::fs::metadata(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Ok(metadata) if !metadata.is_file() => return Err(bad("this is not a file".into())),
            _ => std::fs::File::open(&self.0)
                .and_then(|mut file| file.read_to_end(&mut bytes))
                .map_err(|error| bad(error.to_string()))?,
        };
        let unreadable = |error: &dyn std::fmt::Display| {
            bad(format!(
                "no session can be read from this: {error}; name another file to begin one"
            ))
        };
        let text = eddy_records::decode_text(&bytes).map_err(|error| unreadable(&error))?;
        if text.trim().is_empty() {
            return Ok(None);
        }
        serde_json::from_str(&text).map(Some).map_err(|error| unreadable(&error))
    }

    /// Replaces the file in one step, with one that only its owner can read.
    pub fn save(&self, token: &Token) -> Outcome {
        let folder = self.0.parent().filter(|folder| !folder.as_os_str().is_empty());
        let write = || {
            let mut file = tempfile::NamedTempFile::new_in(folder.unwrap_or(Path::new(".")))?;
            file.write_all(format!("{}\n", serde_json::to_string_pretty(token)?).as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(&self.0).map_err(|failed| failed.error)
        };
        write().map(drop).map_err(|error: io::Error| {
            let cause = match error.kind() {
                io::ErrorKind::NotFound => "its folder does not exist".into(),
                other => other.to_string(),
            };
            Stop::failed(format_args!("cannot save the session in {}: {cause}", self.0.display()))
        })
    }
}
