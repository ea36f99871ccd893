//! A broker on several threads, with many clients at once.

use std::collections::BTreeMap;

use eddy_client::{Event, Item};
use tokio::task::JoinSet;

use crate::process::{Broker, run};
use crate::support::soon;

const PUBLISHERS: i64 = 3;
const KEYS: i64 = 40;
const ITEMS_EACH: i64 = 20_000;

/// Each subscriber wants one key, and must get just those items, in each publisher's order. Meanwhile another client changes its
/// subscription over and over, so that some batches are matched against an index that has changed by the time they are routed.
async fn check_every_subscriber_gets_its_own(from: &Broker, to: &Broker) {
    let mut tasks = JoinSet::new();
    for key in 0..KEYS {
        let client = eddy_client::connect(&to.address).await.unwrap();
        let mut events = client.subscribe(format!("key = {key}")).await.unwrap();
        tasks.spawn(async move {
            let mut next = BTreeMap::new();
            for _ in 0..PUBLISHERS * ITEMS_EACH / KEYS {
                let Some(Event::Item(item)) = soon(events.next()).await else {
                    panic!("a gap for {key}")
                };
                let next = next.entry(item.id().publisher).or_insert(key);
                assert_eq!(item.get("n"), Some((*next).into()));
                *next += KEYS;
            }
        });
    }
    let restless = eddy_client::connect(&to.address).await.unwrap();
    let changes = tokio::spawn(async move {
        for number in 0.. {
            restless.subscribe(format!("key = {} AND n > {number}", number % KEYS)).await.unwrap();
        }
    });
    for _ in 0..PUBLISHERS {
        let client = eddy_client::connect(&from.address).await.unwrap();
        tasks.spawn(async move {
            for n in 0..ITEMS_EACH {
                client.publish(Item::new().with("n", n).with("key", n % KEYS)).await.unwrap();
            }
            soon(client.flush()).await.unwrap();
        });
    }
    tasks.join_all().await;
    changes.abort();
}

#[tokio::test]
async fn many_subscribers_get_their_own_items_on_any_number_of_threads() {
    for threads in ["threads=1", "threads=4"] {
        let folder = tempfile::tempdir().unwrap();
        let a =
            Broker::start(&["--set", threads, "--data-dir", folder.path().to_str().unwrap()]).await;
        let b = Broker::start(&["--set", threads, "--peer", &a.address]).await;
        crate::support::converged(&[&a.address, &b.address], 1).await;
        for (from, to) in [(&a, &a), (&a, &b), (&b, &b)] {
            check_every_subscriber_gets_its_own(from, to).await;
        }
        let client = eddy_client::connect(&a.address).await.unwrap();
        assert!(client.status_with_details().await.unwrap().1.routing_seconds > 0.0);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_broker_starts_as_many_threads_as_it_is_told() {
    let broker = Broker::start(&["--set", "threads=12"]).await;
    let threads = format!("/proc/{}/task", broker.process.child.id().unwrap());
    assert!(std::fs::read_dir(threads).unwrap().count() > 12);
}

#[tokio::test]
async fn a_broker_needs_a_thread() {
    run(&["broker", "--set", "threads=0"]).await.expect(2, "or \"auto\"");
}
