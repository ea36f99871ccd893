//! From a file to its text, whatever encoding and line ends it was saved with.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use eddy_records::{ErrorKind, WarningKind};

use crate::topology::draft::Draft;
use crate::topology::error::TopologyErrorKind;

const MOST_MEBIBYTES: usize = 64;

/// Every line of the text ends in `\n` alone.
pub fn read(path: &Path, draft: &mut Draft) -> Result<String, TopologyErrorKind> {
    let (mut bytes, most_bytes) = (Vec::new(), MOST_MEBIBYTES << 20);
    let read = File::open(path)
        .and_then(|file| file.take(most_bytes as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => TopologyErrorKind::NotFound,
            _ => TopologyErrorKind::Unreadable(error.to_string()),
        })?;
    if read > most_bytes {
        return Err(TopologyErrorKind::TooLarge { limit: MOST_MEBIBYTES, what: "MiB of text" });
    }
    if is_declared_latin_1(&bytes) {
        bytes = bytes.into_iter().map(char::from).collect::<String>().into_bytes();
    }

    // The decoder's own advice is about records, and names flags that topologies do not have.
    let (text, warnings) =
        eddy_records::decode_text_with_warnings(&bytes).map_err(|error| match error.kind() {
            ErrorKind::Unsupported { what, .. } => TopologyErrorKind::Unsupported((*what).into()),
            _ => TopologyErrorKind::Unreadable("its encoding is unclear; save it as UTF-8".into()),
        })?;
    for warning in warnings {
        draft.warn(match warning.kind() {
            WarningKind::GuessedEncoding { encoding } => format!(
                "the text is not UTF-8 and is read as {encoding}; if names look wrong, save it as \
                 UTF-8"
            ),
            _ => warning.to_string(),
        });
    }
    Ok(text)
}

/// Whether an XML declaration rightly says that each byte is the character of the same number.
fn is_declared_latin_1(bytes: &[u8]) -> bool {
    let first_tag = bytes.split(|&byte| byte == b'>').next().unwrap_or_default();
    let first_tag = String::from_utf8_lossy(first_tag).to_lowercase();
    first_tag.starts_with("<?xml")
        && first_tag.split(['"', '\'']).any(|word| matches!(word, "iso-8859-1" | "windows-1252"))
        && str::from_utf8(bytes).is_err()
        && !bytes.iter().any(|byte| (0x80..0xa0).contains(byte))
}
