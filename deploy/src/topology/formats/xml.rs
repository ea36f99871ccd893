//! Parses XML within limits, with errors that name their line.

use roxmltree::{Document, Error as XmlError, ParsingOptions};

use super::{Lines, invalid};
use crate::topology::error::{TopologyError, TopologyErrorKind, printable};

/// Keeps the parsed document to a few hundred megabytes.
const MOST_XML_NODES: u32 = 4_000_000;

/// `format` is what errors call the file.
pub fn parse<'a>(
    whole: &'a str,
    format: &'static str,
) -> Result<(Document<'a>, Lines), TopologyError> {
    // XML allows nothing before its declaration, but pasted text often has a blank line there.
    let text = whole.trim_start();
    let lines = Lines::new(whole, whole.len() - text.len());
    // Old files name a DTD, which is never fetched. Entities could expand to any size.
    let allow_dtd = !text.contains("<!ENTITY");
    let options = ParsingOptions { allow_dtd, nodes_limit: MOST_XML_NODES, ..Default::default() };
    let document = Document::parse_with_options(text, options).map_err(|error| match error {
        XmlError::UnclosedRootNode | XmlError::UnexpectedEndOfStream => {
            TopologyErrorKind::Truncated("every element").on_line(lines.at(text.trim_end().len()))
        }
        XmlError::DtdDetected => {
            invalid(format, "the DOCTYPE declares entities; write them out and remove it").into()
        }
        XmlError::NodesLimitReached => {
            TopologyErrorKind::TooLarge { limit: MOST_XML_NODES as usize, what: "XML nodes" }.into()
        }
        _ => {
            let cause = error.to_string().replace(&format!(" at {}", error.pos()), "");
            let cause: String = printable(&cause).chars().take(200).collect();
            invalid(format, cause).on_line(lines.at(0) + error.pos().row as usize - 1)
        }
    })?;
    Ok((document, lines))
}
