//! Where an item lies along the axes that look inside a value: at each element of a list, and at
//! each suffix of a string. A string contains a substring exactly if one of its suffixes starts
//! with it.

use smallvec::SmallVec;

use super::forest::{Derived, ShapeTree};
use super::shape::{Axis, MOST_AXES};
use crate::AttributesRef;
use crate::condition::{Pattern, array};
use crate::domain::{Point, PointRef, Span};
use crate::function::derived;
use crate::value::Raw;

/// How many parts fit on the stack.
const STACK_PARTS: usize = 64;

#[derive(Default)]
pub(super) struct Parts<'a> {
    /// Each with the position of its axis. Sorted.
    points: SmallVec<[(usize, PointRef<'a>); STACK_PARTS]>,
    /// Which axes have their points in `points`. Along the others, the item could lie anywhere.
    is_gathered: [bool; MOST_AXES],
}

impl<'a> Parts<'a> {
    pub(super) fn gather(
        &mut self,
        attributes: AttributesRef<'a>,
        derived: &'a Derived<'_>,
        shape_tree: &ShapeTree,
    ) {
        for (position, axis) in shape_tree.shape.axes.iter().enumerate() {
            let (Axis::Element(name) | Axis::Substring(name)) = axis else { continue };
            match (axis, attributes.raw(name.as_bytes())) {
                (Axis::Element(_), _) => {
                    self.is_gathered[position] = true;
                    array::any_value(attributes, name.as_bytes(), |element| {
                        self.points.push((position, Point::of(Some(element))));
                        false
                    });
                }
                (_, None)
                    if let Some((_, value)) = derived.iter().find(|(own, _)| *own == name) =>
                {
                    if let Raw::String(text) = value.raw() {
                        self.add(position, suffixes(text));
                    }
                }
                (_, None) if derived::is_derived(name.as_bytes()) => {}
                // Trying a few patterns is quicker than sorting the suffixes of a long string.
                (Axis::Substring(_), Some(Raw::String(text))) if text.len() > shape_tree.rows => {}
                (Axis::Substring(_), Some(Raw::String(text))) => self.add(position, suffixes(text)),
                _ => self.add(position, []),
            }
        }
        self.points.sort_unstable();
    }

    pub(super) fn may_lie_in(&self, axis: usize, span: &Span) -> bool {
        let start = (axis, span.start.view());
        let next = self.points.get(self.points.partition_point(|other| *other < start));
        !self.is_gathered[axis]
            || next.is_some_and(|(other, point)| *other == axis && span.end.is_after(point))
    }

    fn add(&mut self, axis: usize, points: impl IntoIterator<Item = PointRef<'a>>) {
        self.points.extend(points.into_iter().map(|point| (axis, point)));
        self.is_gathered[axis] = true;
    }
}

/// The suffixes of `text`. Each is cut to the longest substring that a pattern keeps, so that a
/// repetitive string is not slow to sort.
fn suffixes(text: &[u8]) -> impl Iterator<Item = PointRef<'_>> {
    let cut = |start: usize| &text[start..text.len().min(start + Pattern::MOST_SUBSTRING_BYTES)];
    (0..text.len()).map(cut).map(Point::String)
}
