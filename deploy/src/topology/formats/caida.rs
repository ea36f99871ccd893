//! CAIDA's relationships between autonomous systems: `a|b|-1` or `a|b|0`, and perhaps a source.

use super::invalid;
use super::lines::read_each;
use crate::topology::draft::{Draft, Edge};
use crate::topology::error::TopologyError;

/// Whether the line is one word with bars, which an edge list would take for a broker with no link.
pub(super) fn is_likely(first_line: &str) -> bool {
    first_line.contains('|') && !first_line.contains([' ', '\t', ',', ';', '"'])
}

pub(super) fn read(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    let is_number = |word: &str| word.parse::<u32>().is_ok();
    read_each(text, |number, line| match line.split('|').collect::<Vec<_>>()[..] {
        [from, to, "-1" | "0" | "1" | "2", ..] if is_number(from) && is_number(to) => {
            draft.mention_node(from, None)?;
            draft.mention_node(to, None)?;
            draft.add_edge(Edge::between([from, to], number))
        }
        _ => Err(invalid(
            "list of CAIDA's relationships",
            "each line needs two numbers and a relationship, such as 1|2|-1; in a list of edges, \
             put spaces or commas in place of the bars",
        )),
    })
}
