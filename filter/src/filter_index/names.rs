//! The attribute names that the index reads, numbered so that an item's are looked up only once.

use std::ops::{Index, IndexMut};

use foldhash::HashMap;
use slab::Slab;

use crate::attributes::name_bit;
use crate::domain::Text;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct NameId(usize);

/// Reference-counted names, each with a `T`.
#[derive(Default)]
pub(super) struct Names<T> {
    ids: HashMap<Text, NameId>,
    /// How often each name is held, and what goes with it.
    held: Slab<(usize, T)>,
    /// A bit for each name that has been here. A clear bit spares `find` the hashing.
    seen: u64,
}

impl<T: Default> Names<T> {
    pub(super) fn hold(&mut self, name: &Text) -> NameId {
        self.seen |= name_bit(name.as_bytes());
        let fresh = || NameId(self.held.insert((0, T::default())));
        let id = *self.ids.entry(name.clone()).or_insert_with(fresh);
        self.held[id.0].0 += 1;
        id
    }

    pub(super) fn release(&mut self, name: &Text) {
        let NameId(id) = self.ids[name];
        self.held[id].0 -= 1;
        if self.held[id].0 == 0 {
            self.held.remove(id);
            self.ids.remove(name);
        }
    }

    #[inline]
    pub(super) fn find(&self, name: &[u8]) -> Option<NameId> {
        if self.seen & name_bit(name) == 0 { None } else { self.ids.get(name).copied() }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.held.len()
    }
}

impl<T> Index<NameId> for Names<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: NameId) -> &T {
        &self.held[id.0].1
    }
}

impl<T> IndexMut<NameId> for Names<T> {
    fn index_mut(&mut self, id: NameId) -> &mut T {
        &mut self.held[id.0].1
    }
}
