//! What a broker needs to carry on after a restart: who it is, its journal, its detached sessions, and what it
//! carries.

use eddy_protocol::frame::Identity;
use eddy_protocol::{BatchHeader, BrokerId, Position, Timestamp, seal};
use redb::{ReadTransaction, ReadableTable, Table, WriteTransaction};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::folder::FileId;
use super::tables::{
    BUFFERED, BUNDLES, JOURNAL, JournalValue, METADATA, RETRACTIONS, SESSIONS, STORES, batch,
    read_rows, row, write_rows,
};
use super::{Result, Storage, groups};
use crate::core::{
    Checkpoint, Commit, Floor, JournalRow, Recovered, Remembered, Skipped, StoreId, Usage,
};

/// A run's numbers start at the time in seconds, times this. No broker uses them up that fast, so
/// they are new even to a folder that was restored from a backup.
const NUMBERS_PER_SECOND: u64 = 1 << 30;

/// Beyond this many skipped ranges the oldest are forgotten, the unused ones first.
const MOST_SKIPPED: usize = 1024;

#[derive(Serialize, Deserialize)]
struct Run {
    identity: Identity,
    start: Position,
}

impl Storage {
    /// Notes that a run of a broker begins, and returns what it starts from.
    ///
    /// The broker is the same origin as in its last run, unless it is given another name: then it is
    /// `fresh`, since the folder may be a copy. With no `name`, it keeps the last, or has `fresh`'s.
    ///
    /// # Errors
    ///
    /// If the folder cannot be read or written.
    pub fn begin_run(&self, name: Option<&str>, fresh: &Identity) -> Result<Recovered> {
        let recovered = self.write(|transaction| {
            let mut metadata = transaction.open_table(METADATA)?;
            let last: Option<Run> = read_metadata(&metadata, "run")?;
            let after_last = last.as_ref().map_or(Position::START, |last| last.start);
            let kept = last
                .map(|last| last.identity)
                .filter(|last| name.is_none_or(|name| name == last.name));
            let is_same_origin = kept.is_some();
            let identity = kept.unwrap_or_else(|| fresh.clone());

            let floor: Floor = read_metadata(&metadata, "floor")?.unwrap_or_default();
            let journal = read_journal(transaction, identity.origin)?;
            let used = journal.last().map_or(floor.upto, |last| last.header.upto).max(after_last);
            let start = run_start(fresh.started, used);
            metadata.insert("run", &*seal(&Run { identity: identity.clone(), start }))?;

            let is_copy = self.replace_run_file(&mut metadata, after_last, start)?;
            let is_restored = metadata.remove("restored")?.is_some();
            let mut skipped = Vec::new();
            if is_same_origin {
                skipped = read_metadata(&metadata, "skipped")?.unwrap_or_default();
                let usage = match (is_restored, is_copy) {
                    (true, _) => Usage::Lost,
                    (false, true) => Usage::Doubtful,
                    (false, false) => Usage::Unused,
                };
                let (range, ended) = (used..start, fresh.started);
                add_skipped(&mut skipped, Skipped { run: after_last, range, ended, usage });
            }
            metadata.insert("skipped", &*seal(&skipped))?;

            let mut stores = Vec::new();
            for entry in transaction.open_table(STORES)?.iter()? {
                let (id, value) = entry?;
                let (id, (store, extent)) = (StoreId(id.value()), value.value());
                stores.push((id, row(store)?, row(extent)?));
            }
            let checkpoint = Checkpoint {
                sessions: read_rows(transaction, SESSIONS)?,
                buffered: read_rows(transaction, BUFFERED)?,
                origins: read_metadata(&metadata, "origins")?.unwrap_or_default(),
            };
            let notices = read_metadata(&metadata, "notices")?.unwrap_or_default();
            let remembered =
                Remembered { notices, ..read_metadata(&metadata, "brokers")?.unwrap_or_default() };
            Ok(Recovered {
                identity,
                start,
                floor,
                journal,
                skipped,
                stores,
                checkpoint,
                remembered,
                files: self.pieces.load()?,
                bundles: read_rows(transaction, BUNDLES)?,
                retractions: read_rows(transaction, RETRACTIONS)?,
                groups: groups::read(transaction)?,
            })
        })?;
        self.folder.iter().for_each(|folder| folder.remove_other_run_files(recovered.start));
        Ok(recovered)
    }

    /// Saves the id of the new run's file, and says whether the folder is a copy: the last run's file
    /// is then not the one that it created.
    fn replace_run_file(
        &self,
        metadata: &mut Table<'_, &'static str, &'static [u8]>,
        last: Position,
        start: Position,
    ) -> Result<bool> {
        let folder = self.folder.as_ref();
        let saved: Option<FileId> = read_metadata(metadata, "file")?.flatten();
        metadata.insert("file", &*seal(&folder.and_then(|own| own.create_run_file(start))))?;
        Ok(saved.is_some() && saved != folder.and_then(|own| own.run_file_id(last)))
    }
}

/// Where a run starts. It runs ahead of the clock only if that has been set back, since a start that
/// depends on the folder would be chosen again after a restore.
fn run_start(now: Timestamp, used: Position) -> Position {
    let by_clock = u128::from(now.0) * u128::from(NUMBERS_PER_SECOND) / 1_000_000;
    let by_clock = Position(by_clock.try_into().unwrap_or(u64::MAX));
    match by_clock > used.plus(NUMBERS_PER_SECOND / 1000) {
        true => by_clock,
        false => used.plus(NUMBERS_PER_SECOND),
    }
}

fn add_skipped(all: &mut Vec<Skipped>, new: Skipped) {
    if all.len() >= MOST_SKIPPED {
        all.remove(all.iter().position(|old| old.usage == Usage::Unused).unwrap_or(0));
    }
    all.push(new);
}

fn read_metadata<T: DeserializeOwned>(
    metadata: &impl ReadableTable<&'static str, &'static [u8]>,
    name: &str,
) -> Result<Option<T>> {
    metadata.get(name)?.map(|sealed| row(sealed.value())).transpose()
}

/// Tells the next run that the folder is from a backup, after which the broker went on.
pub(super) fn mark_restored(transaction: &WriteTransaction) -> Result<()> {
    transaction.open_table(METADATA)?.insert("restored", &*seal(&true))?;
    Ok(())
}

/// The origin of the journal's items.
pub(super) fn origin(transaction: &WriteTransaction) -> Result<BrokerId> {
    let run: Option<Run> = read_metadata(&transaction.open_table(METADATA)?, "run")?;
    Ok(run.map(|run| run.identity.origin).unwrap_or_default())
}

/// The name of the broker whose folder it is.
pub(super) fn broker_name(transaction: &ReadTransaction) -> Result<String> {
    let run: Option<Run> = read_metadata(&transaction.open_table(METADATA)?, "run")?;
    Ok(run.map(|run| run.identity.name).unwrap_or_default())
}

pub(super) fn write_journal_row(
    journal: &mut Table<'_, u64, JournalValue>,
    JournalRow { header, accepted, items }: &JournalRow,
) -> Result<()> {
    journal.insert(
        header.upto.0,
        (header.last, header.stint, header.resent, accepted.0, &items.bytes()[..]),
    )?;
    Ok(())
}

pub(super) fn read_journal(
    transaction: &WriteTransaction,
    origin: BrokerId,
) -> Result<Vec<JournalRow>> {
    let mut rows = Vec::new();
    for entry in transaction.open_table(JOURNAL)?.iter()? {
        let (upto, value) = entry?;
        let (last, stint, resent, accepted, items) = value.value();
        let header = BatchHeader { origin, upto: Position(upto.value()), last, stint, resent };
        rows.push(JournalRow { header, accepted: Timestamp(accepted), items: batch(items)? });
    }
    Ok(rows)
}

pub(super) fn write(transaction: &WriteTransaction, commit: &Commit) -> Result<()> {
    if let Some(refused) = &commit.refused {
        transaction
            .open_table(JOURNAL)?
            .retain_in(refused.start.0 + 1..=refused.end.0, |_, _| false)?;
    }
    if let Some(skipped) = &commit.skipped {
        transaction.open_table(METADATA)?.insert("skipped", &*seal(skipped))?;
    }
    if let Some(floor) = commit.floor {
        transaction.open_table(JOURNAL)?.retain_in(..=floor.upto.0, |_, _| false)?;
        transaction.open_table(METADATA)?.insert("floor", &*seal(&floor))?;
    }
    if !commit.journal.is_empty() {
        let mut journal = transaction.open_table(JOURNAL)?;
        commit.journal.iter().try_for_each(|row| write_journal_row(&mut journal, row))?;
    }
    if !commit.bundles.is_empty() {
        write_rows(transaction, BUNDLES, &commit.bundles)?;
    }
    if let Some(remembered) = &commit.remembered {
        let mut metadata = transaction.open_table(METADATA)?;
        metadata.insert("brokers", &*seal(remembered))?;
        metadata.insert("notices", &*seal(&remembered.notices))?;
    }
    if let Some(Checkpoint { sessions, buffered, origins }) = &commit.checkpoint {
        write_rows(transaction, SESSIONS, sessions)?;
        write_rows(transaction, BUFFERED, buffered)?;
        transaction.open_table(METADATA)?.insert("origins", &*seal(origins))?;
    }
    Ok(())
}
