//! Finds a table in the first lines of the input: its delimiter, and its header below any title.

use std::cmp::Reverse;

use super::number;
use super::row::{self, Row};
use super::title::{find_header, is_comment};
use crate::error::{Error, ErrorKind};
use crate::message::excerpt;
use crate::options::{Delimiter, Options};
use crate::text::Input;
use crate::warning::WarningKind;

/// How much of the input is looked at before the first record is read from it.
pub(super) const SAMPLE_BYTES: usize = 1 << 20;
/// Enough rows to outnumber the longest preamble.
const SAMPLE_ROWS: usize = 1000;
/// Of two delimiters that fit equally well, the later is taken, as the less likely to be part of
/// the text.
const DELIMITERS: [Delimiter; 4] =
    [Delimiter::COMMA, Delimiter::BAR, Delimiter::SEMICOLON, Delimiter::TAB];

/// Returns the delimiter of a table that has no header, and so many columns.
pub(super) fn find_delimiter(
    input: &mut Input,
    options: &Options,
    columns: usize,
) -> Result<Delimiter, Error> {
    if let Some(declared) = options.delimiter.or(read_separator_line(input)?) {
        return Ok(declared);
    }
    input.sample(SAMPLE_BYTES);
    let fit = |delimiter: &Delimiter| {
        let rows =
            Vec::from_iter(row::preview(input.text(), input.line(), *delimiter).take(SAMPLE_ROWS));
        let count = |test: &dyn Fn(&Row) -> bool| rows.iter().filter(|row| test(row)).count();
        (
            count(&|row| row.width() == columns),
            count(&|row| row.width() > 1),
            Reverse(count(&is_missplit)),
        )
    };
    Ok(DELIMITERS.into_iter().max_by_key(fit).unwrap_or(Delimiter::COMMA))
}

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

/// How well a delimiter splits the lines below the header. Each field breaks ties in the one
/// before.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    within_columns: u64,
    filling_columns: u64,
    missplit: Reverse<u64>,
    columns: usize,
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

    fn fit(&self) -> Fit {
        let columns = self.columns();
        // Lines are counted, since a wrong delimiter makes several rows of a cell with line ends.
        let lines = |counts: &dyn Fn(&Row) -> bool| {
            self.records().iter().filter(|row| counts(row)).map(Row::lines).sum()
        };
        Fit {
            within_columns: lines(&|row| row.width() > 1 && row.extent() <= columns),
            filling_columns: lines(&|row| row.width() == columns),
            missplit: Reverse(lines(&is_missplit)),
            columns,
        }
    }

    /// Whether a record has arrived. A lone row that is too wide, or a comment, is no proof of one:
    /// the real header may be that row, or still to come.
    fn is_settled(&self) -> bool {
        match self.records() {
            [] => false,
            [only] if only.extent() > self.columns() => false,
            _ => !self.rows.iter().all(is_comment),
        }
    }
}

/// Whether a row seems split in the wrong places, as `1,5;2,5` is at its commas. Quotes that line
/// up with the cells speak against that, and a mark with a space after it is taken for prose.
fn is_missplit(row: &Row) -> bool {
    let holds_delimiter = |cell: &str| {
        let mut pairs = cell.as_bytes().windows(2);
        pairs.any(|pair| DELIMITERS.map(Delimiter::as_byte).contains(&pair[0]) && pair[1] != b' ')
    };
    !row.has_quoted_cell
        && row.cells().any(|cell| holds_delimiter(cell) && !number::is_number(cell))
}

/// The name of a table's only column, if it holds a delimiter. That is what comes of opening a
/// table with the wrong delimiter and saving it again.
pub(super) fn unsplit_name(header: &Row) -> Option<&str> {
    let holds = |delimiter: &Delimiter| header.first().contains(char::from(delimiter.as_byte()));
    (header.width() == 1 && DELIMITERS.iter().any(holds)).then(|| header.first())
}
