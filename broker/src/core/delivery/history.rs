//! Where a history ends and its subscription's live stream starts.

use eddy_protocol::{BrokerId, Moment, Position};

use super::DeliveryMut;
use crate::core::ids::Subscriber;

impl DeliveryMut<'_> {
    /// How far a session's stream may have got with each origin, without regard to a new subscription.
    /// Beyond these positions, that subscription's items come live or leave a hole.
    ///
    /// Every origin within reach must have answered a probe with `serial` or a later one, sent after the
    /// subscription was confirmed. The paths from the others are distrusted, so that what they accepted
    /// before they learnt of the subscription becomes a hole when they are back.
    pub fn history_start(
        &mut self,
        subscriber: Subscriber,
        serial: u64,
    ) -> Vec<(BrokerId, Position)> {
        self.journal.origins_mut().distrust_unanswered(serial);
        let backlog = self.delivery.sessions.get(subscriber.0).map(|session| &session.backlog);
        let reached =
            backlog.into_iter().flat_map(|all| all.origins()).map(|(id, one)| (id, one.reached));
        self.journal.positions(self.context).chain(reached).collect()
    }

    /// Makes a subscription owed every item beyond its history's start, back to a time.
    pub fn start_after_history(
        &mut self,
        subscriber @ (record, _): Subscriber,
        start: &[(BrokerId, Position)],
        since: Moment,
    ) {
        self.subscriptions.confirm(subscriber, since);
        // The client drops what it gets from before the start. With no other subscription to want
        // that, it need not even be fetched.
        let is_alone = self.subscriptions.local().count_of(record) == 1;
        let Some(session) = self.delivery.sessions.get_mut(record).filter(|_| is_alone) else {
            return;
        };
        for &(origin, position) in
            start.iter().filter(|(id, _)| self.journal.origins().get(*id).is_some())
        {
            let backlog = session.backlog.origin_mut(origin);
            backlog.reached = backlog.reached.max(position);
        }
    }
}
