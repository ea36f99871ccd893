//! One order over all values: absent, then booleans, numbers, strings and lists.
//!
//! Every point has a next one, so `x > 5` can be written as `x >= next(5)`. That leaves each set of
//! values exactly one spelling, which is what makes covering exact.

use std::cmp::Ordering;

use super::Text;
use crate::value::Raw;

/// Up to this size, every integer is also a float.
const EXACT_INTEGERS: u64 = 1 << 53;
const SIGN_BIT: u64 = 1 << 63;

/// A place in the order of values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Point<S = Text> {
    Absent,
    Bool(bool),
    /// An integer or a float; equal numbers are the same point.
    Number {
        /// The greatest float that is not above the number, as bits that sort as floats do.
        floor: u64,
        /// How far a large integer is above that float.
        excess: u16,
    },
    String(S),
    /// All lists share a point, since they compare with nothing.
    List,
    /// Past every value.
    End,
}

/// A point that borrows its string, from an item as a rule.
pub(crate) type PointRef<'a> = Point<&'a [u8]>;

impl<S> Point<S> {
    /// Orders points by type. All numbers have one rank, and so do all strings.
    #[inline(always)]
    fn rank(&self) -> u8 {
        match self {
            Self::Absent => 0,
            Self::Bool(value) => 1 + u8::from(*value),
            Self::Number { .. } => 3,
            Self::String(_) => 4,
            Self::List => 5,
            Self::End => 6,
        }
    }

    #[inline]
    pub(crate) fn float(value: f64) -> Self {
        Self::Number { floor: sortable(value), excess: 0 }
    }

    #[inline]
    pub(crate) fn integer(value: i64) -> Self {
        let nearest = value as f64;
        if value.unsigned_abs() <= EXACT_INTEGERS {
            return Self::float(nearest);
        }
        let floor = if nearest as i128 > value.into() { nearest.next_down() } else { nearest };
        Self::Number { floor: sortable(floor), excess: (value - floor as i64) as u16 }
    }
}

impl<'a> PointRef<'a> {
    #[inline]
    pub(crate) fn of(value: Option<Raw<'a>>) -> Self {
        match value {
            None => Self::Absent,
            Some(Raw::Bool(value)) => Self::Bool(value),
            Some(Raw::Int(value)) => Self::integer(value),
            Some(Raw::Float(value)) => Self::float(value),
            Some(Raw::String(text)) => Self::String(text),
            Some(Raw::List(_)) => Self::List,
        }
    }

    pub(crate) fn owned(self) -> Point {
        match self {
            Self::Absent => Point::Absent,
            Self::Bool(value) => Point::Bool(value),
            Self::Number { floor, excess } => Point::Number { floor, excess },
            Self::String(text) => Point::String(Text::new(text)),
            Self::List => Point::List,
            Self::End => Point::End,
        }
    }

    /// The order of two values as a filter sees it: `None` unless they are of one type that has one.
    pub(crate) fn compare_alike(self, other: Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Bool(_), Self::Bool(_))
            | (Self::Number { .. }, Self::Number { .. })
            | (Self::String(_), Self::String(_)) => Some(self.cmp(&other)),
            _ => None,
        }
    }
}

impl Point {
    #[inline]
    pub(crate) fn view(&self) -> PointRef<'_> {
        match *self {
            Self::Absent => Point::Absent,
            Self::Bool(value) => Point::Bool(value),
            Self::Number { floor, excess } => Point::Number { floor, excess },
            Self::String(ref text) => Point::String(text.as_bytes()),
            Self::List => Point::List,
            Self::End => Point::End,
        }
    }

    /// Whether this point comes after `value`. Matching spends most of its time here.
    #[inline(always)]
    pub(crate) fn is_after(&self, value: &PointRef<'_>) -> bool {
        match (self, value) {
            (Self::Number { floor, excess }, Point::Number { floor: other, excess: beyond }) => {
                (floor, excess) > (other, beyond)
            }
            (Self::String(text), Point::String(other)) => text.is_after(other),
            _ => self.rank() > value.rank(),
        }
    }

    /// The greatest float that is not above the point, if that is a number.
    pub(crate) fn as_float(&self) -> Option<f64> {
        if let Self::Number { floor, .. } = self { Some(from_sortable(*floor)) } else { None }
    }

    /// The least point after this one.
    pub(crate) fn next(&self) -> Self {
        match *self {
            Self::Absent => Self::Bool(false),
            Self::Bool(false) => Self::Bool(true),
            Self::Bool(true) => Self::float(f64::MIN),
            Self::Number { floor, excess } => next_number(from_sortable(floor), excess),
            Self::String(ref text) => Self::String(Text::new([text.as_bytes(), &[0]].concat())),
            Self::List | Self::End => Self::End,
        }
    }

    /// The least point after every string that starts with `prefix`.
    pub(crate) fn after_prefix(prefix: &str) -> Self {
        let mut text = prefix.to_owned();
        while let Some(last) = text.pop() {
            if let Some(next) = (last..=char::MAX).nth(1) {
                text.push(next);
                return Self::String(Text::new(text));
            }
        }
        Self::List
    }

    pub(crate) fn weight(&self) -> usize {
        if let Self::String(text) = self { text.weight() } else { 0 }
    }
}

fn next_number(floor: f64, excess: u16) -> Point {
    let above = floor.next_up();
    let integers_are_denser = above - floor > 1.0;
    let integer = i64::try_from((floor as i128).saturating_add(i128::from(excess) + 1));
    match integer {
        Ok(integer) if integers_are_denser => Point::integer(integer),
        _ if above.is_finite() => Point::float(above),
        _ => Point::String(Text::new("")),
    }
}

#[inline]
fn sortable(value: f64) -> u64 {
    // Adding zero turns -0.0 into 0.0.
    let bits = (value + 0.0).to_bits();
    if bits & SIGN_BIT == 0 { bits | SIGN_BIT } else { !bits }
}

fn from_sortable(bits: u64) -> f64 {
    f64::from_bits(if bits & SIGN_BIT == 0 { !bits } else { bits & !SIGN_BIT })
}
