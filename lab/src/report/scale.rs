//! An axis: its range, its ticks, and what they say.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};
use plotters::coord::types::RangedCoordf64;

/// The share of an axis that two labels must be apart, and that is left free at each end.
const LEAST_SPACING: f64 = 0.07;
const PADDING: f64 = 0.04;

#[derive(Clone)]
pub(crate) struct Scale {
    pub label: String,
    range: Range<f64>,
    is_logarithmic: bool,
    ticks: Vec<(f64, String)>,
}

impl Scale {
    /// From zero to a little beyond a value, with round ticks.
    pub fn up_to(label: String, most: f64, is_whole: bool) -> Self {
        let range = 0.0..if most > 0.0 { most * (1.0 + PADDING) } else { 1.0 };
        let ticks = RangedCoordf64::from(range.clone()).key_points(9usize).into_iter();
        let ticks = ticks.filter(|tick| !is_whole || (tick - tick.round()).abs() < 1e-9);
        let ticks = ticks.map(|tick| (tick, super::rounded(tick))).collect();
        Self { label, range, is_logarithmic: false, ticks }
    }

    /// With these ticks, in ascending order, less any that would crowd the one before.
    pub fn through(label: String, ticks: Vec<(f64, String)>, is_logarithmic: bool) -> Self {
        let mut scale = Self { label, range: 0.0..1.0, is_logarithmic, ticks: Vec::new() };
        let [low, high] = [ticks.first(), ticks.last()]
            .map(|tick| tick.map_or(1.0, |(at, _)| scale.transform(*at)));
        let padding = if high > low { (high - low) * PADDING } else { 0.5 };
        let inverse = |at: f64| if is_logarithmic { at.exp() } else { at };
        scale.range = inverse(low - padding)..inverse(high + padding);
        for tick in ticks {
            if scale
                .ticks
                .last()
                .is_none_or(|last| scale.share(tick.0) - scale.share(last.0) >= LEAST_SPACING)
            {
                scale.ticks.push(tick);
            }
        }
        scale
    }

    fn transform(&self, value: f64) -> f64 {
        if self.is_logarithmic { value.ln() } else { value }
    }

    /// How far along the axis a value is, from 0 to 1.
    pub fn share(&self, value: f64) -> f64 {
        let start = self.transform(self.range.start);
        (self.transform(value) - start) / (self.transform(self.range.end) - start)
    }
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        from + (f64::from(to - from) * self.share(*value).clamp(0.0, 1.0)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        let ticks = self.ticks.iter().map(|(at, _)| *at);
        ticks.filter(|_| !hint.weight().allow_light_points()).collect()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Scale {
    fn format_ext(&self, value: &f64) -> String {
        let tick = self.ticks.iter().find(|(at, _)| at == value);
        tick.map(|(_, text)| super::printable(text)).unwrap_or_default()
    }
}
