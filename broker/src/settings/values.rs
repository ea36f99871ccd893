//! Reading the kinds of value that settings and flags take. An error says what was expected.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;

/// A table in a list, such as one store or one user: its keys, with their values as text.
pub(super) type Fields = Vec<(String, String)>;

/// Reads a duration such as `500ms` or `10s`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text.trim())
        .map_err(|_| "expected a duration with its unit, such as 500ms, 10s or 1h".into())
}

/// Reads a size such as `64MiB`, in bytes.
pub fn parse_size(text: &str) -> Result<usize, String> {
    let bytes = text.trim().parse::<ByteSize>().ok().and_then(|size| size.0.try_into().ok());
    bytes.ok_or_else(|| "expected a size such as 4096, 256KiB or 64MiB".into())
}

/// Checks that an address has the shape `HOST:PORT`. The host is resolved only when it is used.
pub fn parse_address(text: &str) -> Result<String, String> {
    let text = text.trim();
    let is_host = |host: &str| match host.strip_prefix('[') {
        Some(bracketed) => bracketed.ends_with(']'),
        None => !host.is_empty() && !host.contains([':', '/']),
    };
    let is_plain = !text.contains(|c: char| c.is_whitespace() || c.is_control());
    match text.rsplit_once(':') {
        Some((host, port)) if is_plain && is_host(host) && port.parse::<u16>().is_ok() => {
            Ok(text.into())
        }
        _ => Err("expected HOST:PORT, such as 127.0.0.1:7440 or [::1]:7440".into()),
    }
}

/// Checks a broker's name, which shows in logs and terminals all over the overlay.
pub fn check_name(name: &str) -> Result<(), String> {
    const LONGEST_BYTES: usize = 255;
    if name.len() > LONGEST_BYTES || name.contains(char::is_control) {
        return Err(format!("expected up to {LONGEST_BYTES} bytes, with no control characters"));
    }
    Ok(())
}

pub(super) fn boolean(text: &str) -> Result<bool, String> {
    text.trim().to_lowercase().parse().map_err(|_| "expected true or false".into())
}

/// An empty text is no path.
pub(super) fn path(text: &str) -> Result<Option<PathBuf>, String> {
    if text.contains("-----BEGIN") {
        return Err("expected the path of a file, and not what is in it".into());
    }
    Ok((!text.is_empty()).then(|| text.into()))
}

pub(super) fn addresses(text: &str) -> Result<Vec<String>, String> {
    text.split(',').filter(|address| !address.trim().is_empty()).map(parse_address).collect()
}

/// Origins as browsers send them: in lower case, with no path, and with no port that is the scheme's own.
pub(super) fn origins(text: &str) -> Result<Vec<String>, String> {
    let origin = |given: &str| {
        let text = given.trim().to_ascii_lowercase();
        let (scheme, host) = text.strip_suffix('/').unwrap_or(&text).split_once("://")?;
        let own_port =
            [("http", ":80"), ("https", ":443")].into_iter().find(|(own, _)| *own == scheme);
        let host = own_port.and_then(|(_, port)| host.strip_suffix(port)).unwrap_or(host);
        let is_made_of = |part: &str, marks: &str| {
            !part.is_empty()
                && part.chars().all(|one| one.is_ascii_alphanumeric() || marks.contains(one))
        };
        (is_made_of(scheme, "+-.") && is_made_of(host, "-._:[]"))
            .then(|| format!("{scheme}://{host}"))
    };
    let all =
        text.split(',').filter(|one| !one.trim().is_empty()).map(origin).collect::<Option<_>>();
    all.ok_or_else(|| "expected origins such as https://app.example.org or http://localhost:5173, with no path or wildcard".into())
}

/// A level, or a list in which levels may be for one target: `warn,eddy_broker::core=debug`.
pub(super) fn log_filter(text: &str) -> Result<String, String> {
    let levels = ["off", "error", "warn", "info", "debug", "trace"].map(|level| (level, level));
    let directive = |directive: &str| match directive.split_once('=') {
        Some((target, level)) => Ok(format!("{}={}", target.trim(), choice(level, &levels)?)),
        None => choice(directive, &levels).map(String::from),
    };
    Ok(text.split(',').map(directive).collect::<Result<Vec<_>, _>>()?.join(","))
}

pub(super) fn duration(text: &str, shortest: Duration) -> Result<Duration, String> {
    match parse_duration(text)? {
        duration if duration >= shortest => Ok(duration),
        _ => Err(format!("expected at least {}", humantime::format_duration(shortest))),
    }
}

pub(super) fn size(text: &str, range: RangeInclusive<usize>) -> Result<usize, String> {
    within(parse_size(text)?, range, |bytes| ByteSize(bytes as u64).to_string())
}

pub(super) fn number<T>(text: &str, range: RangeInclusive<T>) -> Result<T, String>
where
    T: Copy + Display + FromStr + PartialOrd,
{
    let value = text.trim().replace('_', "").parse().map_err(|_| {
        let signed = "-1".parse::<T>().is_ok();
        format!("expected a whole number{}", if signed { "" } else { " that is not negative" })
    })?;
    within(value, range, |bound| bound.to_string())
}

fn within<T: Copy + PartialOrd>(
    value: T,
    range: RangeInclusive<T>,
    show: impl Fn(T) -> String,
) -> Result<T, String> {
    if value < *range.start() {
        Err(format!("expected at least {}", show(*range.start())))
    } else if value > *range.end() {
        Err(format!("expected at most {}", show(*range.end())))
    } else {
        Ok(value)
    }
}

pub(super) fn optional<T>(
    text: &str,
    read: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<T>, String> {
    word_or(text, "unlimited", read)
}

/// Reads a value, or else one word, which gives `None`.
pub(super) fn word_or<T>(
    text: &str,
    word: &str,
    read: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<T>, String> {
    if text.trim().eq_ignore_ascii_case(word) {
        return Ok(None);
    }
    read(text).map(Some).map_err(|expected| format!("{expected}, or {word:?}"))
}

pub(super) fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text.trim()));
    chosen.map(|(_, value)| *value).ok_or_else(|| {
        let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
        let nearest = nearest(text, words.iter().copied());
        format!("expected one of {}; the nearest is {nearest}", words.join(", "))
    })
}

/// The candidate that takes the fewest edits to reach from `text`, or from a key's last part.
pub fn nearest<'a>(text: &str, candidates: impl Iterator<Item = &'a str>) -> &'a str {
    let text: String = text.chars().take(64).flat_map(char::to_lowercase).collect();
    let last = |key: &str| key.rsplit('.').next().unwrap_or_default().to_owned();
    let distance = |candidate: &&str| {
        let whole = strsim::damerau_levenshtein(&text, candidate);
        let is_in_section = candidate.split_once('.').is_some_and(|(section, _)| section == text);
        let by_last = 2 + 2 * strsim::damerau_levenshtein(&last(&text), &last(candidate));
        (!is_in_section, whole.min(by_last), whole)
    };
    candidates.min_by_key(distance).unwrap_or_default()
}

pub(super) fn percent(text: &str) -> Result<u8, String> {
    let number = text.trim().strip_suffix('%').and_then(|number| number.trim().parse().ok());
    number
        .filter(|percent| *percent <= 100)
        .ok_or_else(|| "expected 0% to 100%, such as 75%".into())
}

/// The reverse of [`choice`]: the word for a value.
pub(super) fn word<T: PartialEq>(words: &[(&'static str, T)], chosen: &T) -> &'static str {
    words.iter().find(|(_, value)| value == chosen).map_or("?", |(word, _)| word)
}
