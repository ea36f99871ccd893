//! Unpacks input that is gzipped, and passes any other on as it is.

use std::io::{self, BufRead, BufReader, Read};

use flate2::bufread::MultiGzDecoder;

/// A control character, with which no text starts.
const FIRST_BYTE: u8 = 0x1f;

/// Looks at its input only at the first read, since a stream may be long in starting.
pub(crate) struct Unpacked {
    unseen: Option<BufReader<Box<dyn Read + Send>>>,
    reader: Box<dyn Read + Send>,
}

impl Unpacked {
    pub(crate) fn new(input: impl Read + Send + 'static) -> Self {
        Self { unseen: Some(BufReader::new(Box::new(input))), reader: Box::new(io::empty()) }
    }

    pub(crate) fn is_gzipped(&mut self) -> io::Result<bool> {
        self.unseen
            .as_mut()
            .map_or(Ok(false), |input| Ok(input.fill_buf()?.first() == Some(&FIRST_BYTE)))
    }
}

impl Read for Unpacked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let is_gzipped = self.is_gzipped()?;
        if let Some(input) = self.unseen.take() {
            self.reader = if is_gzipped {
                Box::new(Gunzip(MultiGzDecoder::new(input)))
            } else {
                Box::new(input)
            };
        }
        self.reader.read(buffer)
    }
}

struct Gunzip<R>(MultiGzDecoder<R>);

impl<R: BufRead> Read for Gunzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| {
            io::Error::new(error.kind(), format!("the gzip data is damaged or cut short ({error})"))
        })
    }
}
