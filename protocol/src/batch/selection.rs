//! A set of positions in a batch: which of its items a link or a subscription wants.

use std::ops::{BitAnd, BitOrAssign};

use serde::{Deserialize, Serialize};

use super::Batch;

/// One bit for each item of a batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Selection([u64; Batch::MAX_ITEMS / 64]);

impl Selection {
    /// The first `count` positions.
    pub fn first(count: usize) -> Self {
        Self(std::array::from_fn(|word| match count.saturating_sub(word * 64) {
            bits @ 0..64 => (1 << bits) - 1,
            _ => u64::MAX,
        }))
    }

    /// Adds a position, which must be under [`Batch::MAX_ITEMS`].
    #[inline]
    pub fn insert(&mut self, position: usize) {
        self.0[position / 64] |= 1 << (position % 64);
    }

    /// Whether a position is in the set.
    #[inline]
    pub fn contains(&self, position: usize) -> bool {
        self.0.get(position / 64).is_some_and(|word| word >> (position % 64) & 1 == 1)
    }

    /// How many positions are in the set.
    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Whether the set is empty.
    #[inline]
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The positions, in order.
    pub fn iter(&self) -> impl Iterator<Item = usize> + use<> {
        self.0.into_iter().enumerate().flat_map(|(word, mut bits)| {
            std::iter::from_fn(move || {
                let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
                bits &= bits - 1;
                Some(word * 64 + lowest)
            })
        })
    }

    /// The positions that these items have once the batch is cut down to `kept`.
    #[must_use]
    pub fn within(&self, kept: &Self) -> Self {
        if self == kept {
            return Self::first(kept.len());
        }
        kept.iter().enumerate().filter(|&(_, old)| self.contains(old)).map(|(new, _)| new).collect()
    }
}

impl BitOrAssign for Selection {
    fn bitor_assign(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(word, other)| *word |= other);
    }
}

impl BitAnd for Selection {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] & other.0[word]))
    }
}

impl FromIterator<usize> for Selection {
    fn from_iter<I: IntoIterator<Item = usize>>(positions: I) -> Self {
        let mut selection = Self::default();
        positions.into_iter().for_each(|position| selection.insert(position));
        selection
    }
}
