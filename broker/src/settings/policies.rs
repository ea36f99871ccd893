//! The names of the policies for caching and routing. The core builds each policy from its name.
//!
//! [`Placement`] and [`Replacement`] are closed enums, so a policy that is not among them is listed
//! here with `None`, and is chosen only by its name.

use eddy_protocol::frame::Forwarding;

use super::values::{choice, word};
use super::{CacheSettings, Placement, Replacement, RoutingSettings};

type Policies<T> = &'static [(&'static str, Option<T>)];

pub(crate) const PLACEMENTS: Policies<Placement> = &[
    ("sel", Some(Placement::Selective)),
    ("nrt", Some(Placement::EnRoute)),
    ("none", Some(Placement::Nowhere)),
    ("neighbourhood", None),
    ("lcd", None),
    ("probcache", None),
    ("cl4m", None),
];

pub(crate) const REPLACEMENTS: Policies<Replacement> = &[
    ("prt", Some(Replacement::Priority)),
    ("lru", Some(Replacement::LeastRecent)),
    ("lfu", Some(Replacement::LeastFrequent)),
    ("fifo", Some(Replacement::Oldest)),
    ("random", None),
];

pub(crate) const PIECE_REPLACEMENTS: [&str; 4] = ["mfu", "mru", "lru-piece", "lru-file"];

/// Which answers neighbourhood caching takes, of those for which a broker is the best place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Preference {
    /// ExC.
    All,
    /// CP.
    Popular,
    /// CU.
    Unpopular,
}

pub(super) const PREFERENCES: &[(&str, Preference)] = &[
    ("all", Preference::All),
    ("popular", Preference::Popular),
    ("unpopular", Preference::Unpopular),
];

/// The values of `routing.algorithm`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Routing {
    Shortest,
    CacheAware,
    RandomShortest,
    FirstContact,
    Epidemic,
    Spray,
}

const ROUTINGS: &[(&str, Routing)] = &[
    ("shortest", Routing::Shortest),
    ("cache-aware", Routing::CacheAware),
    ("random-shortest", Routing::RandomShortest),
    ("first-contact", Routing::FirstContact),
    ("epidemic", Routing::Epidemic),
    ("spray", Routing::Spray),
];

impl RoutingSettings {
    /// A program may have assigned to `is_cache_aware`, so that field decides.
    pub(crate) fn algorithm(&self) -> Routing {
        if self.is_cache_aware { Routing::CacheAware } else { self.other_algorithm }
    }

    pub(super) fn with_algorithm(&self, text: &str) -> Result<Self, String> {
        let algorithm = choice(text, ROUTINGS)?;
        let is_cache_aware = algorithm == Routing::CacheAware;
        let other_algorithm = if is_cache_aware { Routing::Shortest } else { algorithm };
        Ok(Self { is_cache_aware, other_algorithm, ..*self })
    }

    /// Fails, with the reason, if a request may not wait so long. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn check_wait(&self, wait: std::time::Duration) -> Result<(), String> {
        let longest = humantime::format_duration(self.longest_wait);
        (wait <= self.longest_wait)
            .then_some(())
            .ok_or(format!("a request may wait at most {longest} (routing.longest_wait)"))
    }

    /// How every first request is carried. `None` if those that do not wait follow a path instead. This is plumbing
    /// between Eddy's own crates.
    #[doc(hidden)]
    pub fn forwarding(&self) -> Option<Forwarding> {
        match self.algorithm() {
            Routing::FirstContact => Some(Forwarding::FirstContact),
            Routing::Epidemic => Some(Forwarding::Epidemic),
            Routing::Spray => Some(Forwarding::Spray(self.copies)),
            Routing::Shortest | Routing::CacheAware | Routing::RandomShortest => None,
        }
    }
}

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
