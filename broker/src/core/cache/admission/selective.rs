//! SEL: cache what this broker's own clients want.

use eddy_protocol::Selection;

use super::{Admission, Demand};

pub struct Selective;

impl Admission for Selective {
    fn select(&mut self, demand: Demand, _hops: u16) -> Selection {
        demand.local
    }
}
