//! The admission hook (thesis 5.3.1): which of the items that pass through a broker its cache keeps.

mod en_route;
mod nowhere;
mod selective;

use std::panic::UnwindSafe;

use eddy_protocol::Selection;

/// Who wants the items of a batch that is passing through.
#[derive(Clone, Copy, Default)]
pub struct WantedBy {
    /// The items that this broker's own clients subscribed to or requested.
    pub local: Selection,
    /// The items that go on to another broker.
    pub onward: Selection,
}

impl WantedBy {
    pub fn local(items: Selection) -> Self {
        Self { local: items, ..Self::default() }
    }

    pub fn onward(items: Selection) -> Self {
        Self { onward: items, ..Self::default() }
    }
}

pub trait Admission: Send + UnwindSafe {
    /// The items to cache, out of a batch that has crossed `hops` links since its origin, or since
    /// the cache or store that answered with it.
    fn select(&mut self, wanted: WantedBy, hops: u16) -> Selection;
}

/// The policy that `cache.placement` names.
pub fn policy(name: &str) -> Box<dyn Admission> {
    match name {
        "sel" => Box::new(selective::Selective),
        "nrt" => Box::new(en_route::EnRoute),
        "none" => Box::new(nowhere::Nowhere),
        _ => unreachable!("the settings take no admission policy {name:?}"),
    }
}
