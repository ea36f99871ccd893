//! A tree for each shape in use, and indexes for finding the trees that a search has to visit.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use foldhash::HashMap;
use slab::Slab;

use super::names::{NameId, Names};
use super::shape::{Axis, Fit, Layout, Shape};
use super::steps::Steps;
use super::tree::{Posting, Tree};
use crate::AttributesRef;
use crate::domain::Text;
use crate::function::{Evaluated, derived};

/// The names and values of an item's derived attributes.
pub(super) type Derived<'a> = [(&'a Text, Evaluated<'a>)];

/// The hash maps here are only looked up, never walked, so no order depends on their seeds.
#[derive(Default)]
pub(super) struct Forest {
    shape_trees: Slab<ShapeTree>,
    by_shape: HashMap<Shape, usize>,
    names: Names<RequiredBy>,
    /// Those of the names that are derived, under the names that they are derived from.
    derived: BTreeMap<Text, BTreeSet<Text>>,
    /// The trees that require no attribute, which every item has to search.
    unconditional: Vec<usize>,
    /// The trees whose cases may require more than their shape shows.
    partial: BTreeSet<usize>,
}

/// The cases of one shape.
pub(super) struct ShapeTree {
    pub(super) shape: Shape,
    pub(super) tree: Tree,
    pub(super) rows: usize,
    /// For each axis, the attribute whose value it is.
    pub(super) attributes: Box<[Option<NameId>]>,
    /// The attribute that it is keyed by, if it requires any, and its place in that list of trees.
    key: (Option<NameId>, usize),
}

impl ShapeTree {
    fn required(&self) -> impl Iterator<Item = NameId> {
        let axes = self.shape.axes.iter().zip(&self.attributes);
        axes.filter_map(|(axis, name)| name.filter(|_| matches!(axis, Axis::Required(_))))
    }
}

/// The trees that require one attribute.
#[derive(Default)]
struct RequiredBy {
    all: BTreeSet<usize>,
    /// The trees that are keyed by this attribute. Each tree is keyed by just one of its required
    /// attributes, so a search visits it once.
    keyed: Vec<usize>,
}

impl Forest {
    pub(super) fn insert(&mut self, layout: &Layout, posting: Posting) {
        let known = self.by_shape.get(&layout.shape).copied();
        let id = known.unwrap_or_else(|| self.add_tree(&layout.shape));
        let shape_tree = &mut self.shape_trees[id];
        layout.for_each_row(|spans| shape_tree.tree.insert(spans, posting));
        shape_tree.rows += layout.rows();
    }

    pub(super) fn remove(&mut self, layout: &Layout, posting: Posting) {
        let id = self.by_shape[&layout.shape];
        let shape_tree = &mut self.shape_trees[id];
        layout.for_each_row(|spans| shape_tree.tree.remove(spans, posting));
        shape_tree.rows -= layout.rows();
        if shape_tree.rows == 0 {
            self.remove_tree(id);
        }
    }

    /// The number of an attribute, if its value is an axis of any tree.
    #[inline]
    pub(super) fn id_of(&self, name: &[u8]) -> Option<NameId> {
        self.names.find(name)
    }

    #[inline]
    pub(super) fn has_derived(&self) -> bool {
        !self.derived.is_empty()
    }

    /// An item's values for the derived attributes that have numbers. Some are missing if `steps` run out.
    #[inline(never)]
    pub(super) fn derive<'a>(
        &'a self,
        attributes: AttributesRef<'a>,
        steps: &Steps,
    ) -> Vec<(&'a Text, Evaluated<'a>)> {
        let sources = attributes.entries().map(|(name, _)| name).chain([derived::PUBLISHED]);
        let names = sources.filter_map(|source| self.derived.get(source)).flatten();
        let names = names.take_while(|name| steps.take(derived::cost(name.as_bytes())));
        names.filter_map(|name| Some((name, derived::read(attributes, name.as_bytes())?))).collect()
    }

    /// How many attributes have a number.
    #[inline]
    pub(super) fn attribute_count(&self) -> usize {
        self.names.len()
    }

    /// Visits, once each, at least the trees that require no attributes but `names`.
    #[inline]
    pub(super) fn satisfied_by<B>(
        &self,
        names: impl Iterator<Item = NameId>,
        mut visit: impl FnMut(&ShapeTree) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let keyed = names.map(|name| &self.names[name].keyed);
        for ids in keyed.chain([&self.unconditional]) {
            for id in ids {
                visit(&self.shape_trees[*id])?;
            }
        }
        ControlFlow::Continue(())
    }

    /// At least the trees whose cases require all of `names`.
    pub(super) fn requiring(&self, names: &[&Text]) -> Box<dyn Iterator<Item = &ShapeTree> + '_> {
        static NONE: BTreeSet<usize> = BTreeSet::new();
        let required_by =
            |name: &&Text| self.id_of(name.as_bytes()).map_or(&NONE, |id| &self.names[id].all);
        match names.iter().map(required_by).min_by_key(|required_by| required_by.len()) {
            Some(fewest) => Box::new(fewest.union(&self.partial).map(|id| &self.shape_trees[*id])),
            None => Box::new(self.all()),
        }
    }

    fn keyed_by(&mut self, name: Option<NameId>) -> &mut Vec<usize> {
        name.map_or(&mut self.unconditional, |name| &mut self.names[name].keyed)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &ShapeTree> {
        self.shape_trees.iter().map(|(_, shape_tree)| shape_tree)
    }

    fn add_tree(&mut self, shape: &Shape) -> usize {
        let attributes = shape.axes.iter().map(|axis| Some(self.names.hold(axis.attribute()?)));
        let (attributes, tree) = (attributes.collect(), Tree::new(shape.axes.len()));
        let id = self.shape_trees.insert(ShapeTree {
            shape: shape.clone(),
            tree,
            rows: 0,
            attributes,
            key: (None, 0),
        });
        self.by_shape.insert(shape.clone(), id);
        for name in shape
            .axes
            .iter()
            .flat_map(Axis::attribute)
            .filter(|name| derived::is_derived(name.as_bytes()))
        {
            self.derived
                .entry(Text::new(derived::source(name.as_bytes())))
                .or_default()
                .insert(name.clone());
        }
        if shape.fit == Fit::Partial {
            self.partial.insert(id);
        }
        for name in self.shape_trees[id].required() {
            self.names[name].all.insert(id);
        }
        // An attribute that few shapes ask for is likely one that few items have.
        let name = self.shape_trees[id].required().min_by_key(|name| self.names[*name].all.len());
        self.shape_trees[id].key = (name, self.keyed_by(name).len());
        self.keyed_by(name).push(id);
        id
    }

    fn remove_tree(&mut self, id: usize) {
        let shape_tree = self.shape_trees.remove(id);
        self.by_shape.remove(&shape_tree.shape);
        self.partial.remove(&id);
        let (name, place) = shape_tree.key;
        self.keyed_by(name).swap_remove(place);
        if let Some(&moved) = self.keyed_by(name).get(place) {
            self.shape_trees[moved].key.1 = place;
        }
        for name in shape_tree.required() {
            self.names[name].all.remove(&id);
        }
        for name in shape_tree.shape.axes.iter().flat_map(Axis::attribute) {
            self.names.release(name);
            let source = derived::source(name.as_bytes());
            if self.id_of(name.as_bytes()).is_none()
                && let Some(names) = self.derived.get_mut(source)
                && names.remove(name)
                && names.is_empty()
            {
                self.derived.remove(source);
            }
        }
    }
}
