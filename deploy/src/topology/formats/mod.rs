//! Tells which format a file has, and hands it to the reader of that format.

mod cells;
mod edge_list;
mod entities;
mod gml;
mod graphml;
mod properties;
mod rocketfuel;
mod text;

use std::path::Path;

use super::Topology;
use super::draft::Draft;
use super::error::{TopologyError, TopologyErrorKind};

/// Drawing programs nest their styles about ten deep.
const DEEPEST_NESTING: usize = 64;
const TOO_DEEP: TopologyErrorKind =
    TopologyErrorKind::TooLarge { limit: DEEPEST_NESTING, what: "levels of nesting" };

pub(super) fn read(path: &Path) -> Result<Topology, TopologyError> {
    let mut draft = Draft::default();
    let text = text::read(path, &mut draft)?;
    let first_line = significant_lines(&text).next().ok_or(TopologyErrorKind::NoNodes)?.1;
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    // Nearly any text is an edge list, so the extension keeps a damaged file from passing as one.
    let reader = match extension.as_str() {
        _ if first_line.starts_with('<') => graphml::read,
        _ if gml::is_likely(&text) => gml::read,
        _ if let Some(what) = foreign_format(first_line, &extension) => {
            return Err(TopologyErrorKind::Unsupported(what.to_owned()).into());
        }
        "graphml" | "xml" => graphml::read,
        "gml" => gml::read,
        "intra" => rocketfuel::read,
        _ if rocketfuel::is_likely(&text) => rocketfuel::read,
        _ => edge_list::read,
    };
    reader(&text, &mut draft)?;
    draft.finish()
}

/// Other formats that networks come in.
fn foreign_format(first_line: &str, extension: &str) -> Option<&'static str> {
    let first_word = first_line.split([' ', '\t', '{']).next().unwrap_or_default().to_lowercase();
    match (first_word.as_str(), extension) {
        _ if first_line.starts_with(['{', '[']) => Some("JSON"),
        ("graph" | "digraph" | "strict", _) if first_line.contains('{') => Some("Graphviz DOT"),
        ("digraph", _) | (_, "dot" | "gv") => Some("Graphviz DOT"),
        ("*vertices" | "*network", _) => Some("a Pajek network"),
        ("%%matrixmarket", _) => Some("a Matrix Market file"),
        _ => None,
    }
}

/// The lines that are neither blank nor comments, trimmed and with their numbers.
fn significant_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = (1..).zip(text.lines().map(str::trim));
    lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}
