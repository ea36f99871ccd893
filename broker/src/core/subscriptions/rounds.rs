//! Overlay-wide acknowledgement of filters, and of whatever else must have reached every broker.
//!
//! Changes are grouped into numbered rounds. A link that was sent a filter in a round is also sent
//! `Sync`, and answers once its own other links have. Whoever waits on a round is answered when no
//! tree link, apart from its own, owes an answer for that round or an earlier one. So a covered
//! filter, which sends nothing, still waits for its cover; and a link that dies owes nothing.

use std::collections::{BTreeMap, VecDeque};

use eddy_protocol::RecordId;
use eddy_protocol::frame::Peer;

use super::{Outgoing, Subscriber};
use crate::core::ConnectionId;

/// Who waits for the whole tree to have what was sent.
#[derive(Clone, Copy)]
pub(in crate::core) enum Waiter {
    Subscriber(Subscriber),
    /// A returning session, for its filters.
    Filters(RecordId),
    /// A returning session, for its claim.
    Claim(RecordId),
    /// This broker, for its notice as an origin.
    Announcement,
}

#[derive(Default)]
struct Debts {
    /// Each `Sync` that is not yet answered, with the first round that it holds up.
    owed: VecDeque<(u64, u64)>,
    /// The first round that the next `Sync` will hold up, if one is due.
    due: Option<u64>,
}

#[derive(Default)]
pub(super) struct Rounds {
    current: u64,
    tree_links: BTreeMap<ConnectionId, Debts>,
    waiters: VecDeque<(u64, Waiter)>,
    /// The `Sync`s that each link awaits an answer to: our round, and its own number.
    links: BTreeMap<ConnectionId, VecDeque<(u64, u64)>>,
    /// Whether anything has happened in this round that could send a `Sync` or end a wait.
    has_news: bool,
}

impl Rounds {
    pub fn has_news(&self) -> bool {
        self.has_news
    }

    /// A link that joins the tree holds up all who are still waiting: it has their filters to pass on.
    pub fn join(&mut self, link: ConnectionId) {
        self.tree_links.insert(link, Debts { owed: VecDeque::new(), due: Some(0) });
        self.has_news = true;
    }

    pub fn leave(&mut self, link: ConnectionId) {
        self.tree_links.remove(&link);
        self.has_news = true;
    }

    pub fn mark_unacknowledged(&mut self, link: ConnectionId) {
        if let Some(debts) = self.tree_links.get_mut(&link) {
            debts.due.get_or_insert(self.current);
            self.has_news = true;
        }
    }

    pub fn acknowledge(&mut self, link: ConnectionId, round: u64) {
        if let Some(debts) = self.tree_links.get_mut(&link) {
            while debts.owed.pop_front_if(|(sent, _)| *sent <= round).is_some() {}
            self.has_news = true;
        }
    }

    pub fn wait(&mut self, waiter: Waiter) {
        self.waiters.push_back((self.current, waiter));
        self.has_news = true;
    }

    pub fn wait_for_link(&mut self, link: ConnectionId, number: u64) {
        self.links.entry(link).or_default().push_back((self.current, number));
        self.has_news = true;
    }

    pub fn drop_waits_of(&mut self, link: ConnectionId) {
        self.links.remove(&link);
    }

    /// Sends the `Sync`s that are due, and answers everyone whose wait is over.
    pub fn finish_round(&mut self, outgoing: &mut Outgoing) {
        for (&link, debts) in &mut self.tree_links {
            if let Some(holds_up) = debts.due.take() {
                debts.owed.push_back((self.current, holds_up));
                outgoing.frames.push((link, Peer::Sync(self.current)));
            }
        }
        (self.current, self.has_news) = (self.current + 1, false);

        let first_open = |except: Option<ConnectionId>| {
            let others = self.tree_links.iter().filter(|(link, _)| Some(**link) != except);
            let held_up = others.filter_map(|(_, debts)| Some(debts.owed.front()?.1));
            held_up.min().unwrap_or(u64::MAX)
        };
        if !self.waiters.is_empty() {
            outgoing.acknowledged.extend(take_before(&mut self.waiters, first_open(None)));
        }
        // A link that is not in the tree here yet keeps waiting: its filters have gone no further.
        self.links.retain(|&link, waits| {
            if self.tree_links.contains_key(&link)
                && let Some(number) = take_before(waits, first_open(Some(link))).last()
            {
                outgoing.frames.push((link, Peer::Synced(number)));
            }
            !waits.is_empty()
        });
    }
}

fn take_before<T>(waits: &mut VecDeque<(u64, T)>, round: u64) -> impl Iterator<Item = T> {
    let over = waits.partition_point(|(waiting_on, _)| *waiting_on < round);
    waits.drain(..over).map(|(_, waiter)| waiter)
}
