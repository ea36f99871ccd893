//! NRT: cache every item that is on its way to somebody.

use eddy_protocol::Selection;

use super::{Admission, Demand};

pub struct EnRoute;

impl Admission for EnRoute {
    fn select(&mut self, Demand { mut local, onward }: Demand, _hops: u16) -> Selection {
        local |= onward;
        local
    }
}
