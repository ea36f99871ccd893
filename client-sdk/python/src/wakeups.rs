//! Waking an event loop. It goes through a pipe, so that the thread which serves the connections never waits for the
//! interpreter's lock.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::sync::{Arc, Mutex};
use std::task::{Wake, Waker};

use pyo3::prelude::*;

use crate::operation::lock;

/// The pipe holds one byte while there are keys, and none otherwise.
struct Channel {
    keys: Mutex<Vec<u64>>,
    reader: PipeReader,
    writer: PipeWriter,
}

struct Wakeup(Arc<Channel>, u64);

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        let mut keys = lock(&self.0.keys);
        if keys.is_empty() {
            (&self.0.writer).write_all(&[0]).expect("the pipe is open at both ends, and empty");
        }
        keys.push(self.1);
    }
}

/// The keys of one event loop's operations that are worth polling again.
#[pyclass(frozen)]
pub struct Wakeups(Arc<Channel>);

impl Wakeups {
    pub fn waker(&self, key: u64) -> Waker {
        Arc::new(Wakeup(self.0.clone(), key)).into()
    }
}

#[pymethods]
impl Wakeups {
    #[new]
    fn new() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        Ok(Self(Arc::new(Channel { keys: Mutex::default(), reader, writer })))
    }

    /// It is readable while there are keys.
    #[cfg(unix)]
    fn fileno(&self) -> i32 {
        std::os::fd::AsRawFd::as_raw_fd(&self.0.reader)
    }

    fn take(&self) -> io::Result<Vec<u64>> {
        let mut keys = lock(&self.0.keys);
        if !keys.is_empty() {
            (&self.0.reader).read_exact(&mut [0])?;
        }
        Ok(std::mem::take(&mut keys))
    }
}
