//! Telling each neighbour on the tree what the caches on this side of the link hold.
//!
//! What a neighbour has been told always covers those caches, apart from frames on their way. So growth is
//! sent at once, unless it is covered already. A whole summary follows later, if items have left.
//!
//! None of this is done until some broker wants summaries. It floods that wish, which lasts for `LEASE`.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Extension, Reach};
use eddy_protocol::{Moment, Summary};

use super::Cache;
use super::own_summary::{OwnSummary, SUMMARY_BYTES};
use crate::core::context::Context;
use crate::core::ids::ConnectionId;
use crate::core::overlay::Overlay;
use crate::core::subscriptions::Subscriptions;
use crate::core::transport::{Lane, Transport};

const LEASE: Duration = Duration::from_secs(3600);

/// The least time between two whole summaries on a link.
const PAUSE: Duration = Duration::from_secs(2);

/// The rate limit for summaries on a link: 1 kB/s. Beyond it, an attribute that gets new values is sent once as having
/// every value, and so needs no more updates.
const TIME_PER_BYTE: Duration = Duration::from_millis(1);

/// The rate limit allows a burst of two whole summaries.
const BURST: Duration = TIME_PER_BYTE.saturating_mul(2 * SUMMARY_BYTES as u32);

/// What a neighbour on the tree has been told.
struct Told {
    summary: Summary,
    /// Whether the caches may have changed since the last whole summary, so that a new one could be tighter.
    is_stale: bool,
    next_whole: Moment,
    /// For the rate limit: when all that has been sent would have been, at the steady rate.
    busy_until: Moment,
}

impl Told {
    fn has_room_for(&self, bytes: usize, now: Moment) -> bool {
        self.busy_until + TIME_PER_BYTE * bytes as u32 <= now + BURST
    }

    fn send(
        &mut self,
        (link, transport): (ConnectionId, &mut Transport),
        summary: Summary,
        is_whole: bool,
        now: Moment,
    ) {
        self.busy_until = self.busy_until.max(now) + TIME_PER_BYTE * summary.bytes() as u32;
        apply(&mut self.summary, &summary, is_whole);
        transport.send_in(Lane::Answers, link, Extension::Summary(Box::new(summary), is_whole));
    }
}

/// Both ends of a link do this with each summary that crosses it, and so agree on what has been told.
fn apply(told: &mut Summary, new: &Summary, is_whole: bool) {
    if is_whole {
        *told = Summary::default();
    }
    told.add(new, 0);
    if told.bytes() > 4 * SUMMARY_BYTES {
        *told = Summary::unknown();
    }
}

#[derive(Default)]
pub struct Summaries {
    wanted_until: Option<Moment>,
    /// There is one while summaries are wanted.
    own: Option<OwnSummary>,
    told: BTreeMap<ConnectionId, Told>,
    /// What each neighbour has said. One that has said nothing may hold anything.
    heard: BTreeMap<ConnectionId, Summary>,
}

/// What a link's summary says of a filter.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Prospect {
    /// There may be a match so many links beyond the neighbour.
    At(u8),
    Unknown,
}

impl Summaries {
    /// `None` if no cache behind a link has a match.
    pub fn prospect(&self, link: ConnectionId, filter: &Filter) -> Option<Prospect> {
        match self.heard.get(&link).filter(|summary| !summary.is_unknown()) {
            Some(summary) => summary.distance_to(filter).map(Prospect::At),
            None => Some(Prospect::Unknown),
        }
    }

    /// Has summaries kept for a time, and floods that wish, unless they will be kept for half of it anyway.
    pub fn want(
        &mut self,
        time: Duration,
        from: Option<ConnectionId>,
        (context, transport, overlay): (&Context, &mut Transport, &Overlay),
    ) {
        let (now, time) = (context.now.moment, time.min(LEASE));
        if self.wanted_until < Some(now + time / 2) {
            self.wanted_until = Some(now + time);
            overlay.flood(transport, from, &Extension::WantSummaries(time));
        }
    }

    /// This broker, or one of its clients, wants summaries.
    pub fn want_here(&mut self, context: &Context, transport: &mut Transport, overlay: &Overlay) {
        self.want(LEASE, None, (context, transport, overlay));
    }

    pub(super) fn greet(&self, link: ConnectionId, transport: &mut Transport, now: Moment) {
        if let Some(until) = self.wanted_until {
            transport.send(link, Extension::WantSummaries(until.since(now)));
        }
    }

    pub(super) fn remove_link(&mut self, link: ConnectionId) {
        self.heard.remove(&link);
    }

    pub fn receive(
        &mut self,
        from: ConnectionId,
        (summary, is_whole): (&Summary, bool),
        transport: &mut Transport,
        now: Moment,
    ) {
        let heard = self.heard.entry(from).or_insert_with(Summary::unknown);
        apply(heard, summary, is_whole);
        if self.told.contains_key(&from) {
            self.spread(Some(from), summary, transport, now);
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.own.as_ref().is_some_and(OwnSummary::is_in_a_pass)
    }

    /// Passes on a summary of the cache here, or one that has come `from` a link. Each other neighbour is sent the
    /// part of it that its own summary does not cover yet.
    fn spread(
        &mut self,
        from: Option<ConnectionId>,
        summary: &Summary,
        transport: &mut Transport,
        now: Moment,
    ) {
        let mut from_here = Summary::default();
        from_here.add(summary, u8::from(from.is_some()));
        for (&link, told) in self.told.iter_mut().filter(|(link, _)| Some(**link) != from) {
            let mut news = from_here.beyond(&told.summary);
            told.is_stale = true;
            if !told.has_room_for(news.bytes(), now) {
                news.widen();
            }
            if !news.is_empty() {
                told.send((link, transport), news, false, now);
            }
        }
    }

    /// Starts and stops telling the links that have joined and left the tree.
    fn follow_tree(&mut self, links: &[ConnectionId], transport: &mut Transport, now: Moment) {
        if self.told.keys().eq(links) {
            return;
        }
        for (link, mut told) in self.told.extract_if(.., |link, _| !links.contains(link)) {
            told.send((link, transport), Summary::unknown(), true, now);
        }
        self.told.values_mut().for_each(|told| told.is_stale = true);
        for &link in links {
            if !self.told.contains_key(&link) {
                let behind = self.heard.get(&link).cloned().unwrap_or_else(Summary::unknown);
                self.spread(Some(link), &behind, transport, now);
                let (summary, next_whole) = (Summary::unknown(), now);
                self.told
                    .insert(link, Told { summary, is_stale: true, next_whole, busy_until: now });
            }
        }
    }

    /// Sends a whole summary on each link that is due for one, unless it would say the same as before.
    fn send_whole(&mut self, transport: &mut Transport, now: Moment) {
        let due = self.told.iter().filter(|(_, told)| {
            told.is_stale && now >= told.next_whole && told.has_room_for(SUMMARY_BYTES, now)
        });
        for link in Vec::from_iter(due.map(|(&link, _)| link)) {
            let (mut whole, unknown) = (Summary::default(), Summary::unknown());
            for other in self.told.keys().filter(|&&other| other != link) {
                whole.add(self.heard.get(other).unwrap_or(&unknown), 1);
                whole.shrink_to(SUMMARY_BYTES);
            }
            whole.add(self.own.as_ref().map_or(&unknown, |own| &own.summary), 0);
            whole.shrink_to(SUMMARY_BYTES);
            let Some(told) = self.told.get_mut(&link) else { continue };
            told.is_stale = false;
            // At the start a summary is unknown until the neighbours' have come. It is then sent without a pause.
            if !whole.is_unknown() {
                told.next_whole = now + PAUSE;
            }
            if whole != told.summary {
                told.send((link, transport), whole, true, now);
            }
        }
    }
}

impl Cache {
    pub fn summaries(&self) -> &Summaries {
        &self.summaries
    }

    pub fn summaries_mut(&mut self) -> &mut Summaries {
        &mut self.summaries
    }

    /// Brings the neighbours' summaries up to date, if they are wanted.
    pub(super) fn summarise(
        &mut self,
        context: &Context,
        transport: &mut Transport,
        overlay: &Overlay,
        subscriptions: &Subscriptions,
    ) {
        let (now, items, summaries) = (context.now.moment, self.len(), &mut self.summaries);
        if context.settings.cache.request == Reach::Summary {
            summaries.want_here(context, transport, overlay);
        }
        match summaries.wanted_until {
            None => return,
            Some(until) if now < until => {}
            Some(_) => {
                (summaries.wanted_until, summaries.own) = (None, None);
                return summaries.follow_tree(&[], transport, now);
            }
        }
        let links = Vec::from_iter(subscriptions.tree_links(None).map(|(link, _)| link));
        summaries.follow_tree(&links, transport, now);
        let own = summaries.own.get_or_insert_with(|| OwnSummary::new(&self.arrivals));
        let arrived = own.add_arrivals(&self.arrivals, now);
        if own.renew(&self.arrivals, items, now) {
            summaries.told.values_mut().for_each(|told| told.is_stale = true);
        }
        if !arrived.is_empty() {
            summaries.spread(None, &arrived, transport, now);
        }
        summaries.send_whole(transport, now);
    }
}
