//! The client's requests, and the responses that wait for the app to read them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::task::Poll;

use eddy_protocol::frame::{Ending, Incomplete, Query, Request, Responses};
use eddy_protocol::{IdSet, Moment, RequestId, SubscriptionId, Window};

use super::Wake;
use super::buffered_batch::{BatchReader, BufferedBatch};
use super::outbox::Outbox;
use crate::Delivery;

/// The most runs of item ids that a request remembers. A request with more cannot be repeated after
/// a move, since its duplicates could not be dropped.
const MOST_RUNS: usize = 1 << 20;

#[derive(Default)]
struct OpenRequest {
    query: Query,
    /// The ids received so far, for dropping duplicates when the request is repeated after a move.
    received: IdSet,
    count: u64,
    /// The subscription whose history this is, if it is one.
    subscription: Option<SubscriptionId>,
    deadline: Option<Moment>,
    queue: VecDeque<BatchReader>,
    /// The cost of the responses that have been read since credit was last returned.
    credit_due: usize,
    ending: Option<Ending>,
}

#[derive(Default)]
pub(super) struct Requests {
    open: BTreeMap<RequestId, OpenRequest>,
    deadlines: BTreeSet<(Moment, RequestId)>,
    last_id: u64,
}

impl Requests {
    pub fn open(
        &mut self,
        query: Query,
        subscription: Option<SubscriptionId>,
        deadline: Option<Moment>,
        outbox: &mut Outbox,
    ) -> RequestId {
        self.last_id += 1;
        let id = RequestId(self.last_id);
        self.open.insert(
            id,
            OpenRequest { query: query.clone(), subscription, deadline, ..OpenRequest::default() },
        );
        self.deadlines.extend(deadline.map(|deadline| (deadline, id)));
        outbox.wake(Wake::Driver);
        outbox.send_if_welcomed(Request::Ask(id, query));
        id
    }

    /// Repeats the requests that are still open, at a new broker.
    pub fn ask_again(&mut self, outbox: &mut Outbox) {
        let mut too_large = Vec::new();
        for (&id, request) in self.open.iter_mut().filter(|(_, request)| request.ending.is_none()) {
            match request.received.run_count() > MOST_RUNS {
                true => too_large.push(id),
                false => outbox.send(Request::Ask(id, request.query.clone())),
            }
        }
        too_large.into_iter().for_each(|id| self.cut_short(id, Incomplete::ConnectionLost, outbox));
    }

    pub fn subscription_of(&self, id: RequestId) -> Option<SubscriptionId> {
        self.open.get(&id)?.subscription
    }

    pub fn receive(&mut self, id: RequestId, responses: Responses, outbox: &mut Outbox) {
        let Some(request) = self.unended(id) else { return };
        let Responses { source, hops, items } = responses;
        let all = items.selection(|item| {
            let is_new = match request.received.run_count() > MOST_RUNS {
                true => !request.received.contains(item.id),
                false => request.received.insert(item.id),
            };
            request.count += u64::from(is_new);
            is_new && request.query.limit.is_none_or(|limit| request.count <= limit)
        });
        let batch = BufferedBatch { cost: items.cost(), items, source, hops };
        request.queue.push_back(BatchReader::new(Arc::new(batch), all));
        outbox.wake(Wake::Request(id));
    }

    /// Ends a request, unless it has ended already, and says whether it did.
    pub fn end(&mut self, id: RequestId, ending: Ending, outbox: &mut Outbox) -> bool {
        let Some(request) = self.unended(id) else { return false };
        request.ending = Some(ending);
        if let Some(deadline) = request.deadline {
            self.deadlines.remove(&(deadline, id));
        }
        outbox.wake(Wake::Request(id));
        true
    }

    /// Ends a request from this side, and tells the broker.
    fn cut_short(&mut self, id: RequestId, reason: Incomplete, outbox: &mut Outbox) {
        if self.end(id, Ending { incomplete: Some(reason), brokers: 0 }, outbox) {
            outbox.send_if_welcomed(Request::Cancel(id));
        }
    }

    pub fn end_all_but_histories(&mut self, outbox: &mut Outbox) {
        let plain = self.open.iter().filter(|(_, request)| request.subscription.is_none());
        for id in plain.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.cut_short(id, Incomplete::ConnectionLost, outbox);
        }
    }

    pub fn next_deadline(&self) -> Moment {
        self.deadlines.first().map_or(Moment::NEVER, |(deadline, _)| *deadline)
    }

    pub fn time_out(&mut self, now: Moment, outbox: &mut Outbox) {
        while let Some(&(_, id)) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now) {
            self.cut_short(id, Incomplete::TimedOut, outbox);
        }
    }

    pub fn poll_next(
        &mut self,
        id: RequestId,
        outbox: &mut Outbox,
    ) -> Poll<Result<Delivery, Ending>> {
        let Some(request) = self.open.get_mut(&id) else { return Poll::Pending };
        while let Some(reader) = request.queue.front_mut() {
            if let Some(item) = reader.next() {
                return Poll::Ready(Ok(item));
            }
            request.credit_due += request.queue.pop_front().map_or(0, BatchReader::release);
            if Window::new(Request::WINDOW_BYTES).is_worth_returning(request.credit_due) {
                outbox
                    .send_if_welcomed(Request::Credit(id, std::mem::take(&mut request.credit_due)));
            }
        }
        request.ending.clone().map_or(Poll::Pending, |ending| Poll::Ready(Err(ending)))
    }

    pub fn remove(&mut self, id: RequestId, outbox: &mut Outbox) {
        self.cut_short(id, Incomplete::Unknown, outbox);
        self.open.remove(&id);
    }

    fn unended(&mut self, id: RequestId) -> Option<&mut OpenRequest> {
        self.open.get_mut(&id).filter(|request| request.ending.is_none())
    }
}
