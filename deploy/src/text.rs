//! Reading the text files that users write: any encoding and line ends, and lines of quoted words.

use std::fs::File;
use std::io::Read;
use std::path::Path;

const LARGEST_BYTES: u64 = 256 << 20;

/// A file's text. A guess at its encoding is added to `warnings`.
pub fn read_text(path: &Path, warnings: &mut Vec<String>) -> Result<String, String> {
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

/// Splits a line into its first word, as it is written, and the rest. Returns `None` at the end of
/// the line or at a `#` comment. Double quotes hold a word together, and so do single quotes after
/// `=`, as in a shell.
pub fn split_word(line: &str) -> Result<Option<(&str, &str)>, String> {
    let text = line.trim_start();
    if text.is_empty() || text.starts_with('#') {
        return Ok(None);
    }
    let (mut quote, mut last, mut end) = (None, ' ', text.len());
    for (at, character) in text.char_indices() {
        match (quote, character) {
            (None, _) if character.is_whitespace() => {
                end = at;
                break;
            }
            (None, '"') => quote = Some('"'),
            (None, '\'') if last == '=' => quote = Some('\''),
            (Some(open), _) if open == character && last != '\\' => quote = None,
            _ => {}
        }
        last = character;
    }
    if let Some(quote) = quote {
        return Err(format!("a {quote} is opened and never closed"));
    }
    Ok(Some(text.split_at(end)))
}

/// A word without the double quotes around it, if it has them.
pub fn unquote(word: &str) -> String {
    let inner = word.strip_prefix('"').and_then(|word| word.strip_suffix('"'));
    inner.map_or_else(|| word.into(), |inner| inner.replace("\\\"", "\""))
}

/// What is wrong with a file that a user wrote: a hosts file, a script, an experiment or a demand file.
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
    /// Plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn new(file: &Path, line: Option<usize>, cause: String) -> Self {
        Self { file: file.into(), line, cause }
    }
}
