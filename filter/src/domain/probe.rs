//! An item's value, made ready to be compared with many spans.

use super::text::head;
use super::{Point, PointRef, Span};

#[derive(Clone, Copy)]
pub(crate) struct Probe<'a> {
    point: PointRef<'a>,
    /// The start of a string as a number, which settles most comparisons without a call.
    head: u64,
}

impl<'a> Probe<'a> {
    pub(crate) const ABSENT: Self = Self { point: Point::Absent, head: 0 };

    #[inline]
    pub(crate) fn new(point: PointRef<'a>) -> Self {
        Self { point, head: if let Point::String(text) = point { head(text) } else { 0 } }
    }

    #[inline]
    pub(crate) fn lies_in(&self, span: &Span) -> bool {
        !self.is_before(&span.start) && self.is_before(&span.end)
    }

    #[inline]
    fn is_before(&self, bound: &Point) -> bool {
        match (bound, self.point) {
            (Point::String(text), Point::String(_)) if text.head() != self.head => {
                self.head < text.head()
            }
            _ => bound.is_after(&self.point),
        }
    }
}
