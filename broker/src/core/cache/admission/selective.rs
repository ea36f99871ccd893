//! SEL: cache what this broker's own clients want.

use eddy_protocol::Selection;

use super::{Admission, WantedBy};

pub struct Selective;

impl Admission for Selective {
    fn select(&mut self, wanted: WantedBy, _hops: u16) -> Selection {
        wanted.local
    }
}
