//! Raw bytes, from something stored or from a stream that may pause for any length of time.

use std::io::{self, Read};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

/// What a pipe holds by default on Linux, and enough to make the cost of a read vanish.
const CHUNK_BYTES: usize = 64 << 10;
/// How far the thread that reads a stream may run ahead.
const CHUNKS_AHEAD: usize = 8;

/// How long to wait for a stream.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wait {
    /// Nothing can be done without more input.
    UntilInput,
    /// More input would only make for a better guess.
    Briefly,
}

/// The bytes that have been read and not yet decoded, and where more come from.
pub(crate) struct Source {
    kind: Kind,
    pub(super) pending: Vec<u8>,
    pub(super) bytes_read: u64,
    /// Set once there is no more: `Ok` at the end of the input, or else why it broke off.
    pub(super) end: Option<io::Result<()>>,
}

enum Kind {
    Stored(Box<dyn Read + Send>),
    Live(Stream),
}

impl Source {
    /// Input that never has to be waited for.
    pub(crate) fn stored(reader: impl Read + Send + 'static) -> Self {
        Self::new(Kind::Stored(Box::new(reader)))
    }

    /// A stream. [`Read`] cannot time out, so a thread reads and the waiting is on a channel.
    pub(crate) fn live(
        mut reader: impl Read + Send + 'static,
        sample_wait: Duration,
    ) -> io::Result<Self> {
        let (sender, chunks) = mpsc::sync_channel(CHUNKS_AHEAD);
        thread::Builder::new().name("eddy-records".into()).spawn(move || {
            let mut buffer = vec![0; CHUNK_BYTES];
            loop {
                let chunk = read_chunk(&mut reader, &mut buffer);
                let is_last = chunk.as_ref().map_or(true, Vec::is_empty);
                if sender.send(chunk).is_err() || is_last {
                    break;
                }
            }
        })?;
        Ok(Self::new(Kind::Live(Stream { chunks, sample_wait, last_needed: Instant::now() })))
    }

    fn new(kind: Kind) -> Self {
        Self { kind, pending: Vec::new(), bytes_read: 0, end: None }
    }

    /// Whether the input has come to its proper end.
    pub(super) fn has_ended(&self) -> bool {
        matches!(self.end, Some(Ok(())))
    }

    /// Reads once. False if that brought neither more bytes nor the end.
    pub(super) fn read(&mut self, wait: Wait) -> bool {
        if self.end.is_some() {
            return false;
        }
        let chunk = match &mut self.kind {
            Kind::Stored(reader) => Some(read_chunk(reader, &mut vec![0; CHUNK_BYTES])),
            Kind::Live(stream) => stream.receive(wait),
        };
        match chunk {
            None => return false,
            Some(Err(error)) => self.end = Some(Err(error)),
            Some(Ok(chunk)) if chunk.is_empty() => self.end = Some(Ok(())),
            Some(Ok(chunk)) => {
                self.bytes_read += chunk.len() as u64;
                self.pending.extend(chunk);
            }
        }
        true
    }

    /// Up to `wanted` bytes to judge by, or as many as come without much of a wait.
    pub(super) fn sample(&mut self, wanted: usize) -> &[u8] {
        while self.pending.len() < wanted && self.read(Wait::Briefly) {}
        &self.pending[..wanted.min(self.pending.len())]
    }
}

struct Stream {
    chunks: Receiver<io::Result<Vec<u8>>>,
    sample_wait: Duration,
    /// When the last `Wait::UntilInput` ended. All brief waits count from here, so that together
    /// they delay a record by no more than `sample_wait`.
    last_needed: Instant,
}

impl Stream {
    fn receive(&mut self, wait: Wait) -> Option<io::Result<Vec<u8>>> {
        let received = match wait {
            Wait::UntilInput => {
                let received = self.chunks.recv().map_err(RecvTimeoutError::from);
                self.last_needed = Instant::now();
                received
            }
            Wait::Briefly => self
                .chunks
                .recv_timeout(self.sample_wait.saturating_sub(self.last_needed.elapsed())),
        };
        match received {
            Ok(chunk) => Some(chunk),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => {
                Some(Err(io::Error::other("the stream broke off before its end")))
            }
        }
    }
}

/// The next bytes, or none at the end of the input.
fn read_chunk(reader: &mut impl Read, buffer: &mut [u8]) -> io::Result<Vec<u8>> {
    loop {
        match reader.read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.map(|length| buffer[..length].to_vec()),
        }
    }
}
