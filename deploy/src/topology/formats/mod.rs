//! Tells which format a file has, and hands it to the reader of that format.

mod adjacency;
mod brite;
mod caida;
pub(super) mod cells;
mod edge_list;
mod entities;
mod gml;
mod graphml;
pub(super) mod lines;
pub(super) mod matrix;
mod ndn;
mod networkx;
mod node_link;
mod properties;
mod rocketfuel;
mod sndlib;
pub(super) mod text;
pub(super) mod xml;

use std::path::Path;

use lines::{Lines, significant_lines};

use super::draft::Draft;
use super::error::{TopologyError, TopologyErrorKind};
use super::{Topology, traces};

/// Drawing programs nest their styles about ten deep.
const DEEPEST_NESTING: usize = 64;
const TOO_DEEP: TopologyErrorKind =
    TopologyErrorKind::TooLarge { limit: DEEPEST_NESTING, what: "levels of nesting" };

type Reader = fn(&str, &mut Draft) -> Result<(), TopologyError>;

pub(super) fn read(path: &Path) -> Result<Topology, TopologyError> {
    let mut draft = Draft::default();
    let text = text::read(path, &mut draft)?;
    reader_for(path, &text)?(&text, &mut draft)?;
    draft.finish()
}

fn reader_for(path: &Path, text: &str) -> Result<Reader, TopologyErrorKind> {
    let first_line = significant_lines(text).next().ok_or(TopologyErrorKind::NoNodes)?.1;
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    let is_named_edge_list = matches!(extension, "edges" | "edgelist");
    let rocketfuel: Reader =
        if name.contains("weights") { rocketfuel::read_weights } else { rocketfuel::read_delays };
    // Nearly any text is an edge list, so the extension keeps a damaged file from passing as one.
    Ok(match extension {
        _ if traces::is_gpx(text) => return Err(traces::HAS_POSITIONS),
        _ if first_line.starts_with('<') => graphml::read,
        _ if gml::is_likely(text) => gml::read,
        _ if first_line.starts_with('{') => node_link::read,
        _ if ndn::is_mini_ndn(first_line) => ndn::read_mini_ndn,
        _ if let Some(what) = foreign_format(first_line, extension) => {
            return Err(TopologyErrorKind::Unsupported(what.to_owned()));
        }
        _ if networkx::is_multiline(text) => {
            return Err(TopologyErrorKind::Unsupported(
                "networkx's multiline adjacency list".into(),
            ));
        }
        "graphml" | "xml" => graphml::read,
        "gml" => gml::read,
        "intra" => rocketfuel,
        "adjlist" => adjacency::read,
        "brite" => brite::read,
        "cch" => rocketfuel::read_routers,
        _ if !is_named_edge_list && let Some(trace) = traces::recognise(text) => return Err(trace),
        _ if brite::is_likely(first_line) => brite::read,
        _ if sndlib::is_likely(text) => sndlib::read,
        _ if ndn::is_ndnsim(text) => ndn::read_ndnsim,
        _ if rocketfuel::is_router(first_line) => rocketfuel::read_routers,
        _ if networkx::is_likely(first_line) => networkx::read,
        _ if caida::is_likely(first_line) => caida::read,
        _ if rocketfuel::is_likely(text) => rocketfuel,
        _ if is_named_edge_list => edge_list::read,
        _ if matrix::is_likely(text) => return Err(matrix::NEEDS_NEAREST),
        _ if adjacency::is_likely(text)? => adjacency::read,
        _ => edge_list::read,
    })
}

/// Other formats that networks come in.
fn foreign_format(first_line: &str, extension: &str) -> Option<&'static str> {
    let first_word = first_line.split([' ', '\t', '{']).next().unwrap_or_default().to_lowercase();
    match (first_word.as_str(), extension) {
        _ if first_line.starts_with('[') => Some("a JSON list, or a file of settings"),
        ("graph" | "digraph" | "strict", _) if first_line.contains('{') => Some("Graphviz DOT"),
        ("digraph", _) | (_, "dot" | "gv") => Some("Graphviz DOT"),
        ("*vertices" | "*network", _) => Some("a Pajek network"),
        ("%%matrixmarket", _) => Some("a Matrix Market file"),
        _ => None,
    }
}

/// The error for text that breaks the rules of `format`.
pub(super) fn invalid(format: &'static str, cause: impl Into<String>) -> TopologyErrorKind {
    TopologyErrorKind::Malformed { format, cause: cause.into() }
}
