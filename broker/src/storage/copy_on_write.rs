//! A file as the database would leave it, with the changes held in memory and never written.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::{Mutex, MutexGuard, PoisonError};

use redb::{BackendError, StorageBackend};

#[derive(Debug)]
pub(super) struct CopyOnWrite(Mutex<State>);

#[derive(Debug)]
struct State {
    file: File,
    length: u64,
    /// How much of the file has not been cut off. What lies beyond reads as zeros.
    intact: u64,
    /// In order. Opening a database makes only a few.
    writes: Vec<(u64, Vec<u8>)>,
}

impl CopyOnWrite {
    pub fn of(file: File) -> io::Result<Self> {
        let length = file.metadata()?.len();
        Ok(Self(Mutex::new(State { file, length, intact: length, writes: Vec::new() })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl StorageBackend for CopyOnWrite {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.state().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut state = self.state();
        let end = offset.saturating_add(out.len() as u64);
        if end > state.length {
            return Err(
                io::Error::new(io::ErrorKind::UnexpectedEof, "the file is cut short").into()
            );
        }
        let (stored, beyond) =
            out.split_at_mut((state.intact.clamp(offset, end) - offset) as usize);
        state.file.seek(SeekFrom::Start(offset))?;
        state.file.read_exact(stored)?;
        beyond.fill(0);
        for (at, bytes) in &state.writes {
            let (from, to) = (offset.max(*at), end.min(at + bytes.len() as u64));
            if from < to {
                out[(from - offset) as usize..(to - offset) as usize]
                    .copy_from_slice(&bytes[(from - at) as usize..(to - at) as usize]);
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut state = self.state();
        (state.length, state.intact) = (length, state.intact.min(length));
        state
            .writes
            .iter_mut()
            .for_each(|(at, bytes)| bytes.truncate(length.saturating_sub(*at) as usize));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.state().writes.push((offset, data.into()));
        Ok(())
    }
}
