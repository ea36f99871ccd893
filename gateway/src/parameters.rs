//! Reading a URL's parameters.

use std::fmt::Display;

/// Reads a parameter, if it is given.
pub(crate) fn read<T, E: Display>(
    name: &str,
    text: &Option<String>,
    parse: fn(&str) -> Result<T, E>,
) -> Result<std::option::IntoIter<T>, String> {
    let value = text.as_deref().map(parse).transpose();
    value.map(Option::into_iter).map_err(|cause| format!("{name}: {cause}"))
}

pub(crate) fn parse_flag(text: &str) -> Result<bool, &'static str> {
    match text {
        "false" | "0" => Ok(false),
        "" | "true" | "1" => Ok(true),
        _ => Err("expected true or false"),
    }
}
