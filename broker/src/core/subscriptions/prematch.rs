//! Matching a batch against the shared index on another thread, before the core gets it.
//!
//! The core uses such a result only if the index has not changed since, and otherwise matches the batch itself. So the same
//! sessions get the same items either way.

use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use eddy_protocol::frame::{AnyFrame, FromClient, Peer};
use eddy_protocol::{Batch, Frame, Limits, RecordId};

use super::shared::{Matches, SharedIndex, Unprofiled};

/// For fewer items, passing a result to the core takes about as long as the matching.
const FEWEST_ITEMS: usize = 8;

/// How many results may wait for their batches to pass the accept gate.
const MOST_WAITING: usize = 256;

/// Matches one connection's batches, without the core.
pub struct Matcher {
    index: Arc<RwLock<SharedIndex>>,
    unprofiled: Unprofiled,
    /// What a client's items must keep to. A peer has none, since its items were checked where they were accepted.
    limits: Option<Limits>,
}

/// What a [`Matcher`] has made of a batch. For a client's batch it is also proof that every item is well formed and within the
/// limits, so the core does not check that again.
pub struct Prematched {
    /// This keeps the batch's bytes alive, so their address tells it from any other batch.
    items: Batch,
    revision: u64,
    /// The matches, or else the sessions that have turned out to cost too much for the shared index.
    outcome: Result<Matches, Vec<RecordId>>,
}

/// The core's access to the shared index, with the results that it has been offered.
#[derive(Default)]
pub struct ConcurrentIndex {
    index: Arc<RwLock<SharedIndex>>,
    unprofiled: Unprofiled,
    offered: VecDeque<Box<Prematched>>,
}

impl Matcher {
    /// Matches a frame's live items, if it has enough of them. The index relies on well-formed attributes, so a batch with any item
    /// that the core will refuse is left to the core.
    pub fn match_frame(&mut self, frame: &AnyFrame) -> Option<Box<Prematched>> {
        match (frame.base(), self.limits) {
            _ if frame.items().is_none_or(|items| items.len() < FEWEST_ITEMS) => None,
            (Frame::FromClient(FromClient::Publish { items, .. }), Some(limits)) => items
                .iter()
                .all(|(item, _)| item.check(&limits).is_ok())
                .then(|| self.match_items(items))?,
            (Frame::Peer(Peer::Publications(sent)), None) => self.match_items(&sent.items),
            _ => None,
        }
    }

    fn match_items(&mut self, items: &Batch) -> Option<Box<Prematched>> {
        let index = self.index.read().ok()?;
        let outcome = index.match_batch(items, None, &mut self.unprofiled);
        Some(Box::new(Prematched { items: items.clone(), revision: index.revision(), outcome }))
    }
}

impl Prematched {
    fn is_for(&self, items: &Batch) -> bool {
        std::ptr::eq(&self.items.bytes()[..], &items.bytes()[..])
    }
}

// Poisoning is ignored: only the core writes, so a panic that poisons the lock has ended the core too.
impl ConcurrentIndex {
    pub fn read(&self) -> RwLockReadGuard<'_, SharedIndex> {
        self.index.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&mut self) -> RwLockWriteGuard<'_, SharedIndex> {
        self.index.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn matcher(&self, limits: Option<Limits>) -> Matcher {
        Matcher { index: self.index.clone(), unprofiled: Unprofiled::default(), limits }
    }

    /// Whether the latest offer is for this batch.
    pub fn has_offer_for(&self, items: &Batch) -> bool {
        self.offered.back().is_some_and(|offered| offered.is_for(items))
    }

    pub fn offer(&mut self, result: Box<Prematched>) {
        if self.offered.len() == MOST_WAITING {
            self.offered.pop_front();
        }
        self.offered.push_back(result);
    }

    /// Drops the results that wait, at each tick. Some would never be used, since their batches were refused.
    pub fn drop_offers(&mut self) {
        self.offered.clear();
    }

    /// As [`SharedIndex::match_batch`].
    pub fn match_batch(
        &mut self,
        items: &Batch,
        among: Option<&BTreeSet<RecordId>>,
    ) -> Result<Matches, Vec<RecordId>> {
        let index = self.index.read().unwrap_or_else(PoisonError::into_inner);
        let place = self.offered.iter().position(|one| among.is_none() && one.is_for(items));
        match place.and_then(|place| self.offered.remove(place)) {
            Some(offered) if offered.revision == index.revision() => offered.outcome,
            _ => index.match_batch(items, among, &mut self.unprofiled),
        }
    }
}

#[cfg(test)]
mod tests {
    use eddy_filter::Filter;
    use eddy_protocol::frame::Publications;
    use eddy_protocol::{FilterId, SubscriptionId};

    use super::*;
    use crate::core::testing::batch;

    fn subscribe(index: &mut ConcurrentIndex, number: u64) {
        let subscriber = (RecordId(number), SubscriptionId(1));
        index.write().insert(
            subscriber,
            FilterId(number),
            &Filter::parse(&format!("n = {number}")).unwrap(),
        );
    }

    fn sessions(index: &mut ConcurrentIndex, items: &Batch) -> Vec<u64> {
        index.match_batch(items, None).unwrap().sessions.keys().map(|record| record.0).collect()
    }

    #[test]
    fn a_client_gets_only_its_own_kind_of_frame_matched_and_only_within_the_limits() {
        let (index, (lot, items)) = (ConcurrentIndex::default(), batch(1..=10));
        let published = FromClient::Publish { resent: false, items: items.clone() }.into();
        let relayed =
            Peer::Publications(Publications { lot, trail: Default::default(), hops: 1, items })
                .into();
        let is_matched = |limits, frame| index.matcher(limits).match_frame(frame).is_some();
        let (usual, tight) = (Limits::default(), Limits { attributes: 1, ..Limits::default() });
        assert!(is_matched(Some(usual), &published) && is_matched(None, &relayed));
        assert!(!is_matched(Some(tight), &published) && !is_matched(Some(usual), &relayed));
    }

    #[test]
    fn a_result_stands_only_for_its_own_batch_and_only_until_the_index_changes() {
        let (mut index, (_, first), (_, second)) =
            (ConcurrentIndex::default(), batch(1..=10), batch(11..=20));
        [1, 11].into_iter().for_each(|number| subscribe(&mut index, number));
        let mut matcher = index.matcher(None);

        let result = matcher.match_items(&first).unwrap();
        index.offer(Box::new(Prematched { outcome: Ok(Matches::default()), ..*result }));
        assert_eq!(sessions(&mut index, &second), [11]);
        assert_eq!(sessions(&mut index, &first), [0; 0], "the offered result is used");
        assert_eq!(sessions(&mut index, &first), [1], "and only once");

        index.offer(matcher.match_items(&first).unwrap());
        subscribe(&mut index, 2);
        assert_eq!(sessions(&mut index, &first), [1, 2]);

        index.offer(matcher.match_items(&first).unwrap());
        index.write().remove((RecordId(1), SubscriptionId(1)), FilterId(1));
        assert_eq!(sessions(&mut index, &first), [2]);
    }
}
