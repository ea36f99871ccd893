//! A window of decoded text, which a format's reader parses from the front.

use super::count_lines;
use super::decoder::{Decoder, Flow};
use super::encoding;
use super::source::{Source, Wait};
use crate::error::{Error, ErrorKind};
use crate::options::Options;
use crate::warning::Warnings;

/// The text that has arrived and is not yet consumed. Every line ends in `\n`, the last one too.
pub(crate) struct Input {
    decoder: Decoder,
    buffer: String,
    consumed: usize,
    consumed_in_all: u64,
    line: u64,
    max_record_bytes: usize,
    has_ended: bool,
    /// An error beyond the buffer. It waits until the records before it have been read.
    error: Option<Error>,
    pub(crate) warnings: Warnings,
}

impl Input {
    pub(crate) fn new(source: Source, options: &Options) -> Result<Self, Error> {
        let declared = options.encoding.as_deref().map(encoding::by_label).transpose()?;
        Ok(Self {
            decoder: Decoder::new(source, declared),
            buffer: String::new(),
            consumed: 0,
            consumed_in_all: 0,
            line: 1,
            max_record_bytes: options.max_record_bytes,
            has_ended: false,
            error: None,
            warnings: Warnings::default(),
        })
    }

    pub(crate) fn text(&self) -> &str {
        &self.buffer[self.consumed..]
    }

    /// The line on which [`text`](Self::text) starts.
    pub(crate) fn line(&self) -> u64 {
        self.line
    }

    /// Whether [`text`](Self::text) is all that is left.
    pub(crate) fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// About how many bytes of the source the consumed text stands for.
    pub(crate) fn bytes_consumed(&self) -> u64 {
        let decoded = u128::from(self.consumed_in_all) + self.text().len() as u128;
        let share = u128::from(self.decoder.bytes_decoded()) * u128::from(self.consumed_in_all);
        share.checked_div(decoded).map_or(self.decoder.bytes_decoded(), |bytes| bytes as u64)
    }

    pub(crate) fn consume(&mut self, length: usize) {
        self.line += count_lines(&self.text()[..length]);
        self.consumed += length;
        self.consumed_in_all += length as u64;
    }

    /// Consumes a record, and returns the line on which it started.
    pub(crate) fn consume_record(&mut self, length: usize) -> Result<u64, Error> {
        self.check_size(length)?;
        let line = self.line;
        self.consume(length);
        Ok(line)
    }

    /// Consumes the lines before `line`, or as many as there are.
    pub(crate) fn skip_to_line(&mut self, line: u64) -> Result<(), Error> {
        while self.line < line {
            let text = self.text();
            self.consume(text.find('\n').map_or(text.len(), |end| end + 1));
            if self.text().is_empty() && self.line < line && !self.read()? {
                break;
            }
        }
        Ok(())
    }

    /// Waits for more text. False if there is no more.
    pub(crate) fn read(&mut self) -> Result<bool, Error> {
        if self.wait_for_text() { Ok(true) } else { self.error.take().map_or(Ok(false), Err) }
    }

    /// Like [`read`](Self::read), but keeps an error until the text before it has been used.
    pub(crate) fn wait_for_text(&mut self) -> bool {
        let before = self.text().len();
        while self.text().len() == before && self.decode(Wait::UntilInput) {}
        self.text().len() > before
    }

    /// Like [`read`](Self::read), where all the text so far is the start of one record.
    pub(crate) fn read_more_of_record(&mut self) -> Result<bool, Error> {
        /// A record is parsed anew after each read. Beyond this size, that is worth avoiding.
        const LARGE_BYTES: usize = 64 << 10;
        let length = self.text().len();
        self.check_size(length)?;
        let has_more = self.read()?;
        if length > LARGE_BYTES {
            self.sample(length * 2);
        }
        Ok(has_more)
    }

    /// Reads until there are `wanted` bytes of text, or a stream pauses.
    pub(crate) fn sample(&mut self, wanted: usize) {
        while self.text().len() < wanted && self.decode(Wait::Briefly) {}
    }

    /// Decodes one read. False if there was nothing to read.
    fn decode(&mut self, wait: Wait) -> bool {
        if self.has_ended || self.error.is_some() {
            return false;
        }
        self.buffer.drain(..self.consumed);
        self.consumed = 0;
        match self.decoder.read(&mut self.buffer, wait, &mut self.warnings) {
            Ok(Flow::Going) => {}
            Ok(Flow::Paused) => return false,
            Ok(Flow::Ended) => {
                self.has_ended = true;
                if !self.buffer.is_empty() && !self.buffer.ends_with('\n') {
                    self.buffer.push('\n');
                }
            }
            Err(error) => self.error = Some(error),
        }
        true
    }

    fn check_size(&self, record_bytes: usize) -> Result<(), Error> {
        if record_bytes > self.max_record_bytes {
            return Err(ErrorKind::TooLarge { limit: self.max_record_bytes }.at(self.line));
        }
        Ok(())
    }
}
