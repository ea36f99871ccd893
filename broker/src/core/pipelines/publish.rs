//! A publication, from its publisher to its subscribers. Each stage takes a whole batch.
//!
//! At the publisher's broker: check, gate, journal, route, acknowledge. At every later broker: check
//! the path, route. To route is to forward, match, deliver and cache.

use eddy_protocol::frame::{Close, CloseCode, Notice, Peer, Publications, Source, ToClient};
use eddy_protocol::{Batch, ItemRef, Limits, PathContinuity, RecordId, Refusal, Selection, mqtt};

use crate::core::Core;
use crate::core::cache::WantedBy;
use crate::core::delivery::SharedBatch;
use crate::core::events::Accepted;
use crate::core::ids::ConnectionId;
use crate::core::journal::Submission;
use crate::core::transport::{Lane, Outcome};
use crate::settings::User;

impl Core {
    /// Items from one of this broker's own publishers.
    pub(in crate::core) fn publish(
        &mut self,
        from: ConnectionId,
        record: RecordId,
        resent: bool,
        items: &Batch,
    ) -> Outcome {
        self.transport.debit_sender(from, items.cost(), self.context.now.moment)?;
        self.check_items(from, record, resent, items)?
            .into_iter()
            .for_each(|checked| self.submit(checked));
        Ok(())
    }

    /// Brings a batch to the accept gate.
    #[inline]
    pub(super) fn submit(&mut self, submission: Submission) {
        if !self.journal.is_origin() {
            self.become_origin();
        }
        // A batch that has to wait at the gate reaches `accept_items` later, as an event.
        if let Some(accepted) = self.journal.submit(&self.context, submission) {
            self.accept_items(accepted);
        }
    }

    /// Refuses the items that break a limit or the user's rights, and returns the rest. A stopping
    /// broker returns nothing: what it does not acknowledge, the publisher sends again elsewhere.
    fn check_items(
        &mut self,
        from: ConnectionId,
        record: RecordId,
        resent: bool,
        items: &Batch,
    ) -> Result<Option<Submission>, Close> {
        let sequence = self.delivery.publisher_mut(record).filter(|_| !self.context.is_stopping());
        let (Some(sequence), Some(first)) = (sequence, items.first()) else { return Ok(None) };
        let (limits, user) = (&self.context.settings.limits.client, self.transport.user(from));
        let is_within_limits = self.subscriptions.local().is_prematched(items);
        let (mut valid, mut refused) = (Selection::default(), Vec::new());
        let (first, mut last, mut first_on_connection) = (first.id.sequence, 0, 0);
        for (index, (item, _)) in items.iter().enumerate() {
            (first_on_connection, last) = (sequence.advance(item.id)?, item.id.sequence);
            let checked = match is_within_limits {
                true => check_rights(&item, user),
                false => check_item(&item, limits, user),
            };
            match checked {
                Ok(()) => valid.insert(index),
                Err(refusal) => refused.push((last, refusal)),
            }
        }
        for (sequence, (kind, reason)) in refused {
            let reason = self.transport.refuse(self.context.now.moment, from, kind, reason);
            self.transport.send(from, ToClient::Refused { sequence, reason });
        }
        let items = items.select(&valid);
        Ok(Some(Submission { publisher: from, first_on_connection, first, last, resent, items }))
    }

    /// Takes in an origin's notice. One of this broker's own earlier run makes it an origin again, even
    /// if its data folder has no item, since the others follow its positions and its own stores must too.
    pub(in crate::core) fn receive_notice(
        &mut self,
        from: ConnectionId,
        notice: Notice,
    ) -> Outcome {
        let is_own = notice.identity.origin == self.context.id;
        if is_own && notice.run > self.context.run_start {
            self.yield_to_later_run();
        }
        self.journal_mut().receive_notice(from, notice)?;
        if is_own && !self.journal.is_origin() && !self.context.is_stopping() {
            self.become_origin();
        }
        Ok(())
    }

    /// Tells the overlay that this broker accepts items. They wait until every broker knows.
    pub(in crate::core) fn become_origin(&mut self) {
        self.refresh_tree();
        self.step(|core| core.journal_mut().begin_announcement());
        self.step(|core| core.journal_mut().answer_own_probe());
    }

    /// A batch has passed the accept gate.
    pub(in crate::core) fn accept_items(
        &mut self,
        Accepted { publisher, header, items }: Accepted,
    ) {
        self.journal.append(header, &items, self.context.now.moment);
        let trail = PathContinuity::default();
        self.route(publisher, &Publications { lot: header, trail, hops: 0, items });
        self.transport.acknowledge(publisher, header.last);
        self.credit_publisher(publisher);
    }

    /// Returns a publisher's credit, unless the accept gate is full.
    fn credit_publisher(&mut self, publisher: ConnectionId) {
        if !self.journal.holds_back(publisher) {
            self.transport.grant_credit(publisher);
        }
    }

    /// The accept gate has refused a publisher's items. If it is to send them again, its later ones must not overtake them.
    pub(in crate::core) fn refuse_items(
        &mut self,
        publisher: ConnectionId,
        upto: u64,
        reason: String,
    ) {
        let sequence =
            self.transport.record(publisher).and_then(|record| self.delivery.publisher_mut(record));
        let close = sequence.is_some_and(|own| own.retries).then(|| {
            Close::new(CloseCode::Stopping, format!("the broker takes no items, since {reason}"))
        });
        self.transport.send(publisher, ToClient::RefusedAll { upto, reason });
        self.credit_publisher(publisher);
        close.into_iter().for_each(|reason| self.close(publisher, reason));
    }

    /// Items from another broker.
    pub(in crate::core) fn relay_items(
        &mut self,
        from: ConnectionId,
        sent: Publications,
    ) -> Outcome {
        let Publications { lot: header, trail: continuity, ref items, .. } = sent;
        self.transport.debit_sender(from, items.cost(), self.context.now.moment)?;
        self.overlay.count_traffic(from, |traffic| traffic.items_received += items.len() as u64);
        if let Some(trail) =
            self.journal_mut().check_upstream(from, header.origin, header.upto, continuity)
        {
            let kept =
                self.journal.retractions().set().without(items, header, self.context.now.moment);
            self.route(from, &Publications { trail, items: kept.unwrap_or(sent.items), ..sent });
        }
        self.transport.grant_credit(from);
        Ok(())
    }

    fn route(&mut self, from: ConnectionId, publications: &Publications) {
        let Publications { lot: header, trail: continuity, hops, ref items } = *publications;
        let mut batch =
            SharedBatch::new(header, Source::Live, hops, items, self.context.now.moment);

        let onward = self.forward(from, publications, &mut batch);

        let mut matches = self.subscriptions.local_mut().match_batch(items, None);

        // If the stream has a break before this batch, the sessions get a hole for it first.
        let is_deliverable =
            self.step(|core| core.journal_mut().advance(header.origin, header.upto, continuity));
        if is_deliverable {
            let has_readers = !onward.is_empty() || !matches.sessions.is_empty();
            self.delivery_mut().match_isolated(from, &mut matches, &batch, has_readers);
            self.delivery_mut().deliver_live(from, matches.sessions, &mut batch);
        }

        let (wanted, now) = (WantedBy { local: matches.wanted, onward }, self.context.now.moment);
        self.cache.offer(&mut self.context, items, wanted, now);
    }

    /// Sends each tree link the items that are wanted behind it, and returns all that are.
    fn forward(
        &mut self,
        from: ConnectionId,
        publications: &Publications,
        batch: &mut SharedBatch<'_>,
    ) -> Selection {
        let Publications { lot: header, trail: continuity, hops, ref items } = *publications;
        let mut forwarded = Selection::default();
        for (link, wanted) in self.subscriptions.match_links(items, from, self.context.now.moment) {
            forwarded |= wanted;
            let items = batch.select(wanted);
            self.transport.note_queued(link, from, items.cost(), self.context.now.moment);
            if self.transport.should_shed(link) {
                // The next frame's continuity shows the break, and brokers behind the link repair it.
                self.journal.origins_mut().note_dropped(header.origin, link, header.upto);
                continue;
            }
            let trail =
                self.journal.continuity_after(&self.overlay, link, header.origin, continuity);
            let onward = Publications { lot: header, trail, hops: hops.saturating_add(1), items };
            self.transport.send_in(Lane::Live, link, Peer::Publications(onward));
        }
        forwarded
    }
}

#[inline]
pub(super) fn check_item(
    item: &ItemRef<'_>,
    limits: &Limits,
    user: Option<&User>,
) -> Result<(), (Refusal, String)> {
    item.check(limits).map_err(|error| (Refusal::Limit, error.to_string()))?;
    check_rights(item, user)
}

#[inline]
fn check_rights(item: &ItemRef<'_>, user: Option<&User>) -> Result<(), (Refusal, String)> {
    let may = |user: &&User| {
        user.publish.as_ref().is_some_and(|all| all.matches(item.attributes))
            && item.attributes.get(mqtt::SESSION).is_none()
    };
    match user.filter(|user| !may(user)) {
        Some(user) => Err((Refusal::Rights, user.may_not("publish that item"))),
        None => Ok(()),
    }
}
