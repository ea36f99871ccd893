//! The colours and marks that tell a plot's series apart.

use plotters::prelude::*;

/// Okabe and Ito's colours, which the colour-blind can tell apart. Marks differ in shape too.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
const SHAPES: [&[(i32, i32)]; 5] = [
    &[(-2, -4), (2, -4), (4, -2), (4, 2), (2, 4), (-2, 4), (-4, 2), (-4, -2)],
    &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
    &[(0, -5), (5, 4), (-5, 4)],
    &[(0, -5), (5, 0), (0, 5), (-5, 0)],
    &[(0, 5), (5, -4), (-5, -4)],
];
pub(super) const SHADE: RGBColor = RGBColor(228, 228, 228);
pub(super) const EVENT: RGBColor = RGBColor(90, 90, 90);

pub(super) fn colour(style: usize) -> RGBColor {
    COLOURS[style % COLOURS.len()]
}

/// A series' mark, some pixels to the right of its point.
pub(super) fn mark(style: usize, shift: i32) -> Polygon<(i32, i32)> {
    let corners = SHAPES[style % SHAPES.len()].iter().map(|&(x, y)| (x + shift, y));
    Polygon::new(Vec::from_iter(corners), colour(style).filled())
}
