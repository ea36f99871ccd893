//! A history is an ordered request that ends at a position of each origin, its *start*, from which its
//! subscription takes over.
//!
//! The start is fixed once the caches have begun to answer, so that none of their items lies beyond it,
//! and once every origin has answered a probe, so that all beyond it has met the subscription's filter.

use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Extension, HistoryAsk, Incomplete, Paging};
use eddy_protocol::{BrokerId, Coverage, Moment, Position, RequestId, SubscriptionId, Timestamp};

use super::stores::Group;
use super::{Plan, Reply, State};
use crate::core::requests::RequestsMut;
use crate::core::transport::Lane;

/// A history cannot be asked for again as a request can. So it waits for a broker that has only just gone
/// out of reach: briefly at its start, and longer once the client has had some of it.
const WAIT_AT_START: Duration = Duration::from_secs(3);
const WAIT_MIDWAY: Duration = Duration::from_secs(10);

pub struct History {
    subscription: SubscriptionId,
    /// The subscription is owed the items beyond the start that were accepted from this time on.
    since: Moment,
    phase: Phase,
    /// If it continues one that was cut short: the publication time that it had got to.
    read_until: Option<Timestamp>,
    /// Whether a holder has evicted items between those that it has sent.
    pub(super) is_overtaken: bool,
    /// Whether a store covers its whole filter.
    pub(super) is_stored: bool,
}

enum Phase {
    AwaitingCaches,
    /// The probes have this serial.
    AwaitingProbes(u64),
    /// The client has come with a start.
    Given(Vec<(BrokerId, Position)>),
    Started,
}

impl History {
    pub fn new(ask: HistoryAsk, paging: Paging, now: Moment) -> Self {
        Self {
            subscription: ask.subscription,
            since: ask.since.map_or(Moment::LONG_AGO, |age| now - age),
            phase: ask.start.map_or(Phase::AwaitingCaches, Phase::Given),
            read_until: paging.after.map(|key| key.published),
            is_overtaken: false,
            is_stored: false,
        }
    }

    /// Whether it should wait before it gives up on what it lacks. `departure` is when a broker last went
    /// out of reach, and `started` is when this one started, since its links come up only after that.
    pub(super) fn should_wait(
        &self,
        has_sent: bool,
        (departure, started): (Option<Moment>, Moment),
        now: Moment,
    ) -> bool {
        let is_continued = self.read_until.is_some();
        let wait = if has_sent || is_continued { WAIT_MIDWAY } else { WAIT_AT_START };
        departure.is_some_and(|at| now < at + wait) || is_continued && now < started + WAIT_AT_START
    }

    /// A history is one stream, so it must not skip items that were evicted before it got to them.
    pub(super) fn judge(&self, plan: &Plan) -> Result<(), Incomplete> {
        let has_evicted_unread = |reply: &Reply| match reply {
            Reply::Held(holding) => {
                self.read_until.is_some() && holding.evicted_until >= self.read_until
            }
            _ => false,
        };
        let evicting =
            plan.visits.iter().filter(|one| self.is_overtaken || has_evicted_unread(&one.reply));
        let asked_of_those = evicting.filter_map(|visit| visit.within.as_ref());
        let at_risk =
            asked_of_those.fold(Coverage::default(), Coverage::union).of_origins(|_| true);
        match plan
            .visits
            .iter()
            .fold(at_risk, |rest, visit| rest.without(&visit.answered()))
            .is_empty()
        {
            true => Ok(()),
            false => Err(Incomplete::Missing(
                "items were evicted before the history had been read up to them".into(),
            )),
        }
    }
}

impl RequestsMut<'_> {
    /// By the time that a history is continued, caches have items from beyond its start, which would
    /// overtake their publishers' earlier ones. So it does without caches if a store has its whole filter.
    pub fn should_ask_caches(&self, plan: &Plan, filter: &Filter) -> bool {
        let is_continued =
            plan.history.as_ref().is_some_and(|one| matches!(one.phase, Phase::Given(_)));
        let has_all = |group: &Group| {
            group.filter.covers(filter) && group.stores.iter().any(|store| store.absent.is_none())
        };
        !(plan.is_for_latest || is_continued && self.groups(filter).iter().any(has_all))
    }

    /// Takes a history's start as far toward being fixed as it can go. Returns whether stores and journals
    /// may be asked, as they always may for other requests.
    pub(super) fn fix_history_start(&mut self, id: RequestId) -> bool {
        let Some(request) = self.requests.pending.get_mut(id) else { return false };
        let Some(plan) = &mut request.plan else { return false };
        let Some(history) =
            plan.history.as_mut().filter(|one| !matches!(one.phase, Phase::Started))
        else {
            return true;
        };
        let Some(record) = self.transport.record(request.asker.connection) else { return false };
        let (asker, filter, subscriber, since) =
            (request.asker, request.filter.clone(), (record, history.subscription), history.since);
        plan.state = State::Starting;
        let start = match history.phase {
            Phase::AwaitingCaches => {
                if !request.merge.as_ref().is_some_and(|merge| merge.has_starved_input()) {
                    history.phase = Phase::AwaitingProbes(self.journal.origins_mut().probe_all());
                    (plan.state, self.context.has_pending_work) =
                        (State::Due(Moment::LONG_AGO), true);
                }
                return false;
            }
            Phase::AwaitingProbes(serial) => {
                let mut origins = self
                    .journal
                    .origins()
                    .iter()
                    .filter(|(id, _)| self.overlay.tree().contains(*id));
                let is_subscribed = self.subscriptions.local().contains(subscriber);
                if is_subscribed && !origins.all(|(_, origin)| origin.has_answered(serial)) {
                    return false;
                }
                drop(origins);
                let mut start =
                    Coverage::up_to(self.delivery_mut().history_start(subscriber, serial));
                // Stores may have more of the origins that are out of reach, and of long forgotten ones.
                for stated in
                    self.holders.all().filter(|one| one.is_store() && one.filter.overlaps(&filter))
                {
                    let ends =
                        [&stated.holding.held, &stated.holding.holes, &stated.holding.excused];
                    let ends = ends.into_iter().flat_map(Coverage::ends);
                    start.add(&Coverage::up_to(
                        ends.filter(|(id, _)| !self.overlay.tree().contains(*id)),
                    ));
                }
                Vec::from_iter(start.ends())
            }
            Phase::Given(ref mut start) => std::mem::take(start),
            Phase::Started => return true,
        };
        self.delivery_mut().start_after_history(subscriber, &start, since);
        let Some(plan) = self.requests.pending.get_mut(id).and_then(|one| one.plan.as_mut()) else {
            return false;
        };
        plan.stood = Coverage::up_to(start.iter().copied());
        plan.history.iter_mut().for_each(|history| history.phase = Phase::Started);
        self.transport.send_in(
            Lane::Control,
            asker.connection,
            Extension::HistoryStart(asker.id, start),
        );
        true
    }
}
