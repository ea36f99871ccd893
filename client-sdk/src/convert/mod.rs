//! Between `serde` types, which nest, and attributes, which are flat.

mod check;
mod flatten;
mod restore;

pub(crate) use flatten::flatten;
pub(crate) use restore::restore;
