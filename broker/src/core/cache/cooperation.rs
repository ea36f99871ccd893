//! What passes between this cache and those of other brokers: notes on requests, redirects, and signals.

use eddy_protocol::frame::{CacheSignal, Extension, PathNotes};

use super::Cache;
use crate::core::context::Context;
use crate::core::ids::ConnectionId;
use crate::core::overlay::Overlay;
use crate::core::subscriptions::Subscriptions;
use crate::core::transport::{Lane, Transport};

impl Cache {
    /// The notes with which a request leaves this broker, given those that it came with.
    pub fn note_request(&mut self, mut notes: PathNotes, overlay: &mut Overlay) -> PathNotes {
        self.admission.note_request(&mut notes, overlay);
        notes
    }

    /// A link to a neighbour whose cache should be asked for a first request, before that goes further.
    pub fn redirect(&self, filter: &str, notes: PathNotes) -> Option<ConnectionId> {
        self.admission.redirect(filter).filter(|_| !notes.is_redirected)
    }

    pub fn add_link(&mut self, link: ConnectionId, context: &Context, transport: &mut Transport) {
        self.admission.note_link(link, true);
        self.summaries.greet(link, transport, context.now.moment);
    }

    pub fn remove_link(&mut self, link: ConnectionId) {
        self.admission.note_link(link, false);
        self.summaries.remove_link(link);
    }

    pub fn receive_signal(&mut self, from: ConnectionId, signal: CacheSignal) {
        let leaving = self.admission.receive_signal(from, signal);
        if let Some(entry) = leaving.and_then(|id| self.eviction.remove(id)) {
            self.discard(entry);
        }
    }

    /// Sends the signals and the summaries that are due.
    pub fn tell_neighbours(
        &mut self,
        context: &Context,
        transport: &mut Transport,
        overlay: &Overlay,
        subscriptions: &Subscriptions,
    ) {
        for (link, signal) in self.admission.take_signals(context) {
            transport.send_in(Lane::Answers, link, Extension::CacheSignal(signal));
        }
        self.summarise(context, transport, overlay, subscriptions);
    }
}
