//! Reading a text file, however it was saved.

use std::fs::File;
use std::io::Read;
use std::path::Path;

const LARGEST_BYTES: u64 = 256 << 20;

/// A file's text. A guess at its encoding is added to `warnings`.
pub(crate) fn read(path: &Path, warnings: &mut Vec<String>) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(LARGEST_BYTES).read_to_end(&mut bytes));
    if read.map_err(|error| error.to_string())? as u64 == LARGEST_BYTES {
        return Err("the file is too large, at 256 MiB or more".into());
    }
    let (text, guesses) =
        eddy_records::decode_text_with_warnings(&bytes).map_err(|error| error.to_string())?;
    if !guesses.is_empty() {
        let path = path.display();
        warnings.push(format!("{path} is not UTF-8, so its encoding is a guess; save it as UTF-8"));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// What is wrong with a script, or with an experiment's file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {}{cause}", file.display(), line.map(|line| format!("line {line}: ")).unwrap_or_default())]
pub struct InputError {
    /// The file.
    pub file: std::path::PathBuf,
    /// The line, from 1, if the fault has one.
    pub line: Option<usize>,
    /// What is wrong there.
    pub cause: String,
}

impl InputError {
    pub(crate) fn new(file: &Path, line: Option<usize>, cause: String) -> Self {
        Self { file: file.into(), line, cause }
    }
}
