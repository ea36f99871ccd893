//! A subscription's history: the past items that it yields before the live ones.
//!
//! The broker names a *start*, which is a position of each origin. It sends the items up to there in
//! order, as the answer to a request, and later ones as live items. A broker of the first release has
//! no start and no order, so its whole answer is gathered and then sorted.

use std::collections::BTreeMap;

use eddy_protocol::frame::{
    Ask, Extension, HistoryAsk, Incomplete, Order, Paging, Query, Request, Responses, SortKey,
    Source,
};
use eddy_protocol::{
    BrokerId, IdRun, Moment, Now, Position, ReceiveWindow, RequestId, SubscriptionId, Timestamp,
    latest,
};

use super::buffered_batch::BatchReader;
use super::latest_ids::LatestIds;
use super::output::Output;
use super::queue::{Queue, Queued};
use super::{Options, Wake};
use crate::token::{SavedBatch, SavedHistory};
use crate::{Delivery, Event, Gap};

const LONGEST_GATHERING: std::time::Duration = std::time::Duration::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    /// The app waits for the subscription, so items are taken in as fast as they come.
    Gathering,
    /// The history has outgrown its buffer. More of it comes as the app reads.
    Streaming,
    /// All of it has arrived, or no more will.
    #[default]
    Ended,
}

#[derive(Default)]
pub(super) struct History {
    query: Query,
    phase: Phase,
    /// The request that is open on this connection.
    request: Option<RequestId>,
    window: ReceiveWindow,
    /// Whether the answer comes from a broker of the first release.
    needs_sorting: bool,
    start: Option<BTreeMap<BrokerId, Position>>,
    /// The key of the last item that has arrived, after which a new request continues.
    last: Option<SortKey>,
    /// Why items before that one may be missing, which a new request could not tell.
    lacking: Option<Incomplete>,
    /// The ids that have arrived. An item from a cache may lie beyond the start, and a resent one
    /// may lie on both sides, so either can come again as a live item.
    ids: LatestIds,
    unread: Queue,
    /// How many items were gathered.
    len: usize,
    /// The size of what was gathered, with the live items that came meanwhile.
    gathered_bytes: usize,
    sort_bytes: usize,
    gather_bytes: usize,
    /// Whether the app has asked for long histories to be streamed, and when the first items came.
    streams_early: bool,
    first_arrival: Option<Moment>,
    /// The time from which the subscription is owed items, once it has a start.
    owed_since: Moment,
}

impl History {
    pub fn new(query: Query, options: &Options, output: &Output, now: Now) -> Self {
        Self {
            needs_sorting: output.lacks_coverage(),
            phase: Phase::Gathering,
            sort_bytes: options.history_bytes,
            streams_early: options.streamed_history_bytes < usize::MAX,
            gather_bytes: options.history_bytes.min(options.streamed_history_bytes),
            owed_since: now.moment - now.wall.since(query.since.unwrap_or_default()),
            query,
            ..Self::default()
        }
    }

    pub fn request(&self) -> Option<RequestId> {
        self.request
    }

    /// How many items were gathered, once the app may have the subscription.
    pub fn len(&self) -> Option<usize> {
        (self.phase != Phase::Gathering).then_some(self.len)
    }

    pub fn awaits_start(&self) -> bool {
        self.start.is_none() && !self.has_ended()
    }

    pub fn has_ended(&self) -> bool {
        self.phase == Phase::Ended
    }

    /// Whether the app has read all of it.
    #[inline]
    pub fn is_read(&self) -> bool {
        self.has_ended() && self.unread.is_empty()
    }

    /// The position up to which an origin's items belong to the history, and not to the live stream.
    pub fn start_of(&self, origin: BrokerId) -> Option<Position> {
        self.start.as_ref()?.get(&origin).copied()
    }

    /// Whether a live item is one that the history has had.
    #[inline]
    pub fn has_had(&self, item: &Delivery) -> bool {
        self.ids.contains(item.id())
    }

    /// Whether to make a request. A stream that was cut waits until the app has read what it has,
    /// since each new request would add a window of items to that.
    pub fn wants_request(&self) -> bool {
        let has_room = self.phase == Phase::Gathering || self.unread.is_empty();
        self.request.is_none() && !self.has_ended() && has_room
    }

    /// Makes the request, or returns why the history must end instead.
    pub fn ask(
        &mut self,
        (subscription, until): (SubscriptionId, Option<Timestamp>),
        id: RequestId,
        now: Moment,
        output: &mut Output,
    ) -> Result<(), Incomplete> {
        let is_for_latest = self.is_for_latest();
        if is_for_latest {
            output.check_apps("latest_by").map_err(Incomplete::Refused)?;
        }
        if output.lacks_coverage() {
            if self.phase == Phase::Streaming {
                let reason = "it runs an earlier release, which cannot continue a history";
                return Err(Incomplete::Refused(reason.into()));
            }
            (self.needs_sorting, self.request) = (true, Some(id));
            output.send(Request::Ask(
                id,
                Query { joins_live: true, ..output.supported(self.query.clone()) },
            ));
            return Ok(());
        }
        if std::mem::take(&mut self.needs_sorting) {
            (self.unread, self.ids, self.last, self.len) = Default::default();
        }
        // A request from the beginning gives a verdict on the whole.
        self.lacking.take_if(|_| self.last.is_none());
        self.request = Some(id);
        let order = Some(if is_for_latest { Order::Newest } else { Order::Oldest });
        let paging = Paging { order, until, after: self.last };
        let since = self.query.since.map(|_| now.since(self.owed_since));
        let history = Some(HistoryAsk { subscription, start: self.start_list(), since });
        let query = output.supported(self.query.clone());
        output.send(Extension::Ask(id, Box::new(Ask { query, paging, history })));
        Ok(())
    }

    /// Whether it has only the latest item of each key. The subscription then drops repeats by key, and needs no ids.
    fn is_for_latest(&self) -> bool {
        latest::split(&self.query.filter).is_some()
    }

    fn start_list(&self) -> Option<Vec<(BrokerId, Position)>> {
        self.start.clone().map(Vec::from_iter)
    }

    /// Forgets the request, which has ended or whose connection has.
    pub fn take_request(&mut self) -> Option<RequestId> {
        self.window = ReceiveWindow::default();
        self.request.take()
    }

    /// Takes the start, unless it has one. Returns the time from which the subscription is then owed
    /// items.
    pub fn set_start(&mut self, start: &[(BrokerId, Position)]) -> Option<Moment> {
        self.start.is_none().then(|| {
            self.start = Some(start.iter().copied().collect());
            self.owed_since
        })
    }

    pub fn note_lack(&mut self, reason: &Incomplete) {
        self.lacking.get_or_insert_with(|| reason.clone());
    }

    pub fn receive(&mut self, Responses { source, hops, items }: Responses, output: &mut Output) {
        if items.is_empty() {
            return self.return_credit(items.cost(), output);
        }
        let mut cost = items.cost();
        // On a thin link the buffer could take minutes to fill.
        let arriving_for =
            output.heard_at.since(*self.first_arrival.get_or_insert(output.heard_at));
        if self.streams_early && arriving_for >= LONGEST_GATHERING {
            self.gather_bytes = self.gather_bytes.min(self.gathered_bytes);
        }
        if self.is_for_latest() {
            self.last = items.last().as_ref().map(SortKey::of);
        } else if !self.needs_sorting {
            for (item, _) in items.iter() {
                self.ids.insert(item.id);
                self.last = Some(SortKey::of(&item));
            }
        }
        if self.phase == Phase::Gathering {
            self.len += items.len();
            self.gather(items.bytes().len(), items.len());
            self.return_credit(std::mem::take(&mut cost), output);
        }
        self.unread.0.push_back(Queued::Batch(BatchReader::whole(items, source, hops, cost)));
    }

    /// Counts items toward the buffer, if the history is being gathered and has room left.
    pub fn gather(&mut self, bytes: usize, items: usize) -> bool {
        let has_room = self.phase == Phase::Gathering && !self.is_full();
        if has_room {
            // Sorting takes a `Delivery` for each item. Otherwise only the batch has an overhead.
            self.gathered_bytes += bytes
                + match self.needs_sorting {
                    true => items * size_of::<Delivery>(),
                    false => 2 * size_of::<Queued>(),
                };
        }
        has_room
    }

    fn is_full(&self) -> bool {
        self.gathered_bytes >= if self.needs_sorting { self.sort_bytes } else { self.gather_bytes }
    }

    /// Stops gathering if the buffer is full. A history that needs sorting cannot go on then.
    pub fn check_size(
        &mut self,
        id: SubscriptionId,
        output: &mut Output,
    ) -> Result<(), Incomplete> {
        if self.phase == Phase::Gathering && self.is_full() {
            if self.needs_sorting {
                return Err(Incomplete::TooMuchHistory);
            } else if self.start.is_some() {
                self.phase = Phase::Streaming;
                output.wake(Wake::Subscription(id));
            }
        }
        Ok(())
    }

    /// Ends the history. One that needs sorting takes in the live items that have come meanwhile.
    pub fn end(
        &mut self,
        incomplete: Option<Incomplete>,
        (live, until): (&mut Queue, Option<Timestamp>),
        output: &mut Output,
    ) {
        let gap =
            incomplete.or(self.lacking.take()).map(|reason| Queued::Gap(Gap::History(reason)));
        if self.needs_sorting {
            self.sort(live, until);
            output.credit(live.discard());
        }
        match std::mem::replace(&mut self.phase, Phase::Ended) {
            Phase::Gathering => gap.into_iter().for_each(|gap| self.unread.0.push_front(gap)),
            _ => self.unread.0.extend(gap),
        }
    }

    /// Queues the gaps, and then each item once, oldest first.
    fn sort(&mut self, live: &Queue, until: Option<Timestamp>) {
        let mut events = Vec::new();
        let is_in_time = |item: &Delivery| until.is_none_or(|until| item.item().published < until);
        std::mem::take(&mut self.unread).copy_into(&mut events, is_in_time);
        live.copy_into(&mut events, is_in_time);
        let key = |event: &Event| match event {
            Event::Item(held) => Some((SortKey::of(&held.item()), held.source != Source::Live)),
            Event::Gap(_) => None,
        };
        events.sort_by_cached_key(key);
        events.dedup_by(
            |a, b| matches!((a, b), (Event::Item(a), Event::Item(b)) if a.id() == b.id()),
        );
        self.len = 0;
        for event in events {
            self.unread.0.push_back(match event {
                Event::Item(item) => {
                    self.len += 1;
                    self.ids.insert(item.id());
                    Queued::Item(item, 0)
                }
                Event::Gap(gap) => Queued::Gap(gap),
            });
        }
    }

    pub fn next(&mut self, output: &mut Output) -> Option<Event> {
        let mut released = 0;
        let event = self.unread.next(|_| true, |cost| released += cost);
        self.return_credit(released, output);
        event
    }

    fn return_credit(&mut self, cost: usize, output: &mut Output) {
        if let Some(id) = self.request.filter(|_| cost > 0) {
            output.return_request_credit(id, &mut self.window, cost);
        }
    }

    pub fn ids(&self) -> Vec<IdRun> {
        self.ids.runs()
    }

    /// What a token needs beside the [ids](Self::ids), if anything. A history that has ended adds its
    /// unread events to `unread`, and needs its start only where the session's `cursor` is behind it.
    pub fn save(
        &self,
        unread: &mut Vec<Event>,
        cursor: impl Fn(BrokerId) -> Position,
    ) -> Option<SavedHistory> {
        let mut saved = SavedHistory {
            reach: self.query.reach,
            since: self.query.since,
            start: self.start_list().unwrap_or_default(),
            last: self.last,
            lacking: self.lacking.clone(),
            has_ended: self.has_ended(),
            unread: Vec::new(),
        };
        if self.has_ended() {
            self.unread.copy_into(unread, |_| true);
            saved.start.retain(|&(origin, position)| cursor(origin) < position);
            return (!saved.start.is_empty()).then_some(saved);
        }
        saved.unread = self.unread.readers().map(BatchReader::save).collect();
        Some(saved)
    }

    pub fn restore(
        filter: &str,
        owed_since: Moment,
        ids: Vec<IdRun>,
        saved: Option<SavedHistory>,
    ) -> Self {
        let ended = Self { ids: ids.into_iter().collect(), owed_since, ..Self::default() };
        let Some(SavedHistory { reach, since, start, last, lacking, has_ended, unread }) = saved
        else {
            return ended;
        };
        let queued = |SavedBatch { source, hops, items }| {
            Queued::Batch(BatchReader::whole(items, source, hops, 0))
        };
        Self {
            query: Query { filter: filter.into(), reach, since, ..Query::default() },
            phase: if has_ended { Phase::Ended } else { Phase::Streaming },
            start: Some(start.into_iter().collect()),
            last,
            lacking,
            unread: Queue(unread.into_iter().map(queued).collect()),
            ..ended
        }
    }
}
