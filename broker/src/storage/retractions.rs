//! Saving retractions, and taking their items out of the saved journal and the sessions' saved buffer. Stores apply them
//! in steps of their own.

use eddy_protocol::{BrokerId, Timestamp, seal};
use redb::WriteTransaction;

use super::tables::{BUFFERED, JOURNAL, RETRACTIONS, read_rows, write_rows};
use super::{Result, state};
use crate::core::{BufferedRow, JournalRow, RetractionRow, RetractionSet};

pub(super) fn write(
    transaction: &WriteTransaction,
    rows: &[(u64, Option<RetractionRow>)],
) -> Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    write_rows(transaction, RETRACTIONS, rows)?;
    let new = RetractionSet::<Timestamp>::of(rows.iter().filter_map(|(_, row)| row.as_ref()));
    let origin: BrokerId = state::origin(transaction)?;
    for row in state::read_journal(transaction, origin)? {
        if let Some(items) = new.without(&row.items, row.header, row.accepted) {
            state::write_journal_row(
                &mut transaction.open_table(JOURNAL)?,
                &JournalRow { items, ..row },
            )?;
        }
    }
    for (key, row) in read_rows::<BufferedRow>(transaction, BUFFERED)? {
        let Some(row) = row else { continue };
        if let Some(items) = new.without(&row.items, row.header, row.seen) {
            transaction.open_table(BUFFERED)?.insert(key, &*seal(&BufferedRow { items, ..row }))?;
        }
    }
    Ok(())
}
