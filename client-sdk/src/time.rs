//! Reading the ends of a time range, as people write them.
//!
//! This module is plumbing between Eddy's own crates. It is not part of the SDK's API, and may
//! change in any release.

use std::time::{Duration, SystemTime};

use eddy_protocol::Timestamp;

const FORMS: &str = "expected a duration ago such as 10m, a date such as 2026-03-01, or a time \
    such as 2026-03-01T10:00:00Z or 2026-03-01T10:00:00+02:00";

/// Reads a duration before now, a date, or an RFC 3339 time. A date stands for its start in UTC.
pub fn parse_time(text: &str) -> Result<SystemTime, String> {
    let text = text.trim();
    if let Ok(age) = humantime::parse_duration(text.strip_suffix(" ago").unwrap_or(text)) {
        return Ok((Timestamp::now() - age).into());
    }
    let text = text.to_ascii_uppercase();
    let (date, rest) = text.split_at_checked("2026-03-01".len()).ok_or(FORMS)?;
    let clock =
        if rest.is_empty() { "00:00Z" } else { rest.strip_prefix(['T', ' ']).ok_or(FORMS)? };
    // A URL turns a plus sign that is not escaped into a space.
    let (clock, zone) = clock.split_at(clock.find(['Z', '+', '-', ' ']).unwrap_or(clock.len()));
    let seconds = if clock.len() == "10:00".len() { ":00" } else { "" };
    let local = humantime::parse_rfc3339(&format!("{date}T{clock}{seconds}Z"));
    let local = Timestamp::from(local.map_err(|error| match error {
        humantime::TimestampError::OutOfRange => "there is no such date or time from 1970 on",
        _ => FORMS,
    })?);
    Ok(SystemTime::from(match zone.trim_start() {
        "" => return Err("the time has no zone; add Z for UTC, or an offset such as +02:00".into()),
        "Z" => local,
        zone => match zone.strip_prefix('-') {
            Some(behind) => local + parse_offset(behind).ok_or(FORMS)?,
            None => local - parse_offset(zone.strip_prefix('+').unwrap_or(zone)).ok_or(FORMS)?,
        },
    }))
}

/// Reads `02:00`, `0200` or `02`.
fn parse_offset(text: &str) -> Option<Duration> {
    let (hours, rest) = text.split_at_checked(2)?;
    let minutes = if rest.is_empty() { "00" } else { rest.strip_prefix(':').unwrap_or(rest) };
    let number = |digits: &str, limit| {
        let is_two_digits = digits.len() == 2 && digits.bytes().all(|byte| byte.is_ascii_digit());
        digits.parse::<u64>().ok().filter(|&number| is_two_digits && number < limit)
    };
    Some(Duration::from_secs(60 * (60 * number(hours, 24)? + number(minutes, 60)?)))
}

/// Checks that a range does not end before it begins.
pub fn check_range(since: Option<SystemTime>, until: Option<SystemTime>) -> Result<(), String> {
    match since.zip(until).filter(|(since, until)| since > until) {
        None => Ok(()),
        Some((since, until)) => Err(format!(
            "since ({}) is after until ({}), so nothing can match",
            humantime::format_rfc3339_millis(since),
            humantime::format_rfc3339_millis(until)
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_and_times_are_read_in_their_zones() {
        let cases = [
            ("2026-03-01", "2026-03-01T00:00:00.000Z"),
            (" 2026-03-01t10:00:00.25z\n", "2026-03-01T10:00:00.250Z"),
            ("2026-03-01T01:00:00+02:00", "2026-02-28T23:00:00.000Z"),
            ("2026-03-01T01:00:00 02:00", "2026-02-28T23:00:00.000Z"),
            ("2026-03-01 10:00:00 -0330", "2026-03-01T13:30:00.000Z"),
            ("2026-03-01 10:00+01", "2026-03-01T09:00:00.000Z"),
            ("100years ago", "1970-01-01T00:00:00.000Z"),
        ];
        for (text, expected) in cases {
            let time = parse_time(text).unwrap();
            assert_eq!(humantime::format_rfc3339_millis(time).to_string(), expected, "{text}");
        }
    }

    #[test]
    fn what_is_unclear_or_impossible_is_refused_with_the_cause() {
        let cases = [
            ("2026-03-01T10:00:00", "no zone"),
            ("2026-02-30", "no such date"),
            ("2026-03-01T25:00:00Z", "no such date"),
            ("2026-03-01T10:00:00+24:00", "expected"),
            ("2026-03-01T10:00:00 CET", "expected"),
            ("01/02/2026", "expected"),
            ("2026-03-0é", "expected"),
            ("2026-03-01T10:00 é", "expected"),
            ("10", "expected"),
            ("", "expected"),
        ];
        for (text, words) in cases {
            let error = parse_time(text).unwrap_err();
            assert!(error.contains(words), "{text}: {error}");
        }
    }
}
