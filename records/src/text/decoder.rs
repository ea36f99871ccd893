//! Turns bytes into UTF-8 text whose lines end in `\n`, settling the encoding as late as it can.

use encoding_rs::{DecoderResult, Encoding, UTF_8, WINDOWS_1252};

use super::source::{Source, Wait};
use super::{count_lines, encoding};
use crate::error::{Error, ErrorKind};
use crate::warning::{WarningKind, Warnings};

/// The longest byte-order mark of an encoding that is read here.
const MARK_BYTES: usize = 3;
/// Enough of the start to tell UTF-16 and binary files by.
const HEAD_BYTES: usize = 1 << 10;
/// Enough, from the first byte beyond ASCII, to tell a code page by.
const GUESS_BYTES: usize = 64 << 10;

/// What came of a read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Flow {
    Going,
    Paused,
    Ended,
}

pub(super) struct Decoder {
    source: Source,
    state: State,
    lines: Lines,
}

enum State {
    Start {
        declared: Option<&'static Encoding>,
    },
    /// Every encoding still in question reads the bytes so far alike.
    Ascii,
    /// UTF-8, in which a stray byte is taken to have been pasted in from windows-1252.
    Utf8,
    Exactly(encoding_rs::Decoder),
}

impl Decoder {
    pub(super) fn new(source: Source, declared: Option<&'static Encoding>) -> Self {
        let lines = Lines { line: 1, after_return: false };
        Self { source, state: State::Start { declared }, lines }
    }

    pub(super) fn bytes_decoded(&self) -> u64 {
        self.source.bytes_read - self.source.pending.len() as u64
    }

    /// Reads once and appends what can be decoded, which includes the text before an error.
    /// Not to be called again after the end or an error.
    pub(super) fn read(
        &mut self,
        out: &mut String,
        wait: Wait,
        warnings: &mut Warnings,
    ) -> Result<Flow, Error> {
        if !self.source.read(wait) {
            return Ok(Flow::Paused);
        }
        self.decode(out, warnings)?;
        match self.source.end.take() {
            None => Ok(Flow::Going),
            Some(Ok(())) => Ok(Flow::Ended),
            Some(Err(error)) => Err(ErrorKind::Io(error).at(self.lines.line)),
        }
    }

    /// Each state decodes what it can, and may hand the rest on to a later one.
    fn decode(&mut self, out: &mut String, warnings: &mut Warnings) -> Result<(), Error> {
        if let State::Start { declared } = self.state
            && (self.source.pending.len() >= MARK_BYTES || self.source.end.is_some())
        {
            self.state = self.inspect_head(declared)?;
        }
        if let State::Ascii = self.state {
            self.decode_ascii(out, warnings);
        }
        if let State::Utf8 = self.state {
            self.decode_utf8(out, warnings);
        }
        if let State::Exactly(decoder) = &mut self.state {
            decode_exactly(decoder, &mut self.source, &mut self.lines, out)?;
        }
        Ok(())
    }

    fn inspect_head(&mut self, declared: Option<&'static Encoding>) -> Result<State, ErrorKind> {
        let head = self.source.sample(HEAD_BYTES);
        encoding::refuse_other_files(head)?;
        if let Some((marked, mark_length)) = Encoding::for_bom(head) {
            self.source.pending.drain(..mark_length);
            return Ok(if marked == UTF_8 { State::Utf8 } else { State::exactly(marked) });
        }
        match declared.or_else(|| encoding::unmarked_utf16(head)) {
            Some(encoding) => Ok(State::exactly(encoding)),
            None => encoding::refuse_binary(head).map(|()| State::Ascii),
        }
    }

    fn decode_ascii(&mut self, out: &mut String, warnings: &mut Warnings) {
        let length = Encoding::ascii_valid_up_to(&self.source.pending);
        self.take_utf8(length, out, warnings);
        if self.source.pending.is_empty() {
            return;
        }
        let line_so_far = out.rsplit('\n').next().unwrap_or_default();
        let guess = encoding::guess(line_so_far, self.source.sample(GUESS_BYTES));
        // Bytes that stop short of a UTF-8 character at the very end are not one.
        match guess.or(self.source.end.is_some().then_some(WINDOWS_1252)) {
            None => {}
            Some(guess) if guess == UTF_8 => self.state = State::Utf8,
            Some(guess) => {
                let warning = WarningKind::GuessedEncoding { encoding: guess.name() };
                warnings.raise(self.lines.line, warning);
                self.state = State::exactly(guess);
            }
        }
    }

    fn decode_utf8(&mut self, out: &mut String, warnings: &mut Warnings) {
        let pending = &self.source.pending;
        let held = if self.source.has_ended() { 0 } else { encoding::unfinished_utf8(pending) };
        self.take_utf8(pending.len() - held, out, warnings);
    }

    fn take_utf8(&mut self, length: usize, out: &mut String, warnings: &mut Warnings) {
        let bytes = &self.source.pending[..length];
        // Checking a whole read is many times faster than walking it in chunks.
        let (valid, rest) = str::from_utf8(bytes).map_or(("", bytes), |text| (text, &[]));
        self.lines.append(out, valid);
        for chunk in rest.utf8_chunks() {
            self.lines.append(out, chunk.valid());
            for &byte in chunk.invalid() {
                let read_as = WINDOWS_1252.decode_without_bom_handling(&[byte]).0.into_owned();
                self.lines.append(out, &read_as);
                warnings.raise(self.lines.line, WarningKind::StrayByte { byte, read_as });
            }
        }
        self.source.pending.drain(..length);
    }
}

impl State {
    fn exactly(encoding: &'static Encoding) -> Self {
        Self::Exactly(encoding.new_decoder_without_bom_handling())
    }
}

fn decode_exactly(
    decoder: &mut encoding_rs::Decoder,
    source: &mut Source,
    lines: &mut Lines,
    out: &mut String,
) -> Result<(), Error> {
    /// Room for any one character, so that each round gets somewhere.
    const SPARE_BYTES: usize = 16;
    let mut text = String::with_capacity(source.pending.len() + SPARE_BYTES);
    loop {
        let is_last = source.has_ended();
        let (result, length) =
            decoder.decode_to_string_without_replacement(&source.pending, &mut text, is_last);
        source.pending.drain(..length);
        lines.append(out, &text);
        match result {
            DecoderResult::InputEmpty => return Ok(()),
            DecoderResult::OutputFull => text.clear(),
            DecoderResult::Malformed(..) => {
                let encoding = decoder.encoding().name();
                return Err(ErrorKind::Undecodable { encoding }.at(lines.line));
            }
        }
    }
}

/// Rewrites `\r\n` and `\r` as `\n`, and knows which line is being written.
struct Lines {
    line: u64,
    /// A `\r` ends its line at once, without a wait for the `\n` that the next read may bring.
    after_return: bool,
}

impl Lines {
    fn append(&mut self, out: &mut String, text: &str) {
        let start = out.len();
        for (index, piece) in text.split('\r').enumerate() {
            if index > 0 {
                out.push('\n');
                self.after_return = true;
            }
            if !piece.is_empty() {
                let repeats_line_end = self.after_return && piece.starts_with('\n');
                out.push_str(&piece[usize::from(repeats_line_end)..]);
                self.after_return = false;
            }
        }
        self.line += count_lines(&out[start..]);
    }
}
