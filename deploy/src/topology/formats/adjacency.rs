//! Adjacency lists, as networkx writes them: a node and then its neighbours, on each line.

use std::collections::{HashMap, HashSet};

use super::lines::{self, read_each, significant_lines};
use super::networkx::outside_brackets;
use crate::topology::draft::{Draft, Edge};
use crate::topology::error::{TopologyError, TopologyErrorKind};

/// The nodes on a line. Those of a grid are tuples, such as `(0, 1)`.
fn words(line: &str) -> Vec<&str> {
    if line.starts_with('(') { outside_brackets(line, ' ') } else { lines::words(line) }
}

/// Whether the text is an adjacency list. It is an error if it may as well be an edge list, where
/// `0 1 4` is one link of 4 ms.
pub(super) fn is_likely(text: &str) -> Result<bool, TopologyErrorKind> {
    let rows: Vec<_> = significant_lines(text).map(|(_, line)| words(line)).collect();
    let row_of: HashMap<_, _> = rows.iter().enumerate().map(|(at, row)| (row[0], at)).collect();
    let mut ways = HashSet::new();
    for (from, row) in rows.iter().enumerate() {
        for neighbour in &row[1..] {
            let Some(&to) = row_of.get(neighbour) else { return Ok(false) };
            ways.insert((from, to));
        }
    }
    let widest = rows.iter().map(Vec::len).max().unwrap_or(0);
    if row_of.len() < rows.len() || widest < 3 {
        return Ok(false);
    }
    // networkx begins a file with the command, the date and the graph's name.
    let is_from_networkx = text.lines().take(3).any(|line| line.starts_with("# GMT "));
    if widest > 3 || is_from_networkx {
        return Ok(true);
    }
    let has_each_link_once = ways.iter().all(|(from, to)| from < to);
    if has_each_link_once || ways.iter().all(|&(from, to)| ways.contains(&(to, from))) {
        return Err(TopologyErrorKind::Ambiguous(
            "this could be an adjacency list, or an edge list with delays; end the file's name in \
             .adjlist or in .edges to say which",
        ));
    }
    Ok(false)
}

pub(super) fn read(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    read_each(text, |_, line| draft.mention_node(words(line)[0], None))?;
    let mut listed = HashSet::new();
    read_each(text, |number, line| {
        let row = words(line);
        for &neighbour in &row[1..] {
            draft.mention_node(neighbour, None)?;
            listed.insert((row[0], neighbour));
            // A link that both of its ends list is still one link.
            if neighbour == row[0] || !listed.contains(&(neighbour, row[0])) {
                draft.add_edge(Edge::between([row[0], neighbour], number))?;
            }
        }
        Ok(())
    })
}
