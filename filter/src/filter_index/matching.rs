//! Finds the filters that match an item: those with a box in which the item lies.

use std::hash::Hash;
use std::ops::ControlFlow::{self, Break, Continue};

use smallvec::SmallVec;

use super::FilterIndex;
use super::forest::Grove;
use super::shape::{Axis, Fit, MOST_AXES, Shape};
use super::tree::Posting;
use crate::AttributesRef;
use crate::domain::{Point, PointRef, Span};
use crate::value::Raw;

/// How many matches of filters with several rows fit on the stack, while repeats are weeded out.
const STACK_MATCHES: usize = 64;
/// How many list elements of an item fit on the stack.
const STACK_ELEMENTS: usize = 16;

impl<K: Copy + Eq + Hash> FilterIndex<K> {
    /// Appends to `found` the key of each filter that matches, once each.
    pub fn matching(&self, attributes: AttributesRef<'_>, found: &mut Vec<K>) {
        let mut may_repeat = SmallVec::<[u32; STACK_MATCHES]>::new();
        let _: ControlFlow<()> = self.for_each_match(attributes, |shape, slot| {
            if shape.is_alone {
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
        self.for_each_match(attributes, |_, _| Break(())).is_break()
    }

    /// Visits the slot of each case that the item meets.
    #[inline]
    fn for_each_match(
        &self,
        attributes: AttributesRef<'_>,
        mut visit: impl FnMut(&Shape, u32) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let names = attributes.entries().map(|(name, _)| name);
        self.forest.satisfied_by(names, |Grove { shape, tree }| {
            let mut confirm = |_: &[Span], posting: Posting| {
                let meets = shape.fit == Fit::Exact || self.case_of(posting).holds(attributes);
                if meets { visit(shape, posting.slot) } else { Continue(()) }
            };
            let mut values = [Point::Absent; MOST_AXES];
            let mut has_tests = false;
            for (axis, value) in shape.axes.iter().zip(&mut values) {
                let Some(name) = axis.attribute() else {
                    has_tests = true;
                    continue;
                };
                *value = Point::of(attributes.raw(name.as_bytes()));
                if matches!((axis, value), (Axis::Required(_), Point::Absent)) {
                    return Continue(());
                }
            }
            if has_tests {
                let reading = Reading::of(attributes, &shape.axes, &values);
                return tree.search(&|spans| reading.lies_in(spans), &mut confirm);
            }
            // Backwards, since among sorted neighbours the last axis differs most.
            let lies_in = |spans: &[Span]| {
                spans.iter().zip(&values).rev().all(|(span, value)| span.contains(value))
            };
            tree.search(&lies_in, &mut confirm)
        })
    }
}

/// An item along axes that are not all plain values.
struct Reading<'a> {
    axes: &'a [Axis],
    values: &'a [PointRef<'a>],
    /// The elements of its lists, each with the position of the axis. Sorted.
    elements: SmallVec<[(usize, PointRef<'a>); STACK_ELEMENTS]>,
}

impl<'a> Reading<'a> {
    fn of(attributes: AttributesRef<'a>, axes: &'a [Axis], values: &'a [PointRef<'a>]) -> Self {
        let mut elements = SmallVec::new();
        for (position, axis) in axes.iter().enumerate() {
            if let Axis::Element(name) = axis
                && let Some(Raw::List(list)) = attributes.raw(name.as_bytes())
            {
                elements.extend(list.map(|element| (position, Point::of(Some(element)))));
            }
        }
        elements.sort_unstable();
        Self { axes, values, elements }
    }

    fn lies_in(&self, spans: &[Span]) -> bool {
        self.axes.iter().zip(spans).enumerate().all(|(position, (axis, span))| match axis {
            Axis::Required(_) | Axis::Optional(_) => span.contains(&self.values[position]),
            Axis::Element(_) => {
                let start = (position, span.start.view());
                let next = self.elements.get(self.elements.partition_point(|other| *other < start));
                next.is_some_and(|(axis, element)| *axis == position && span.contains(element))
            }
            Axis::Predicate => true,
        })
    }
}
