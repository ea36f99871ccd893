//! A tree for each shape in use, and the ways to find the trees that a question concerns.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use foldhash::HashMap;
use slab::Slab;

use super::names::{NameId, Names};
use super::shape::{Axis, Fit, Layout, Shape};
use super::tree::{Posting, Tree};
use crate::domain::Text;

/// The hash maps here are only looked up, never walked, so no order depends on their seeds.
#[derive(Default)]
pub(super) struct Forest {
    groves: Slab<Grove>,
    by_shape: HashMap<Shape, usize>,
    names: Names<Users>,
    /// The groves that require no attribute.
    ungated: Vec<usize>,
    /// The groves whose cases may require more than their shape shows.
    partial: BTreeSet<usize>,
}

/// The cases of one shape.
pub(super) struct Grove {
    pub(super) shape: Shape,
    pub(super) tree: Tree,
    pub(super) rows: usize,
    /// For each axis, the attribute whose value it is.
    pub(super) attributes: Box<[Option<NameId>]>,
}

impl Grove {
    fn required(&self) -> impl Iterator<Item = NameId> {
        let axes = self.shape.axes.iter().zip(&self.attributes);
        axes.filter_map(|(axis, name)| name.filter(|_| matches!(axis, Axis::Required(_))))
    }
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
        let grove = &mut self.groves[id];
        layout.for_each_row(|spans| grove.tree.insert(spans, posting));
        grove.rows += layout.rows();
    }

    pub(super) fn remove(&mut self, layout: &Layout, posting: Posting) {
        let id = self.by_shape[&layout.shape];
        let grove = &mut self.groves[id];
        layout.for_each_row(|spans| grove.tree.remove(spans, posting));
        grove.rows -= layout.rows();
        if grove.rows == 0 {
            self.fell(id);
        }
    }

    /// The number of an attribute, if its value is an axis of any grove.
    #[inline]
    pub(super) fn id_of(&self, name: &[u8]) -> Option<NameId> {
        self.names.find(name)
    }

    /// How many attributes have a number.
    #[inline]
    pub(super) fn attribute_count(&self) -> usize {
        self.names.len()
    }

    /// Visits, once each, at least the groves that require no attributes but `names`.
    #[inline]
    pub(super) fn satisfied_by<B>(
        &self,
        names: impl Iterator<Item = NameId>,
        mut visit: impl FnMut(&Grove) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let gated = names.map(|name| &self.names[name].gated);
        for ids in gated.chain([&self.ungated]) {
            for id in ids {
                visit(&self.groves[*id])?;
            }
        }
        ControlFlow::Continue(())
    }

    /// At least the groves whose cases require all of `names`.
    pub(super) fn requiring(&self, names: &[&Text]) -> Vec<&Grove> {
        let none = BTreeSet::new();
        let users =
            |name: &&Text| self.id_of(name.as_bytes()).map_or(&none, |id| &self.names[id].all);
        match names.iter().map(users).min_by_key(|users| users.len()) {
            Some(fewest) => fewest.union(&self.partial).map(|id| &self.groves[*id]).collect(),
            None => self.all().collect(),
        }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Grove> {
        self.groves.iter().map(|(_, grove)| grove)
    }

    fn plant(&mut self, shape: &Shape) -> usize {
        let attributes = shape.axes.iter().map(|axis| Some(self.names.hold(axis.attribute()?)));
        let (attributes, tree) = (attributes.collect(), Tree::new(shape.axes.len()));
        let id = self.groves.insert(Grove { shape: shape.clone(), tree, rows: 0, attributes });
        self.by_shape.insert(shape.clone(), id);
        if shape.fit == Fit::Partial {
            self.partial.insert(id);
        }
        for name in self.groves[id].required() {
            self.names[name].all.insert(id);
        }
        // An attribute that few shapes ask for is likely one that few items have.
        match self.groves[id].required().min_by_key(|name| self.names[*name].all.len()) {
            Some(gate) => self.names[gate].gated.push(id),
            None => self.ungated.push(id),
        }
        id
    }

    fn fell(&mut self, id: usize) {
        let grove = self.groves.remove(id);
        self.by_shape.remove(&grove.shape);
        self.partial.remove(&id);
        if grove.required().next().is_none() {
            self.ungated.retain(|other| *other != id);
        }
        for name in grove.required() {
            self.names[name].all.remove(&id);
            self.names[name].gated.retain(|other| *other != id);
        }
        grove.shape.axes.iter().flat_map(Axis::attribute).for_each(|name| self.names.release(name));
    }
}
