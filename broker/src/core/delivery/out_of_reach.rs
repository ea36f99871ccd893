//! Telling clients which brokers are out of reach, and so may have items that they have not had.

use std::collections::BTreeSet;

use eddy_protocol::frame::Extension;
use eddy_protocol::{BrokerId, RecordId};

use super::DeliveryMut;

impl DeliveryMut<'_> {
    /// Sends a session's client the names of those brokers, if it has not had the same list.
    pub fn report_out_of_reach(&mut self, record: RecordId) {
        let Some(connection) = self.delivery.connection_of(record) else { return };
        let names = self.out_of_reach(record);
        if let Some(session) =
            self.delivery.sessions.get_mut(record).filter(|one| one.out_of_reach != names)
        {
            self.transport.send(connection, Extension::OutOfReach(names.iter().cloned().collect()));
            session.out_of_reach = names;
        }
    }

    /// The names of the brokers that are out of reach, as far as that concerns a session.
    pub fn out_of_reach(&self, record: RecordId) -> BTreeSet<String> {
        let (origins, tree) = (self.journal.origins(), self.overlay.tree());
        let Some(session) = self.delivery.sessions.get(record) else { return BTreeSet::new() };
        let has_stopped = |id: BrokerId| origins.get(id).is_some_and(|one| one.has_stopped());
        let absent = self.holders.absent().map(|(identity, _)| identity);
        let mut names: BTreeSet<_> =
            absent.filter(|one| !has_stopped(one.origin)).map(|one| one.name.clone()).collect();
        // An origin that only a resuming client has named concerns that client alone.
        let awaited = origins.iter().filter(|&(id, origin)| {
            !tree.contains(id)
                && origin.is_awaited()
                && (origin.is_announced() || session.backlog.get(id).is_some())
        });
        names.extend(awaited.map(|(id, _)| self.holders.name_of(origins, id)));
        names.extend(self.overlay.peers_never_reached().map(String::from));
        names
    }
}
