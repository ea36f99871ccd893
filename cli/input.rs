//! Reading the records of a file or of standard input, with progress and warnings.

use std::io::{self, IsTerminal};
use std::path::Path;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use eddy_records::{Choices, DecimalMark, Delimiter, Format, Options, Record, Records};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::outcome::{Outcome, Stop};
use crate::terminal::{count, note};

/// The flags that say how to read a file, where its content leaves a doubt.
#[derive(Args)]
#[command(next_help_heading = "Reading the file")]
pub struct RecordArgs {
    /// How the records are written [default: worked out from the file]
    #[arg(long, value_name = "csv|json|jsonl", requires = "file")]
    format: Option<Format>,
    /// Keep this column's values as text, even if they look like numbers. May repeat
    #[arg(long, value_name = "COLUMN", requires = "file")]
    text: Vec<String>,
    /// The character encoding, such as windows-1250 or shift_jis
    #[arg(long, value_name = "LABEL", requires = "file")]
    encoding: Option<String>,
    /// What separates CSV cells: a punctuation mark, tab or space
    #[arg(long, value_name = "MARK", requires = "file")]
    delimiter: Option<Delimiter>,
    /// What starts the fraction of a number in CSV
    #[arg(long, value_name = "point|comma", requires = "file")]
    decimal: Option<DecimalMark>,
    /// The line of the CSV header, from 1. Lines above it are skipped
    #[arg(long, value_name = "N", requires = "file", value_parser = clap::value_parser!(u64).range(1..))]
    header_line: Option<u64>,
    /// The names of the columns, for a CSV file with no header. With --header-line, they replace that line's
    #[arg(long, value_name = "NAME,...", requires = "file", value_delimiter = ',', value_parser = NonEmptyStringValueParser::new())]
    columns: Vec<String>,
    /// Make attributes of only these fields, and send the whole record as the item's body, in JSON
    #[arg(long = "attributes", value_name = "NAME,...", requires = "file", value_delimiter = ',', value_parser = NonEmptyStringValueParser::new())]
    chosen: Vec<String>,
    /// Leave an accent that is stored apart from its letter as it is
    #[arg(long, requires = "file")]
    keep_accents: bool,
    /// How deep JSON may nest
    #[arg(long, value_name = "N", requires = "file", value_parser = clap::value_parser!(u8).range(1..=126))]
    max_nesting: Option<u8>,
    /// The largest record to read [default: 8MiB]
    #[arg(long, value_name = "SIZE", requires = "file", value_parser = eddy_broker::settings::parse_size)]
    max_record: Option<usize>,
}

impl RecordArgs {
    pub fn options(&self) -> Options {
        let defaults = Options::default();
        Options {
            format: self.format,
            text_columns: self.text.clone(),
            encoding: self.encoding.clone(),
            delimiter: self.delimiter,
            decimal_mark: self.decimal,
            header_line: self.header_line,
            keep_accents: self.keep_accents,
            max_nesting: self.max_nesting.map_or(defaults.max_nesting, usize::from),
            max_record_bytes: self.max_record.unwrap_or(defaults.max_record_bytes),
            ..defaults
        }
    }

    pub fn open(&self, file: &Path) -> Outcome<Input> {
        let (options, mut choices) = (self.options(), Choices::default());
        (choices.columns, choices.attributes) = (self.columns.clone(), self.chosen.clone());
        let (name, records) = match file == Path::new("-") {
            true => (
                "standard input".into(),
                Records::from_reader_with(io::stdin(), &options, &choices),
            ),
            false => (file.display().to_string(), Records::open_with(file, &options, &choices)),
        };
        let records = records.map_err(|error| Stop::bad_input(format_args!("{name}: {error}")))?;
        Ok(Input { name, records, progress: ProgressBar::hidden(), read: 0 })
    }
}

pub struct Input {
    pub name: String,
    records: Records,
    progress: ProgressBar,
    read: u64,
}

impl Input {
    /// Whether the next record may be long in coming.
    pub fn is_stream(&self) -> bool {
        self.records.progress().1.is_none()
    }

    /// Shows progress on standard error, if that is a terminal which nobody is typing records at.
    pub fn show_progress(&mut self) {
        let (bar, template) = match self.records.progress() {
            (_, Some(total)) => (ProgressBar::new(total), "{bar:30} {percent}%  {msg}  {eta} left"),
            _ if io::stdin().is_terminal() => return,
            _ => (ProgressBar::no_length(), "{spinner} {msg}  {elapsed}"),
        };
        let style = ProgressStyle::with_template(template).expect("the templates are valid");
        self.progress = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    }

    /// With `--attributes`, the whole of the last record.
    pub fn take_body(&mut self) -> Option<String> {
        self.records.take_whole()
    }

    pub fn next_record(&mut self) -> Outcome<Option<Record>> {
        let next = self.records.next().transpose();
        for warning in self.records.take_warnings() {
            self.progress.suspend(|| note(format_args!("warning: {}: {warning}", self.name)));
        }
        self.read += 1;
        // Often at first, so that a slow run shows movement too.
        if (self.read < 4096 || self.read.is_multiple_of(256)) && !self.progress.is_hidden() {
            self.progress.set_position(self.records.progress().0);
            self.progress.set_message(count(self.read, "record"));
        }
        next.map_err(|error| Stop::bad_input(format_args!("{}: {error}", self.name)))
    }
}
