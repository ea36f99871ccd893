//! Saving groups and their failed jobs, and reading them back.

use eddy_protocol::seal;
use redb::{ReadableTable, WriteTransaction};

use super::Result;
use super::tables::{FAILED_JOBS, GROUPS, read_rows, row};
use crate::core::{GroupRow, GroupWrite};

pub(super) fn write(transaction: &WriteTransaction, writes: &[GroupWrite]) -> Result<()> {
    for GroupWrite { id, row, failed: changes } in writes {
        let (mut groups, mut failed) =
            (transaction.open_table(GROUPS)?, transaction.open_table(FAILED_JOBS)?);
        let Some(row) = row else {
            groups.remove(id)?;
            failed.retain_in((*id, 0)..=(*id, u64::MAX), |_, _| false)?;
            continue;
        };
        groups.insert(id, &*seal(row))?;
        for (number, job) in changes {
            match job {
                Some(job) => failed.insert((*id, *number), &*seal(job))?,
                None => failed.remove((*id, *number))?,
            };
        }
    }
    Ok(())
}

pub(super) fn read(transaction: &WriteTransaction) -> Result<Vec<GroupWrite>> {
    let (table, mut groups) = (transaction.open_table(FAILED_JOBS)?, Vec::new());
    for (id, own) in read_rows::<GroupRow>(transaction, GROUPS)? {
        let mut failed = Vec::new();
        for entry in table.range((id, 0)..=(id, u64::MAX))? {
            let (key, sealed) = entry?;
            failed.push((key.value().1, Some(row(sealed.value())?)));
        }
        groups.push(GroupWrite { id, row: own, failed });
    }
    Ok(groups)
}
