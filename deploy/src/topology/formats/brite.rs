//! The output of the BRITE generator: a table of nodes, and one of edges with their delays.

use super::invalid;
use super::lines::{read_each, words};
use crate::topology::delay;
use crate::topology::draft::{Draft, Edge};
use crate::topology::error::{TopologyError, TopologyErrorKind};

const FORMAT: &str = "BRITE file";

pub(super) fn is_likely(first_line: &str) -> bool {
    first_line.starts_with("Topology: (")
}

/// One of the two tables.
#[derive(Default)]
struct Table {
    /// How many rows its heading announces, once that has been read.
    announced: Option<usize>,
    rows: usize,
}

pub(super) fn read(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    let (mut nodes, mut edges) = (Table::default(), Table::default());
    read_each(text, |number, line| {
        if let Some(count) = line.strip_prefix("Nodes:") {
            nodes.announced = Some(announced(count)?);
        } else if let Some(count) = line.strip_prefix("Edges:") {
            edges.announced = Some(announced(count)?);
        } else if edges.announced.is_some() {
            edges.rows += 1;
            add_edge(&words(line), number, draft)?;
        } else if nodes.announced.is_some() {
            nodes.rows += 1;
            draft.add_node(words(line)[0], None, None)?;
        }
        Ok(())
    })?;
    for (name, Table { announced, rows }) in [("nodes", nodes), ("edges", edges)] {
        let cause = match announced {
            Some(announced) if announced == rows => continue,
            Some(announced) => format!("it announces {announced} {name}, and has {rows}"),
            None => format!("it has no table of {name}"),
        };
        return Err(invalid(FORMAT, cause + "; it may have been cut short").into());
    }
    Ok(())
}

fn announced(count: &str) -> Result<usize, TopologyErrorKind> {
    let count = count.trim_matches([' ', '\t', '(', ')', ':']).parse();
    count.map_err(|_| invalid(FORMAT, "a table's heading needs its number of rows, as in ( 100 )"))
}

fn add_edge(row: &[&str], line: usize, draft: &mut Draft) -> Result<(), TopologyErrorKind> {
    let &[_id, from, to, _length, delay, _bandwidth, ..] = row else {
        let cause = "an edge needs an id, two nodes, a length, a delay and a bandwidth";
        return Err(invalid(FORMAT, cause));
    };
    // BRITE gives the edges between autonomous systems the delay -1.
    let is_unknown = delay.parse() == Ok(-1.0);
    let delay = (!is_unknown).then(|| delay::parse(delay)).transpose()?;
    draft.add_edge(Edge { delay, ..Edge::between([from, to], line) })
}
