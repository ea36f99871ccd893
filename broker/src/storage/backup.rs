//! Reading a data folder into a backup, while the broker goes on writing to it. The rows all come from one read
//! transaction, so a restored folder is as the broker's own would have been after a crash at that moment.

use std::io;

use bytes::Bytes;
use eddy_protocol::Timestamp;
use eddy_protocol::backup::{Encoder, Entry, Row, Start};
use redb::{
    Key, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, TableHandle, Value,
};

use super::folder::Folder;
use super::tables::{self, Visitor};
use super::{FORMAT_VERSION, Result, Storage, pieces, state};

/// The size of each part but the last. A part is one frame, which other frames to its client wait behind.
const PART_BYTES: usize = 64 << 10;

/// Rows share an entry, and so a checksum, until they have this many bytes.
const ENTRY_BYTES: usize = 256 << 10;

impl Storage {
    /// Calls `send` with each part of a backup.
    pub(crate) fn back_up(&self, send: &mut dyn FnMut(Bytes) -> io::Result<()>) -> Result<()> {
        let folder = self.folder.as_ref().ok_or(io::Error::other("there is no data folder"))?;
        let transaction = self.with_database(|database| Ok(database.begin_read()?))?;
        let (broker, taken) = (state::broker_name(&transaction)?, Timestamp::now());
        let encoder = Encoder::new(Start { broker, taken, data_format: FORMAT_VERSION });
        let mut output = Output { encoder, send, folder, first_bytes: folder.database_bytes()? };
        for table in transaction.list_tables()? {
            tables::visit(table.name(), CopyRows(&transaction, &mut output))?;
        }
        drop(transaction);
        pieces::for_each_provided(&folder.files(), |path, bytes| {
            output.push(&Entry::File(path, bytes.into()))
        })?;
        output.encoder.end();
        Ok(output.send_parts(1)?)
    }
}

struct Output<'a> {
    encoder: Encoder,
    send: &'a mut dyn FnMut(Bytes) -> io::Result<()>,
    folder: &'a Folder,
    /// The size of the database's file at the start.
    first_bytes: u64,
}

impl Output<'_> {
    fn push(&mut self, entry: &Entry) -> io::Result<()> {
        self.encoder.push(entry);
        self.send_parts(PART_BYTES)
    }

    fn send_parts(&mut self, least_bytes: usize) -> io::Result<()> {
        let bytes = &mut self.encoder.bytes;
        while bytes.len() >= least_bytes {
            (self.send)(bytes.split_to(bytes.len().min(PART_BYTES)).freeze())?;
        }
        Ok(())
    }

    /// The database reuses no page while the transaction is open, so all that the broker writes makes its file grow.
    fn check_room(&self) -> io::Result<()> {
        let grown = self.folder.database_bytes()?.saturating_sub(self.first_bytes);
        match self.folder.disk_space() {
            Some(disk) if grown > disk.free_bytes => Err(io::Error::new(
                io::ErrorKind::StorageFull,
                "what the broker writes meanwhile would fill its disk; use a faster link, or a quieter time",
            )),
            _ => Ok(()),
        }
    }
}

struct CopyRows<'a, 'b>(&'a ReadTransaction, &'a mut Output<'b>);

impl Visitor for CopyRows<'_, '_> {
    fn visit<K: Key + 'static, V: Value + 'static>(
        self,
        table: TableDefinition<K, V>,
    ) -> Result<()> {
        let Self(transaction, output) = self;
        let (mut rows, mut bytes) = (Vec::new(), 0);
        for entry in transaction.open_table(table)?.iter()? {
            let (key, value) = entry?;
            let row = Row(encoded::<K>(&key.value()), encoded::<V>(&value.value()));
            bytes += row.0.len() + row.1.len();
            rows.push(row);
            if bytes >= ENTRY_BYTES {
                output.check_room()?;
                output.push(&Entry::Rows(table.name().into(), std::mem::take(&mut rows)))?;
                bytes = 0;
            }
        }
        Ok(output.push(&Entry::Rows(table.name().into(), rows))?)
    }
}

fn encoded<T: Value>(value: &T::SelfType<'_>) -> Bytes {
    Bytes::copy_from_slice(T::as_bytes(value).as_ref())
}
