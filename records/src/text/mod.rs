//! From bytes to text: a [`Source`] feeds a decoder, which feeds the [`Input`] that formats parse.

mod decoder;
mod encoding;
mod gzip;
mod input;
mod source;

use std::io::Cursor;

pub(crate) use gzip::Unpacked;
pub(crate) use input::Input;
pub(crate) use source::Source;

use crate::error::Error;
use crate::warning::{Warning, Warnings};
use decoder::{Decoder, Flow};
use source::Wait;

/// Decodes a whole small file as records are decoded: UTF-8 or UTF-16, with or without a
/// byte-order mark, or a code page. Every line end becomes `\n`.
///
/// ```
/// assert_eq!(eddy_records::decode_text(b"name = 'Z\xfcrich'\r\n")?, "name = 'Zürich'\n");
/// # Ok::<(), eddy_records::Error>(())
/// ```
///
/// # Errors
///
/// If the bytes are not text, or are not valid in the encoding that they are found to have.
pub fn decode_text(bytes: &[u8]) -> Result<String, Error> {
    decode_text_with_warnings(bytes).map(|(text, _)| text)
}

/// Like [`decode_text`], and also tells of a guessed code page and of stray bytes.
///
/// # Errors
///
/// As for [`decode_text`].
pub fn decode_text_with_warnings(bytes: &[u8]) -> Result<(String, Vec<Warning>), Error> {
    let mut decoder = Decoder::new(Source::stored(Cursor::new(bytes.to_vec())), None);
    let (mut text, mut warnings) = (String::new(), Warnings::default());
    while decoder.read(&mut text, Wait::UntilInput, &mut warnings)? != Flow::Ended {}
    Ok((text, warnings.take()))
}

/// How many line ends there are in decoded text.
pub(crate) fn count_lines(text: &str) -> u64 {
    memchr::memchr_iter(b'\n', text.as_bytes()).count() as u64
}
