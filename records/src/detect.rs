//! Detects the format of an input from its first characters.

use crate::error::{Error, ErrorKind};
use crate::format::Format;
use crate::json;
use crate::text::Input;

/// Reads just as far as it takes to tell the format, and consumes nothing.
pub(crate) fn detect_format(
    input: &mut Input,
    by_extension: Option<Format>,
) -> Result<Format, Error> {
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
        Opening::Json => Ok(Format::Json),
        Opening::Other | Opening::Unclear => Ok(by_extension.unwrap_or(Format::Csv)),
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
