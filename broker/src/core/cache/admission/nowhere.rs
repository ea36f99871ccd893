//! Cache nothing. The cache's memory still holds the sessions' buffer.

use eddy_protocol::Selection;

use super::{Admission, WantedBy};

pub struct Nowhere;

impl Admission for Nowhere {
    fn select(&mut self, _demand: WantedBy) -> Selection {
        Selection::default()
    }
}
