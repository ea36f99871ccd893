//! Finds what separates the cells of an edge list, and splits its lines.

use super::significant_lines;
use crate::topology::delay;
use crate::topology::error::{TopologyErrorKind, excerpt};
use crate::topology::names::{is_blank, tidy};

/// In order of precedence: a file with semicolons may have decimal commas too.
const MARKS: [char; 3] = ['\t', ';', ','];
const MOST_CELLS: usize = 1_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Separator {
    /// Any run of spaces and tabs.
    Blanks,
    /// This character. Names may then hold spaces without quotes.
    Mark(char),
}

pub struct Cell {
    pub text: String,
    pub is_quoted: bool,
}

impl Separator {
    /// The mark that most lines have, if it is on more lines than spaces alone are.
    pub fn of(text: &str) -> Self {
        const SAMPLE_LINES: usize = 1_000;
        let (mut marked, mut spaced) = ([0; MARKS.len()], 0);
        for (_, line) in significant_lines(text).take(SAMPLE_LINES) {
            let count = |separator: Self| separator.split(line).map_or(0, |cells| cells.len());
            let words = Self::Blanks.split(line).unwrap_or_default();
            let has_decimal_comma = matches!(&words[..], [from, to, delay]
                if !from.holds_mark() && !to.holds_mark() && delay::parse(&delay.text).is_ok());
            let found = MARKS
                .map(|mark| count(Self::Mark(mark)) > 1 && !(mark == ',' && has_decimal_comma));
            marked.iter_mut().zip(found).for_each(|(lines, has)| *lines += usize::from(has));
            spaced += usize::from(words.len() > 1 && !found.contains(&true));
        }
        match MARKS.into_iter().zip(marked).rev().max_by_key(|&(_, lines)| lines) {
            Some((mark, lines)) if lines > spaced => Self::Mark(mark),
            _ => Self::Blanks,
        }
    }

    /// The cells of a line, trimmed, up to a comment.
    pub fn split(self, line: &str) -> Result<Vec<Cell>, TopologyErrorKind> {
        let is_padding = |next: char| is_blank(next) && self != Self::Mark(next);
        let mut cells = Vec::new();
        let mut rest = line.trim_start_matches(is_padding);
        if rest.starts_with('#') {
            return Ok(cells);
        }
        while !rest.is_empty() {
            // Straight after a mark, a spreadsheet's "#N/A" is a cell.
            let follows_mark =
                matches!(self, Self::Mark(mark) if line[..line.len() - rest.len()].ends_with(mark));
            if rest.starts_with("# ") || (starts_comment(rest) && !follows_mark) {
                break;
            }
            if cells.len() == MOST_CELLS {
                return Err(TopologyErrorKind::TooLarge { limit: MOST_CELLS, what: "columns" });
            }
            let (cell, after) = match rest.strip_prefix(['"', '“']) {
                Some(inside) => quoted(inside, if rest.starts_with('"') { '"' } else { '”' })?,
                None => self.bare(rest),
            };
            rest = after.trim_start_matches(is_padding);
            rest = match self {
                Self::Mark(mark) if let Some(next) = rest.strip_prefix(mark) => {
                    next.trim_start_matches(is_padding)
                }
                Self::Blanks if rest.len() < after.len() => rest,
                _ if rest.is_empty() || starts_comment(rest) => "",
                _ => {
                    let rest = excerpt(rest);
                    return Err(malformed(format!(
                        "{rest:?} follows a closing quote; use one separator throughout, and write \
                         a quote inside a name twice"
                    )));
                }
            };
            cells.push(cell);
        }
        Ok(cells)
    }

    fn bare(self, text: &str) -> (Cell, &str) {
        let ends_cell = |&(offset, next): &(usize, char)| match self {
            Self::Blanks => is_blank(next),
            Self::Mark(mark) => {
                next == mark
                    || (is_blank(next) && starts_comment(&text[offset + next.len_utf8()..]))
            }
        };
        let end = text.char_indices().find(ends_cell).map_or(text.len(), |(offset, _)| offset);
        let (cell, rest) = text.split_at(end);
        (Cell { text: tidy(cell), is_quoted: false }, rest)
    }
}

impl Cell {
    /// Whether it would be several cells with another separator than blanks.
    pub fn holds_mark(&self) -> bool {
        !self.is_quoted && self.text.contains(MARKS)
    }

    /// Whether it would be several cells with spaces as the separator.
    pub fn holds_space(&self) -> bool {
        !self.is_quoted && self.text.contains(is_blank)
    }
}

pub(super) fn malformed(cause: String) -> TopologyErrorKind {
    super::invalid("edge list", cause)
}

/// A `#` before a digit starts no comment, since `Router #2` is a name.
fn starts_comment(text: &str) -> bool {
    text.strip_prefix('#').is_some_and(|rest| !rest.starts_with(|next: char| next.is_ascii_digit()))
}

/// The cell that starts just inside an opening quote, and what follows it.
fn quoted(inside: &str, closing: char) -> Result<(Cell, &str), TopologyErrorKind> {
    let unclosed = || malformed(format!("the quote before {:?} is not closed", excerpt(inside)));
    let (mut text, mut rest) = (String::new(), inside);
    loop {
        let (piece, after) = rest.split_once(closing).ok_or_else(unclosed)?;
        text.push_str(piece);
        let Some(after_pair) = after.strip_prefix(closing) else {
            return Ok((Cell { text: tidy(&text), is_quoted: true }, after));
        };
        text.push(closing);
        rest = after_pair;
    }
}
