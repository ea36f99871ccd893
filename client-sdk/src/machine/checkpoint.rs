//! Saving a machine's session as a token, and resuming from one.

use eddy_filter::Filter;
use eddy_protocol::frame::FromClient;
use eddy_protocol::{Cursor, Generation, Now, SubscriptionId, Timestamp};

use super::{Machine, Options};
use crate::dedup::Deduplicator;
use crate::token::{Saved, Token};

impl Machine {
    /// The client's cursor for each origin. Those of ended origins come first, oldest first.
    pub(crate) fn cursors(&self) -> Vec<Cursor> {
        self.cursors.list()
    }

    /// Stops a resumed machine from sending `Keep`, so that its session only lingers when the
    /// connection drops. Call it before the first connection.
    pub(crate) fn cancel_keep(&mut self) {
        self.is_kept = false;
    }

    pub(crate) fn generation(&self) -> Generation {
        self.generation
    }

    /// Asks brokers to keep the session as a detached one if the connection drops.
    pub fn keep(&mut self) {
        if !std::mem::replace(&mut self.is_kept, true) {
            self.output.send_if_welcomed(FromClient::Keep);
        }
    }

    /// The session as it stands. A client that resumes from this yields what this one would next.
    pub fn token(&self, now: Now) -> Token {
        let (cursors, origins) = self.cursors.save();
        let (publishers, forgotten) = self.dedup.save();
        let ttl = self.welcome.as_ref().map(|welcome| welcome.session_ttl).unwrap_or_default();
        let (away_since, session_ttl) = self.away.unwrap_or((now.moment, ttl));
        let mut subscriptions = self.subscriptions.save(now.moment, |id| self.cursors.position(id));
        subscriptions.retain(|one| Some(one.id) != self.replies.subscription);
        subscriptions.iter_mut().for_each(|one| one.versions = self.filter_changes.save(one.id));
        Token(Box::new(Saved {
            session: self.session,
            secret: self.secret,
            resumed: self.generation.resumed,
            saved: now.wall,
            away: now.moment.since(away_since),
            session_ttl,
            last_subscription: self.subscriptions.last_id(),
            subscriptions,
            cursors,
            origins,
            publishers,
            forgotten,
            trusts_from: self.trusts_from,
        }))
    }

    /// A client that resumes from a token, and is yet to connect. `nonce` must be random.
    pub fn resume(
        Token(saved): Token,
        nonce: u64,
        options: Options,
        now: Now,
    ) -> (Self, Vec<(SubscriptionId, Filter)>) {
        let resumed = now.wall.max(Timestamp(saved.resumed.0.saturating_add(1)));
        let generation = Generation { resumed, nonce, attempt: 0 };
        let mut machine =
            Self::of_session(saved.session, saved.secret, generation, options, now.moment);
        let saved_at = now.moment - now.wall.since(saved.saved);
        (machine.is_kept, machine.trusts_from) = (true, saved.trusts_from);
        machine.away = Some((saved_at - saved.away, saved.session_ttl));
        machine.dedup = Deduplicator::new(saved.publishers, saved.forgotten);
        saved.cursors.into_iter().for_each(|cursor| machine.cursors.advance(cursor));
        saved.origins.into_iter().for_each(|identity| machine.cursors.introduce(identity));
        let subscriptions = saved.subscriptions.iter().map(|s| (s.id, s.filter.clone())).collect();
        for subscription in &saved.subscriptions {
            machine.filter_changes.restore(subscription.id, subscription.versions.clone());
            if let Some(until) = subscription.until {
                machine.end_times.insert(subscription.id, until, now);
            }
        }
        let (restored, output) = (&mut machine.subscriptions, &mut machine.output);
        restored.restore(saved.subscriptions, saved.last_subscription, saved_at, output);
        (machine, subscriptions)
    }
}
