//! The formats, and their names and file extensions.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use crate::error::{Error, ErrorKind};
use crate::message::excerpt;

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
        let is_gzipped = path.extension()?.eq_ignore_ascii_case("gz");
        (if is_gzipped { Path::new(path.file_stem()?) } else { path })
            .extension()?
            .to_str()?
            .parse()
            .ok()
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
