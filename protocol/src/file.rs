//! A file's manifest, and its pieces.
//!
//! A file is cut into *pieces*, and each piece into *blocks*. A piece's hash is that of its blocks' hashes, so each
//! block can be checked as it arrives. Piece 0 lists the hashes of the others, and the manifest has its hash.
//!
//! All this is plumbing between Eddy's own crates, and may change in any release. Manifests and pieces are
//! also in the data folder, so a change to their bytes needs a migration.

use std::fmt;

use bytes::{Bytes, BytesMut};
use eddy_filter::{AttributesRef, Value};
use serde::{Deserialize, Serialize};

use crate::{Timestamp, seal};

/// A BLAKE3 hash.
pub type Hash = [u8; 32];

/// The size of every block but a piece's last.
pub const BLOCK_BYTES: usize = 64 << 10;

/// No piece is larger, since brokers hold whole pieces in memory.
pub const LARGEST_PIECE_BYTES: usize = 4 << 20;

/// A manifest's hash. Pieces are asked for under it, and it covers the attributes that rights are checked against.
/// So somebody who lists a file's pieces in a manifest of their own names other pieces, which nobody has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FileId(pub u128);

impl fmt::Display for FileId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:032x}", self.0)
    }
}

/// One piece of one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PieceId {
    /// The file.
    pub file: FileId,
    /// From 1, in the order of the file's bytes. Piece 0 is the list of hashes.
    pub index: u32,
}

/// All that is needed to fetch a file and to check it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FileManifest {
    /// The encoded attributes, with [`NAME`](Self::NAME), [`SIZE`](Self::SIZE) and [`HASH`](Self::HASH).
    pub attributes: Vec<u8>,
    /// The file's size.
    pub size: u64,
    /// The size of every piece but the first and the last.
    pub piece_bytes: u32,
    /// The hash of piece 0.
    pub list_hash: Hash,
    /// The name of the broker that it was put at.
    pub provider: String,
    /// That broker's zone.
    pub zone: String,
}

impl FileManifest {
    /// The attribute for a file's name.
    pub const NAME: &str = "file.name";
    /// The attribute for its size.
    pub const SIZE: &str = "file.size";
    /// The attribute for the BLAKE3 hash of its bytes, in hexadecimal.
    pub const HASH: &str = "file.hash";
    /// The limit on its encoded attributes, which every listing repeats.
    pub const ATTRIBUTE_BYTES: usize = 4 << 10;
    /// The limit on the pieces with its bytes, whose hashes must fit one piece.
    pub const MOST_PIECES: u64 = (LARGEST_PIECE_BYTES / size_of::<Hash>()) as u64;

    /// What its pieces are asked for under.
    pub fn id(&self) -> FileId {
        let hash = blake3::hash(&seal(self));
        FileId(u128::from_be_bytes(*hash.as_bytes().first_chunk().expect("a hash has 32 bytes")))
    }

    /// Its attributes.
    pub fn attributes(&self) -> AttributesRef<'_> {
        AttributesRef::from_bytes(&self.attributes)
    }

    /// The text of an attribute, or the empty string.
    pub fn text(&self, attribute: &str) -> String {
        self.attributes().get(attribute).as_ref().and_then(Value::as_str).unwrap_or_default().into()
    }

    /// How many pieces there are, with piece 0.
    pub fn pieces(&self) -> u32 {
        1 + self.size.div_ceil(self.piece_bytes.into()) as u32
    }

    /// Where in the file a piece other than piece 0 starts.
    pub fn start_of(&self, index: u32) -> u64 {
        u64::from(index - 1) * u64::from(self.piece_bytes)
    }

    /// The size of one of its pieces.
    pub fn bytes_of(&self, index: u32) -> usize {
        match index {
            0 => (self.pieces() as usize - 1) * size_of::<Hash>(),
            _ => {
                self.size.saturating_sub(self.start_of(index)).min(self.piece_bytes.into()) as usize
            }
        }
    }

    /// The size of all its pieces.
    pub fn total_bytes(&self) -> u64 {
        self.size + self.bytes_of(0) as u64
    }

    /// Fails, with the reason, unless it is well formed. The other methods rely on that.
    pub fn check(&self) -> Result<(), String> {
        if !(1 << 10..=LARGEST_PIECE_BYTES).contains(&(self.piece_bytes as usize)) {
            return Err("a piece must have from 1 KiB to 4 MiB".into());
        } else if self.size.div_ceil(self.piece_bytes.into()) > Self::MOST_PIECES {
            return Err(format!("a file may have at most {} pieces", Self::MOST_PIECES));
        } else if self.attributes.len() + self.provider.len() + self.zone.len()
            > Self::ATTRIBUTE_BYTES
        {
            return Err("a file's name and attributes may take at most 4 KiB".into());
        }
        self.attributes().check(usize::MAX).map_err(|error| error.to_string())?;
        let name = self.text(Self::NAME);
        if name.is_empty() || name.contains(char::is_control) {
            return Err("a file's name must be some text with no control characters".into());
        }
        let is_described = self.attributes().get(Self::SIZE) == Some(Value::Int(self.size as i64))
            && blake3::Hash::from_hex(self.text(Self::HASH)).is_ok();
        is_described
            .then_some(())
            .ok_or_else(|| "a manifest must have its file's size and hash".into())
    }
}

/// A file, as a broker that has any of it lists it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FileEntry {
    /// Its manifest.
    pub manifest: FileManifest,
    /// When it was last put, by its provider's clock.
    pub put_at: Timestamp,
    /// Whether its provider says so, and not only a cache.
    pub is_pinned: bool,
}

/// Word that a file has been removed. It does not apply to a later put of the same file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tombstone {
    /// The file.
    pub file: FileId,
    /// When it had last been put, by its provider's clock.
    pub put_at: Timestamp,
    /// When it was removed. The oldest tombstones are the first to be forgotten.
    pub removed_at: Timestamp,
}

/// Some of a piece, on its way over a connection. The hashes come first.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum PiecePart {
    /// The hash of each block.
    Hashes(Vec<Hash>),
    /// Bytes of one block, and where in the piece they start.
    Bytes(u32, #[serde(with = "crate::encoding::byte_string")] Bytes),
}

impl PiecePart {
    /// What it counts for in a queue.
    pub fn cost(&self) -> usize {
        match self {
            Self::Hashes(hashes) => 1 + size_of_val(&hashes[..]),
            Self::Bytes(_, bytes) => bytes.len(),
        }
    }
}

impl fmt::Debug for PiecePart {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hashes(hashes) => write!(formatter, "{} hashes", hashes.len()),
            Self::Bytes(start, bytes) => write!(formatter, "{} bytes from {start}", bytes.len()),
        }
    }
}

/// A block that does not match its hash, or hashes that do not fit their piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damaged;

/// How much of a piece one receiver has been sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct PieceCursor {
    has_hashes: bool,
    bytes: usize,
}

impl PieceCursor {
    /// For a receiver that has so many bytes already.
    pub fn after(bytes: usize) -> Self {
        Self { has_hashes: false, bytes }
    }
}

/// A piece, or as much of it as has arrived. Every block in it has been checked.
#[derive(Clone, Default, PartialEq)]
pub struct Piece {
    bytes: usize,
    hashes: Option<Vec<Hash>>,
    blocks: Vec<Bytes>,
    /// The start of the next block.
    partial: BytesMut,
}

impl Piece {
    /// A piece of a size, of which nothing has arrived.
    pub fn awaited(bytes: usize) -> Self {
        Self { bytes, ..Self::default() }
    }

    /// The piece with these bytes.
    pub fn of(bytes: &Bytes) -> Self {
        let blocks = Vec::from_iter(bytes.chunks(BLOCK_BYTES).map(|block| bytes.slice_ref(block)));
        let hashes = blocks.iter().map(|block| blake3::hash(block).into()).collect();
        Self { bytes: bytes.len(), hashes: Some(hashes), blocks, partial: BytesMut::new() }
    }

    /// Its size when it is whole.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Its blocks so far.
    pub fn blocks(&self) -> &[Bytes] {
        &self.blocks
    }

    /// Its hash, once its blocks' hashes have come.
    pub fn hash(&self) -> Option<Hash> {
        Some(blake3::hash(self.hashes.as_ref()?.as_flattened()).into())
    }

    fn checked_bytes(&self) -> usize {
        self.bytes.min(self.blocks.len() * BLOCK_BYTES)
    }

    /// How many of its bytes have arrived.
    pub fn received(&self) -> usize {
        self.checked_bytes() + self.partial.len()
    }

    /// Whether all of it has.
    pub fn is_whole(&self) -> bool {
        self.hashes.is_some() && self.checked_bytes() == self.bytes
    }

    /// Takes a part. After a change of sender, parts may repeat what has come or leave a hole. Those are ignored.
    pub fn receive(&mut self, part: PiecePart) -> Result<(), Damaged> {
        let (start, mut bytes) = match part {
            PiecePart::Bytes(start, bytes) => (start as usize, bytes),
            PiecePart::Hashes(hashes) => {
                let fits = hashes.len() == self.bytes.div_ceil(BLOCK_BYTES)
                    && *self.hashes.get_or_insert_with(|| hashes.clone()) == hashes;
                return fits.then_some(()).ok_or(Damaged);
            }
        };
        let known = self.received().checked_sub(start).filter(|&known| known < bytes.len());
        let expected = self.hashes.as_ref().and_then(|hashes| hashes.get(self.blocks.len()));
        let Some((known, expected)) = known.zip(expected) else { return Ok(()) };
        let (new, block_bytes) =
            (bytes.split_off(known), BLOCK_BYTES.min(self.bytes - self.checked_bytes()));
        let block = if self.partial.is_empty() && new.len() == block_bytes {
            new
        } else {
            self.partial.extend_from_slice(&new);
            if self.partial.len() < block_bytes {
                return Ok(());
            }
            std::mem::take(&mut self.partial).freeze()
        };
        (block.len() == block_bytes && blake3::hash(&block) == *expected)
            .then(|| self.blocks.push(block))
            .ok_or(Damaged)
    }

    /// The next part for a receiver, of at most so many bytes, if there is one yet.
    pub fn next_part(&self, cursor: &mut PieceCursor, most_bytes: usize) -> Option<PiecePart> {
        if !cursor.has_hashes {
            let hashes = self.hashes.clone()?;
            cursor.has_hashes = true;
            return Some(PiecePart::Hashes(hashes));
        }
        let (start, within) = (cursor.bytes, cursor.bytes % BLOCK_BYTES);
        let block = self.blocks.get(start / BLOCK_BYTES).filter(|block| within < block.len())?;
        let bytes = block.slice(within..block.len().min(within.saturating_add(most_bytes.max(1))));
        cursor.bytes += bytes.len();
        Some(PiecePart::Bytes(start as u32, bytes))
    }

    /// Whether a receiver has been sent all of it.
    pub fn is_sent(&self, cursor: PieceCursor) -> bool {
        cursor.has_hashes && cursor.bytes >= self.bytes
    }
}

impl fmt::Debug for Piece {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} of a piece's {} bytes", self.received(), self.bytes)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{Rng, RngExt, SeedableRng};

    use super::*;

    fn random_bytes(count: usize, random: &mut impl Rng) -> Bytes {
        let mut bytes = vec![0; count];
        random.fill_bytes(&mut bytes);
        bytes.into()
    }

    #[test]
    fn a_piece_arrives_whole_from_senders_that_take_over_from_each_other() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        for size in [0, 1, BLOCK_BYTES - 1, BLOCK_BYTES, BLOCK_BYTES + 1, 5 * BLOCK_BYTES + 7] {
            let bytes = random_bytes(size, &mut random);
            let (sent, mut received) = (Piece::of(&bytes), Piece::awaited(size));
            while !received.is_whole() {
                // Each sender starts at or before what has come, with parts of its own size, and stops early.
                let (start, most) =
                    (random.random_range(0..=received.received()), random.random_range(1..100_000));
                let mut cursor = PieceCursor::after(start);
                let parts = std::iter::from_fn(|| sent.next_part(&mut cursor, most));
                parts
                    .take(random.random_range(1..9))
                    .for_each(|part| received.receive(part).unwrap());
            }
            assert_eq!(
                (received.blocks().concat(), received.hash()),
                (bytes.to_vec(), sent.hash())
            );
        }
    }

    #[test]
    fn a_block_with_a_changed_byte_is_refused_and_the_right_one_is_then_taken() {
        let sent = Piece::of(&Bytes::from_static(b"piece"));
        let (mut received, mut cursor) = (Piece::awaited(5), PieceCursor::default());
        assert_eq!(received.receive(PiecePart::Hashes(Vec::new())), Err(Damaged));
        received.receive(sent.next_part(&mut cursor, 9).unwrap()).unwrap();
        for wrong in [&b"peace"[..], b"pieces"] {
            assert_eq!(
                received.receive(PiecePart::Bytes(0, Bytes::from_static(wrong))),
                Err(Damaged)
            );
        }
        received.receive(sent.next_part(&mut cursor, 9).unwrap()).unwrap();
        assert!(received.is_whole());
    }
}
