//! Which items journals are sure to have, and which ones stores are meant to keep. Both follow from
//! the plan and from what was published. Items are given by their indices in the record.

use std::time::Duration;

use eddy_protocol::frame::Incomplete;
use foldhash::HashSet;

use super::{Evidence, PlannedStore, RunId, Standpoint, TapLog, gaps};

/// A store may take an item for this much older than it is.
const AGE_SLACK: Duration = Duration::from_millis(100);

/// Long enough for every broker to learn what a holder within its reach has, though a link on the way
/// falls silent.
pub(super) const GOOD_WHILE: Duration = Duration::from_secs(2);

pub(super) struct Holders<'a> {
    pub evidence: &'a Evidence<'a>,
    pub tap: &'a TapLog,
    /// For each run, whether its journal never had to drop an item.
    has_room: Vec<bool>,
    pub stores: Vec<Store<'a>>,
}

pub(super) struct Store<'a> {
    pub planned: &'a PlannedStore,
    pub filter: String,
    /// When each matching item reached a broker from its publisher, in order. A resent item is
    /// listed each time, since it may take room each time.
    pub receipts: Vec<Duration>,
    /// The same for the items that some store took without their places. A store dates those by their
    /// publishers' clocks, so any of them may pass for one of its latest.
    unplaced_receipts: Vec<Duration>,
    /// What its storage had at the end.
    pub contents: HashSet<usize>,
}

impl<'a> Holders<'a> {
    /// `None` if the run had no tap.
    pub fn of(evidence: &'a Evidence<'a>) -> Option<Self> {
        let tap = evidence.tap?;
        let has_room = (0..evidence.runs.len())
            .map(|run| !gaps::journal_may_have_overflowed(evidence, run, Duration::MAX));
        let store = |planned: &'a PlannedStore| {
            let filter = planned.interest.to_string();
            let [receipts, unplaced_receipts] = [false, true].map(|only_unplaced| {
                let matching = evidence.items().filter(|(item, _)| {
                    item.matches(planned.interest)
                        && (!only_unplaced || tap.unplaced.contains(&item.id))
                });
                let sent = matching.flat_map(|(_, intake)| &intake.sent_to);
                let mut receipts = Vec::from_iter(sent.map(|&(_, at)| at));
                receipts.sort_unstable();
                receipts
            });
            let ids = tap.contents.get(&(planned.broker, filter.clone())).into_iter().flatten();
            let contents = ids.filter_map(|&id| evidence.index_of(id)).collect();
            Store { planned, filter, receipts, unplaced_receipts, contents }
        };
        let stores = tap.stores.iter().map(store).collect();
        Some(Self { evidence, tap, has_room: has_room.collect(), stores })
    }

    /// Whether an item was acknowledged, and stayed in its origin's journal until a time.
    pub fn is_in_journal(&self, item: usize, until: Duration) -> bool {
        let intake = &self.evidence.intakes[item];
        intake.accepted.is_some_and(|(run, at)| {
            self.journal_lasts(run, until)
                && !self.tap.was_rolled_back(self.evidence.runs[run].broker, at)
        })
    }

    pub fn journal_lasts(&self, run: RunId, until: Duration) -> bool {
        let own = &self.evidence.runs[run];
        let is_kept = self.evidence.is_durable && self.tap.last_statuses.contains_key(&own.broker);
        self.has_room[run] && (is_kept || own.ended.is_none_or(|ended| ended > until))
    }

    /// Whether every journal has a second copy. The plan then lets one of the two survive.
    pub fn is_copied(&self) -> bool {
        self.evidence.brokers.iter().all(|broker| broker.journal.copies > 1)
    }

    /// The stores whose brokers were running at the end.
    pub fn surviving_stores(&self) -> impl Iterator<Item = &Store<'a>> {
        self.stores
            .iter()
            .filter(|store| self.tap.last_statuses.contains_key(&store.planned.broker))
    }

    /// Whether a range of some origin's positions may have gone from its journal by the end.
    pub fn may_have_lost_items(&self) -> bool {
        let mut receipts = self.evidence.intakes.iter().flat_map(|intake| &intake.sent_to);
        !self.tap.rollbacks.is_empty()
            || receipts
                .any(|&(run, _)| !self.is_copied() && !self.journal_lasts(run, self.tap.ended))
    }

    /// Whether an answer may be incomplete for a reason even in the settled overlay. It may if a store
    /// or a journal has gone for good, or a store has a hole that nobody can fill and admits to a gap.
    pub fn excuses(&self, reason: &Incomplete) -> bool {
        let TapLog { statuses, last_statuses, .. } = self.tap;
        // A manager may have made a copy since the broker's status was last sampled.
        let has_lost_store = statuses.iter().any(|(_, broker, status)| {
            !last_statuses.contains_key(broker)
                && (!status.stores.is_empty() || status.manager.is_some())
        });
        let has_lost_journal = !self.evidence.is_durable
            && !self.is_copied()
            && self
                .evidence
                .intakes
                .iter()
                .filter_map(|intake| intake.accepted)
                .any(|(run, _)| self.evidence.runs[run].ended.is_some());
        let mut stores = last_statuses.values().flat_map(|status| &status.stores);
        matches!(reason, Incomplete::Missing(_))
            && (has_lost_store
                || has_lost_journal
                || self.may_have_lost_items() && stores.any(|store| store.gaps > 0))
    }

    /// Whether a broker that had accepted items was down at the end.
    pub fn lacks_an_origin(&self) -> bool {
        let mut accepted = self.evidence.intakes.iter().filter_map(|intake| intake.accepted);
        accepted
            .any(|(run, _)| !self.tap.last_statuses.contains_key(&self.evidence.runs[run].broker))
    }

    /// Whether an item matches a store, and is sure to be within its limits until a time.
    pub fn fits(&self, store: &Store<'_>, item: usize, until: Duration) -> bool {
        let Some(&(_, received)) = self.evidence.intakes[item].sent_to.first() else {
            return false;
        };
        // An earlier item that was held up on its way may pass for a later one.
        let rivals = || {
            let from = received.saturating_sub(self.evidence.allowed.early_items);
            let before = |time| store.receipts.partition_point(|&at| at < time);
            let misdated = store.unplaced_receipts.partition_point(|&at| at < from);
            (before(until).saturating_sub(before(from)) + misdated) as u64
        };
        self.evidence.record.items[item].matches(store.planned.interest)
            && store.planned.age.is_none_or(|age| until + AGE_SLACK < received + age)
            && store.planned.items.is_none_or(|most| rivals() <= most)
    }

    /// Whether a store that was created at a time is meant to keep an item until another. It need
    /// not have what a restore has undone, nor an earlier item unless a journal within its reach has it.
    pub fn is_meant_to_keep(
        &self,
        (store, created): (&Store<'_>, Duration),
        item: usize,
        until: Duration,
    ) -> bool {
        let intake = &self.evidence.intakes[item];
        let is_in_reach = || {
            let ends =
                |(run, _): (RunId, _)| [store.planned.broker, self.evidence.runs[run].broker];
            let lately = until.saturating_sub(GOOD_WHILE)..until;
            intake.accepted.is_some_and(|by| self.tap.were_joined(ends(by), &lately))
        };
        intake
            .accepted
            .is_some_and(|(run, at)| !self.tap.was_rolled_back(self.evidence.runs[run].broker, at))
            && self.fits(store, item, until)
            && (intake.sent_to[0].1 > created || self.is_in_journal(item, until) && is_in_reach())
    }

    /// The stores that a broker knew of, each with the time by which it had been created. A store is
    /// left out if a restart without a data folder replaced it before `until`.
    pub fn known(&self, standpoint: &Standpoint, until: Duration) -> Vec<(&Store<'a>, Duration)> {
        let runs = self.evidence.runs;
        let known = self.stores.iter().filter_map(|store| {
            let mut own = (0..runs.len()).filter(|&run| runs[run].broker == store.planned.broker);
            let run = own.rfind(|&run| runs[run].started <= until)?;
            let is_advertised = (standpoint.advertised.iter())
                .any(|(id, filter)| Some(*id) == runs[run].id && *filter == store.filter);
            (run == standpoint.run || is_advertised).then(|| (store, self.created(run)))
        });
        known.collect()
    }

    /// When the stores that a run has were created. A data folder has them from its first commit on,
    /// unless it is replaced by a backup from before that.
    fn created(&self, run: RunId) -> Duration {
        let (runs, broker) = (self.evidence.runs, self.evidence.runs[run].broker);
        let has_saved = |&earlier: &RunId| {
            self.evidence.is_durable
                && runs[earlier].broker == broker
                && self.tap.last_commits.contains_key(&earlier)
                && self.tap.rollbacks.iter().all(|(own, _)| *own != broker)
        };
        runs[(0..run).find(has_saved).unwrap_or(run)].started
    }

    /// Whether a broker had accepted an item, or heard that its origin had got that far. Once the
    /// overlay has settled, it is held to every item that has been acknowledged.
    pub fn had_passed(&self, standpoint: &Standpoint, item: usize) -> bool {
        let Some((run, at)) = self.evidence.intakes[item].accepted else { return false };
        let heard = self.evidence.runs[run].id.and_then(|id| standpoint.positions.get(&id));
        let is_heard = self.tap.traffic[item].position.is_some_and(|own| Some(&own) <= heard);
        let is_long_there = at < self.tap.settled
            && self.tap.settled <= standpoint.at
            && self.is_in_journal(item, self.tap.ended);
        at < standpoint.at && (run == standpoint.run || is_heard || is_long_there)
    }

    /// Whether some store has an item at the end.
    pub fn is_stored(&self, item: usize) -> bool {
        self.stores.iter().any(|store| store.contents.contains(&item))
    }
}
