//! A tree for each shape in use, and the ways to find the trees that a question concerns.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use foldhash::HashMap;
use slab::Slab;

use super::shape::{Fit, Layout, Shape};
use super::tree::{Posting, Tree};
use crate::domain::Text;

/// Up to this many trees, trying each is quicker than looking up an item's names.
const FEW_TREES: usize = 4;

/// The hash maps here are only looked up, never walked, so no order depends on their seeds.
#[derive(Default)]
pub(super) struct Forest {
    groves: Slab<Grove>,
    by_shape: HashMap<Shape, usize>,
    by_attribute: HashMap<Text, Users>,
    /// The groves that require no attribute.
    ungated: BTreeSet<usize>,
    /// The groves whose cases may require more than their shape shows.
    partial: BTreeSet<usize>,
}

/// The cases of one shape.
pub(super) struct Grove {
    pub(super) shape: Shape,
    pub(super) tree: Tree,
}

/// The groves that require one attribute.
#[derive(Default)]
struct Users {
    all: BTreeSet<usize>,
    /// Those that an item finds by way of this attribute. A grove has only one such gate.
    gated: Vec<usize>,
}

impl Forest {
    pub(super) fn insert(&mut self, layout: &Layout, posting: Posting) {
        let known = self.by_shape.get(&layout.shape).copied();
        let id = known.unwrap_or_else(|| self.plant(&layout.shape));
        layout.for_each_row(|spans| self.groves[id].tree.insert(spans, posting));
    }

    pub(super) fn remove(&mut self, layout: &Layout, posting: Posting) {
        let id = self.by_shape[&layout.shape];
        layout.for_each_row(|spans| self.groves[id].tree.remove(spans, posting));
        if self.groves[id].tree.is_empty() {
            self.fell(id);
        }
    }

    /// Visits, once each, at least the groves that require no attributes but `names`.
    #[inline]
    pub(super) fn satisfied_by<'a, B>(
        &self,
        names: impl Iterator<Item = &'a [u8]>,
        mut visit: impl FnMut(&Grove) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        // The capacity, since walking a slab also steps over its vacant places.
        if self.groves.capacity() <= FEW_TREES {
            return self.all().try_for_each(visit);
        }
        let gated =
            names.filter_map(|name| self.by_attribute.get(name)).flat_map(|users| &users.gated);
        gated.chain(&self.ungated).try_for_each(|id| visit(&self.groves[*id]))
    }

    /// At least the groves whose cases require all of `names`.
    pub(super) fn requiring(&self, names: &[&Text]) -> Vec<&Grove> {
        let none = BTreeSet::new();
        let users = |name: &&Text| self.by_attribute.get(*name).map_or(&none, |users| &users.all);
        match names.iter().map(users).min_by_key(|users| users.len()) {
            Some(fewest) => fewest.union(&self.partial).map(|id| &self.groves[*id]).collect(),
            None => self.all().collect(),
        }
    }

    #[inline]
    pub(super) fn all(&self) -> impl Iterator<Item = &Grove> {
        self.groves.iter().map(|(_, grove)| grove)
    }

    fn plant(&mut self, shape: &Shape) -> usize {
        let id =
            self.groves.insert(Grove { shape: shape.clone(), tree: Tree::new(shape.axes.len()) });
        self.by_shape.insert(shape.clone(), id);
        if shape.fit == Fit::Partial {
            self.partial.insert(id);
        }
        for name in shape.required() {
            self.by_attribute.entry(name.clone()).or_default().all.insert(id);
        }
        // An attribute that few shapes ask for is likely one that few items have.
        let gate = shape.required().min_by_key(|name| self.by_attribute[*name].all.len());
        if let Some(users) = gate.and_then(|name| self.by_attribute.get_mut(name)) {
            users.gated.push(id);
        } else {
            self.ungated.insert(id);
        }
        id
    }

    fn fell(&mut self, id: usize) {
        let Grove { shape, .. } = self.groves.remove(id);
        self.by_shape.remove(&shape);
        self.ungated.remove(&id);
        self.partial.remove(&id);
        for name in shape.required() {
            let Some(users) = self.by_attribute.get_mut(name) else { continue };
            users.all.remove(&id);
            users.gated.retain(|gated| *gated != id);
            if users.all.is_empty() {
                self.by_attribute.remove(name);
            }
        }
    }
}
