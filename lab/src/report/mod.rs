//! The files that a run leaves: CSV, SVG plots, and a page of HTML that needs nothing else.

mod chart;
mod legend;
mod page;
mod scale;
mod sheet;
mod style;

use std::io;
use std::path::Path;

pub(crate) use self::chart::{Chart, Drawing, Point, Series};
pub(crate) use self::page::{News, Page};
pub(crate) use self::scale::Scale;
pub(crate) use self::sheet::{Sheet, cell};

/// A number rounded for display: three significant digits, or all of its whole part.
pub fn rounded(value: f64) -> String {
    let decimals =
        if value == 0.0 { 0.0 } else { (2.0 - value.abs().log10().floor()).clamp(0.0, 6.0) };
    let text = format!("{value:.*}", decimals as usize);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').into() } else { text }
}

/// Writes a file, and names it in any error.
pub(crate) fn write(folder: &Path, name: &str, content: impl AsRef<[u8]>) -> io::Result<()> {
    let path = folder.join(name);
    std::fs::write(&path, content)
        .map_err(|error| io::Error::other(format!("{}: {error}", path.display())))
}

/// Text with each character that a page or a plot cannot hold replaced.
fn printable(text: &str) -> String {
    let is_unfit =
        |c: char| c.is_control() && c != '\n' && c != '\t' || matches!(c, '\u{fffe}' | '\u{ffff}');
    text.replace(is_unfit, "\u{fffd}")
}
