//! Keys: strings of bytes that sort by column, and within a column as values do.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use crate::domain::{Point, PointRef};

/// The values of one attribute, or the elements of its lists.
///
/// It is a hash of the name, so that names take no room. Names that collide share a column, which
/// only adds candidates.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Column(u32);

impl Column {
    #[inline]
    pub(super) fn of(name: &[u8], is_element: bool) -> Self {
        Self((hash(name) >> if is_element { 32 } else { 0 }) as u32)
    }

    /// The column for keys that are stored on disk. It uses 32-bit FNV-1a, which is slower than
    /// `of` but is the same in every release.
    pub(super) fn stable(name: &[u8], is_element: bool) -> Self {
        let bytes = name.iter().copied().chain([u8::from(is_element)]);
        Self(
            bytes
                .fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)),
        )
    }
}

/// The length of what comes before the value in a key: its column and its type.
pub(super) const HEADER_BYTES: usize = size_of::<Column>() + 1;

/// Writes a key, a few bytes at a time.
#[inline]
pub(super) fn write(column: Column, point: PointRef<'_>, mut put: impl FnMut(&[u8])) {
    put(&column.0.to_be_bytes());
    match point {
        Point::Absent => put(&[0]),
        Point::Bool(value) => put(&[1, value.into()]),
        Point::Number { floor, excess } => {
            put(&[2]);
            put(&floor.to_be_bytes());
            put(&excess.to_be_bytes());
        }
        Point::String(text) => {
            put(&[3]);
            put(text);
        }
        Point::List => put(&[4]),
        Point::End => put(&[5]),
    }
}

/// The first `N` bytes, padded with zeros. Truncating keys can make them equal, but never reverses
/// their order.
#[inline]
pub(super) fn leading<const N: usize>(bytes: &[u8]) -> [u8; N] {
    bytes.first_chunk().copied().unwrap_or_else(|| {
        std::array::from_fn(|position| bytes.get(position).copied().unwrap_or(0))
    })
}

/// How many bytes two keys share at their start.
pub(super) fn shared_length(left: &[u8], right: &[u8]) -> usize {
    left.iter().zip(right).take_while(|(left, right)| left == right).count()
}

/// Seeded with a constant, so that the same items always give the same candidates.
#[inline]
pub(super) fn hash(bytes: &[u8]) -> u64 {
    FixedState::default().hash_one(bytes)
}
