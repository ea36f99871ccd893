//! A request for past items, from its asker and back.
//!
//! At the client's broker: authorise, count, open. Then at every broker that it reaches, a step at a
//! time: search the cache, search the journal, forward, relay, end. The client's broker also plans which
//! stores and journals are asked. A *filter request* wants every match, and is forwarded everywhere at
//! once. A *first request* wants one, and tries a place at a time. If it is to wait, the last place is the
//! `carrying` subsystem.

use std::time::Duration;

use eddy_protocol::frame::{Ask, Incomplete, Order, Paging, Query, Reach, Scope};
use eddy_protocol::{Coverage, RequestId, latest};

use crate::core::Core;
use crate::core::budget::steps_to_copy;
use crate::core::requests::{Asker, History, Plan, Step, Wait};
use crate::core::transport::{Outcome, violation};

/// What any step of a request takes of the budget, apart from the items that it examines or sends.
const STEP_STEPS: usize = 500;

impl Core {
    /// A request from one of this broker's own clients.
    pub(in crate::core) fn ask(
        &mut self,
        asker: Asker,
        Ask { query, paging, history }: Ask,
        wait: Option<Duration>,
    ) -> Outcome {
        if self.requests.is_open(asker) {
            return Err(violation(format!("request {} is open already", asker.id)));
        }
        // Authorise.
        let is_for_latest = latest::split(&query.filter).is_some();
        let paging = Paging {
            order: if is_for_latest { Some(Order::Newest) } else { paging.order },
            ..paging
        };
        let is_first =
            query.first && paging.order.is_none() && paging.after.is_none() && history.is_none();
        let permitted = self.check_wait(wait, is_first).and_then(|()| {
            self.transport.permitted_filter(&self.context, asker.connection, &query.filter)
        });
        let filter = match permitted {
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

        // Open it. The watermark goes ahead of it, so that stores are not behind on this broker's items.
        if !stored.is_empty() && !query.first {
            self.journal_mut().send_watermark(false);
        }
        let needs_order = history.is_some() || paging.after.is_some();
        let paging =
            Paging { order: paging.order.or(needs_order.then_some(Order::Oldest)), ..paging };
        // A client that names a reach wants those caches asked, whatever the routing.
        let takes_no_path = is_first
            && query.reach.is_none()
            && self.context.settings.routing.forwarding().is_some();
        let query = Query {
            filter: filter.text().into(),
            reach: query.reach.or(Some(self.context.settings.cache.request)),
            first: is_first,
            joins_live: query.joins_live && history.is_none(),
            fills: false,
            ..query
        };
        let Self { context, transport, overlay, cache, journal, .. } = self;
        if query.reach == Some(Reach::Summary) {
            cache.summaries_mut().want_here(context, transport, overlay);
        }
        let now = context.now.moment;
        let history = history.map(|ask| History::new(ask, paging, now));
        let plan = (!takes_no_path).then(|| {
            Plan::new(Coverage::up_to(journal.positions(context)), history, is_for_latest)
        });
        let length = wait.or(takes_no_path.then_some(context.settings.request.timeout));
        let wait = length.map(|length| Wait::new(now, length, wait.is_some()));
        self.requests_mut().open(
            asker,
            (query, filter, Scope { paging, ..Scope::default() }),
            plan,
            wait,
        );
        Ok(())
    }

    fn check_wait(&self, wait: Option<Duration>, is_first: bool) -> Result<(), String> {
        match wait {
            Some(_) if !is_first => Err("only a first request can wait".into()),
            Some(wait) => self.context.settings.routing.check_wait(wait),
            None => Ok(()),
        }
    }

    /// Takes steps of the requests that are ready, as far as their budget goes.
    pub(in crate::core) fn answer_requests(&mut self) {
        while !self.context.budgets.requests.is_spent()
            && let Some(id) = self.requests.pop_ready()
        {
            let steps = STEP_STEPS + self.take_step(id);
            self.context.budgets.requests.spend(steps);
        }
    }

    /// Returns the work of sending what the step has found. The cache here answers before the request is
    /// forwarded, so that the brokers further on can be told what the asker has already.
    fn take_step(&mut self, id: RequestId) -> usize {
        let (mut requests, mut work, mut found) = (self.requests_mut(), 0, None);
        match requests.next_step(id) {
            Step::SearchCache => found = requests.search_cache(id),
            Step::SearchJournal => found = requests.search_journal(id),
            Step::SendRest => {
                requests.take_unsent(id).into_iter().for_each(|rest| requests.respond(id, rest))
            }
            Step::Plan => requests.plan(id),
            Step::Redirect => requests.redirect(id),
            Step::Carry => {
                self.carrying_mut().carry(id);
                return 0;
            }
            Step::Forward => requests.forward(id),
            Step::Relay => found = requests.relay(id),
            Step::End(incomplete) => requests.end(id, incomplete),
            Step::Wait => {}
        }
        if let Some(responses) = found {
            work += steps_to_copy(&responses.items);
            requests.respond(id, responses);
        }
        work
    }
}
