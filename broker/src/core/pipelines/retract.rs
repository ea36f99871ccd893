//! A retraction, at each broker that learns of it: note it, flood it, and remove its items from every holder.
//!
//! The cache, the sessions' buffer, the carried answers and the groups lose theirs at once. The journal and the stores go
//! through their items in steps, and leave the retracted ones out of what they give meanwhile.

use eddy_protocol::BrokerId;
use eddy_protocol::frame::{AppPeer, Retraction, RoutedMessage};

use crate::core::Core;
use crate::core::ids::ConnectionId;
use crate::core::retractions::RetractionsMut;
use crate::core::subscriptions::parse_peer_filter;
use crate::core::transport::Outcome;

impl Core {
    /// Takes in retractions from a peer, or from a client here.
    pub(in crate::core) fn learn_retractions(
        &mut self,
        from: Option<ConnectionId>,
        all: Vec<Retraction>,
    ) -> Outcome {
        let mut news = Vec::new();
        for retraction in all {
            let filter = parse_peer_filter(&retraction.filter)?;
            if self.journal.retractions_mut().learn(&self.context, &retraction, filter.clone()) {
                self.cache.drop_matches(&filter);
                self.carrying.drop_answers(&filter);
                news.push(retraction);
            }
        }
        if !news.is_empty() {
            self.overlay.flood(&mut self.transport, from, &AppPeer::Retractions(news, None));
            self.cache.unbuffer_retracted(self.journal.retractions().set());
            self.groups_mut().drop_retracted();
            self.stores.activate_all();
        }
        Ok(())
    }

    /// Goes on with the retractions of this broker's own clients, and with removing the journal's items.
    pub(in crate::core) fn run_retractions(&mut self) {
        self.journal.remove_retracted(&mut self.context);
        if !self.retractions.is_idle() {
            let Self { retractions, context, transport, overlay, journal, holders, .. } = self;
            let absent = || holders.absent().map(|(identity, _)| identity.name.clone()).collect();
            let fixed =
                RetractionsMut { retractions, context, transport, overlay, journal }.run(absent);
            self.learn_retractions(None, fixed).expect("this broker has parsed their filters");
        }
    }

    /// Tells the broker whose client has made a retraction how far this one has got. One that cannot write gets no
    /// further, so it keeps silent and is named in the outcome.
    pub(in crate::core) fn report_retraction(&mut self, to: BrokerId, id: u64) {
        if self.journal.commits().last_failure().is_none() {
            let is_done = self
                .journal
                .retractions()
                .applied(id)
                .is_some_and(|serial| self.stores.have_retracted(serial));
            let answer = RoutedMessage::Retracted(id, self.journal.ring().upto(), is_done);
            self.overlay.route(&mut self.transport, to, answer);
        }
    }
}
