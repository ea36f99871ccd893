//! Finds a table in the first lines of the input: its delimiter, and its header below any title.

use std::collections::BTreeMap;

use super::number;
use super::row::{self, Row};
use crate::error::{Error, ErrorKind};
use crate::message::excerpt;
use crate::options::{Delimiter, Options};
use crate::text::Input;
use crate::warning::WarningKind;

/// How much of the input is looked at before the first record is read from it.
pub(super) const SAMPLE_BYTES: usize = 1 << 20;
/// Enough rows to outnumber the longest preamble.
const SAMPLE_ROWS: usize = 1000;
/// Of two that fit equally well, the later is taken, as the less likely to be part of the text.
const DELIMITERS: [Delimiter; 4] =
    [Delimiter::COMMA, Delimiter::BAR, Delimiter::SEMICOLON, Delimiter::TAB];

/// Consumes the input up to its header, and returns the delimiter.
pub(super) fn find_table(input: &mut Input, options: &Options) -> Result<Delimiter, Error> {
    let declared = options.delimiter.or(read_separator_line(input)?);
    if let Some(line) = options.header_line {
        input.skip_to_line(line)?;
    }
    let layout = loop {
        input.sample(SAMPLE_BYTES);
        let layout = Layout::best(input, declared, options.header_line.is_some());
        if layout.is_settled() || input.text().len() >= SAMPLE_BYTES || !input.wait_for_text() {
            break layout;
        }
    };
    let header_line = layout.rows.get(layout.header).map(|header| header.line);
    if let Some(line) = options.header_line
        && header_line.is_some_and(|found| found != line)
    {
        return Err(ErrorKind::NoHeader.at(line));
    }
    if let Some(header_line) = header_line {
        if layout.header > 0 {
            let title = excerpt(layout.rows[0].values().next().unwrap_or_default());
            let warning = WarningKind::SkippedTitle { title, header_line };
            input.warnings.raise(layout.rows[0].line, warning);
        }
        input.skip_to_line(header_line)?;
    }
    Ok(layout.delimiter)
}

/// Consumes a first line such as `sep=;`, which tells Excel the delimiter.
fn read_separator_line(input: &mut Input) -> Result<Option<Delimiter>, Error> {
    while !input.text().contains('\n') && input.read_more_of_record()? {}
    let line = input.text().lines().next().unwrap_or_default().trim_matches(['"', ' ']);
    let delimiter = line
        .split_at_checked("sep=".len())
        .filter(|(key, _)| key.eq_ignore_ascii_case("sep="))
        .and_then(|(_, delimiter)| delimiter.parse().ok());
    if delimiter.is_some() {
        input.skip_to_line(2)?;
    }
    Ok(delimiter)
}

/// The first rows as one delimiter splits them.
struct Layout {
    delimiter: Delimiter,
    rows: Vec<Row>,
    /// Which of the rows is the header.
    header: usize,
}

impl Layout {
    fn best(input: &Input, declared: Option<Delimiter>, starts_at_header: bool) -> Self {
        let split = |delimiter| {
            let rows: Vec<_> =
                row::preview(input.text(), input.line(), delimiter).take(SAMPLE_ROWS).collect();
            let header = if starts_at_header { 0 } else { find_header(&rows) };
            Self { delimiter, rows, header }
        };
        if let Some(delimiter) = declared {
            return split(delimiter);
        }
        let tables = DELIMITERS.into_iter().map(split).filter(|layout| layout.columns() > 1);
        tables.max_by_key(Self::fit).unwrap_or_else(|| {
            // In a single column of numbers such as `4,5`, the comma separates nothing.
            let whole_lines = split(Delimiter::SEMICOLON);
            let numeric = whole_lines.records().iter().flat_map(Row::cells).all(number::is_number);
            if numeric { whole_lines } else { split(Delimiter::COMMA) }
        })
    }

    fn columns(&self) -> usize {
        self.rows.get(self.header).map_or(0, Row::width)
    }

    fn records(&self) -> &[Row] {
        self.rows.get(self.header + 1..).unwrap_or_default()
    }

    /// Ranks delimiters: by how many rows they split into the header's columns, then by how many
    /// columns those are.
    fn fit(&self) -> (usize, usize) {
        let columns = self.columns();
        let fitting =
            self.records().iter().filter(|row| row.width() > 1 && row.extent() <= columns);
        (fitting.count(), columns)
    }

    /// Whether a record has arrived. A lone row that is too wide, or a remark, is no proof of one:
    /// the real header may be that row, or still to come.
    fn is_settled(&self) -> bool {
        match self.records() {
            [] => false,
            [only] if only.extent() > self.columns() => false,
            _ => !self.rows.iter().all(is_remark),
        }
    }
}

/// The first row that spans the table and reads like names. Where there is none, nothing that
/// could be the header is skipped, and a row that does not fit it will say so.
fn find_header(rows: &[Row]) -> usize {
    let columns = usual_columns(rows);
    let is_title = |index: usize| {
        let row = &rows[index];
        // Data frames are saved with no name over their index.
        let named = row.values().count() + usize::from(row.first().is_empty() && columns == 2);
        let names_follow = rows.get(index + 1).is_some_and(reads_like_names);
        row.width() < columns || named * 2 <= columns || (is_remark(row) && names_follow)
    };
    let spanning = (0..rows.len()).find(|&index| !is_title(index)).unwrap_or(0);
    let could_be_header = |row: &Row| row.values().count() > 1 && !is_remark(row);
    let rival = rows[..spanning].iter().position(could_be_header);
    match rows.get(spanning..) {
        Some([row, _, ..]) if reads_like_names(row) => spanning,
        Some([row]) if reads_like_names(row) => rival.unwrap_or(spanning),
        _ => {
            rival.or_else(|| rows.iter().position(|row| !is_remark(row))).unwrap_or(0).min(spanning)
        }
    }
}

/// The commonest width, less any columns at the end that are empty throughout.
fn usual_columns(rows: &[Row]) -> usize {
    let (mut rows_by_width, mut extent) = (BTreeMap::<usize, usize>::new(), 0);
    for row in rows.iter().filter(|row| !is_remark(row)) {
        *rows_by_width.entry(row.width()).or_default() += 1;
        extent = extent.max(row.extent());
    }
    let commonest = rows_by_width.into_iter().max_by_key(|&(_, rows)| rows);
    commonest.map_or(0, |(width, _)| width.min(extent))
}

/// Whether a row starts like a comment, and unlike the column names `#` and `#id`.
fn is_remark(row: &Row) -> bool {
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
