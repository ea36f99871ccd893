//! A database's pages in memory, taken from the system as they are written and given back when it shrinks.
//!
//! The database doubles its size ahead of need, and rounds each large value up to a power of two. Memory
//! that is mapped and never written costs nothing, so neither of those does.

use std::io;
use std::sync::{PoisonError, RwLock};

use memmap2::MmapMut;
use redb::{BackendError, StorageBackend};

const SEGMENT_BYTES: usize = 4 << 20;
/// The unit in which systems hand memory out.
const PAGE_BYTES: usize = 4 << 10;

#[derive(Debug, Default)]
pub(super) struct Memory(RwLock<(Vec<MmapMut>, u64)>);

/// Cuts a range into parts that each lie within one page: a segment, a place in it, and a length.
fn pages(
    offset: u64,
    bytes: usize,
    length: u64,
) -> io::Result<impl Iterator<Item = (usize, usize, usize)>> {
    if offset.saturating_add(bytes as u64) > length {
        return Err(io::Error::new(
            io::ErrorKind::InvalidInput,
            "that is beyond the end of the storage",
        ));
    }
    let (mut next, end) = (offset as usize, offset as usize + bytes);
    Ok(std::iter::from_fn(move || {
        let start = next;
        next = end.min((start / PAGE_BYTES + 1) * PAGE_BYTES);
        (start < end).then_some((start / SEGMENT_BYTES, start % SEGMENT_BYTES, next - start))
    }))
}

impl StorageBackend for Memory {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.read().unwrap_or_else(PoisonError::into_inner).1)
    }

    fn read(&self, offset: u64, mut out: &mut [u8]) -> Result<(), BackendError> {
        let (segments, length) = &*self.0.read().unwrap_or_else(PoisonError::into_inner);
        for (segment, start, bytes) in pages(offset, out.len(), *length)? {
            out[..bytes].copy_from_slice(&segments[segment][start..][..bytes]);
            out = &mut out[bytes..];
        }
        Ok(())
    }

    fn set_len(&self, new_length: u64) -> Result<(), BackendError> {
        let (segments, length) = &mut *self.0.write().unwrap_or_else(PoisonError::into_inner);
        let count = (new_length as usize).div_ceil(SEGMENT_BYTES);
        segments.truncate(count);
        while segments.len() < count {
            segments.push(MmapMut::map_anon(SEGMENT_BYTES)?);
        }
        // What is cut off must read as zeros if it comes back.
        let cut = (*length).min((count * SEGMENT_BYTES) as u64).saturating_sub(new_length);
        for (segment, start, bytes) in pages(new_length, cut as usize, u64::MAX)? {
            overwrite(&mut segments[segment][start..][..bytes], &[0; PAGE_BYTES][..bytes]);
        }
        *length = new_length;
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, mut data: &[u8]) -> Result<(), BackendError> {
        let (segments, length) = &mut *self.0.write().unwrap_or_else(PoisonError::into_inner);
        for (segment, start, bytes) in pages(offset, data.len(), *length)? {
            overwrite(&mut segments[segment][start..][..bytes], &data[..bytes]);
            data = &data[bytes..];
        }
        Ok(())
    }
}

/// Zeros are not written over zeros, since that would take a page from the system.
fn overwrite(old: &mut [u8], new: &[u8]) {
    if new != &[0; PAGE_BYTES][..new.len()] || old != new {
        old.copy_from_slice(new);
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_reads_as_a_plain_vector_would() {
        let (memory, mut plain, mut random) =
            (Memory::default(), Vec::new(), Xoshiro256PlusPlus::seed_from_u64(0));
        for _ in 0..20 {
            plain.resize(random.random_range(SEGMENT_BYTES - 50_000..SEGMENT_BYTES + 50_000), 0);
            memory.set_len(plain.len() as u64).unwrap();
            for _ in 0..5 {
                let start = plain.len() - random.random_range(20_000..60_000);
                let written = &mut plain[start..][..random.random_range(0..20_000)];
                written.fill(random.random_range(0..3));
                memory.write(start as u64, written).unwrap();
            }
            let mut read = vec![9; plain.len()];
            memory.read(0, &mut read).unwrap();
            assert!(read == plain && memory.read(1, &mut read).is_err());
        }
    }
}
