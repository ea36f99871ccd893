//! One subscription: its history, and the live events that wait behind that.

use eddy_filter::Filter;
use eddy_protocol::frame::{Ending, Incomplete, Request, Responses};
use eddy_protocol::{Batch, BrokerId, Cursor, Moment, Position, SubscriptionId, Timestamp, latest};

use super::Wake;
use super::buffered_batch::BatchReader;
use super::history::History;
use super::latest_keys::LatestKeys;
use super::output::Output;
use super::queue::{Queue, Queued};
use crate::token::SavedSubscription;
use crate::{Delivery, Event, Gap};

#[derive(Clone, PartialEq)]
pub(super) enum Stage {
    Unconfirmed,
    Live,
    Rejected(String),
}

pub(super) struct Inbox {
    pub id: SubscriptionId,
    pub filter: Filter,
    /// The time from which it is owed items: when it was made, or earlier if it has a history.
    pub owed_since: Moment,
    pub stage: Stage,
    pub history: Option<Box<History>>,
    /// Items that were published at this time or later are left out.
    pub until: Option<Timestamp>,
    /// If it yields only the latest item of each key.
    pub keys: Option<Box<LatestKeys>>,
    pub live: Queue,
    /// How many live batches it has queued.
    pub arrivals: u64,
    /// Whether the app has asked for an event since the last `drop_unread`.
    pub is_read: bool,
    /// When `drop_unread` first found its items unread while the app waited on another subscription.
    pub unread_since: Option<Moment>,
    /// Whether the app found no live event when it last asked for one.
    pub is_starved: bool,
    /// Whether the app has been given the reason for the client's end.
    pub has_ended: bool,
}

impl Inbox {
    pub fn new(id: SubscriptionId, filter: Filter, owed_since: Moment) -> Self {
        Self {
            id,
            filter,
            owed_since,
            stage: Stage::Unconfirmed,
            history: None,
            until: None,
            keys: None,
            live: Queue::default(),
            arrivals: 0,
            is_read: false,
            unread_since: None,
            is_starved: false,
            has_ended: false,
        }
    }

    /// Once the app may have the subscription, how many items of its history were gathered.
    pub fn history_len(&self) -> Option<usize> {
        self.history.as_ref().map_or(Some(0), |history| history.len())
    }

    pub fn is_in_history(&self) -> bool {
        self.history.as_ref().is_some_and(|history| !history.is_read())
    }

    pub fn deliver(&mut self, mut reader: BatchReader, output: &mut Output) {
        if let Some(until) = self.until {
            reader.keep_before(until);
        }
        if let Some(history) = &mut self.history {
            reader.keep_after(|origin| history.start_of(origin));
            // The app cannot read yet, so items that counted against the window could hold up its
            // other subscriptions for as long as the gathering takes.
            if !reader.is_finished() && history.gather(reader.batch_bytes(), reader.left()) {
                reader = reader.without_cost();
            }
        }
        if reader.is_finished() {
            return;
        }
        if self.live.is_empty() {
            output.wake(Wake::Subscription(self.id));
        }
        self.live.0.push_back(Queued::Batch(reader));
        self.arrivals += 1;
        self.check_history_size(output);
    }

    /// Queues a gap that ends at `cursor`, unless the history answers for that range.
    pub fn report_gap(&mut self, gap: Gap, cursor: Option<Cursor>, output: &mut Output) {
        let start_of = |origin| self.history.as_ref()?.start_of(origin);
        if cursor.is_none_or(|end| end.ended || Some(end.position) > start_of(end.origin)) {
            self.live.push_gap(gap);
            output.wake(Wake::Subscription(self.id));
        }
    }

    /// Takes the history's start, and drops the live items that have come from before it.
    pub fn set_start(&mut self, start: &[(BrokerId, Position)], output: &mut Output) {
        let Some(history) = &mut self.history else { return };
        let Some(since) = history.set_start(start) else { return };
        self.owed_since = self.owed_since.min(since);
        for queued in &mut self.live.0 {
            if let Queued::Batch(reader) = queued {
                reader.keep_after(|origin| history.start_of(origin));
            }
        }
        self.check_history_size(output);
    }

    pub fn receive_history(&mut self, responses: Responses, output: &mut Output) {
        let Some(history) = &mut self.history else { return };
        history.receive(responses, output);
        if history.len().is_some() {
            output.wake(Wake::Subscription(self.id));
        }
        self.check_history_size(output);
    }

    pub fn receive_end(&mut self, ending: Ending, output: &mut Output) {
        self.history.iter_mut().for_each(|history| _ = history.take_request());
        self.end_history(ending.incomplete, output);
    }

    fn check_history_size(&mut self, output: &mut Output) {
        if let Some(Err(reason)) = self.history.as_mut().map(|one| one.check_size(self.id, output))
        {
            self.end_history(Some(reason), output);
        }
    }

    /// Lets live events follow the history, and cancels its request if that is open.
    pub fn end_history(&mut self, incomplete: Option<Incomplete>, output: &mut Output) {
        self.cancel_request(output);
        if let Some(history) = self.history.as_mut().filter(|history| !history.has_ended()) {
            history.end(incomplete, (&mut self.live, self.until), output);
            output.wake(Wake::Subscription(self.id));
        }
    }

    pub fn cancel_request(&mut self, output: &mut Output) {
        if let Some(request) = self.history.as_mut().and_then(|history| history.take_request()) {
            output.send_if_welcomed(Request::Cancel(request));
        }
    }

    #[inline]
    pub fn next_event(&mut self, output: &mut Output) -> Option<Event> {
        loop {
            match (self.next_arrival(output), &mut self.keys) {
                (Some(Event::Item(item)), Some(keys)) => {
                    if keys.is_latest(&item) {
                        return Some(Event::Item(item));
                    }
                }
                (event, _) => return event,
            }
        }
    }

    #[inline]
    fn next_arrival(&mut self, output: &mut Output) -> Option<Event> {
        self.is_read = true;
        if let Some(history) = self.history.as_mut().filter(|history| !history.is_read()) {
            // A stream can take hours. Until it has ended the broker is to see a stalled reader, and
            // so buffer live items for it instead of holding their publishers back.
            if history.has_ended() {
                output.note_read();
            }
            return history.next(output);
        }
        let event = self.live.next(is_new_to(&self.history), |cost| output.credit(cost));
        self.is_starved = event.is_none();
        if event.is_some() {
            output.note_read();
        }
        event
    }

    pub fn save(&self, now: Moment, cursor: impl Fn(BrokerId) -> Position) -> SavedSubscription {
        let (mut unread, history) = (Vec::new(), self.history.as_deref());
        let saved_history = history.and_then(|history| history.save(&mut unread, cursor));
        self.live.copy_into(&mut unread, is_new_to(&self.history));
        SavedSubscription {
            id: self.id,
            filter: self.filter.clone(),
            age: now.since(self.owed_since),
            history_ids: history.map(History::ids).unwrap_or_default(),
            history: saved_history,
            until: self.until,
            keys: self.keys.as_ref().map(|keys| keys.save()),
            versions: Vec::new(),
            unread,
        }
    }

    pub fn restore(saved: SavedSubscription, saved_at: Moment, output: &mut Output) -> Self {
        let SavedSubscription {
            id, filter, age, history_ids, history, until, keys, unread, ..
        } = saved;
        let asked = keys.as_ref().and_then(|keys| latest::filter(&filter, &keys.name).ok());
        let owed_since = saved_at - age;
        let history = (history.is_some() || !history_ids.is_empty()).then(|| {
            Box::new(History::restore(
                asked.as_ref().unwrap_or(&filter).text(),
                owed_since,
                history_ids,
                history,
            ))
        });
        let may_come_in_history = history.as_ref().is_some_and(|history| !history.has_ended());
        let live = unread.into_iter().map(|event| match event {
            Event::Item(item) => {
                let cost = item.encoded.len();
                output.charge(cost);
                match may_come_in_history.then(|| Batch::parse(item.encoded.clone())).flatten() {
                    Some(one) => {
                        Queued::Batch(BatchReader::whole(one, item.source, item.hops, cost))
                    }
                    None => Queued::Item(item, cost),
                }
            }
            Event::Gap(gap) => Queued::Gap(gap),
        });
        let live = Queue(live.collect());
        let keys = keys.map(LatestKeys::restore);
        Self { stage: Stage::Live, history, until, keys, live, ..Self::new(id, filter, owed_since) }
    }
}

#[inline]
fn is_new_to(history: &Option<Box<History>>) -> impl Fn(&Delivery) -> bool {
    move |item| history.as_ref().is_none_or(|history| !history.has_had(item))
}
