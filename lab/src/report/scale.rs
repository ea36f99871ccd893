//! An axis: its range, its ticks, and what they say.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};
use plotters::coord::types::RangedCoordf64;

use super::legend::letters;
use super::rounded;

/// About how many letters fit along the x axis.
const AXIS_LETTERS: f64 = 52.0;

/// The share of an axis that is left free at each end.
const PADDING: f64 = 0.04;

#[derive(Clone)]
pub(crate) struct Scale {
    pub label: String,
    range: Range<f64>,
    is_logarithmic: bool,
    ticks: Vec<(f64, String)>,
    /// What the ticks stand for, if their own labels were too long.
    pub key: Vec<String>,
}

impl Scale {
    /// From zero to a little beyond a value, with round ticks.
    pub fn up_to(label: String, most: f64, is_whole: bool) -> Self {
        let range = 0.0..if most > 0.0 { most * (1.0 + PADDING) } else { 1.0 };
        let ticks = RangedCoordf64::from(range.clone()).key_points(9usize).into_iter();
        let ticks = ticks.filter(|tick| !is_whole || (tick - tick.round()).abs() < 1e-9);
        let ticks = ticks.map(|tick| (tick, abbreviated(tick))).collect();
        Self { label, range, is_logarithmic: false, ticks, key: Vec::new() }
    }

    /// For values in seconds, from zero on, with ticks in a unit that suits them.
    pub fn time(most: f64) -> Self {
        let units = [("days", 86_400.0), ("h", 3_600.0), ("min", 60.0)];
        let (unit, seconds) =
            units.into_iter().find(|(_, seconds)| most > 5.0 * seconds).unwrap_or(("s", 1.0));
        let mut scale = Self::up_to(format!("Time ({unit})"), most / seconds, false);
        scale.range.end *= seconds;
        scale.ticks.iter_mut().for_each(|(at, _)| *at *= seconds);
        scale
    }

    /// For values between two. It is logarithmic if they are far apart.
    pub fn fitting(label: String, least: f64, most: f64) -> Self {
        if least <= 0.0 || most < 100.0 * least {
            return Self::up_to(label, most, false);
        }
        let powers = least.log10().floor() as i32..=most.log10().ceil() as i32;
        let ticks = powers.map(|power| 10_f64.powi(power)).map(|tick| (tick, abbreviated(tick)));
        Self::through(label, ticks.collect(), true)
    }

    /// With a tick for each name, at 1, 2 and so on. Names that would collide become letters.
    pub fn categories(label: String, names: Vec<String>) -> Self {
        let room = AXIS_LETTERS / names.len() as f64;
        let fit = names.iter().all(|name| letters(name) as f64 + 1.0 <= room.min(14.0));
        let sign = |index: usize| match u8::try_from(index) {
            Ok(index) if names.len() <= 26 => char::from(b'A' + index).to_string(),
            _ => (index + 1).to_string(),
        };
        let ticks = names.iter().enumerate().map(|(index, name)| {
            (index as f64 + 1.0, if fit { name.clone() } else { sign(index) })
        });
        let key = names
            .iter()
            .enumerate()
            .filter(|_| !fit)
            .map(|(index, name)| format!("{}: {name}", sign(index)));
        Self { key: key.collect(), ..Self::through(label, ticks.collect(), false) }
    }

    /// With these ticks, in ascending order, less any that would crowd the one before.
    pub fn through(label: String, ticks: Vec<(f64, String)>, is_logarithmic: bool) -> Self {
        let label = if is_logarithmic { format!("{label}, log scale") } else { label };
        let mut scale =
            Self { label, range: 0.0..1.0, is_logarithmic, ticks: Vec::new(), key: Vec::new() };
        let [low, high] = [ticks.first(), ticks.last()]
            .map(|tick| tick.map_or(1.0, |(at, _)| scale.transform(*at)));
        let last_half =
            ticks.last().map_or(0.0, |(_, text)| letters(text).min(14) as f64 / 2.0 / AXIS_LETTERS);
        let padding = if high > low { (high - low) * PADDING.max(last_half) } else { 0.5 };
        let inverse = |at: f64| if is_logarithmic { at.exp() } else { at };
        scale.range = inverse(low - padding)..inverse(high + padding);
        for tick in ticks {
            let is_clear_of = |last: &(f64, String)| {
                let needed = (letters(&last.1) + letters(&tick.1)) as f64 / 2.0 + 0.5;
                (scale.share(tick.0) - scale.share(last.0)) * AXIS_LETTERS >= needed
            };
            if scale.ticks.last().is_none_or(is_clear_of) {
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

/// A tick's number, with `k`, `M` or `G` in place of many zeros.
fn abbreviated(value: f64) -> String {
    let sizes = [(1e9, 1e9, "G"), (1e6, 1e6, "M"), (1e4, 1e3, "k")];
    match sizes.into_iter().find(|(least, ..)| value >= *least) {
        Some((_, size, letter)) => rounded(value / size) + letter,
        None => rounded(value),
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
