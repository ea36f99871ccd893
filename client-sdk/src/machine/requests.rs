//! The client's requests, and the responses that wait for the app to read them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use eddy_protocol::frame::{
    Ask, Capabilities, Ending, Extension, Incomplete, Paging, Query, Request, Responses, SortKey,
};
use eddy_protocol::{IdSet, Moment, ReceiveWindow, RequestId, latest};

use super::Wake;
use super::buffered_batch::{BatchReader, BufferedBatch};
use super::output::{Output, lacks_feature};
use crate::Delivery;

/// The most runs of item ids that an unordered request remembers, which take about 12 MB. A request
/// with more cannot be repeated after a move, since its duplicates could not be dropped.
const MOST_RUNS: usize = 1 << 18;

/// The broker ends a request whose wait is over. If none has done so this much later, the client does.
const WAIT_GRACE: Duration = Duration::from_secs(5);

#[derive(Default)]
struct OpenRequest {
    query: Query,
    /// In an ordered request, `after` is the last item received, so a repeat continues from there.
    paging: Paging,
    /// The ids that an unordered request has received, for dropping duplicates when it is repeated.
    received: IdSet,
    count: u64,
    /// Why an ordered answer lacks items so far, which a repeat could not tell.
    lacking: Option<Incomplete>,
    deadline: Option<Moment>,
    /// If it may be carried: from when it was last asked, until when.
    wait: Option<Range<Moment>>,
    queue: VecDeque<BatchReader>,
    window: ReceiveWindow,
    ending: Option<Ending>,
    /// The brokers that were out of reach when it ended.
    out_of_reach: Vec<String>,
}

impl OpenRequest {
    /// Asks for what it has yet to get, or says how it must end instead.
    fn ask(&self, id: RequestId, output: &mut Output) -> Result<(), Option<Incomplete>> {
        let (mut query, paging) = (output.supported(self.query.clone()), self.paging);
        if paging.order.is_some() {
            query.limit = query.limit.map(|limit| limit.saturating_sub(self.count));
        }
        if query.limit == Some(0) && self.count > 0 {
            return Err(None);
        } else if self.received.run_count() > MOST_RUNS {
            return Err(Some(Incomplete::ConnectionLost));
        }
        if latest::split(&query.filter).is_some() {
            output.check_apps("latest_by").map_err(|reason| Some(Incomplete::Refused(reason)))?;
            // A second answer could have another item for a key that the app has had.
            if self.count > 0 {
                return Err(Some(Incomplete::ConnectionLost));
            }
        }
        check_paging(&paging, output).map_err(|reason| Some(Incomplete::Refused(reason)))?;
        let ask = Box::new(Ask { query, paging, history: None });
        match &self.wait {
            Some(_) if !output.broker_capabilities.contains(Capabilities::CARRYING) => {
                return Err(Some(Incomplete::Refused(lacks_feature("wait"))));
            }
            Some(wait) => output.send(Extension::AskAndWait(id, ask, wait.end.since(wait.start))),
            None if output.lacks_coverage() => output.send(Request::Ask(id, ask.query)),
            None => output.send(Extension::Ask(id, ask)),
        }
        Ok(())
    }
}

/// Fails, with the name of an option, if the client is at a broker that does not have it.
pub(super) fn check_paging(paging: &Paging, output: &Output) -> Result<(), String> {
    let options = [
        paging.after.map(|_| "after"),
        paging.order.map(|_| "order"),
        paging.until.map(|_| "until"),
    ];
    options.into_iter().flatten().try_for_each(|option| output.check_coverage(option))
}

#[derive(Default)]
pub(super) struct Requests {
    /// Boxed, since a map that has been emptied keeps room for eleven.
    open: BTreeMap<RequestId, Box<OpenRequest>>,
    deadlines: BTreeSet<(Moment, RequestId)>,
    last_id: u64,
    /// The names of the brokers that the client's broker cannot reach, as it last gave them.
    pub out_of_reach: Vec<String>,
}

impl Requests {
    pub fn new_id(&mut self) -> RequestId {
        self.last_id += 1;
        RequestId(self.last_id)
    }

    pub fn open(
        &mut self,
        (query, paging): (Query, Paging),
        (deadline, wait): (Option<Moment>, Option<Range<Moment>>),
        output: &mut Output,
    ) -> RequestId {
        let deadline =
            deadline.into_iter().chain(wait.as_ref().map(|wait| wait.end + WAIT_GRACE)).min();
        let id = self.new_id();
        self.open.insert(
            id,
            OpenRequest { query, paging, deadline, wait, ..OpenRequest::default() }.into(),
        );
        self.deadlines.extend(deadline.map(|deadline| (deadline, id)));
        output.wake(Wake::Driver);
        if output.is_welcomed {
            self.ask(id, output);
        }
        id
    }

    fn ask(&mut self, id: RequestId, output: &mut Output) {
        if let Some(Err(incomplete)) = self.unended(id).map(|request| request.ask(id, output)) {
            self.end(id, Ending { incomplete, brokers: 0 }, output);
        }
    }

    /// Repeats the requests that are still open, at a new broker.
    pub fn ask_again(&mut self, now: Moment, output: &mut Output) {
        for request in self.open.values_mut() {
            request.window = ReceiveWindow::default();
            request.wait.iter_mut().for_each(|wait| wait.start = now);
        }
        Vec::from_iter(self.open.keys().copied()).into_iter().for_each(|id| self.ask(id, output));
    }

    pub fn note_lack(&mut self, id: RequestId, reason: Incomplete) {
        if let Some(request) = self.unended(id).filter(|request| request.paging.order.is_some()) {
            request.lacking.get_or_insert(reason);
        }
    }

    pub fn receive(&mut self, id: RequestId, responses: Responses, output: &mut Output) {
        let Some(request) = self.unended(id) else { return };
        let Responses { source, hops, items } = responses;
        let all = items.selection(|item| {
            let is_new = if request.paging.order.is_some() {
                request.paging.after = Some(SortKey::of(item));
                true
            } else if request.received.run_count() > MOST_RUNS {
                !request.received.contains(item.id)
            } else {
                request.received.insert(item.id)
            };
            request.count += u64::from(is_new);
            is_new && request.query.limit.is_none_or(|limit| request.count <= limit)
        });
        let batch = BufferedBatch { cost: items.cost(), items, header: None, source, hops };
        request.queue.push_back(BatchReader::new(Arc::new(batch), all));
        output.wake(Wake::Request(id));
    }

    /// Ends a request, unless it has ended already, and says whether it did.
    pub fn end(&mut self, id: RequestId, mut ending: Ending, output: &mut Output) -> bool {
        let out_of_reach = self.out_of_reach.clone();
        let Some(request) = self.unended(id) else { return false };
        ending.incomplete = ending.incomplete.or(request.lacking.take());
        (request.ending, request.out_of_reach) = (Some(ending), out_of_reach);
        if let Some(deadline) = request.deadline {
            self.deadlines.remove(&(deadline, id));
        }
        output.wake(Wake::Request(id));
        true
    }

    /// Ends a request from this side, and tells the broker.
    fn cut_short(&mut self, id: RequestId, reason: Incomplete, output: &mut Output) {
        if self.end(id, Ending { incomplete: Some(reason), brokers: 0 }, output) {
            output.send_if_welcomed(Request::Cancel(id));
        }
    }

    pub fn end_all(&mut self, output: &mut Output) {
        for id in Vec::from_iter(self.open.keys().copied()) {
            self.cut_short(id, Incomplete::ConnectionLost, output);
        }
    }

    /// The connection is lost. A request that waits for its item is asked again on the next.
    pub fn end_all_but_waiting(&mut self, output: &mut Output) {
        let others =
            self.open.iter().filter(|(_, request)| request.wait.is_none() || request.count > 0);
        for id in Vec::from_iter(others.map(|(&id, _)| id)) {
            self.cut_short(id, Incomplete::ConnectionLost, output);
        }
    }

    pub fn next_deadline(&self) -> Moment {
        self.deadlines.first().map_or(Moment::NEVER, |(deadline, _)| *deadline)
    }

    pub fn time_out(&mut self, now: Moment, output: &mut Output) {
        while let Some(&(_, id)) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now) {
            self.cut_short(id, Incomplete::TimedOut, output);
        }
    }

    pub fn poll_next(
        &mut self,
        id: RequestId,
        output: &mut Output,
    ) -> Poll<Result<Delivery, Ending>> {
        let Some(request) = self.open.get_mut(&id) else { return Poll::Pending };
        while let Some(reader) = request.queue.front_mut() {
            if let Some(item) = reader.next() {
                return Poll::Ready(Ok(item));
            }
            let cost = request.queue.pop_front().map_or(0, BatchReader::release);
            output.return_request_credit(id, &mut request.window, cost);
        }
        request.ending.clone().map_or(Poll::Pending, |ending| Poll::Ready(Err(ending)))
    }

    pub fn out_of_reach_at_end(&self, id: RequestId) -> &[String] {
        self.open.get(&id).map_or(&[], |request| &request.out_of_reach)
    }

    pub fn remove(&mut self, id: RequestId, output: &mut Output) {
        self.cut_short(id, Incomplete::Unknown, output);
        self.open.remove(&id);
    }

    fn unended(&mut self, id: RequestId) -> Option<&mut OpenRequest> {
        self.open.get_mut(&id).map(Box::as_mut).filter(|request| request.ending.is_none())
    }
}
