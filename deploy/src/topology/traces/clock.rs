//! Times, as traces write them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use crate::topology::error::{TopologyErrorKind, excerpt};
use crate::topology::formats::invalid;

/// A time of this many seconds or more, which is over three years, is taken for a Unix time.
pub(super) const EARLIEST_CALENDAR_TIME: f64 = 1e8;

/// Reads seconds, a Unix time in any usual unit, an ISO 8601 time, `20260301100000`, or the time of a web log.
/// A time without a zone is taken as UTC.
pub(super) fn seconds(text: &str) -> Option<f64> {
    // As Unix times in milliseconds, these would be in 1976 or after 2500.
    if matches!(text.len(), 12 | 14)
        && text.starts_with("20")
        && let Ok(time) = DateTime::strptime("%Y%m%d%H%M%S", format!("{text:0<14}"))
    {
        return Some(TimeZone::UTC.to_timestamp(time).ok()?.as_second() as f64);
    }
    if let Ok(mut number) = text.replace(',', ".").parse::<f64>() {
        if !(0.0..1e20).contains(&number) {
            return None;
        }
        // In seconds this would be after the year 5000, so the unit is smaller.
        while number >= 1e11 {
            number /= 1000.0;
        }
        return Some(number);
    }
    let in_utc = |time: DateTime| TimeZone::UTC.to_timestamp(time);
    let time = (text.parse::<Timestamp>())
        .or_else(|_| text.parse().and_then(in_utc))
        .or_else(|_| Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", text));
    Some(time.ok()?.as_microsecond() as f64 / 1e6).filter(|&seconds| seconds >= 0.0)
}

/// Like [`seconds`], with an error for a file of this format.
pub(super) fn read(text: &str, format: &'static str) -> Result<f64, TopologyErrorKind> {
    seconds(text).ok_or_else(|| {
        let cause = "is not a time; give seconds from 0 up, or a time such as 2026-03-01T10:00:00Z";
        invalid(format, format!("{:?} {cause}", excerpt(text)))
    })
}

/// The time in a trace at which a run starts: the first, if they are calendar times, and else 0.
pub(super) fn origin(times: impl Iterator<Item = f64>) -> f64 {
    times.reduce(f64::min).filter(|&first| first >= EARLIEST_CALENDAR_TIME).unwrap_or(0.0)
}
