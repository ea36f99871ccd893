//! Frames over a byte stream, read and written in batches.
//!
//! `Framed` would copy every item into its write buffer and read a few kilobytes at a time. This
//! drives the same [`Codec`] with vectored writes, and a read buffer that follows the load.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use crate::codec::SHARED_BATCH_BYTES;
use crate::frame::{AnyFrame, Close, CloseCode};
use crate::{Codec, CodecError, Frame};

/// What an idle connection keeps for reading.
const SMALLEST_READ_BYTES: usize = 1 << 10;

/// Beyond this, a larger read saves nothing and no longer fits the processor's cache.
const LARGEST_READ_BYTES: usize = 256 << 10;

/// How much is encoded ahead of the socket. A control frame waits behind no more than this.
const WRITE_AHEAD_BYTES: usize = 256 << 10;

/// What [`Wire::progress`] has achieved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Bytes have come, so there may be frames to take.
    Read {
        /// Whether they filled the buffer, so that the socket may hold more.
        more: bool,
    },
    /// There is room to queue more frames.
    Written,
}

/// One end of a connection.
#[derive(Debug)]
pub struct Wire<S> {
    stream: S,
    codec: Codec,
    input: BytesMut,
    read_bytes: usize,
    /// Ready to be written, in order. `staged` comes after these.
    output: VecDeque<Bytes>,
    staged: BytesMut,
    unwritten_bytes: usize,
    wants_refill: bool,
    has_decoded: bool,
    /// Whether the caller stopped taking frames before they ran out.
    has_frames_left: bool,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Wire<S> {
    /// Wraps a stream.
    pub fn new(stream: S, codec: Codec) -> Self {
        Self {
            stream,
            codec,
            input: BytesMut::new(),
            read_bytes: SMALLEST_READ_BYTES,
            output: VecDeque::new(),
            staged: BytesMut::new(),
            unwritten_bytes: 0,
            wants_refill: false,
            has_decoded: false,
            has_frames_left: false,
        }
    }

    /// Changes the limit on incoming frames.
    pub fn set_codec(&mut self, codec: Codec) {
        self.codec = codec;
    }

    /// The next whole frame among the bytes read so far. A caller may stop before they run out:
    /// [`progress`](Self::progress) then reads nothing, and reports the rest at once.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, CodecError> {
        Ok(self.next_any_frame()?.map(AnyFrame::into_base))
    }

    /// As `next_frame`, with extensions. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn next_any_frame(&mut self) -> Result<Option<AnyFrame>, CodecError> {
        let frame = self.codec.decode_any(&mut self.input)?;
        self.has_decoded |= frame.is_some();
        self.has_frames_left = frame.is_some();
        Ok(frame)
    }

    /// Queues frames from `next` until it has no more, or enough are waiting for the socket. In
    /// the second case [`progress`](Self::progress) says when to call again.
    pub fn fill(&mut self, mut next: impl FnMut() -> Option<Frame>) -> Result<(), CodecError> {
        self.fill_any(|| next().map(AnyFrame::from))
    }

    /// As `fill`, with extensions. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn fill_any(
        &mut self,
        mut next: impl FnMut() -> Option<AnyFrame>,
    ) -> Result<(), CodecError> {
        while self.unwritten_bytes < WRITE_AHEAD_BYTES
            && let Some(frame) = next()
        {
            self.queue(&frame)?;
        }
        self.wants_refill = self.unwritten_bytes >= WRITE_AHEAD_BYTES;
        Ok(())
    }

    /// How many more bytes [`fill`](Self::fill) would queue. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn room(&self) -> usize {
        WRITE_AHEAD_BYTES.saturating_sub(self.unwritten_bytes)
    }

    /// As `fill`, for a caller that has taken the frames already. If it `has_more`, `progress` says when to call again. This is
    /// plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn queue_all(
        &mut self,
        mut frames: impl Iterator<Item = AnyFrame>,
        has_more: bool,
    ) -> Result<(), CodecError> {
        self.wants_refill = has_more;
        frames.try_for_each(|frame| self.queue(&frame))
    }

    /// Writes as much as the socket takes now. A failure is left for `progress` to report. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub async fn try_flush(&mut self) {
        let _ = poll_fn(|context| Poll::Ready(self.poll_flush(context))).await;
    }

    /// Writes what is queued and reads what comes, until there is something for the caller to do.
    /// It can be cancelled without loss. The end of the stream is an error.
    pub async fn progress(&mut self) -> io::Result<Progress> {
        poll_fn(|context| {
            // After a failed write, what the other end said last may still be there to read.
            let written = self.poll_flush(context);
            if self.has_frames_left {
                return Poll::Ready(Ok(Progress::Read { more: true }));
            }
            if let Poll::Ready(more) = self.poll_read(context)? {
                return Poll::Ready(Ok(Progress::Read { more }));
            }
            ready!(written)?;
            match std::mem::take(&mut self.wants_refill) {
                true => Poll::Ready(Ok(Progress::Written)),
                false => Poll::Pending,
            }
        })
        .await
    }

    /// Whether any frame has come from the other end.
    #[doc(hidden)]
    pub fn has_decoded(&self) -> bool {
        self.has_decoded
    }

    /// The reason to give for ending the connection after an error.
    pub fn explain(&self, error: &CodecError) -> Close {
        match error {
            CodecError::Io(error) => crate::transport::explain(error),
            _ if self.has_decoded => Close::new(CloseCode::Protocol, error),
            _ => Close::new(CloseCode::Protocol, "the other end does not speak Eddy's protocol"),
        }
    }

    fn queue(&mut self, frame: &AnyFrame) -> Result<(), CodecError> {
        let staged_before = self.staged.len();
        Codec::encode_any_head(frame, &mut self.staged)?;
        self.unwritten_bytes += self.staged.len() - staged_before;
        if let Some(items) = frame.items().map(|items| items.bytes()) {
            self.unwritten_bytes += items.len();
            if items.len() < SHARED_BATCH_BYTES {
                self.staged.extend_from_slice(items);
            } else {
                self.output.extend([self.staged.split().freeze(), items.clone()]);
            }
        }
        Ok(())
    }

    /// Reads once, and says whether the socket may hold more.
    fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<io::Result<bool>> {
        if self.input.is_empty() && self.input.try_reclaim(4 * self.read_bytes) {
            self.input = BytesMut::new();
        }
        if self.input.capacity() - self.input.len() < self.read_bytes / 2 {
            self.input.reserve(self.read_bytes);
        }
        let room = self.input.capacity() - self.input.len();
        let stream = Pin::new(&mut self.stream);
        let read = ready!(tokio_util::io::poll_read_buf(stream, context, &mut self.input))?;
        if read == 0 {
            let closed = io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed");
            return Poll::Ready(Err(closed));
        }
        let wanted = if read == room { 4 * self.read_bytes } else { 2 * read };
        self.read_bytes =
            wanted.max(self.read_bytes / 2).clamp(SMALLEST_READ_BYTES, LARGEST_READ_BYTES);
        Poll::Ready(Ok(read == room))
    }

    fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        const SLICES: usize = 64;
        if !self.staged.is_empty() {
            // A large buffer is given away with its contents, so that an idle connection holds
            // little memory.
            let staged = match self.staged.capacity() > SMALLEST_READ_BYTES {
                true => std::mem::take(&mut self.staged),
                false => self.staged.split(),
            };
            self.output.push_back(staged.freeze());
        }
        while !self.output.is_empty() {
            let mut slices = [IoSlice::new(&[]); SLICES];
            let count = self.output.len().min(SLICES);
            slices.iter_mut().zip(&self.output).for_each(|(to, from)| *to = IoSlice::new(from));
            let stream = Pin::new(&mut self.stream);
            let written = match &slices[..count] {
                // A plain write takes a shorter way through the kernel.
                [only] => stream.poll_write(context, only),
                several => stream.poll_write_vectored(context, several),
            };
            match ready!(written)? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.advance(written),
            }
        }
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn advance(&mut self, mut written: usize) {
        self.unwritten_bytes -= written;
        while let Some(done) = self.output.pop_front_if(|chunk| chunk.len() <= written) {
            written -= done.len();
        }
        if let Some(chunk) = self.output.front_mut() {
            chunk.advance(written);
        }
    }

    /// Sends what is queued and some last frames, and gives the other end a moment to hang up. Closing
    /// a socket with unread bytes in it resets the connection, which could destroy them.
    pub async fn close(mut self, last_frames: &[Frame]) {
        const GRACE: Duration = Duration::from_secs(1);
        let closing = async {
            last_frames.iter().try_for_each(|frame| self.queue(&frame.clone().into()))?;
            poll_fn(|context| self.poll_flush(context)).await?;
            self.stream.shutdown().await?;
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await?;
            Ok::<_, CodecError>(())
        };
        // The connection is over either way, and there is nobody left to tell of a failure.
        let _ = tokio::time::timeout(GRACE, closing).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn frames_that_were_left_come_before_the_end_of_the_stream() {
        let (near, far) = tokio::io::duplex(1024);
        let sent = [1, 2, 3].map(Frame::Credit);
        let closing = Wire::new(far, Codec::WIDEST).close(&sent);
        let reading = async {
            let (mut wire, mut taken) = (Wire::new(near, Codec::WIDEST), Vec::new());
            while wire.progress().await.is_ok() {
                taken.extend(wire.next_frame().unwrap());
            }
            taken
        };
        assert_eq!(tokio::join!(closing, reading).1, sent);
    }
}
