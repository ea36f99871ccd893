//! Keep a store within its limits of size, items and age.

use eddy_protocol::{ItemRef, Timestamp};

use super::{Removal, Retention, Size};
use crate::core::disk::StoreLimits;

pub struct Limits {
    pub limits: StoreLimits,
    pub now: Timestamp,
}

impl Retention for Limits {
    fn check(&self, _: &ItemRef<'_>, accepted: Timestamp, size: Size) -> Option<Removal> {
        let StoreLimits { bytes, items, age } = self.limits;
        let is_too_old = age.is_some_and(|age| accepted + age < self.now);
        let is_too_large = size.bytes > bytes || items.is_some_and(|most| size.items > most);
        (is_too_old || is_too_large).then_some(Removal::Evicted)
    }
}
