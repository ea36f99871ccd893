//! Second copies of journals, for `journal.copies = 2`.
//!
//! An origin sends its journal to one neighbour, and accepts a batch only once that has it (`send`).
//! The neighbour states its copy as a holding when their link ends (`keep`). Any neighbour can take
//! over at any time, so the origin floods a list of them all. Once each has stated its copy, every
//! broker knows where the origin's items end, as after a clean stop (`lists`).

mod keep;
mod lists;
mod pause;
mod send;
#[cfg(test)]
mod tests;

use eddy_protocol::status::CopyDetails;

pub use self::keep::{Copies, JournalCopy};
pub use self::lists::CopyLists;
pub use self::send::Sender;
use super::Journal;
use crate::core::overlay::Overlay;

impl Journal {
    pub fn copy_details(&self, overlay: &Overlay) -> CopyDetails {
        let (mut details, sender) = (CopyDetails::default(), self.sender.as_ref());
        details.at = sender.and_then(Sender::whole_at).map(|broker| overlay.name_of(broker));
        details.paused = sender.and_then(|sender| sender.pause.reason().map(String::from));
        details.kept_for.extend(self.copies.origins().map(|origin| self.origins.name_of(origin)));
        details.bytes = self.copies.bytes();
        details
    }
}
