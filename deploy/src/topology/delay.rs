//! Delays, as files write them and as coordinates imply them.

use std::time::Duration;

use super::Place;
use super::error::{TopologyErrorKind, excerpt};

/// Far beyond any link on Earth, so more than this is a mistake of units or of columns.
const LONGEST: Duration = Duration::from_secs(60);
pub(super) const EARTH_RADIUS_KILOMETRES: f64 = 6371.0;
const FIBRE_KILOMETRES_PER_SECOND: f64 = 200_000.0;

/// Reads milliseconds, or a time with its unit.
pub(super) fn parse(text: &str) -> Result<Duration, TopologyErrorKind> {
    let of_milliseconds = |milliseconds: f64| {
        (milliseconds >= 0.0).then(|| Duration::from_nanos((milliseconds * 1e6).round() as u64))
    };
    let lower = text.to_lowercase();
    match number(lower.strip_suffix("ms").unwrap_or(&lower).trim_end()) {
        Some(milliseconds) => of_milliseconds(milliseconds),
        // Two words would be added up, which hides a stray column.
        None if lower.split_whitespace().count() > 2 => None,
        None => humantime::parse_duration(&lower).ok(),
    }
    .filter(|&delay| delay <= LONGEST)
    .ok_or_else(|| TopologyErrorKind::BadDelay(excerpt(text)))
}

/// Reads a number with a decimal point or comma. `1,500` could mean two things, and is refused.
pub(super) fn number(text: &str) -> Option<f64> {
    match text.split_once(',') {
        Some((whole, fraction)) if fraction.len() == 3 && whole != "0" => None,
        Some(_) => text.replace(',', ".").parse().ok(),
        None => text.parse().ok(),
    }
}

/// Whether an attribute or a column of this name holds delays, as `Latency (ms)` does.
pub(super) fn is_name(name: &str) -> bool {
    let letters = name.to_lowercase().replace(|letter: char| !letter.is_alphanumeric(), "");
    matches!(letters.as_str(), "delay" | "latency" | "delayms" | "latencyms")
}

/// In whole microseconds, so that the last bits of a platform's sines do not change a run.
pub(super) fn between(one: Place, other: Place) -> Duration {
    let seconds = kilometres_between(one, other) / FIBRE_KILOMETRES_PER_SECOND;
    Duration::from_micros((seconds * 1e6).round() as u64)
}

/// The length of the great circle, by the haversine formula.
pub(super) fn kilometres_between(one: Place, other: Place) -> f64 {
    let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
    let narrowing = one.latitude.to_radians().cos() * other.latitude.to_radians().cos();
    let of_angle = haversine(one.latitude - other.latitude)
        + narrowing * haversine(one.longitude - other.longitude);
    2.0 * EARTH_RADIUS_KILOMETRES * of_angle.clamp(0.0, 1.0).sqrt().asin()
}
