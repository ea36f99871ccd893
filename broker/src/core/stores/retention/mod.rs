//! The retention hook: which items a store drops. The storage asks as it writes, about the item that
//! was accepted first, and stops at the first one that every policy keeps.

mod expiry;
mod limits;

use eddy_protocol::{ItemRef, Timestamp};

use crate::core::disk::StoreWrite;

/// How much a store holds.
#[derive(Clone, Copy)]
pub struct Size {
    pub items: u64,
    pub bytes: u64,
}

/// Why an item is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    /// A store with other limits would keep it, so this one no longer has the whole past.
    Evicted,
    /// No store would keep it.
    Obsolete,
}

pub trait Retention {
    /// Whether to drop the oldest item of a store of this size. `accepted` is by this broker's clock.
    fn check(&self, oldest: &ItemRef<'_>, accepted: Timestamp, size: Size) -> Option<Removal>;
}

/// The policies that apply to a write. The first that drops an item gives the reason.
pub fn policies(StoreWrite { limits, now, .. }: &StoreWrite) -> Vec<Box<dyn Retention>> {
    vec![
        Box::new(limits::Limits { limits: *limits, now: *now }),
        Box::new(expiry::Expiry { now: *now }),
    ]
}
