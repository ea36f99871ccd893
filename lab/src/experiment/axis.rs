//! Where a sweep's values lie on a plot's x axis.

use std::collections::BTreeSet;
use std::path::Path;

use eddy_broker::settings::{parse_duration, parse_size};
use eddy_deploy::internal::{parse_loss, parse_rate};

use super::Sweep;
use crate::report::Scale;

/// The sizes of some values, if they are all numbers, times, sizes, rates or losses.
pub(super) fn magnitudes(values: &[String]) -> Option<Vec<f64>> {
    let kinds: [fn(&str) -> Option<f64>; 5] = [
        |text| text.parse().ok().filter(|number: &f64| number.is_finite()),
        |text| Some(parse_duration(text).ok()?.as_secs_f64()),
        |text| Some(parse_size(text).ok()? as f64),
        |text| Some(parse_rate(text).ok()?? as f64),
        |text| parse_loss(text).ok(),
    ];
    kinds.iter().find_map(|read| values.iter().map(|value| read(value)).collect())
}

impl Sweep {
    /// Where each value lies, and the axis. Values without a size are evenly spaced.
    pub(super) fn axis(&self) -> (Vec<f64>, Scale) {
        let Some(xs) = magnitudes(&self.values) else {
            let xs = (1..).map(f64::from).take(self.values.len()).collect();
            return (xs, Scale::categories(self.label.clone(), self.short_values()));
        };
        let mut ticks = Vec::from_iter(xs.iter().copied().zip(self.values.clone()));
        ticks.sort_by(|a, b| a.0.total_cmp(&b.0));
        (xs, Scale::through(self.label.clone(), ticks, self.is_logarithmic))
    }

    /// The values without their folders, if that still tells them apart.
    fn short_values(&self) -> Vec<String> {
        let short = |value: &String| {
            Path::new(value).file_name().map_or(value.clone(), |name| name.display().to_string())
        };
        let names = Vec::from_iter(self.values.iter().map(short));
        if BTreeSet::from_iter(&names).len() == names.len() { names } else { self.values.clone() }
    }
}
