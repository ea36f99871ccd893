//! The names of the cache's policies. The core's cache builds each policy from its name.
//!
//! [`Placement`] and [`Replacement`] are closed enums, so a policy that is not among them is listed
//! here with `None`, and is chosen only by its name.

use super::values::{choice, word};
use super::{CacheSettings, Placement, Replacement};

type Policies<T> = &'static [(&'static str, Option<T>)];

pub(crate) const PLACEMENTS: Policies<Placement> = &[
    ("sel", Some(Placement::Selective)),
    ("nrt", Some(Placement::EnRoute)),
    ("none", Some(Placement::Nowhere)),
];

pub(crate) const REPLACEMENTS: Policies<Replacement> = &[
    ("prt", Some(Replacement::Priority)),
    ("lru", Some(Replacement::LeastRecent)),
    ("lfu", Some(Replacement::LeastFrequent)),
    ("fifo", Some(Replacement::Oldest)),
    ("random", None),
];

impl CacheSettings {
    pub(crate) fn placement_name(&self) -> &'static str {
        self.named_placement.unwrap_or_else(|| word(PLACEMENTS, &Some(self.placement)))
    }

    pub(crate) fn replacement_name(&self) -> &'static str {
        self.named_replacement.unwrap_or_else(|| word(REPLACEMENTS, &Some(self.replacement)))
    }

    pub(super) fn with_placement(&self, text: &str) -> Result<Self, String> {
        let (placement, named_placement) = parse(PLACEMENTS, text, self.placement)?;
        Ok(Self { placement, named_placement, ..*self })
    }

    pub(super) fn with_replacement(&self, text: &str) -> Result<Self, String> {
        let (replacement, named_replacement) = parse(REPLACEMENTS, text, self.replacement)?;
        Ok(Self { replacement, named_replacement, ..*self })
    }
}

/// The value for the enum's field, and the name if the enum has no variant for it.
fn parse<T: Copy>(
    policies: Policies<T>,
    text: &str,
    present: T,
) -> Result<(T, Option<&'static str>), String> {
    let entries = Vec::from_iter(policies.iter().map(|&entry| (entry.0, entry)));
    let (name, variant) = choice(text, &entries)?;
    Ok((variant.unwrap_or(present), variant.is_none().then_some(name)))
}
