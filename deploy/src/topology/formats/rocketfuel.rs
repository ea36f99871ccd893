//! Rocketfuel's latency maps: `a b milliseconds`, once in each direction, with `+` for a space.
//!
//! Names hold commas and have no quotes, so these are not ordinary edge lists.

use std::collections::HashSet;

use super::significant_lines;
use crate::topology::delay;
use crate::topology::draft::{Draft, Edge};
use crate::topology::error::{TopologyError, TopologyErrorKind};

/// Whether every line is a link, and either has its way back or looks like `City,+Region`.
pub(super) fn is_likely(text: &str) -> bool {
    let is_name = |word: &str| !word.contains('"') && !word.ends_with([',', ';']);
    let mut ways = HashSet::new();
    let are_links = significant_lines(text).all(|(_, line)| {
        words(line).is_some_and(|[from, to, delay]| {
            ways.insert((from, to));
            is_name(from) && is_name(to) && delay.parse::<f64>().is_ok()
        })
    });
    are_links && (text.contains(",+") || ways.iter().all(|&(from, to)| ways.contains(&(to, from))))
}

pub(super) fn read(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    significant_lines(text).try_for_each(|(number, line)| {
        add_line(number, line, draft).map_err(|kind| kind.on_line(number))
    })
}

fn add_line(number: usize, line: &str, draft: &mut Draft) -> Result<(), TopologyErrorKind> {
    let [from, to, delay] = words(line).ok_or_else(|| TopologyErrorKind::Malformed {
        format: "Rocketfuel map",
        cause: "each line needs two names and a delay, with spaces between them".to_owned(),
    })?;
    for id in [from, to] {
        draft.mention_node(id, Some(&id.replace('+', " ")))?;
    }
    let (ends, delay) = ([from, to].map(str::to_owned), Some(delay::parse(delay)?));
    draft.add_edge(Edge {
        ends,
        delay,
        capacity: Default::default(),
        is_directed: true,
        line: number,
    })
}

fn words(line: &str) -> Option<[&str; 3]> {
    let mut words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
    let three = [words.next()?, words.next()?, words.next()?];
    words.next().is_none().then_some(three)
}
