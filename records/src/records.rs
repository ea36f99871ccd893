//! The iterator over records, which joins an input to the reader for its format.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::iter::FusedIterator;
use std::path::Path;

use crate::csv::CsvReader;
use crate::detect::detect_format;
use crate::error::{Error, ErrorKind};
use crate::format::Format;
use crate::json::JsonReader;
use crate::options::Options;
use crate::record::Record;
use crate::text::{Input, Source};
use crate::warning::{Warning, WarningKind};

/// The records of a file or stream. The iteration ends after an error.
pub struct Records {
    input: Input,
    options: Options,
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
        if path.is_dir() {
            let advice = "name a file in it";
            return Err(ErrorKind::Unsupported { what: "a folder", advice }.into());
        }
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        let by_extension = Format::from_extension(path);
        if !metadata.is_file() || path == Path::new("/dev/stdin") {
            return Ok(Self { by_extension, ..Self::from_reader(file, options)? });
        }
        let total_bytes = Some(metadata.len());
        let mut records =
            Self { by_extension, total_bytes, ..Self::new(Source::stored(file), options)? };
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
        Self::new(Source::live(reader, options.sample_wait)?, options)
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

    fn new(source: Source, options: &Options) -> Result<Self, Error> {
        Ok(Self {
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
        let Self { input, options, .. } = self;
        let format = match options.format {
            Some(format) => format,
            None => detect_format(input, self.by_extension)?,
        };
        self.reader = match format {
            Format::Csv => {
                let reopen = |path| Input::new(Source::stored(File::open(path)?), options);
                let copy = file.map(reopen).transpose()?;
                CsvReader::start(input, copy, options)?.map_or(Reader::Finished, Reader::Csv)
            }
            Format::Json | Format::JsonLines => Reader::Json(JsonReader::new(options)),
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
}

impl Iterator for Records {
    type Item = Result<Record, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.read().transpose();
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
