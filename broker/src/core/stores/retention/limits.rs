//! Keep a store within its limits of size, items and age.

use eddy_protocol::{ItemRef, Timestamp};

use super::{Removal, Retention, Size};
use crate::core::disk::StoreLimits;

pub struct Limits {
    pub limits: StoreLimits,
    pub now: Timestamp,
}

impl Retention for Limits {
    fn check(&self, oldest: &ItemRef<'_>, size: Size) -> Option<Removal> {
        let is_too_old = self.limits.age.is_some_and(|age| oldest.published + age < self.now);
        (is_too_old || self.is_over_capacity(size)).then_some(Removal::Evicted)
    }

    fn is_over_capacity(&self, size: Size) -> bool {
        size.bytes > self.limits.bytes || self.limits.items.is_some_and(|most| size.items > most)
    }
}
