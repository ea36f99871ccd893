//! Traces of contacts: the ONE simulator's events, SocioPatterns' `t i j`, and `a b start end`.

use std::collections::BTreeMap;

use super::{Meetings, clock, pair};
use crate::topology::draft::Draft;
use crate::topology::error::{TopologyError, TopologyErrorKind, excerpt};
use crate::topology::formats::cells::Separator;
use crate::topology::formats::invalid;
use crate::topology::formats::lines::{significant_lines, table_rows, words};

const FORMAT: &str = "trace of contacts";

/// SocioPatterns' badges report the contacts of the last 20 s.
const SLOT_SECONDS: f64 = 20.0;

struct Row {
    line: usize,
    cells: Vec<String>,
}

/// Which columns hold what.
#[derive(Clone, Copy)]
enum Columns {
    Slots { time: usize, ends: [usize; 2] },
    Spans { ends: [usize; 2], start: usize, end: usize },
    Durations { ends: [usize; 2], start: usize, duration: usize },
}

/// What to tell somebody who gave this text as a plain topology, if it is a trace of contacts.
pub(super) fn recognise(text: &str) -> Option<&'static str> {
    const SAMPLE_ROWS: usize = 200;
    const FEWEST_ROWS: usize = 5;
    let rows: Vec<_> =
        significant_lines(text).take(SAMPLE_ROWS).map(|(_, line)| words(line)).collect();
    if rows.iter().any(|row| matches!(row[..], [_, "CONN", _, _, _])) {
        return Some("these are the ONE simulator's events; write \"contacts FILE\" to read them");
    }
    let times = rows.iter().map(|row| row[0].parse::<u64>().ok().filter(|_| row.len() >= 3));
    let times: Vec<_> = times.collect::<Option<_>>()?;
    let is_slots = times.len() >= FEWEST_ROWS
        && times.first() < times.last()
        && times.is_sorted()
        && times.iter().all(|time| (time - times[0]) % SLOT_SECONDS as u64 == 0);
    is_slots.then_some(
        "these look like SocioPatterns' contacts, t i j; write \"contacts FILE\" to read them, or end \
         the name of a list of edges in .edges",
    )
}

pub(super) fn read(text: &str, draft: &mut Draft) -> Result<Meetings, TopologyError> {
    let separator = Separator::of(text);
    let mut rows = Vec::new();
    for (line, text) in table_rows(text, FORMAT)? {
        // Files of the ONE mix tabs and spaces.
        let is_blank = matches!(separator, Separator::Mark('\t')) && text.contains("CONN");
        let cells = if is_blank { Separator::Blanks } else { separator }.split(text);
        let cells = cells.map_err(|kind| kind.on_line(line))?.into_iter().map(|cell| cell.text);
        rows.push(Row { line, cells: cells.collect() });
    }
    let mut meetings = match rows.first() {
        None => return Err(TopologyErrorKind::NoNodes.into()),
        _ if rows.iter().any(|row| row.text(1) == Some("CONN")) => read_events(&rows, draft)?,
        Some(first) => match named_columns(first) {
            Some(columns) => read_table(&rows[1..], columns, draft)?,
            None => read_table(&rows, unnamed_columns(&rows)?, draft)?,
        },
    };
    let origin = clock::origin(meetings.values().flatten().map(|span| span.start));
    for span in meetings.values_mut().flatten() {
        *span = span.start - origin..span.end - origin;
    }
    Ok(meetings)
}

fn named_columns(header: &Row) -> Option<Columns> {
    let named = |names: &[&str]| {
        let plain = |cell: &String| cell.to_lowercase().replace([' ', '_', '-'], "");
        header.cells.iter().position(|cell| names.contains(&plain(cell).as_str()))
    };
    let ends = [
        named(&["a", "i", "u", "source", "src", "node1", "nodea", "id1"])?,
        named(&["b", "j", "v", "target", "dst", "node2", "nodeb", "id2"])?,
    ];
    let time = named(&["t", "time", "timestamp"]);
    let start = named(&["start", "starttime", "begin"]).or(time);
    Some(match (named(&["end", "endtime", "stop"]), named(&["duration"])) {
        (Some(end), _) => Columns::Spans { ends, start: start?, end },
        (None, Some(duration)) => Columns::Durations { ends, start: start?, duration },
        (None, None) => Columns::Slots { time: time?, ends },
    })
}

fn unnamed_columns(rows: &[Row]) -> Result<Columns, TopologyError> {
    let time = |row: &Row, column| clock::seconds(row.text(column)?);
    let first = &rows[0];
    if matches!((first.text(0), first.text(1)), (Some("a"), Some("contact" | "range"))) {
        let advice = "this is an ION contact plan; write each contact as \"a b start end\"";
        return Err(TopologyErrorKind::Ambiguous(advice).on_line(first.line));
    }
    // A few steps may be no multiple of 20 s, as when recording began afresh on each day.
    let is_off_slot = |pair: &&[Row]| match (time(&pair[0], 0), time(&pair[1], 0)) {
        (Some(one), Some(other)) => (other - one) % SLOT_SECONDS != 0.0,
        _ => false,
    };
    let may_be_slots = first.cells.len() >= 3
        && time(first, 0).is_some()
        && rows.windows(2).filter(is_off_slot).count() <= rows.len() / 1000;
    let may_be_spans = time(first, 2).and(time(first, 3)).is_some();
    // A first cell below 20 is a node's number, as in the Haggle traces, and no end of a slot.
    let is_surely_spans =
        first.cells.len() == 4 || !may_be_slots || time(first, 0) < Some(SLOT_SECONDS);
    match (may_be_slots, may_be_spans) {
        (_, true) if is_surely_spans => Ok(Columns::Spans { ends: [0, 1], start: 2, end: 3 }),
        (true, false) => Ok(Columns::Slots { time: 0, ends: [1, 2] }),
        _ => Err(TopologyErrorKind::Ambiguous(
            "it is unclear what the columns hold; write \"a b start end\", or \"t i j\" with times in \
             steps of 20 s, or put one of these as a first row that names the columns",
        )
        .on_line(first.line)),
    }
}

fn read_table(
    rows: &[Row],
    columns: Columns,
    draft: &mut Draft,
) -> Result<Meetings, TopologyError> {
    let mut meetings = Meetings::new();
    let mut add = |row: &Row| {
        let (ends, span) = match columns {
            Columns::Slots { time, ends } => {
                let end = row.time(time)?;
                (ends, (end - SLOT_SECONDS).max(0.0)..end)
            }
            Columns::Spans { ends, start, end } => (ends, row.time(start)?..row.time(end)?),
            Columns::Durations { ends, start, duration } => {
                (ends, row.time(start)?..row.time(start)? + row.time(duration)?)
            }
        };
        if span.end - span.start >= clock::EARLIEST_CALENDAR_TIME {
            return Err(invalid(
                FORMAT,
                "the contact lasts for years; write a b start end, or name the columns in a first row",
            ));
        }
        if span.end < span.start {
            return Err(invalid(FORMAT, "the contact ends before it starts; write a b start end"));
        }
        meetings.entry(row.pair(ends, draft)?).or_default().push(span);
        Ok(())
    };
    rows.iter().try_for_each(|row| add(row).map_err(|kind| kind.on_line(row.line)))?;
    Ok(meetings)
}

/// Reads `t CONN a b up` and `t CONN a b down`. A contact that never goes down lasts for ever.
fn read_events(rows: &[Row], draft: &mut Draft) -> Result<Meetings, TopologyError> {
    let mut events = Vec::new();
    let mut add = |row: &Row| {
        let (time, kind) = (row.time(0)?, row.need(1)?);
        if kind != "CONN" {
            draft.warn(format!("events of the kind {:?} are ignored", excerpt(kind)));
            return Ok(());
        }
        let is_up = match row.need(4)?.to_lowercase().as_str() {
            "up" => true,
            "down" => false,
            _ => return Err(invalid(FORMAT, "write an event like 20 CONN a b up, or with down")),
        };
        events.push((time, row.pair([2, 3], draft)?, is_up));
        Ok(())
    };
    rows.iter().try_for_each(|row| add(row).map_err(|kind| kind.on_line(row.line)))?;
    events.sort_by(|one, other| one.0.total_cmp(&other.0));

    let (mut meetings, mut up_since) = (Meetings::new(), BTreeMap::new());
    for (time, pair, is_up) in events {
        if is_up {
            up_since.entry(pair).or_insert(time);
        } else if let Some(start) = up_since.remove(&pair) {
            meetings.entry(pair).or_default().push(start..time);
        } else if !meetings.contains_key(&pair) {
            draft
                .warn("some contacts go down without having come up, and those events are ignored");
        }
    }
    for (pair, start) in up_since {
        meetings.entry(pair).or_default().push(start..f64::INFINITY);
    }
    Ok(meetings)
}

impl Row {
    fn text(&self, column: usize) -> Option<&str> {
        self.cells.get(column).map(String::as_str).filter(|text| !text.is_empty())
    }

    fn need(&self, column: usize) -> Result<&str, TopologyErrorKind> {
        self.text(column).ok_or_else(|| invalid(FORMAT, format!("column {} is empty", column + 1)))
    }

    fn time(&self, column: usize) -> Result<f64, TopologyErrorKind> {
        clock::read(self.need(column)?, FORMAT)
    }

    /// The nodes in two columns, which are added to the draft.
    fn pair(
        &self,
        [one, other]: [usize; 2],
        draft: &mut Draft,
    ) -> Result<[String; 2], TopologyErrorKind> {
        let ends = [self.need(one)?, self.need(other)?];
        ends.iter().try_for_each(|id| draft.mention_node(id, None))?;
        Ok(pair(ends[0], ends[1]))
    }
}
