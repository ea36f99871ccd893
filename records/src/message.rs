//! Helpers that errors and warnings share.
//!
//! Messages print users' text with `{:?}`, so that no control character reaches a terminal.

use std::fmt;

/// The start of a text, short enough to quote.
pub(crate) fn excerpt(text: &str) -> String {
    const LONGEST_CHARACTERS: usize = 60;
    match text.char_indices().nth(LONGEST_CHARACTERS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// The name that was most likely meant by `wanted`.
pub(crate) fn nearest(
    wanted: &str,
    names: impl IntoIterator<Item = impl AsRef<str>>,
) -> Option<String> {
    let wanted = wanted.to_lowercase();
    names
        .into_iter()
        .map(|name| excerpt(name.as_ref()))
        .map(|name| (strsim::jaro_winkler(&wanted, &name.to_lowercase()), name))
        .max_by(|(one, _), (other, _)| one.total_cmp(other))
        .map(|(_, name)| name)
}

pub(crate) fn suggestion(nearest: &Option<String>) -> String {
    nearest.as_ref().map(|name| format!("; did you mean {name:?}?")).unwrap_or_default()
}

pub(crate) fn write_with_line(
    formatter: &mut fmt::Formatter<'_>,
    line: Option<u64>,
    message: impl fmt::Display,
) -> fmt::Result {
    match line {
        Some(line) => write!(formatter, "line {line}: {message}"),
        None => write!(formatter, "{message}"),
    }
}
