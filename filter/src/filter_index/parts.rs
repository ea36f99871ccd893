//! Where an item lies along the axes that look inside a value: at each element of a list, and at
//! each ending of a string. A string holds a piece exactly if one of its endings starts with it.

use smallvec::SmallVec;

use super::forest::Grove;
use super::shape::{Axis, MOST_AXES};
use crate::AttributesRef;
use crate::condition::Pattern;
use crate::domain::{Point, PointRef, Span};
use crate::value::Raw;

/// How many parts fit on the stack.
const STACK_PARTS: usize = 64;

#[derive(Default)]
pub(super) struct Parts<'a> {
    /// Each with the position of its axis. Sorted.
    points: SmallVec<[(usize, PointRef<'a>); STACK_PARTS]>,
    /// Along the other axes, the item could lie anywhere.
    is_gathered: [bool; MOST_AXES],
}

impl<'a> Parts<'a> {
    pub(super) fn gather(&mut self, attributes: AttributesRef<'a>, grove: &Grove) {
        for (position, axis) in grove.shape.axes.iter().enumerate() {
            let (Axis::Element(name) | Axis::Piece(name)) = axis else { continue };
            match (axis, attributes.raw(name.as_bytes())) {
                (Axis::Element(_), Some(Raw::List(elements))) => {
                    self.add(position, elements.map(|element| Point::of(Some(element))));
                }
                // Trying a few patterns is quicker than sorting the endings of a long string.
                (Axis::Piece(_), Some(Raw::String(text))) if text.len() > grove.rows => {}
                (Axis::Piece(_), Some(Raw::String(text))) => self.add(position, endings(text)),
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

/// Each is cut to the longest piece, so that a repetitive string is not slow to sort.
fn endings(text: &[u8]) -> impl Iterator<Item = PointRef<'_>> {
    let cut = |start: usize| &text[start..text.len().min(start + Pattern::MOST_PIECE_BYTES)];
    (0..text.len()).map(cut).map(Point::String)
}
