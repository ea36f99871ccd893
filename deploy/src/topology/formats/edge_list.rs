//! Edge lists: `a b [delay] [rate] [loss]` on each line, as typed by hand or saved from a spreadsheet.

use super::cells::{Cell, Separator, malformed};
use crate::topology::capacity::{Capacity, Quantity, parse_loss, parse_rate};
use crate::topology::delay;
use crate::topology::draft::{Draft, Edge};
use crate::topology::error::{TopologyError, TopologyErrorKind, excerpt};

const SOURCE_NAMES: [&str; 5] = ["source", "src", "from", "node1", "nodea"];
const TARGET_NAMES: [&str; 7] = ["target", "dst", "dest", "destination", "to", "node2", "nodeb"];
/// How many rows a title above the header may have.
const MOST_TITLE_ROWS: usize = 5;

pub(super) fn read(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    let separator = Separator::of(text);
    let rows = (1..).zip(text.lines()).filter_map(|(line, text)| Row::new(line, text, separator));
    let header = find_header(rows.clone(), draft)?;
    for row in rows {
        let row = row?;
        let added = match &header {
            Some(header) if row.line <= header.line || row.repeats(header) => Ok(()),
            Some(header) => row.add_below(header, draft),
            None => row.add_alone(separator, draft),
        };
        added.map_err(|kind| kind.on_line(row.line))?;
    }
    Ok(())
}

/// Which columns hold what.
#[derive(PartialEq, Eq)]
struct Header {
    line: usize,
    ends: [usize; 2],
    delay: Option<usize>,
    /// The columns of rates and losses, with their names.
    capacity: Vec<(usize, String)>,
    width: usize,
}

fn find_header(
    rows: impl Iterator<Item = Result<Row, TopologyError>>,
    draft: &mut Draft,
) -> Result<Option<Header>, TopologyError> {
    let mut has_title = false;
    for row in rows.take(MOST_TITLE_ROWS + 1) {
        let row = row?;
        let Some(header) = row.as_header() else {
            if row.filled().count() > 1 {
                break;
            }
            has_title = true;
            continue;
        };
        if has_title {
            draft.warn(format!("line {}: what stands above this header is ignored", row.line));
        }
        for (column, Cell { text, .. }) in row.cells.iter().enumerate() {
            let is_known = header.ends.contains(&column) || header.delay == Some(column);
            if !text.is_empty() && !is_known && Quantity::named(text).is_none() {
                let advice = if header.delay.is_none() { "; delays go in \"delay\"" } else { "" };
                draft.warn(format!("the column {:?} is ignored{advice}", excerpt(text)));
            }
        }
        return Ok(Some(header));
    }
    Ok(None)
}

/// A line with at least one cell that is not empty.
struct Row {
    line: usize,
    cells: Vec<Cell>,
}

impl Row {
    fn new(line: usize, text: &str, separator: Separator) -> Option<Result<Self, TopologyError>> {
        // Excel's way to name the separator.
        if line == 1 && text.starts_with("sep=") {
            return None;
        }
        let row = separator.split(text).map(|cells| Self { line, cells }).and_then(|row| {
            if separator == Separator::Blanks { row.with_unit_joined() } else { Ok(row) }
        });
        match row {
            Ok(row) if row.filled().next().is_none() => None,
            row => Some(row.map_err(|kind| kind.on_line(line))),
        }
    }

    /// Makes one cell of `5 ms` and of `delay (ms)`, and refuses a line with another separator.
    fn with_unit_joined(mut self) -> Result<Self, TopologyErrorKind> {
        if let Some(cell) = self.cells.iter().take(2).find(|cell| cell.holds_mark()) {
            return Err(unclear(&cell.text));
        }
        if let [_, _, amount, unit] = &mut self.cells[..]
            && matches!(unit.text.as_str(), "s" | "ms" | "us" | "µs" | "(ms)")
        {
            amount.text.push_str(&unit.text);
            self.cells.pop();
        }
        Ok(self)
    }

    fn filled(&self) -> impl Iterator<Item = &Cell> {
        self.cells.iter().filter(|cell| !cell.text.is_empty())
    }

    fn text(&self, column: usize) -> Option<&str> {
        self.cells.get(column).map(|cell| cell.text.as_str()).filter(|text| !text.is_empty())
    }

    fn as_header(&self) -> Option<Header> {
        let column_of = |names: &[&str]| {
            let plain = |cell: &Cell| cell.text.to_lowercase().replace([' ', '_', '-'], "");
            self.cells.iter().position(|cell| names.contains(&plain(cell).as_str()))
        };
        let delay = self.cells.iter().position(|cell| delay::is_name(&cell.text));
        let ends = match column_of(&SOURCE_NAMES).zip(column_of(&TARGET_NAMES)) {
            Some(ends) => ends.into(),
            None if delay == Some(2) => [0, 1],
            None => return None,
        };
        // "src dst 5" links two brokers, and so does "node1 node2" unless more columns follow.
        let has_number = self.filled().any(|cell| delay::parse(&cell.text).is_ok());
        let could_be_brokers =
            self.cells.len() == 2 && self.cells[0].text.to_lowercase().starts_with("node");
        let names = self.cells.iter().map(|cell| cell.text.clone()).enumerate();
        let capacity = names.filter(|(_, name)| Quantity::named(name).is_some()).collect();
        (!has_number && !could_be_brokers).then_some(Header {
            line: self.line,
            ends,
            delay,
            capacity,
            width: self.cells.len(),
        })
    }

    /// Files that were joined repeat their header.
    fn repeats(&self, header: &Header) -> bool {
        self.as_header().is_some_and(|own| Header { line: header.line, ..own } == *header)
    }

    fn add_below(&self, header: &Header, draft: &mut Draft) -> Result<(), TopologyErrorKind> {
        if let Some(extra) = (header.width..self.cells.len()).find_map(|column| self.text(column)) {
            return Err(left_over(extra));
        }
        if let [only] = &self.cells[..]
            && only.holds_space()
        {
            return Err(unclear(&only.text));
        }
        let delay = header.delay.and_then(|column| self.text(column));
        let mut capacity = Capacity::default();
        for (column, name) in &header.capacity {
            draft.read_capacity(&mut capacity, name, self.text(*column).unwrap_or(""), self.line);
        }
        self.add(header.ends.map(|column| self.text(column)), (delay, capacity), draft)
    }

    fn add_alone(&self, separator: Separator, draft: &mut Draft) -> Result<(), TopologyErrorKind> {
        let has_tabs = separator == Separator::Mark('\t');
        // Several tabs in a row line columns up.
        let cells: Vec<_> =
            self.cells.iter().filter(|cell| !has_tabs || !cell.text.is_empty()).collect();
        let text = |column: usize| {
            cells.get(column).map(|cell| cell.text.as_str()).filter(|text| !text.is_empty())
        };
        // A rate and a loss are known by their units.
        let (mut delay, mut capacity) = (None, Capacity::default());
        for (column, cell) in (2..cells.len()).filter_map(|column| Some((column, text(column)?))) {
            match (parse_rate(cell), parse_loss(cell)) {
                (Ok(rate), _) if capacity.bits_per_second.is_none() => {
                    capacity.bits_per_second = rate
                }
                (_, Ok(loss)) if cell.ends_with('%') && capacity.loss == 0.0 => {
                    capacity.loss = loss
                }
                _ if column == 2 => delay = Some(cell),
                _ => return Err(left_over(cell)),
            }
        }
        if let Some(spaced) = cells.iter().find(|cell| cell.holds_space()) {
            let words: Vec<_> =
                cells.iter().flat_map(|cell| cell.text.split_whitespace()).collect();
            let is_link_by_spaces = matches!(words[..], [_, _, last] if delay::parse(last).is_ok());
            if cells.len() == 1 || (has_tabs && is_link_by_spaces) {
                return Err(unclear(&spaced.text));
            }
        }
        self.add([text(0), text(1)], (delay, capacity), draft)
    }

    fn add(
        &self,
        ends: [Option<&str>; 2],
        (delay, capacity): (Option<&str>, Capacity),
        draft: &mut Draft,
    ) -> Result<(), TopologyErrorKind> {
        ends.iter().flatten().try_for_each(|id| draft.mention_node(id, None))?;
        match ends {
            [Some(source), Some(target)] => {
                let ends = [source, target].map(str::to_owned);
                let delay = delay.map(delay::parse).transpose()?;
                draft.add_edge(Edge { ends, delay, capacity, is_directed: false, line: self.line })
            }
            [Some(_), None] if delay.is_none() && capacity == Capacity::default() => Ok(()),
            [Some(_), None] => {
                Err(TopologyErrorKind::Missing { element: "edge", property: "target" })
            }
            [None, _] => Err(TopologyErrorKind::Missing { element: "edge", property: "source" }),
        }
    }
}

fn unclear(text: &str) -> TopologyErrorKind {
    malformed(format!(
        "{:?} could be one name or several cells; put a name in double quotes, and use one \
         separator throughout",
        excerpt(text)
    ))
}

fn left_over(text: &str) -> TopologyErrorKind {
    malformed(format!(
        "{:?} is left over; write two names and a delay, and then any rate or loss such as 10Mbit or 1%, \
         with double quotes around a name that holds the separator, or name every column in a first row \
         like source,target,delay",
        excerpt(text)
    ))
}
