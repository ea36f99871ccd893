//! A store's jobs, in a lone broker whose commits each test lets through by hand.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use eddy_protocol::frame::{
    FromClient, Hello, Incomplete, Query, Request, Role, StoreChange, StoreSpec, ToClient,
};
use eddy_protocol::status::StoreStatus;
use eddy_protocol::{BatchBuilder, Frame, ItemId, ItemRef, Now, RequestId, Secret};

use crate::Settings;
use crate::core::testing::{batch, numbers};
use crate::core::{Action, Commit, ConnectionId, Core};
use crate::storage::Storage;

const SECRET: Secret = Secret([1; _]);

struct Broker {
    core: Core,
    now: Now,
    storage: Storage,
    /// The commit that the broker has asked for, and that the test has not yet let through.
    commits: VecDeque<Arc<Commit>>,
    client: ConnectionId,
    /// What the client has been sent: items in responses, and every other frame.
    responses: Vec<u64>,
    frames: Vec<Frame>,
}

impl Broker {
    fn new(changes: &[(&str, &str)]) -> Self {
        let (mut settings, now) = (Settings::default(), Now::default());
        for (key, value) in [("name", "own"), ("cache.placement", "none")].iter().chain(changes) {
            settings.set(key, value).unwrap();
        }
        let mut core = Core::new(settings, 0, now);
        let (client, (commits, responses, frames)) =
            (core.accept(now, "client".into()), Default::default());
        let mut broker =
            Self { core, now, storage: Storage::in_memory(), commits, client, responses, frames };
        broker.send(Hello::new(
            Role::Client { secret: SECRET },
            Duration::from_secs(60),
            usize::MAX,
        ));
        broker
    }

    fn with_store(changes: &[(&str, &str)], spec: StoreSpec) -> Self {
        let mut broker = Self::new(changes);
        broker.change(StoreChange::Add(spec));
        broker.commit_all();
        broker
    }

    /// Sends a frame, and does all that can then be done without finishing a commit.
    fn send(&mut self, frame: impl Into<Frame>) {
        self.core.handle_frame(self.now, self.client, frame.into());
        self.run();
    }

    fn change(&mut self, change: StoreChange) {
        self.send(FromClient::ChangeStores(7, change));
    }

    fn publish(&mut self, sequences: std::ops::RangeInclusive<u64>) {
        let (publisher, mut items) =
            (SECRET.session().publisher(Default::default()), BatchBuilder::default());
        batch(sequences).1.iter().for_each(|(item, _)| {
            items.push(&ItemRef { id: ItemId { publisher, ..item.id }, ..item })
        });
        self.send(FromClient::Publish { resent: false, items: items.finish() });
    }

    fn run(&mut self) {
        for _ in 0..20 {
            self.core.handle_timeout(self.now);
            while let Some(action) = self.core.poll_action() {
                match action {
                    Action::Commit(commit) => self.commits.push_back(commit),
                    Action::Search(search) => {
                        self.core.handle_found(
                            self.now,
                            &search,
                            Ok(self.storage.search(&search).unwrap()),
                        );
                    }
                    _ => {}
                }
            }
            while let Some(frame) = self.core.poll_transmit(self.now, self.client) {
                match frame.items() {
                    Some(items) => self.responses.extend(numbers(items)),
                    None => self.frames.push(frame),
                }
            }
        }
    }

    fn wait(&mut self, millis: u64) {
        for _ in 0..millis / 100 {
            self.now = self.now + Duration::from_millis(100);
            self.run();
        }
    }

    fn commit_all(&mut self) {
        while let Some(commit) = self.commits.pop_front() {
            self.core.handle_commit(self.now, Ok(self.storage.commit(&commit).unwrap()));
            self.run();
        }
    }

    fn fail_commit(&mut self) {
        self.commits.pop_front().unwrap();
        self.core.handle_commit(self.now, Err("the disk is full".into()));
        self.run();
    }

    fn ask(&mut self) {
        self.send(Request::Ask(RequestId(1), Query::default()));
    }

    /// The items that the last request has had, and how it has ended, if it has.
    fn answer(&mut self) -> (Vec<u64>, Option<Option<Incomplete>>) {
        self.responses.sort();
        let ending = self.frames.drain(..).find_map(|frame| match frame {
            Frame::Request(Request::End(_, ending)) => Some(ending.incomplete),
            _ => None,
        });
        (std::mem::take(&mut self.responses), ending)
    }

    fn store(&self) -> StoreStatus {
        self.core.status().stores.remove(0)
    }
}

fn spec(filter: &str) -> StoreSpec {
    StoreSpec { filter: filter.into(), ..StoreSpec::default() }
}

#[test]
fn a_new_store_gets_the_past_and_the_live_items_each_once() {
    let mut broker = Broker::new(&[]);
    broker.publish(1..=4);
    broker.change(StoreChange::Add(spec("odd = TRUE")));
    broker.publish(5..=8);
    broker.commit_all();
    broker.publish(9..=9);
    broker.commit_all();
    broker.ask();
    assert_eq!((broker.answer(), broker.store().items), ((vec![1, 3, 5, 7, 9], Some(None)), 5));
}

#[test]
fn a_client_hears_of_its_store_only_once_the_past_is_committed() {
    let (mut broker, done) = (Broker::new(&[]), ToClient::StoresChanged(7, None).into());
    broker.publish(1..=4);
    broker.change(StoreChange::Add(spec("")));
    assert!(!broker.frames.contains(&done));
    broker.commit_all();
    assert!(broker.frames.contains(&done));
    assert_eq!(broker.store().items, 4);
}

#[test]
fn what_was_gone_before_a_store_was_created_is_no_hole() {
    let mut broker = Broker::new(&[("journal.size", "0")]);
    broker.publish(1..=4);
    broker.change(StoreChange::Add(spec("")));
    broker.commit_all();
    broker.publish(5..=6);
    broker.ask();
    broker.commit_all();
    assert_eq!(broker.answer(), (vec![5, 6], Some(None)));
    assert_eq!((broker.store().gaps, broker.core.details().stores[0].holes.len()), (0, 0));
}

#[test]
fn delivery_keeps_a_store_s_items_until_they_are_committed() {
    let mut broker = Broker::with_store(&[], spec(""));
    broker.publish(1..=3);
    assert_eq!(broker.core.status().sessions.queued_batches, 1);
    broker.commit_all();
    assert_eq!(broker.core.status().sessions.queued_batches, 0);
}

#[test]
fn a_search_waits_for_the_commit_of_what_came_before_it() {
    let mut broker = Broker::with_store(&[("journal.size", "0")], spec(""));
    broker.publish(1..=3);
    broker.ask();
    assert_eq!(broker.answer(), (vec![], None));
    broker.commit_all();
    assert_eq!(broker.answer(), (vec![1, 2, 3], Some(None)));
}

#[test]
fn when_that_commit_fails_the_journal_supplies_the_rest_or_the_answer_is_incomplete() {
    for (journal, items, is_complete) in
        [("1MiB", vec![1, 2, 3, 4], true), ("0", vec![1, 2], false)]
    {
        let mut broker = Broker::with_store(&[("journal.size", journal)], spec(""));
        broker.publish(1..=2);
        broker.commit_all();
        broker.publish(3..=4);
        broker.ask();
        broker.fail_commit();
        broker.wait(3000);
        let (answered, ending) = broker.answer();
        assert_eq!((answered, ending.unwrap().is_none()), (items, is_complete));

        broker.commit_all();
        broker.ask();
        assert_eq!(broker.answer(), (vec![1, 2, 3, 4], Some(None)));
    }
}

#[test]
fn raising_a_limit_brings_nothing_back() {
    let mut broker = Broker::with_store(&[], StoreSpec { items: Some(2), ..spec("") });
    broker.publish(1..=5);
    broker.commit_all();
    broker.change(StoreChange::Add(StoreSpec { items: Some(9), ..spec("") }));
    broker.publish(6..=6);
    broker.ask();
    broker.commit_all();
    assert_eq!(broker.answer(), (vec![4, 5, 6], Some(None)));
    let replica = broker.core.stores.iter().next().unwrap().1.replica(&broker.core.context);
    assert_eq!((replica.keeping.items, replica.depth.items), (9, 2));
}

#[test]
fn removing_a_store_ends_its_searches_as_incomplete_and_leaves_nothing_behind() {
    let mut broker = Broker::with_store(&[], spec(""));
    broker.publish(1..=3);
    broker.ask();
    broker.change(StoreChange::Remove(String::new()));
    broker.wait(1000);
    assert!(broker.answer().1.unwrap().is_some());
    let status = broker.core.status();
    assert_eq!(
        (status.subscriptions, status.pending_requests, status.advertisements.len()),
        (0, 0, 0)
    );
    assert_eq!(broker.core.transport.len(), 1);
}
