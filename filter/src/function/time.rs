//! Times as seconds since 1970.

use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::domain::{Point, Span, Text};

const DAY_SECONDS: f64 = 86_400.0;

/// Reads an RFC 3339 time, or a date alone as its start in UTC.
pub(crate) fn parse(text: &str) -> Option<f64> {
    let time = match text.len() {
        10 => OffsetDateTime::parse(&format!("{text}T00:00:00Z"), &Rfc3339),
        _ => OffsetDateTime::parse(text, &Rfc3339),
    };
    time.ok().map(|time| seconds(time.unix_timestamp(), time.nanosecond()))
}

/// Whether a number can be meant as seconds. One after the year 9999 is likelier to count milliseconds or less.
pub(crate) fn is_seconds(number: f64) -> bool {
    number < 253_402_300_800.0
}

/// The same number as `parse` gives for the same time.
pub(crate) fn from_micros(micros: u64) -> f64 {
    seconds((micros / 1_000_000) as i64, (micros % 1_000_000) as u32 * 1000)
}

fn seconds(whole: i64, nanoseconds: u32) -> f64 {
    whole as f64 + f64::from(nanoseconds) / 1e9
}

/// A range of strings that includes every RFC 3339 text of a time in `span`. Such a text begins with its local date, which is
/// within a day of the date in UTC.
pub(crate) fn texts_within(span: &Span) -> Span {
    let date = |seconds: f64| {
        let date = OffsetDateTime::from_unix_timestamp(seconds as i64).ok()?.date();
        let text = format!("{:04}-{:02}-{:02}", date.year(), u8::from(date.month()), date.day());
        (date.year() >= 0).then(|| Point::String(Text::new(text)))
    };
    let all = Span::starting_with("");
    Span {
        start: span
            .start
            .as_float()
            .and_then(|start| date(start - DAY_SECONDS - 1.0))
            .unwrap_or(all.start),
        end: span
            .end
            .as_float()
            .and_then(|end| date(end + 2.0 * DAY_SECONDS + 1.0))
            .unwrap_or(all.end),
    }
}
