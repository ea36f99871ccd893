//! Which stores and journals a client's request asks, and whether its answer is complete.
//!
//! The plan goes in rounds. The first asks the nearest store of each stored filter that overlaps the
//! request's. Each holder that is asked says what it has before it sends any items. Later rounds ask
//! journals and farther stores for the rest, and the answer is incomplete if a known store is meant to
//! keep any of what is left after that.

mod history;
mod rounds;
mod stores;

use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Ending, Holding, Incomplete};
use eddy_protocol::{BrokerId, Coverage, Moment};

pub use self::history::History;
use super::merge::InputId;
use super::request::BranchId;

/// The wait before stores that were behind, or that failed, are asked again.
const PAUSE: Duration = Duration::from_millis(50);

pub struct Plan {
    /// How far this broker knew each origin's items to go, at the call.
    stood: Coverage,
    /// For each origin, the positions up to the last that a store which answered has evicted or waived. Items
    /// exist that far, even if this broker has not heard of them.
    evicted: Coverage,
    history: Option<History>,
    /// Whether the request wants only the latest item of each key.
    is_for_latest: bool,
    visits: Vec<Visit>,
    state: State,
    retries: u32,
    /// Why the answer is incomplete, as of the last round.
    missing: Option<Incomplete>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// A round is due at this time, once every visit has said what it has.
    Due(Moment),
    /// A history waits for its start to be fixed.
    Starting,
    Settled,
}

/// One holder's part in the answer.
struct Visit {
    broker: BrokerId,
    /// The store's filter. A journal has none.
    store: Option<String>,
    /// The stored filters that this visit answers for: a store's own, or those of the stores that a journal
    /// stands in for.
    serves: Vec<Filter>,
    within: Option<Coverage>,
    input: InputId,
    reply: Reply,
    has_responded: bool,
    /// Whether the holder may be asked again, since it may have caught up.
    is_stale: bool,
}

enum Reply {
    Awaited,
    Held(Box<Holding>),
    /// A store that gives no coverage is behind a broker of the first release. It is taken to have all.
    Trusted,
    Failed(Incomplete),
}

impl Visit {
    /// Whether this holder was asked for every item that matches both the request and a stored filter, and
    /// has not failed.
    fn serves(&self, request: &Filter, stored: &Filter) -> bool {
        !matches!(self.reply, Reply::Failed(_))
            && self.serves.iter().any(|own| own.covers(request) || own.covers(stored))
    }

    /// The coverage of its answer.
    fn answered(&self) -> Coverage {
        let Reply::Held(holding) = &self.reply else { return Coverage::default() };
        let held = &holding.held;
        let Some(within) = &self.within else { return held.clone() };
        let mut answered = held.clone().intersection(within);
        if !within.unplaced.is_empty() {
            answered.unplaced.clone_from(&held.unplaced);
        }
        answered
    }
}

impl Plan {
    pub fn new(stood: Coverage, history: Option<History>, is_for_latest: bool) -> Self {
        let (state, evicted) = (State::Due(Moment::LONG_AGO), Coverage::default());
        Self {
            stood,
            evicted,
            history,
            is_for_latest,
            visits: Vec::new(),
            state,
            retries: 0,
            missing: None,
        }
    }

    /// How far each origin's items are known to go.
    fn extent(&self) -> Coverage {
        self.stood.clone().union(&self.evicted)
    }

    /// Whether the answer takes from journals whatever no store has of its whole filter. One for last values does so only
    /// if it has no such store, which would know better what is superseded.
    fn reads_journals(&self, is_stored: bool) -> bool {
        if self.is_for_latest { !is_stored } else { self.history.is_some() }
    }

    /// Forgets every visit.
    pub fn restart(&mut self) {
        *self = Self::new(std::mem::take(&mut self.stood), None, self.is_for_latest);
    }

    pub fn is_settled(&self) -> bool {
        self.state == State::Settled
    }

    pub fn is_due(&self, now: Moment) -> bool {
        matches!(self.state, State::Due(at) if at <= now)
            && !self.visits.iter().any(|visit| matches!(visit.reply, Reply::Awaited))
    }

    /// Whether it waits for a pause to end or for probes. No response will wake it then, so the tick must.
    pub fn is_paused(&self) -> bool {
        !matches!(self.state, State::Settled | State::Due(Moment::LONG_AGO))
    }

    pub fn wake(&mut self) {
        if self.state == State::Starting {
            self.state = State::Due(Moment::LONG_AGO);
        }
    }

    fn visit_mut(&mut self, input: InputId) -> Option<&mut Visit> {
        self.visits
            .iter_mut()
            .rfind(|visit| visit.input == input && !matches!(visit.reply, Reply::Failed(_)))
    }

    pub fn branch_responded(&mut self, input: InputId) {
        self.wake();
        let Some(visit) = self.visit_mut(input) else { return };
        visit.has_responded = true;
        if matches!(visit.reply, Reply::Awaited) {
            visit.reply = Reply::Trusted;
        }
    }

    /// A holder says what it has. If it has said so before, it has since evicted items that it had yet to
    /// send, so only what it had both times counts. `has_begun` is for this broker's own journal, which has
    /// no branch: it says whether the client has been sent any items yet.
    pub fn note_holding(&mut self, input: InputId, mut holding: Holding, has_begun: bool) {
        // This broker hears late of items that do not pass it. A small store may have evicted some of
        // those already, and its newer items alone must not pass for a complete answer. Only the first
        // replies count, or a store that goes on evicting would keep the request from ever ending.
        if self.history.is_none() && self.retries == 0 {
            self.evicted.add(&Coverage::up_to(holding.excused.ends()));
        }
        let Some(visit) = self.visit_mut(input) else { return };
        let mut is_overtaken = false;
        if let Reply::Held(before) = &visit.reply {
            holding.held = holding.held.intersection(&before.held);
            is_overtaken = visit.has_responded || has_begun;
        }
        visit.reply = Reply::Held(Box::new(holding));
        self.history.iter_mut().for_each(|history| history.is_overtaken |= is_overtaken);
        self.state = State::Due(Moment::LONG_AGO);
    }

    /// Returns whether the branch was one of the plan's.
    pub fn branch_ended(&mut self, branch: BranchId, ending: &Ending) -> bool {
        self.wake();
        let Some(visit) = self.visit_mut(Some(branch)) else { return false };
        let was_cut = visit.has_responded && ending.incomplete.is_some();
        match (&ending.incomplete, &visit.reply) {
            (Some(reason), _) => visit.reply = Reply::Failed(reason.clone()),
            (None, Reply::Awaited) => visit.reply = Reply::Trusted,
            (None, _) => return true,
        }
        // A long history may be cut any number of times, as long as it gets on in between.
        if was_cut && self.history.is_some() {
            self.retries = 0;
        }
        self.state = State::Due(Moment::LONG_AGO);
        true
    }

    /// Why the answer is incomplete. `of_caches` is why their part of it is, if it is.
    pub fn conclude(self, of_caches: Option<Incomplete>) -> Option<Incomplete> {
        // Caches add nothing that a history is owed, if a store has its whole filter.
        let needs_caches = !self.history.is_some_and(|history| history.is_stored)
            || of_caches == Some(Incomplete::TooMuchHistory);
        self.missing.or(of_caches.filter(|_| needs_caches))
    }
}
