//! Makes a uniquely named column from each cell of the header.

use std::collections::{HashMap, HashSet};

use super::column::Column;
use super::row::{Row, trim};
use super::{layout, title};
use crate::error::{Error, ErrorKind};
use crate::message::{excerpt, nearest};
use crate::options::Options;
use crate::warning::{WarningKind, Warnings};

/// Four times what a spreadsheet holds. It bounds the memory that a line of delimiters can claim.
const MOST_COLUMNS: usize = 1 << 16;

pub(super) fn columns(header: &Row, options: &Options) -> Result<Vec<Column>, Error> {
    if header.width() > MOST_COLUMNS {
        return Err(ErrorKind::TooManyColumns { limit: MOST_COLUMNS }.at(header.line));
    }
    let given: Vec<_> = header.cells().map(|cell| options.normalize(trim(cell))).collect();
    let mut columns = name_uniquely(given.iter().map(AsRef::as_ref));
    for name in &options.text_columns {
        let name = options.normalize(name.trim());
        match columns.iter_mut().find(|column| column.name == name) {
            Some(column) => column.keep_as_text(),
            None => {
                let nearest = nearest(&name, columns.iter().map(|column| &column.name));
                let kind = ErrorKind::UnknownColumn { name: excerpt(&name), nearest };
                return Err(kind.at(header.line));
            }
        }
    }
    Ok(columns)
}

/// Warns of a header that looks like data or was not split, unless the options settle the matter.
pub(super) fn warn_if_suspect(header: &Row, options: &Options, warnings: &mut Warnings) {
    if options.header_line.is_none()
        && let Some(name) = header.values().find(|cell| title::looks_like_data(cell))
    {
        warnings.raise(header.line, WarningKind::HeaderLooksLikeData { name: excerpt(name) });
    }
    if options.delimiter.is_none()
        && let Some(name) = layout::unsplit_name(header)
    {
        warnings.raise(header.line, WarningKind::OneColumn { name: excerpt(name) });
    }
}

/// Calls a nameless third column `column_3`, and the second `depth` `depth_2`. A name that is made
/// up never takes one that the header gives further on.
fn name_uniquely<'a>(given: impl Iterator<Item = &'a str> + Clone) -> Vec<Column> {
    let mut taken: HashSet<String> = given.clone().map(str::to_owned).collect();
    let mut uses = HashMap::<&str, usize>::new();
    let name_one = |(index, name): (usize, &'a str)| {
        let uses = *uses.entry(name).and_modify(|uses| *uses += 1).or_insert(1);
        let mut made_up = match (name, uses) {
            ("", _) => format!("column_{}", index + 1),
            (_, 1) => return Column::new(name.to_owned(), false),
            _ => format!("{name}_{uses}"),
        };
        while !taken.insert(made_up.clone()) {
            made_up.push('_');
        }
        Column::new(made_up, true)
    };
    given.enumerate().map(name_one).collect()
}
