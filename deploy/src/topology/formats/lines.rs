//! The lines of a text, with the numbers that errors give.

use super::invalid;
use crate::topology::error::{TopologyError, TopologyErrorKind};

/// The lines that are neither blank nor comments, trimmed and with their numbers.
pub fn significant_lines(text: &str) -> impl Iterator<Item = (usize, &str)> + Clone {
    let lines = (1..).zip(text.lines().map(str::trim));
    lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// The significant lines of a table that may come from a spreadsheet, less its empty rows and Excel's
/// `sep=`. A row that starts with a spreadsheet's error is refused, since it would pass for a comment.
pub fn table_rows<'a>(
    text: &'a str,
    format: &'static str,
) -> Result<Vec<(usize, &'a str)>, TopologyError> {
    const ERRORS: [&str; 6] = ["#DIV/0!", "#N/A", "#NAME?", "#NUM!", "#REF!", "#VALUE!"];
    for (number, line) in (1..).zip(text.lines()) {
        if let Some(error) = ERRORS.iter().find(|&error| line.starts_with(error)) {
            return Err(
                invalid(format, format!("{error:?} is a spreadsheet's error")).on_line(number)
            );
        }
    }
    let has_cells = |&(number, line): &(usize, &str)| {
        !(line.trim_matches([',', ';', ' ', '\t']).is_empty()
            || number == 1 && line.starts_with("sep="))
    };
    Ok(significant_lines(text).filter(has_cells).collect())
}

/// Hands each significant line and its number to `read`, and gives an error the number of its line.
pub fn read_each<'a>(
    text: &'a str,
    mut read: impl FnMut(usize, &'a str) -> Result<(), TopologyErrorKind>,
) -> Result<(), TopologyError> {
    significant_lines(text)
        .try_for_each(|(number, line)| read(number, line).map_err(|kind| kind.on_line(number)))
}

/// The words of a line, up to any comment.
pub fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().take_while(|word| !word.starts_with('#')).collect()
}

/// Finds lines by offset, without counting from the start of the text each time.
pub struct Lines {
    ends: Vec<usize>,
    skipped_bytes: usize,
}

impl Lines {
    /// Offsets count from `skipped_bytes` into the text.
    pub fn new(text: &str, skipped_bytes: usize) -> Self {
        Self { ends: text.match_indices('\n').map(|(offset, _)| offset).collect(), skipped_bytes }
    }

    pub fn at(&self, offset: usize) -> usize {
        1 + self.ends.partition_point(|&end| end < offset + self.skipped_bytes)
    }

    pub fn of(&self, tag: roxmltree::Node) -> usize {
        self.at(tag.range().start)
    }
}
