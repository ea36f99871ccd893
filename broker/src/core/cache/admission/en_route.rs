//! NRT: cache every item that is on its way to somebody.

use eddy_protocol::Selection;

use super::{Admission, WantedBy};

pub struct EnRoute;

impl Admission for EnRoute {
    fn select(&mut self, WantedBy { mut local, onward }: WantedBy) -> Selection {
        local |= onward;
        local
    }
}
