//! The tests of `eddy-filter`, as one program so that they share an oracle and link once.

mod generate;
mod oracle;
mod oracle_functions;

mod attribute_index;
mod attributes;
mod builder;
mod covering;
mod errors;
mod filter_index;
mod flatten;
mod functions;
mod hints;
mod jms_selectors;
mod language;
mod limits;
mod matching;

use eddy_filter::Filter;

/// Reads a filter that is meant to be valid.
#[track_caller]
fn filter(text: &str) -> Filter {
    Filter::parse(text).unwrap_or_else(|error| panic!("{error}"))
}
