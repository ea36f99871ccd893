//! Between `serde` types, which nest, and attributes, which are flat.

mod flatten;
mod restore;

pub(crate) use flatten::flatten;
pub(crate) use restore::restore;

/// The name of `part` inside `parent`. The whole value's name is empty.
fn join(parent: &str, part: &str) -> String {
    if parent.is_empty() { part.into() } else { format!("{parent}.{part}") }
}
