//! Reading from and writing to a client, with buffers that follow the load.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use eddy_protocol::transport::Stream;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

const SMALLEST_READ_BYTES: usize = 512;
const LARGEST_READ_BYTES: usize = 128 << 10;

/// How long a closing connection has to take its last packets, and to hang up.
const GRACE: Duration = Duration::from_secs(1);

pub(super) struct Socket {
    stream: Stream,
    pub input: BytesMut,
    read_bytes: usize,
    needs_flush: bool,
}

impl Socket {
    pub fn new(stream: Stream) -> Self {
        Self { stream, input: BytesMut::new(), read_bytes: SMALLEST_READ_BYTES, needs_flush: false }
    }

    /// Waits until all of `output` is written, if there is any, or until bytes have come, if it `may_read`. Returns whether
    /// any have. It can be cancelled without loss, and the end of the stream is an error.
    pub async fn progress(&mut self, output: &mut BytesMut, may_read: bool) -> io::Result<bool> {
        poll_fn(|context| {
            let has_output = !output.is_empty();
            let written = self.poll_write(context, output);
            // After a failed write, the client's last packets may still be there to read.
            if let Poll::Ready(Err(_)) = written {
                output.clear();
            }
            match may_read.then(|| self.poll_read(context)) {
                Some(Poll::Ready(read)) => Poll::Ready(read.map(|()| true)),
                _ if has_output && output.is_empty() => Poll::Ready(Ok(false)),
                _ => Poll::Pending,
            }
        })
        .await
    }

    /// Waits for more bytes.
    pub async fn read(&mut self) -> io::Result<()> {
        poll_fn(|context| self.poll_read(context)).await
    }

    fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.input.is_empty() && self.input.try_reclaim(4 * self.read_bytes) {
            self.input = BytesMut::new();
        }
        if self.input.capacity() - self.input.len() < self.read_bytes / 2 {
            self.input.reserve(self.read_bytes);
        }
        let room = self.input.capacity() - self.input.len();
        let read = ready!(tokio_util::io::poll_read_buf(
            Pin::new(&mut self.stream),
            context,
            &mut self.input
        ))?;
        let wanted = if read == room { 4 * self.read_bytes } else { 2 * read };
        self.read_bytes =
            wanted.max(self.read_bytes / 2).clamp(SMALLEST_READ_BYTES, LARGEST_READ_BYTES);
        Poll::Ready(if read == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) })
    }

    fn poll_write(
        &mut self,
        context: &mut Context<'_>,
        output: &mut BytesMut,
    ) -> Poll<io::Result<()>> {
        while !output.is_empty() {
            self.needs_flush = true;
            match ready!(Pin::new(&mut self.stream).poll_write(context, output))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written if written == output.len() => *output = BytesMut::new(),
                written => output.advance(written),
            }
        }
        if self.needs_flush {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Sends the last bytes, and waits for the client to hang up. Closing on unread bytes would reset the connection under them.
    pub async fn close(mut self, last: BytesMut) {
        let closing = async {
            self.stream.write_all(&last).await?;
            self.stream.shutdown().await?;
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await
        };
        let _ = timeout(GRACE, closing).await;
    }
}
