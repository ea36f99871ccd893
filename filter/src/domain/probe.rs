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
    pub(crate) fn as_number(&self) -> Option<NumberProbe> {
        let Point::Number { floor, excess } = self.point else { return None };
        Some(NumberProbe(key(floor, excess)))
    }

    #[inline]
    pub(crate) fn lies_in(&self, span: &Span) -> bool {
        !self.is_before(&span.start) && self.is_before(&span.end)
    }

    #[inline]
    pub(crate) fn is_before(&self, bound: &Point) -> bool {
        match (bound, self.point) {
            (&Point::Number { floor, excess }, _) if let Some(number) = self.as_number() => {
                number.0 < key(floor, excess)
            }
            (Point::String(text), Point::String(_)) if text.head() != self.head => {
                self.head < text.head()
            }
            _ => bound.is_after(&self.point),
        }
    }
}

/// A probe of a number. Its comparisons take no branch that depends on the numbers.
#[derive(Clone, Copy)]
pub(crate) struct NumberProbe(u128);

impl NumberProbe {
    #[inline(always)]
    pub(crate) fn lies_in(self, span: &Span) -> bool {
        !self.is_before(&span.start) & self.is_before(&span.end)
    }

    #[inline(always)]
    fn is_before(self, bound: &Point) -> bool {
        match *bound {
            Point::Number { floor, excess } => self.0 < key(floor, excess),
            Point::Absent | Point::Bool(_) => false,
            Point::String(_) | Point::List | Point::End => true,
        }
    }
}

/// The parts of a [`Point::Number`] as one integer, which sorts as the numbers do.
#[inline(always)]
fn key(floor: u64, excess: u16) -> u128 {
    u128::from(floor) << 64 | u128::from(excess)
}
