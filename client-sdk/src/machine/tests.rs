//! The machine against a scripted broker, for orders of events that real ones seldom produce.

use std::task::Poll;

use eddy_filter::Filter;
use eddy_protocol::frame::{
    Ask, Capabilities, Ending, Incomplete, Loss, Order, Paging, Query, Responses, Source, Target,
};
use eddy_protocol::{
    Batch, BatchBuilder, BatchHeader, BrokerId, ItemId, ItemRef, Limits, Now, Position,
    PublisherId, Selection, Timestamp,
};

use super::*;
use crate::{Event, Token};

const ORIGIN: BrokerId = BrokerId(7);
const FIRST: SubscriptionId = SubscriptionId(1);
const NOW: Now = Now { moment: Moment(0), wall: Timestamp(1_000_000_000) };

/// Item `n` has the sequence number and the position `n`, and was published at microsecond `n`.
fn batch(numbers: &[u64]) -> Batch {
    let mut items = BatchBuilder::default();
    for &sequence in numbers {
        let (id, attributes) = (ItemId { publisher: PublisherId(1), sequence }, Default::default());
        let published = Timestamp(sequence);
        items.push(&ItemRef { id, published, ttl_millis: 0, attributes, body: b"" });
    }
    items.finish()
}

struct Script(Machine);

impl Script {
    fn new(history_bytes: usize, capabilities: Capabilities) -> Self {
        let options = Options { history_bytes, brokers: vec!["a:1".into()], ..Options::default() };
        let mut script = Self(Machine::new(Secret([1; 32]), options, NOW.moment));
        script.connect(capabilities);
        script
    }

    /// A history that has its start at position 10.
    fn with_history(history_bytes: usize, until: Option<Timestamp>) -> (Self, RequestId) {
        let mut script = Self::new(history_bytes, Capabilities::OWN);
        script.subscribe(Some(Query::default()), until);
        let (request, _) = script.asked();
        script.start(request);
        (script, request)
    }

    fn resumed(token: &str) -> Self {
        let token = serde_json::from_str(token).unwrap();
        let mut script = Self(Machine::resume(token, 0, Options::default(), NOW).0);
        script.connect(Capabilities::OWN);
        script
    }

    fn connect(&mut self, capabilities: Capabilities) {
        self.0.poll_dial(NOW.moment).unwrap();
        self.0.handle_connected(NOW.moment);
        let long = Duration::from_secs(3600);
        let welcome = ToClient::Welcome(Box::new(Welcome {
            version: 1,
            broker: ORIGIN,
            name: "a".into(),
            patience: long,
            window: 1 << 20,
            limits: Limits::default(),
            clock: NOW.moment,
            session_ttl: long,
            stall: long,
            may_publish: Some(String::new()),
        }));
        self.send(AnyFrame::Greeting(Box::new(welcome.into()), capabilities));
        if matches!(self.0.state(), State::Resuming) {
            self.send(ToClient::Resumed);
        }
    }

    fn move_to(&mut self, capabilities: Capabilities) {
        assert!(self.0.move_to("b:1".into(), NOW.moment).is_ready());
        self.connect(capabilities);
    }

    fn subscribe(&mut self, history: Option<Query>, until: Option<Timestamp>) {
        let subscribed = self.0.subscribe(&Filter::everything(), history, until, NOW);
        let Poll::Ready(Ok(id)) = subscribed else { panic!("{subscribed:?}") };
        self.send(ToClient::Subscribed(id));
    }

    fn send(&mut self, frame: impl Into<AnyFrame>) {
        self.0.handle_frame(NOW.moment, frame);
    }

    fn sent(&mut self) -> Vec<AnyFrame> {
        std::iter::from_fn(|| self.0.poll_any_transmit(NOW.moment)).collect()
    }

    fn try_asked(&mut self) -> Option<(RequestId, Ask)> {
        self.sent().into_iter().find_map(|frame| match frame {
            AnyFrame::Extension(Extension::Ask(id, ask)) => Some((id, *ask)),
            _ => None,
        })
    }

    fn asked(&mut self) -> (RequestId, Ask) {
        self.try_asked().unwrap()
    }

    fn start(&mut self, request: RequestId) {
        self.send(Extension::HistoryStart(request, vec![(ORIGIN, Position(10))]));
    }

    fn respond(&mut self, request: RequestId, numbers: &[u64]) {
        let responses = Responses { source: Source::Store, hops: 0, items: batch(numbers) };
        self.send(Request::Respond(request, responses));
    }

    fn end(&mut self, request: RequestId, incomplete: Option<Incomplete>) {
        self.send(Request::End(request, Ending { incomplete, brokers: 1 }));
    }

    fn deliver(&mut self, numbers: &[u64]) {
        let last = numbers[numbers.len() - 1];
        let lot =
            BatchHeader { origin: ORIGIN, upto: Position(last), last, stint: 1, resent: false };
        let targets = vec![Target { subscription: FIRST, items: Selection::first(numbers.len()) }];
        let items = batch(numbers);
        self.send(ToClient::Deliver(Deliveries {
            lot,
            source: Source::Live,
            hops: 0,
            targets,
            items,
        }));
    }

    /// The events that can be read now: each item's number, or `gap`, and `end` after the last.
    fn read(&mut self) -> String {
        let mut words = Vec::new();
        while let Poll::Ready(event) = self.0.poll_event(FIRST) {
            words.push(match &event {
                Some(Event::Item(item)) => item.id().sequence.to_string(),
                Some(Event::Gap(_)) => "gap".into(),
                None => return words.join(" ") + " end",
            });
        }
        words.join(" ")
    }

    fn history_len(&self) -> Poll<usize> {
        self.0.poll_subscribed(FIRST).map(Result::unwrap)
    }

    fn token(&self) -> String {
        serde_json::to_string_pretty(&self.0.token(NOW)).unwrap() + "\n"
    }
}

fn missing() -> Option<Incomplete> {
    Some(Incomplete::Missing("the store at b is out of reach".into()))
}

#[test]
fn live_items_up_to_the_start_and_those_that_the_history_had_are_dropped() {
    let mut script = Script::new(1 << 20, Capabilities::OWN);
    script.subscribe(Some(Query::default()), None);
    let (request, _) = script.asked();
    script.deliver(&[7, 8]);
    script.start(request);
    let cursor = Some(Cursor { origin: ORIGIN, position: Position(9), ended: false });
    script.send(ToClient::Gap { subscriptions: vec![FIRST], loss: Loss::Unknown, cursor });
    script.deliver(&[10, 11, 12, 13]);
    script.respond(request, &[1, 9, 12]);
    assert_eq!(script.history_len(), Poll::Pending);
    script.end(request, None);
    assert_eq!((script.history_len(), &*script.read()), (Poll::Ready(3), "1 9 12 11 13"));
}

#[test]
fn the_gap_comes_before_a_history_that_fits_and_after_one_that_does_not() {
    for (history_bytes, expected) in [(1 << 20, "gap 1 2 3 11"), (1, "1 2 3 gap 11")] {
        let (mut script, request) = Script::with_history(history_bytes, None);
        script.respond(request, &[1, 2]);
        script.deliver(&[11]);
        script.respond(request, &[3]);
        script.end(request, missing());
        assert_eq!(script.read(), expected);
    }
}

#[test]
fn a_stream_gets_credit_only_as_it_is_read_and_that_does_not_count_as_live_reading() {
    let (mut script, request) = Script::with_history(1, None);
    let mut numbers = 100..;
    for _ in 0..40 {
        script.respond(request, &Vec::from_iter(numbers.by_ref().take(500)));
    }
    assert_eq!((script.history_len(), script.sent()), (Poll::Ready(500), vec![]));
    script.read();
    script.0.output.return_credit();
    let sent = script.sent();
    let is_credit = |frame: &AnyFrame| matches!(frame.base(), Frame::Request(Request::Credit(..)));
    assert!(!sent.is_empty() && sent.iter().all(is_credit), "{sent:?}");
}

#[test]
fn live_items_take_none_of_the_window_while_a_history_is_gathered() {
    let (mut script, _) = Script::with_history(1 << 20, None);
    script.deliver(&[11, 12]);
    assert_eq!(script.0.output.unread_bytes(), 0);
}

#[test]
fn a_stream_that_is_cut_continues_once_its_items_have_been_read() {
    let (mut script, request) = Script::with_history(1, None);
    script.respond(request, &[1, 2]);
    script.move_to(Capabilities::OWN);
    let is_backdated = |frame: &AnyFrame| matches!(frame.base(), Frame::FromClient(FromClient::Restore { since, .. }) if since.0 <= -1_000_000_000);
    let sent = script.sent();
    assert!(sent.iter().any(is_backdated), "{sent:?}");
    assert!(
        !sent.iter().any(|frame| matches!(frame, AnyFrame::Extension(Extension::Ask(..)))),
        "{sent:?}"
    );
    assert_eq!(script.read(), "1 2");
    let (_, Ask { paging, history, .. }) = script.asked();
    assert_eq!(paging.after.unwrap().id.sequence, 2);
    assert_eq!(history.unwrap().start.unwrap(), [(ORIGIN, Position(10))]);
}

#[test]
fn at_a_broker_of_the_first_release_a_stream_ends_with_a_gap() {
    let (mut script, request) = Script::with_history(1, None);
    script.respond(request, &[1, 2]);
    script.move_to(Capabilities::NONE);
    script.deliver(&[11]);
    assert_eq!(script.read(), "1 2 gap 11");
}

#[test]
fn at_a_broker_of_the_first_release_a_history_is_sorted_or_cut_short() {
    for (history_bytes, expected) in [(1 << 20, "1 2 3 4 5"), (150, "gap 1 2 4 5")] {
        let mut script = Script::new(history_bytes, Capabilities::NONE);
        script.subscribe(Some(Query::default()), None);
        script.deliver(&[4]);
        script.respond(RequestId(1), &[4, 2, 1, 5]);
        script.respond(RequestId(1), &[3]);
        script.end(RequestId(1), None);
        script.deliver(&[5]);
        assert_eq!(script.read(), expected);
    }
}

#[test]
fn only_a_sessions_sole_subscription_moves_its_cursors_to_the_start() {
    let (alone, _) = Script::with_history(1, None);
    assert_eq!(alone.0.cursors.position(ORIGIN), Position(10));

    let mut script = Script::new(1, Capabilities::OWN);
    script.subscribe(Some(Query::default()), None);
    script.subscribe(None, None);
    let (request, _) = script.asked();
    script.start(request);
    script.end(request, None);
    assert_eq!(script.0.cursors.position(ORIGIN), Position::START);
    let mut resumed = Script::resumed(&script.token());
    resumed.deliver(&[10, 11]);
    assert_eq!(resumed.read(), "11");
}

/// The file must never change: it is what users of that format have stored.
#[test]
fn a_token_in_mid_history_is_written_and_read_as_format_2() {
    const STORED: &str = include_str!("../../../tests/token_v2.json");
    let (mut script, request) = Script::with_history(1, Some(Timestamp(14)));
    script.send(Extension::Lacking(request, missing().unwrap()));
    script.respond(request, &[1, 2, 3]);
    script.deliver(&[11, 12]);
    assert!(script.0.poll_event(FIRST).is_ready());
    assert_eq!(script.token(), STORED);

    let mut script = Script::resumed(STORED);
    assert_eq!(script.read(), "2 3");
    let (request, ask) = script.asked();
    assert_eq!((ask.paging.until, ask.paging.after.unwrap().id.sequence), (Some(Timestamp(14)), 3));
    script.respond(request, &[4, 12]);
    script.end(request, None);
    script.deliver(&[13, 14]);
    assert_eq!(script.read(), "4 12 gap 11 13");

    let mislabelled = STORED.replace("\"version\": 2", "\"version\": 1");
    assert!(serde_json::from_str::<Token>(&mislabelled).is_err());
}

#[test]
fn a_token_with_nothing_new_in_it_is_written_as_format_1() {
    let stored = include_str!("../../../tests/token_v1.json");
    let token: Token = serde_json::from_str(stored).unwrap();
    assert_eq!(serde_json::to_string_pretty(&token).unwrap(), stored.trim_end());

    for (incomplete, version, expected) in [(None, 1, "1 12 11"), (missing(), 2, "gap 1 12 11")] {
        let (mut script, request) = Script::with_history(1 << 20, None);
        script.respond(request, &[1, 12]);
        script.end(request, incomplete);
        script.deliver(&[11, 12]);
        assert!(script.token().contains(&format!("\"version\": {version}")));
        assert_eq!(Script::resumed(&script.token()).read(), expected);
    }
}

#[test]
fn a_stream_ends_after_its_end_time_only_once_the_broker_has_no_more_for_it() {
    let (mut script, request) = Script::with_history(1 << 20, Some(Timestamp(13)));
    script.end(request, None);
    script.0.handle_timeout(NOW.moment);
    assert_eq!(script.read(), "");
    script.send(ToClient::Echo(1));
    assert_eq!(script.read(), "");
    script.deliver(&[12, 13]);
    for (echo, expected) in [(2, "12"), (3, ""), (4, " end")] {
        script.send(ToClient::Echo(echo));
        assert_eq!(script.read(), expected);
    }
}

#[test]
fn an_ordered_request_continues_after_a_move_unless_the_new_broker_has_no_order() {
    let mut script = Script::new(1, Capabilities::OWN);
    let query = Query { limit: Some(5), ..Query::default() };
    let paging = Paging { order: Some(Order::Newest), ..Paging::default() };
    assert!(script.0.request(&Filter::everything(), query, paging, None, None).is_ready());
    let (request, _) = script.asked();
    script.respond(request, &[9, 8]);
    script.move_to(Capabilities::OWN);
    let (_, ask) = script.asked();
    assert_eq!((ask.query.limit, ask.paging.after.unwrap().id.sequence), (Some(3), 8));

    script.move_to(Capabilities::NONE);
    let ending = std::iter::repeat_with(|| script.0.poll_response(request)).nth(2).unwrap();
    assert!(format!("{ending:?}").contains("which has no `after`"), "{ending:?}");
}

#[test]
fn an_ordered_answer_that_lacked_items_before_a_move_ends_as_incomplete() {
    let mut script = Script::new(1, Capabilities::OWN);
    let paging = Paging { order: Some(Order::Oldest), ..Paging::default() };
    assert!(
        script.0.request(&Filter::everything(), Query::default(), paging, None, None).is_ready()
    );
    let (request, _) = script.asked();
    script.send(Extension::Lacking(request, missing().unwrap()));
    script.respond(request, &[1]);
    script.move_to(Capabilities::OWN);
    script.end(request, None);
    assert!(matches!(script.0.poll_response(request), Poll::Ready(Ok(_))));
    let ending = Ending { incomplete: missing(), brokers: 1 };
    assert_eq!(script.0.poll_response(request), Poll::Ready(Err(ending)));
}

#[test]
fn a_request_keeps_the_brokers_that_were_out_of_reach_at_its_end() {
    let mut script = Script::new(1, Capabilities::OWN);
    let (query, paging) = Default::default();
    assert!(script.0.request(&Filter::everything(), query, paging, None, None).is_ready());
    let (request, _) = script.asked();
    script.send(Extension::OutOfReach(vec!["edge".into()]));
    script.end(request, None);
    script.move_to(Capabilities::OWN);
    assert_eq!(script.0.out_of_reach_at_end(request), ["edge"]);
    assert!(script.0.out_of_reach().is_empty());
}

#[test]
fn a_broker_may_delay_acknowledgements_only_until_something_waits_for_one() {
    let waits: [fn(&mut Machine); 3] = [
        |machine| _ = machine.poll_flush(1),
        Machine::leave,
        |machine| while machine.publish(&Item::new(), NOW.wall).is_ready() {},
    ];
    let allows_delay = |frames: &[AnyFrame]| {
        frames.iter().any(|frame| matches!(frame, AnyFrame::Greeting(_, own) if own.contains(Capabilities::DELAYED_ACKS)))
    };
    let hurries = |frames: &[AnyFrame]| {
        frames.iter().filter(|frame| **frame == Extension::AcknowledgeAtOnce.into()).count()
    };
    for wait in waits {
        let options = Options {
            brokers: vec!["a:1".into()],
            allows_delayed_acks: true,
            publish_bytes: 1000,
            ..Options::default()
        };
        let mut script = Script(Machine::new(Secret([1; 32]), options, NOW.moment));
        script.connect(Capabilities::OWN);
        assert!(script.0.publish(&Item::new(), NOW.wall).is_ready());
        let sent = script.sent();
        assert_eq!((allows_delay(&sent), hurries(&sent)), (true, 0));

        (0..2).for_each(|_| wait(&mut script.0));
        assert_eq!(hurries(&script.sent()), 1);

        script
            .0
            .handle_closed(NOW.moment - Duration::from_secs(60), Close::new(CloseCode::Broken, ""));
        script.connect(Capabilities::OWN);
        assert!(!allows_delay(&script.sent()));
    }
}
