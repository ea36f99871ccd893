//! Tells the header of a table from the title, notes and comments above it.

use std::collections::BTreeMap;

use super::number;
use super::row::Row;

/// The first row that spans the table and reads like names. Where there is none, nothing that
/// could be the header is skipped, and a row that does not fit it will say so.
pub(super) fn find_header(rows: &[Row]) -> usize {
    let columns = usual_columns(rows);
    let is_title = |index: usize| {
        let row = &rows[index];
        // Data frames are saved with no name over their index.
        let named = row.values().count() + usize::from(row.first().is_empty() && columns == 2);
        let names_follow = rows.get(index + 1).is_some_and(reads_like_names);
        row.width() < columns
            || named * 2 <= columns
            || (is_comment(row) && names_follow)
            || is_above_header(&rows[index..], columns)
    };
    let spanning = (0..rows.len()).find(|&index| !is_title(index)).unwrap_or(0);
    let could_be_header = |row: &Row| row.values().count() > 1 && !is_comment(row);
    let rival = rows[..spanning].iter().position(could_be_header);
    match rows.get(spanning..) {
        Some([row, _, ..]) if reads_like_names(row) => spanning,
        Some([row]) if reads_like_names(row) => rival.unwrap_or(spanning),
        _ => rival
            .or_else(|| rows.iter().position(|row| !is_comment(row)))
            .unwrap_or(0)
            .min(spanning),
    }
}

/// Whether the first row is a title with delimiters in it: the second has a name for each column
/// and numbers below it, while the first has not, or stands apart.
fn is_above_header(rows: &[Row], columns: usize) -> bool {
    let [first, second, third, ..] = rows else { return false };
    let adjoin = |upper: &Row, lower: &Row| upper.line + upper.lines() == lower.line;
    // As a header, the first row may leave an index nameless, but no other column.
    let names_every_column = first.extent() == columns
        && first.cells().take(columns).skip(1).all(|name| !name.is_empty());
    let stands_apart = !adjoin(first, second) && adjoin(second, third);
    (!names_every_column || stands_apart)
        && second.values().count() == columns
        && reads_like_names(second)
        && !reads_like_names(third)
}

/// The commonest width, less any columns at the end that are empty throughout.
fn usual_columns(rows: &[Row]) -> usize {
    let (mut rows_by_width, mut extent) = (BTreeMap::<usize, usize>::new(), 0);
    for row in rows.iter().filter(|row| !is_comment(row)) {
        *rows_by_width.entry(row.width()).or_default() += 1;
        extent = extent.max(row.extent());
    }
    let commonest = rows_by_width.into_iter().max_by_key(|&(_, rows)| rows);
    commonest.map_or(0, |(width, _)| width.min(extent))
}

/// Whether a row starts like a comment, and unlike the column names `#` and `#id`.
pub(super) fn is_comment(row: &Row) -> bool {
    let first = row.first();
    ["# ", "##", "//"].iter().any(|mark| first.starts_with(mark))
        || (first == "#" && row.extent() == 1)
}

fn reads_like_names(row: &Row) -> bool {
    !row.values().any(looks_like_data)
}

/// Whether a cell is a number other than a year, since years do name columns.
pub(super) fn looks_like_data(cell: &str) -> bool {
    number::is_number(cell) && !cell.parse().is_ok_and(|year: u16| (1800..=2200).contains(&year))
}
