//! The subscription table (thesis 5.2): what this broker's clients want, what is wanted behind each
//! link, and what each tree link has been asked for in turn.

mod broadcast;
mod covering;
mod isolated;
mod local;
mod prematch;
mod rounds;
mod shared;

use std::collections::BTreeMap;

use eddy_filter::{AttributesRef, Filter, FilterIndex};
use eddy_protocol::frame::{Close, Peer};
use eddy_protocol::{Batch, FilterId, Moment, RecordId, Selection, SubscriptionId};

pub use self::broadcast::is_for_items;
use self::covering::{Change, CoveringSet};
pub use self::isolated::Progress;
pub use self::local::LocalSubscriptions;
pub use self::prematch::{Matcher, Prematched};
use self::rounds::Rounds;
pub use self::shared::Matches;
use super::budget::{Budget, SHARE_STEPS};
use super::context::Context;
use super::events::{Event, RoundWaiter};
use super::ids::{ConnectionId, Subscriber};
use super::transport::{Transport, violation};

/// Parses a filter that another broker has accepted. This broker's own limits do not apply, or items
/// would be lost wherever two brokers' settings differ.
pub fn parse_peer_filter(text: &str) -> Result<Filter, Close> {
    Filter::parse_with(text, eddy_filter::Limits::WIDEST).map_err(violation)
}

#[derive(Default)]
struct LinkFilters {
    /// What the other end wants.
    received: FilterIndex<FilterId>,
    /// What it has been asked for. A link has this while it is in the tree, and only then do its
    /// received filters count.
    sent: Option<CoveringSet>,
    /// For the items on which its filters cost more than a client's share.
    budget: Budget,
}

impl LinkFilters {
    /// Whether to send an item. If finding out is too costly, it is sent, and the other end decides.
    fn wants(&mut self, attributes: AttributesRef<'_>) -> bool {
        if self.budget.is_spent() {
            return self.received.may_match_by_index(attributes, SHARE_STEPS);
        }
        let limit = SHARE_STEPS + self.budget.left();
        let mut left = limit;
        let is_wanted = self.received.may_match(attributes, &mut left);
        // Work that ends in sending the item has saved nothing, and nor has much more work than sending takes.
        // Such work counts for more, so that less of it is done.
        let steps = limit - left;
        if steps > SHARE_STEPS {
            self.budget.spend(if is_wanted || steps > 32 * SHARE_STEPS {
                8 * steps
            } else {
                steps
            });
        }
        is_wanted
    }
}

#[derive(Default)]
pub struct Subscriptions {
    local: LocalSubscriptions,
    /// The filters of the broadcast topics that this broker follows.
    topics: Vec<Filter>,
    links: BTreeMap<ConnectionId, LinkFilters>,
    rounds: Rounds,
    /// A `ClearFilters` for each link that has left the tree.
    clears: Vec<(ConnectionId, Peer)>,
    /// Whether any link's filters may have changes to take, or some yet to uncover.
    is_changing: bool,
}

impl Subscriptions {
    /// The subscriptions of this broker's own sessions.
    pub fn local(&self) -> &LocalSubscriptions {
        &self.local
    }

    /// For matching, and for changes that leave the same filters wanted.
    pub fn local_mut(&mut self) -> &mut LocalSubscriptions {
        &mut self.local
    }

    /// Adds a subscription. `RoundAcknowledged` is raised once the whole tree has its filter.
    pub fn subscribe(&mut self, subscriber: Subscriber, filter: Filter) {
        if let Some(new) = self.local.insert(subscriber, filter) {
            self.covering_sets(None).for_each(|sent| sent.add(new.clone()));
        }
        self.wait(RoundWaiter::Subscriber(subscriber));
    }

    /// Sets the time from which a subscription is owed items, unless it has an earlier one.
    pub fn confirm(&mut self, subscriber: Subscriber, since: Moment) {
        self.local.confirm(subscriber, since);
    }

    /// Says whether a session keeps its items itself, so that the cache need not.
    pub fn set_keeps_items(&mut self, session: RecordId, keeps_items: bool) {
        self.local.set_keeps_items(session, keeps_items);
    }

    /// Ends a subscription. Returns its filter if no other client here has the same.
    pub fn unsubscribe(&mut self, session: RecordId, id: SubscriptionId) -> Option<Filter> {
        let gone = self.local.remove((session, id))?;
        self.covering_sets(None).for_each(|sent| sent.remove(&gone));
        Some(gone)
    }

    /// Ends all of a session's subscriptions. Returns the filters that no other client here has. An isolated
    /// session may have very many, so it returns none, and they are withdrawn in slices.
    pub fn unsubscribe_all(&mut self, session: RecordId) -> Vec<Filter> {
        self.is_changing |= self.local.retire_if_isolated(session);
        let ids = self.local.ids_of(session);
        ids.into_iter().filter_map(|id| self.unsubscribe(session, id)).collect()
    }

    /// Raises `RoundAcknowledged` once the whole tree has acknowledged this round and all before it.
    pub fn wait(&mut self, waiter: RoundWaiter) {
        self.rounds.wait(waiter);
    }

    /// Makes this round wait for a link's acknowledgement, after a frame that is not a filter was sent.
    pub fn sync(&mut self, link: ConnectionId) {
        self.rounds.mark_unacknowledged(link);
    }

    pub fn sync_all(&mut self) {
        self.links.keys().for_each(|&link| self.rounds.mark_unacknowledged(link));
    }

    pub fn add_link(&mut self, link: ConnectionId) {
        self.links.insert(link, LinkFilters::default());
    }

    pub fn remove_link(&mut self, link: ConnectionId) {
        self.set_in_tree(link, false);
        self.links.remove(&link);
        self.rounds.drop_waits_of(link);
    }

    pub fn is_in_tree(&self, link: ConnectionId) -> bool {
        self.links.get(&link).is_some_and(|filters| filters.sent.is_some())
    }

    pub fn set_in_tree(&mut self, link: ConnectionId, in_tree: bool) {
        if self.is_in_tree(link) == in_tree {
            return;
        }
        let Some(mut filters) = self.links.remove(&link) else { return };
        filters.sent = in_tree.then(CoveringSet::default);
        filters.sent.iter_mut().for_each(|sent| sent.queue(Change::Insert, self.wanted().cloned()));
        self.queue_changes(
            if in_tree { Change::Insert } else { Change::Remove },
            None,
            &filters.received,
        );
        self.links.insert(link, filters);
        if in_tree {
            self.rounds.join(link);
        } else {
            self.rounds.leave(link);
            self.clears.push((link, Peer::ClearFilters));
        }
    }

    fn queue_changes(
        &mut self,
        change: Change,
        except: Option<ConnectionId>,
        filters: &FilterIndex<FilterId>,
    ) {
        for sent in self.covering_sets(except) {
            sent.queue(change, filters.iter().map(|(_, filter)| filter.clone()));
        }
    }

    /// Every filter that counts: those of clients, its own, and those from tree links.
    fn wanted(&self) -> impl Iterator<Item = &Filter> {
        let received = self.tree_links(None).flat_map(|(_, received)| received.iter());
        self.local.filters().chain(&self.topics).chain(received.map(|(_, filter)| filter))
    }

    pub fn receive_filter(&mut self, link: ConnectionId, id: FilterId, filter: Filter) {
        self.withdraw_filter(link, id);
        if self.is_in_tree(link) {
            self.covering_sets(Some(link)).for_each(|sent| sent.add(filter.clone()));
        }
        if let Some(filters) = self.links.get_mut(&link) {
            filters.received.insert(id, filter);
        }
    }

    pub fn withdraw_filter(&mut self, link: ConnectionId, id: FilterId) {
        let filter = self.links.get_mut(&link).and_then(|filters| filters.received.remove(id));
        if let Some(filter) = filter.filter(|_| self.is_in_tree(link)) {
            self.covering_sets(Some(link)).for_each(|sent| sent.remove(&filter));
        }
    }

    pub fn withdraw_all_filters(&mut self, link: ConnectionId) {
        let Some(filters) = self.links.get_mut(&link) else { return };
        let received = std::mem::take(&mut filters.received);
        if self.is_in_tree(link) {
            self.queue_changes(Change::Remove, Some(link), &received);
        }
        self.rounds.drop_waits_of(link);
    }

    pub fn receive_sync(&mut self, link: ConnectionId, round: u64) {
        self.rounds.wait_for_link(link, round);
    }

    pub fn receive_synced(&mut self, link: ConnectionId, round: u64) {
        self.rounds.acknowledge(link, round);
    }

    /// Does a slice of the work that is left, and sends each link the changes to its filters.
    pub fn send_changes(&mut self, context: &mut Context, transport: &mut Transport) {
        if !self.is_changing {
            return;
        }
        let budget = &mut context.budgets.covering;
        for gone in self.local.release_retired(budget) {
            self.covering_sets(None).for_each(|sent| sent.remove(&gone));
        }
        self.is_changing = self.local.has_retired();
        self.clears.drain(..).for_each(|(link, frame)| transport.send(link, frame));
        for (&link, filters) in &mut self.links {
            let Some(sent) = &mut filters.sent else { continue };
            for mut change in sent.take_changes(budget) {
                if let Peer::AddFilter { filter, .. } = &mut change {
                    transport.widen_for(link, filter);
                    self.rounds.mark_unacknowledged(link);
                }
                transport.send(link, change);
            }
            if !sent.is_complete() {
                self.rounds.mark_unacknowledged(link);
            }
            self.is_changing |= sent.has_work();
        }
        self.rounds.wake();
    }

    /// Whether a link has been sent a cover for every filter that is wanted from it.
    pub fn has_sent_all(&self, link: ConnectionId) -> bool {
        has_sent_all(&self.links, link)
    }

    /// Whether [`send_changes`](Self::send_changes) has work to do.
    pub fn is_changing(&self) -> bool {
        self.is_changing
    }

    /// Ends the round, and raises `RoundAcknowledged` for each waiter whose wait is over.
    pub fn finish_round(&mut self, context: &mut Context, transport: &mut Transport) {
        self.send_changes(context, transport);
        if self.rounds.has_work() {
            let acknowledged = self.rounds.finish_round(
                |link| has_sent_all(&self.links, link),
                |link, frame| transport.send(link, frame),
            );
            context.events.extend(acknowledged.into_iter().map(Event::RoundAcknowledged));
        }
    }

    /// For each tree link but `except`, the items that are wanted behind it, if any are.
    pub fn match_links(
        &mut self,
        items: &Batch,
        except: ConnectionId,
        now: Moment,
    ) -> impl Iterator<Item = (ConnectionId, Selection)> {
        let links = self.links.iter_mut().filter(move |(link, own)| {
            **link != except && own.sent.is_some() && !own.received.is_empty()
        });
        links.filter_map(move |(&link, filters)| {
            filters.budget.refill_by_time(now);
            let selection = items.selection(|item| filters.wants(item.attributes));
            (!selection.is_empty()).then_some((link, selection))
        })
    }

    /// The tree links but `except`, each with the filters that were received from it.
    pub fn tree_links(
        &self,
        except: Option<ConnectionId>,
    ) -> impl Iterator<Item = (ConnectionId, &FilterIndex<FilterId>)> {
        let others = self.links.iter().filter(move |(link, _)| Some(**link) != except);
        others
            .filter(|(_, filters)| filters.sent.is_some())
            .map(|(&link, filters)| (link, &filters.received))
    }

    /// What has been asked of each tree link but `except`, for changing it.
    fn covering_sets(
        &mut self,
        except: Option<ConnectionId>,
    ) -> impl Iterator<Item = &mut CoveringSet> {
        self.is_changing = true;
        let others = self.links.iter_mut().filter(move |(link, _)| Some(**link) != except);
        others.filter_map(|(_, filters)| filters.sent.as_mut())
    }

    /// Three counts for a link: the filters that are wanted from it, those that were sent to it after
    /// covering, and those that were received from it.
    pub fn counts(&self, link: ConnectionId) -> (usize, usize, usize) {
        let Some(LinkFilters { received, sent, .. }) = self.links.get(&link) else {
            return (0, 0, 0);
        };
        let (wanted, standing) = sent.as_ref().map_or((0, 0), CoveringSet::counts);
        (wanted, standing, received.len())
    }

    /// The filters that are wanted from a tree link, and those that were sent to it after covering.
    pub fn asked_of(
        &self,
        link: ConnectionId,
    ) -> Option<(impl Iterator<Item = &Filter>, impl Iterator<Item = &Filter>)> {
        let sent = self.links.get(&link)?.sent.as_ref()?;
        Some((sent.wanted(), sent.standing()))
    }
}

fn has_sent_all(links: &BTreeMap<ConnectionId, LinkFilters>, link: ConnectionId) -> bool {
    links.get(&link).and_then(|filters| filters.sent.as_ref()).is_none_or(CoveringSet::is_complete)
}
