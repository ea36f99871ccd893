//! Why a filter was refused, shown with a caret under the place.

use std::fmt;

use unicode_width::UnicodeWidthStr;

/// How many characters of a long line are shown on each side of the caret.
const CONTEXT_CHARACTERS: usize = 36;

/// Why a text is not a filter. It displays over several lines:
///
/// ```text
/// expected AND, OR or the end of the filter, found `&`
///   mag > 4 && depth < 10
///           ^
/// hint: write AND instead of &&
/// ```
///
/// Control characters in the filter are escaped, so this is safe to print to a terminal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParseError(Box<Details>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Details {
    kind: ParseErrorKind,
    message: String,
    hint: Option<&'static str>,
    offset: usize,
    /// Counted from 1, and only in a filter of several lines.
    line: Option<usize>,
    /// The line up to the caret and from it on, ready to print.
    before: String,
    after: String,
}

/// The broad reason for a [`ParseError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ParseErrorKind {
    /// The text does not follow the language.
    Syntax,
    /// The text is longer than [`Limits::bytes`](crate::Limits::bytes).
    TooLong,
    /// Parentheses nest deeper than [`Limits::nesting`](crate::Limits::nesting).
    TooDeep,
}

impl ParseError {
    pub(super) fn new(kind: ParseErrorKind, text: &str, offset: usize, message: String) -> Self {
        let (before, after) = text.split_at(offset);
        let line = text.trim_end().contains('\n').then(|| before.matches('\n').count() + 1);
        let before = before.rsplit_once('\n').map_or(before, |(_, line)| line);
        let before = match before.char_indices().nth_back(CONTEXT_CHARACTERS) {
            Some((cut, hidden)) => format!("...{}", printable(&before[cut + hidden.len_utf8()..])),
            None => printable(before),
        };
        let after = abridged(after.lines().next().unwrap_or_default());
        Self(Box::new(Details { kind, message, hint: None, offset, line, before, after }))
    }

    pub(super) fn with_hint(mut self, hint: impl Into<Option<&'static str>>) -> Self {
        self.0.hint = hint.into();
        self
    }

    /// The broad reason.
    pub fn kind(&self) -> ParseErrorKind {
        self.0.kind
    }

    /// What was expected and what was found, on one line.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// Advice on fixing it, if the mistake is a common one.
    pub fn hint(&self) -> Option<&str> {
        self.0.hint
    }

    /// The place of the caret, in bytes from the start of the text.
    pub fn offset(&self) -> usize {
        self.0.offset
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { message, hint, line, before, after, .. } = &*self.0;
        if let Some(line) = line {
            write!(formatter, "line {line}: ")?;
        }
        let indent = " ".repeat(before.width());
        write!(formatter, "{message}\n  {before}{after}\n  {indent}^")?;
        hint.map_or(Ok(()), |hint| write!(formatter, "\nhint: {hint}"))
    }
}

impl std::error::Error for ParseError {}

/// The start of `text`, ready to print.
pub(crate) fn abridged(text: &str) -> String {
    match text.char_indices().nth(CONTEXT_CHARACTERS) {
        Some((cut, _)) => printable(&text[..cut]) + "...",
        None => printable(text),
    }
}

/// Escapes whatever a terminal would obey, hide or reorder.
fn printable(text: &str) -> String {
    let mut shown = String::new();
    for character in text.chars() {
        match character {
            '\t' => shown.push(' '),
            _ if character.is_control() || is_invisible(character) => {
                shown.extend(character.escape_default());
            }
            _ => shown.push(character),
        }
    }
    shown
}

/// Zero-width spaces, line separators and the marks that change the direction of text.
fn is_invisible(character: char) -> bool {
    matches!(character, '\u{ad}' | '\u{61c}' | '\u{feff}')
        || matches!(character, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(character, '\u{2060}'..='\u{206f}')
}
