//! What a request does next, and passing its responses back under the asker's credit.

use eddy_protocol::RequestId;
use eddy_protocol::frame::{Extension, Incomplete, Request, Responses, Source};

use super::RequestsMut;
use super::local::Stage;
use super::merge::Merged;
use super::request::BranchId;
use super::request::PendingRequest;
use crate::core::cache::Passing;
use crate::core::transport::Lane;
use eddy_protocol::Batch;

/// What a request can do now.
pub enum Step {
    SearchCache,
    SearchJournal,
    /// Choose the stores and journals to ask next.
    Plan,
    /// Ask a neighbour's cache.
    Redirect,
    Forward,
    Relay,
    /// Have it carried from contact to contact.
    Carry,
    /// Send more of a batch that has been cut to fit the asker's link.
    SendRest,
    End(Option<Incomplete>),
    /// It needs credit, room in its asker's queue, or an answer from a branch.
    Wait,
}

impl PendingRequest {
    /// Leaves out what matches only a wider filter that was asked in this one's place.
    fn keep_matches(&mut self, items: Batch) -> Batch {
        let Some(word) = &self.widened_for else { return items };
        let matches = items.retain(|item| self.filter.matches(item.attributes));
        if self.query.first && matches.len() < items.len() {
            let reason = format!(
                "a broker on the way runs an earlier release, which has no `{word}`; in place of `first`, ask for the newest with a limit of 1"
            );
            self.mark_incomplete(Incomplete::Missing(reason));
        }
        matches
    }
}

impl RequestsMut<'_> {
    pub fn next_step(&mut self, id: RequestId) -> Step {
        let (settings, now) = (&self.context.settings, self.context.now.moment);
        let Some(request) = self.requests.pending.get_mut(id) else { return Step::Wait };
        if request.unsent.is_some() {
            return self.when_there_is_room(id, Step::SendRest);
        }
        if request.remaining == 0 {
            // The asker has all that it wanted, whatever went wrong elsewhere. But what was missed could
            // have come first in an ordered answer.
            if request.merge.is_none() {
                request.ending.incomplete = None;
            }
            return Step::End(None);
        }
        if let Some(reason) = request.sent_keys.as_ref().and_then(|keys| keys.overflow()) {
            return Step::End(Some(reason));
        }
        let has_too_many_ids = request.sent.run_count() > settings.request.remembered_runs
            || request.ending.incomplete == Some(Incomplete::TooManyIds);
        if has_too_many_ids && request.merge.is_none() && !request.query.fills {
            return match request.plan {
                Some(_) => self.restart_in_order(id),
                None => Step::End(Some(Incomplete::TooManyIds)),
            };
        }
        if matches!(request.stage, Stage::Relaying) {
            if request.redirect.is_some() {
                return Step::Redirect;
            }
            // A first request and a backfill try one place at a time, and a first request's stores go first.
            let is_idle = request.branches.is_empty() && request.inbox.is_empty();
            let is_stepwise = request.query.first || request.query.fills;
            let has_turn = !is_stepwise && !request.takes_turns()
                || is_idle && request.is_planned()
                || request.is_turn_overdue(now);
            if !request.strategies.is_empty() && has_turn {
                return Step::Forward;
            }
            if (is_idle || !is_stepwise)
                && request.plan.as_ref().is_some_and(|plan| plan.is_due(now))
            {
                return Step::Plan;
            }
            if request.merge.as_ref().is_some_and(|merge| merge.is_starved(None)) {
                request.begin_pass(settings);
            } else if !request.can_relay() {
                let has_asked_all = is_idle && request.is_planned();
                return match &request.wait {
                    Some(wait) if wait.is_due(has_asked_all) => Step::Carry,
                    None if has_asked_all => Step::End(None),
                    _ => Step::Wait,
                };
            }
        }
        let step = match request.stage {
            Stage::SearchingCache { .. } => Step::SearchCache,
            Stage::SearchingJournal(_) => Step::SearchJournal,
            Stage::Relaying => Step::Relay,
        };
        self.when_there_is_room(id, step)
    }

    /// A step that may send responses waits for the asker's credit, and for room in its queue.
    fn when_there_is_room(&mut self, id: RequestId, step: Step) -> Step {
        let request = self.requests.pending.get_mut(id).filter(|request| request.window.is_open());
        let Some(request) = request else { return Step::Wait };
        request.last_progress = self.context.now.moment;
        let asker = request.asker.connection;
        if !self.transport.has_room(asker, Lane::Answers) {
            self.requests.pending.park(id, asker);
            return Step::Wait;
        }
        self.requests.pending.wake(id);
        step
    }

    /// Takes the next batch that a branch has sent, less the items that the asker has already.
    pub fn relay(&mut self, id: RequestId) -> Option<Responses> {
        let request = self.requests.pending.get_mut(id)?;
        let Merged { from, responses, mut duplicates, finished } = match &mut request.merge {
            Some(merge) => merge.take()?,
            None => {
                let (branch, responses) = request.inbox.pop_front()?;
                let finished = vec![(branch, responses.items.cost())];
                Merged { from: Some(branch), responses, duplicates: Vec::new(), finished }
            }
        };
        let Responses { source, hops, items: received } = responses;
        let received = request.keep_matches(received);
        let in_range = received.retain(|item| {
            request.is_in_time_range(item)
                && request.sent_keys.as_mut().is_none_or(|keys| keys.is_first(item))
        });
        let items = in_range.retain(|item| request.admit(item.id));
        if request.remaining > 0 {
            duplicates.extend(std::iter::repeat_n(hops, in_range.len() - items.len()));
        }
        let is_backfill = request.query.fills;
        finished.into_iter().for_each(|(branch, cost)| self.return_credit(id, branch, cost));

        let is_from_own_store = from.is_some_and(|branch| self.transport.is_consumer(branch.0));
        if !is_backfill {
            self.requests.duplicates_dropped += duplicates.len() as u64;
        }
        if !is_backfill && source != Source::Journal {
            let tally = &mut self.requests.tally;
            tally.responses += if is_from_own_store { received.len() as u64 } else { 0 };
            tally.dropped += duplicates.len() as u64;
            tally.dropped_hops += duplicates.into_iter().map(u64::from).sum::<u64>();
        }
        // What goes into a store, or comes from this very broker, is not worth a cached copy.
        let responses = Responses { source, hops, items };
        if let Some(branch) = from.filter(|_| !is_backfill && !is_from_own_store) {
            self.offer_to_cache(id, branch, &responses);
        }
        Some(responses)
    }

    /// Lets the cache policy choose among responses that are passed on, and sends its notes ahead of them.
    fn offer_to_cache(&mut self, id: RequestId, from: BranchId, responses: &Responses) {
        // What was found before a retraction may have its items.
        let is_current = |request: &&mut PendingRequest| {
            !self.journal.retractions().has_learnt_since(request.opened)
        };
        let Some(request) = self.requests.pending.get_mut(id).filter(is_current) else { return };
        let (asker, mut notes) =
            (request.asker, request.branch_notes.get(&from).copied().unwrap_or_default());
        let passing = Passing {
            items: &responses.items,
            is_local: asker.is_local,
            hops: responses.hops,
            first: request.query.first.then_some(&request.query.filter),
            request_notes: request.notes,
            notes: &mut notes,
        };
        self.cache.offer_responses(self.context, self.overlay, passing);
        if !asker.is_local && std::mem::replace(&mut request.sent_notes, notes) != notes {
            self.transport.send_in(
                Lane::Answers,
                asker.connection,
                Extension::ResponseNotes(asker.id, notes),
            );
        }
    }

    pub(super) fn return_credit(&mut self, id: RequestId, branch: BranchId, cost: usize) {
        let open = self.requests.pending.get_mut(id).and_then(|one| one.branches.get_mut(&branch));
        let Some(window) = open else { return };
        window.pass_on(cost, self.transport.window_memory());
        if let Some(credit) = window.take_credit() {
            self.transport.send(branch.0, Request::Credit(branch.1, credit));
        }
    }

    pub fn take_unsent(&mut self, id: RequestId) -> Option<Responses> {
        self.requests.pending.get_mut(id)?.unsent.take()
    }

    /// Sends a frame of responses to a request's asker, unless there are none, and keeps what does not fit.
    pub fn respond(&mut self, id: RequestId, mut responses: Responses) {
        if let Some(kept) = self.context.deadlines.in_time(&responses.items, self.context.now.wall)
        {
            responses.items = responses.items.select(&kept);
        }
        if let Some(request) = self.requests.pending.get_mut(id)
            && !responses.items.is_empty()
        {
            let rest =
                responses.items.split_off(self.transport.frame_bytes(request.asker.connection));
            request.unsent = rest.map(|items| Responses { items, ..responses });
            responses.hops = responses.hops.saturating_add(u16::from(!request.asker.is_local));
            request.window.spend(responses.items.cost());
            let frame = Request::Respond(request.asker.id, responses);
            self.transport.send_in(Lane::Answers, request.asker.connection, frame);
        }
    }
}
