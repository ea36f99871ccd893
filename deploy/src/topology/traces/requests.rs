//! Logs of requests: any file of records, or a web server's log in the common or the combined format.

use std::collections::HashSet;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use super::{clock, table};
use crate::topology::draft::Draft;
use crate::topology::error::{TopologyError, TopologyErrorKind, excerpt};
use crate::topology::formats::invalid;

const FORMAT: &str = "log of requests";

/// What the parts of a web log's line are called.
const WEB_LOG_COLUMNS: [&str; 8] =
    ["host", "ident", "user", "time", "method", "url", "status", "bytes"];

/// The names of the columns to read.
pub struct RequestColumns<'a> {
    /// When the request was made.
    pub time: &'a str,
    /// What it asks for.
    pub name: &'a str,
    /// Who asks.
    pub client: Option<&'a str>,
}

/// One row of a log.
pub struct Request {
    /// Seconds from the start of the trace.
    pub time: f64,
    /// What it asks for.
    pub name: String,
    /// Who asks, if the row says.
    pub client: Option<String>,
}

/// The requests of a log, in the order of time, and any warnings. An error does not name the file.
pub fn read_requests(
    path: &Path,
    columns: &RequestColumns,
) -> Result<(Vec<Request>, Vec<String>), TopologyError> {
    let (mut requests, mut draft, mut nameless) = (Vec::new(), Draft::default(), 0);
    let names = [Some(columns.time), Some(columns.name), columns.client];
    read_rows(path, names, &mut draft, |[time, name, client]| {
        let time = clock::read(time.as_deref().unwrap_or("").trim(), FORMAT)?;
        match name {
            Some(name) => requests.push(Request { time, name, client }),
            None => nameless += 1,
        }
        Ok(())
    })?;
    if nameless > 0 {
        draft.warn(format!("rows without a {:?} are ignored: {nameless}", excerpt(columns.name)));
    }
    requests.sort_by(|one, other| one.time.total_cmp(&other.time));
    let origin = clock::origin(requests.iter().map(|request| request.time));
    requests.iter_mut().for_each(|request| request.time -= origin);
    Ok((requests, draft.into_warnings()))
}

/// The distinct values of a column, in the order of the file, and any warnings.
pub fn distinct_names(
    path: &Path,
    column: &str,
) -> Result<(Vec<String>, Vec<String>), TopologyError> {
    let (mut names, mut seen, mut draft) = (Vec::new(), HashSet::new(), Draft::default());
    read_rows(path, [Some(column)], &mut draft, |[name]| {
        names.extend(name.filter(|name| seen.insert(name.clone())));
        Ok(())
    })?;
    Ok((names, draft.into_warnings()))
}

fn read_rows<const N: usize>(
    path: &Path,
    names: [Option<&str>; N],
    draft: &mut Draft,
    mut read: impl FnMut([Option<String>; N]) -> Result<(), TopologyErrorKind>,
) -> Result<(), TopologyError> {
    const SAMPLE_LINES: usize = 5;
    let is_web_log = lines(path)?
        .take(SAMPLE_LINES)
        .any(|line| line.is_ok_and(|line| web_log_cells(&line).is_some()));
    let columns =
        if is_web_log { WEB_LOG_COLUMNS.map(String::from).into() } else { table::columns(path)? };
    let index_of = |name: &str| {
        let in_any_case = || columns.iter().position(|column| column.eq_ignore_ascii_case(name));
        columns.iter().position(|column| column == name).or_else(in_any_case)
    };
    if let Some(unknown) = names.iter().flatten().find(|name| index_of(name).is_none()) {
        return Err(table::lacks(&format!("{:?}", excerpt(unknown)), &columns));
    }
    if !is_web_log {
        return table::read_rows(
            path,
            names.map(|name| Some(&*columns[index_of(name?)?])),
            draft,
            read,
        );
    }
    // Real logs hold a few damaged lines, which nobody can repair.
    let mut damaged = Vec::new();
    for (number, line) in (1..).zip(lines(path)?) {
        let line = line?;
        match web_log_cells(&line) {
            Some(cells) => {
                let cell = |name: Option<&str>| {
                    Some(cells[index_of(name?)?]).filter(|cell| !cell.is_empty())
                };
                read(names.map(|name| cell(name).map(str::to_owned)))
                    .map_err(|kind| kind.on_line(number))?;
            }
            None if line.trim().is_empty() => {}
            None => damaged.push(number),
        }
    }
    if let Some(first) = damaged.first() {
        let count = damaged.len();
        draft.warn(format!(
            "lines that are not in the web log's format are ignored: {count}, from line {first} on"
        ));
    }
    Ok(())
}

/// A log is written byte for byte as requests came, so it need not be valid UTF-8.
fn lines(
    path: &Path,
) -> Result<impl Iterator<Item = Result<String, TopologyErrorKind>>, TopologyErrorKind> {
    const MOST_GIBIBYTES: u64 = 2;
    let unreadable = |error: std::io::Error| TopologyErrorKind::Unreadable(error.to_string());
    let file = File::open(path).map_err(unreadable)?;
    if file.metadata().map_err(unreadable)?.len() > MOST_GIBIBYTES << 30 {
        return Err(invalid(
            FORMAT,
            format!("it has more than {MOST_GIBIBYTES} GiB, which is the limit"),
        ));
    }
    let lines = BufReader::new(file.take(MOST_GIBIBYTES << 30)).split(b'\n');
    Ok(lines.flat_map(move |line| match line {
        Ok(line) => {
            let text = String::from_utf8_lossy(&line).replace('\u{feff}', "");
            text.trim_end().split('\r').map(|line| Ok(line.to_owned())).collect()
        }
        Err(error) => vec![Err(unreadable(error))],
    }))
}

/// Splits `host - user [10/Oct/2000:13:55:36 -0700] "GET /a HTTP/1.0" 200 2326`.
fn web_log_cells(line: &str) -> Option<[&str; WEB_LOG_COLUMNS.len()]> {
    let (who, rest) = line.split_once(" [")?;
    let (time, rest) = rest.split_once("] \"")?;
    let (request, outcome) = rest.split_once("\" ")?;
    let mut who = who.splitn(3, ' ');
    let mut outcome = outcome.split_whitespace();
    let (method, target) = request.split_once(' ').unwrap_or((request, ""));
    let url = target.rsplit_once(" HTTP/").map_or(target, |(url, _)| url).trim();
    clock::seconds(time)?;
    Some([
        who.next()?,
        who.next()?,
        who.next()?,
        time,
        method,
        url,
        outcome.next()?,
        outcome.next()?,
    ])
}
