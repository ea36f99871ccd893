//! How a filter asks for only the latest item of each key.
//!
//! An item is *superseded* once a later one has the same value of the key attribute. A *last-value filter* says so in
//! the filter language, as if a superseded item gained an attribute:
//!
//! ```text
//! kind = 'position' AND veh IS NOT NULL AND [eddy.superseded veh] IS NULL
//! ```
//!
//! No item really has that attribute, so matching ignores it. Covering does not: a store of every item covers a
//! last-value filter, and a last-value store covers no plain one. So repair, replication and requests never take
//! a last-value store for one that has everything, and need no case for it.
//!
//! This module is plumbing between Eddy's own crates, and may change in any release.

use eddy_filter::{AttributesRef, Filter, attr, sort_keys};

const SUPERSEDED: &str = "eddy.superseded ";

/// The most keys that a request or a subscription remembers.
pub const MOST_KEYS: usize = 4 << 20;

/// The last-value filter for the matches of `filter`, by the attribute `key`.
///
/// # Errors
///
/// If `key` cannot be one.
pub fn filter(filter: &Filter, key: &str) -> Result<Filter, String> {
    match key.trim().is_empty() || key.contains(SUPERSEDED) {
        true => Err(format!("{key:?} cannot be a key; give the name of an attribute")),
        false => Ok(filter.clone().and(terms(key))),
    }
}

fn terms(key: &str) -> Filter {
    attr(key).is_not_null().and(attr(&format!("{SUPERSEDED}{key}")).is_null())
}

/// The plain filter and the key of a last-value filter's text. It is `None` for any other filter.
pub fn split(text: &str) -> Option<(&str, String)> {
    let key = text.strip_suffix("] IS NULL")?.rsplit_once(SUPERSEDED)?.1.replace("]]", "]");
    let plain = text.strip_suffix(terms(&key).text())?;
    Some((if plain.is_empty() { plain } else { plain.strip_suffix(" AND ")? }, key))
}

/// The key attribute of a last-value filter's text.
pub fn key_name(text: &str) -> Option<String> {
    split(text).map(|(_, key)| key)
}

/// Stands for an item's key in tables that are kept in memory. Numbers that are equal, such as 1 and 1.0, are one key.
pub fn key_digest(attributes: AttributesRef<'_>, name: &str) -> Option<u128> {
    let hash = blake3::hash(&sort_keys::whole(attributes, name)?);
    hash.as_bytes().first_chunk().copied().map(u128::from_le_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_last_value_filter_gives_its_key_back_and_covers_no_plain_one() {
        for plain in ["", "kind = 'position'", "a + b > 2"] {
            for key in ["veh", "two words", "a]b", "select", "' OR TRUE"] {
                let whole = Filter::parse(plain).unwrap();
                let latest = Filter::parse(filter(&whole, key).unwrap().text()).unwrap();
                assert_eq!(split(latest.text()), Some((plain, key.into())));
                assert!(
                    whole.covers(&latest) && !latest.covers(&whole.clone().and(attr(key).eq(1)))
                );
                assert!(latest.covers(&filter(&whole.clone().and(attr(key).eq(1)), key).unwrap()));
                assert!(!latest.covers(&filter(&whole.and(attr(key).eq(1)), "other").unwrap()));
            }
            assert_eq!(split(plain), None);
        }
        assert!(filter(&Filter::everything(), " ").is_err());
    }
}
