//! Reads some bytes to their end, as a file or as a stream, and keeps all that came of it.

use std::collections::VecDeque;
use std::fs;
use std::io::{self, Read};
use std::time::Duration;

use eddy_records::{Error, Options, Records};

/// Longer than any test takes, so that a busy machine never changes a result.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// What a user would see. Records are JSON, which tells `1` from `1.0` and from `"1"`.
#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    pub records: Vec<String>,
    pub lines: Vec<u64>,
    pub warnings: Vec<String>,
    pub error: Option<String>,
}

impl Outcome {
    pub fn of(records: Result<Records, Error>) -> Self {
        let mut outcome = Self::default();
        let mut records = match records {
            Ok(records) => records,
            Err(error) => return Self { error: Some(error.to_string()), ..outcome },
        };
        for record in &mut records {
            assert_eq!(outcome.error, None, "reading went on after an error");
            match record {
                Ok(record) => {
                    outcome.records.push(serde_json::to_string(&record.attributes).unwrap());
                    outcome.lines.push(record.line);
                }
                Err(error) => outcome.error = Some(error.to_string()),
            }
        }
        outcome.warnings = records.take_warnings().iter().map(ToString::to_string).collect();
        outcome
    }

    /// Asserts that these are all the records, and that there was no warning.
    #[track_caller]
    pub fn is(&self, records: &[&str]) {
        self.warns(&[]).has(records);
    }

    /// Asserts that these are all the records.
    #[track_caller]
    pub fn has(&self, records: &[&str]) {
        assert_eq!(self.error, None);
        assert_eq!(self.records, records);
    }

    /// Asserts that the warnings, in order, start like these.
    #[track_caller]
    pub fn warns(&self, starts: &[&str]) -> &Self {
        let agree = self.warnings.iter().zip(starts).all(|(said, start)| said.starts_with(start));
        assert!(agree && self.warnings.len() == starts.len(), "wanted {starts:?} of {self:#?}");
        self
    }

    /// Asserts that so many records came, and then an error that starts like this.
    #[track_caller]
    pub fn fails(&self, records_before: usize, start: &str) {
        let error = self.error.as_deref().unwrap_or_default();
        assert!(error.starts_with(start), "wanted {start:?}, not {error:?}");
        assert_eq!(self.records.len(), records_before);
    }
}

/// Reads a small input both as a file and as a stream, which must agree.
#[track_caller]
pub fn read(content: impl AsRef<[u8]>) -> Outcome {
    read_with(content, &Options::default())
}

#[track_caller]
pub fn read_with(content: impl AsRef<[u8]>, options: &Options) -> Outcome {
    let stored = file("records", &content, options);
    let streamed = stream([content.as_ref()], options);
    assert_eq!((&stored.records, &stored.error), (&streamed.records, &streamed.error));
    streamed
}

pub fn file(name: &str, content: impl AsRef<[u8]>, options: &Options) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    fs::write(&path, content).unwrap();
    Outcome::of(Records::open(&path, options))
}

/// Reads a stream that never pauses, and gives no more than one chunk to a read.
pub fn stream<'a>(chunks: impl IntoIterator<Item = &'a [u8]>, options: &Options) -> Outcome {
    let chunks = chunks.into_iter().map(|chunk| chunk.to_vec().into()).collect();
    let options = Options { sample_wait: TIMEOUT, ..options.clone() };
    Outcome::of(Records::from_reader(Chunks(chunks), &options))
}

struct Chunks(VecDeque<VecDeque<u8>>);

impl Read for Chunks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.0.pop_front_if(|chunk| chunk.is_empty()).is_some() {}
        self.0.front_mut().map_or(Ok(0), |chunk| chunk.read(buffer))
    }
}

pub fn as_text(columns: &[&str]) -> Options {
    Options {
        text_columns: columns.iter().map(|&name| name.into()).collect(),
        ..Options::default()
    }
}

pub fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}
