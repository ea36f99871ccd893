//! Square matrices of round trips in milliseconds, from which each node's nearest others are linked.

use std::collections::BTreeSet;
use std::path::Path;

use super::cells::Separator;
use super::lines::significant_lines;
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
        let separator = Separator::of(text);
        let cells = |(number, line): (usize, &str)| {
            // An edge list's reader of cells has a limit on columns, which a large matrix passes.
            if !line.contains('"') {
                let mark = ['\t', ';', ','].into_iter().find(|&mark| line.contains(mark));
                return Ok(
                    match mark.filter(|&mark| {
                        mark != ',' || separator != Separator::Blanks || !line.contains(' ')
                    }) {
                        Some(mark) => line.split(mark).map(|cell| cell.trim().to_owned()).collect(),
                        None => line.split_whitespace().map(str::to_owned).collect(),
                    },
                );
            }
            let cells = separator.split(line).map_err(|kind| kind.on_line(number))?;
            Ok::<Vec<_>, TopologyError>(cells.into_iter().map(|cell| cell.text).collect())
        };
        let lines: Vec<_> = significant_lines(text).collect();
        let first = cells(*lines.first().ok_or(TopologyErrorKind::NoNodes)?)?;
        // A header's labels may be numbers. Then it has an empty corner, or makes one row too many.
        let has_header = first.iter().skip(1).any(|cell| round_trip(cell).is_err())
            || lines.len() == first.len() + 1
            || (first[0].is_empty() && lines.len() > 1 && cells(lines[1])?.first() == first.get(1));
        let body = &lines[usize::from(has_header)..];
        let size = body.len();
        let mut labels =
            (has_header && first.len() >= size).then(|| first[first.len() - size..].to_vec());
        let mut rows = Vec::new();
        for (node, &line) in body.iter().enumerate() {
            let mut row = cells(line)?;
            if row.len() == size + 1 && (has_header || round_trip(&row[0]).is_err()) {
                labels.get_or_insert_with(|| vec![String::new(); size])[node] = row.remove(0);
            }
            // Some programs end each row with a separator.
            if row.len() == size + 1 && row[size].is_empty() {
                row.pop();
            }
            if row.len() != size {
                let cause = format!("it has {size} rows, and this one has {} cells", row.len());
                return Err(invalid(FORMAT, cause + "; it must be square").on_line(line.0));
            }
            let row: Result<_, _> = row.iter().map(|cell| round_trip(cell)).collect();
            rows.push(row.map_err(|kind| kind.on_line(line.0))?);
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

/// Zero, a negative number, `NaN` and the like stand for a pair that was not measured.
fn round_trip(cell: &str) -> Result<Option<f64>, TopologyErrorKind> {
    if matches!(cell, "" | "-" | "NA" | "N/A") {
        return Ok(None);
    }
    let unreadable = || invalid(FORMAT, format!("{:?} is not a number", excerpt(cell)));
    let milliseconds = delay::number(cell).ok_or_else(unreadable)?;
    Ok((milliseconds.is_finite() && milliseconds > 0.0).then_some(milliseconds))
}
