//! When two moving nodes are within range of each other.

use std::array;
use std::ops::Range;

use super::tracks::{Leg, Point};

/// The spans of time in which the two are at most `range` metres apart, in order.
pub(super) fn within(range: f64, mut one: &[Leg], mut other: &[Leg]) -> Vec<Range<f64>> {
    let mut spans = Vec::<Range<f64>>::new();
    while let ([first, ..], [second, ..]) = (one, other) {
        match (within_legs(range, first, second), spans.last_mut()) {
            (Some(span), Some(last)) if span.start <= last.end => last.end = span.end,
            (span, _) => spans.extend(span),
        }
        if first.during.end <= second.during.end {
            one = &one[1..];
        } else {
            other = &other[1..];
        }
    }
    spans
}

/// Solves |offset + velocity · t| ≤ range, which is a quadratic in t.
fn within_legs(range: f64, one: &Leg, other: &Leg) -> Option<Range<f64>> {
    let start = one.during.start.max(other.during.start);
    let end = one.during.end.min(other.during.end);
    if start >= end {
        return None;
    }
    let minus =
        |left: Point, right: Point| -> Point { array::from_fn(|axis| left[axis] - right[axis]) };
    let dot = |left: Point, right: Point| (0..3).map(|axis| left[axis] * right[axis]).sum::<f64>();
    let offset = minus(one.position(start), other.position(start));
    let velocity = minus(one.velocity, other.velocity);
    let (a, half_b, c) =
        (dot(velocity, velocity), dot(offset, velocity), dot(offset, offset) - range * range);
    if a == 0.0 {
        return (c <= 0.0).then_some(start..end);
    }
    let discriminant = half_b * half_b - a * c;
    if discriminant < 0.0 {
        return None;
    }
    let [enters, leaves] =
        [-1.0, 1.0].map(|sign| start + (sign * discriminant.sqrt() - half_b) / a);
    Some(enters.max(start)..leaves.min(end)).filter(|span| !span.is_empty())
}
