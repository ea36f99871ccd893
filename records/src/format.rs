//! The formats, and telling them apart by a file's name and by its first characters.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use crate::error::{Error, ErrorKind};
use crate::json;
use crate::message::excerpt;
use crate::text::Input;

/// How records are written. It parses from `csv`, `json` or `jsonl`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// A table with a header, whatever its delimiter.
    Csv,
    /// An array of objects, a GeoJSON collection, or a single object.
    Json,
    /// One JSON object after another.
    JsonLines,
}

impl Format {
    pub(crate) fn from_extension(path: &Path) -> Option<Self> {
        path.extension()?.to_str()?.parse().ok()
    }

    /// Reads just as far as it takes to tell the format, and consumes nothing.
    pub(crate) fn detect(input: &mut Input, by_extension: Option<Self>) -> Result<Self, Error> {
        /// No JSON file has this much in the way of blank lines and comments before it starts.
        const FURTHEST_BYTES: usize = 64 << 10;
        let mut opening = Opening::of(input.text());
        while opening == Opening::Unclear && input.text().len() < FURTHEST_BYTES && input.read()? {
            opening = Opening::of(input.text());
        }
        match opening {
            Opening::Markup => {
                let advice = "export the records as CSV or JSON";
                Err(ErrorKind::Unsupported { what: "HTML or XML", advice }.into())
            }
            // This overrules the extension: JSON under any name would make a senseless table.
            Opening::Json => Ok(Self::Json),
            Opening::Other | Opening::Unclear => Ok(by_extension.unwrap_or(Self::Csv)),
        }
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name.to_ascii_lowercase().as_str() {
            "csv" | "tsv" => Ok(Self::Csv),
            "json" | "geojson" => Ok(Self::Json),
            "jsonl" | "ndjson" => Ok(Self::JsonLines),
            _ => Err(ErrorKind::UnknownFormat { given: excerpt(name) }.into()),
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Csv => "csv",
            Self::Json => "json",
            Self::JsonLines => "jsonl",
        })
    }
}

/// What the start of a text says about it.
#[derive(PartialEq)]
enum Opening {
    Json,
    Markup,
    Other,
    Unclear,
}

impl Opening {
    fn of(text: &str) -> Self {
        let text = json::skip_filler(text);
        if json::may_start_comment(text) {
            return Self::Unclear;
        }
        let mut characters = text.chars();
        let first = characters.next();
        let rest = characters.as_str();
        let inside = json::skip_filler(rest);
        match (first, inside.chars().next()) {
            (None, _) | (Some('{' | '['), None) => Self::Unclear,
            (Some('['), _) if inside.starts_with("null,") => Self::Json,
            (Some('['), _) if "null".starts_with(inside) => Self::Unclear,
            // A header may start with a bracket too, as in `[Wildlife Size],cost`.
            (Some('['), Some(second)) if second.is_alphabetic() => Self::Other,
            (Some('{' | '['), _) => Self::Json,
            (Some('<'), _) if rest.starts_with(['!', '?']) || rest.starts_with("html") => {
                Self::Markup
            }
            (Some('<'), _) if "html".starts_with(rest) => Self::Unclear,
            _ => Self::Other,
        }
    }
}
