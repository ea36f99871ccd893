//! What two large stores move when they meet, and how long requests take meanwhile.

use std::cell::Cell;
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use nix::sys::signal::Signal;
use tokio::time::sleep;

use crate::link::{Link, Speed};
use crate::processes::{Broker, folder, median};

/// How many items each store gets while they are apart.
const OWN_ITEMS: i64 = 500;

/// The least time that requests are timed for after a meeting. Equal stores agree at once, before
/// they have compared anything.
const MEETING: Duration = Duration::from_millis(500);

/// How long traffic is still counted once the stores agree. Requests' usual time is taken after that.
const AFTERWARDS: Duration = Duration::from_secs(2);

/// The stores have no journals, so they can get items only from each other.
pub async fn run(binary: &Path, items: i64) {
    let (folders, no_journal) = ([folder(), folder()], ["--set", "journal.size=0"]);
    let a = Broker::storing(binary, "a", folders[0].path(), &no_journal).await;
    let near = Link::to(&a.address).await;
    let far = Link::with_speed(&a.address, Speed::delayed(50)).await;
    near.cut();
    far.cut();
    let flags = [&no_journal[..], &["--peer", &near.address, "--peer", &far.address]].concat();
    let mut b = Broker::storing(binary, "b", folders[1].path(), &flags).await;

    // Both are filled from a third broker, which is gone by the time that they are linked.
    let source = Broker::start(binary, "c", &["--peer", &a.address, "--peer", &b.address]).await;
    source.status_when(|status| status.advertisements.iter().any(|a| a.stores.len() == 2)).await;
    source.publish(0..items).await;
    for store in [&a, &b] {
        store.until_it_stores(items).await;
        store.until_indexed().await;
    }
    source.end(Signal::SIGTERM).await;

    let mut stored = items;
    for (distance, link) in [("no delay", &near), ("a round trip of 100 ms", &far)] {
        println!("two stores of {stored} items, with {distance} between them");
        meet("equal", link, [&a, &b], stored).await;
        a.publish(stored..stored + OWN_ITEMS).await;
        b.publish(stored + OWN_ITEMS..stored + 2 * OWN_ITEMS).await;
        stored += 2 * OWN_ITEMS;
        meet(&format!("differing in {}", 2 * OWN_ITEMS), link, [&a, &b], stored).await;
        b.end(Signal::SIGKILL).await;
        b = Broker::storing(binary, "b", folders[1].path(), &flags).await;
        meet("equal, after kill -9", link, [&a, &b], stored).await;
    }
    a.expect_all(stored).await;
    b.expect_all(stored).await;
}

/// Heals the link, makes requests at the second broker until both stores have so many items, and cuts
/// the link again.
async fn meet(case: &str, link: &Link, [a, b]: [&Broker<'_>; 2], items: i64) {
    let before = b.items_moved("a").await;
    link.heal();
    b.status_when(|status| status.brokers.len() == 2).await;
    let began = Instant::now();
    let agreed = async {
        tokio::join!(a.until_it_stores(items), b.until_it_stores(items));
        let took = began.elapsed();
        sleep(MEETING.saturating_sub(took)).await;
        took
    };
    let (took, meanwhile) = time_requests_during(b, agreed).await;
    sleep(AFTERWARDS).await;
    let moved = b.items_moved("a").await - before;
    let ((), usually) = time_requests_during(b, sleep(MEETING)).await;
    println!("  {case}: moved {moved} items in {took:.2?}");
    println!("    requests meanwhile: {meanwhile}; usually: {usually}");

    link.cut();
    for store in [a, b] {
        store.status_when(|status| status.brokers.len() == 1).await;
    }
}

/// Makes one request after another until something is done. The last is waited for, however slow.
async fn time_requests_during<T>(
    broker: &Broker<'_>,
    what: impl Future<Output = T>,
) -> (T, String) {
    let (is_done, mut times) = (Cell::new(false), Vec::new());
    let requests = async {
        while times.is_empty() || !is_done.get() {
            times.push(time_request(broker, times.len() as i64).await);
        }
    };
    let (output, ()) = tokio::join!(what.inspect(|_| is_done.set(true)), requests);
    let (count, longest) = (times.len(), *times.iter().max().unwrap());
    (output, format!("median {:.2?} and longest {longest:.2?} of {count}", median(times)))
}

/// Times a request for 100 of the items that both stores have had all along.
async fn time_request(broker: &Broker<'_>, turn: i64) -> Duration {
    let (from, began) = (turn * 97 % 5000, Instant::now());
    let request = broker.client.request(format!("n >= {from} AND n < {}", from + 100));
    let answer = request.await.unwrap().collect().await.unwrap();
    assert!(answer.len() == 100 && answer.is_complete(), "{} items, or incomplete", answer.len());
    began.elapsed()
}
