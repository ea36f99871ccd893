//! A request for past items, from its asker and back.
//!
//! At the client's broker: authorise, count, plan, open. Then at every broker that it reaches, a step
//! at a time: search the cache, search the journal, forward, relay, end. A *filter request* wants every
//! match, and is forwarded everywhere at once. A *first request* wants one, and tries a place at a time.

use eddy_protocol::RequestId;
use eddy_protocol::frame::{Incomplete, Query};

use crate::core::Core;
use crate::core::requests::{self, Asker, Progress, Step};
use crate::core::transport::{Outcome, violation};

/// The work in one slice, in items examined or sent: about a millisecond.
const ITEMS_PER_SLICE: u64 = 8192;

/// What a step counts as at the least, in items.
const STEP_COST: u64 = 32;

impl Core {
    /// A request from one of this broker's own clients.
    pub(in crate::core) fn ask(&mut self, asker: Asker, query: Query) -> Outcome {
        if self.requests.is_open(asker) {
            return Err(violation(format!("request {} is open already", asker.id)));
        }
        // Authorise.
        let filter =
            match self.transport.permitted_filter(&self.context, asker.connection, &query.filter) {
                Ok(filter) => filter,
                Err(reason) => {
                    self.requests_mut().refuse(asker, Incomplete::Refused(reason));
                    return Ok(());
                }
            };
        // Count it, for `eddy demand` and for the manager.
        self.refresh_tree();
        let stored = self.requests.advertisements().overlapping(&filter);
        self.requests.count_demand(&query.filter, self.context.now.moment);
        self.replicas.count_request(&self.context, &stored, query.first);
        // Plan where it goes.
        let reach = query.reach.or(Some(self.context.settings.cache.request));
        let query = Query { filter: filter.text().into(), reach, fills: false, ..query };
        let plan = requests::for_client(&self.context.settings, &query, stored);
        // Open it.
        self.requests_mut().open(asker, query, filter, plan);
        Ok(())
    }

    /// Takes steps of the requests that are ready, for about a millisecond.
    pub(in crate::core) fn answer_requests(&mut self) {
        let mut work = 0;
        while work < ITEMS_PER_SLICE
            && let Some(id) = self.requests.pop_ready()
        {
            let examined_before = self.cache.examined();
            let items_sent = self.take_step(id);
            work += STEP_COST + items_sent as u64 + (self.cache.examined() - examined_before);
        }
    }

    /// Returns how many items the step sent. The cache here answers before the request is forwarded,
    /// so that the brokers further on can be told what the asker has already.
    fn take_step(&mut self, id: RequestId) -> usize {
        let mut requests = self.requests_mut();
        let progress = match requests.next_step(id) {
            Step::SearchCache => requests.search_cache(id),
            Step::SearchJournal => requests.search_journal(id),
            Step::Forward => Some(Progress::Forward),
            Step::Relay => requests.relay(id),
            Step::End(incomplete) => {
                requests.end(id, incomplete);
                None
            }
            Step::Wait => None,
        };
        match progress {
            Some(Progress::Found(responses)) => {
                let count = responses.items.len();
                requests.respond(id, responses);
                return count;
            }
            Some(Progress::Forward) => requests.forward(id),
            None => {}
        }
        0
    }
}
