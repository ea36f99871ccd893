//! Splits text into rows and cells.
//!
//! The `csv` and `csv-core` crates take any text as valid: after an unclosed quote they join rows
//! into one cell without a word, and they split `a, "b, c"` in three. Both would be silent misreads
//! here. Nor do they tell which cells were quoted, which decides whether padding is kept.

use std::iter;
use std::ops::Range;

use crate::error::{Error, ErrorKind};
use crate::message::excerpt;
use crate::options::Delimiter;
use crate::text::{Input, count_lines};

/// The cells of one row, without their quotes and without padding outside of quotes.
#[derive(Clone, Default)]
pub(super) struct Row {
    text: String,
    cells: Vec<Range<usize>>,
    pub(super) line: u64,
    pub(super) has_quoted_cell: bool,
}

/// Why text does not start with a row.
enum SplitError {
    Unfinished,
    /// The quote at this offset is not closed yet.
    OpenQuote(usize),
    /// The quote at this offset is closed in the middle of a later cell.
    StrayQuote(usize),
}

impl Row {
    pub(super) fn cells(&self) -> impl ExactSizeIterator<Item = &str> + DoubleEndedIterator {
        self.cells.iter().map(|range| &self.text[range.clone()])
    }

    /// A header that is not in the input, and so is on no line.
    pub(super) fn of_names(names: &[String]) -> Self {
        let mut row = Self::default();
        for name in names {
            row.cells.push(row.text.len()..row.text.len() + name.len());
            row.text.push_str(name);
        }
        row
    }

    pub(super) fn first(&self) -> &str {
        self.cells().next().unwrap_or_default()
    }

    /// How many cells there are.
    pub(super) fn width(&self) -> usize {
        self.cells.len()
    }

    /// How many cells there are up to the last one that is not empty.
    pub(super) fn extent(&self) -> usize {
        self.cells.iter().rposition(|range| !range.is_empty()).map_or(0, |last| last + 1)
    }

    /// How many lines the row takes.
    pub(super) fn lines(&self) -> u64 {
        count_lines(&self.text) + 1
    }

    /// The cells that are not empty.
    pub(super) fn values(&self) -> impl Iterator<Item = &str> {
        self.cells().filter(|cell| !cell.is_empty())
    }

    /// Reads the next row that is not blank. False at the end of the input.
    pub(super) fn read(&mut self, input: &mut Input, delimiter: Delimiter) -> Result<bool, Error> {
        loop {
            let error = match self.split(input.text(), delimiter) {
                Ok(length) => {
                    self.line = input.consume_record(length)?;
                    if self.is_blank() {
                        continue;
                    }
                    return Ok(true);
                }
                Err(error) => error,
            };
            match error {
                SplitError::Unfinished | SplitError::OpenQuote(_)
                    if input.read_more_of_record()? => {}
                SplitError::Unfinished => return Ok(false),
                SplitError::OpenQuote(start) | SplitError::StrayQuote(start) => {
                    let cell = excerpt(input.text()[start..].lines().next().unwrap_or_default());
                    return Err(ErrorKind::UnclosedQuote { cell }.at(input.line()));
                }
            }
        }
    }

    /// Whether the row holds nothing, or only the Markdown code fence that it was copied with.
    fn is_blank(&self) -> bool {
        let is_fence = |rest: &str| rest.bytes().all(|byte| byte.is_ascii_lowercase());
        self.text.is_empty()
            || (self.width() == 1 && self.text.strip_prefix("```").is_some_and(is_fence))
    }

    /// Parses the first row of `text` into this one, and returns how many bytes it takes.
    fn split(&mut self, text: &str, delimiter: Delimiter) -> Result<usize, SplitError> {
        self.text.clear();
        self.cells.clear();
        self.has_quoted_cell = false;
        let mut position = 0;
        loop {
            let start = self.text.len();
            let end = self.push_cell(text, position, delimiter.as_byte())?;
            self.cells.push(start..self.text.len());
            position = end + 1;
            if text.as_bytes()[end] == b'\n' {
                return Ok(position);
            }
        }
    }

    /// Appends the cell at `start`, and returns the offset of the delimiter or line end after it.
    fn push_cell(&mut self, text: &str, start: usize, delimiter: u8) -> Result<usize, SplitError> {
        let end_from = |position: usize| {
            let mut rest = text.as_bytes()[position..].iter();
            let length = rest.position(|&byte| byte == delimiter || byte == b'\n');
            length.map(|length| position + length).ok_or(SplitError::Unfinished)
        };
        let bare_end = end_from(start)?;
        let bare = trim(&text[start..bare_end]);
        if bare.starts_with('"') {
            let opening = start + text[start..].find('"').unwrap_or_default();
            let closing = closing_quote(text, opening).ok_or(SplitError::OpenQuote(opening))?;
            let end = end_from(closing)?;
            if trim(&text[closing + 1..end]).is_empty() {
                self.push_quoted(&text[opening + 1..closing]);
                return Ok(end);
            }
            if end != bare_end {
                return Err(SplitError::StrayQuote(opening));
            }
            // The quotes hide no delimiter, so they are part of the text: `"Weird Al" Yankovic`.
        }
        self.text.push_str(bare);
        Ok(bare_end)
    }

    fn push_quoted(&mut self, mut quoted: &str) {
        self.has_quoted_cell = true;
        while let Some(quote) = quoted.find('"') {
            self.text.push_str(&quoted[..=quote]);
            quoted = &quoted[quote + 2..];
        }
        self.text.push_str(quoted);
    }
}

/// The rows that have wholly arrived, up to the first error, without consuming them.
pub(super) fn preview(
    mut text: &str,
    mut line: u64,
    delimiter: Delimiter,
) -> impl Iterator<Item = Row> {
    iter::from_fn(move || {
        let mut row = Row { line, ..Row::default() };
        let (taken, rest) = text.split_at(row.split(text, delimiter).ok()?);
        line += count_lines(taken);
        text = rest;
        Some(row)
    })
    .filter(|row| !row.is_blank())
}

/// A cell without its padding, which includes what fixed-width exports and joined files leave.
pub(super) fn trim(cell: &str) -> &str {
    let is_bare = |byte: Option<&u8>| byte.is_none_or(u8::is_ascii_graphic);
    if is_bare(cell.as_bytes().first()) && is_bare(cell.as_bytes().last()) {
        return cell;
    }
    cell.trim_matches(|character: char| {
        character.is_whitespace() || matches!(character, '\0' | '\u{1a}' | '\u{feff}')
    })
}

/// The first quote after `opening` that is not one of a pair.
fn closing_quote(text: &str, opening: usize) -> Option<usize> {
    let mut position = opening + 1;
    loop {
        let quote = position + memchr::memchr(b'"', &text.as_bytes()[position..])?;
        if text.as_bytes().get(quote + 1) != Some(&b'"') {
            return Some(quote);
        }
        position = quote + 2;
    }
}
