//! Every origin's list of the neighbours that may have copies, and what it shows once the origin is lost.

use std::collections::BTreeMap;

use eddy_protocol::frame::{CopyList, Extension};
use eddy_protocol::{BrokerId, Position, RecordId};

use crate::core::ids::ConnectionId;
use crate::core::journal::{Journal, JournalMut};
use crate::core::overlay::Tree;

/// The newest list of each known origin.
pub type CopyLists = BTreeMap<BrokerId, CopyList>;

impl Journal {
    /// Works out where the items of each absent origin end, if all its neighbours have been heard.
    /// `stated` gives the end of the copy that a broker has stated under an id. An end stands even if
    /// those neighbours go too: what they had is then a hole that nobody can fill.
    pub fn review_copy_lists(
        &mut self,
        tree: &Tree,
        stated: impl Fn(BrokerId, RecordId, BrokerId) -> Option<Position>,
    ) {
        for (&origin, list) in &self.copy_lists {
            let is_open = self.origins.get(origin).is_some_and(|origin| origin.end().is_none());
            if !is_open || tree.contains(origin) || list.neighbours.is_empty() {
                continue;
            }
            let mut ends = list.neighbours.iter().map(|&(broker, id)| stated(broker, id, origin));
            let end = ends.try_fold(list.upto, |end, copied| Some(end.max(copied?)));
            self.origins.note_copies(origin, list.run, end);
        }
    }
}

impl JournalMut<'_> {
    /// Tells a new peer of every list, and adds it to this broker's own.
    pub fn send_copy_lists(&mut self, link: ConnectionId) {
        for list in self.journal.copy_lists.values() {
            self.transport.send(link, Extension::CopyList(Box::new(list.clone())));
        }
        self.add_neighbour(link);
    }

    pub fn receive_copy_list(&mut self, from: ConnectionId, list: CopyList) {
        let (origin, own) = (list.origin, self.context.id);
        // An origin's notice goes ahead of its lists.
        if origin == own || self.journal.origins.get(origin).is_none() {
            return;
        }
        let known = self.journal.copy_lists.get(&origin);
        if known.is_none_or(|known| (known.run, known.revision) < (list.run, list.revision)) {
            self.journal.copies.apply(own, &list);
            // If the list names this broker, every other waits for its statement of that copy, even if the
            // origin dies before it has sent anything here. So the copy is opened now, empty. That is unsafe
            // with a data folder: the list may name an earlier run of this broker, whose copy had items.
            if !self.context.is_durable() {
                self.journal.copies.open(own, &list, self.overlay.link_to(origin));
            }
            self.journal.origins.forget_copies(origin);
            self.journal.copy_lists.insert(origin, list.clone());
            self.flood_list(Some(from), list.clone());
        }
        if self.overlay.peer_of(from) == Some(origin) {
            self.offer_copy(from, &list);
        }
    }

    pub(super) fn flood_list(&mut self, from: Option<ConnectionId>, list: CopyList) {
        self.overlay.flood(self.transport, from, &Extension::CopyList(Box::new(list)));
    }
}
