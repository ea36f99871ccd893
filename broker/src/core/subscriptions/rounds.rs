//! Overlay-wide acknowledgement of filters, and of whatever else must have reached every broker.
//!
//! Changes are grouped into numbered rounds. A link that was sent a filter in a round is also sent
//! `Sync`, and answers once its own other links have. Whoever waits on a round is answered when no
//! tree link, apart from its own, owes an answer for that round or an earlier one. So a covered
//! filter, which sends nothing, still waits for its cover; and a link that dies owes nothing.

use std::collections::{BTreeMap, VecDeque};

use eddy_protocol::frame::Peer;

use crate::core::events::RoundWaiter;
use crate::core::ids::ConnectionId;

/// What one tree link has yet to acknowledge.
#[derive(Default)]
struct Unanswered {
    /// Each `Sync` that is not yet answered, with the first round that it holds up.
    syncs: VecDeque<(u64, u64)>,
    /// The first round that the next `Sync` will hold up, if one is due.
    due: Option<u64>,
}

#[derive(Default)]
pub struct Rounds {
    current: u64,
    tree_links: BTreeMap<ConnectionId, Unanswered>,
    waiters: VecDeque<(u64, RoundWaiter)>,
    /// The `Sync`s that each link awaits an answer to: our round, and its own number.
    links: BTreeMap<ConnectionId, VecDeque<(u64, u64)>>,
    /// Whether anything has happened in this round that could send a `Sync` or end a wait.
    has_work: bool,
}

impl Rounds {
    pub fn has_work(&self) -> bool {
        self.has_work
    }

    /// A `Sync` that was waiting may now be able to go.
    pub fn wake(&mut self) {
        self.has_work |= self.tree_links.values().any(|unanswered| unanswered.due.is_some());
    }

    /// A link that joins the tree holds up all who are still waiting: it has their filters to pass on.
    pub fn join(&mut self, link: ConnectionId) {
        self.tree_links.insert(link, Unanswered { syncs: VecDeque::new(), due: Some(0) });
        self.has_work = true;
    }

    pub fn leave(&mut self, link: ConnectionId) {
        self.tree_links.remove(&link);
        self.has_work = true;
    }

    pub fn mark_unacknowledged(&mut self, link: ConnectionId) {
        if let Some(unanswered) = self.tree_links.get_mut(&link) {
            unanswered.due.get_or_insert(self.current);
            self.has_work = true;
        }
    }

    pub fn acknowledge(&mut self, link: ConnectionId, round: u64) {
        if let Some(unanswered) = self.tree_links.get_mut(&link) {
            while unanswered.syncs.pop_front_if(|(sent, _)| *sent <= round).is_some() {}
            self.has_work = true;
        }
    }

    pub fn wait(&mut self, waiter: RoundWaiter) {
        self.waiters.push_back((self.current, waiter));
        self.has_work = true;
    }

    pub fn wait_for_link(&mut self, link: ConnectionId, number: u64) {
        self.links.entry(link).or_default().push_back((self.current, number));
        self.has_work = true;
    }

    pub fn drop_waits_of(&mut self, link: ConnectionId) {
        self.links.remove(&link);
    }

    /// Sends the `Sync`s that are due, answers the links whose wait is over, and returns the waiters
    /// whose wait is. A link's `Sync` waits until `has_sent_all` says that it follows all the filters.
    pub fn finish_round(
        &mut self,
        has_sent_all: impl Fn(ConnectionId) -> bool,
        mut send: impl FnMut(ConnectionId, Peer),
    ) -> Vec<RoundWaiter> {
        for (&link, unanswered) in &mut self.tree_links {
            if let Some(holds_up) = unanswered.due.take_if(|_| has_sent_all(link)) {
                unanswered.syncs.push_back((self.current, holds_up));
                send(link, Peer::Sync(self.current));
            }
        }
        (self.current, self.has_work) = (self.current + 1, false);

        let first_open = |except: Option<ConnectionId>| {
            let others = self.tree_links.iter().filter(|(link, _)| Some(**link) != except);
            let held_up = others.filter_map(|(_, unanswered)| {
                unanswered.syncs.front().map(|(_, holds_up)| *holds_up).or(unanswered.due)
            });
            held_up.min().unwrap_or(u64::MAX)
        };
        let acknowledged = take_before(&mut self.waiters, first_open(None)).collect();
        // A link that is not in the tree here yet keeps waiting: its filters have gone no further.
        self.links.retain(|&link, waits| {
            if self.tree_links.contains_key(&link)
                && let Some(number) = take_before(waits, first_open(Some(link))).last()
            {
                send(link, Peer::Synced(number));
            }
            !waits.is_empty()
        });
        acknowledged
    }
}

fn take_before<T>(waits: &mut VecDeque<(u64, T)>, round: u64) -> impl Iterator<Item = T> {
    let over = waits.partition_point(|(waiting_on, _)| *waiting_on < round);
    waits.drain(..over).map(|(_, waiter)| waiter)
}
