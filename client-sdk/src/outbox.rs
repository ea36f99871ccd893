//! An outbox's folder, and the task that writes it.
//!
//! `outbox.redb` has the batches that wait, each under its last sequence number and with a checksum, and a few numbers
//! by name. `refused.jsonl` has the items that a broker would not take.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use eddy_protocol::frame::Source;
use eddy_protocol::{Batch, Timestamp, seal, unseal};
use redb::{Database, ReadableTable, TableDefinition};

use crate::machine::{Machine, OutboxState, OutboxTask, StoredBatch, Wake};
use crate::shared::Shared;
use crate::{Delivery, Error};

/// The format of the folder. Every later release must read it.
const VERSION: u64 = 1;
const DATABASE: &str = "outbox.redb";
const BATCHES: TableDefinition<'_, u64, &[u8]> = TableDefinition::new("batches");
const NUMBERS: TableDefinition<'_, &str, u64> = TableDefinition::new("numbers");
const CACHE_BYTES: usize = 8 << 20;

type Outcome<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub(crate) struct Folder {
    path: PathBuf,
    database: Database,
    pub state: OutboxState,
}

fn explain(path: &Path, cause: impl std::fmt::Display) -> String {
    format!("the outbox {}: {cause}", path.display())
}

/// Runs work that blocks. redb panics on some kinds of damage, which is turned into an error.
async fn on_thread<T: Send + 'static>(
    work: impl FnOnce() -> Outcome<T> + Send + 'static,
) -> Outcome<T> {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|_| Err(format!("{DATABASE} is damaged").into()))
}

impl Folder {
    pub async fn open(path: PathBuf) -> crate::Result<Self> {
        let own = path.clone();
        on_thread(move || Self::open_here(own))
            .await
            .map_err(|cause| Error::LocalFile(explain(&path, cause)))
    }

    fn open_here(path: PathBuf) -> Outcome<Self> {
        let file = path.join(DATABASE);
        if !file.try_exists()? {
            create(&path)?;
        }
        let database = Database::builder().set_cache_size(CACHE_BYTES).open(file).map_err(
            |error| match error {
                redb::DatabaseError::DatabaseAlreadyOpen => "another client is using it".into(),
                other => format!("cannot open {DATABASE}: {other}"),
            },
        )?;
        let transaction = database.begin_write()?;
        let numbers = transaction.open_table(NUMBERS)?;
        let number = |name: &str| {
            Outcome::Ok(
                numbers
                    .get(name)?
                    .ok_or(format!("{DATABASE} is not an outbox, or is damaged"))?
                    .value(),
            )
        };
        let version = number("version")?;
        if version != VERSION {
            return Err(format!(
                "it has format version {version}, and this release reads only {VERSION}"
            )
            .into());
        }
        let (removed, sent, last, bytes) =
            (number("removed")?, number("sent")?, number("last")?, number("bytes")?);
        let state = OutboxState {
            removed,
            sent,
            last,
            last_published: Timestamp(number("published")?),
            bytes,
        };
        drop(numbers);
        transaction.abort()?;
        Ok(Self { path, database, state })
    }

    /// Runs a task, and returns the batches that it has read and the size of those that are left.
    fn run(
        &mut self,
        OutboxTask { refused, append, remove_upto, take }: OutboxTask,
    ) -> Outcome<(Vec<StoredBatch>, u64)> {
        if !refused.is_empty() {
            self.keep_refused(&refused)?;
        }
        let (transaction, state, mut read) =
            (self.database.begin_write()?, &mut self.state, Vec::new());
        let mut batches = transaction.open_table(BATCHES)?;
        for stored in &append {
            let (last, sealed) = (stored.1.last().ok_or("a batch is empty")?, seal(stored));
            batches.insert(last.id.sequence, &sealed[..])?;
            (state.last, state.last_published, state.bytes) =
                (last.id.sequence, last.published, state.bytes + sealed.len() as u64);
        }
        batches.retain_in(..=remove_upto, |_, sealed| {
            state.bytes = state.bytes.saturating_sub(sealed.len() as u64);
            false
        })?;
        state.removed = remove_upto;
        if let Some((mut after, mut room)) = take {
            let mut rows = batches.range(after + 1..)?;
            while room > 0 && after < state.last {
                let stored: Option<StoredBatch> =
                    rows.next().transpose()?.and_then(|(_, sealed)| unseal(sealed.value()));
                let stored = stored.filter(|(_, items)| {
                    items.first().is_some_and(|first| first.id.sequence <= after + 1)
                });
                let (secret, items) =
                    stored.ok_or_else(|| format!("{DATABASE} is damaged at item {}", after + 1))?;
                (after, room) = (
                    items.last().map_or(after, |last| last.id.sequence),
                    room.saturating_sub(items.cost()),
                );
                read.push((secret, items));
            }
            state.sent = state.sent.max(after);
        }
        drop(batches);
        write_numbers(&transaction, state)?;
        transaction.commit()?;
        Ok((read, state.bytes))
    }

    fn keep_refused(&self, refused: &[(Batch, String)]) -> Outcome<()> {
        let mut lines = Vec::new();
        for (items, reason) in refused {
            for item in Delivery::all_of(items, Source::Live) {
                writeln!(lines, "{}", serde_json::json!({ "reason": reason, "item": item }))?;
            }
        }
        let mut file =
            File::options().append(true).create(true).open(self.path.join("refused.jsonl"))?;
        file.write_all(&lines)?;
        file.sync_all()?;
        sync_folder(&self.path)
    }
}

fn write_numbers(transaction: &redb::WriteTransaction, state: &OutboxState) -> Outcome<()> {
    let OutboxState { removed, sent, last, last_published, bytes } = *state;
    let mut numbers = transaction.open_table(NUMBERS)?;
    for (name, number) in [
        ("version", VERSION),
        ("removed", removed),
        ("sent", sent),
        ("last", last),
        ("published", last_published.0),
        ("bytes", bytes),
    ] {
        numbers.insert(name, number)?;
    }
    Ok(())
}

/// Makes an empty outbox under a temporary name, so that a crash leaves either a whole one or none. Only its owner can
/// read the file.
fn create(path: &Path) -> Outcome<()> {
    fs::create_dir_all(path)?;
    let name = tempfile::NamedTempFile::new_in(path)?.into_temp_path();
    let database = Database::create(&name)?;
    let transaction = database.begin_write()?;
    write_numbers(&transaction, &OutboxState::default())?;
    transaction.commit()?;
    drop(database);
    match name.persist_noclobber(path.join(DATABASE)) {
        Err(failure) if failure.error.kind() != std::io::ErrorKind::AlreadyExists => {
            Err(failure.error.into())
        }
        _ => sync_folder(path).and_then(|()| sync_folder(&path.join(".."))),
    }
}

fn sync_folder(path: &Path) -> Outcome<()> {
    if cfg!(unix) {
        File::open(path)?.sync_all()?;
    }
    Ok(())
}

/// Runs the machine's tasks on a folder until the client has ended, and then unlocks it.
pub(crate) fn spawn(shared: Arc<Shared>, mut folder: Folder) {
    let (running, path) = (shared.running.subscribe(), folder.path.clone());
    tokio::spawn(async move {
        let closing = loop {
            let Some(task) = shared.until(Wake::Outbox, Machine::poll_outbox_task).await else {
                break Some(folder);
            };
            let outcome = match on_thread(move || Ok((folder.run(task)?, folder))).await {
                Ok((outcome, back)) => {
                    folder = back;
                    outcome
                }
                Err(cause) => {
                    shared.with(|machine| machine.handle_outbox_done(Err(explain(&path, cause))));
                    break None;
                }
            };
            shared.with(|machine| machine.handle_outbox_done(Ok(outcome)));
        };
        // Closing writes to the file. All that matters is on disk already.
        let _ = tokio::task::spawn_blocking(|| drop(closing)).await;
        drop(running);
    });
}

#[cfg(test)]
mod tests {
    use eddy_protocol::{BatchBuilder, ItemId, ItemRef, PublisherId, Secret};
    use redb::ReadableDatabase;

    use super::*;

    /// The bytes must never change: they are what users of that format have stored.
    #[test]
    fn an_outbox_has_the_rows_of_format_1() {
        let (path, mut items) = (tempfile::tempdir().unwrap(), BatchBuilder::default());
        let (id, published) = (ItemId { publisher: PublisherId(2), sequence: 1 }, Timestamp(3));
        items.push(&ItemRef {
            id,
            published,
            ttl_millis: 4,
            attributes: Default::default(),
            body: b"5",
        });
        let (stored, open) =
            ((Secret([6; 32]), items.finish()), || Folder::open_here(path.path().into()).unwrap());
        open().run(OutboxTask { append: vec![stored.clone()], ..OutboxTask::default() }).unwrap();

        let mut folder = open();
        let transaction = folder.database.begin_read().unwrap();
        let batches =
            transaction.open_table(TableDefinition::<u64, &[u8]>::new("batches")).unwrap();
        let row = batches.get(1).unwrap().unwrap();
        let hex = String::from_iter(row.value().iter().map(|byte| format!("{byte:02x}")));
        assert_eq!(
            hex,
            "43f49524bc05109706060606060606060606060606060606060606060606060606060606060606061c1b020000000000000001000000000000000300000000000000040035"
        );
        let numbers = transaction.open_table(TableDefinition::<&str, u64>::new("numbers")).unwrap();
        let numbers = ["version", "removed", "sent", "last", "published", "bytes"]
            .map(|name| numbers.get(name).unwrap().unwrap().value());
        assert_eq!(numbers, [1, 0, 0, 1, 3, row.value().len() as u64]);

        let (read, _) =
            folder.run(OutboxTask { take: Some((0, 1)), ..OutboxTask::default() }).unwrap();
        assert_eq!(read, [stored]);
    }
}
