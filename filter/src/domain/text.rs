//! A 16-byte string that holds short text in place, which spares most filters any allocation for
//! their names and constants.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

const SHORT_BYTES: usize = 14;

/// Immutable text that is cheap to clone, and compares as its UTF-8 bytes do.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Text {
    Short {
        length: u8,
        bytes: [u8; SHORT_BYTES],
    },
    /// Boxed twice, since a slice's pointer alone would fill the 16 bytes.
    Long(Arc<Box<[u8]>>),
}

impl Text {
    pub(crate) fn new(text: impl AsRef<[u8]>) -> Self {
        let text = text.as_ref();
        if text.len() > SHORT_BYTES {
            return Self::Long(Arc::new(text.into()));
        }
        let mut bytes = [0; SHORT_BYTES];
        bytes[..text.len()].copy_from_slice(text);
        Self::Short { length: text.len() as u8, bytes }
    }

    #[inline]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Short { length, bytes } => &bytes[..usize::from(*length).min(SHORT_BYTES)],
            Self::Long(bytes) => bytes,
        }
    }

    /// Whether this sorts after `other`. Short texts take no call to compare.
    #[inline(always)]
    pub(super) fn is_after(&self, other: &[u8]) -> bool {
        match self.head().cmp(&head(other)) {
            Ordering::Equal if other.len() <= 8 => self.as_bytes().len() > other.len(),
            Ordering::Equal => self.as_bytes() > other,
            unequal => unequal.is_gt(),
        }
    }

    /// See [`head`].
    #[inline]
    pub(super) fn head(&self) -> u64 {
        match self {
            Self::Short { bytes, .. } => head(bytes),
            Self::Long(bytes) => head(bytes),
        }
    }

    /// The steps that comparing this text adds to a term. See `Condition::weight`.
    pub(crate) fn weight(&self) -> usize {
        /// About as many bytes are compared in the time that one term takes.
        const BYTES_PER_STEP: usize = 256;
        self.as_bytes().len() / BYTES_PER_STEP
    }
}

/// The first eight bytes, padded with zeros. Texts whose heads differ sort as their heads do.
#[inline]
pub(super) fn head(text: &[u8]) -> u64 {
    // The two ends of a shorter text overlap, which spares a loop.
    if let Some(first) = text.first_chunk() {
        u64::from_be_bytes(*first)
    } else if let (Some(first), Some(last)) = (text.first_chunk(), text.last_chunk()) {
        u64::from(u32::from_be_bytes(*first)) << 32
            | u64::from(u32::from_be_bytes(*last)) << (64 - 8 * text.len())
    } else {
        text.iter().rfold(0, |head, byte| head >> 8 | u64::from(*byte) << 56)
    }
}

impl Ord for Text {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_bytes().cmp(other.as_bytes())
    }
}

impl PartialOrd for Text {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Text {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.as_bytes().hash(hasher);
    }
}

impl Borrow<[u8]> for Text {
    fn borrow(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(self.as_bytes()).fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn texts_of_every_length_compare_as_their_bytes_do() {
        let mut texts = vec![Vec::new()];
        for length in 1..=SHORT_BYTES + 2 {
            for (place, byte) in (0..length).flat_map(|at| [0, 1, 0xff].map(|byte| (at, byte))) {
                texts.push_mut(vec![1; length])[place] = byte;
            }
        }
        for (left, right) in texts.iter().flat_map(|left| texts.iter().map(move |r| (left, r))) {
            assert_eq!(Text::new(left).is_after(right), left > right, "{left:?} and {right:?}");
        }
    }
}
