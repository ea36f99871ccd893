//! The Rocketfuel project's maps, of which there are two kinds. Both write `+` for a space.
//!
//! Maps of latencies or of routing weights have `a b number`, once in each direction. Their names
//! hold commas and have no quotes, so they are not ordinary edge lists. Maps of routers (`.cch`) have
//! a line for each router, with its neighbours in angle brackets.

use std::collections::HashSet;

use super::invalid;
use super::lines::{read_each, significant_lines, words};
use crate::topology::delay;
use crate::topology::draft::{Draft, Edge};
use crate::topology::error::TopologyError;

const FORMAT: &str = "Rocketfuel map";

/// Whether every line is a link, and either has its way back or looks like `City,+Region`.
pub(super) fn is_likely(text: &str) -> bool {
    let is_name = |word: &str| !word.contains('"') && !word.ends_with([',', ';']);
    let mut ways = HashSet::new();
    let are_links = significant_lines(text).all(|(_, line)| {
        let [from, to, delay] = words(line)[..] else { return false };
        ways.insert((from, to));
        is_name(from) && is_name(to) && delay.parse::<f64>().is_ok()
    });
    are_links && (text.contains(",+") || ways.iter().all(|&(from, to)| ways.contains(&(to, from))))
}

pub(super) fn read_delays(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    // The project's latencies are all whole, and its weights often end in a half.
    if text.contains(",+") && significant_lines(text).any(|(_, line)| line.ends_with(".5")) {
        draft.warn(
            "the numbers are read as milliseconds; if they are routing weights, put \"weights\" in \
             the file's name",
        );
    }
    read_links(text, true, draft)
}

pub(super) fn read_weights(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    draft.warn(
        "the numbers are Rocketfuel's routing weights, not delays, and are ignored; delays are in \
         latencies.intra",
    );
    read_links(text, false, draft)
}

fn read_links(text: &str, has_delays: bool, draft: &mut Draft) -> Result<(), TopologyError> {
    read_each(text, |number, line| {
        let [from, to, delay] = words(line)[..] else {
            let cause = "each line needs two names and a delay, with spaces between them";
            return Err(invalid(FORMAT, cause));
        };
        for id in [from, to] {
            draft.mention_node(id, Some(&id.replace('+', " ")))?;
        }
        let delay = has_delays.then(|| delay::parse(delay)).transpose()?;
        draft.add_edge(Edge { delay, is_directed: true, ..Edge::between([from, to], number) })
    })
}

/// Whether the line is like `16 @Ulm,+Germany + bb (2) -> <214> <341> =name r0`.
pub(super) fn is_router(line: &str) -> bool {
    matches!(words(line)[..], [id, town, ref rest @ ..]
        if id.parse::<u64>().is_ok() && town.starts_with('@') && rest.contains(&"->"))
}

/// Leaves out the routers of other networks, which have negative ids and stand in braces.
pub(super) fn read_routers(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    let mut neighbours = Vec::new();
    read_each(text, |number, line| {
        if line.starts_with('-') {
            return Ok(());
        }
        if !is_router(line) {
            return Err(invalid(FORMAT, "a router's line starts like 16 @Ulm (2) -> <214> <341>"));
        }
        let row = words(line);
        let town = row[1][1..].replace('+', " ");
        draft.add_node(row[0], Some(town.as_str()).filter(|&town| town != "?"), None)?;
        for neighbour in row.iter().filter_map(|word| word.strip_prefix('<')?.strip_suffix('>')) {
            neighbours.push(neighbour);
            draft.add_edge(Edge {
                is_directed: true,
                ..Edge::between([row[0], neighbour], number)
            })?;
        }
        Ok(())
    })?;
    Ok(neighbours.into_iter().try_for_each(|id| draft.mention_node(id, None))?)
}
