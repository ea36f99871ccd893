//! The format of a backup: a line that names the format, and then entries. Each entry is its length, as four bytes
//! with the least significant first, and its [sealed](crate::seal) fields.
//!
//! This module is plumbing between Eddy's own crates, and may change in any release. The bytes may not.

use bytes::{Buf, Bytes, BytesMut};
use serde::{Deserialize, Serialize};

use crate::encoding::byte_string;
use crate::{Timestamp, seal, unseal};

const FORMAT_WORDS: &[u8] = b"Eddy backup ";
const FORMAT_LINE: &[u8] = b"Eddy backup 1\n";

/// No entry is this long, so a length beyond it is damage.
const MOST_ENTRY_BYTES: usize = 1 << 30;

/// One entry. A variant's position is its number in the file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Entry {
    /// The first entry.
    Start(Start),
    /// Some rows of the database's table with this name. Every table has at least one such entry.
    Rows(String, Vec<Row>),
    /// A file below the data folder's `files`: the names along its path, and its bytes.
    File(Vec<String>, #[serde(with = "byte_string")] Bytes),
    /// The last entry, with the number of those before it.
    End(u64),
}

/// What a backup is of.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Start {
    /// The broker's name.
    pub broker: String,
    /// When it was taken, by that broker's clock.
    pub taken: Timestamp,
    /// The format of the data folder that the rows and files are from.
    pub data_format: u32,
}

/// A key and its value, as the database encodes them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Row(#[serde(with = "byte_string")] pub Bytes, #[serde(with = "byte_string")] pub Bytes);

/// Why some bytes are not a whole backup that this release can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// They do not start as one does.
    #[error("it is not a backup; if it was compressed, unpack it first")]
    NotBackup,
    /// They name another format.
    #[error("it is of a later format; use a later release")]
    Newer,
    /// The entry at this offset is not as it was written.
    #[error("it is damaged, from byte {0} on")]
    Damaged(u64),
    /// They end before the last entry does.
    #[error("it is cut short")]
    CutShort,
}

/// Turns entries into bytes.
pub struct Encoder {
    /// The bytes that have not been taken yet.
    pub bytes: BytesMut,
    entries: u64,
}

impl Encoder {
    /// Begins a backup.
    pub fn new(start: Start) -> Self {
        let mut encoder = Self { bytes: FORMAT_LINE.into(), entries: 0 };
        encoder.push(&Entry::Start(start));
        encoder
    }

    /// Adds an entry.
    pub fn push(&mut self, entry: &Entry) {
        let sealed = seal(entry);
        self.bytes.extend_from_slice(&(sealed.len() as u32).to_le_bytes());
        self.bytes.extend_from_slice(&sealed);
        self.entries += 1;
    }

    /// Adds the last entry.
    pub fn end(&mut self) {
        self.push(&Entry::End(self.entries));
    }
}

/// Turns bytes into entries, and checks them. The bytes may be split anywhere.
#[derive(Debug, Default)]
pub struct Decoder {
    bytes: BytesMut,
    /// How many bytes came before those.
    offset: u64,
    entries: u64,
    has_ended: bool,
}

impl Decoder {
    /// Adds the next bytes.
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Whether the last entry has been read.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Checks that all the bytes, once their entries have been taken, were a whole backup.
    pub fn finish(&self) -> Result<(), Fault> {
        self.has_ended.then_some(()).ok_or(Fault::CutShort)
    }

    /// The next entry, if all its bytes have come.
    pub fn next_entry(&mut self) -> Result<Option<Entry>, Fault> {
        if self.offset == 0 && !self.read_format_line()? {
            return Ok(None);
        }
        let damaged = Fault::Damaged(self.offset);
        if self.has_ended && !self.bytes.is_empty() {
            return Err(damaged);
        }
        let Some((length, rest)) = self.bytes.split_first_chunk() else { return Ok(None) };
        let length = u32::from_le_bytes(*length) as usize;
        let Some(sealed) = rest.get(..length) else {
            return if length > MOST_ENTRY_BYTES { Err(damaged) } else { Ok(None) };
        };
        let entry: Entry = unseal(sealed).ok_or(damaged)?;
        let is_in_place = match entry {
            Entry::Start(_) => self.entries == 0,
            Entry::End(before) => self.entries == before && before > 0,
            Entry::Rows(..) | Entry::File(..) => self.entries > 0,
        };
        (self.entries, self.has_ended) = (self.entries + 1, matches!(entry, Entry::End(_)));
        self.advance(size_of::<u32>() + length);
        is_in_place.then_some(Some(entry)).ok_or(damaged)
    }

    /// Returns whether all of the line has come.
    fn read_format_line(&mut self) -> Result<bool, Fault> {
        let agrees_with =
            |text: &[u8]| self.bytes.iter().zip(text).all(|(one, other)| one == other);
        match (agrees_with(FORMAT_WORDS), agrees_with(FORMAT_LINE)) {
            (false, _) => return Err(Fault::NotBackup),
            // A tool that took the file for text has changed its line endings.
            _ if self.bytes.starts_with(b"Eddy backup 1\r") => return Err(Fault::Damaged(0)),
            (true, false) => return Err(Fault::Newer),
            _ if self.bytes.len() < FORMAT_LINE.len() => return Ok(false),
            _ => self.advance(FORMAT_LINE.len()),
        }
        Ok(true)
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        self.offset += count as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> (Vec<Entry>, Vec<u8>) {
        let start = Start { broker: "a".into(), taken: Timestamp(1), data_format: 2 };
        let middle = [
            Entry::Rows("t".into(), vec![Row("k".into(), "v".into())]),
            Entry::File(vec!["f".into()], "b".into()),
        ];
        let mut encoder = Encoder::new(start.clone());
        middle.iter().for_each(|entry| encoder.push(entry));
        encoder.end();
        ([&[Entry::Start(start)], &middle[..], &[Entry::End(3)]].concat(), encoder.bytes.into())
    }

    fn decode<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Result<Vec<Entry>, Fault> {
        let (mut decoder, mut entries) = (Decoder::default(), Vec::new());
        for part in parts {
            decoder.push(part);
            while let Some(entry) = decoder.next_entry()? {
                entries.push(entry);
            }
        }
        decoder.finish().map(|()| entries)
    }

    #[test]
    fn a_backup_reads_the_same_however_it_is_split() {
        let (entries, bytes) = sample();
        (1..=bytes.len())
            .for_each(|size| assert_eq!(decode(bytes.chunks(size)), Ok(entries.clone())));
    }

    #[test]
    fn no_cut_and_no_changed_or_added_byte_goes_unnoticed() {
        let (_, bytes) = sample();
        for place in 0..bytes.len() {
            assert_eq!(decode([&bytes[..place]]), Err(Fault::CutShort));
            let mut changed = bytes.clone();
            changed[place] ^= 1;
            assert!(decode([&changed[..]]).is_err(), "byte {place}");
        }
        assert_eq!(decode([&bytes[..], b"\n"]), Err(Fault::Damaged(bytes.len() as u64)));
        assert_eq!(decode([&b"Eddy backup 2\n"[..]]), Err(Fault::Newer));
        assert_eq!(decode([&b"\x1f\x8b"[..]]), Err(Fault::NotBackup));
    }
}
