//! Drop items whose time to live is over.

use eddy_protocol::{ItemRef, Timestamp};

use super::{Removal, Retention, Size};

pub struct Expiry {
    pub now: Timestamp,
}

impl Retention for Expiry {
    fn check(&self, oldest: &ItemRef<'_>, accepted: Timestamp, _: Size) -> Option<Removal> {
        ItemRef { published: accepted, ..*oldest }.is_expired(self.now).then_some(Removal::Obsolete)
    }
}
