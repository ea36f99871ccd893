//! Reading stores from settings: each is a filter, or a table with a filter and limits.

use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::StoreSpec;

use super::values::{duration, nearest, number, optional, parse_size};

fn of_filter(text: &str) -> Result<StoreSpec, String> {
    Filter::parse_with(text, eddy_filter::Limits::WIDEST).map_err(|error| error.to_string())?;
    Ok(StoreSpec { filter: text.into(), ..StoreSpec::default() })
}

/// Outside a file the text is one filter, since any separator could also be part of a filter.
pub(super) fn at_most_one(text: &str) -> Result<Vec<StoreSpec>, String> {
    (!text.trim().is_empty()).then(|| of_filter(text)).into_iter().collect()
}

pub(super) fn of_table(fields: &[(String, String)]) -> Result<StoreSpec, String> {
    let filter = fields.iter().find(|(key, _)| key == "filter");
    let mut spec = of_filter(&filter.ok_or("a store needs a filter; \"\" matches everything")?.1)?;
    for (key, text) in fields {
        let named = |expected| format!("{key}: {expected}");
        match key.as_str() {
            "filter" => {}
            "size" => spec.size = size(text).map_err(named)?,
            "items" => spec.items = Some(items(text).map_err(named)?.unwrap_or(u64::MAX)),
            "age" => spec.age = Some(age(text).map_err(named)?.unwrap_or(Duration::MAX)),
            "latest_by" => {
                let plain = Filter::parse_with(&spec.filter, eddy_filter::Limits::WIDEST)
                    .map_err(|error| error.to_string())?;
                spec.filter =
                    eddy_protocol::latest::filter(&plain, text).map_err(named)?.text().into();
            }
            _ => {
                let nearest =
                    nearest(key, ["filter", "size", "items", "age", "latest_by"].into_iter());
                return Err(format!("a store has no {key:?}; the nearest is {nearest}"));
            }
        }
    }
    Ok(spec)
}

pub(super) fn size(text: &str) -> Result<Option<u64>, String> {
    let is_auto = text.trim().eq_ignore_ascii_case("auto");
    (!is_auto).then(|| parse_size(text).map(|bytes| bytes as u64)).transpose()
}

pub(super) fn slot(text: &str) -> Result<Option<u64>, String> {
    match size(text)? {
        Some(0) => Err("expected auto, or a size above zero".into()),
        bytes => Ok(bytes),
    }
}

pub(super) fn items(text: &str) -> Result<Option<u64>, String> {
    optional(text, |text| number(text, 0..=u64::MAX))
}

pub(super) fn age(text: &str) -> Result<Option<Duration>, String> {
    optional(text, |text| duration(text, Duration::from_millis(1)))
}
