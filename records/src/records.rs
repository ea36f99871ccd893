//! The iterator over records, which joins an input to the reader for its format.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::iter::FusedIterator;
use std::path::Path;

use crate::choices::{Choices, Picker};
use crate::csv::CsvReader;
use crate::detect::detect_format;
use crate::error::{Error, ErrorKind};
use crate::format::Format;
use crate::json::JsonReader;
use crate::options::Options;
use crate::record::Record;
use crate::text::{Input, Source, Unpacked};
use crate::warning::{Warning, WarningKind};

/// The records of a file or stream. The iteration ends after an error.
pub struct Records {
    input: Input,
    options: Options,
    columns: Vec<String>,
    picker: Option<Picker>,
    /// The last record as JSON, if only some of its fields are attributes.
    whole: Option<String>,
    by_extension: Option<Format>,
    total_bytes: Option<u64>,
    reader: Reader,
    at_first_record: bool,
}

enum Reader {
    Unstarted,
    Csv(CsvReader),
    Json(JsonReader),
    Finished,
}

impl Records {
    /// Opens a file. A CSV file is read through once here, to judge each column by all its cells.
    /// Anything but a regular file is read as a stream, and so is `/dev/stdin`.
    ///
    /// # Errors
    ///
    /// If the file cannot be opened, is of a kind that is not read here, or does not agree with the
    /// options. A bad record is reported by the iterator, after the records before it.
    pub fn open(path: &Path, options: &Options) -> Result<Self, Error> {
        Self::open_with(path, options, &Choices::default())
    }

    /// As [`open`](Self::open), with further options.
    ///
    /// # Errors
    ///
    /// As for [`open`](Self::open).
    pub fn open_with(path: &Path, options: &Options, choices: &Choices) -> Result<Self, Error> {
        if path.is_dir() {
            let advice = "name a file in it";
            return Err(ErrorKind::Unsupported { what: "a folder", advice }.into());
        }
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        let by_extension = Format::from_extension(path);
        if !metadata.is_file() || path == Path::new("/dev/stdin") {
            return Ok(Self { by_extension, ..Self::from_reader_with(file, options, choices)? });
        }
        let mut file = Unpacked::new(file);
        let total_bytes = (!file.is_gzipped()?).then_some(metadata.len());
        let mut records = Self {
            by_extension,
            total_bytes,
            ..Self::new(Source::stored(file), options, choices)?
        };
        records.start(Some(path))?;
        Ok(records)
    }

    /// Reads a stream, judging CSV columns by the first rows. This does not wait for input.
    ///
    /// A thread of its own reads a little ahead, and ends with its first read after these records
    /// are dropped.
    ///
    /// # Errors
    ///
    /// If the options name an unknown encoding. Errors in the input come from the iterator.
    pub fn from_reader(
        reader: impl Read + Send + 'static,
        options: &Options,
    ) -> Result<Self, Error> {
        Self::from_reader_with(reader, options, &Choices::default())
    }

    /// As [`from_reader`](Self::from_reader), with further options.
    ///
    /// # Errors
    ///
    /// As for [`from_reader`](Self::from_reader).
    pub fn from_reader_with(
        reader: impl Read + Send + 'static,
        options: &Options,
        choices: &Choices,
    ) -> Result<Self, Error> {
        Self::new(Source::live(Unpacked::new(reader), options.sample_wait)?, options, choices)
    }

    /// The whole of the last record, if only [some attributes](Choices::attributes) were chosen. A JSON record is as it was
    /// written, and a row is a JSON object.
    pub fn take_whole(&mut self) -> Option<String> {
        self.whole.take()
    }

    /// The warnings raised since the last call. There are at most ten of each kind in all.
    pub fn take_warnings(&mut self) -> Vec<Warning> {
        self.input.warnings.take()
    }

    /// About how many bytes the records so far have taken, and how many there are if that is known.
    pub fn progress(&self) -> (u64, Option<u64>) {
        let read = self.input.bytes_consumed();
        // A file may grow while it is read.
        (read, self.total_bytes.map(|total| total.max(read)))
    }

    fn new(source: Source, options: &Options, choices: &Choices) -> Result<Self, Error> {
        let chosen =
            choices.attributes.iter().map(|name| options.normalize(name.trim()).into_owned());
        Ok(Self {
            columns: choices.columns.clone(),
            picker: (!choices.attributes.is_empty()).then(|| Picker::new(chosen)),
            whole: None,
            input: Input::new(source, options)?,
            options: options.clone(),
            by_extension: None,
            total_bytes: None,
            reader: Reader::Unstarted,
            at_first_record: true,
        })
    }

    /// Picks the reader. `file` is where the same input can be read a second time.
    fn start(&mut self, file: Option<&Path>) -> Result<(), Error> {
        let Self { input, options, columns, .. } = self;
        let format = match options.format {
            Some(format) => format,
            None => detect_format(input, self.by_extension)?,
        };
        self.reader = match format {
            Format::Csv => {
                let reopen =
                    |path| Input::new(Source::stored(Unpacked::new(File::open(path)?)), options);
                let copy = file.map(reopen).transpose()?;
                CsvReader::start(input, copy, options, columns)?
                    .map_or(Reader::Finished, Reader::Csv)
            }
            _ if !columns.is_empty() => {
                let advice = "--columns is only for CSV, so leave it out or give --format csv";
                return Err(ErrorKind::Unsupported { what: "JSON", advice }.into());
            }
            Format::Json | Format::JsonLines => {
                Reader::Json(JsonReader::new(options, self.picker.is_some()))
            }
        };
        Ok(())
    }

    fn read(&mut self) -> Result<Option<Record>, Error> {
        match &mut self.reader {
            Reader::Unstarted => self.start(None).and_then(|()| self.read()),
            Reader::Csv(reader) => reader.read(&mut self.input, &self.options),
            Reader::Json(reader) => reader.read(&mut self.input, &self.options),
            Reader::Finished => Ok(None),
        }
    }

    /// Leaves a record with the chosen attributes, and keeps the whole of it.
    fn pick(&mut self, record: Option<Record>) -> Option<Record> {
        let Some(picker) = &mut self.picker else { return record };
        let Some(Record { attributes, line }) = record else {
            picker.warn_of_unused(&mut self.input.warnings);
            return None;
        };
        self.whole = match &mut self.reader {
            Reader::Json(reader) => reader.last_text.replace(String::new()),
            _ => serde_json::to_string(&attributes).ok(),
        };
        Some(Record { attributes: picker.pick(attributes), line })
    }
}

impl Iterator for Records {
    type Item = Result<Record, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.read().map(|record| self.pick(record)).transpose();
        if next.is_none() && self.at_first_record {
            self.input.warnings.raise(None, WarningKind::NoRecords);
        }
        if !matches!(next, Some(Ok(_))) {
            self.reader = Reader::Finished;
        }
        self.at_first_record = false;
        next
    }
}

impl FusedIterator for Records {}

impl fmt::Debug for Records {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Records").field("line", &self.input.line()).finish_non_exhaustive()
    }
}
