//! The parts of JSON text that `serde_json` does not hand over: what stands between records, how a
//! number was written, and what surrounds an error.

use std::mem;

use crate::error::{Error, ErrorKind};
use crate::message::excerpt;
use crate::text::Input;

/// What starts a comment line between records. The last is a Markdown code fence.
const COMMENT_MARKS: [&str; 3] = ["//", "#", "```"];

/// The text after any white space and whole comment lines.
pub(crate) fn skip_filler(mut text: &str) -> &str {
    // Joined files bring byte-order marks along, and JSON text sequences use the record separator.
    const BLANKS: [char; 6] = [' ', '\n', '\t', '\u{feff}', '\u{1e}', '\u{1a}'];
    loop {
        text = text.trim_start_matches(BLANKS);
        let is_comment = COMMENT_MARKS.iter().any(|mark| text.starts_with(mark));
        match is_comment.then(|| text.split_once('\n')).flatten() {
            Some((_, rest)) => text = rest,
            None => return text,
        }
    }
}

/// Whether text that is not filler yet may become so when the rest of its line arrives.
pub(crate) fn may_start_comment(text: &str) -> bool {
    COMMENT_MARKS.iter().any(|mark| text.starts_with(mark) || mark.starts_with(text))
}

/// Follows the parser through the numbers of a text, to tell how the latest one was written.
/// That is seldom asked, so it searches only then.
pub(super) struct NumberTexts<'a> {
    unsearched: &'a str,
    /// How many numbers the parser has passed in `unsearched`.
    behind: usize,
    latest: &'a str,
}

impl<'a> NumberTexts<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self { unsearched: text, behind: 0, latest: "" }
    }

    pub(super) fn pass_one(&mut self) {
        self.behind += 1;
    }

    pub(super) fn latest(&mut self) -> &'a str {
        for _ in 0..mem::take(&mut self.behind) {
            let (mut in_string, mut escaped) = (false, false);
            let rest = self.unsearched.trim_start_matches(|character| {
                in_string ^= character == '"' && !escaped;
                escaped = character == '\\' && !escaped;
                in_string || !matches!(character, '0'..='9' | '-')
            });
            let length = rest.bytes().take_while(|byte| b"0123456789+-.eE".contains(byte)).count();
            (self.latest, self.unsearched) = rest.split_at(length);
        }
        self.latest
    }
}

/// Whether parsing failed only for lack of text.
pub(super) fn ran_out(error: &serde_json::Error, input: &Input) -> bool {
    // A number is judged as if it were whole, even where the text ends in the middle of it.
    let text = input.text();
    error.is_eof()
        || (!input.has_ended() && !text.ends_with('\n') && offset(error, text) == text.len())
}

/// Describes an error in the value at the front of the input.
pub(super) fn explain(error: &serde_json::Error, input: &Input) -> Error {
    /// How much to quote on each side of the error.
    const CONTEXT_BYTES: usize = 20;
    let text = input.text();
    let error_at = text.floor_char_boundary(offset(error, text).saturating_sub(1));
    let (before, after) = text.split_at(error_at);
    let before = &before[before.ceil_char_boundary(error_at.saturating_sub(CONTEXT_BYTES))..];
    let after = &after[..after.floor_char_boundary(CONTEXT_BYTES)];
    let near = format!("{}{}", before.rsplit('\n').next().unwrap_or_default(), first_line(after));

    let message = error.to_string();
    let mut cause = match message.split(" at line ").next().unwrap_or_default() {
        "number out of range" => "the number is too large for a float; put it in quotes",
        _ if after.starts_with("NaN") || after.starts_with("Infinity") => {
            "JSON has no NaN or Infinity; write null, or put it in quotes"
        }
        _ if after.starts_with(['\'', '“', '”']) => "JSON needs straight double quotes",
        _ if after.starts_with("//") || after.starts_with("/*") => {
            "a record cannot hold a comment; remove it"
        }
        _ if after.starts_with('\n') => "the line ends in the middle of a value",
        "trailing comma" => "remove the comma before the closing bracket",
        other => other,
    }
    .to_owned();
    let lines_below = text[..error_at].matches('\n').count() as u64;
    if lines_below > 0 {
        cause += &format!(" (noticed on line {})", input.line() + lines_below);
    }
    ErrorKind::InvalidJson { cause, near: near.trim().to_owned() }.at(input.line())
}

/// The error for something other than `wanted` at the front of the input.
pub(super) fn expected(wanted: &str, input: &Input) -> Error {
    let kind = match first_line(input.text()) {
        "" => ErrorKind::Truncated,
        found => {
            ErrorKind::InvalidJson { cause: format!("expected {wanted}"), near: excerpt(found) }
        }
    };
    kind.at(input.line())
}

pub(super) fn not_an_object(input: &Input) -> Error {
    ErrorKind::NotAnObject { found: excerpt(first_line(input.text())) }.at(input.line())
}

/// How many bytes had been read when the error was found.
fn offset(error: &serde_json::Error, text: &str) -> usize {
    let lines_above = text.split_inclusive('\n').take(error.line().saturating_sub(1));
    lines_above.map(str::len).sum::<usize>() + error.column()
}

fn first_line(text: &str) -> &str {
    text.split('\n').next().unwrap_or_default()
}
