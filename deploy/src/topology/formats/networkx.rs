//! Edge lists as networkx writes them, with a Python dictionary on each line: `a b {'delay': 5}`.

use super::invalid;
use super::lines::{read_each, significant_lines};
use super::properties::{Element, Property};
use crate::topology::draft::Draft;
use crate::topology::error::{TopologyError, TopologyErrorKind};

pub(super) fn is_likely(first_line: &str) -> bool {
    first_line.ends_with('}') && (first_line.ends_with("{}") || first_line.contains("{'"))
}

/// Whether the text is networkx's multiline adjacency list: a node and its degree, and then a line with
/// a dictionary for each neighbour.
pub(super) fn is_multiline(text: &str) -> bool {
    let mut lines = significant_lines(text).map(|(_, line)| line);
    let has_degree = lines
        .next()
        .and_then(|line| line.rsplit_once(' '))
        .is_some_and(|(_, degree)| degree.parse::<u32>().is_ok());
    has_degree && lines.any(is_likely)
}

pub(super) fn read(text: &str, draft: &mut Draft) -> Result<(), TopologyError> {
    read_each(text, |_, line| {
        split(line)?.0.iter().try_for_each(|id| draft.mention_node(id, None))
    })?;
    significant_lines(text).try_for_each(|(line, text)| {
        let (ends, dictionary) = split(text).map_err(|kind| kind.on_line(line))?;
        let properties = (outside_brackets(dictionary, ',').into_iter())
            .filter_map(|entry| match outside_brackets(entry, ':')[..] {
                [name, value] => {
                    Some(Property { name: plain(name), value: plain(value).into(), line })
                }
                _ => None,
            })
            .collect();
        Element { properties, line }.add_as_edge(ends.map(Some), false, draft)
    })
}

/// The two ends of an edge, and what stands between the braces.
fn split(line: &str) -> Result<([&str; 2], &str), TopologyErrorKind> {
    let malformed = |cause| invalid("networkx edge list", cause);
    let (ends, dictionary) = (line.strip_suffix('}').and_then(|line| line.split_once('{')))
        .ok_or_else(|| malformed("each line needs two nodes and a dictionary, such as a b {}"))?;
    // A grid's nodes are tuples, such as `(0, 1)`.
    let separator = ['\t', ',', ';'].into_iter().find(|&mark| ends.ends_with(mark)).unwrap_or(' ');
    match outside_brackets(ends, separator)[..] {
        [source, target] => Ok(([source, target], dictionary)),
        _ => Err(malformed(
            "it is unclear where the first node's name ends; write the file with a tab as its \
             delimiter",
        )),
    }
}

/// Splits at each `separator` that is outside brackets and quotes, and leaves out empty pieces.
pub(super) fn outside_brackets(text: &str, separator: char) -> Vec<&str> {
    let (mut depth, mut quote, mut previous) = (0_usize, None, ' ');
    let is_separator = |letter: char| {
        match (quote, letter) {
            (Some(open), _) if open == letter && previous != '\\' => quote = None,
            (Some(_), _) => {}
            // An apostrophe within a name opens nothing.
            (None, '\'' | '"') if !previous.is_alphanumeric() => quote = Some(letter),
            (None, '(' | '[' | '{') => depth += 1,
            (None, ')' | ']' | '}') => depth = depth.saturating_sub(1),
            (None, _) => {}
        }
        previous = letter;
        letter == separator && depth == 0 && quote.is_none()
    };
    text.split(is_separator).map(str::trim).filter(|piece| !piece.is_empty()).collect()
}

/// A Python value without its quotes, or without NumPy's `np.float64(…)`. `None` is empty.
fn plain(value: &str) -> &str {
    let wrapped =
        value.strip_prefix("np.").and_then(|rest| rest.strip_suffix(')')?.split_once('('));
    match wrapped.map_or(value, |(_, inner)| inner) {
        "None" => "",
        value => value.trim_matches(['\'', '"']),
    }
}
