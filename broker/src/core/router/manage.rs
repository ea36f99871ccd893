//! A cache manager's life (thesis 4.4): report, wait for a turn, fetch what is to come, and only then
//! hand over what is to go. `outlook` makes the choice, `copy` the fetch, and `bequest` the hand-over.

use eddy_placement::Manner;
use eddy_protocol::frame::{Message, News, Stock};
use eddy_protocol::{BrokerId, FilterDigest};
use tracing::warn;

use super::outlook::{Change, Wanted};
use crate::core::Core;
use crate::core::management::{Chair, Move, Order};
use crate::core::stores::Fill;

/// A count of requests that has faded below this is left out of reports.
const LEAST_COUNT: f64 = 0.05;

impl Core {
    pub(super) fn is_manager(&self) -> bool {
        self.settings.manager.algorithm.is_some()
    }

    /// Counts a client's request for the stored filters that it would be sent to.
    pub(super) fn note_demand(&mut self, stores: &[String], is_first: bool) {
        if self.is_manager() {
            for store in stores.iter().take(if is_first { 1 } else { usize::MAX }) {
                self.management.requests.count(&FilterDigest::of(store), self.now.moment);
            }
        }
    }

    pub(super) fn review_management(&mut self) {
        let (now, tree) = (self.now.moment, self.overlay.tree());
        self.management.forget(now, |broker| tree.contains(broker));
        self.management.has_news = true;
        if now >= self.management.next_report {
            self.management.next_report = now + self.settings.manager.interval;
            self.report_stock();
            self.report_demand();
        }
    }

    fn report_stock(&mut self) {
        let staying = self.stores.all.values().filter(|store| store.departure.is_none());
        self.publish_news(News::Stock(Stock {
            interval: self.settings.manager.interval,
            is_moving: self.management.current.is_some(),
            replicas: staying.map(|store| self.replica(store)).collect(),
        }));
    }

    fn report_demand(&mut self) {
        let (now, requests) = (self.now.moment, &self.management.requests);
        let seconds = requests.seconds(now.since(self.started));
        let counts = requests.iter(now).filter(|&(_, count)| count >= LEAST_COUNT);
        let rates = counts.map(|(&filter, count)| (filter, (count / seconds) as f32)).collect();
        match self.settings.manager.algorithm {
            Some(Manner::Myopic) => _ = self.management.demands.insert(self.id, rates),
            _ => self.publish_news(News::Demand(rates)),
        }
    }

    /// Takes this manager's change as far as it can go, and the chair's business if that is here.
    pub(super) fn run_manager(&mut self) {
        self.advance_move();
        self.finish_departures();
        if !std::mem::take(&mut self.management.has_news) {
            return;
        }
        let (now, management) = (self.now.moment, &mut self.management);
        let (settings, patience) = (&self.settings.manager, self.settings.overlay.link_timeout);
        if management.managers().next() != Some(self.id) {
            return management.chair.rest(now + settings.interval);
        }
        if management.is_any_moving() {
            return;
        }
        let managers = Vec::from_iter(management.managers());
        let takes_bids = settings.algorithm == Some(Manner::Cooperative);
        match management.chair.step(now, &managers, takes_bids, [settings.interval, patience]) {
            Some(Order::Call(round)) => self.publish_news(News::Call(round)),
            Some(Order::Turn(round, holder)) => self.post(holder, Message::Turn(round)),
            None => {}
        }
    }

    /// For telling it something.
    pub(super) fn chair(&mut self) -> &mut Chair {
        self.management.has_news = true;
        &mut self.management.chair
    }

    pub(super) fn bid(&mut self, chair: BrokerId, round: u64) {
        let gain = self.best_change().map(|change| change.gain);
        self.post(chair, Message::Bid(round, gain));
    }

    pub(super) fn take_turn(&mut self, chair: BrokerId, round: u64) {
        // While managers disagree on who is the chair, or a turn comes late, it is passed.
        let management = &self.management;
        let is_due = management.managers().next() == Some(chair) && !management.is_any_moving();
        let Some(Change { coming, going, .. }) = is_due.then(|| self.best_change()).flatten()
        else {
            return self.post(chair, Message::Done(round, false));
        };
        let begin = |wanted: &Wanted| Some((self.begin_copy(wanted)?, wanted.source));
        let coming = coming.iter().filter_map(begin).collect();
        self.management.current =
            Some(Move { chair, round, coming, going, is_handing_over: false, has_moved: false });
        self.report_stock();
    }

    pub(super) fn note_setback(&mut self, filter: &str, deed: &str, cause: &str) {
        warn!(filter, "the manager cannot {deed} a copy for now: {cause}");
        self.management.setbacks.note_failure(FilterDigest::of(filter), self.now.moment);
    }

    fn advance_move(&mut self) {
        let Some(mut current) = self.management.current.take() else { return };
        let is_able = self.is_accepting();
        let is_filling =
            |(id, _): &_| self.stores.all.get(id).is_some_and(|s| s.fill != Fill::Done);
        if is_able && !current.is_handing_over && !current.coming.iter().any(is_filling) {
            for &(id, source) in &current.coming {
                current.has_moved |= self.finish_copy(id, source);
            }
            for &id in &current.going {
                if self.slots_taken() > self.settings.manager.capacity as u64 {
                    self.bequeath(id);
                }
            }
            current.is_handing_over = true;
        }
        let departures =
            || current.going.iter().filter_map(|id| self.stores.all.get(id)?.departure);
        if is_able && (!current.is_handing_over || departures().any(|one| !one.is_accepted)) {
            self.management.current = Some(current);
            return;
        }
        let is_gone = |id| !self.stores.all.contains_key(id);
        let has_moved = current.has_moved
            || departures().any(|departure| departure.is_accepted)
            || current.going.iter().any(is_gone);
        self.report_stock();
        self.post(current.chair, Message::Done(current.round, has_moved));
    }
}
