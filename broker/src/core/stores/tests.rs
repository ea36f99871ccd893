//! A store's four jobs, on a storage in memory whose commits each test lets through by hand.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use eddy_protocol::frame::{Loss, Query, Reach, StoreChange, StoreSpec, ToClient};
use eddy_protocol::{BrokerId, Frame, RequestId, Secret};

use super::*;
use crate::core::actions::Action;
use crate::core::delivery::{Update, hand_to};
use crate::core::disk::Commit;
use crate::core::events::{Event, RoundWaiter};
use crate::core::requests::{self, Asker, Progress, Step};
use crate::core::testing::{Subsystems, numbers};
use crate::storage::Storage;

struct Broker {
    parts: Subsystems,
    storage: Storage,
    /// The commit that the broker has asked for, and that the test has not yet let through.
    commits: VecDeque<Arc<Commit>>,
    client: ConnectionId,
    /// What the client has been sent: items in responses, and every other frame.
    responses: Vec<u64>,
    frames: Vec<Frame>,
}

impl Broker {
    fn new() -> Self {
        let mut parts = Subsystems::new(&[]);
        let (client, _) = parts.connect(|all, id| all.open_session(id, &Secret([1; _])));
        parts.transmit(client);
        let (commits, responses, frames) = Default::default();
        Self { parts, storage: Storage::in_memory(), commits, client, responses, frames }
    }

    /// A broker whose store has been backfilled and committed.
    fn with_store(spec: StoreSpec) -> (Self, StoreId) {
        let mut broker = Self::new();
        let id = broker.parts.stores_mut().add(spec).unwrap();
        broker.commit_all();
        (broker, id)
    }

    /// Does all that can be done without finishing a commit.
    fn run(&mut self) {
        for _ in 0..20 {
            let parts = &mut self.parts;
            parts.overlay.refresh(&mut parts.context, &mut parts.transport);
            parts.subscriptions.finish_round(&mut parts.context, &mut parts.transport);
            self.pass_events();
            self.answer_requests();
            self.run_stores();
            while let Some(frame) = self.parts.transmit(self.client) {
                match frame.items() {
                    Some(items) => self.responses.extend(numbers(items)),
                    None => self.frames.push(frame),
                }
            }
        }
    }

    fn pass_events(&mut self) {
        let parts = &mut self.parts;
        while let Some(event) = parts.context.events.pop_front() {
            match event {
                Event::TreeChanged { .. } => parts.requests.update_advertisements(&parts.overlay),
                Event::RoundAcknowledged(RoundWaiter::Subscriber(one)) => {
                    parts.delivery_mut().confirm(one)
                }
                Event::Committed(store, written) => parts.stores_mut().committed(store, written),
                Event::CommitFailed => parts.stores_mut().commit_failed(),
                _ => {}
            }
        }
    }

    fn answer_requests(&mut self) {
        while let Some(id) = self.parts.requests.pop_ready() {
            let mut requests = self.parts.requests_mut();
            let progress = match requests.next_step(id) {
                Step::SearchCache => requests.search_cache(id),
                Step::SearchJournal => requests.search_journal(id),
                Step::Relay => requests.relay(id),
                Step::Forward => Some(Progress::Forward),
                Step::End(incomplete) => {
                    requests.end(id, incomplete);
                    continue;
                }
                Step::Wait => continue,
            };
            match progress {
                Some(Progress::Found(responses)) => requests.respond(id, responses),
                Some(Progress::Forward) => requests.forward(id),
                None => {}
            }
        }
    }

    fn run_stores(&mut self) {
        let (now, parts) = (self.parts.context.now.moment, &mut self.parts);
        for id in parts.stores.ids() {
            let queue = parts.stores.all[&id].queue();
            while let Some(queued) = parts.transmit(queue) {
                match queued {
                    Frame::ToClient(next) => {
                        hand_to(parts.stores.consumer(queue).unwrap(), next, now)
                    }
                    Frame::Request(next) => parts.stores_mut().receive_request(queue, next),
                    other => panic!("{other:?}"),
                }
            }
            parts.stores_mut().run(id);
        }
        parts.stores_mut().advertise();
        if parts.journal_mut().prepare_commit(|_| true) {
            let writes = parts.stores.take_writes(&parts.context);
            parts.journal_mut().begin_commit(writes, None);
        }
        while let Some(action) = parts.context.storage_actions.pop_front() {
            match action.into_base().unwrap() {
                Action::Commit(commit) => self.commits.push_back(commit),
                Action::Search(step) => {
                    parts
                        .stores_mut()
                        .finish_search_step(&step, Ok(self.storage.search(&step).unwrap()));
                }
                other => panic!("{other:?}"),
            }
        }
    }

    fn commit_all(&mut self) {
        self.run();
        while let Some(commit) = self.commits.pop_front() {
            self.parts.journal_mut().finish_commit(Ok(self.storage.commit(&commit).unwrap()));
            self.run();
        }
    }

    fn ask(&mut self, store: &str) {
        let query = Query { reach: Some(Reach::Subscribed), ..Query::default() };
        let (asker, strategies) =
            (Asker::local(self.client, RequestId(1)), [requests::to_nearest_store(store.into())]);
        self.parts.requests_mut().open(asker, query, Filter::everything(), strategies.into());
        self.run();
    }

    /// All that the store of a filter has, in its order.
    fn contents(&mut self, store: &str) -> Vec<u64> {
        self.ask(store);
        self.commit_all();
        std::mem::take(&mut self.responses)
    }

    fn has_answer_ended(&self) -> bool {
        self.frames.iter().any(|frame| matches!(frame, Frame::Request(Request::End(..))))
    }

    fn store(&mut self, id: StoreId) -> &mut Store {
        self.parts.stores.all.get_mut(&id).unwrap()
    }
}

fn spec(filter: &str) -> StoreSpec {
    StoreSpec { filter: filter.into(), ..StoreSpec::default() }
}

#[test]
fn a_new_store_keeps_the_past_before_the_live_items_and_each_once() {
    let mut broker = Broker::new();
    broker.parts.publish(1..=4);
    broker.parts.stores_mut().add(spec("odd = TRUE")).unwrap();
    broker.parts.publish(5..=8);
    broker.commit_all();
    broker.parts.publish(9..=9);
    assert_eq!(broker.contents("odd = TRUE"), [1, 3, 5, 7, 9]);
}

#[test]
fn a_client_hears_of_its_store_only_once_the_backfill_is_committed() {
    let mut broker = Broker::new();
    broker.parts.publish(1..=4);
    broker.parts.stores_mut().change(broker.client, 7, StoreChange::Add(spec("")));
    broker.run();
    assert_eq!(broker.frames, []);
    broker.commit_all();
    assert_eq!(broker.frames, [ToClient::StoresChanged(7, None).into()]);
    let (_, store) = broker.parts.stores.iter().next().unwrap();
    assert_eq!(store.status(&broker.parts.context.settings).items, 4);
}

#[test]
fn delivery_keeps_a_store_s_items_until_they_are_committed() {
    let (mut broker, _) = Broker::with_store(spec(""));
    let unacknowledged =
        |parts: &Subsystems| parts.delivery.status(&parts.transport).queued_batches;
    broker.parts.publish(1..=3);
    broker.run();
    assert_eq!(unacknowledged(&broker.parts), 1);
    broker.commit_all();
    assert_eq!(unacknowledged(&broker.parts), 0);
}

#[test]
fn a_search_waits_for_the_commit_of_what_came_before_it() {
    let (mut broker, _) = Broker::with_store(spec(""));
    broker.parts.publish(1..=3);
    broker.ask("");
    assert_eq!((&broker.responses[..], broker.has_answer_ended()), (&[][..], false));
    broker.commit_all();
    assert_eq!((&broker.responses[..], broker.has_answer_ended()), (&[1, 2, 3][..], true));
}

#[test]
fn when_that_commit_fails_the_search_reads_the_unwritten_items_too() {
    let (mut broker, _) = Broker::with_store(spec(""));
    broker.parts.publish(1..=2);
    broker.commit_all();
    broker.parts.publish(3..=4);
    broker.ask("");
    broker.commits.clear();
    broker.parts.journal_mut().finish_commit(Err("the disk is full".into()));
    broker.run();
    broker.responses.sort();
    assert_eq!((&broker.responses[..], broker.has_answer_ended()), (&[1, 2, 3, 4][..], true));

    broker.parts.wait(Duration::from_secs(1));
    broker.commit_all();
    broker.responses.clear();
    assert_eq!(broker.contents(""), [1, 2, 3, 4]);
}

#[test]
fn a_gap_cancels_a_migration_and_a_backfill_finds_the_lost_items() {
    let (mut broker, id) = Broker::with_store(spec(""));
    broker.parts.publish(1..=1);
    broker.commit_all();
    let (last_read, is_accepted) = (broker.parts.context.now.moment, false);
    let migration = OutboundMigration { target: BrokerId(2), serial: 1, last_read, is_accepted };
    broker.parts.stores.set_outbound(id, Some(migration));

    let (header, lost) = crate::core::testing::batch(2..=3);
    broker.parts.journal.append(header, &lost, last_read);
    broker.store(id).receive(Update::Gap { loss: Loss::Expired, cursor: None }, last_read);
    broker.parts.publish(4..=4);
    assert!(broker.store(id).outbound().is_none() && broker.store(id).is_backfilling());
    broker.commit_all();
    assert_eq!(broker.contents(""), [1, 4, 2, 3]);
    assert_eq!(broker.store(id).row.gaps, 1);
}

#[test]
fn a_store_that_has_evicted_items_reports_that_depth_after_its_limit_is_raised() {
    let (mut broker, id) = Broker::with_store(StoreSpec { items: Some(2), ..spec("") });
    broker.parts.publish(1..=5);
    broker.commit_all();
    assert_eq!(broker.parts.stores_mut().add(StoreSpec { items: Some(9), ..spec("") }), Ok(id));
    broker.parts.publish(6..=6);
    assert_eq!(broker.contents(""), [4, 5, 6]);
    let replica = broker.parts.stores.all[&id].replica(&broker.parts.context);
    assert_eq!((replica.keeping.items, replica.depth.items), (9, 2));
}

#[test]
fn removing_a_store_ends_its_searches_as_incomplete_and_leaves_nothing_behind() {
    let (mut broker, id) = Broker::with_store(spec(""));
    broker.parts.publish(1..=3);
    broker.ask("");
    broker.parts.stores_mut().remove(id, None);
    broker.run();
    let [Frame::Request(Request::End(_, ending))] = &broker.frames[..] else { panic!("no end") };
    assert!(ending.incomplete.is_some());
    let parts = &broker.parts;
    assert_eq!((parts.subscriptions.local().len(), parts.requests.pending_count()), (0, 0));
    assert_eq!((parts.transport.len(), parts.requests.advertisements().filters().count()), (1, 0));
}
