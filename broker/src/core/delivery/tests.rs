//! Sessions and repair at one broker, which fetches from its own journal and its own earlier records.

use std::collections::BTreeSet;
use std::time::Duration;

use eddy_protocol::frame::{CloseCode, Loss, ProbeReply, Reading, Resume, Source, ToClient};
use eddy_protocol::{
    BatchHeader, Cursor, Frame, Generation, PathStamp, Position, PublisherId, Secret,
    SubscriptionId, Timestamp,
};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::core::ids::ConnectionId;
use crate::core::ids::Fetcher;
use crate::core::testing::{OWN, Subsystems, batch_from, numbers};

const SUBSCRIPTION: SubscriptionId = SubscriptionId(1);
const LATER: Generation = Generation { resumed: Timestamp(0), nonce: 0, attempt: 1 };

#[derive(Debug, PartialEq)]
enum Got {
    Item(u64, Source),
    /// A gap, and the position that the client's cursor moves to.
    Gap(Loss, u64),
}

#[derive(Clone, Copy)]
struct Client {
    connection: ConnectionId,
    record: RecordId,
}

fn secret(number: u8) -> Secret {
    Secret([number; _])
}

fn items(source: Source, numbers: impl IntoIterator<Item = u64>) -> Vec<Got> {
    numbers.into_iter().map(|number| Got::Item(number, source)).collect()
}

impl Subsystems {
    fn subscriber(&mut self, number: u8, filter: &str) -> Client {
        let (connection, record) = self.connect(|all, id| all.open_session(id, &secret(number)));
        self.delivery_mut().subscribe(connection, (record, SUBSCRIPTION), filter).unwrap();
        self.delivery_mut().confirm((record, SUBSCRIPTION));
        Client { connection, record }
    }

    /// Resumes a session from a cursor, and has its `earlier` record hand over to it if that is left.
    fn resume(&mut self, number: u8, filter: &str, cursor: u64, earlier: Client) -> Client {
        let (session, generation) = (secret(number).session(), LATER);
        let (connection, record) =
            self.connect(|all, id| all.reopen_session(id, session, generation));
        let (subscriber, since) = ((record, SUBSCRIPTION), self.context.started);
        self.delivery_mut().restore_subscription(connection, subscriber, filter, since).unwrap();
        let resume = Resume {
            cursors: vec![Cursor { origin: OWN, position: Position(cursor), ended: false }],
            origins: Vec::new(),
            unread_bytes: 0,
            is_from_token: false,
            away: Duration::ZERO,
            session_ttl: Duration::MAX,
            trusts_from: Generation::default(),
        };
        self.delivery_mut().set_cursors(connection, record, &resume).unwrap();
        let (upto, clock) =
            (self.journal.ring().upto(), Reading { run: Position::START, moment: since });
        let reply = ProbeReply { serial: u64::MAX, path: PathStamp::default(), upto, clock };
        self.delivery_mut().probe_answered(OWN, reply, &(upto..upto));
        assert!(self.delivery.begin_claim(record));
        self.delivery_mut().hand_over(earlier.record, OWN, generation);
        self.repair();
        self.delivery_mut().finish_claim(record);
        Client { connection, record }
    }

    /// Starts repairs and passes messages on until none is left. Returns how many fetches there were.
    fn repair(&mut self) -> usize {
        let mut fetches = 0;
        loop {
            self.delivery_mut().start_repairs();
            let Some(unicast) = self.overlay.pop_loopback() else { return fetches };
            match unicast.message {
                Message::Fetch(fetch) => {
                    fetches += 1;
                    self.delivery_mut()
                        .serve_fetch(Fetcher { broker: OWN, is_streamed: false }, &fetch);
                }
                Message::Slice(slice) => self.delivery_mut().receive_slice(OWN, 0, slice),
                Message::Manifest(manifest) => self.delivery_mut().receive_manifest(OWN, &manifest),
                Message::Release(record, release) => {
                    self.delivery_mut().receive_release(record, release)
                }
                other => panic!("{other:?}"),
            }
        }
    }

    fn read(&mut self, client: Client) -> Vec<Got> {
        let mut got = Vec::new();
        while let Some(frame) = self.transmit(client.connection) {
            match frame {
                Frame::ToClient(ToClient::Deliver(sent)) => {
                    got.extend(items(sent.source, numbers(&sent.items)));
                }
                Frame::ToClient(ToClient::Gap { loss, cursor, .. }) => {
                    got.push(Got::Gap(loss, cursor.unwrap().position.0));
                }
                _ => {}
            }
        }
        got
    }

    fn repair_and_read(&mut self, client: Client) -> Vec<Got> {
        let mut got = self.read(client);
        while self.repair() > 0 {
            got.extend(self.read(client));
        }
        got
    }

    fn disconnect(&mut self, client: Client, reason: CloseCode) {
        self.delivery_mut().connection_closed(client.record, reason);
    }

    fn buffered_items(&self) -> usize {
        self.cache.status(&self.context.settings).buffered_items
    }
}

#[test]
fn live_items_wait_behind_a_hole_until_it_is_repaired() {
    let mut broker = Subsystems::new(&[]);
    let client = broker.subscriber(1, "odd = TRUE");
    broker.publish(1..=2);
    broker.miss(3..=6);
    broker.publish(7..=8);
    assert_eq!(broker.read(client), items(Source::Live, [1]));
    let repaired = [Got::Item(3, Source::Journal), Got::Item(5, Source::Journal)];
    let got = broker.repair_and_read(client);
    assert_eq!((&got[..2], &got[2..]), (&repaired[..], &items(Source::Live, [7])[..]));
}

#[test]
fn sessions_with_the_same_hole_share_one_fetch_and_each_gets_its_own_items() {
    let mut broker = Subsystems::new(&[]);
    let (odd, high) = (broker.subscriber(1, "odd = TRUE"), broker.subscriber(2, "n > 2"));
    broker.miss(1..=4);
    assert_eq!(broker.repair(), 1);
    assert_eq!(broker.read(odd), items(Source::Journal, [1, 3]));
    assert_eq!(broker.read(high), items(Source::Journal, [3, 4]));
}

#[test]
fn a_repair_gives_a_subscription_nothing_from_before_it_was_made() {
    let mut broker = Subsystems::new(&[]);
    let (header, early) = crate::core::testing::batch(1..=2);
    broker.journal.append(header, &early, broker.context.now.moment);
    broker.wait(Duration::from_secs(1));
    let client = broker.subscriber(1, "");
    broker.delivery_mut().open_holes(OWN, &(Position(0)..Position(2)));
    broker.miss(3..=4);
    assert_eq!(broker.repair_and_read(client), items(Source::Journal, [3, 4]));
}

#[test]
fn what_the_journal_has_dropped_becomes_a_gap_at_its_place() {
    let mut broker = Subsystems::new(&[("journal.size", "0")]);
    let client = broker.subscriber(1, "");
    broker.publish(1..=1);
    broker.miss(2..=5);
    broker.publish(6..=6);
    let loss = Loss::Overflow { broker: OWN.to_string(), at_most: 4 };
    let expected = [Got::Item(1, Source::Live), Got::Gap(loss, 5), Got::Item(6, Source::Live)];
    assert_eq!(broker.repair_and_read(client), expected);
}

#[test]
fn a_lost_fetch_is_repeated_after_a_pause_that_doubles() {
    let mut broker = Subsystems::new(&[]);
    let client = broker.subscriber(1, "");
    broker.miss(1..=1);
    broker.delivery_mut().start_repairs();
    let mut sent_at = Vec::new();
    for second in 0..10 {
        broker.delivery_mut().review_repairs(false);
        sent_at.extend(broker.overlay.pop_loopback().map(|_| second));
        broker.wait(Duration::from_secs(1));
    }
    assert_eq!(sent_at, [0, 1, 3, 7]);
    broker.delivery_mut().review_repairs(true);
    assert_eq!(broker.repair_and_read(client), items(Source::Journal, [1]));
}

/// The oracle is the list of odd numbers. A gap stands for the numbers up to its cursor.
#[test]
fn under_any_misses_each_item_comes_once_in_order_or_lies_in_a_gap() {
    let mut seeds_with_gaps = 0;
    for seed in 0..200 {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let is_journal_small = seed % 2 == 0;
        let size = if is_journal_small { "1KiB" } else { "1MiB" };
        let mut broker = Subsystems::new(&[("journal.size", size)]);
        let client = broker.subscriber(1, "odd = TRUE");
        let (mut last, mut got) = (0, Vec::new());
        for _ in 0..60 {
            let next = last + 1..=last + random.random_range(1..8);
            match random.random_range(0..10) {
                0 => _ = broker.repair(),
                1 => got.extend(broker.read(client)),
                kind => {
                    last = *next.end();
                    if kind < 5 { broker.miss(next) } else { broker.publish(next) }
                }
            }
        }
        got.extend(broker.repair_and_read(client));
        let mut owed = (1..=last).step_by(2).peekable();
        for event in &got {
            match event {
                Got::Item(number, _) => assert_eq!(owed.next(), Some(*number), "seed {seed}"),
                Got::Gap(_, upto) => while owed.next_if(|number| number <= upto).is_some() {},
            }
        }
        assert_eq!(owed.next(), None, "seed {seed}");
        let has_gaps = got.iter().any(|event| matches!(event, Got::Gap(..)));
        assert!(is_journal_small || !has_gaps, "seed {seed}");
        seeds_with_gaps += u32::from(has_gaps);
    }
    assert!(seeds_with_gaps > 50);
}

#[test]
fn a_resumed_session_gets_what_its_earlier_record_buffered_and_then_releases_it() {
    let mut broker = Subsystems::new(&[("journal.size", "0")]);
    let before = broker.subscriber(1, "odd = TRUE");
    broker.publish(1..=4);
    assert_eq!(broker.read(before), items(Source::Live, [1, 3]));
    broker.disconnect(before, CloseCode::Detached);
    broker.publish(5..=7);

    // The client had got only as far as the first item.
    let after = broker.resume(1, "odd = TRUE", 1, before);
    assert_eq!(broker.repair_and_read(after), items(Source::Buffer, [3, 5, 7]));
    assert_eq!((broker.delivery.sessions.detached(), broker.buffered_items()), (1, 4));
    let cursor = Cursor { origin: OWN, position: Position(7), ended: false };
    broker.delivery_mut().receive_cursors(after.record, &[cursor]);
    broker.repair();
    assert_eq!((broker.delivery.sessions.detached(), broker.buffered_items()), (0, 0));
}

#[test]
fn what_the_buffer_has_pushed_out_comes_from_the_journal() {
    let mut broker = Subsystems::new(&[("cache.items", "4"), ("session.share", "50%")]);
    let before = broker.subscriber(1, "");
    broker.disconnect(before, CloseCode::Detached);
    (1..=5).for_each(|number| broker.publish(number..=number));
    let after = broker.resume(1, "", 0, before);
    let mut expected = items(Source::Journal, 1..=3);
    expected.extend(items(Source::Buffer, 4..=5));
    assert_eq!(broker.repair_and_read(after), expected);
}

#[test]
fn a_session_is_kept_for_as_long_as_the_way_it_ended_calls_for() {
    let cases = [(CloseCode::Goodbye, 0), (CloseCode::Broken, 3), (CloseCode::Detached, 8)];
    for (reason, seconds) in cases {
        let mut broker = Subsystems::new(&[("session.linger", "3s"), ("session.ttl", "8s")]);
        let client = broker.subscriber(1, "");
        broker.publish(1..=3);
        broker.disconnect(client, reason);
        let mut kept_for = 0;
        while broker.subscriptions.local().len() > 0 {
            assert_eq!(broker.buffered_items(), 3);
            broker.wait(Duration::from_secs(1));
            broker.delivery_mut().expire_sessions();
            kept_for += 1;
        }
        assert_eq!((kept_for, broker.buffered_items()), (seconds, 0), "{reason:?}");
    }
}

#[test]
fn beyond_the_limit_the_session_that_would_expire_first_goes() {
    let mut broker = Subsystems::new(&[("limits.detached_sessions", "2")]);
    let reasons = [CloseCode::Detached, CloseCode::Broken, CloseCode::Detached];
    let clients = [1, 2, 3].map(|number| broker.subscriber(number, ""));
    clients.into_iter().zip(reasons).for_each(|(client, reason)| broker.disconnect(client, reason));
    let is_kept = clients.map(|client| broker.delivery.sessions.get(client.record).is_some());
    assert_eq!(is_kept, [true, false, true]);
}

#[test]
fn only_a_later_generation_with_the_secret_may_take_a_session() {
    let mut broker = Subsystems::new(&[]);
    let client = broker.subscriber(1, "");
    let (session, first) = (secret(1).session(), Generation::default());
    let check = |number, generation| {
        broker.delivery.check_return(session, &secret(number), generation).map_err(|no| no.code)
    };
    assert_eq!(check(2, LATER), Err(CloseCode::WrongSecret));
    assert_eq!(check(1, first), Err(CloseCode::Superseded));
    assert_eq!(check(1, LATER), Ok(vec![client.connection]));
}

#[test]
fn items_that_wait_for_a_session_share_frames_and_keep_their_positions_and_subscriptions() {
    let (mut items_sent, mut frames_sent) = (0, 0);
    for seed in 0..50 {
        let (mut random, mut all) = (Xoshiro256PlusPlus::seed_from_u64(seed), Subsystems::new(&[]));
        let (client, other) = (all.subscriber(1, "n % 3 = 0"), SubscriptionId(2));
        all.delivery_mut()
            .subscribe(client.connection, (client.record, other), "n % 5 = 0")
            .unwrap();
        let (mut sequences, mut upto, mut publisher) = ([0; 2], 0, 0);
        let (mut expected, mut got) = (Vec::new(), Vec::new());
        for step in (0..200).rev() {
            // The two publishers' numbers stay close, so their headers often differ in nothing that tells them apart.
            publisher ^= usize::from(random.random_bool(0.2));
            let (first, count) = (sequences[publisher] + 1, random.random_range(1..=4));
            let (header, items) =
                batch_from(PublisherId(publisher as u64), first..=first + count - 1);
            (sequences[publisher], upto) = (header.last, upto + count);
            let header = BatchHeader { upto: Position(upto), ..header };
            for (item, _) in items.iter() {
                let wanting = [(SUBSCRIPTION, 3), (other, 5)]
                    .into_iter()
                    .filter(|(_, every)| item.id.sequence % every == 0);
                expected.extend(
                    wanting.map(|(id, _)| (item.id, header.position(item.id.sequence), id)),
                );
            }
            all.publish_batch(header, &items);
            while (step == 0 || random.random_bool(0.2))
                && let Some(frame) = all.transmit(client.connection)
            {
                let Frame::ToClient(ToClient::Deliver(sent)) = frame else { continue };
                (items_sent, frames_sent) = (items_sent + sent.items.len(), frames_sent + 1);
                for (index, (item, _)) in sent.items.iter().enumerate() {
                    let targets = sent.targets.iter().filter(|target| target.items.contains(index));
                    let ids = BTreeSet::from_iter(targets.map(|target| target.subscription));
                    got.extend(
                        ids.into_iter()
                            .map(|id| (item.id, sent.lot.position(item.id.sequence), id)),
                    );
                }
            }
        }
        assert_eq!(got, expected, "seed {seed}");
        all.delivery_mut().receive_cursors(
            client.record,
            &[Cursor { origin: OWN, position: Position(upto), ended: false }],
        );
        assert_eq!(all.delivery.sessions.get(client.record).unwrap().backlog.bytes(), 0);
    }
    assert!(items_sent > 3 * frames_sent, "{items_sent} items in {frames_sent} frames");
}
