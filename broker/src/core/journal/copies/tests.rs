//! An origin's gate and a neighbour's copies, each with the other end played by hand.

use std::time::Duration;

use eddy_protocol::frame::{
    AnyFrame, Capabilities, CopyList, CopyPart, Entry, Extension, Hello, Role,
};
use eddy_protocol::{BrokerId, Moment, Position, RecordId};

use crate::core::events::Event;
use crate::core::ids::ConnectionId;
use crate::core::journal::Submission;
use crate::core::journal::gate::Passed;
use crate::core::testing::{OWN, Subsystems, batch, numbers};

const PUBLISHER: ConnectionId = ConnectionId(0);

fn link(own: &mut Subsystems, peer: u64) -> ConnectionId {
    let link = own.transport.accept(own.context.now.moment, "peer".into());
    let hello = Hello::new(Role::Unknown, Duration::MAX, usize::MAX);
    own.transport.apply_hello(link, &hello, own.context.now.moment, Duration::MAX);
    own.transport.set_capabilities(link, Capabilities::OWN);
    own.overlay.add_link(&mut own.context, &mut own.transport, link, BrokerId(peer), "peer".into());
    own.journal_mut().send_copy_lists(link);
    link
}

fn origin(settings: &[(&str, &str)]) -> (Subsystems, [ConnectionId; 2]) {
    let mut own = Subsystems::new(&[&[("journal.copies", "2")], settings].concat());
    let links = [2, 3].map(|peer| link(&mut own, peer));
    own.journal_mut().begin_announcement();
    own.journal_mut().finish_announcement();
    own.journal_mut().receive_copied(links[0], Position::START);
    (own, links)
}

fn submit(own: &mut Subsystems, number: u64) {
    let (first, last, items) = (number, number, batch(number..=number).1);
    let submission = Submission {
        publisher: PUBLISHER,
        first_on_connection: 1,
        first,
        last,
        resent: false,
        items,
    };
    assert!(own.journal.submit(&own.context, submission).is_none());
    own.journal_mut().send_copies();
}

/// The items in the parts that have been sent on a link.
fn sent(own: &mut Subsystems, link: ConnectionId) -> Vec<u64> {
    own.journal_mut().send_copies();
    let frames = std::iter::from_fn(|| own.transport.poll_transmit(link, Moment(0)));
    let entries = frames.flat_map(|frame| match frame {
        AnyFrame::Extension(Extension::CopyPart(part)) => part.entries,
        _ => Vec::new(),
    });
    entries.flat_map(|entry| numbers(&entry.items)).collect()
}

/// What comes out of the gate when a neighbour answers: sequence numbers, negative if refused.
fn answer(own: &mut Subsystems, link: ConnectionId, upto: u64) -> Vec<i64> {
    own.journal_mut().receive_copied(link, Position(upto));
    let outcome = |event| match event {
        Event::Accepted(batch) => {
            own.journal.append(batch.header, &batch.items, Moment(0));
            Some(batch.header.last as i64)
        }
        Event::Refused { upto, .. } => Some(-(upto as i64)),
        _ => None,
    };
    own.context.events.drain(..).filter_map(outcome).collect()
}

#[test]
fn a_neighbour_that_takes_over_gets_all_that_it_lacks_before_anything_more_is_accepted() {
    let (mut own, [first, second]) = origin(&[]);
    (1..=4).for_each(|number| submit(&mut own, number));
    assert_eq!((sent(&mut own, first), sent(&mut own, second)), (vec![1, 2, 3, 4], vec![]));
    assert_eq!(answer(&mut own, second, 4), [0; 0]);
    assert_eq!(answer(&mut own, first, 3), [1, 2, 3]);

    own.journal.connection_closed(first);
    submit(&mut own, 5);
    // The first neighbour may have told a session of item 4, so a repair finds it.
    let repaired = own.journal.read(Position(2), Moment::LONG_AGO);
    assert_eq!(Vec::from_iter(repaired.flat_map(|(.., items)| numbers(&items))), [3, 4]);
    assert_eq!(answer(&mut own, second, 1), [0; 0]);
    assert_eq!(sent(&mut own, second), [2, 3, 4]);
    assert_eq!(answer(&mut own, second, 4), [4]);
    assert_eq!(sent(&mut own, second), [5]);
}

#[test]
fn a_refusal_waits_behind_the_publishers_earlier_batches() {
    let (mut own, [link, _]) = origin(&[]);
    submit(&mut own, 1);
    own.journal_mut().pass(Passed::Refused {
        publisher: PUBLISHER,
        upto: 2,
        reason: String::new(),
    });
    assert_eq!(answer(&mut own, link, 0), [0; 0]);
    assert_eq!(answer(&mut own, link, 1), [1, -2]);
}

#[test]
fn a_slow_neighbour_holds_publishers_back_and_those_that_leave_take_their_batches_along() {
    let (mut own, [link, _]) = origin(&[("flow.queue", "1KiB")]);
    (1..=100).for_each(|number| submit(&mut own, number));
    let window = sent(&mut own, link).len() as u64;
    assert!((2..10).contains(&window) && own.journal.holds_back(PUBLISHER));
    own.journal.connection_closed(PUBLISHER);
    assert_eq!(answer(&mut own, link, window).len() as u64, window);
    assert_eq!(sent(&mut own, link), [0; 0]);
}

#[test]
fn copies_keep_the_newest_items_within_their_limits_and_go_once_another_neighbour_has_all() {
    let mut own = Subsystems::new(&[("journal.size", "10KiB")]);
    let list = |origin, revision, whole_at| {
        let (run, upto, neighbours) = (Position::START, Position::START, vec![(OWN, RecordId(7))]);
        CopyList { origin, run, revision, upto, neighbours, whole_at }
    };
    for origin in (2..10).map(BrokerId) {
        let link = link(&mut own, origin.0);
        own.journal.origins.insert_if_new(origin, Moment(0));
        own.journal_mut().receive_copy_list(link, list(origin, 1, None));
        for number in 1..=100 {
            let ((header, items), age) = (batch(number..=number), Duration::ZERO);
            let entries = vec![Entry { lot: header, age, items }];
            let part = CopyPart { range: Position(number - 1)..Position(number), entries };
            own.journal_mut().receive_copy_part(link, part).unwrap();
        }
        let most = (origin.0 as usize - 1).min(4) * (10 << 10);
        assert!((most * 9 / 10..=most).contains(&own.journal.copies.bytes()));
        assert!(own.journal.copies.holdings().all(|stated| stated.held.of(origin).is_empty()));
        own.journal.connection_closed(link);
    }
    assert_eq!(own.journal.copies.holdings().count(), 8);
    for (origin, held) in
        own.journal.copies.holdings().flat_map(|one| Vec::from_iter(one.held.ranges()))
    {
        let batches = own
            .journal
            .copies
            .get(origin, RecordId(7))
            .unwrap()
            .read(Position::START, Moment::LONG_AGO);
        assert!(batches.flat_map(|(.., items)| numbers(items)).eq(held.start.0 + 1..=100));
        assert!(held.end.since(held.start) > 10);
    }

    own.journal_mut().receive_copy_list(ConnectionId(0), list(BrokerId(2), 2, Some(BrokerId(99))));
    assert!(own.journal.copies.origins().eq((3..10).map(BrokerId)));
}
