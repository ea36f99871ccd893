//! Square matrices of round trips in milliseconds, from which each node's nearest others are linked.

use std::collections::BTreeSet;
use std::path::Path;

use super::cells::Separator;
use super::lines::table_rows;
use super::{invalid, text};
use crate::topology::draft::{Draft, Edge};
use crate::topology::error::{TopologyError, TopologyErrorKind, excerpt};
use crate::topology::{Topology, delay};

const FORMAT: &str = "matrix of round trips";

pub(super) const NEEDS_NEAREST: TopologyErrorKind = TopologyErrorKind::Ambiguous(
    "this is a square matrix; if it holds round trips in milliseconds, put \"nearest 4\" after the \
     file's name to link each node to its 4 nearest",
);

struct Matrix {
    labels: Option<Vec<String>>,
    /// Milliseconds, row by row. What was not measured is `None`.
    rows: Vec<Vec<Option<f64>>>,
}

pub(super) fn is_likely(text: &str) -> bool {
    Matrix::parse(text).is_ok_and(|Matrix { rows, .. }| {
        // Three rows of three numbers may be three edges with their delays.
        rows.len() > 3 || (rows.len() == 3 && (0..3).all(|node| rows[node][node].is_none()))
    })
}

/// Links each node to the `nearest` others, and joins the parts by the shortest links between them.
pub fn read(path: &Path, nearest: usize) -> Result<Topology, TopologyError> {
    let mut draft = Draft::default();
    let matrix = Matrix::parse(&text::read(path, &mut draft)?)?;
    for node in 0..matrix.rows.len() {
        let label = matrix.labels.as_ref().map(|labels| labels[node].as_str());
        draft.add_node(&node.to_string(), label, None)?;
    }
    let pairs = matrix.pairs();
    if pairs.last().is_some_and(|&(longest, _)| longest <= 1.0) {
        draft.warn(
            "no round trip is over 1, and they are read as milliseconds; if they are seconds, \
             multiply them by 1000",
        );
    }
    for pair in choose_links(&pairs, matrix.rows.len(), nearest) {
        let (round_trip, [one, other]) = pairs[pair];
        let delay = Some(delay::parse(&(round_trip / 2.0).to_string())?);
        draft
            .add_edge(Edge { delay, ..Edge::between([&one.to_string(), &other.to_string()], 0) })?;
    }
    draft.finish()
}

/// The indices of the pairs to link. The pairs are sorted by their round trips.
fn choose_links(pairs: &[(f64, [usize; 2])], nodes: usize, nearest: usize) -> BTreeSet<usize> {
    let mut chosen = BTreeSet::new();
    let mut nearer_others = vec![0; nodes];
    for (pair, (_, ends)) in pairs.iter().enumerate() {
        if ends.iter().any(|&end| nearer_others[end] < nearest) {
            chosen.insert(pair);
        }
        ends.iter().for_each(|&end| nearer_others[end] += 1);
    }
    // Kruskal's algorithm, starting from the links so far.
    let mut part_of: Vec<_> = (0..nodes).collect();
    for pair in chosen.clone().into_iter().chain(0..pairs.len()) {
        let [kept, joined] = pairs[pair].1.map(|end| part_of[end]);
        if kept != joined {
            part_of.iter_mut().filter(|part| **part == joined).for_each(|part| *part = kept);
            chosen.insert(pair);
        }
    }
    chosen
}

impl Matrix {
    fn parse(text: &str) -> Result<Self, TopologyError> {
        let (lines, separator) = (table_rows(text, FORMAT)?, Separator::of(text));
        // Some programs end each row with a separator.
        let has_end_marks = lines.iter().all(|(_, line)| line.ends_with([',', ';']));
        let cells = |(number, line): (usize, &str)| {
            let line = if has_end_marks { &line[..line.len() - 1] } else { line };
            split(line, separator).map_err(|kind| kind.on_line(number))
        };
        let first = cells(*lines.first().ok_or(TopologyErrorKind::NoNodes)?)?;
        // A header's labels may be numbers. Then it makes one row too many, or has an empty corner.
        let has_header = first.iter().skip(1).any(|cell| round_trip(cell).is_err())
            || lines.len() == first.len() + 1
            || (first[0].is_empty() && lines.len() > 1 && cells(lines[1])?.first() == first.get(1));
        let body = &lines[usize::from(has_header)..];
        let size = body.len();
        let mut labels = first
            .len()
            .checked_sub(size)
            .filter(|_| has_header)
            .map(|corner| first[corner..].to_vec());
        let mut rows = Vec::new();
        for (node, &(number, line)) in body.iter().enumerate() {
            let mut row = cells((number, line))?;
            if row.len() == size + 1 && (has_header || round_trip(&row[0]).is_err()) {
                let (label, labels) =
                    (row.remove(0), labels.get_or_insert_with(|| vec![String::new(); size]));
                if has_header && labels[node] != label && labels.contains(&label) {
                    let cause =
                        format!("the row {:?} is not in the place of its column", excerpt(&label));
                    return Err(invalid(FORMAT, cause + "; put both in one order").on_line(number));
                }
                labels[node] = label;
            }
            if row.len() != size {
                let cause = format!("it has {size} rows, and this one has {} cells", row.len());
                return Err(invalid(FORMAT, cause + "; it must be square").on_line(number));
            }
            let row: Result<_, _> = row.iter().map(|cell| round_trip(cell)).collect();
            rows.push(row.map_err(|kind| kind.on_line(number))?);
        }
        Ok(Self { labels, rows })
    }

    /// Each pair of nodes that was measured, with the mean of both ways, from the nearest on.
    fn pairs(&self) -> Vec<(f64, [usize; 2])> {
        let all = (0..self.rows.len()).flat_map(|other| (0..other).map(move |one| [one, other]));
        let mean = |[one, other]: [usize; 2]| match (self.rows[one][other], self.rows[other][one]) {
            (Some(there), Some(back)) => Some(f64::midpoint(there, back)),
            (there, back) => there.or(back),
        };
        let mut pairs: Vec<_> = all.filter_map(|ends| Some((mean(ends)?, ends))).collect();
        pairs.sort_by(|one, other| one.0.total_cmp(&other.0));
        pairs
    }
}

/// The cells of a row, of which there is at least one. [`Separator::split`] allows fewer columns than a
/// large matrix has, so it is used only where a row has quotes.
fn split(line: &str, separator: Separator) -> Result<Vec<String>, TopologyErrorKind> {
    // Among spaces, a comma is a decimal mark.
    let is_separator = |&mark: &char| {
        line.contains(mark)
            && !(mark == ',' && separator == Separator::Blanks && line.contains(' '))
    };
    Ok(match ['\t', ';', ','].into_iter().find(is_separator) {
        _ if line.contains('"') => {
            separator.split(line)?.into_iter().map(|cell| cell.text).collect()
        }
        Some(mark) => line.split(mark).map(|cell| cell.trim().to_owned()).collect(),
        None => line.split_whitespace().map(str::to_owned).collect(),
    })
}

/// Zero, a negative number, `NaN` and the like stand for a pair that was not measured.
fn round_trip(cell: &str) -> Result<Option<f64>, TopologyErrorKind> {
    if matches!(cell, "" | "-" | "NA" | "N/A") {
        return Ok(None);
    }
    let unreadable = || invalid(FORMAT, format!("{:?} is not a number", excerpt(cell)));
    let milliseconds = delay::number(cell).ok_or_else(unreadable)?;
    Ok((milliseconds.is_finite() && milliseconds > 0.0).then_some(milliseconds))
}
