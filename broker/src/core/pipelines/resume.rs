//! A session that comes back, at the same broker or any other (thesis 5.7).
//!
//! 1. **Reopen.** The client proves that the session is its own, and gets a new record of it.
//! 2. **Subscribe.** It names its subscriptions and its cursors, and its filters go through the tree.
//! 3. **Claim.** Only then are earlier records told to stop buffering, so no item falls in between.
//! 4. **Hand over.** Each earlier record says what it holds.
//! 5. **Run.** What the client has missed is a hole in its backlog, and repair fills that from those
//!    records' buffers and from the origins' journals. Live items follow.

use std::collections::BTreeSet;

use eddy_protocol::frame::{Claims, Close, Manifest, Resume};
use eddy_protocol::{BrokerId, Generation, Moment, RecordId, Secret, SessionId};

use crate::core::Core;
use crate::core::delivery::superseded;
use crate::core::events::RoundWaiter;
use crate::core::ids::{ConnectionId, Subscriber};
use crate::core::transport::Outcome;

/// Claims go out in frames of no more than this many.
const CLAIMS_PER_FRAME: usize = 4096;

impl Core {
    /// Stage 1, on the client's hello.
    pub(in crate::core) fn reopen(
        &mut self,
        from: ConnectionId,
        (session, secret, generation): (SessionId, &Secret, Generation),
    ) -> Result<RecordId, Close> {
        for earlier in self.delivery.check_return(session, secret, generation)? {
            self.close(earlier, superseded());
        }
        self.wills.cancel(session, generation);
        // The new record has the same subscriptions, which must not count twice.
        for earlier in self.delivery.records_around(session, generation).0 {
            self.delivery_mut().return_quotas(earlier);
        }
        Ok(self.delivery.reopen_session(from, session, generation))
    }

    /// Stage 2, on each `Restore` frame.
    pub(in crate::core) fn restore_subscription(
        &mut self,
        from: ConnectionId,
        subscriber: Subscriber,
        filter: &str,
        since: Moment,
    ) -> Outcome {
        self.delivery_mut().restore_subscription(from, subscriber, filter, since)
    }

    /// The end of stage 2, on the `Resume` frame.
    pub(in crate::core) fn restore_cursors(
        &mut self,
        from: ConnectionId,
        record: RecordId,
        resume: &Resume,
    ) -> Outcome {
        self.delivery_mut().set_cursors(from, record, resume)
    }

    /// Stage 3, once the whole tree has acknowledged the filters.
    pub(in crate::core) fn begin_claim(&mut self, record: RecordId) {
        if self.delivery.begin_claim(record) {
            self.claim(&[record]);
            self.subscriptions.wait(RoundWaiter::Claim(record));
            self.context.has_pending_work = true;
        }
    }

    /// Repeats stage 3 for the claims that a change of the overlay may have kept from some broker.
    pub(in crate::core) fn repeat_claims(&mut self) {
        let records = self.delivery_mut().claims_to_repeat();
        records.chunks(CLAIMS_PER_FRAME).for_each(|records| self.claim(records));
    }

    fn claim(&mut self, records: &[RecordId]) {
        let sessions = self.delivery.claims_of(records);
        self.hand_over(None, &Claims { claimant: self.context.id, hops: 0, sessions });
    }

    pub(in crate::core) fn receive_claims(&mut self, from: ConnectionId, claims: &Claims) {
        let overlay = &self.overlay;
        if overlay.is_upstream(from, claims.claimant) && overlay.is_within_hop_limit(claims.hops) {
            self.hand_over(Some(from), claims);
        }
    }

    /// Stage 4, at every broker, the claimant included.
    fn hand_over(&mut self, from: Option<ConnectionId>, claims: &Claims) {
        self.delivery_mut().forward_claims(from, claims);
        let mut all_later = BTreeSet::new();
        for &(session, generation) in &claims.sessions {
            self.wills.cancel(session, generation);
            let (earlier, later) = self.delivery.records_around(session, generation);
            for record in earlier {
                if let Some(connection) = self.delivery.connection_of(record) {
                    self.close(connection, superseded());
                }
                self.delivery_mut().hand_over(record, claims.claimant, generation);
            }
            all_later.extend(later);
        }
        // A later generation of the session is here. Repeat its claim, so that the claimant gives way.
        if !all_later.is_empty() {
            self.claim(&Vec::from_iter(all_later));
        }
    }

    /// The end of stage 4, at the claimant.
    pub(in crate::core) fn receive_manifest(&mut self, from: BrokerId, manifest: &Manifest) {
        self.delivery_mut().receive_manifest(from, manifest);
    }

    /// Stage 5, once the whole tree has acknowledged the claim. Every manifest has come by then.
    pub(in crate::core) fn finish_claim(&mut self, record: RecordId) {
        self.delivery_mut().finish_claim(record);
    }
}
