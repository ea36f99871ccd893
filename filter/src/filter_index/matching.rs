//! Finds the filters that match an item: those with a box in which the item lies.

use std::hash::Hash;
use std::ops::ControlFlow::{self, Break, Continue};

use smallvec::SmallVec;

use super::FilterIndex;
use super::forest::ShapeTree;
use super::names::NameId;
use super::parts::Parts;
use super::shape::{Axis, Fit, MOST_AXES, Shape};
use super::tree::Posting;
use crate::AttributesRef;
use crate::domain::{Point, Probe, Span};

/// Up to this many cases, asking each filter is quicker than searching.
const FEW_CASES: usize = 4;
/// How many matches of filters with several rows fit on the stack, while repeats are weeded out.
const STACK_MATCHES: usize = 64;
/// How many values of an item fit on the stack. Only those that some filter reads count.
const STACK_VALUES: usize = 16;

impl<K: Copy + Eq + Hash> FilterIndex<K> {
    /// Appends to `found` the key of each filter that matches, once each.
    pub fn matching(&self, attributes: AttributesRef<'_>, found: &mut Vec<K>) {
        if self.is_tiny() {
            let matches = self.iter().filter(|(_, filter)| filter.matches(attributes));
            return matches.for_each(|(key, _)| found.push(key));
        }
        let mut may_repeat = SmallVec::<[u32; STACK_MATCHES]>::new();
        let _: ControlFlow<()> = self.for_each_match(attributes, |shape, slot| {
            if shape.is_only_row {
                found.push(self.key_in(slot));
            } else {
                may_repeat.push(slot);
            }
            Continue(())
        });
        if !may_repeat.is_empty() {
            may_repeat.sort_unstable();
            found.extend(may_repeat.chunk_by(u32::eq).map(|same| self.key_in(same[0])));
        }
    }

    /// Whether any filter matches. It stops at the first.
    pub fn any_matching(&self, attributes: AttributesRef<'_>) -> bool {
        if self.is_tiny() {
            return self.iter().any(|(_, filter)| filter.matches(attributes));
        }
        self.for_each_match(attributes, |_, _| Break(())).is_break()
    }

    /// Whether asking each filter in turn is quicker than a search.
    #[inline]
    pub fn is_tiny(&self) -> bool {
        // The capacity counts too, since walking a slab also steps over its vacant places.
        self.cases.max(self.filters.capacity()) <= FEW_CASES
    }

    /// Visits the slot of each case that the item meets.
    #[inline]
    fn for_each_match(
        &self,
        attributes: AttributesRef<'_>,
        mut visit: impl FnMut(&Shape, u32) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut values = SmallVec::<[(NameId, Probe<'_>); STACK_VALUES]>::new();
        let mut entries = attributes.entries();
        while values.len() < self.forest.attribute_count()
            && let Some((name, value)) = entries.next()
        {
            if let Some(id) = self.forest.id_of(name) {
                values.push((id, Probe::new(Point::of(Some(value)))));
            }
        }
        let values = values.as_slice();
        self.forest.satisfied_by(values.iter().map(|(id, _)| *id), |shape_tree| {
            search(shape_tree, attributes, values, &mut |_, posting| {
                let meets =
                    shape_tree.shape.fit == Fit::Exact || self.case_of(posting).holds(attributes);
                if meets { visit(&shape_tree.shape, posting.slot) } else { Continue(()) }
            })
        })
    }
}

/// Visits the rows of a tree in which an item lies.
#[inline]
fn search(
    shape_tree: &ShapeTree,
    attributes: AttributesRef<'_>,
    values: &[(NameId, Probe<'_>)],
    visit: &mut impl FnMut(&[Span], Posting) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let mut probes = [&Probe::ABSENT; MOST_AXES];
    let mut has_tests = false;
    for ((axis, name), probe) in
        shape_tree.shape.axes.iter().zip(&shape_tree.attributes).zip(&mut probes)
    {
        match values.iter().find(|(id, _)| Some(*id) == *name) {
            Some((_, value)) => *probe = value,
            None if matches!(axis, Axis::Required(_)) => return Continue(()),
            None => has_tests |= name.is_none(),
        }
    }
    if has_tests {
        return search_with_tests(shape_tree, attributes, &probes, visit);
    }
    // Backwards, since among sorted neighbours the last axis differs most.
    let lies_in =
        |spans: &[Span]| spans.iter().zip(&probes).rev().all(|(span, probe)| probe.lies_in(span));
    shape_tree.tree.search(&lies_in, visit)
}

/// The rest of `search`, for a shape with axes that are not plain values. It is a separate function
/// to keep the usual search small.
#[inline(never)]
fn search_with_tests(
    shape_tree: &ShapeTree,
    attributes: AttributesRef<'_>,
    probes: &[&Probe<'_>],
    visit: &mut impl FnMut(&[Span], Posting) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let mut parts = Parts::default();
    parts.gather(attributes, shape_tree);
    let lies_in = |spans: &[Span]| {
        let mut sides = spans.iter().zip(&shape_tree.attributes).zip(probes).enumerate();
        sides.all(|(axis, ((span, name), probe))| match name {
            Some(_) => probe.lies_in(span),
            None => parts.may_lie_in(axis, span),
        })
    };
    shape_tree.tree.search(&lies_in, visit)
}
