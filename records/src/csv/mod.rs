//! Reads a table: finds its header, scans its cells to infer the columns' types, then makes
//! records.

mod column;
mod header;
mod inference;
mod layout;
mod number;
mod row;
mod title;

use std::mem;

use crate::builder::Builder;
use crate::error::{Error, ErrorKind};
use crate::message::excerpt;
use crate::options::{DecimalMark, Options};
use crate::record::Record;
use crate::text::Input;
use crate::warning::{WarningKind, Warnings};
use column::{CellValue, Column};
use inference::Convention;
use row::Row;

pub(crate) struct CsvReader {
    header: Row,
    columns: Vec<Column>,
    convention: Convention,
    /// The row being read, kept for its buffers.
    row: Row,
    /// The line and label of the latest record, if it looks like a row of totals.
    totals: Option<(u64, String)>,
}

impl CsvReader {
    /// Reads the header and types the columns: by all of `copy`, which is the same input again, or
    /// else by the rows that have arrived. `None` if the input is blank.
    pub(crate) fn start(
        input: &mut Input,
        copy: Option<Input>,
        options: &Options,
        names: &[String],
    ) -> Result<Option<Self>, Error> {
        let mut header = Row::of_names(names);
        let delimiter = if names.is_empty() || options.header_line.is_some() {
            let delimiter = layout::find_table(input, options)?;
            if !header.read(input, delimiter)? {
                return options
                    .header_line
                    .map_or(Ok(None), |line| Err(ErrorKind::NoHeader.at(line)));
            }
            header::warn_if_suspect(&header, options, &mut input.warnings);
            delimiter
        } else {
            layout::find_delimiter(input, options, names.len())?
        };
        let header = if names.is_empty() { header } else { Row::of_names(names) };
        let mut reader = Self {
            columns: header::columns(&header, options)?,
            header,
            convention: Convention { delimiter, declared: options.decimal_mark, shown: None },
            row: Row::default(),
            totals: None,
        };
        match copy {
            Some(copy) => reader.observe_all(copy, input.line())?,
            None => reader.observe_sample(input),
        }
        reader.infer_types(&mut input.warnings);
        Ok(Some(reader))
    }

    pub(crate) fn read(
        &mut self,
        input: &mut Input,
        options: &Options,
    ) -> Result<Option<Record>, Error> {
        while self.row.read(input, self.convention.delimiter)? {
            if self.repeats_header(&self.row) {
                input.warnings.raise(self.row.line, WarningKind::RepeatedHeader);
                continue;
            }
            self.check_width(&mut input.warnings)?;
            self.totals = totals_label(&self.row).map(|label| (self.row.line, label.to_owned()));
            return Ok(Some(self.make_record(options, &mut input.warnings)));
        }
        if let Some((line, label)) = self.totals.take() {
            input.warnings.raise(line, WarningKind::TotalsRow { label });
        }
        Ok(None)
    }

    /// An error only ends this scan: reading meets it again, after the records before it.
    fn observe_all(&mut self, mut copy: Input, first_line: u64) -> Result<(), Error> {
        copy.skip_to_line(first_line)?;
        let mut row = Row::default();
        while let Ok(true) = row.read(&mut copy, self.convention.delimiter) {
            self.observe(&row);
        }
        Ok(())
    }

    fn observe_sample(&mut self, input: &Input) {
        // The inferred types must not depend on how far beyond the sample the last read went.
        let sample = &input.text()[..input.text().floor_char_boundary(layout::SAMPLE_BYTES)];
        for row in row::preview(sample, input.line(), self.convention.delimiter) {
            self.observe(&row);
        }
    }

    fn observe(&mut self, row: &Row) {
        // The cells of a row that is too wide are not under their columns.
        if row.extent() <= self.columns.len() && !self.repeats_header(row) {
            for (column, cell) in self.columns.iter_mut().zip(row.cells()) {
                column.observe(cell, row.line);
            }
        }
    }

    fn infer_types(&mut self, warnings: &mut Warnings) {
        let proves = |mark| self.columns.iter().any(|column| column.proven_mark() == Some(mark));
        self.convention.shown = match (proves(DecimalMark::Point), proves(DecimalMark::Comma)) {
            (true, false) => Some(DecimalMark::Point),
            (false, true) => Some(DecimalMark::Comma),
            _ => None,
        };
        for column in &mut self.columns {
            column.infer_type(self.convention, warnings);
        }
    }

    /// In a single column, a value that equals the name is more likely a value.
    fn repeats_header(&self, row: &Row) -> bool {
        self.header.extent() > 1 && row.cells().eq(self.header.cells())
    }

    fn check_width(&self, warnings: &mut Warnings) -> Result<(), Error> {
        let (cells, columns) = (self.row.width(), self.columns.len());
        if cells < self.header.extent() {
            warnings.raise(self.row.line, WarningKind::ShortRow { cells, columns });
        }
        if self.row.extent() <= columns {
            return Ok(());
        }
        if self.header.line == 0 {
            return Err(ErrorKind::TooFewColumns { cells, columns }.at(self.row.line));
        }
        let extra = self.row.cells().skip(columns).find(|cell| !cell.is_empty());
        let kind = ErrorKind::ExtraCells {
            cells,
            columns,
            header_line: self.header.line,
            extra: excerpt(extra.unwrap_or_default()),
            delimiter: self.convention.delimiter.as_byte().into(),
        };
        Err(kind.at(self.row.line))
    }

    fn make_record(&mut self, options: &Options, warnings: &mut Warnings) -> Record {
        let (mut attributes, line) = (Builder::default(), self.row.line);
        let cells = self.columns.iter_mut().zip(self.row.cells()).zip(1..);
        for ((column, cell), position) in cells.filter(|((_, cell), _)| !cell.is_empty()) {
            let value = match column.read(cell, line, self.convention, warnings) {
                CellValue::Absent => continue,
                CellValue::Text => options.normalize(cell).into_owned().into(),
                CellValue::Typed(value) => value,
            };
            // The warning waits for the column's first value, since a delimiter at the end of each
            // line makes an empty column that needs none.
            if mem::take(&mut column.is_renamed) {
                let warning = WarningKind::RenamedColumn { position, name: excerpt(&column.name) };
                warnings.raise(self.header.line, warning);
            }
            attributes.push(&column.name, value);
        }
        Record { attributes: attributes.finish(), line }
    }
}

fn totals_label(row: &Row) -> Option<&str> {
    const LABELS: [&str; 4] = ["total", "totals", "grand total", "sum"];
    let label = row.values().next()?.trim_end_matches(':');
    LABELS.iter().any(|known| label.eq_ignore_ascii_case(known)).then_some(label)
}
