//! Some columns of a file of records, as text.

use std::collections::BTreeSet;
use std::path::Path;

use eddy_client::Value;
use eddy_records::{Options, Records};

use crate::topology::draft::Draft;
use crate::topology::error::{TopologyError, TopologyErrorKind, first_few};

const MOST_ROWS: usize = 10_000_000;

/// The names that the first records have values for.
pub(super) fn columns(path: &Path) -> Result<Vec<String>, TopologyError> {
    const SAMPLE_RECORDS: usize = 1_000;
    let mut names = BTreeSet::new();
    for record in Records::open(path, &Options::default()).map_err(unreadable)?.take(SAMPLE_RECORDS)
    {
        let record = record.map_err(unreadable)?;
        names.extend(record.attributes.view().iter().map(|(name, _)| name.into_owned()));
    }
    Ok(names.into_iter().collect())
}

/// The error for a file in which none of `columns` is the one that is `wanted`.
pub(super) fn lacks(wanted: &str, columns: &[String]) -> TopologyError {
    let found = match columns {
        [] => "the file has no records".to_owned(),
        _ => format!("the file has {}", first_few(columns.iter().map(String::as_str), 12)),
    };
    TopologyErrorKind::BadOption(format!("there is no column {wanted}; {found}")).into()
}

/// Hands `read` the cells that each record has in the named columns, just as they are written.
pub(super) fn read_rows<const N: usize>(
    path: &Path,
    names: [Option<&str>; N],
    draft: &mut Draft,
    mut read: impl FnMut([Option<String>; N]) -> Result<(), TopologyErrorKind>,
) -> Result<(), TopologyError> {
    let text_columns = names.iter().flatten().map(|&name| name.to_owned()).collect();
    let options = Options { text_columns, ..Options::default() };
    let mut records = Records::open(path, &options).map_err(unreadable)?;
    for (row, record) in records.by_ref().enumerate() {
        if row == MOST_ROWS {
            return Err(TopologyErrorKind::TooLarge { limit: MOST_ROWS, what: "rows" }.into());
        }
        let record = record.map_err(unreadable)?;
        let cells = names.map(|name| match record.attributes.get(name?)? {
            Value::String(text) => Some(text).filter(|text| !text.trim().is_empty()),
            other => serde_json::to_string(&other).ok(),
        });
        read(cells).map_err(|kind| kind.on_line(record.line as usize))?;
    }
    records.take_warnings().iter().for_each(|warning| draft.warn(warning.to_string()));
    Ok(())
}

fn unreadable(error: eddy_records::Error) -> TopologyError {
    let kind = TopologyErrorKind::Unreadable(error.kind().to_string());
    match error.line() {
        Some(line) => kind.on_line(line as usize),
        None => kind.into(),
    }
}
